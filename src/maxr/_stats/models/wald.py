"""Wald statistics of several linear hypotheses, for many genes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array


class Blocks(NamedTuple):
    """Hypotheses stacked in one matrix: the i-th is rows edges[i] to edges[i + 1]."""

    rows: Array
    edges: Array

    @property
    def sizes(self) -> Array:
        return np.diff(self.edges)

    def each(self) -> list[Array]:
        return np.split(self.rows, self.edges[1:-1])


class Covariance(NamedTuple):
    """Gene g's covariance is scale[g] * matrices[which[g]]."""

    matrices: Array
    which: Array | slice
    scale: Array


def wald(estimates: Array, covariance: Covariance, hypotheses: Blocks | None) -> tuple[Array, Array]:
    """(gene, hypothesis) F, and the geometric mean of the eigenvalues of each hypothesis' covariance.

    Without `hypotheses`, there is one: that all the estimates are zero.
    """
    # The gene is the last axis here: the matrices are too small for a call to LAPACK each.
    matrices, values = np.array(covariance.matrices.transpose(1, 2, 0), order="C"), np.array(estimates.T, order="C")
    each: Iterable[tuple[Array, Array]] = [(values, matrices)]
    if hypotheses is not None:
        flat, shape = matrices.reshape(len(values), -1), (-1, *matrices.shape[1:])
        each = ((rows @ values, rows @ (rows @ flat).reshape(shape)) for rows in hypotheses.each())
    with np.errstate(all="ignore"):  # a gene without a covariance gets NaN
        statistic, spread = zip(*(_joint_test(part, _cholesky(stack), covariance.which) for part, stack in each))
        return (np.array(statistic) / covariance.scale).T, (np.array(spread) * covariance.scale).T


def _joint_test(values: Array, lower: Array, which: Array | slice) -> tuple[Array, Array]:
    """It overwrites the (row, gene) values."""
    for i, row in enumerate(lower):
        if row.shape[1] == 1:
            values[i] = (values[i] - row[:i, 0] @ values[:i]) / row[i]
        else:
            own = row[: i + 1, which] if isinstance(which, slice) else row[: i + 1].take(which, axis=1)
            values[i] = (values[i] - np.einsum("kg,kg->g", own[:i], values[:i])) / own[i]
    pivots = np.einsum("iig->ig", lower)
    size = pivots.prod(axis=0) ** (2 / len(lower)) if len(lower) < 3 else np.exp(2 * np.log(pivots).mean(axis=0))
    return np.einsum("ig,ig->g", values, values) / len(lower), size[which]


def _cholesky(stack: Array) -> Array:
    """Overwrite the lower triangles of (row, column, matrix) values with their factors."""
    for j in range(len(stack)):
        column = stack[j:, j]
        column -= np.einsum("ikg,kg->ig", stack[j:, :j], stack[j, :j])
        column /= np.sqrt(column[0])
    return stack
