"""Variances that borrow from other genes, for F2, F3 and Fs (Cui et al. 2005)."""

import numpy as np
import pandas as pd
import scipy

from maxr._arrays import Array

FLOOR = 1e-10


def log_chi2_moments(df: Array) -> tuple[Array, Array]:
    """Mean and variance of log(chi-square / df); zero where df is not positive."""
    which, distinct = pd.factorize(df.ravel())  # polygamma is slow, and df mostly repeat
    half = np.where(distinct > 0, distinct / 2, np.inf)
    mean = np.where(distinct > 0, scipy.special.digamma(half), 0) - np.log(np.where(distinct > 0, half, 1))
    return mean[which].reshape(df.shape), np.where(distinct > 0, scipy.special.polygamma(1, half), 0)[which].reshape(
        df.shape
    )


class Borrower:
    """For genes with (gene, component) df. Variances are (..., gene, component), with NaN where unknown."""

    def __init__(self, df: Array) -> None:
        self._has_df = df > 0
        self._bias, self._noise = log_chi2_moments(df)

    def variances(self, statistic: str, own: Array) -> Array:
        own = np.maximum(own, 0)
        known = ~np.isnan(own)
        if statistic == "Fs":
            return self._shrunk(own, known & self._has_df)
        mean = _mean(own, known)
        return np.broadcast_to(mean, own.shape) if statistic == "F3" else (np.where(known, own, 0) + mean) / 2

    def _shrunk(self, own: Array, pooled: Array) -> Array:
        logs = np.log(np.maximum(own, FLOOR)) - self._bias
        centre = _mean(logs, pooled)
        logs -= centre
        n_genes = pooled.sum(axis=-2, keepdims=True)
        spread = _mean(logs**2, pooled) * n_genes
        logs *= np.maximum(0, 1 - self._noise * ((n_genes - 3) / np.maximum(spread, 1e-300)))
        return np.where(pooled & (n_genes >= 4), np.exp(centre + logs), own)


def _mean(values: Array, counted: Array) -> Array:
    if counted.all():
        return values.mean(axis=-2, keepdims=True)
    return np.where(counted, values, 0).sum(axis=-2, keepdims=True) / np.maximum(counted.sum(axis=-2, keepdims=True), 1)
