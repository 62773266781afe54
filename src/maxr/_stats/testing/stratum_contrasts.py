"""A mixed model's estimates, and the residual contrasts of the stratum that they are estimated in.

All genes are weighted by one set of variance ratios, so an estimate is c'y. Two genes' estimates have the covariance
sum_k theta_k c'V_k c, where theta_k is their covariance in term k. MINQUE (Rao 1971) gives the quadratic form in the
residuals that is unbiased for this, whatever the theta_k. In a balanced design it is the error stratum's mean square.
"""

import numpy as np
import scipy

from maxr._arrays import Array
from maxr._stats.models.engine import Engine
from maxr._stats.models.fixed import FixedGenes

# Of the typical components, added to a set's own for its df. Those alone give the fewest df just where the variance is
# smallest by chance, and so a size of 1% for 5% in four weighted pairs.
_TYPICAL_SHARE = 0.2


class StratumContrasts:
    is_mixed = True

    def __init__(self, engine: Engine, row: Array, ratios: Array, weights: Array) -> None:
        """`weights` are the observations' typical ones, and zero where no gene has a value."""
        self._engine, self._row, self._ratios, self._seen = engine, row, ratios, weights > 0
        self._weights, self._is_even = weights[self._seen], bool((weights == 1).all())
        parts, basis = self._covariance_parts(), engine.design.basis[self._seen]
        root = np.linalg.cholesky(np.tensordot(np.r_[ratios, 1], parts, 1))
        whitened = scipy.linalg.solve_triangular(root, basis, lower=True)
        left, sizes, right = np.linalg.svd(whitened)
        rank = int((sizes > 1e-9 * sizes[0]).sum())
        along = left[:, :rank] @ (right[:rank] @ row / sizes[:rank])
        # At the typical ratios, the estimate and all contrasts are independent and of variance one.
        axes = np.c_[along / np.linalg.norm(along), left[:, rank:]]
        forms = scipy.linalg.solve_triangular(root.T, axes)
        parts = forms.T @ parts @ forms
        self._needed, parts = parts[:, 0, 0], parts[:, 1:, 1:]
        self._solver = _inverse(np.einsum("kij,lij->kl", parts, parts))
        self._mix = self._solver @ self._needed
        self._loads, turn = np.linalg.eigh(np.tensordot(self._mix, parts, 1))
        self._loads[np.abs(self._loads) < 1e-9 * self._loads.max()] = 0
        # In a single stratum the other contrasts have no say, nor have the terms' variances.
        used = self._loads != 0
        parts = turn.T @ parts @ turn
        inside = parts[:, used][:, :, used]
        self._is_single = np.allclose(inside, self._needed[:, None, None] * np.eye(used.sum()), atol=1e-8)
        kept = used if self._is_single else np.ones(len(used), dtype=bool)
        self._loads, self._parts, turn = self._loads[kept], inside if self._is_single else parts, turn[:, kept]
        self._forms, self._from_scores = np.c_[forms[:, 0], forms[:, 1:] @ turn], root @ axes[:, 1:] @ turn
        loaded = self._loads[:, None] * self._parts
        self._squares = np.einsum("kij,lji->kl", loaded, loaded)
        self._positive = np.einsum("kii,i->k", self._parts, np.maximum(self._loads, 0))
        self.df = float(self._loads.sum() ** 2 / (self._loads**2).sum())

    def _covariance_parts(self) -> Array:
        """(parameter, observation, observation): V_k for each variance and covariance, the residual's last."""
        random = self._engine.random
        z = [term.matrix()[self._seen] for term in random.terms]
        parts = [each @ each.T for each in z] + [z[a] @ z[b].T + z[b] @ z[a].T for a, b in random.pairs]
        return np.array([*(part.toarray() for part in parts), np.diag(1 / self._weights)])

    def scores(self, genes: FixedGenes) -> tuple[Array, Array, Array]:
        """Each gene's estimate and (gene, contrast) contrasts, on one scale; and its df."""
        if self._is_even and genes.weights is None and not genes.patterns.missing.any():
            found = genes.residuals.T @ self._forms
            found[:, 0] += genes.coefficients @ (self._engine.design.basis.T @ self._forms[:, 0])
            return found[:, 0], found[:, 1:], np.full(len(found), self.df)
        return self._own_scores(genes)

    def _own_scores(self, genes: FixedGenes) -> tuple[Array, Array, Array]:
        """With a gene's own weights and gaps, its contrasts are those of Py, whose expected size differs by gene."""
        from maxr._stats.models.kernels.evaluate import evaluate
        from maxr._stats.models.mixed.genes import MixedGenes

        layout, weights = self._engine.layout(plain=False), genes.zero_filled[1]
        level = weights.sum(axis=0) / (weights > 0).sum(axis=0)
        parameters = np.c_[np.tile(self._ratios, (len(level), 1)), level]
        mixed, ratios = MixedGenes(genes, layout), layout.ratios(parameters)
        problem = mixed.testing(self._row[None])
        tested, traces = (
            evaluate(problem, ratios, 1),
            evaluate(mixed.restricted_problem, ratios, 0, derivatives=True).trace,
        )
        scores = (weights * np.nan_to_num(mixed.residuals(parameters)))[self._seen]
        diagonal = (weights - weights * mixed.leverages(parameters))[self._seen]
        mix = (self._mix[:-1] @ self._engine.random.change_of_basis(to_whitened=True))[layout.order]
        expected = traces @ mix + self._mix[-1] * (1 / self._weights) @ diagonal
        share = expected / level / self._loads.sum()
        df = self.df * np.where((weights[self._seen] > 0).all(axis=0), 1, np.minimum(share, 1))
        estimate = tested.coefficients[:, 0] / np.sqrt(tested.inverse[:, 0, 0])
        return estimate, scores.T @ self._from_scores / np.sqrt(expected)[:, None], np.where(share > 0, df, 0)

    def variance(self, contrasts: Array) -> tuple[Array, Array]:
        """For each row of contrasts, its estimate's variance, and Satterthwaite's df at the row's own components."""
        positive = contrasts**2 @ np.maximum(self._loads, 0)
        if self._is_single:
            return positive, np.full(len(contrasts), self.df)
        squares = np.column_stack([(contrasts @ part * contrasts).sum(axis=1) for part in self._parts])
        found = squares @ self._solver
        scale = (contrasts**2).mean(axis=1)
        components = np.c_[self._engine.random.admissible(found), np.maximum(found[:, -1], 1e-9 * scale)]
        # Subtracting the contrasts with negative loads, as crossed terms ask, could leave less than nothing.
        variance = positive * (components @ self._needed) / (components @ self._positive)
        components += _TYPICAL_SHARE * scale[:, None] * np.r_[self._ratios, 1]
        df = (components @ self._needed) ** 2 / np.einsum("sk,kl,sl->s", components, self._squares, components)
        return np.where(positive > 0, variance, 0.0), np.fmax(df, 1)


def _inverse(gram: Array) -> Array:
    """A generalised inverse that does not depend on the units of a slope."""
    sizes = np.sqrt(np.diag(gram))
    scale = np.outer(*2 * [1 / np.where(sizes > 1e-14 * sizes.max(), sizes, np.inf)])
    return np.linalg.pinv(gram * scale, 1e-12, hermitian=True) * scale
