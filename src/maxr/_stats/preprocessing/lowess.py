"""Cleveland's (1979) robust smoother of one predictor, with the constants of R's `lowess`.

loess interpolates on another grid, so its curve differs in the third digit.
"""

import numpy as np

from maxr._arrays import Array

_ROBUST_ROUNDS, _SKIPPED_SHARE = 3, 0.01


def lowess(x: Array, y: Array, span: float) -> tuple[Array, Array]:
    """The corners of the curve, which is straight between them."""
    order = np.lexsort([y, x])
    x, y = x[order], y[order]
    corners, n_near = _corners(x), min(len(x), max(2, int(span * len(x) + 1e-7)))
    trust = np.ones(len(x))
    for _ in range(_ROBUST_ROUNDS + 1):
        heights = np.array([_local_line(x, y, trust, corner, n_near) for corner in corners])
        misses = np.abs(y - np.interp(x, x[corners], heights))
        limit = 6 * np.median(misses)
        if limit <= 1e-7 * misses.mean():
            break
        trust = _tapered(misses / limit, 2)
    return x[corners], heights


def _corners(x: Array) -> list[int]:
    """The furthest point within a hundredth of the range from the last, or else the next one."""
    corners, reach = [0], _SKIPPED_SHARE * (x[-1] - x[0])
    while (last := x[corners[-1]]) < x[-1]:
        next_one, beyond = np.searchsorted(x, [last, last + reach], side="right")
        corners.append(int(max(next_one, beyond - 1)))
    return corners


def _tapered(distance: Array, power: int) -> Array:
    rest = 1 - (distance * distance if power == 2 else distance * distance * distance)
    weights = rest * rest if power == 2 else rest * rest * rest
    weights[distance <= 0.001], weights[distance > 0.999] = 1, 0
    return weights


def _local_line(x: Array, y: Array, trust: Array, at: int, n_near: int) -> float:
    # The nearest points are consecutive: their window starts where its middle passes the point.
    first = int(np.searchsorted(x[: len(x) - n_near] + x[n_near:], 2 * x[at]))
    radius = max(x[at] - x[first], x[first + n_near - 1] - x[at])
    near = slice(first, max(first + n_near, np.searchsorted(x, x[at], side="right")))
    offsets = x[near] - x[at]
    weights = trust[near] * (_tapered(np.abs(offsets) / radius, 3) if radius else offsets == 0)
    if (total := weights.sum()) <= 0:
        return float(y[at])
    weights /= total
    centre, level = weights @ offsets, weights @ y[near]
    offsets -= centre
    weights *= offsets
    spread = weights @ offsets
    return float(level - centre * (weights @ y[near]) / spread if spread > (0.001 * (x[-1] - x[0])) ** 2 else level)
