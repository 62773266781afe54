"""Normalisation of (channel, spot) values, for any number of dyes. NaN is skipped and stays."""

import warnings
from collections.abc import Callable

import numpy as np

from maxr._arrays import Array


def quantile(values: Array) -> Array:
    """Every channel takes the mean quantile function. Ties take it at their mean rank."""
    ordered, counts = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1)
    used, out = np.flatnonzero(counts > 1), values.copy()
    steps = np.linspace(0, 1, counts.max())
    target = sum(np.interp(steps, np.linspace(0, 1, counts[k]), ordered[k, : counts[k]]) for k in used)
    for k in used:
        seen = ~np.isnan(values[k])
        _, which, ties = np.unique(values[k, seen], return_inverse=True, return_counts=True)
        ranks = np.cumsum(ties) - (ties + 1) / 2
        out[k, seen] = np.interp(ranks / (counts[k] - 1), steps, np.asarray(target) / len(used))[which]
    return out


def excess_level(logs: Array, average: Callable[..., Array]) -> Array:
    """(channel, 1): how far each channel's average lies above the mean of them all."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a channel with no values
        levels = average(logs, axis=1, keepdims=True)
        return np.nan_to_num(levels - np.nanmean(levels))


def logcpm(counts: Array) -> Array:
    return np.log2((counts + 0.5) / (np.nansum(counts, axis=1, keepdims=True) + 1) * 1e6)
