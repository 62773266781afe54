"""A fixed model for some genes. Mixed models start from the same least-squares fit."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.least_squares import LeastSquares, Patterns
from maxr._stats.models.status import Status
from maxr._stats.models.wald import Covariance


class Estimate(NamedTuple):
    variance: Array  # (gene, parameter), the residual last
    loglik: Array
    status: Array


class FixedDesign(NamedTuple):
    basis: Array  # X = basis @ R, with R triangular
    log_pivots: Array  # log R_ii^2, which the restricted likelihood needs to be that of X


class FixedGenes:
    def __init__(
        self, design: FixedDesign, values: Array, patterns: Patterns, weights: Array | None, weigh: bool
    ) -> None:
        self.design, self.patterns, self.weights = design, patterns, weights
        self.solver = LeastSquares(design.basis, patterns, weights if weigh else None)
        self.coefficients, self.residuals = self.solver.solve(values)
        self.rss = self.solver.squares(self.residuals)
        self.dof = self.solver.n_obs - self.solver.rank
        largest = weights.max(axis=0) if weights is not None and weigh else 1.0
        exact = self.rss <= 1e-24 * (self.rss + (self.coefficients**2).sum(axis=1) * largest)
        self.status = np.select([self.dof < 1, exact], [Status.TOO_FEW_VALUES, Status.NO_RESIDUAL_VARIANCE], Status.OK)

    @cached_property
    def zero_filled(self) -> tuple[Array, Array]:
        """The residuals and their weights, both zero where a value is missing."""
        return zero_filled(self.residuals, self.weights)

    @property
    def log_weights(self) -> Array | float:
        return 0.0 if self.weights is None else np.log(self.weights + (self.weights == 0)).sum(axis=0)

    def estimate(self, method: str, given: Array | None) -> Estimate:
        """The variance is the unbiased one for every method, so that F is the exact test."""
        variance = self.rss / self.dof if given is None else given[:, 0]
        if method in ("ML", "MINQE-I"):
            loglik = gaussian_loglik(0.0, self.rss, self.solver.n_obs, self.rss / self.solver.n_obs)
        else:
            loglik = gaussian_loglik(self.solver.logdet(self.design.log_pivots), self.rss, self.dof, variance)
        loglik += self.log_weights / 2
        unknown = (self.status == Status.OK) & np.isnan(variance)
        return Estimate(variance[:, None], loglik, np.where(unknown, Status.NO_RESIDUAL_VARIANCE, self.status))

    def covariance(self, rows: Array, variance: Array) -> Covariance:
        return Covariance(self.solver.covariance(rows), self.solver.which, variance[:, -1])


def zero_filled(values: Array, weights: Array | None) -> tuple[Array, Array]:
    seen = ~np.isnan(values)
    return np.where(seen, values, 0.0), seen.astype(float) if weights is None else weights


def gaussian_loglik(logdet: Array | float, rss: Array, dof: Array, variance: Array) -> Array:
    return -0.5 * (logdet + dof * np.log(2 * np.pi * variance) + rss / variance)
