"""Checks that the formula suits the data. One gene cannot show a wrong model, but hundreds together do."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxr._arrays import Array
from maxr._design.degrees import containing_term
from maxr._design.flips import SignFlips
from maxr._design.hypotheses import Hypotheses
from maxr._design.model_matrices import Model
from maxr._design.schemes import Scheme
from maxr._design.split import Split
from maxr._design.terms import Term
from maxr._design.variables import combine, constant_within, same_partition
from maxr._stats.models.random_terms import RandomTerm
from maxr._stats.testing.misfit import Sample, extra_variance, group_noise, size_at

_FEWEST_GENES, _MOST_ROWS, _MOST_COLUMNS_TRIED = 30, 240, 8
# A fault counts if it stands this many standard errors out, and would double the share of null genes at 0.5%.
_STANDARD_ERRORS, _HARMFUL_SIZE = 3.0, 0.01


class _Extra(NamedTuple):
    """A random term that the model might lack."""

    units: Array
    term: RandomTerm
    finding: str
    remedy: str


def check_model(
    model: Model, hypotheses: Hypotheses, sample: Sample, ratios: Array, schemes: list[Scheme]
) -> list[str]:
    """What is wrong, and its remedy, from a sample of genes. `schemes` is one a hypothesis."""
    found = [message for term in hypotheses.terms for message in _uncentred(model, term)]
    if sample.values.shape[1] < _FEWEST_GENES:
        return found
    splits = [Split(model, rows) for rows in hypotheses.on_columns.each()[:_MOST_COLUMNS_TRIED]]
    blocks = [scheme.blocks if isinstance(scheme, SignFlips) else None for scheme in schemes] or [None] * len(splits)
    for extra in _possible_extras(model, hypotheses.terms):
        exposed = [s for s, b in zip(splits, blocks) if b is None or not constant_within(b, extra.units)]
        if exposed and (times := _understated_by(model, exposed, extra, sample, ratios)):
            found.append(
                f"{extra.finding}, and the model has no term for that, so a typical standard error is {times:.1f} "
                f"times too small, and so are the p-values. Add {extra.remedy} to the formula."
            )
            break
    exposed = [split for split, b in zip(splits, blocks) if b is None]
    return found + (list(_unequal_noise(model, hypotheses.terms, exposed, sample, ratios)) if exposed else [])


def _uncentred(model: Model, term: Term) -> Iterator[str]:
    covariates = {c for other in model.fixed if other.variables > term.variables for c in other.covariates}
    for covariate in sorted(covariates - set(term.covariates), key=lambda c: c.name):
        values = covariate.values[~np.repeat(model.channels.reference, model.channels.n_rep)]
        if abs(values.mean()) > 0.5 * values.std():
            yield (
                f"{term.name!r} interacts with {covariate.name!r}, so it is tested where {covariate.name!r} is 0, and "
                f"not at its mean of {values.mean():.4g}. Centre the covariate: subtract the value to test at."
            )


def _quoted(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def _possible_extras(model: Model, terms: list[Term]) -> Iterator[_Extra]:
    groupings = [term for term in model.random if not term.covariates]
    blocking = [t for t in model.fixed if len(t.factors) == 1 and not t.covariates and len(t.cells) >= 4]
    for term in terms:
        for unit in sorted(groupings + blocking, key=lambda unit: len(unit.cells)):
            factors = [f for f in term.factors if not constant_within(f.codes, unit.level_of)]
            if unit.variables & term.variables or constant_within(term.labels, unit.level_of):
                continue
            known = (unit.level_of >= 0) & (term.level_of >= 0)
            codes = np.full(len(known), -1)
            codes[known] = combine([unit.level_of[known], *(factor.codes[known] for factor in factors)])
            names = ":".join(map(_quoted, [*unit.name.split(":"), *(factor.name for factor in factors)]))
            slope = "".join(f":{_quoted(covariate.name)}" for covariate in term.covariates)
            if not slope or unit.is_random:
                yield _Extra(
                    unit.level_of,
                    RandomTerm(codes, codes.max() + 1, term.slope),
                    f"The response to {term.name!r} differs between the levels of {unit.name!r}",
                    f"the random slope ({slope[1:]} | {names})" if slope else f"(1 | {names})",
                )
    yield from _unlisted_units(model, combine(term.labels for term in terms))


def _unlisted_units(model: Model, labels: Array) -> Iterator[_Extra]:
    """Design columns that look like the units which received the treatment, but are not in the formula."""
    table, n_rep = model.channels.table, model.channels.n_rep
    used = {name for term in model.terms for name in term.names}
    seen = [combine([labels, *(term.labels for term in model.fixed)])]
    for name in table.columns:
        if name in used or pd.api.types.is_float_dtype(table[name]) or len(seen) > _MOST_COLUMNS_TRIED:
            continue
        codes = np.repeat(pd.factorize(table[name].astype(object))[0], n_rep)
        repeats = 4 <= codes.max() + 1 < len(codes) and codes.min() >= 0 and constant_within(labels, codes)
        if repeats and not constant_within(codes, seen[0]) and not any(same_partition(codes, old) for old in seen):
            seen.append(codes)
            finding = f"Values from one level of {name!r} are alike"
            yield _Extra(codes, RandomTerm(codes, codes.max() + 1), finding, f"(1 | {_quoted(str(name))})")


def _some_rows(units: Array) -> Array:
    """Whole units, unless they are huge, spread over the design, so that a check stays quick in a large experiment."""
    codes = combine([units])
    n_units = codes.max() + 1
    wanted = min(n_units, max(8, n_units * _MOST_ROWS // len(units)))
    generator = np.random.default_rng(0)
    rows = np.isin(codes, generator.permutation(n_units)[:wanted])
    return rows & (generator.random(len(rows)) < 2 * _MOST_ROWS / rows.sum())


def _as_fixed(model: Model, rows: Array) -> Array:
    """The columns of all the model's terms on some rows."""
    return np.hstack([model.basis[rows], *(_levels_on(term.as_random(), rows) for term in model.random)])


def _levels_on(term: RandomTerm, rows: Array) -> Array:
    z = term.matrix()[np.flatnonzero(rows)]
    return z[:, np.unique(z.indices)].toarray()


def _within(model: Model, columns: Array) -> Array:
    """What is left of some columns inside the levels of the random terms."""
    for term in model.random * min(len(model.random), 3):
        z = term.as_random().matrix()
        columns = columns - z @ (z.T @ columns / np.maximum(z.multiply(z).sum(axis=0), 1e-300)[:, None])
    return columns


def _understated_by(model: Model, splits: list[Split], extra: _Extra, sample: Sample, ratios: Array) -> float:
    """How many times too small the standard errors are for want of a term, or 0 if it does no harm."""
    if extra.term.slope is None and np.bincount(extra.term.codes + 1)[1:].max() == 1:
        return 0.0
    rows = _some_rows(extra.units)
    found = extra_variance(_as_fixed(model, rows), _levels_on(extra.term, rows), sample.rows(rows))
    if found is None or found.z < _STANDARD_ERRORS:
        return 0.0
    worst = 0.0
    for split in splits:
        inside = _within(model, split.influence(model, ratios))
        missed = found.ratio * ((extra.term.matrix().T @ inside) ** 2).sum() - found.absorbed * (inside**2).sum()
        inflation = 1 + missed / (1 + found.absorbed) / inside.shape[1]
        if size_at(inflation, inside.shape[1]) > _HARMFUL_SIZE:
            worst = max(worst, np.sqrt(inflation))
    return worst


def _unequal_noise(
    model: Model, terms: list[Term], splits: list[Split], sample: Sample, ratios: Array
) -> Iterator[str]:
    if len(terms) > 1 or terms[0].covariates or len(terms[0].cells) > 24:
        return
    term, unit = terms[0], containing_term(model, terms[0].labels)
    influences = [split.influence(model, ratios) for split in splits]
    if unit is None:
        rows = _some_rows(model.random[0].level_of if model.random else np.arange(len(model.basis)))
        basis, groups, sample = _as_fixed(model, rows), term.level_of[rows], sample.rows(rows)
        loads = [np.bincount(term.level_of + 1, (_within(model, a) ** 2).sum(axis=1)) for a in influences]
    else:  # the comparison is between units, so the noise that counts is that of their means
        z, k = unit.as_random().matrix(), model.random.index(unit)
        z = z.multiply(sample.scale).tocsr()
        sizes, group_of = z.multiply(z).sum(axis=0), np.zeros(len(unit.cells), dtype=int)
        group_of[unit.level_of[unit.level_of >= 0]] = term.level_of[unit.level_of >= 0]
        spread = np.sqrt(ratios[k] + 1 / sizes)[:, None]
        others = [t for t in model.random if t is not unit and len(t.cells) < len(unit.cells) / 2]
        columns = np.hstack([model.basis, *(other.as_random().matrix().toarray() for other in others)])
        rows = _some_rows(np.arange(len(sizes)))
        basis, groups = (z.T @ (columns * sample.scale) / sizes[:, None] / spread)[rows], group_of[rows]
        sample = Sample.of((z.T @ sample.values / sizes[:, None] / spread)[rows], None)
        loads = [
            np.bincount(group_of + 1, ((unit.as_random().matrix().T @ a * spread) ** 2).sum(axis=1)) for a in influences
        ]
    found = group_noise(basis, groups + 1, sample, len(loads[0]))
    if found is None or np.abs(found.z).max() < _STANDARD_ERRORS:
        return
    for load, influence in zip(loads, influences):
        inflation = 1 + load @ (found.variance - 1) / influence.shape[1]
        if size_at(inflation, influence.shape[1], found.df, found.effective_df) > _HARMFUL_SIZE:
            loud = np.argmax(np.where(load > 1e-9, found.variance, 0)[1:])
            quiet = np.nanargmin(np.where(np.isin(np.arange(len(load)), groups + 1), found.variance, np.nan)[1:])
            weigh = f" or weights: .estimate_weights(formula, by={term.name!r})" * (
                unit is None and len(term.factors) == 1
            )
            times = np.sqrt(found.variance[loud + 1] / found.variance[quiet + 1])
            yield (
                f"Values of {term.levels[loud]!r} are {times:.1f} times as noisy as those of {term.levels[quiet]!r}, "
                f"but the model gives all one variance, so the p-values are too small. Use shuffle='flip'{weigh}."
            )
            return
