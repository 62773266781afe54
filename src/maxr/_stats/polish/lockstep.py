"""Median polish of many small, complete, two-way tables, eight at a time in the lanes of a vector.

Each step is that of `sweeps.polish`. A median is a fixed sequence of comparisons, so the lanes never part ways, and a
lane whose table is done takes the next. The comparisons merge sorted pairs, which spares a quarter of the stores.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import inner
from maxr._stats.models.kernels.entries import engine_entry
from maxr._stats.models.kernels.functions import larger, smaller
from maxr._stats.models.kernels.lanes import WIDTH, allocate, lanes, splat
from maxr._stats.models.kernels.loops import span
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
    done: Array  # which it must first give back, or -1
    row_network: Array  # (comparison, the first wires of its two pairs)
    column_network: Array
    residuals: Array
    rows: Array
    columns: Array
    row_medians: Array
    wires: Array
    sums: Array  # the overall level; the absolute residuals now, and a round before


def polish_in_lanes(values: Array, max_iter: int, eps: float, residuals: Array) -> Polished:
    """Polish (table, row, column) values. `residuals` is filled, unless it is empty."""
    n_tables, n_rows, n_columns = values.shape
    by_table = np.empty(n_tables), np.empty(n_tables, dtype=np.int64), np.empty(n_tables, dtype=bool)
    effects = [np.empty((n_tables, n)) for n in (n_rows, n_columns)]
    shapes = {"residuals": (n_rows, n_columns), "rows": (n_rows,), "columns": (n_columns,), "row_medians": (n_rows,)}
    scratch = allocate(np.zeros, **shapes, wires=(max(n_rows, n_columns) + 1,), sums=(3,))
    work = _InLanes(np.full(WIDTH, -1), np.full(WIDTH, -1), _network(n_rows), _network(n_columns), **scratch)
    _polish(
        _Tables(np.ascontiguousarray(values, dtype=float), *by_table, residuals, *effects), work, max_iter, float(eps)
    )
    return Polished(*by_table, residuals, effects)


@cache
def _network(length: int) -> Array:
    return 2 * np.array(comparisons(length, 2), dtype=np.int64).reshape(-1, 2)


@inner
def _median(work: _InLanes, network: Array, length: int) -> Any:
    """Of the first wires, which hold sorted pairs. A lone last value may stand twice."""
    wires = lanes(work.wires)
    if length % 2:
        wires[length] = math.inf
    for merge in span(len(network)):
        low, high = network[merge, 0], network[merge, 1]
        a, b, c, d = wires[low], wires[low + 1], wires[high], wires[high + 1]
        inner_low, inner_high = larger(a, c), smaller(b, d)
        wires[low], wires[low + 1] = smaller(a, c), smaller(inner_low, inner_high)
        wires[high], wires[high + 1] = larger(inner_low, inner_high), larger(b, d)
    return (wires[(length - 1) // 2] + wires[length // 2]) * 0.5


@inner
def _put_pair(work: _InLanes, place: int, a: Any, b: Any) -> None:
    lanes(work.wires)[place], lanes(work.wires)[place + 1] = smaller(a, b), larger(a, b)


@inner
def _centre(work: _InLanes, network: Array, values: Array) -> None:
    """Move the effects' median to the overall level."""
    effects = lanes(values)
    for k in span(0, len(values), 2):
        _put_pair(work, k, effects[k], effects[min(k + 1, len(values) - 1)])
    middle = _median(work, network, len(values))
    for k in span(len(values)):
        effects[k] -= middle
    lanes(work.sums)[0] += middle


@inner
def _round(work: _InLanes) -> None:
    """The rows' medians leave the residuals only together with the columns'."""
    residuals, by_row, n_rows, n_columns = (
        lanes(work.residuals),
        lanes(work.row_medians),
        len(work.rows),
        len(work.columns),
    )
    for i in span(n_rows):
        for j in span(0, n_columns, 2):
            _put_pair(work, j, residuals[i, j], residuals[i, min(j + 1, n_columns - 1)])
        by_row[i] = _median(work, work.column_network, n_columns)
        lanes(work.rows)[i] += by_row[i]
    _centre(work, work.column_network, work.columns)
    total = splat(0.0)
    for j in span(n_columns):
        for i in span(0, n_rows, 2):
            below = min(i + 1, n_rows - 1)
            _put_pair(work, i, residuals[i, j] - by_row[i], residuals[below, j] - by_row[below])
        middle = _median(work, work.row_network, n_rows)
        for i in span(n_rows):
            residuals[i, j] = value = residuals[i, j] - by_row[i] - middle
            total += larger(value, 0.0 - value)
        lanes(work.columns)[j] += middle
    _centre(work, work.row_network, work.rows)
    lanes(work.sums)[1] = total


@inner
def _exchange(tables: _Tables, work: _InLanes) -> None:
    """Give back the residuals of the tables that are done, and take in new ones, a row at a time for the cache."""
    residuals, values, out = work.residuals, tables.values, tables.residuals
    for i in span(len(work.rows)):
        for lane in span(WIDTH):
            done, t = work.done[lane], work.table[lane]
            for j in span(len(work.columns) if done >= 0 and len(out) else 0):
                out[done, i, j] = residuals[i, j, lane]
            for j in span(len(work.columns) if t >= 0 and not tables.n_iter[t] else 0):
                residuals[i, j, lane] = values[t, i, j]


@engine_entry
def _polish(tables: _Tables, work: _InLanes, max_iter: int, eps: float) -> None:
    n_rows, n_columns, waiting = len(work.rows), len(work.columns), 0
    while True:
        busy = False
        for lane in span(WIDTH):
            if work.table[lane] < 0 and waiting < len(tables.values):
                work.table[lane], tables.n_iter[waiting], work.sums[0, lane], work.sums[2, lane] = waiting, 0, 0.0, 0.0
                for i in span(n_rows):
                    work.rows[i, lane] = 0.0
                for j in span(n_columns):
                    work.columns[j, lane] = 0.0
                waiting += 1
            busy |= work.table[lane] >= 0
        _exchange(tables, work)
        if not busy:
            return
        _round(work)
        for lane in span(WIDTH):
            t, total, work.done[lane] = work.table[lane], work.sums[1, lane], -1
            if t < 0:
                continue
            tables.n_iter[t] += 1
            tables.converged[t] = total == 0 or abs(total - work.sums[2, lane]) < eps * total
            work.sums[2, lane] = total
            if tables.converged[t] or tables.n_iter[t] == max_iter:
                work.table[lane], work.done[lane], tables.overall[t] = -1, t, work.sums[0, lane]
                for j in span(n_columns):
                    tables.columns[t, j] = work.columns[j, lane]
                for i in span(n_rows):
                    tables.rows[t, i] = work.rows[i, lane]
