"""Wald statistics of several linear hypotheses, for many genes."""

from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import compiled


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
    statistic, spread = np.empty((2, len(estimates), len(hypotheses.edges) - 1))
    estimates, matrices, rows = (
        np.require(array, float, ["C", "W"]) for array in (estimates, covariance.matrices, hypotheses.rows)
    )
    _wald(estimates, matrices, covariance.which, rows, hypotheses.edges, statistic, spread)
    return statistic / covariance.scale[:, None], spread * covariance.scale[:, None]


@compiled
def _wald(
    estimates: Array, matrices: Array, which: Array, rows: Array, edges: Array, statistic: Array, spread: Array
) -> None:
    size = rows.shape[1]
    factor, vector = np.empty((size, size)), np.empty(size)
    for h in range(len(edges) - 1):
        first, q = edges[h], edges[h + 1] - edges[h]
        factored, mean = -1, 0.0
        for gene in range(len(estimates)):
            if which[gene] != factored:
                factored, logdet = which[gene], 0.0
                for i in range(q):
                    for b in range(size):
                        vector[b] = 0.0
                    for a in range(size):
                        if rows[first + i, a] != 0.0:
                            for b in range(size):
                                vector[b] += rows[first + i, a] * matrices[factored, a, b]
                    for j in range(i + 1):
                        value = 0.0
                        for b in range(size):
                            value += vector[b] * rows[first + j, b]
                        for k in range(j):
                            value -= factor[i, k] * factor[j, k]
                        factor[i, j] = value * factor[j, j] if j < i else 1.0 / np.sqrt(value)
                    logdet -= 2.0 * np.log(factor[i, i])
                mean = np.exp(logdet / q)
            total = 0.0
            for i in range(q):
                value = 0.0
                for b in range(size):
                    value += rows[first + i, b] * estimates[gene, b]
                for k in range(i):
                    value -= factor[i, k] * vector[k]
                vector[i] = value * factor[i, i]
                total += vector[i] * vector[i]
            statistic[gene, h], spread[gene, h] = total / q, mean
