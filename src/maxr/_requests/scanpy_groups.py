"""A test's tables as the ranked groups that scanpy expects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from maxr._analysis.fitting import effects_job
from maxr._dataset.scale_checks import log2_units
from maxr._errors import DesignError
from maxr._requests.plain_inputs import derive, model_of


def ranked_groups(
    test: xr.Dataset, tables: Mapping[str, pd.DataFrame], p: str
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """From tables sorted best first. A factor's F test gives a group for every level, as the dot plot needs."""
    model, name = model_of(test), test.attrs["term"]
    term = next((term for term in model.terms if term.name == name), None)
    fields = {"F": "scores", "effect": "logfoldchanges", p: "pvals", p.replace("p_", "q_"): "pvals_adj"}
    groups = {c: table[list(fields)].rename(columns=fields).assign(names=table.index) for c, table in tables.items()}
    groups = {c: table.assign(logfoldchanges=table["logfoldchanges"] * log2_units(test)) for c, table in groups.items()}
    params = {
        "method": "maxr",
        "groupby": name,
        "reference": "no effect",  # scanpy's titles read "<group> vs. <reference>"
        "use_raw": False,
        "corr_method": test.attrs["adjustment"],
    }
    if term is not None and len(term.factors) == 1 and list(groups) == [f"{level} - rest" for level in term.levels]:
        # Just what scanpy's own tests give: each level's markers, with the high ones first.
        signed = [each.assign(scores=tables[c]["t"]) for c, each in groups.items()]
        ranked = [each.iloc[np.argsort(~(each["scores"] > 0).to_numpy(), kind="stable")] for each in signed]
        return dict(zip(term.levels, ranked)), params | {"reference": "rest"}
    if term is None or list(groups) != [name] or len(term.factors) != 1 or term.covariates:
        return groups, params
    try:
        effects = derive(test.assign(status=test["fit_status"]), effects_job(model, term))["effects"]
    except DesignError:  # only some of its df could be tested
        return groups, params
    against_rest = effects * len(term.levels) / (len(term.levels) - 1) * log2_units(test)
    against_rest = pd.DataFrame(against_rest, test.indexes["gene"], term.levels).loc[groups[name].index]
    levels = term.levels[::-1] if len(term.levels) == 2 else term.levels  # the first group then has `effect`'s sign
    params["reference"] = "rest" if len(levels) == 2 else "any (F test)"
    return {level: _led_by_high(groups[name], against_rest, level) for level in levels}, params


def _led_by_high(ranked: pd.DataFrame, against_rest: pd.DataFrame, level: str) -> pd.DataFrame:
    """The genes in which the level stands out upward, then others that are high in it, then the rest; best first."""
    own = against_rest[level]
    stands_out = (own > 0) & (own >= 0.5 * against_rest.abs().max(axis=1))
    return ranked.assign(logfoldchanges=own).iloc[np.lexsort([~(own > 0), ~stands_out])]
