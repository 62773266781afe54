"""Statistics under shuffles of a fixed model, and under flips of any. The untested terms are projected out once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.batched import invert, weighted_grams
from maxr._stats.compiler import compiled
from maxr._stats.models.least_squares import LOST, LeastSquares, Patterns, orthonormal
from maxr._stats.testing.moderate import Moderation


class NullFit(NamedTuple):
    """Some genes under some shuffles, with NaN where a shuffle leaves no test. Statistics are (shuffle, gene, 1)."""

    variance: Array  # (shuffle, gene, component)
    own: Array  # F1
    at: Callable[[Array], Array]  # F at other variances
    moderation: Callable[[Array], Moderation]  # from the mean variances over genes
    averaged: Callable[[Any], Array] | None = None  # a mixed model's Fb, from the prior of the same genes


def _null_fit(explained: Array, rss: Array, width: int, dof: Array) -> NullFit:
    """From (shuffle, gene) sums of squares."""
    mean_square, variance = explained[..., None] / width, (np.maximum(rss, 1e-300) / dof)[..., None]
    own = mean_square / variance
    return NullFit(
        variance,
        own,
        lambda other: mean_square / other,
        lambda _: Moderation(own, variance, np.broadcast_to(dof[:, None], own.shape)),
    )


class FixedNull:
    """Complete genes: all of them, under many shuffles, are one matrix product."""

    def __init__(self, untested: Array, values: Array) -> None:
        self._residuals = values - untested @ (untested.T @ values)
        self._total = (self._residuals**2).sum(axis=0)
        self._dof = np.full(values.shape[1], len(values) - untested.shape[1])

    def fit(self, moved: Array) -> NullFit:
        """`moved` is (shuffle, observation, column), orthogonal to the untested terms."""
        along = _products(np.linalg.qr(moved)[0], self._residuals)
        explained = np.einsum("bdg,bdg->bg", along, along)
        return _null_fit(explained, self._total - explained, moved.shape[2], self._dof - moved.shape[2])


def _products(columns: Array, values: Array) -> Array:
    """(shuffle, column, gene), in one matrix product."""
    n_shuffles, n_observations, width = columns.shape
    return (columns.mT.reshape(-1, n_observations) @ values).reshape(n_shuffles, width, -1)


class FixedGapNull:
    """Genes with missing values: each takes its missing rows out of the shuffled columns' Gram matrix."""

    def __init__(self, untested: Array, values: Array, patterns: Patterns) -> None:
        solver, self._which = LeastSquares(untested, patterns), patterns.which
        self._residuals = np.nan_to_num(solver.solve(values)[1])
        self._total, self._dof = (self._residuals**2).sum(axis=0), solver.n_obs - solver.rank
        owner, self._rows = (np.ascontiguousarray(index) for index in np.nonzero(patterns.missing))
        self._edges = np.searchsorted(owner, np.arange(len(patterns.missing) + 1))
        self._loadings = solver.missing_loadings()

    def fit(self, moved: Array) -> NullFit:
        width = moved.shape[2]
        grams = np.repeat((moved.mT @ moved)[:, None], len(self._edges) - 1, axis=1)
        _remove_missing(np.ascontiguousarray(moved), self._rows, self._edges, self._loadings, grams)
        (inverse, lost), cross = invert(grams.reshape(-1, width, width), LOST), _products(moved, self._residuals)
        explained = np.einsum("big,bgij,bjg->bg", cross, inverse.reshape(grams.shape)[:, self._which], cross)
        explained[lost.reshape(grams.shape[:3])[:, self._which].any(axis=2) | (self._dof <= width)] = np.nan
        return _null_fit(explained, self._total - explained, width, self._dof - width)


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


class WeightedNull:
    """Genes with weights: each projects the shuffled columns on its own."""

    def __init__(self, untested: Array, values: Array, patterns: Patterns, weights: Array) -> None:
        self._solver = solver = LeastSquares(untested, patterns, weights)
        residuals, self._weights = solver.solve(values)[1], weights
        self._weighted, self._total = np.nan_to_num(residuals) * weights, solver.squares(residuals)
        self._dof = solver.n_obs - solver.rank

    def fit(self, moved: Array) -> NullFit:
        (n_shuffles, n_observations, width), weights = moved.shape, self._weights
        products = self._solver.basis[:, :, None] * moved.transpose(1, 0, 2).reshape(n_observations, 1, -1)
        shared = (weights.T @ products.reshape(n_observations, -1)).reshape(-1, *products.shape[1:])
        shape = (*shared.shape[:2], n_shuffles, width)
        taken = np.einsum("gpbi,gpbj->bgij", shared.reshape(shape), (self._solver.inverse @ shared).reshape(shape))
        grams = np.stack([weighted_grams(columns, weights) for columns in moved]) - taken
        inverse, lost = invert(
            grams.reshape(-1, width, width), LOST * np.tile(weights.mean(axis=0), n_shuffles)[:, None]
        )
        cross = _products(moved, self._weighted)
        explained = np.einsum("big,bgij,bjg->bg", cross, inverse.reshape(grams.shape), cross)
        explained[lost.reshape(grams.shape[:3]).any(axis=2) | (self._dof <= width)] = np.nan
        return _null_fit(explained, self._total - explained, width, self._dof - width)


class ResidualNull:
    """Shuffles of the null model's residuals across all genes and channels.

    The null fit that they are added back to lies in the untested terms, so it changes no statistic. Each shuffled
    gene is scaled to its own sum of squares, so that the genes' variances keep the spread that the prior has.
    """

    def __init__(self, untested: Array, tested: Array, values: Array, weights: Array | None) -> None:
        patterns, self._width = Patterns.of(values), tested.shape[1]
        self._null, self._full = (
            LeastSquares(basis, patterns, weights) for basis in (untested, orthonormal(np.hstack([untested, tested])))
        )
        self._observed, residuals = ~np.isnan(values), self._null.solve(values)[1]
        self._roots = 1.0 if weights is None else np.sqrt(weights[self._observed])
        self._residuals, self._total = residuals[self._observed] * self._roots, self._null.squares(residuals)

    def fit(self, generators: Sequence[np.random.Generator]) -> NullFit:
        values, squares = np.full(self._observed.shape, np.nan), []
        for generator in generators:
            values[self._observed] = generator.permutation(self._residuals) / self._roots
            squares.append([solver.squares(solver.solve(values)[1]) for solver in (self._null, self._full)])
        total, rss = np.swapaxes(squares, 0, 1)
        rss *= self._total / total
        return _null_fit(self._total - rss, rss, self._width, self._full.n_obs - self._full.rank)


class FlippedNull:
    """Sign flips of the null model's residuals. Each flip of a gene is refitted as one more gene of that design."""

    def __init__(self, solver: LeastSquares, tested: Array, values: Array, engine_for: Callable[..., Any]) -> None:
        """`solver` is the null model's. `engine_for(values, genes)` is the null engine for new values of some genes."""
        self._tested, self._engine_for, untested = tested[None], engine_for, solver.basis
        # The flips' scale restores a complete gene's residuals. Those of a gene with gaps have shrunk more.
        kept = (1 - solver.rank / solver.n_obs) / (1 - untested.shape[1] / len(untested))
        self._residuals = solver.solve(values)[1] / np.sqrt(kept)

    def fit(self, signs: Array) -> NullFit:
        """`signs` is (flip, observation)."""
        (n_observations, n_genes), n_flips = self._residuals.shape, len(signs)
        flipped = (self._residuals[:, :, None] * signs.T[:, None]).reshape(n_observations, -1)
        copies = np.repeat(np.arange(n_genes), n_flips)
        fit = self._engine_for(flipped, copies).fit(self._tested)

        def by_flip(array: Array) -> Array:
            return array.reshape(n_genes, n_flips, -1).swapaxes(0, 1)

        def as_genes(array: Array) -> Array:
            return array.swapaxes(0, 1).reshape(1, n_genes * n_flips, -1)

        return NullFit(
            by_flip(fit.variance),
            by_flip(fit.own),
            lambda other: by_flip(fit.at(as_genes(other))),
            lambda mean: Moderation(*map(by_flip, fit.moderation(as_genes(mean)))),
            fit.averaged and (lambda prior: by_flip(fit.averaged(prior.of(copies)))),  # type: ignore[misc]
        )
