"""Whether a design can tell each variance of a model from the others."""

import itertools

import numpy as np

from maxr._arrays import Array
from maxr._design import variables as var
from maxr._design.terms import Term
from maxr._errors import DesignError
from maxr._stats.batched import invert
from maxr._stats.models.random_terms import RandomPart


def check_variances(terms: list[Term], random: RandomPart, basis: Array) -> None:
    """Each must leave its own trace in what the fixed terms, with orthonormal `basis`, do not explain."""
    if not random.terms:
        return
    z = [term.matrix() for term in random.whitened]
    inside, each = [matrix.T @ basis for matrix in z], range(len(z))
    overlap = {(a, b): z[a].T @ z[b] for a in each for b in each}

    def trace(a: int, b: int, c: int, d: int) -> float:
        """tr(M Za Zb' M Zc Zd'), with M the projection off the fixed terms."""
        crossed = (inside[a] * (overlap[b, c] @ inside[d])).sum() + (inside[b] * (overlap[a, d] @ inside[c])).sum()
        within = ((inside[b].T @ inside[a]) * (inside[c].T @ inside[d])).sum()
        return overlap[b, c].multiply(overlap[a, d]).sum() - crossed + within

    parameters = [*zip(each, each), *map(tuple, random.pairs)]
    information = np.zeros((len(parameters) + 1, len(parameters) + 1))
    information[0, 0] = len(basis) - basis.shape[1]
    scale = information[0].copy()
    for k, (a, b) in enumerate(parameters, start=1):
        information[0, k] = information[k, 0] = overlap[a, b].trace() - (inside[a] * inside[b]).sum()
        scale[k] = overlap[a, a].multiply(overlap[b, b]).sum()
    for (k, (a, b)), (m, (c, d)) in itertools.combinations_with_replacement(enumerate(parameters, start=1), 2):
        information[k, m] = information[m, k] = (trace(a, b, c, d) + trace(a, b, d, c)) / 2
    listed = [term for term in terms if term.is_random]
    for k in np.flatnonzero(invert(information[None], 1e-9 * scale)[1][0]).tolist():
        a, b = parameters[k - 1]
        if any(b in group[1:] for group in random.correlated):
            raise DesignError(
                f"The random slope {listed[b].name!r} cannot be estimated: its levels have too few different values "
                "to tell it from their intercepts and the residual. Keep the intercepts alone, as in (1 | x)."
            )
        raise DesignError(_explain(terms, listed[a], information[k, k] <= 1e-9 * scale[k]))


def _explain(terms: list[Term], term: Term, inside_fixed: bool) -> str:
    start = f"The variance of random term {term.name!r} cannot be estimated: "
    if len(term.cells) < 2:
        return start + "it has only one level. Drop it from the model."
    if np.bincount(term.level_of + 1)[1:].max() == 1:
        return start + "it has one observation a level, so it is the same as the residual. Drop it from the model."
    for other in terms:
        if other is not term and var.same_partition(other.labels, term.labels):
            return start + f"it groups the observations exactly as {other.name!r} does. Drop one of them."
    if inside_fixed:
        finer = [other.name for other in terms if not other.is_random and other.is_finer_than(term)]
        cause = f"fixed term {finer[0]!r} is nested in it" if finer else "the fixed terms already fit all its levels"
        return start + f"{cause}. Drop it, or make that fixed term random too."
    return start + "this design cannot tell it from the residual and the other random terms. Drop one of them."
