"""Transforms of one two-dye array (Cui, Kerr and Churchill 2003). They take (2, spot) intensities and give log2."""

import math
from collections.abc import Callable

import numpy as np

from maxr._arrays import Array
from maxr._stats.preprocessing.loess import loess

_N_SHIFTS = 100


def _log2(x: Array) -> Array:
    return np.log2(np.where(x > 0, x, np.nan))


def _linlog(x: Array, share: float) -> Array:
    """Along the last axis. The line and the logarithm meet at the cut."""
    rank = max(math.ceil(round(share * np.count_nonzero(~np.isnan(x.reshape(-1, x.shape[-1])[0])), 9)), 1)
    cut = np.partition(x, rank - 1, axis=-1)[..., rank - 1 : rank]
    return np.where(x > cut, _log2(x), x / np.where(cut > 0, cut, np.nan) + _log2(cut) - 1)


def linlog(pair: Array, cr: float, cg: float) -> Array:
    out = np.array([_linlog(pair[0], cr), _linlog(pair[1], cg)])
    if (np.isnan(out) & ~np.isnan(pair)).any():
        raise ValueError("linlog's cut falls at an intensity that is not positive. Raise cr and cg.")
    return out


def _best_shift(pair: Array, lolim: float, uplim: float, scale: Callable[[Array, int], Array]) -> Array:
    red, green = pair[:, ~np.isnan(pair).any(axis=0)]
    if not len(red):
        return np.zeros((2, 1))
    shifts = np.linspace(lolim, uplim, _N_SHIFTS)[:, None]
    ratios = scale(np.maximum(red - shifts, 1), 0) - scale(np.maximum(green + shifts, 1), 1)
    shift = shifts[np.abs(ratios - np.median(ratios, axis=1, keepdims=True)).sum(axis=1).argmin(), 0]
    lowest = np.nanmin(pair, axis=1)
    if lowest[0] - shift <= 0:
        shift = lowest[0] - 1
    elif lowest[1] + shift <= 0:
        shift = 1 - lowest[1]
    return np.array([[-shift], [shift]])


def shift(pair: Array, lolim: float, uplim: float) -> Array:
    return _log2(pair + _best_shift(pair, lolim, uplim, lambda x, dye: np.log2(x)))


def linlogshift(pair: Array, lolim: float, uplim: float, cr: float, cg: float) -> Array:
    return linlog(pair + _best_shift(pair, lolim, uplim, lambda x, dye: _linlog(x, (cr, cg)[dye])), cr, cg)


def lowess(pair: Array, span: float, degree: int, robust: bool, position: Array | None = None) -> Array:
    """A spot that lacks one dye has no ratio, and its other dye stays as it is."""
    logs = _log2(pair)
    predictors = np.column_stack([logs.sum(axis=0), *([] if position is None else position)])
    bias = np.nan_to_num(loess(predictors, logs[0] - logs[1], span, degree, robust))
    return logs + np.array([-bias, bias]) / 2


def swap_outliers(first: Array, second: Array, r: float) -> Array:
    """The spots whose log ratios on two dye-swapped arrays fail to cancel."""
    total = first + second
    if np.isnan(total).all():
        return np.zeros(len(total), dtype=bool)
    total = total - np.nanmean(first) - np.nanmean(second)
    return np.abs(total) > r * np.ptp(np.nanquantile(total, [0.25, 0.75])) / 1.35
