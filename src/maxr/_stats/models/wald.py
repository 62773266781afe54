"""Wald statistics of several linear hypotheses, for many genes."""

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
    which: Array
    scale: Array


def wald(estimates: Array, covariance: Covariance, hypotheses: Blocks) -> tuple[Array, Array]:
    """(gene, hypothesis) F, and the geometric mean of the eigenvalues of each hypothesis' covariance."""
    # The gene is the last axis here: the matrices are too small for a call to LAPACK each.
    matrices = np.ascontiguousarray(np.moveaxis(covariance.matrices, 0, -1))
    (size, _, n_matrices), which = matrices.shape, covariance.which
    statistic, spread = np.empty((2, len(hypotheses.sizes), len(estimates)))
    with np.errstate(all="ignore"):  # a gene without a covariance gets NaN
        for h, rows in enumerate(hypotheses.each()):
            lower = _cholesky(rows @ (rows @ matrices.reshape(size, -1)).reshape(len(rows), size, n_matrices))
            solved, pivots = rows @ estimates.T, np.einsum("iig->ig", lower)
            for i, row in enumerate(lower):
                if n_matrices == 1:
                    solved[i] = (solved[i] - row[:i, 0] @ solved[:i]) / row[i]
                else:
                    own = row[: i + 1].take(which, axis=1)
                    solved[i] = (solved[i] - np.einsum("kg,kg->g", own[:i], solved[:i])) / own[i]
            statistic[h] = np.einsum("ig,ig->g", solved, solved) / (len(rows) * covariance.scale)
            mean = pivots[0] if len(rows) == 1 else np.exp(np.log(pivots).mean(axis=0))
            spread[h] = (mean * mean)[which] * covariance.scale
    return statistic.T, spread.T


def _cholesky(stack: Array) -> Array:
    """Overwrite the lower triangles of (row, column, matrix) values with their factors."""
    for j in range(len(stack)):
        column = stack[j:, j]
        column -= np.einsum("ikg,kg->ig", stack[j:, :j], stack[j, :j])
        column /= np.sqrt(column[0])
    return stack
