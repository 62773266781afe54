"""One model's share of the work, done once, and the splitting of genes into groups that it can take."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.fixed import FixedDesign, FixedGenes
from maxr._stats.models.least_squares import Patterns
from maxr._stats.models.random_terms import RandomTerm

if TYPE_CHECKING:
    from maxr._stats.models.mixed.gaps import GapStrata
    from maxr._stats.models.mixed.genes import MixedGenes
    from maxr._stats.models.mixed.strata import Strata

_CELLS_PER_GROUP = 2**21


class Engine:
    """The mixed-model kernels are imported on first use, so fixed models never wait for them."""

    def __init__(self, design: FixedDesign, terms: Sequence[RandomTerm]) -> None:
        self.design, self.terms = design, list(terms)

    @cached_property
    def strata(self) -> "Strata":
        from maxr._stats.models.mixed.strata import Strata

        return Strata(self.terms)

    @cached_property
    def gap_strata(self) -> "GapStrata":
        from maxr._stats.models.mixed.gaps import GapStrata

        return GapStrata(self.terms)

    def split(self, values: Array, chosen: Array) -> Iterator[tuple[Array, Patterns]]:
        """The chosen columns of (observation, gene) values in groups: complete, or with gaps and by pattern."""
        n_missing = np.isnan(values).sum(axis=0)
        complete, gappy = np.flatnonzero(chosen & (n_missing == 0)), np.flatnonzero(chosen & (n_missing > 0))
        if len(complete):
            for genes in self._cut(complete, gaps=False):
                yield genes, Patterns(np.zeros((1, len(values)), dtype=bool), np.zeros(len(genes), dtype=np.int64))
        if len(gappy):
            gappy = gappy[np.lexsort((Patterns.of(values[:, gappy]).which, n_missing[gappy]))]
            for genes in self._cut(gappy, gaps=True):
                yield genes, Patterns.of(values[:, genes])

    def _cut(self, genes: Array, gaps: bool) -> list[Array]:
        n_observations, size = self.design.basis.shape
        cells = n_observations + gaps * size**2
        if self.terms:
            size += (self.gap_strata if gaps else self.strata).edges[-1]
            cells += size**2 * (self.gap_strata.most_strata if gaps else 1)
        return np.array_split(genes, min(-(-len(genes) // 8), 1 + len(genes) * cells // _CELLS_PER_GROUP))

    def groups(self, values: Array, chosen: Array) -> Iterator[tuple[Array, FixedGenes]]:
        for genes, patterns in self.split(values, chosen):
            yield genes, FixedGenes(self.design, values.take(genes, axis=1), patterns)

    def mixed(self, fixed: FixedGenes) -> "MixedGenes":
        from maxr._stats.models.mixed.genes import MixedGenes

        return MixedGenes(fixed, self.gap_strata if fixed.patterns.missing.any() else self.strata)
