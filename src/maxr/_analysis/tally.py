"""Add up the counts of one hypothesis' shuffles, and turn them into p-values."""

import numpy as np

from maxr._analysis.measurements import Results
from maxr._analysis.null_job import NullCounts
from maxr._arrays import Array
from maxr._stats.testing.counting import Exceedances

# The shuffles are counted in this many batches, whose spread shows the Monte Carlo error.
N_BATCHES = 10


class Tally:
    """For (gene, statistic) observed values. `n_shuffled` genes give null values."""

    def __init__(self, observed: Array, pooled: bool, n_shuffles: int, n_shuffled: int) -> None:
        (n_genes, n_statistics), self._pooled = observed.shape, pooled
        self.counters = [Exceedances(column) for column in observed.T]
        kind = np.int32 if n_shuffled * n_shuffles < 2**31 else np.int64
        self._hits = np.zeros((N_BATCHES, n_statistics, n_genes + pooled), kind)
        self._totals = np.zeros((N_BATCHES, n_statistics, 1 if pooled else n_genes), kind)
        self._maxima = np.full((n_statistics, n_shuffles), np.nan)

    def add(self, batch: int, shuffles: Array, genes: Array, counts: NullCounts) -> None:
        rows = slice(None) if self._pooled else genes
        self._hits[batch][:, rows] += counts.hits
        self._totals[batch][:, rows] += counts.total
        self._maxima[:, shuffles] = np.fmax(self._maxima[:, shuffles], counts.maxima)

    def close(self, unknown: Array) -> Results:
        """(gene, statistic) p-values, NaN where `unknown`.

        Each batch's p-values overwrite its counts, which are as large as all other results together.
        """
        n_genes = len(unknown)
        pooled, family, by_batch = np.empty(unknown.shape), np.empty(unknown.shape), self._hits.view(np.float32)
        for s, counter in enumerate(self.counters):
            reached = np.zeros(n_genes, dtype=np.int64)
            for batch, hits in enumerate(self._hits[:, s]):
                own = counter.reached(hits) if self._pooled else hits
                reached += own
                by_batch[batch, s, :n_genes] = own / np.maximum(self._totals[batch, s], 1)
            pooled[:, s] = (1 + reached) / (1 + self._totals[:, s].sum(axis=0))
            counter.add(self._maxima[s], largest := np.zeros(n_genes + 1, dtype=np.int32))
            family[:, s] = (1 + counter.reached(largest)) / (1 + largest.sum())
        by_batch[self._maxima.shape[1] :] = np.nan  # with fewer shuffles than batches
        out: Results = {"p_perm": pooled, "p_fwer": family, "p_batch": by_batch[..., :n_genes].T}
        for array in out.values():
            array[unknown] = np.nan
        return out
