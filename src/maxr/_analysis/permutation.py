"""Permutation p-values: choose the null pool, share out the shuffles, and add up the counts."""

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


class Permutation:
    """Made before the observed statistics, so that a design that cannot be shuffled is refused at once."""

    def __init__(self, model: Model, hypotheses: Hypotheses, plan: Plan) -> None:
        self._model, self._plan, self._split = model, plan, Split(model, hypotheses)
        self._shuffles = None
        if plan.shuffle == "sample":
            name = "+".join(term.name for term in hypotheses.terms)
            self._shuffles = Shuffles(model, self._split, name, plan.n_perm, plan.seed, plan.within)
        self._count = plan.n_perm if self._shuffles is None else self._shuffles.count

    def run(
        self,
        measurements: Measurements,
        fit: Results,
        options: Options,
        observed: Array,
        p_own: Array,
        names: Array,
        executor: Any,
        progress: bool | None,
    ) -> tuple[Results, dict[str, Any]]:
        """`observed` is (gene, hypothesis, statistic); `p_own` holds F1's table p-values, and `names` the genes'."""
        plan, genes = self._plan, self._choose_pool(p_own)
        job, genes = self._make_job(measurements, fit, options, observed, genes, names)
        tasks = self._tasks(job)
        family: Any
        families, n_batches = observed.shape[1:], min(N_BATCHES, len(tasks))
        hits = np.zeros((n_batches, *families, len(job.observed) + plan.pool), dtype=np.int64)
        total = np.zeros((n_batches, *families, 1 if plan.pool else len(genes)), dtype=np.int64)
        maxima = np.zeros(hits.shape[1:], dtype=np.int64) if plan.pool else np.zeros((*families, len(genes) + 1), int)
        with (
            progress_bar(progress, self._count, "Shuffling", "shuffles") as advance,
            closing(run(job, tasks, executor)) as results,
        ):
            for index, counts in results:
                hits[index % n_batches] += counts.hits
                total[index % n_batches] += counts.total
                for family, ladder in job.ladders.items():
                    ladder.add(counts.maxima[family], maxima[family])
                advance(len(tasks[index]))

        rows: Any = slice(None) if plan.pool else genes
        out: Results = {name: np.full(observed.shape, np.nan) for name in ("p_perm", "p_fwer")}
        out["p_batch"] = np.full((*observed.shape, n_batches), np.nan, dtype=np.float32)
        for family, ladder in job.ladders.items():
            reached = ladder.reached(hits[:, *family]) if plan.pool else hits[:, *family]
            out["p_perm"][rows, *family] = (1 + reached.sum(axis=0)) / (1 + total[:, *family].sum(axis=0))
            out["p_batch"][rows, *family] = (reached / np.maximum(total[:, *family], 1)).T
            out["p_fwer"][rows, *family] = (1 + ladder.reached(maxima[family])) / (1 + maxima[family].sum())
        for array in out.values():
            array[np.isnan(observed)] = np.nan
        exhaustive = self._shuffles is not None and self._shuffles.exhaustive
        how = (
            "residuals across genes and channels" if self._shuffles is None else f"labels {self._shuffles.description}"
        )
        return out, {
            "n_perm": self._count + exhaustive,
            "exhaustive": exhaustive,
            "shuffled": how,
            "n_pool": len(genes),
        }

    def _choose_pool(self, p_own: Array) -> Array:
        largest = np.fmax.reduce(p_own, axis=1)
        if self._plan.pool and self._plan.critical < 1:
            genes = np.flatnonzero(largest > 1 - self._plan.critical)
            if len(genes):
                return genes
            warn(
                "Every gene's F1 is above the `critical` quantile, so the null pool holds them all, as with critical=1."
            )
        return np.flatnonzero(~np.isnan(largest))

    def _make_job(
        self, measurements: Measurements, fit: Results, options: Options, observed: Array, genes: Array, names: Array
    ) -> tuple[NullJob, Array]:
        model, plan, split = self._model, self._plan, self._split
        values = measurements.genes(genes).load()
        if self._shuffles is None:  # by name, so that a seed gives the same shuffles in any order of genes or channels
            by_name = np.argsort(names[genes])
            channels = np.repeat(combine([model.channels.array, model.channels.dye]), model.channels.n_rep)
            rows = np.argsort(channels, kind="stable")
            genes, values, split = genes[by_name], values[np.ix_(rows, by_name)], split.reordered(rows)
        pool = Pool(values, fit["variance"][genes], fit["df"][genes], fit["mean"][genes])
        gaps = np.isnan(values).any(axis=0).sum()
        cells = len(genes) * (len(split.hypotheses.rows) + split.tested.shape[1]) + gaps * split.tested.shape[1] ** 2
        if model.random:
            size = len(model.kept) + model.engine.strata.edges[-1]
            derivatives = options.ddf == "kenward-roger" or "Fm" in options.statistics
            cells += len(genes) * size * (size if derivatives else 1) + gaps * size**2
        batch = int(np.clip(2**18 // (cells + split.tested.size), 1, 64))
        ours = observed if plan.pool else observed[genes]
        return NullJob(model.engine, split, self._shuffles, plan.seed, pool, options, ours, plan.pool, batch), genes

    def _tasks(self, job: NullJob) -> list[range]:
        """A few tenths of a second each. Their bounds depend on the problem alone, so rounding does too."""
        size = min(job.batch * (4 if self._model.random or self._shuffles is None else 16), _MOST_SHUFFLES_PER_TASK)
        n_tasks = min(self._count, N_BATCHES * -(-self._count // (size * N_BATCHES)))
        cuts = [self._count * index // n_tasks for index in range(n_tasks + 1)]
        return [range(start, stop) for start, stop in pairwise(cuts)]
