"""From features to proteins, by median polish."""

import numpy as np

from maxr._arrays import Array
from maxr._labels import members
from maxr._stats.polish.sweeps import polish

_MOST_ROUNDS, _SETTLED = 10, 0.01  # as R's medpolish


def polished(logs: Array, table_of: Array) -> Array:
    """(table, column) levels from (feature, column) values. All tables of one size are polished together."""
    order, starts, sizes = members(table_of)
    out = np.empty((len(sizes), logs.shape[1]))
    for size in np.unique(sizes):
        tables = np.flatnonzero(sizes == size)
        values = logs[order[starts[tables, None] + np.arange(size)]]
        if size == 1:
            out[tables] = values[:, 0]
        else:
            found = polish(values, _MOST_ROUNDS, _SETTLED)
            out[tables] = found.overall[:, None] + found.effects[1]
    return out
