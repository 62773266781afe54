"""The contrasts that a test was made for, found again from what its Dataset keeps."""

import re
import warnings
from contextlib import suppress

import numpy as np
import xarray as xr

from maxr._arrays import Array
from maxr._dataset.history import steps_of
from maxr._design.hypotheses import make_hypotheses
from maxr._design.model_matrices import Model
from maxr._design.terms import Term
from maxr._errors import DesignError
from maxr._requests.read_results import Results


def tested_rows(test: xr.Dataset, model: Model) -> dict[str, Array]:
    """Each contrast on the model's basis. All must have one df."""
    step = next(step for step in reversed(steps_of(test)) if step["step"] in ("test", "matest"))
    comparisons, written = Results(test).comparisons, step["term"]
    terms = model.find(written)
    with warnings.catch_warnings(action="ignore"):  # the test has given them
        with suppress(DesignError):
            found = make_hypotheses(model, terms, step["contrast"], step["joint"], written)
            if found.comparisons == list(comparisons.values()):
                return dict(zip(comparisons, found.on_basis.rows))
        # The history loses the labels of a table of contrasts, and abridges a long one.
        order = model.as_written(terms[0], written)
        weights = {name: _weights(text, terms[0], order) for name, text in comparisons.items()}
        return dict(zip(comparisons, make_hypotheses(model, terms, weights, False, written).on_basis.rows))


def _weights(comparison: str, term: Term, order: list[int]) -> dict[str, float]:
    """From a comparison's text, which gives them to six digits."""
    number = r"\d[\d.]*(?:e[-+]\d+)?"
    if not term.factors:
        factor = re.match(rf"(-?{number}) \* slope of ", comparison)
        return {term.name: float(factor[1]) if factor else 1.0}
    text = comparison.removeprefix(f"slope of {':'.join(each.name for each in term.covariates)} in ")
    for levels in (term.levels_by(order)[0], term.levels):
        if (first := text.removesuffix(" - mean of the others")) in levels and first != text:
            return {level: 1.0 if level == first else -1 / (len(levels) - 1) for level in levels}
        names = "|".join(map(re.escape, sorted(levels, key=len, reverse=True)))
        parts = list(re.finditer(rf"(^- |^| [+-] )(?:({number})\*)?({names})(?= [+-] |$)", text))
        if "".join(part[0] for part in parts) == text:
            weights = np.array([float(part[2] or 1) * (-1 if "-" in part[1] else 1) for part in parts])
            weights -= 0 if term.covariates else np.abs(weights) * weights.sum() / np.abs(weights).sum()
            return dict(zip((part[3] for part in parts), weights))
    raise DesignError(f"This test does not keep the weights of {comparison!r}. Test again, with the contrast as text.")
