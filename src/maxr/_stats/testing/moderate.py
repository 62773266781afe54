"""Empirical Bayes moderation of variances, for Fm (Smyth 2004)."""

from typing import NamedTuple

import numpy as np
import scipy

from maxr._arrays import Array
from maxr._stats.splines import natural_basis
from maxr._stats.testing.shrink import log_chi2_moments


class Moderation(NamedTuple):
    """What Fm is made from. The last axis is the gene."""

    statistic: Array
    variance: Array
    df: Array


class VariancePrior(NamedTuple):
    """A scaled inverse chi-square distribution of the genes' variances."""

    df: float
    variance: Array  # (gene,)

    @classmethod
    def learn(cls, variance: Array, df: Array, covariate: Array | None = None) -> "VariancePrior":
        """With a covariate, the prior variance follows a trend in it."""
        used = np.isfinite(variance) & (variance >= 0) & (df > 0) & np.isfinite(df)
        if used.sum() < 2 or not np.median(variance[used]) > 0:
            return cls(0.0, np.zeros(len(variance)))
        floored = np.maximum(variance[used], 1e-5 * np.median(variance[used]))
        bias, noise = log_chi2_moments(df[used])
        logs = np.log(floored) - bias
        basis = trend_basis(covariate, used, len(used))
        coefficients, _, rank, _ = np.linalg.lstsq(basis[used], logs)
        centre = basis @ coefficients
        excess = ((logs - centre[used]) ** 2).sum() / (len(logs) - rank) - noise.mean()
        if excess <= 0:
            return cls(np.inf, np.full(len(variance), floored.mean()) if covariate is None else np.exp(centre))
        prior_df = 2 * _inverse_trigamma(excess)
        return cls(prior_df, np.exp(centre + log_chi2_moments(np.array([prior_df]))[0]))

    def of(self, genes: Array) -> "VariancePrior":
        return self._replace(variance=self.variance[genes])

    def posterior(self, variance: Array, df: Array) -> Array:
        if not self.df:
            return variance
        if np.isinf(self.df):
            return np.where(df >= 0, self.variance, np.nan)
        return (self.df * self.variance + df * variance) / (self.df + np.where(df >= 0, df, np.nan))

    def moderated(self, parts: Moderation) -> Array:
        """Fm."""
        return parts.statistic * parts.variance / self.posterior(parts.variance, parts.df)


def trend_basis(covariate: Array | None, used: Array, n_genes: int) -> Array:
    """At every gene, a spline with knots among the `used` ones, of up to 4 df as they allow."""
    if covariate is not None:
        among = covariate[used]
        size = min(1 + sum(len(among) >= least for least in (3, 6, 30)), len(np.unique(among)))
        if size > 1:
            return natural_basis(covariate, np.unique(np.quantile(among, np.linspace(0, 1, size))))
    return np.ones((n_genes, 1))


def _inverse_trigamma(target: float) -> float:
    """Newton's method on 1 / trigamma, which is nearly linear."""
    x = 0.5 + 1 / target
    for _ in range(100):
        value = scipy.special.polygamma(1, x)
        step = value * (1 - value / target) / scipy.special.polygamma(2, x)
        x += step
        if abs(step) < 1e-10 * x:
            break
    return float(x)
