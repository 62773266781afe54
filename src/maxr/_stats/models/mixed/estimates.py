"""Some estimates of a mixed model, and their covariance, from the smallest problem that gives them."""

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.kernels.evaluate import evaluate
from maxr._stats.models.mixed.genes import MixedGenes, covariance_at
from maxr._stats.models.mixed.reduction import Kept
from maxr._stats.models.mixed.uncertainty import Uncertainty
from maxr._stats.models.wald import Covariance


class Estimates:
    """Of `span` @ coefficients, for orthonormal rows `span`. X is turned so that these are its last coefficients."""

    def __init__(self, genes: MixedGenes, span: Array, restricted: bool) -> None:
        self._layout, self._restricted, self._width = genes.layout, restricted, len(span)
        self.least_squares = genes.fixed.coefficients @ span.T
        turn = np.vstack([np.linalg.svd(span)[2][len(span) :], span])
        self.problem = genes.problem(genes.fixed.design.basis @ turn.T, Kept(len(span)) if restricted else None)

    def at(self, variance: Array) -> tuple[Array, Uncertainty]:
        """The (gene, row) estimates at the genes' own variances, and how well they are known."""
        problem, ratios = self.problem, self._layout.ratios(variance)
        at = evaluate(problem, ratios, problem.gram.shape[-1], restricted=self._restricted, derivatives=True)
        estimates = self.least_squares + at.coefficients[:, -self._width :]
        return estimates, Uncertainty(problem, self._layout, variance, at, self._width)

    def covariance(self, variance: Array) -> Covariance:
        return covariance_at(self.problem, self._layout, variance, self._width)
