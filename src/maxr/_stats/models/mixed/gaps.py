"""Reduce genes with missing values to strata: one for each size that the largest term's levels are left with."""

from collections.abc import Sequence

import numpy as np

from maxr._arrays import Array
from maxr._stats.batched import invert
from maxr._stats.compiler import compiled
from maxr._stats.models.kernels.problem import Problem
from maxr._stats.models.least_squares import LOST, Patterns
from maxr._stats.models.mixed.strata import Layout, largest_first
from maxr._stats.models.random_terms import RandomTerm


class GapStrata(Layout):
    """Missing values spoil the commuting of terms, so only the largest is diagonal."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        diagonal = largest_first(terms)[:1]
        super().__init__(terms, diagonal)
        self._n_diagonal = len(diagonal)
        self._term = terms[diagonal[0]] if diagonal else RandomTerm(np.full(len(terms[0].codes), -1), 1)
        self._levels = self._term.matrix()
        sizes = np.bincount(self._term.codes + 1)[1:]
        self.most_strata = 1 + min(len(sizes), sizes.max(initial=0))

    def whiten(self, values: Array, ratios: Array) -> Array:
        """D^-1 times each column of (observation, gene) values, which hold NaN where missing."""
        ratio = ratios[:, 0] * self._n_diagonal
        sizes = self._levels.T @ np.isfinite(values).astype(float)
        return values - self._levels @ ((self._levels.T @ np.nan_to_num(values)) * ratio / (1 + ratio * sizes))

    def problem(self, fixed: Array, values: Array, patterns: Patterns) -> Problem:
        """Sufficient statistics of (observation, gene) values. `fixed` has orthonormal columns, or nearly."""
        observed = np.ascontiguousarray(~patterns.missing)
        sizes = np.ascontiguousarray((self._levels.T @ observed.T.astype(float)).T)
        order = np.argsort(sizes, axis=1)
        stratum = np.empty(sizes.shape, dtype=np.int64)  # 0 for a level that is wholly missing
        steps = np.diff(np.take_along_axis(sizes, order, axis=1), axis=1, prepend=0) > 0
        np.put_along_axis(stratum, order, np.cumsum(steps, axis=1), axis=1)
        n_patterns, n_strata = len(sizes), stratum.max() + 1
        rows = np.arange(n_patterns)[:, None]
        count = np.bincount((rows * n_strata + stratum).ravel(), minlength=n_patterns * n_strata)
        count = count.reshape(n_patterns, n_strata).astype(float)
        count[:, 0] = observed.sum(axis=1) - count[:, 1:].sum(axis=1)
        eigen = np.zeros((n_patterns, 1, n_strata))
        eigen[rows, 0, stratum] = sizes

        columns = np.ascontiguousarray(self.columns(fixed))
        size, codes = columns.shape[1], np.array(self._term.codes, dtype=np.int64)
        gram = np.zeros((n_patterns, n_strata, size, size))
        _grams(columns, columns.T @ columns, codes, observed, sizes, stratum, gram)
        dropped = np.zeros((n_patterns, size), dtype=bool)
        dropped[:, self.edges[-1] :] = invert(gram[:, :, self.edges[-1] :, self.edges[-1] :].sum(axis=1), LOST)[1]
        cross = np.zeros((values.shape[1], n_strata, size + 1))
        _crosses(columns, codes, np.array(values.T, order="C"), patterns.which, sizes, stratum, cross)
        eigen = np.ascontiguousarray(eigen[:, : self._n_diagonal])
        return Problem(gram, count, eigen, dropped, cross, patterns.which, self.edges)


@compiled
def _grams(
    columns: Array, whole: Array, codes: Array, observed: Array, sizes: Array, stratum: Array, gram: Array
) -> None:
    n_rows, size = columns.shape
    sums = np.empty((sizes.shape[1], size))
    for pattern in range(len(gram)):
        for level in range(len(sums)):
            for i in range(size):
                sums[level, i] = 0.0
        for row in range(n_rows):
            if not observed[pattern, row]:
                for i in range(size):
                    if columns[row, i] != 0.0:
                        for j in range(size):
                            gram[pattern, 0, i, j] -= columns[row, i] * columns[row, j]
            elif codes[row] >= 0:
                for i in range(size):
                    sums[codes[row], i] += columns[row, i]
        for level in range(len(sums)):
            s = stratum[pattern, level]
            for i in range(size):
                if sums[level, i] != 0.0:
                    mean = sums[level, i] / sizes[pattern, level]
                    for j in range(size):
                        gram[pattern, s, i, j] += mean * sums[level, j]
        for i in range(size):
            for j in range(size):
                value = gram[pattern, 0, i, j] + whole[i, j]
                for s in range(1, gram.shape[1]):
                    value -= gram[pattern, s, i, j]
                gram[pattern, 0, i, j] = value


@compiled
def _crosses(
    columns: Array, codes: Array, values: Array, patterns: Array, sizes: Array, stratum: Array, cross: Array
) -> None:
    n_rows, size = columns.shape
    means = np.empty(sizes.shape[1])
    for gene in range(len(values)):
        pattern = patterns[gene]
        for level in range(len(means)):
            means[level] = 0.0
        for row in range(n_rows):
            if codes[row] >= 0 and not np.isnan(values[gene, row]):
                means[codes[row]] += values[gene, row] / sizes[pattern, codes[row]]
        for row in range(n_rows):
            if np.isnan(values[gene, row]):
                continue
            mean, s = (means[codes[row]], stratum[pattern, codes[row]]) if codes[row] >= 0 else (0.0, 0)
            within = values[gene, row] - mean
            for i in range(size):
                cross[gene, 0, i] += within * columns[row, i]
                cross[gene, s, i] += mean * columns[row, i]
            cross[gene, 0, size] += within * within
            cross[gene, s, size] += mean * mean
