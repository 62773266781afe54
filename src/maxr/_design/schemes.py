"""The ways to shuffle one hypothesis, in the order that its design suggests."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._design.exchange import Within, channel_levels, exchanges, in_model, unit_levels
from maxr._design.flips import SignFlips, candidate_blocks
from maxr._design.model_matrices import Model
from maxr._design.shuffles import LabelShuffles
from maxr._design.split import Split
from maxr._design.terms import Term
from maxr._design.variables import combine, constant_within, make_variable
from maxr._errors import DesignError

SHUFFLES = ("sample", "flip", "residual")
# With fewer blocks than this, flips are so few that moving labels, where that holds, finds more.
_FEW_BLOCKS = 5


class Plan(NamedTuple):
    n_perm: int
    shuffle: str
    within: str | None
    pool: bool
    critical: float
    seed: int


@dataclass(frozen=True)
class ResidualShuffles:
    count: int
    seed: int
    description = "residuals across genes and channels"
    exhaustive = False

    def draw(self, start: int, stop: int) -> list[np.random.Generator]:
        return [np.random.default_rng([self.seed, number]) for number in range(start, stop)]


Scheme = LabelShuffles | SignFlips | ResidualShuffles


def schemes(model: Model, split: Split, name: str, plan: Plan, ratios: Array) -> Iterator[Scheme]:
    """At least one. `ratios` are the random terms' typical variances, over the residual's."""
    if plan.shuffle == "residual":
        yield ResidualShuffles(plan.n_perm, plan.seed)
        return
    flips = _flips(model, split, plan, ratios)
    if plan.shuffle == "flip":
        yield from _at_least_one(flips, f"There is only one array, so {name!r} has nothing to flip. Use fit.test().")
        return
    n_rep = model.channels.n_rep
    labels = split.labels[::n_rep]
    if not np.array_equal(np.repeat(labels, n_rep), split.labels):
        yield from _at_least_one(flips, f"{name!r} differs between the spots of one array. Use fit.test().")
        return
    seen: set[str] = set()

    def moves(within: Within) -> Iterator[LabelShuffles]:
        for exchange in exchanges(model, labels, within):
            if exchange.description not in seen:
                seen.add(exchange.description)
                if (shuffles := LabelShuffles(split, exchange, name, plan.n_perm, plan.seed)).changes_the_test:
                    yield shuffles

    if plan.within is not None or not model.random:
        within = Within(np.zeros(len(labels), dtype=int)) if plan.within is None else _named(model, plan.within)
        remedy = "Use fit.test(), or n_perm=0" + (", or leave `within` out." if plan.within else ".")
        yield from _at_least_one(
            moves(within),
            f"Shuffling {name!r} {exchanges(model, labels, within)[0].description} only gives the observed design "
            f"again, so there is no permutation test. {remedy}",
        )
        yield from flips if plan.within is None else ()
        return
    yield from _at_least_one(
        _for_mixed(model, split, moves, flips),
        f"No shuffle changes the test of {name!r}. Use fit.test(), or n_perm=0.",
    )


def _for_mixed(
    model: Model, split: Split, moves: Callable[[Within], Iterator[LabelShuffles]], flips: Iterator[SignFlips]
) -> Iterator[Scheme]:
    labels = split.labels[:: model.channels.n_rep]
    everywhere = Within(np.zeros(len(labels), dtype=int))
    groupings = sorted((term for term in model.random if not term.covariates), key=lambda term: -len(term.cells))
    inside: list[Term] = []
    if unit := unit_levels(model, labels):
        yield from moves(_balanced_around(model, labels, unit[1], groupings))
    else:
        if len(set(model.channels.dye)) > 1 and in_model(model, combine([model.channels.array])):
            yield from moves(everywhere)
        slopes = [term for term in model.random if term.covariates and _between_share(term, split) > 0.05]
        inside = [] if slopes else groupings
        for term in inside:
            if _between_share(term, split) <= 0.05:
                yield from moves(Within(channel_levels(model, term), term.name))
    listed = list(flips)
    yield from (each for each in listed if each.n_blocks >= _FEW_BLOCKS)
    for term in inside:
        if _between_share(term, split) <= 0.5:
            yield from moves(Within(channel_levels(model, term), term.name))
    yield from (each for each in listed if each.n_blocks < _FEW_BLOCKS)
    yield from moves(everywhere)


def _flips(model: Model, split: Split, plan: Plan, ratios: Array) -> Iterator[SignFlips]:
    for blocks in candidate_blocks(model, split):
        yield SignFlips(model, split, blocks, ratios, plan.n_perm, plan.seed)


def _at_least_one(options: Iterator[Scheme], otherwise: str) -> Iterator[Scheme]:
    first = next(options, None)
    if first is None:
        raise DesignError(otherwise)
    yield first
    yield from options


def _named(model: Model, column: str) -> Within:
    factor = make_variable(model.channels._replace(n_rep=1), column, factor=True, covariate=False, random=False)
    return Within(factor.codes, column)  # type: ignore[union-attr]


def _between_share(term: Term, split: Split) -> float:
    """How much of the tested directions lies in the span of a random term."""
    z, directions = term.as_random().matrix(), split.directions
    sizes = np.maximum(z.multiply(z).sum(axis=0), 1e-300)
    return float(((z.T @ directions) ** 2 / sizes[:, None]).sum() / directions.shape[1])


def _balanced_around(model: Model, labels: Array, unit: Array, groupings: list[Term]) -> Within:
    """The finest term that is coarser than the units, and whose levels all hold the labels in one proportion."""
    known = (unit >= 0) & ~model.channels.reference
    first = np.flatnonzero(known)[np.unique(unit[known], return_index=True)[1]]
    for term in groupings:
        level = channel_levels(model, term)
        if constant_within(level[known], unit[known]):
            rows, columns = combine([level[first]]), combine([labels[first]])
            counts = np.zeros((rows.max() + 1, columns.max() + 1))
            np.add.at(counts, (rows, columns), 1)
            if np.ptp(counts / counts.sum(axis=1, keepdims=True), axis=0).max() < 1e-9:
                return Within(level, term.name)
    return Within(np.zeros(len(labels), dtype=int))
