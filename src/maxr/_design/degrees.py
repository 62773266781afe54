"""Degrees of freedom of terms, for the whole design and for genes with missing values."""

from collections.abc import Sequence

import numpy as np

from maxr._arrays import Array
from maxr._design.model_matrices import Model
from maxr._design.terms import Term
from maxr._design.variables import constant_within
from maxr._stats.models.least_squares import Patterns, orthonormal, ranks


class Degrees:
    """A term's df is the rank that it adds to all others, as if all were fixed, leaving out those finer than it."""

    def __init__(self, model: Model, terms: Sequence[Term]) -> None:
        self._bases: list[Array] = []
        places: dict[frozenset[Term], int] = {}

        def place(included: frozenset[Term]) -> int:
            if included not in places:
                places[included] = len(self._bases)
                self._bases.append(_span(model, included))
            return places[included]

        self._full = place(frozenset(model.terms))
        self._pairs = []
        for term in terms:
            others = frozenset(other for other in model.terms if other is not term and not other.is_finer_than(term))
            self._pairs.append((place(others | {term}), place(others)))

    def of(self, patterns: Patterns) -> Array:
        """(gene, term), and last the residual's."""
        rank = [ranks(basis, patterns) for basis in self._bases]
        residual = (~patterns.missing).sum(axis=1) - rank[self._full]
        return np.column_stack([*(rank[whole] - rank[part] for whole, part in self._pairs), residual])[patterns.which]

    def complete(self) -> Array:
        return self.of(Patterns.of(np.zeros((len(self._bases[0]), 1))))[0]


def _span(model: Model, terms: frozenset[Term]) -> Array:
    if terms == frozenset(model.fixed):
        return model.basis
    fixed = [model.matrix[:, model.columns[term]] for term in model.fixed if term in terms]
    random = [term.as_random().matrix().toarray() for term in model.random if term in terms]
    return orthonormal(np.hstack([model.base, *fixed, *random]))


def containing_term(model: Model, labels: Array) -> Term | None:
    """The coarsest random term within whose levels the labels are constant."""
    holding = [term for term in model.random if not term.covariates and constant_within(labels, term.level_of)]
    return min(holding, key=lambda term: len(term.cells), default=None)
