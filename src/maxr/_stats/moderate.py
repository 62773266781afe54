"""Empirical Bayes moderation of variances, for Fm (Smyth 2004)."""

from typing import NamedTuple

import numpy as np
import scipy

from maxr._arrays import Array
from maxr._stats.shrink import log_chi2_moments
from maxr._stats.splines import natural_basis


class Moderation(NamedTuple):
    """What Fm is made from, each (..., gene, hypothesis)."""

    statistic: Array
    variance: Array
    df: Array


def moderated(parts: Moderation, covariate: Array | None) -> tuple[Array, Array]:
    """Fm, and the prior df of each (..., hypothesis) family."""
    statistic, variance, df = (np.moveaxis(part, -2, -1) for part in parts)
    out, prior_df = np.empty(statistic.shape), np.empty(statistic.shape[:-1])
    for family in np.ndindex(prior_df.shape):
        posterior, prior_df[family] = squeeze(variance[family], df[family], covariate)
        out[family] = statistic[family] * variance[family] / posterior
    return np.moveaxis(out, -1, -2), prior_df


def squeeze(variance: Array, df: Array, covariate: Array | None = None) -> tuple[Array, float]:
    """Posterior variances and the prior df. With a covariate, the prior variance follows a trend in it."""
    used = np.isfinite(variance) & (variance > 0) & (df > 0) & np.isfinite(df)
    if used.sum() < 2:
        return variance, 0.0
    floored = np.maximum(variance[used], 1e-5 * np.median(variance[used]))
    bias, noise = log_chi2_moments(df[used])
    logs = np.log(floored) - bias
    centre, rank = _trend(logs, None if covariate is None else covariate[used])
    excess = ((logs - centre) ** 2).sum() / (len(logs) - rank) - noise.mean()
    posterior = np.full(len(variance), np.nan)
    if excess <= 0:
        posterior[used] = floored.mean() if covariate is None else np.exp(centre)
        return posterior, np.inf
    prior_df = 2 * _inverse_trigamma(excess)
    prior = np.exp(centre + log_chi2_moments(np.array([prior_df]))[0])
    posterior[used] = (prior_df * prior + df[used] * variance[used]) / (prior_df + df[used])
    return posterior, prior_df


def _trend(logs: Array, covariate: Array | None) -> tuple[Array, int]:
    """The least-squares spline, of up to 4 df as the genes allow, and its rank."""
    if covariate is not None:
        size = min(1 + sum(len(logs) >= least for least in (3, 6, 30)), len(np.unique(covariate)))
        if size > 1:
            basis = natural_basis(covariate, np.unique(np.quantile(covariate, np.linspace(0, 1, size))))
            coefficients, _, rank, _ = np.linalg.lstsq(basis, logs)
            return basis @ coefficients, int(rank)
    return np.full(len(logs), logs.mean()), 1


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
