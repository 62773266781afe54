"""An experiment's values, read a slab of genes at a time, so that they need never all be in memory."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._parallel.progress import progress_bar
from maxr._parallel.run import run

_CELLS_PER_SLAB = 2**20


class Measurements(NamedTuple):
    values: Any  # (array, dye, gene, rep), numpy or dask
    offset: Array  # (array, dye)
    present: Array  # (array, dye)

    @classmethod
    def of(cls, values: Array) -> "Measurements":
        """From (observation, gene) values that need no centring."""
        return cls(values[:, None, :, None], np.zeros((len(values), 1)), np.ones((len(values), 1), dtype=bool))

    @property
    def n_genes(self) -> int:
        return int(self.values.shape[2])

    def raw(self) -> Array:
        """(observation, gene) values, in a new array."""
        values = self.values if isinstance(self.values, np.ndarray) else self.values.compute(scheduler="synchronous")
        out = values.transpose(0, 1, 3, 2)[self.present].reshape(-1, self.n_genes).astype(float, copy=False)
        if np.isinf(out).any():
            raise ValueError("The values hold infinity, as the log of 0 gives. Replace it with NaN, for missing.")
        return out

    def centre(self, raw: Array) -> Array:
        raw -= np.repeat(self.offset[self.present], self.values.shape[3])[:, None]
        return raw

    def load(self) -> Array:
        """(observation, gene) values after stage one of the model."""
        return self.centre(self.raw())

    def genes(self, chosen: slice | Array) -> "Measurements":
        values = self.values[:, :, chosen]
        if not isinstance(values, np.ndarray):
            import dask

            (values,) = dask.optimize(values)  # or each slab would travel with the whole array's graph
        return self._replace(values=values)

    def slabs(self) -> list[slice]:
        """The same on any number of workers. A lazy array's chunks are not cut, so that each is read once."""
        most = max(64, _CELLS_PER_SLAB * self.n_genes // self.values.size)
        size = min(max(-(-self.n_genes // 8), 256), most)
        if isinstance(self.values, np.ndarray):
            cuts = list(range(0, self.n_genes, size))
        else:
            cuts = [0]
            for end in np.cumsum(self.values.chunks[2])[:-1]:
                cuts += [int(end)] if cuts[-1] + size <= end < self.n_genes else []
        return [slice(start, stop) for start, stop in zip(cuts, [*cuts[1:], self.n_genes])]

    def to_layout(self, by_gene: Array) -> Array:
        """(array, dye, gene, rep) from (gene, observation)."""
        out = np.full(self.values.shape, np.nan)
        out[self.present] = by_gene.reshape(self.n_genes, -1, self.values.shape[3]).transpose(1, 0, 2)
        return out


Results = dict[str, Array]


def map_genes(
    job: Callable[[tuple[Measurements, Results]], Results],
    measurements: Measurements,
    per_gene: Results,
    *,
    label: str = "",
    executor: Any = None,
    progress: bool | None = False,
) -> Results:
    """Run a job on each slab and its rows of `per_gene`, and join the results, whose first axis is the gene."""
    slabs = measurements.slabs()
    tasks = [(measurements.genes(slab), {name: array[slab] for name, array in per_gene.items()}) for slab in slabs]
    out: Results = {}
    with (
        progress_bar(progress, measurements.n_genes, label, "genes") as advance,
        closing(run(job, tasks, executor)) as results,
    ):
        for index, result in results:
            place(out, result, slabs[index], measurements.n_genes)
            advance(slabs[index].stop - slabs[index].start)
    return out


def place(out: Results, part: Results, genes: slice | Array, n_genes: int) -> None:
    for name, array in part.items():
        if name not in out:
            out[name] = np.empty((n_genes, *array.shape[1:]), dtype=array.dtype)
        out[name][genes] = array
