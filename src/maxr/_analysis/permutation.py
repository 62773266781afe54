"""Permutation p-values: choose the null pool, share out the shuffles, and add up the counts."""

from collections.abc import Callable
from contextlib import closing
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from maxr._analysis.measurements import Measurements, Results
from maxr._analysis.null_job import NullJob, Pool
from maxr._analysis.table_tests import Options
from maxr._arrays import Array
from maxr._design.hypotheses import Hypotheses
from maxr._design.model import Model
from maxr._design.shuffles import Shuffles, Split
from maxr._design.variables import combine
from maxr._errors import warn
from maxr._parallel.progress import progress_bar
from maxr._parallel.run import run

# The shuffles are counted in this many batches, whose spread shows the Monte Carlo error.
N_BATCHES = 10
_MOST_SHUFFLES_PER_TASK = 256


class Plan(NamedTuple):
    n_perm: int
    shuffle: str
    within: str | None
    pool: bool
    critical: float
    seed: int


class Observed(NamedTuple):
    measurements: Measurements
    fit: Results
    names: Array  # the genes'
    options: Options
    statistics: Array  # (gene, hypothesis, statistic)
    p_own: Array  # (gene, hypothesis): F1's table p-values


class Permutations:
    """Made before the observed statistics, so that a design that cannot be shuffled is refused at once."""

    def __init__(self, model: Model, hypotheses: Hypotheses, plan: Plan) -> None:
        self._each = [
            _Permutation(model, name, rows, plan) for name, rows in zip(hypotheses.names, hypotheses.on_columns.each())
        ]

    def run(self, observed: Observed, executor: Any, progress: bool | None) -> tuple[Results, list[dict[str, Any]]]:
        """(gene, hypothesis, statistic) p-values, and what was done for each hypothesis."""
        out: Results = {name: np.full(observed.statistics.shape, np.nan) for name in ("p_perm", "p_fwer")}
        out["p_batch"] = np.full((*observed.statistics.shape, N_BATCHES), np.nan, dtype=np.float32)
        with progress_bar(progress, sum(each.count for each in self._each), "Shuffling", "shuffles") as advance:
            done = [each.run(observed, h, out, executor, advance) for h, each in enumerate(self._each)]
        for array in out.values():
            array[np.isnan(observed.statistics)] = np.nan
        return out, done


class _Permutation:
    """The test of one hypothesis."""

    def __init__(self, model: Model, name: str, rows: Array, plan: Plan) -> None:
        self._model, self._plan, self._split, self._shuffles = model, plan, Split(model, rows), None
        if plan.shuffle == "sample":
            self._shuffles = Shuffles(model, self._split, name, plan.n_perm, plan.seed, plan.within)
        self.count = plan.n_perm if self._shuffles is None else self._shuffles.count

    def run(
        self, observed: Observed, h: int, out: Results, executor: Any, advance: Callable[[int], object]
    ) -> dict[str, Any]:
        genes = self._choose_pool(observed.p_own[:, h])
        if len(genes):
            job, genes = self._make_job(observed, h, genes)
            hits, total, maxima = self._count(job, executor, advance)
            rows: Any = slice(None) if job.pooled else genes
            for s, ladder in enumerate(job.ladders):
                reached = ladder.reached(hits[:, s]) if job.pooled else hits[:, s]
                out["p_perm"][rows, h, s] = (1 + reached.sum(axis=0)) / (1 + total[:, s].sum(axis=0))
                out["p_batch"][rows, h, s, : len(hits)] = (reached / np.maximum(total[:, s], 1)).T
                out["p_fwer"][rows, h, s] = (1 + ladder.reached(maxima[s])) / (1 + maxima[s].sum())
        exhaustive = self._shuffles is not None and self._shuffles.exhaustive
        how = (
            "residuals across genes and channels" if self._shuffles is None else f"labels {self._shuffles.description}"
        )
        return {"n_perm": self.count + exhaustive, "exhaustive": exhaustive, "shuffled": how, "n_pool": len(genes)}

    def _count(self, job: NullJob, executor: Any, advance: Callable[[int], object]) -> tuple[Array, Array, Array]:
        tasks = self._tasks(job)
        hits, total = job.no_counts(min(N_BATCHES, len(tasks)))
        maxima = np.zeros((len(job.ladders), len(job.observed) + 1), dtype=np.int64)
        with closing(run(job, tasks, executor)) as results:
            for index, counts in results:
                hits[index % N_BATCHES] += counts.hits
                total[index % N_BATCHES] += counts.total
                for ladder, largest, histogram in zip(job.ladders, counts.maxima, maxima):
                    ladder.add(largest, histogram)
                advance(len(tasks[index]))
        return hits, total, maxima

    def _choose_pool(self, p_own: Array) -> Array:
        tested = np.flatnonzero(~np.isnan(p_own))
        if self._plan.pool and self._plan.critical < 1 and len(tested):
            if len(genes := np.flatnonzero(p_own > 1 - self._plan.critical)):
                return genes
            warn(
                "Every gene's F1 is above the `critical` quantile, so the null pool holds them all, as with critical=1."
            )
        return tested

    def _make_job(self, observed: Observed, h: int, genes: Array) -> tuple[NullJob, Array]:
        model, plan, split, (measurements, fit, names, options, _, _) = self._model, self._plan, self._split, observed
        values = measurements.genes(genes).load()
        if self._shuffles is None:  # by name, so that a seed gives the same shuffles in any order of genes or channels
            by_name = np.argsort(names[genes])
            channels = np.repeat(combine([model.channels.array, model.channels.dye]), model.channels.n_rep)
            rows = np.argsort(channels, kind="stable")
            genes, values, split = genes[by_name], values[np.ix_(rows, by_name)], split.reordered(rows)
        pool = Pool(values, fit["variance"][genes], fit["df"][genes], fit["mean"][genes])
        gaps = np.isnan(values).any(axis=0).sum()
        cells = len(genes) * (1 + split.tested.shape[1]) + gaps * split.tested.shape[1] ** 2
        if model.random:
            size = len(model.kept) + model.engine.strata.edges[-1]
            derivatives = options.ddf == "kenward-roger" or "Fm" in options.statistics
            cells += len(genes) * size * (size if derivatives else 1) + gaps * size**2
        batch = int(np.clip(2**18 // (cells + split.tested.size), 1, 64))
        ours = observed.statistics[slice(None) if plan.pool else genes, h]
        return NullJob(model.engine, split, self._shuffles, plan.seed, pool, options, ours, plan.pool, batch), genes

    def _tasks(self, job: NullJob) -> list[range]:
        """A few tenths of a second each. Their bounds depend on the problem alone, so rounding does too."""
        size = min(job.batch * (4 if self._model.random or self._shuffles is None else 16), _MOST_SHUFFLES_PER_TASK)
        n_tasks = min(self.count, N_BATCHES * -(-self.count // (size * N_BATCHES)))
        cuts = [self.count * index // n_tasks for index in range(n_tasks + 1)]
        return [range(start, stop) for start, stop in pairwise(cuts)]
