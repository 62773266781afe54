"""One task of a permutation test: some shuffles of every gene in the pool, reduced to counts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from maxr._analysis.table_tests import BORROWING, Options
from maxr._arrays import Array
from maxr._design.shuffles import Shuffles, Split
from maxr._stats.counting import Ladder, thresholds
from maxr._stats.engine import Engine
from maxr._stats.fixed_null import FixedGapNull, FixedNull, NullFit, ResidualNull
from maxr._stats.least_squares import Patterns
from maxr._stats.moderate import Moderation, moderated
from maxr._stats.shrink import Borrower


class Pool(NamedTuple):
    """The genes that are shuffled."""

    values: Array  # (observation, gene)
    variance: Array
    df: Array
    mean: Array


class Counts(NamedTuple):
    """The first axis is the statistic."""

    hits: Array  # pooled: a histogram over the ladder's rungs; else each gene's null values that reach its own
    total: Array  # the null values behind them: one count, or one a gene
    maxima: Array  # one a shuffle


@dataclass(frozen=True)
class NullJob:
    engine: Engine
    split: Split
    shuffles: Shuffles | None  # None shuffles residuals
    seed: int
    pool: Pool
    options: Options
    observed: Array  # (gene, statistic): of every gene if `pooled`, else of the pool's
    pooled: bool
    batch: int  # shuffles at a time

    @cached_property
    def ladders(self) -> list[Ladder]:
        return [Ladder(column) for column in self.observed.T]

    @cached_property
    def _groups(self) -> tuple[Array, list[Any]]:
        """The pool's genes in the order of their groups, and each group's null engine."""
        everyone = np.ones(len(self.pool.mean), dtype=bool)
        if self.shuffles is None:
            return np.flatnonzero(everyone), [ResidualNull(self.split.untested, self.split.tested, self.pool.values)]
        groups = list(self.engine.split(self.pool.values, everyone))
        return np.concatenate([genes for genes, _ in groups]), [self._null_engine(*group) for group in groups]

    def _null_engine(self, genes: Array, patterns: Patterns) -> Any:
        untested, values, gaps = self.split.untested, self.pool.values.take(genes, axis=1), patterns.missing.any()
        if not self.engine.terms:
            return FixedGapNull(untested, values, patterns) if gaps else FixedNull(untested, values)
        from maxr._stats.mixed.null import MixedGapNull, MixedNull, Observed, Recipe

        rescale = self.options.ddf == "kenward-roger" and "F1" in self.options.statistics
        recipe = Recipe(self.split.tested.shape[1], self.options.method, rescale, "Fm" in self.options.statistics)
        observed = Observed(self.pool.variance[genes], self.pool.df[genes, -1])
        if gaps:
            return MixedGapNull(self.engine.gap_strata, untested, values, recipe, observed, patterns)
        return MixedNull(self.engine.strata, untested, values, recipe, observed)

    @cached_property
    def _borrower(self) -> Borrower:
        return Borrower(self.pool.df[self._groups[0]])

    def __getstate__(self) -> dict[str, Any]:
        """Workers make their own caches, which are larger than the data."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def no_counts(self, *leading: int) -> tuple[Array, Array]:
        """Zeros for `hits` and `total`."""
        lengths = (len(self.observed) + 1, 1) if self.pooled else (len(self.observed),) * 2
        hits, total = (np.zeros((*leading, self.observed.shape[1], length), dtype=np.int64) for length in lengths)
        return hits, total

    def __call__(self, task: range) -> Counts:
        order, (hits, total), maxima = self._groups[0], self.no_counts(), np.empty((self.observed.shape[1], len(task)))
        moved = None if self.shuffles is None else self.shuffles.moved(task.start, task.stop)
        for start in range(0, len(task), self.batch):
            part = slice(start, start + self.batch)
            for s, nulls in enumerate(
                self._statistics(self._refit(task[part], None if moved is None else moved[part]))
            ):
                null = nulls[..., 0]
                maxima[s, part] = np.fmax.reduce(null, axis=1)
                if self.pooled:
                    self.ladders[s].add(null, hits[s])
                else:
                    hits[s, order] += (null >= thresholds(self.observed[order, s])).sum(axis=0)
                    total[s, order] += (~np.isnan(null)).sum(axis=0)
        return Counts(hits, hits.sum(axis=-1, keepdims=True) if self.pooled else total, maxima)

    def _refit(self, numbers: range, moved: Array | None) -> list[NullFit]:
        order, engines = self._groups
        if moved is None:
            fits = [engines[0].fit([np.random.default_rng([self.seed, number]) for number in numbers])]
        else:
            fits = [engine.fit(moved) for engine in engines]
        if self.options.method == "noest" and not self.engine.terms:
            fits = [_with_variance(fit, given) for fit, given in zip(fits, _cut(self.pool.variance[None, order], fits))]
        return fits

    def _statistics(self, fits: list[NullFit]) -> list[Array]:
        """Each statistic's (shuffle, gene, 1) null values."""
        variance, out = _join([fit.variance for fit in fits]), []
        for name in self.options.statistics:
            if name in BORROWING:
                borrowed = _cut(self._borrower.variances(name, variance), fits)
                out.append(_join([fit.at(part) for fit, part in zip(fits, borrowed)]))
            elif name == "Fm":
                means = _cut(self._borrower.variances("F3", variance), fits)
                parts = Moderation(*map(_join, zip(*(fit.moderation(mean) for fit, mean in zip(fits, means)))))
                out.append(moderated(parts, self.pool.mean[self._groups[0]] if self.options.trend else None)[0])
            else:
                out.append(_join([fit.own for fit in fits]))
        return out


def _join(parts: Any) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _cut(array: Array, fits: list[NullFit]) -> list[Array]:
    return np.split(array, np.cumsum([fit.own.shape[1] for fit in fits])[:-1], axis=1)


def _with_variance(fit: NullFit, given: Array) -> NullFit:
    own = fit.at(given)
    moderation = Moderation(own, np.broadcast_to(given, own.shape), fit.moderation(given).df)
    return NullFit(np.broadcast_to(given, fit.variance.shape), own, fit.at, lambda _: moderation)
