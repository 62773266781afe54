"""The shuffled designs of one test. Shuffle i depends only on the seed and i."""

import copy
import math
from collections import Counter

import numpy as np

from maxr._arrays import Array
from maxr._design.exchange import Exchange, exchanges
from maxr._design.model import Model
from maxr._design.variables import combine
from maxr._errors import DesignError, listing, warn
from maxr._stats.batched import invert
from maxr._stats.least_squares import LOST, independent_columns, orthonormal

_MOST_ENUMERATED = 200_000
_MOST_REDRAWS = 2000


class Split:
    """A model's columns as the q that one hypothesis tests, which a shuffle moves, and the rest, which stay.

    What a contrast leaves of its own term stays too. Moved along, a large effect of a third level would pass for noise.
    """

    def __init__(self, model: Model, rows: Array) -> None:
        touched = np.zeros(rows.shape[1], dtype=bool)
        for columns in model.columns.values():
            touched[columns] = rows[:, columns].any()
        order = np.argsort(touched, kind="stable")
        kept, basis = independent_columns(model.matrix[:, order])
        chosen = order[kept][touched[order[kept]]]
        self.untested, tested = basis[:, : len(kept) - len(chosen)], model.matrix[:, chosen]
        if len(rows) < len(chosen):
            rest = tested @ np.linalg.svd(rows[:, chosen])[2][len(rows) :].T
            self.untested = np.hstack([self.untested, orthonormal(self.apart(rest))])
            levels = np.unique(tested, axis=0)
            tested = tested @ np.linalg.solve(levels.T @ levels, rows[:, chosen].T)  # each level's weight
        centred = tested - tested.mean(axis=0)
        self.untested, self.tested = np.ascontiguousarray(self.untested), centred / np.linalg.norm(centred, axis=0)
        self.labels = combine(self.tested.round(11).T)

    def reordered(self, rows: Array) -> "Split":
        other = copy.copy(self)
        other.untested, other.tested, other.labels = self.untested[rows], self.tested[rows], self.labels[rows]
        return other

    def apart(self, columns: Array) -> Array:
        """What the untested terms leave of some columns."""
        return columns - self.untested @ (self.untested.T @ columns)


class Shuffles:
    """`count` shuffles. If `exhaustive`, they and the observed design are all the distinct ones."""

    def __init__(self, model: Model, split: Split, name: str, n_perm: int, seed: int, within: str | None) -> None:
        self._split, self._seed, self._name = split, seed, name
        n_rep = model.channels.n_rep
        self._columns, labels = split.tested[::n_rep], split.labels[::n_rep]
        if not np.array_equal(np.repeat(labels, n_rep), split.labels):
            raise DesignError(f"{name!r} differs between replicate spots. Use shuffle='residual', or n_perm=0.")
        self._n_rep = n_rep
        options = exchanges(model, labels, within)
        usable = [exchange for exchange in options if self._changes_the_test(exchange, labels)]
        if not usable:
            raise DesignError(
                f"Shuffling {name!r} {options[0].description} only gives the observed design again, so there is no "
                "permutation test. Use n_perm=0 for table p-values, or for a fixed model shuffle='residual'."
            )
        self._exchange = usable[0]
        self.description = self._exchange.description
        self._listed = self._list_distinct(labels, n_perm)
        self.exhaustive = self._listed is not None
        self.count = n_perm if self._listed is None else len(self._listed)
        if self.exhaustive and self.count + 1 < 20:
            warn(
                f"The design allows only {self.count + 1} distinct shuffles of {name!r}: too few for a per-gene or "
                "family-wise p-value to reach 0.05, and pooled ones are coarse. Prefer the table p-values."
            )

    def moved(self, start: int, stop: int) -> Array:
        """(shuffle, observation, column): the tested columns, shuffled, without what the other terms explain."""
        if self._listed is not None:
            return self._move(self._listed[start:stop])
        moved = self._move(self._draw(self._exchange, start, stop, 0))
        lost = _loses_rank(moved)
        for attempt in range(1, _MOST_REDRAWS):
            if not lost.any():
                return moved
            moved[lost] = self._move(self._draw(self._exchange, start, stop, attempt)[lost])
            lost[lost] = _loses_rank(moved[lost])
        raise DesignError(f"Nearly every shuffle confounds {listing([self._name])} with another term. Use n_perm=0.")

    def _move(self, sources: Array) -> Array:
        return self._split.apart(np.repeat(self._columns[sources], self._n_rep, axis=1))

    def _draw(self, exchange: Exchange, start: int, stop: int, attempt: int, seed: int | None = None) -> Array:
        steps = -(-exchange.n_keys // 4)  # Philox gives four numbers for each step of its counter
        generator = np.random.Philox(self._seed if seed is None else seed, counter=[start * steps, 0, attempt, 0])
        return exchange.draw(generator.random_raw((stop - start, 4 * steps))[:, : exchange.n_keys])

    def _signatures(self, sources: Array) -> Array:
        """A number that two shuffles share only if they give every gene the same statistics; NaN if rank is lost."""
        probe = np.random.default_rng(0).normal(size=len(self._split.tested))
        out = []
        for batch in np.array_split(sources, min(len(sources), 1 + len(sources) * self._split.tested.size // 2**20)):
            moved = self._move(batch)
            (inverse, lost), cross = invert(moved.mT @ moved, LOST), probe @ moved
            out.append(np.where(lost.any(axis=1), np.nan, np.einsum("bi,bij,bj->b", cross, inverse, cross)))
        return np.concatenate(out)

    def _changes_the_test(self, exchange: Exchange, labels: Array) -> bool:
        if exchange.n_arrangements(labels) == 1:
            return False
        signatures = self._signatures(np.vstack([np.arange(len(labels)), self._draw(exchange, 0, 64, 0, seed=0)]))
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
