"""The shuffled designs of one test. Shuffle i depends only on the seed and i."""

import math
from collections import Counter

import numpy as np

from maxr._arrays import Array
from maxr._design.exchange import Exchange
from maxr._design.split import Split
from maxr._errors import DesignError, listing
from maxr._stats.batched import invert
from maxr._stats.models.least_squares import LOST

_MOST_ENUMERATED = 200_000
_MOST_REDRAWS = 2000


def random_keys(seed: int, start: int, stop: int, n_keys: int, attempt: int = 0) -> Array:
    """(shuffle, key) random 64-bit numbers."""
    steps = -(-n_keys // 4)  # Philox gives four numbers for each step of its counter
    generator = np.random.Philox(seed, counter=[start * steps, 0, attempt, 0])
    return generator.random_raw((stop - start, 4 * steps))[:, :n_keys]


class LabelShuffles:
    """`count` shuffles. If `exhaustive`, they and the observed design are all the distinct ones."""

    def __init__(self, split: Split, exchange: Exchange, name: str, n_perm: int, seed: int) -> None:
        self._split, self._exchange, self._seed, self._name = split, exchange, seed, name
        self._n_rep = len(split.labels) // len(exchange.leader)
        self._columns, labels = split.tested[:: self._n_rep], split.labels[:: self._n_rep]
        self.description = f"labels {exchange.description}"
        self.moves_units = exchange.description.startswith("between levels")
        self.changes_the_test = self._changes_the_test(labels)
        self._listed = self._list_distinct(labels, n_perm) if self.changes_the_test else None
        self.exhaustive = self._listed is not None
        self.count = n_perm if self._listed is None else len(self._listed)

    def draw(self, start: int, stop: int) -> Array:
        """(shuffle, observation, column): the tested columns, shuffled, without what the other terms explain."""
        if self._listed is not None:
            return self._move(self._listed[start:stop])
        moved = self._move(self._sources(start, stop, 0))
        lost = _loses_rank(moved)
        for attempt in range(1, _MOST_REDRAWS):
            if not lost.any():
                return moved
            moved[lost] = self._move(self._sources(start, stop, attempt)[lost])
            lost[lost] = _loses_rank(moved[lost])
        raise DesignError(f"Nearly every shuffle confounds {listing([self._name])} with another term. Use fit.test().")

    def sample(self) -> Array:
        """A few shuffles, as `draw` gives them."""
        return self.draw(0, min(self.count, 1 + 2**20 // self._split.tested.size))

    def _move(self, sources: Array) -> Array:
        return self._split.apart(np.repeat(self._columns[sources], self._n_rep, axis=1))

    def _sources(self, start: int, stop: int, attempt: int, seed: int | None = None) -> Array:
        keys = random_keys(self._seed if seed is None else seed, start, stop, self._exchange.n_keys, attempt)
        return self._exchange.draw(keys)

    def _signatures(self, sources: Array) -> Array:
        """A number that two shuffles share only if they give every gene the same statistics; NaN if rank is lost."""
        probe = np.random.default_rng(0).normal(size=len(self._split.tested))
        out = []
        for batch in np.array_split(sources, min(len(sources), 1 + len(sources) * self._split.tested.size // 2**20)):
            moved = self._move(batch)
            (inverse, lost), cross = invert(moved.mT @ moved, LOST), probe @ moved
            out.append(np.where(lost.any(axis=1), np.nan, np.einsum("bi,bij,bj->b", cross, inverse, cross)))
        return np.concatenate(out)

    def _changes_the_test(self, labels: Array) -> bool:
        if self._exchange.n_arrangements(labels) == 1:
            return False
        signatures = self._signatures(np.vstack([np.arange(len(labels)), self._sources(0, 64, 0, seed=0)]))
        return bool((np.abs(signatures - signatures[0]) > 1e-8 * signatures[0]).any())

    def _list_distinct(self, labels: Array, n_perm: int) -> Array | None:
        """Every distinct shuffle but the observed design, if with it there are no more than n_perm."""
        sizes = np.bincount(labels[np.unique(self._exchange.leader)])
        renamings = math.prod(math.factorial(count) for count in Counter(sizes[sizes > 0].tolist()).values())
        if self._exchange.n_arrangements(labels) > min(n_perm * max(renamings, 2), max(n_perm, _MOST_ENUMERATED)):
            return None
        sources = np.vstack([np.arange(len(labels), dtype=np.int32), self._exchange.enumerate(labels)])
        signatures = self._signatures(sources)
        order = np.argsort(signatures)[: np.count_nonzero(~np.isnan(signatures))]
        ranked = signatures[order]
        starts = np.flatnonzero(np.r_[True, np.diff(ranked) > 1e-10 * ranked[1:] + 1e-14])
        first = np.minimum.reduceat(order, starts)
        # Arrangements are equally likely, so a class that holds more of them must count more often.
        copies = np.diff(np.r_[starts, len(order)]) - (first == 0)
        copies //= np.gcd.reduce(copies)
        if copies.sum() > n_perm:
            return None
        return sources[np.sort(np.repeat(first, copies - (first == 0)))]


def _loses_rank(moved: Array) -> Array:
    return invert(moved.mT @ moved, LOST)[1].sum(axis=1) > 0
