"""How the covariance of some estimates moves with the variances, and how well those are known.

Parameters are the scale of all of V, then the ratios. Satterthwaite's and Kenward and Roger's results
do not depend on that choice.
"""

from functools import cached_property

import numpy as np

from maxr._arrays import Array
from maxr._stats.batched import border, invert
from maxr._stats.models.kernels.evaluate import Evaluation
from maxr._stats.models.kernels.problem import VANISHING, Problem
from maxr._stats.models.mixed.genes import FLAT, expected_information, ratios_of
from maxr._stats.models.mixed.strata import Layout


class Uncertainty:
    """For the last `width` coefficients, from an evaluation with derivatives and all of W."""

    def __init__(self, problem: Problem, layout: Layout, variance: Array, at: Evaluation, width: int) -> None:
        self._problem, self._at = problem, at
        self._ratios = ratios_of(layout, variance)
        self._positions = np.log1p(self._ratios * layout.sizes)
        self._zeroed = np.isnan(variance[:, layout.order])
        self._eigen = self._per_gene(problem.eigen)
        self._weights = 1 / (1 + (self._ratios[:, : self._eigen.shape[1], None] * self._eigen).sum(axis=1))
        # The estimates are a'y with a = D^-1 W loadings.
        self._loadings = np.ascontiguousarray(at.inverse[:, -width:]).mT
        self.covariance = np.ascontiguousarray(at.inverse[:, -width:, -width:])

    def _per_gene(self, array: Array) -> Array:
        return array if len(array) == 1 else array[self._problem.pattern]

    def _weighted(self, weights: Array) -> Array:
        """The sum over strata of weight * gram @ loadings."""
        gram = self._problem.gram
        if len(gram) > 1:
            return np.einsum("gs,gsij->gij", weights, gram[self._problem.pattern]) @ self._loadings
        rows, out = self._loadings.mT.reshape(-1, gram.shape[-1]), np.zeros(self._loadings.mT.shape)
        for s in np.flatnonzero(weights.any(axis=0)):  # one product for all genes
            out += (rows @ gram[0, s]).reshape(out.shape) * weights[:, s, None, None]
        return out.mT

    @cached_property
    def _diagonal(self) -> list[Array]:
        """W' D^-1 V_k a for each diagonal term."""
        return [self._weighted(self._eigen[:, k] * self._weights**2) for k in range(self._eigen.shape[1])]

    @cached_property
    def _explicit(self) -> list[tuple[slice, Array, Array]]:
        """Each explicit term's columns, its ridge, and Z'a."""
        edges, out = self._problem.edges, []
        for start, stop, ratio in zip(edges, edges[1:], self._ratios.T[self._eigen.shape[1] :]):
            ridge = 1 / (ratio[:, None, None] + VANISHING)
            out.append((slice(start, stop), ridge, -ridge * self._loadings[:, start:stop]))
        return out

    @cached_property
    def jacobian(self) -> Array:
        """(gene, parameter, row, row): the derivative of the covariance."""
        diagonal = [self._loadings.mT @ left for left in self._diagonal]
        return np.stack([self.covariance, *diagonal, *(z.mT @ z for _, _, z in self._explicit)], axis=1)

    def curvature(self, weights: Array) -> Array:
        """The sum of weights[k, l] * a' V_k P V_l a. The scale adds nothing to it, since a'VP is zero."""
        total = np.einsum("gs,gsij->gij", self._weights, self._per_gene(self._problem.gram))
        left = self._diagonal + [total[:, :, columns] @ z for columns, _, z in self._explicit]
        right = [-self._at.inverse @ vector for vector in self._diagonal]
        right += [self._at.inverse[:, :, columns] @ (ridge * z) for columns, ridge, z in self._explicit]
        out = np.zeros(self.covariance.shape)
        for k in range(len(left)):
            for m in range(k + 1):
                term = left[m].mT @ right[k]
                if k < len(self._diagonal):
                    term += self._loadings.mT @ self._weighted(self._eigen[:, k] * self._eigen[:, m] * self._weights**3)
                out += weights[:, k + 1, m + 1, None, None] * (term if k == m else term + term.mT)
        return out

    def parameter_covariance(self, *, observed: bool, drop_boundary: bool) -> Array:
        """The inverse information. The expected one stands in where the observed one is not positive definite."""
        # With the residual variance at zero, only rounding is left of the information on it and on any other zero.
        # So these always drop out. The residual does by keeping its ratio to the largest variance.
        at, flat = self._at, self._without_residual[:, None]
        fixed = self._zeroed | ((self._ratios == 0) & (flat | drop_boundary))
        fixed |= flat & (self._positions == self._positions.max(axis=1, keepdims=True))
        limits = np.where(np.c_[np.zeros(len(fixed)), fixed], np.inf, 0.0)
        inverse, _ = invert(expected_information(at), limits)
        if observed:
            precision = at.dof / at.rss
            hessian = 2 * at.curvature * precision[:, None, None] - at.expected
            from_data, skipped = invert(border(hessian, at.score * precision[:, None], at.dof), limits)
            inverse = np.where((skipped & (limits == 0)).any(axis=1)[:, None, None], inverse, from_data)
        return 2 * inverse

    @property
    def _without_residual(self) -> Array:
        """Whether the residual variance is at zero: tr(P), its share of the df, then vanishes."""
        share = self._at.dof - (self._at.trace * self._ratios).sum(axis=1)
        return (self._positions.max(axis=1) > FLAT) & (share < 1e-2)

    def determined(self, block: Array) -> Array:
        """Whether a hypothesis' covariance is the same for all variances that fit a gene equally well."""
        determined = np.ones(len(self._zeroed), dtype=bool)
        hit = self._zeroed.any(axis=1)
        if hit.any():
            information = expected_information(self._at)[hit]
            inverse, _ = invert(information, np.where(np.c_[np.zeros(hit.sum()), self._zeroed[hit]], np.inf, 0.0))
            flat = np.eye(information.shape[1]) - inverse @ information
            jacobian = block @ self.jacobian[hit] @ block.T
            drift = np.abs(np.einsum("gkl,gkij->glij", flat, jacobian)).max(axis=(1, 2, 3))
            determined[hit] = drift <= 1e-6 * np.abs(jacobian).max(axis=(1, 2, 3))
        return determined
