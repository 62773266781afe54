"""Median polish of many small, complete, two-way tables, eight at a time in the lanes of a vector.

Each step is that of `sweeps.polish`. A median is a fixed sequence of comparisons, so the lanes never part ways, and a
lane whose table is done takes the next.
"""

from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import inner
from maxr._stats.models.kernels.lanes import WIDTH, allocate, lanes, larger, smaller, splat
from maxr._stats.models.kernels.loops import span
from maxr._stats.models.kernels.views import engine_entry
from maxr._stats.polish.medians import comparisons
from maxr._stats.polish.sweeps import Polished


class _Tables(NamedTuple):
    """The first axis is the table."""

    values: Array
    overall: Array
    n_iter: Array
    converged: Array
    residuals: Array
    rows: Array
    columns: Array


class _InLanes(NamedTuple):
    table: Array  # which each lane holds, or -1
    row_network: Array  # (comparison, its two wires)
    column_network: Array
    residuals: Array
    rows: Array
    columns: Array
    wires: Array
    sums: Array  # the overall level; the absolute residuals now, and a round before


def polish_in_lanes(values: Array, max_iter: int, eps: float, residuals: Array) -> Polished:
    """Polish (table, row, column) values. `residuals` is filled, unless it is empty."""
    n_tables, n_rows, n_columns = values.shape
    values = np.ascontiguousarray(values, dtype=float).view()
    values.flags.writeable = False  # one type, and so one compilation, for locked arrays and others
    by_table = np.empty(n_tables), np.empty(n_tables, dtype=np.int64), np.empty(n_tables, dtype=bool)
    effects = [np.empty((n_tables, n)) for n in (n_rows, n_columns)]
    networks = [np.array(comparisons(n), dtype=np.int64).reshape(-1, 2) for n in (n_rows, n_columns)]
    shapes = {"rows": (n_rows,), "columns": (n_columns,), "wires": (max(n_rows, n_columns),), "sums": (3,)}
    work = _InLanes(np.full(WIDTH, -1), *networks, **allocate(residuals=(n_rows, n_columns), **shapes))
    _polish(_Tables(values, *by_table, residuals, *effects), work, max_iter, float(eps))
    return Polished(*by_table, residuals, effects)


@inner
def _median(work: _InLanes, network: Array, length: int) -> None:
    """Of the first wires, into the very first."""
    wires = lanes(work.wires)
    for pair in span(len(network)):
        low, high = network[pair, 0], network[pair, 1]
        a, b = wires[low], wires[high]
        wires[low], wires[high] = smaller(a, b), larger(a, b)
    wires[0] = (wires[(length - 1) // 2] + wires[length // 2]) * 0.5


@inner
def _centre(work: _InLanes, network: Array, values: Array) -> None:
    """Move the effects' median to the overall level."""
    wires, effects = lanes(work.wires), lanes(values)
    for k in span(len(values)):
        wires[k] = effects[k]
    _median(work, network, len(values))
    for k in span(len(values)):
        effects[k] -= wires[0]
    lanes(work.sums)[0] += wires[0]


@inner
def _round(work: _InLanes) -> None:
    residuals, wires, n_rows, n_columns = lanes(work.residuals), lanes(work.wires), len(work.rows), len(work.columns)
    for i in span(n_rows):
        for j in span(n_columns):
            wires[j] = residuals[i, j]
        _median(work, work.column_network, n_columns)
        middle = wires[0]
        for j in span(n_columns):
            residuals[i, j] -= middle
        lanes(work.rows)[i] += middle
    _centre(work, work.column_network, work.columns)
    total = splat(0.0)
    for j in span(n_columns):
        for i in span(n_rows):
            wires[i] = residuals[i, j]
        _median(work, work.row_network, n_rows)
        middle = wires[0]
        for i in span(n_rows):
            residuals[i, j] = value = residuals[i, j] - middle
            total += larger(value, 0.0 - value)
        lanes(work.columns)[j] += middle
    _centre(work, work.row_network, work.rows)
    lanes(work.sums)[1] = total


@engine_entry
def _polish(tables: _Tables, work: _InLanes, max_iter: int, eps: float) -> None:
    waiting = 0
    n_rows, n_columns = len(work.rows), len(work.columns)
    while True:
        busy = False
        for lane in span(WIDTH):
            if work.table[lane] < 0 and waiting < len(tables.values):
                work.table[lane], tables.n_iter[waiting], work.sums[0, lane], work.sums[2, lane] = waiting, 0, 0.0, 0.0
                for i in span(n_rows):
                    work.rows[i, lane] = 0.0
                    for j in span(n_columns):
                        work.residuals[i, j, lane] = tables.values[waiting, i, j]
                for j in span(n_columns):
                    work.columns[j, lane] = 0.0
                waiting += 1
            busy |= work.table[lane] >= 0
        if not busy:
            return
        _round(work)
        for lane in span(WIDTH):
            t, total = work.table[lane], work.sums[1, lane]
            if t < 0:
                continue
            tables.n_iter[t] += 1
            tables.converged[t] = total == 0 or abs(total - work.sums[2, lane]) < eps * total
            work.sums[2, lane] = total
            if tables.converged[t] or tables.n_iter[t] == max_iter:
                work.table[lane], tables.overall[t] = -1, work.sums[0, lane]
                for j in span(n_columns):
                    tables.columns[t, j] = work.columns[j, lane]
                for i in span(n_rows):
                    tables.rows[t, i] = work.rows[i, lane]
                    for j in span(n_columns if len(tables.residuals) else 0):
                        tables.residuals[t, i, j] = work.residuals[i, j, lane]
