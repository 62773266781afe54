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
from maxr._stats.moderate import Moderation, moderated
from maxr._stats.shrink import Borrower


class Pool(NamedTuple):
    """The genes that are shuffled."""

    values: Array  # (observation, gene)
    variance: Array
    df: Array
    mean: Array


class Counts(NamedTuple):
    """Families are (hypothesis, statistic)."""

    hits: Array  # pooled: (*family, rung) histograms; else (*family, pool gene) null values that reach its own
    total: Array  # the null values behind them: (*family, 1) or (*family, pool gene)
    maxima: Array  # (*family, shuffle)


@dataclass(frozen=True)
class NullJob:
    engine: Engine
    split: Split
    shuffles: Shuffles | None  # None shuffles residuals
    seed: int
    pool: Pool
    options: Options
    observed: Array  # (gene, *family): of every gene if `pooled`, else of the pool's
    pooled: bool
    batch: int  # shuffles at a time

    @cached_property
    def ladders(self) -> dict[tuple[int, ...], Ladder]:
        return {family: Ladder(self.observed[:, *family]) for family in np.ndindex(self.observed.shape[1:])}

    @cached_property
    def _groups(self) -> tuple[Array, list[Any]]:
        """The pool's genes in the order of their groups, and each group's null engine."""
        untested, hypotheses, values = self.split.untested, self.split.hypotheses, self.pool.values
        everyone = np.ones(values.shape[1], dtype=bool)
        if self.shuffles is None:
            return np.flatnonzero(everyone), [
                ResidualNull(untested, self.split.apart(self.split.tested), hypotheses, values)
            ]
        order, engines = [], list[Any]()
        for genes, patterns in self.engine.split(values, everyone):
            order.append(genes)
            part, gaps = values.take(genes, axis=1), patterns.missing.any()
            if not self.engine.terms:
                engines.append(
                    FixedGapNull(untested, hypotheses, part, patterns)
                    if gaps
                    else FixedNull(untested, hypotheses, part)
                )
                continue
            from maxr._stats.mixed.null import MixedGapNull, MixedNull, Recipe

            options = self.options
            rescale = options.ddf == "kenward-roger" and "F1" in options.statistics
            shared = (
                untested,
                Recipe(hypotheses, options.method, rescale, "Fm" in options.statistics),
                part,
                self.pool.variance[genes],
            )
            engines.append(
                MixedGapNull(self.engine.gap_strata, *shared, patterns)
                if gaps
                else MixedNull(self.engine.strata, *shared)
            )
        return np.concatenate(order), engines

    @cached_property
    def _borrower(self) -> Borrower:
        return Borrower(self.pool.df[self._groups[0]])

    def __getstate__(self) -> dict[str, Any]:
        """Workers make their own caches, which are larger than the data."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __call__(self, task: range) -> Counts:
        order, families = self._groups[0], self.observed.shape[1:]
        hits = np.zeros((*families, len(self.observed) + self.pooled), dtype=np.int64)
        total = np.zeros((*families, 1 if self.pooled else len(order)), dtype=np.int64)
        maxima = np.empty((*families, len(task)))
        moved = None if self.shuffles is None else self.shuffles.moved(task.start, task.stop)
        for start in range(0, len(task), self.batch):
            part = slice(start, start + self.batch)
            nulls = self._statistics(self._refit(task[part], None if moved is None else moved[part]))
            for h, s in np.ndindex(families):
                null = nulls[s][..., h]
                maxima[h, s, part] = np.fmax.reduce(null, axis=1)
                if self.pooled:
                    self.ladders[h, s].add(null, hits[h, s])
                else:
                    hits[h, s, order] += (null >= thresholds(self.observed[order, h, s])).sum(axis=0)
                    total[h, s, order] += (~np.isnan(null)).sum(axis=0)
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
        """Each statistic's (shuffle, gene, hypothesis) null values."""
        variance, out = _join([fit.variance for fit in fits]), []
        for name in self.options.statistics:
            if name in BORROWING:
                borrowed = _cut(self._borrower.variances(name, variance), fits)
                out.append(_join([fit.at(part) for fit, part in zip(fits, borrowed)]))
            elif name == "Fm":
                parts = Moderation(*map(_join, zip(*(fit.moderation or () for fit in fits))))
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
    moderation = fit.moderation and Moderation(own, np.broadcast_to(given, own.shape), fit.moderation.df)
    return NullFit(np.broadcast_to(given, fit.variance.shape), own, fit.at, moderation)
