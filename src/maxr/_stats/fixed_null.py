"""Fixed-model statistics under shuffles. The untested terms are projected out once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.batched import invert
from maxr._stats.compiler import compiled
from maxr._stats.least_squares import LOST, LeastSquares, Patterns
from maxr._stats.moderate import Moderation
from maxr._stats.wald import Blocks, Covariance, wald


class NullFit(NamedTuple):
    """Some genes under some shuffles. Arrays are (shuffle, gene, ...), with NaN where a shuffle leaves no test."""

    variance: Array
    own: Array  # F1
    at: Callable[[Array], Array]  # F at other variances
    moderation: Moderation | None


def fixed_fit(explained: Array, rss: Array, dof: Array) -> NullFit:
    """From (shuffle, gene, hypothesis) mean squares and (shuffle, gene) residual sums of squares."""
    variance = (np.maximum(rss, 1e-300) / dof)[..., None]
    spread, df = np.broadcast_to(variance, explained.shape), np.broadcast_to(dof[:, None], explained.shape)
    own = explained / variance
    return NullFit(variance, own, lambda other: explained / other, Moderation(own, spread, df))


class FixedNull:
    """Complete genes: all of them, under many shuffles, are one matrix product."""

    def __init__(self, untested: Array, hypotheses: Blocks, values: Array) -> None:
        self._hypotheses = hypotheses
        self._residuals = values - untested @ (untested.T @ values)
        self._total = (self._residuals**2).sum(axis=0)
        self._dof = np.full(values.shape[1], len(values) - untested.shape[1] - hypotheses.rows.shape[1])

    def _squares(self, directions: Array) -> Array:
        n_shuffles, n_observations, width = directions.shape
        along = (directions.mT.reshape(-1, n_observations) @ self._residuals).reshape(n_shuffles, width, -1)
        return np.einsum("bdg,bdg->bg", along, along)

    def fit(self, moved: Array) -> NullFit:
        """`moved` is (shuffle, observation, column), orthogonal to the untested terms."""
        basis, triangle = np.linalg.qr(moved)
        model = self._squares(basis)
        explained = np.empty((*model.shape, len(self._hypotheses.sizes)))
        for h, block in enumerate(self._hypotheses.each()):
            if len(block) == moved.shape[2]:
                explained[..., h] = model / len(block)
            else:
                inside = np.linalg.qr(np.linalg.solve(triangle.mT, block.T))[0]
                explained[..., h] = self._squares(basis @ inside) / len(block)
        return fixed_fit(explained, self._total - model, self._dof)


class FixedGapNull:
    """Genes with missing values: each takes its missing rows out of the shuffled columns' Gram matrix."""

    def __init__(self, untested: Array, hypotheses: Blocks, values: Array, patterns: Patterns) -> None:
        self._hypotheses, self._which = hypotheses, patterns.which
        solver = LeastSquares(untested, patterns)
        self._residuals = np.nan_to_num(solver.solve(values)[1])
        self._total = (self._residuals**2).sum(axis=0)
        self._dof = solver.n_obs - solver.rank - hypotheses.rows.shape[1]
        owner, self._rows = (np.ascontiguousarray(index) for index in np.nonzero(patterns.missing))
        self._edges = np.searchsorted(owner, np.arange(len(patterns.missing) + 1))
        self._loadings = solver.missing_loadings()

    def fit(self, moved: Array) -> NullFit:
        n_shuffles, n_observations, width = moved.shape
        grams = np.repeat((moved.mT @ moved)[:, None], len(self._edges) - 1, axis=1)
        _remove_missing(np.ascontiguousarray(moved), self._rows, self._edges, self._loadings, grams)
        inverse, lost = invert(grams.reshape(-1, width, width), LOST)
        which = (np.arange(n_shuffles)[:, None] * grams.shape[1] + self._which).ravel()
        cross = (moved.mT.reshape(-1, n_observations) @ self._residuals).reshape(n_shuffles, width, -1)
        cross = cross.mT.reshape(-1, width)
        estimates = np.einsum("gij,gj->gi", inverse[which], cross)
        explained = wald(estimates, Covariance(inverse, which, np.ones(len(which))), self._hypotheses)[0]
        rss = self._total - np.einsum("gi,gi->g", estimates, cross).reshape(n_shuffles, -1)
        rss[lost[which].any(axis=1).reshape(rss.shape) | (self._dof < 1)] = np.nan
        explained = np.where(np.isnan(rss)[..., None], np.nan, explained.reshape(*rss.shape, -1))
        return fixed_fit(explained, rss, self._dof)


@compiled
def _remove_missing(moved: Array, rows: Array, edges: Array, loadings: Array, grams: Array) -> None:
    width = moved.shape[2]
    vector = np.empty(width)
    for shuffle in range(len(moved)):
        for pattern in range(len(edges) - 1):
            start, stop = edges[pattern], edges[pattern + 1]
            for k in range(start, stop):
                for i in range(width):
                    for j in range(width):
                        grams[shuffle, pattern, i, j] -= moved[shuffle, rows[k], i] * moved[shuffle, rows[k], j]
            for direction in range(min(stop - start, loadings.shape[1])):
                for i in range(width):
                    vector[i] = 0.0
                for k in range(start, stop):
                    for i in range(width):
                        vector[i] += loadings[k, direction] * moved[shuffle, rows[k], i]
                for i in range(width):
                    for j in range(width):
                        grams[shuffle, pattern, i, j] -= vector[i] * vector[j]


class ResidualNull:
    """Shuffles of the null model's residuals across all genes and channels.

    The null fit that they are added back to lies in the untested terms, so it changes no statistic.
    """

    def __init__(self, untested: Array, tested: Array, hypotheses: Blocks, values: Array) -> None:
        """`tested` is orthogonal to `untested`."""
        self._hypotheses, patterns = hypotheses, Patterns.of(values)
        basis, triangle = np.linalg.qr(tested)
        self._solver = LeastSquares(np.hstack([untested, basis]), patterns)
        self._rows = np.hstack([np.zeros((tested.shape[1], untested.shape[1])), np.linalg.inv(triangle)])
        self._covariance = Covariance(self._solver.covariance(self._rows), patterns.which, np.ones(values.shape[1]))
        self._estimable = np.logical_and.reduceat(
            self._solver.estimable(hypotheses.rows @ self._rows), hypotheses.edges[:-1], axis=1
        )
        self._observed = ~np.isnan(values)
        self._residuals = LeastSquares(untested, patterns).solve(values)[1][self._observed]

    def fit(self, generators: Sequence[np.random.Generator]) -> NullFit:
        values, explained, rss = np.full(self._observed.shape, np.nan), [], []
        for generator in generators:
            values[self._observed] = generator.permutation(self._residuals)
            coefficients, residuals = self._solver.solve(values)
            explained.append(wald(coefficients @ self._rows.T, self._covariance, self._hypotheses)[0])
            rss.append(np.nansum(residuals**2, axis=0))
        dof = self._solver.n_obs - self._solver.rank
        return fixed_fit(np.where(self._estimable, explained, np.nan), np.array(rss), dof)
