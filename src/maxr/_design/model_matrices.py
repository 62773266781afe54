"""A formula applied to an experiment: terms, matrices, and the checks that it can be fitted."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._design import variables as var
from maxr._design.formula import GROUPS, Formula, Names, parse, parse_terms
from maxr._design.terms import MOST_COLUMNS, Coding, Term, code
from maxr._design.variables import Channels, Covariate, Factor
from maxr._errors import DesignError, listing, suggest
from maxr._labels import sort_key
from maxr._stats.batched import invert
from maxr._stats.models.engine import Engine
from maxr._stats.models.fixed import FixedDesign
from maxr._stats.models.least_squares import independent_columns


class Spec(NamedTuple):
    """What the user asked for. With the channels it defines the model, so this is what is saved."""

    formula: str
    random: str | Sequence[str] | None = None
    covariate: Sequence[str] = ()
    as_fixed: Sequence[str] = ()  # random terms that are fitted as fixed, to be tested
    syntax: int = 2  # in 1, a column was a factor or a covariate in the whole formula

    @classmethod
    def of(cls, saved: str) -> "Spec":
        return cls(**{"syntax": 1} | json.loads(saved))


class Model:
    def __init__(self, channels: Channels, spec: Spec) -> None:
        self.channels, self.spec = channels, spec
        floats = [name for name, column in channels.table.items() if var.holds_floats(column)]
        formula = parse(spec.formula, spec.random, [*spec.covariate, *floats] if spec.syntax > 1 else ())
        self.terms = _make_terms(channels, formula, spec)
        self.fixed = [term for term in self.terms if not term.is_random]
        self.random = [term for term in self.terms if term.is_random]
        if not formula.intercept and all(term.covariates for term in self.fixed):
            raise DesignError(
                f"Formula {spec.formula!r} has no intercept, but every gene has a mean. Drop the 0 or -1."
            )
        reference = np.repeat(channels.reference, channels.n_rep)
        self.base = np.column_stack([np.ones(len(reference))] + ([reference] if reference.any() else []))
        self.coding: dict[Term, Coding] = {}
        self.columns: dict[Term, slice] = {}
        width = self.base.shape[1]
        for index, term in enumerate(self.fixed):
            self.coding[term] = code(term, self.fixed[:index], MOST_COLUMNS - width)
            self.columns[term] = slice(width, width + self.coding[term].columns.shape[1])
            width = self.columns[term].stop
        self.matrix = np.hstack([self.base, *(self.coding[term].matrix(term) for term in self.fixed)])
        self.kept, self.basis = independent_columns(self.matrix)
        if len(self.kept) == len(self.matrix):
            raise DesignError(
                f"The fixed terms of {spec.formula!r} use up all {len(self.matrix)} observations, so nothing is left "
                "to estimate the error from. Drop a term, or add replicates."
            )
        self._check_variances()

    @cached_property
    def triangle(self) -> Array:
        """matrix = basis @ triangle."""
        return self.basis.T @ self.matrix

    @cached_property
    def engine(self) -> Engine:
        log_pivots = 2 * np.log(np.abs(np.diag(self.triangle[:, self.kept])))
        return Engine(FixedDesign(self.basis, log_pivots), [term.as_random() for term in self.random])

    @property
    def components(self) -> list[str]:
        return [*(term.name for term in self.random), "Residual"]

    @property
    def column_names(self) -> list[str]:
        names = ["Intercept", "Reference"][: self.base.shape[1]]
        for term, columns in self.columns.items():
            names += [
                f"{term.name}[{k + 1}]" if term.factors else term.name for k in range(columns.stop - columns.start)
            ]
        return names

    def find(self, text: str) -> list[Term]:
        """The terms that some text names. An interaction's variables may come in any order."""
        by_name, by_variables = {t.name: t for t in self.terms}, {t.names: t for t in self.terms[::-1]}
        if isinstance(text, str) and text in by_name:
            return [by_name[text]]
        try:
            wanted = [frozenset(names) for names in parse_terms(text)]
        except DesignError:
            wanted = []
        if not wanted or any(names not in by_variables for names in wanted):
            raise DesignError(f"The model has no term {text!r}. {suggest(text, by_name)}")
        return [by_variables[names] for names in wanted]

    def as_written(self, term: Term, text: str) -> list[int]:
        """The term's factors in the order that some text names them."""
        with suppress(DesignError):
            for names in parse_terms(text):
                if frozenset(names) == term.names and all(factor.name in names for factor in term.factors):
                    return sorted(range(len(term.factors)), key=lambda k: names.index(term.factors[k].name))
        return list(range(len(term.factors)))

    def doubts(self) -> Iterator[str]:
        """Columns of numbers that are taken as groups, where the formula could well mean amounts."""
        formula, table = parse(self.spec.formula, self.spec.random), self.channels.table
        grouping = {name for names in formula.random for name in names}
        for name in dict.fromkeys(factor.name for term in self.fixed for factor in term.factors):
            if name in {*formula.factors, "Array", "Dye", "Sample"} or name not in table:
                continue
            levels = table[name].dropna().unique()
            if len(levels) < 3 or any(sort_key(level)[0] for level in levels):
                continue
            if 2 * len(levels) > len(table) > 5 or (name in grouping and table[name].dtype.kind in "iu"):
                yield (
                    f"{name!r} holds numbers, and is taken as {len(levels)} groups. Pass covariate={name!r} for a "
                    f"slope, or write C({name}) for groups."
                )

    def find_one(self, text: str) -> Term:
        terms = self.find(text)
        if len(terms) > 1:
            raise DesignError(f"{text!r} names several terms. Give one of {listing(term.name for term in terms)}.")
        return terms[0]

    def _check_variances(self) -> None:
        """Each variance must leave its own trace in what the fixed terms do not explain."""
        matrices = [term.as_random().matrix() for term in self.random]
        inside = [z.T @ self.basis for z in matrices]
        information = np.zeros((len(matrices) + 1, len(matrices) + 1))
        information[0, 0] = len(self.matrix) - len(self.kept)
        scale = information[0].copy()
        for k, (z, a) in enumerate(zip(matrices, inside), start=1):
            information[0, k] = information[k, 0] = (z.data**2).sum() - (a**2).sum()
            for m, (other, b) in enumerate(zip(matrices[:k], inside), start=1):
                overlap = z.T @ other
                scale[k] = (overlap.data**2).sum()
                squares = scale[k] - 2 * (a * (overlap @ b)).sum() + ((a.T @ a) * (b.T @ b)).sum()
                information[k, m] = information[m, k] = squares
        for k in np.flatnonzero(invert(information[None], 1e-9 * scale)[1][0]).tolist():
            raise DesignError(self._explain_variance(self.random[k - 1], information[k, k] <= 1e-9 * scale[k]))

    def _explain_variance(self, term: Term, inside_fixed: bool) -> str:
        start = f"The variance of random term {term.name!r} cannot be estimated: "
        if len(term.cells) < 2:
            return start + "it has only one level. Drop it from the model."
        if np.bincount(term.level_of + 1)[1:].max() == 1:
            return start + "it has one observation a level, so it is the same as the residual. Drop it from the model."
        for other in self.terms:
            if other is not term and var.same_partition(other.labels, term.labels):
                return start + f"it groups the observations exactly as {other.name!r} does. Drop one of them."
        if inside_fixed:
            finer = [other.name for other in self.fixed if other.is_finer_than(term)]
            cause = (
                f"fixed term {finer[0]!r} is nested in it" if finer else "the fixed terms already fit all its levels"
            )
            return start + f"{cause}. Drop it, or make that fixed term random too."
        return start + "this design cannot tell it from the residual and the other random terms. Drop one of them."


def _make_terms(channels: Channels, formula: Formula, spec: Spec) -> list[Term]:
    used = dict.fromkeys(name for names in formula.terms for name in names)
    for name in spec.covariate:
        if name not in used and (name + GROUPS not in used or name in formula.factors):
            inside = f"Covariate {name!r} stands only inside C(), as groups. Choose one." * (name + GROUPS in used)
            raise DesignError(inside or f"Covariate {name!r} is not in the formula. {suggest(name, used)}")
    if ("Residual",) in formula.terms:
        raise DesignError("'Residual' names the model's own error term. Rename that design column.")
    in_random = {name for names in formula.random for name in names}
    parts: dict[str, tuple[Factor | Covariate, ...]] = {}
    for name in used:
        column = name.removesuffix(GROUPS)
        if name not in var.DERIVED or name in channels.table.columns:
            as_groups = name != column or (name in formula.factors and name + GROUPS not in used)
            amount = name in spec.covariate
            slope = spec.syntax > 1 and not any(names == (name,) for names in formula.random)
            random = name in in_random and not (slope and var.holds_floats(channels.table.get(name)))
            parts[name] = (var.make_variable(channels, column, factor=as_groups, covariate=amount, random=random),)
            _check_varies(channels, parts[name][0])
    plain = [part for (part,) in parts.values() if isinstance(part, Factor)]
    for name in used:
        if name not in parts:
            parts[name] = _derived(channels, name, plain)

    def variables_of(names: Names) -> dict[Factor | Covariate, None]:
        return dict.fromkeys(part for name in names for part in parts[name])

    def title(names: Names) -> str:
        """C() shows only where it tells two terms apart."""
        plain = [name.removesuffix(GROUPS) for name in names]
        has_twin = any(set(other) == set(plain) != set(names) for other in formula.terms)
        return ":".join(f"C({bare})" if has_twin and bare != name else bare for name, bare in zip(names, plain))

    seeds = [variables_of(names).keys() for names in formula.random if title(names) not in spec.as_fixed]
    terms = []
    for names in sorted(formula.terms, key=lambda names: len(variables_of(names))):
        name, variables = title(names), variables_of(names)
        factors = tuple(part for part in variables if isinstance(part, Factor))
        covariates = tuple(part for part in variables if isinstance(part, Covariate))
        inherits = any(seed <= variables.keys() for seed in seeds)
        # An interaction with a random factor stays random while that factor is tested as fixed.
        inherits |= any(variables_of(seed).keys() < variables.keys() for seed in formula.random)
        is_random = inherits and name not in spec.as_fixed
        if is_random and not factors:
            raise DesignError(f"{name!r} is a covariate, and a random term needs groups. Make it a fixed term.")
        terms.append(Term(name, frozenset(each.removesuffix(GROUPS) for each in names), factors, covariates, is_random))
    return terms


def _derived(channels: Channels, name: str, known: list[Factor]) -> tuple[Factor, ...]:
    """Spot or Label, built from the model's own array and dye factors where it has them. `known` grows."""
    if name == "Spot" and channels.n_rep == 1:
        raise DesignError("'Spot' needs replicate spots. Keep them with create_data(n_rep=...), or drop the term.")
    if name == "Label" and len(set(channels.dye)) == 1:
        raise DesignError("'Label' is array x dye, and these data have one dye. Use 'Array' instead.")
    out = []
    for direction in var.DERIVED[name]:
        factor = var.structural_factor(channels, direction)
        twins = [other for other in known if other.codes.min() >= 0 and var.same_partition(other.codes, factor.codes)]
        out.append(twins[0] if twins else factor)
        known.append(out[-1])
    return tuple(out)


def _check_varies(channels: Channels, variable: Factor | Covariate) -> None:
    # A factor with one level beside the reference, such as Dye without swaps, is absorbed by the reference's column.
    if channels.table[variable.name].nunique(dropna=False) < 2:
        only = channels.table[variable.name].iloc[0]
        raise DesignError(f"{variable.name!r} is {str(only)!r} for every channel. Drop it from the formula.")
