"""One model's share of the work, done once, and the splitting of genes into groups that it can take."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.fixed import FixedDesign, FixedGenes
from maxr._stats.models.least_squares import Patterns
from maxr._stats.models.random_terms import RandomPart

if TYPE_CHECKING:
    from maxr._stats.models.mixed.blocks import BlockLayout
    from maxr._stats.models.mixed.genes import MixedGenes
    from maxr._stats.models.mixed.strata import Strata

_CELLS_PER_GROUP = 2**20


class Engine:
    """The mixed-model kernels are imported on first use, so fixed models never wait for them."""

    def __init__(self, design: FixedDesign, random: RandomPart) -> None:
        self.design, self.random, self.terms = design, random, random.terms

    @cached_property
    def _blocks(self) -> "BlockLayout":
        from maxr._stats.models.mixed.blocks import BlockLayout

        return BlockLayout(self.random, self.design.basis.shape[1])

    @cached_property
    def _strata(self) -> "Strata | None":
        from maxr._stats.models.mixed.strata import strata_if_quicker

        return strata_if_quicker(self.random, self.design.basis.shape[1], self._blocks.cost)

    def layout(self, plain: bool) -> "Strata | BlockLayout":
        """For genes that are `plain`, with no gaps and no weights, or for any."""
        return (self._strata if plain else None) or self._blocks

    def cost(self, plain: bool) -> float:
        """The multiplications that fitting a gene takes, very roughly."""
        n_observations, size = self.design.basis.shape
        least_squares = n_observations * size * (1 if plain else size)
        return least_squares + (20 * self.layout(plain).cost if self.terms else 0)

    def cells(self, plain: bool) -> int:
        """The numbers that a gene holds while it is worked on, roughly."""
        n_observations, size = self.design.basis.shape
        if not self.terms:
            return n_observations + (not plain) * size**2
        layout = self.layout(plain)
        size += layout.edges[-1]
        slots = getattr(layout, "n_slots", 0)
        return int(n_observations + size**2 + getattr(layout, "n_blocks", 0) * slots * (slots + size))

    def split(self, values: Array, chosen: Array, weighted: bool) -> Iterator[tuple[Array, Patterns]]:
        """The chosen columns of (observation, gene) values in groups: complete, or with gaps and by pattern."""
        n_missing = np.isnan(values).sum(axis=0)
        complete, gappy = np.flatnonzero(chosen & (n_missing == 0)), np.flatnonzero(chosen & (n_missing > 0))
        for genes in self._cut(complete, plain=not weighted):
            yield genes, Patterns(np.zeros((1, len(values)), dtype=bool), np.zeros(len(genes), dtype=np.int64))
        if len(gappy) and not self.terms:
            gappy = gappy[np.lexsort((Patterns.of(values[:, gappy]).which, n_missing[gappy]))]
        for genes in self._cut(gappy, plain=False):
            yield genes, Patterns.of(values[:, genes])

    def _cut(self, genes: Array, plain: bool) -> list[Array]:
        if not len(genes):
            return []
        return np.array_split(genes, min(-(-len(genes) // 8), 1 + len(genes) * self.cells(plain) // _CELLS_PER_GROUP))

    def groups(self, values: Array, weights: Array | None, chosen: Array) -> Iterator[tuple[Array, FixedGenes]]:
        """`weights` are zero where values are missing. A mixed model's start is the unweighted fit all the same."""
        for genes, patterns in self.split(values, chosen, weights is not None):
            part = None if weights is None else weights.take(genes, axis=1)
            yield genes, FixedGenes(self.design, values.take(genes, axis=1), patterns, part, weigh=not self.terms)

    def mixed(self, fixed: FixedGenes) -> "MixedGenes":
        from maxr._stats.models.mixed.genes import MixedGenes

        return MixedGenes(fixed, self.layout(fixed.weights is None and not fixed.patterns.missing.any()))
