"""A test's tables as the ranked groups that scanpy expects."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from maxr._analysis.fitting import effects_job
from maxr._errors import DesignError
from maxr._objects.dataset import derive, model_of


def ranked_groups(
    test: xr.Dataset, tables: Mapping[str, pd.DataFrame], p: str
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """From tables sorted best first. A factor's F test gives a group for every level, as the dot plot needs."""
    model, name = model_of(test), test.attrs["term"]
    term = next((term for term in model.terms if term.name == name), None)
    fields = {"F": "scores", "effect": "logfoldchanges", p: "pvals", p.replace("p_", "q_"): "pvals_adj"}
    groups = {c: table[list(fields)].rename(columns=fields).assign(names=table.index) for c, table in tables.items()}
    params = {
        "method": "maxr",
        "groupby": name,
        "reference": "rest",
        "use_raw": False,
        "corr_method": test.attrs["adjustment"],
    }
    if term is None or list(groups) != [name] or len(term.factors) != 1 or term.covariates:
        return groups, params
    try:
        effects = derive(test.assign(status=test["fit_status"]), effects_job(model, term))["effects"]
    except DesignError:  # only some of its df could be tested
        return groups, params
    against_rest = pd.DataFrame(effects * len(term.levels) / (len(term.levels) - 1), test.indexes["gene"], term.levels)
    levels = term.levels[::-1] if len(term.levels) == 2 else term.levels  # the first group then has `effect`'s sign
    return {level: groups[name].assign(logfoldchanges=against_rest[level]) for level in levels}, params
