"""The real experiments in ../shared, and the models that R's answers are for."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import maxr

SHARED = Path(__file__).resolve().parents[3] / "shared"
DATA = SHARED / "data"

CASES = {
    "kidney-fixed": ("kidney", {}, "~ Dye + Array + Sample", None),
    "kidney-mixed": ("kidney", {}, "~ Dye + Sample", "~ Array"),
    "abf1-mixed": ("abf1", {"log": False}, "~ Strain", "~ Sample"),
    "paigen-mixed": ("paigen", {"n_rep": 2, "collapse": "mean"}, "~ Dye + Strain + Diet", "~ Array + Sample"),
    "paigen-full": ("paigen", {"n_rep": 2, "collapse": "mean"}, "~ Dye + Strain * Diet", "~ Array + Sample"),
    "paigen-spots": ("paigen", {"n_rep": 2}, "~ Dye + Strain + Diet", "~ Array + Spot + Sample"),
    "paigen-spots-fixed": ("paigen", {"n_rep": 2}, "~ Array + Dye + Spot + Strain + Diet", None),
}


def expected(name):
    return pd.read_csv(SHARED / "reference" / f"{name}.tsv.gz", sep="\t")


@cache
def raw(name):
    return maxr.read_madata(DATA / name / "data.txt", DATA / name / "design.txt")


@cache
def fit(case, method="REML"):
    if case.startswith("donors"):
        values = pd.read_csv(DATA / "donors" / "geneExpr.tsv", sep="\t", index_col=0).iloc[:100]
        if case == "donors-missing":
            g, s = np.indices(values.shape)
            values = values.mask((7 * g + 3 * s**2 + g * s) % 11 == 0)
        data = maxr.MAData.from_frame(values, pd.read_csv(DATA / "donors" / "info.tsv", sep="\t", index_col=0))
        return data.fit("~ Tissue + Age + (1 | Individual) + (1 | Batch)", covariate="Age", method=method)
    name, options, formula, random = CASES[case]
    return raw(name).create_data(**options).fit(formula, random=random, method=method)
