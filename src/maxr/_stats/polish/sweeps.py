"""Tukey's median polish of a batch of tables, step for step as R's stats::medpolish, and IQRoQ."""

import warnings
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.polish.medians import medians


class Polished(NamedTuple):
    """The first axis of each is the table."""

    overall: Array
    n_iter: Array
    converged: Array
    residuals: Array
    effects: list[Array]


def polish(tables: Array, max_iter: int, eps: float) -> Polished:
    """Polish (table, *dimensions) values. With more than two dimensions the model has their main effects."""
    residuals, (n_tables, *shape) = np.array(tables, dtype=float, order="C"), tables.shape
    axes, seen = range(1, tables.ndim), ~np.isnan(residuals)
    gaps = not seen.all()
    counts = [seen.sum(axis=tuple(a for a in axes if a != axis)) for axis in axes] if gaps else []
    effects = [np.where(count > 0, 0.0, np.nan) for count in counts] or [np.zeros((n_tables, size)) for size in shape]
    overall = np.where(seen.reshape(n_tables, -1).any(axis=1), 0.0, np.nan)
    out = Polished(overall, np.zeros(n_tables, dtype=np.int64), np.zeros(n_tables, dtype=bool), residuals, effects)
    active, before = np.arange(n_tables), np.zeros(n_tables)
    for step in range(1, max_iter + 1):
        for k, axis in enumerate(axes):
            slices = np.moveaxis(residuals, axis, 1).reshape(len(active), shape[k], -1)
            middle = medians(slices, counts[k][active] if gaps else None)
            residuals -= np.expand_dims(middle, tuple(a for a in axes if a != axis))
            effects[k][active] += middle
            for other in (other for other in range(len(shape)) if other != k):
                centre = medians(effects[other][active], (counts[other][active] > 0).sum(axis=1) if gaps else None)
                effects[other][active] -= centre[:, None]
                overall[active] += centre
        sizes = np.abs(residuals).reshape(len(active), -1)
        total = np.nansum(sizes, axis=1) if gaps else sizes.sum(axis=1)
        converged = (total == 0) | (np.abs(total - before) < eps * total)
        done = converged | (step == max_iter)
        out.n_iter[active], out.converged[active], before = step, converged, total[~done]
        if done.any():
            out.residuals[active[done]] = residuals[done]
            active, residuals = active[~done], residuals[~done]
        if not len(active):
            break
    return out


def iqroq(overall: Array, effects: Array, residuals: Array, spread: float, quantile: float) -> Array:
    """Effects and residuals lie along the last axis. Residuals that are zero but for rounding give infinity."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # an empty table
        find = np.nanquantile if np.isnan(residuals).any() else np.quantile
        low, high = find(effects, [0.5 - spread / 2, 0.5 + spread / 2], axis=-1)
        noise = find(np.abs(residuals), quantile, axis=-1)
        rounding = 1e-13 * (np.abs(overall) + np.abs(low) + np.abs(high))
        return np.where(high - low > rounding, high - low, 0 * high) / np.where(noise > rounding, noise, 0 * noise)
