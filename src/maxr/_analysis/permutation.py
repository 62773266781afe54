"""Permutation p-values of one hypothesis: choose the null pool, share out the shuffles, and add up the counts."""

from collections.abc import Callable
from contextlib import closing
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from maxr._analysis.measurements import Measurements, Results
from maxr._analysis.null_job import NullJob, Pool
from maxr._analysis.table_tests import Options, TableResults
from maxr._arrays import Array
from maxr._design.flips import SignFlips
from maxr._design.model_matrices import Model
from maxr._design.schemes import Plan, ResidualShuffles, Scheme
from maxr._design.split import Split
from maxr._design.variables import combine
from maxr._errors import warn
from maxr._parallel.run import run

# The shuffles are counted in this many batches, whose spread shows the Monte Carlo error.
N_BATCHES = 10
_MOST_SHUFFLES_PER_TASK = 256


class ObservedTest(NamedTuple):
    measurements: Measurements
    fit: Results
    names: Array  # the genes'
    options: Options
    table: TableResults


def choose_pool(p_own: Array, plan: Plan) -> Array:
    tested = np.flatnonzero(~np.isnan(p_own))
    if plan.pool and plan.critical < 1 and len(tested):
        if len(genes := np.flatnonzero(p_own > 1 - plan.critical)):
            return genes
        warn("Every gene's F1 is above the `critical` quantile, so the null pool holds them all, as with critical=1.")
    return tested


class Permutation(NamedTuple):
    model: Model
    split: Split
    scheme: Scheme
    pooled: bool

    def run(
        self, observed: ObservedTest, h: int, genes: Array, executor: Any, advance: Callable[[int], object]
    ) -> Results:
        """(gene, statistic) p-values of hypothesis `h`, from shuffles of the pool's `genes`."""
        statistics = observed.table.results["F"][:, h]
        out = {name: np.full(statistics.shape, np.nan) for name in ("p_perm", "p_fwer")}
        out["p_batch"] = np.full((*statistics.shape, N_BATCHES), np.nan, dtype=np.float32)
        if not len(genes):
            return out
        # Flips of the pool alone have too short a far tail for the family-wise p-values.
        tested = np.flatnonzero(~np.isnan(observed.table.p_own[:, h]))
        job, genes = self.make_job(observed, h, tested if isinstance(self.scheme, SignFlips) else genes, genes)
        hits, total, maxima = self._count(job, executor, advance)
        rows: Any = slice(None) if job.pooled else genes
        for s, counter in enumerate(job.exceedances):
            reached = counter.reached(hits[:, s]) if job.pooled else hits[:, s]
            out["p_perm"][rows, s] = (1 + reached.sum(axis=0)) / (1 + total[:, s].sum(axis=0))
            out["p_batch"][rows, s, : len(hits)] = (reached / np.maximum(total[:, s], 1)).T
            out["p_fwer"][rows, s] = (1 + counter.reached(maxima[s])) / (1 + maxima[s].sum())
        for array in out.values():
            array[np.isnan(statistics)] = np.nan
        return out

    def make_job(self, observed: ObservedTest, h: int, genes: Array, null: Array) -> tuple[NullJob, Array]:
        """`genes` are shuffled, and `null` are the pool among them."""
        model, split, (measurements, fit, names, options, table) = self.model, self.split, observed
        values, weights = measurements.genes(genes).load()
        if isinstance(self.scheme, ResidualShuffles):
            # By name, so that a seed gives the same shuffles in any order of genes or channels.
            by_name = np.argsort(names[genes])
            channels = np.repeat(combine([model.channels.array, model.channels.dye]), model.channels.n_rep)
            rows = np.argsort(channels, kind="stable")
            genes, values, split = genes[by_name], values[np.ix_(rows, by_name)], split.reordered(rows)
            weights = None if weights is None else weights[np.ix_(rows, by_name)]
        moderation = table.moderation[h].of(genes) if table.moderation else None
        ratios = options.prior.of(genes) if options.prior else None
        variance, df = fit["variance"][genes], fit["df"][genes]
        pool = Pool(values, weights, variance, df, table.components.of(genes), moderation, ratios, np.isin(genes, null))
        uneven = len(genes) if weights is not None else np.isnan(values).any(axis=0).sum()
        cells = len(genes) * (1 + split.tested.shape[1]) + values.size * isinstance(self.scheme, SignFlips)
        if model.random and uneven < len(genes):
            size = len(model.kept) + model.engine.layout(plain=True).edges[-1]
            derivatives = options.ddf == "kenward-roger" or options.moderates
            cells += len(genes) * size * (size if derivatives else 1)
        cells += uneven * (model.engine.cells(plain=False) if model.random else len(model.kept) * split.tested.shape[1])
        batch = int(np.clip(2**18 // (cells + split.tested.size), 1, 64))
        ours = table.results["F"][slice(None) if self.pooled else genes, h]
        options = options._replace(trend=None, prior=None)  # the pool has its share of those
        return NullJob(model.engine, split, self.scheme, pool, options, ours, self.pooled, batch), genes

    def _count(self, job: NullJob, executor: Any, advance: Callable[[int], object]) -> tuple[Array, Array, Array]:
        tasks = self._tasks(job)
        hits, total = job.no_counts(min(N_BATCHES, len(tasks)))
        maxima = np.zeros((len(job.exceedances), len(job.observed) + 1), dtype=np.int64)
        with closing(run(job, tasks, executor)) as results:
            for index, counts in results:
                hits[index % N_BATCHES] += counts.hits
                total[index % N_BATCHES] += counts.total
                for counter, largest, histogram in zip(job.exceedances, counts.maxima, maxima):
                    counter.add(largest, histogram)
                advance(len(tasks[index]))
        return hits, total, maxima

    def _tasks(self, job: NullJob) -> list[range]:
        """A few tenths of a second each. Their bounds depend on the problem alone, so rounding does too."""
        count, slow = self.scheme.count, self.model.random or isinstance(self.scheme, ResidualShuffles)
        size = min(job.batch * (4 if slow else 16), _MOST_SHUFFLES_PER_TASK)
        n_tasks = min(count, N_BATCHES * -(-count // (size * N_BATCHES)))
        cuts = [count * index // n_tasks for index in range(n_tasks + 1)]
        return [range(start, stop) for start, stop in pairwise(cuts)]
