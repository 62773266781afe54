"""Which channels may exchange the tested term's labels."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._design.degrees import containing_term
from maxr._design.model_matrices import Model
from maxr._design.terms import Term
from maxr._design.variables import combine, constant_within, same_partition
from maxr._errors import DesignError


class Stage(NamedTuple):
    """Blocks of channels that exchange places with others of their class."""

    blocks: Array  # (block, width)
    classes: Array

    def permute(self, keys: Array, n_channels: int) -> Array:
        """(shuffle, channel) sources, from one random key a block."""
        order = np.argsort(self.classes, kind="stable")
        ranked = np.lexsort((keys, np.broadcast_to(self.classes, keys.shape)))
        sources = np.tile(np.arange(n_channels + 1), (len(keys), 1))  # the spare last place takes the padding
        sources[:, self.blocks[order]] = self.blocks[ranked]
        return sources[:, :-1]

    def _kinds(self, labels: Array, ordered: bool) -> list[tuple[Array, Array]]:
        """Each class's blocks, and which of them carry the same labels."""
        carried = np.append(labels, -1)[self.blocks]
        kinds = combine((carried if ordered else np.sort(carried, axis=1)).T)
        members = [np.flatnonzero(self.classes == group) for group in np.unique(self.classes)]
        return [(blocks, kinds[blocks]) for blocks in members]

    def n_arrangements(self, labels: Array, ordered: bool) -> int:
        total = 1
        for blocks, kinds in self._kinds(labels, ordered):
            total *= math.factorial(len(blocks)) // math.prod(map(math.factorial, np.bincount(kinds).tolist()))
        return total

    def enumerate(self, labels: Array, ordered: bool) -> Array:
        sources = np.arange(len(labels) + 1, dtype=np.int32)[None]
        for blocks, kinds in self._kinds(labels, ordered):
            choices = _arrangements(kinds)
            sources = np.repeat(sources, len(choices), axis=0)
            sources[:, self.blocks[blocks]] = np.tile(
                self.blocks[blocks][choices], (len(sources) // len(choices), 1, 1)
            )
        return sources[:, :-1]


class Exchange(NamedTuple):
    """Stages run in turn on each unit's first channel, which the unit's other channels then follow."""

    description: str
    stages: list[Stage]
    leader: Array  # (channel,)

    def draw(self, keys: Array) -> Array:
        sources = np.tile(np.arange(len(self.leader)), (len(keys), 1))
        for stage, part in zip(self.stages, np.split(keys, np.cumsum([len(s.blocks) for s in self.stages]), axis=1)):
            sources = np.take_along_axis(sources, stage.permute(part, len(self.leader)), axis=1)
        return sources[:, self.leader]

    @property
    def n_keys(self) -> int:
        return sum(len(stage.blocks) for stage in self.stages)

    def n_arrangements(self, labels: Array) -> int:
        """The distinct arrangements of the labels. A second stage moves blocks that the first has reordered."""
        return math.prod(stage.n_arrangements(labels, ordered=index == 0) for index, stage in enumerate(self.stages))

    def enumerate(self, labels: Array) -> Array:
        sources = np.arange(len(labels), dtype=np.int32)[None]
        for index, stage in enumerate(self.stages):
            sources = sources[:, stage.enumerate(labels, ordered=index == 0)].reshape(-1, len(labels))
        return sources[:, self.leader]


class Within(NamedTuple):
    """Groups of channels that labels stay inside."""

    codes: Array  # (channel,)
    name: str = ""

    @property
    def phrase(self) -> str:
        return f" within {self.name!r}" if self.name else ""


def unit_levels(model: Model, labels: Array) -> tuple[Term, Array] | None:
    """The coarsest random term whose levels each hold one of the channels' labels, and each channel's level."""
    unit = containing_term(model, np.repeat(labels, model.channels.n_rep))
    if unit is None:
        return None
    level = channel_levels(model, unit)
    return (unit, level) if constant_within(labels, level) else None


def channel_levels(model: Model, term: Term) -> Array:
    """Each channel's level of a term, or -1. Where the levels are spots, their arrays stand for them."""
    level = term.level_of.reshape(-1, model.channels.n_rep)
    if (level == level[:, :1]).all():
        return level[:, 0]
    return np.where(level[:, 0] >= 0, combine([model.channels.array]), -1)


def in_model(model: Model, codes: Array) -> bool:
    """Whether some factor of the model groups the channels as these codes do."""
    per_observation = np.repeat(codes, model.channels.n_rep)
    factors = {factor for term in model.terms for factor in term.factors}
    return any(same_partition(factor.codes, per_observation) for factor in factors)


def exchanges(model: Model, labels: Array, within: Within) -> list[Exchange]:
    """The exchange that the design calls for, then any to fall back on. `labels` has one entry a channel."""
    channels, everyone = model.channels, np.arange(len(labels))
    # Sorting by name makes a seed give the same shuffles in any channel order.
    array, dye = combine([channels.array]), combine([channels.dye])
    order = np.lexsort((dye, array))
    movable = order[~channels.reference[order]]
    strata, inside = within.codes, within.phrase

    def singly(description: str, classes: Array) -> Exchange:
        return Exchange(description + inside, [Stage(movable[:, None], combine([classes, strata])[movable])], everyone)

    if unit := unit_levels(model, labels):
        return [_between_units(unit[0].name, unit[1], order, channels.reference, strata, inside)]
    if dye.max() == 0:
        return [singly("between channels", strata)]

    in_arrays = singly("within arrays", array)
    if not in_model(model, array):
        by_dye = in_model(model, dye)
        return [singly("within dyes", dye), in_arrays] if by_dye else [singly("between channels", strata)]
    blocks = np.full((array.max() + 1, dye.max() + 1), -1)
    blocks[array, dye] = everyone
    role = np.append(combine([channels.reference, np.where(channels.reference, 0, strata)]), -1)[blocks]
    whole = Stage(blocks, combine(role.T))
    if in_model(model, dye):
        return [Exchange("between whole arrays" + inside, [whole], everyone), in_arrays]
    return [Exchange("between and within arrays" + inside, [*in_arrays.stages, whole], everyone)]


def _between_units(name: str, level: Array, order: Array, reference: Array, strata: Array, inside: str) -> Exchange:
    members = order[(level[order] >= 0) & ~reference[order]]
    if not constant_within(strata[members], level[members]):
        raise DesignError(
            f"Labels move between whole levels of {name!r}, so they cannot stay{inside}, which cuts across those "
            "levels. Name a coarser factor, or leave `within` out."
        )
    leaders = members[np.sort(np.unique(level[members], return_index=True)[1])]
    leader_of = np.full(level.max() + 2, -1)
    leader_of[level[leaders]] = leaders
    leader = np.where(leader_of[level] >= 0, leader_of[level], np.arange(len(level)))
    return Exchange(f"between levels of {name!r}{inside}", [Stage(leaders[:, None], strata[leaders])], leader)


def _arrangements(kinds: Array) -> Array:
    """Every distinct order of some items, of which those of one kind are alike."""
    places = np.arange(len(kinds))[None]
    out = np.zeros(places.shape, dtype=int)
    for kind in np.unique(kinds):
        items, n_free = np.flatnonzero(kinds == kind), places.shape[1]
        picks = np.array(list(itertools.combinations(range(n_free), len(items))))
        left = np.ones((len(picks), n_free), dtype=bool)
        np.put_along_axis(left, picks, False, axis=1)
        out = np.repeat(out, len(picks), axis=0)
        np.put_along_axis(out, places[:, picks].reshape(len(out), -1), items[None], axis=1)
        places = places[:, np.nonzero(left)[1].reshape(len(picks), -1)].reshape(len(out), -1)
    return out
