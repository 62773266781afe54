"""Normalisation of (channel, spot) values, for any number of dyes. NaN is skipped and stays."""

import warnings
from collections.abc import Callable

import numpy as np

from maxr._arrays import Array
from maxr._stats.polish.medians import medians

FEWEST_SHARED, _ENOUGH = 20, 200
_STEADY_ROUNDS, _MOST_ROUNDS, _SETTLED = 5, 50, 1e-3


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


def excess_ratio(logs: Array) -> Array:
    """(array, dye): how far each channel lies above the others, on the genes that vary least.

    A gene's level differs between TMT plexes, which would hide how steady it is. So an array's channels are compared
    among themselves first, and then the arrays.
    """
    if logs.shape[1] == 1:
        return _steady_excess(logs[:, 0])[:, None]
    within = np.array([_steady_excess(array) for array in logs])
    return within + _steady_excess(_means(np.moveaxis(logs - within[..., None], 1, 0)))[:, None]


def _means(values: Array) -> Array:
    counts = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)


def _best_seen(seen: Array) -> Array:
    """The genes with the fewest gaps that leave each channel enough: often just the complete ones.

    Genes with gaps lie near the detection limit, which keeps only their high values. One value alone says nothing.
    """
    counts = seen.sum(axis=0)
    least = int(seen.any(axis=1).sum())
    for channel in seen & (counts > 1):
        if len(own := np.sort(counts[channel])):
            least = min(least, own[-min(len(own), max(_ENOUGH, len(own) // 4))])
    return counts >= max(least, 2)


def _steady_excess(logs: Array) -> Array:
    """For (channel, gene) values."""
    logs = logs[:, _best_seen(~np.isnan(logs))]
    seen, excess = ~np.isnan(logs), np.zeros(len(logs))
    if not logs.size:
        return excess
    df, known = seen.sum(axis=0) - 1, seen.any(axis=1)

    def differences() -> Array:
        return (shifted := logs - excess[:, None]) - _means(shifted)

    # With gaps, a gene's mean holds the excess of just its own channels, so one round is not enough.
    for _ in range(_MOST_ROUNDS):
        step = np.nan_to_num(medians(differences(), seen.sum(axis=1)))
        excess += step
        if np.ptp(step[known]) < _SETTLED:
            break
    for _ in range(_STEADY_ROUNDS):
        apart = differences()
        # Over the median of chi-square, or genes with few values would seem the steadiest.
        spread = np.nansum(apart**2, axis=0) / (df * (1 - 2 / (9 * df)) ** 3)
        used = seen & (spread <= np.median(spread))
        used = np.where(used.sum(axis=1, keepdims=True) < FEWEST_SHARED // 2, seen, used)
        excess += np.nan_to_num(medians(np.where(used, apart, np.nan), used.sum(axis=1)))
    return np.where(known, excess - excess[known].mean(), 0)


def logcpm(counts: Array) -> Array:
    return np.log2((counts + 0.5) / (np.nansum(counts, axis=1, keepdims=True) + 1) * 1e6)
