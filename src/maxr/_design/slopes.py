"""The random terms that a bracket such as (t | donor) stands for: one for each column of its left side."""

import itertools
from collections.abc import Callable, Iterator

from maxr._design.formula import GROUPS, Names, Slopes
from maxr._design.terms import Term
from maxr._design.variables import Covariate, Factor
from maxr._errors import DesignError

_MOST_CORRELATED = 8

Variables = Callable[[Names], dict[Factor | Covariate, None]]


def slope_terms(slopes: Slopes, variables_of: Variables) -> list[Term]:
    """Without the intercept, which is an ordinary random term."""
    names = [name.removesuffix(GROUPS) for name in slopes.group]
    factors = tuple(part for part in variables_of(slopes.group) if isinstance(part, Factor))
    terms = []
    for left, columns in _columns(slopes, variables_of):
        if set(variables_of(left)) & set(factors):
            raise DesignError(f"{':'.join(left)!r} stands on both sides of a bar. Write (1 | {':'.join(names)}).")
        title = ":".join([*names, *(column.name for column in columns)])
        terms.append(Term(title, frozenset([*names, *(n.removesuffix(GROUPS) for n in left)]), factors, columns, True))
    if len(terms) >= _MOST_CORRELATED + (() not in slopes.left) and any(t.covariates for t in terms):
        raise DesignError(
            f"The slopes within {':'.join(names)!r} have over {_MOST_CORRELATED} columns, the limit. If a column holds "
            f"amounts, name it in covariate=. For a factor, write (1 | {':'.join(names)}/factor)."
        )
    return terms


def _columns(slopes: Slopes, variables_of: Variables) -> Iterator[tuple[Names, tuple[Covariate, ...]]]:
    """As in R, a factor leaves out its first level where the term without it is there already."""
    covered: set[frozenset[Factor | Covariate]] = {frozenset()} if () in slopes.left else set()
    for left in filter(None, slopes.left):
        variables, options = frozenset(variables_of(left)), []
        for part in variables_of(left):
            if isinstance(part, Covariate):
                options.append([part])
                continue
            first = int(variables - {part} in covered)
            levels = list(enumerate(part.levels))[first:]
            options.append([Covariate(f"{part.name}[{level}]", 1.0 * (part.codes == k)) for k, level in levels])
        covered |= {variables, *(variables - {part} for part in variables if isinstance(part, Factor))}
        yield from ((left, columns) for columns in itertools.product(*options))
