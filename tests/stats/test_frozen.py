"""R's answers on simulated data, written by frozen/freeze.R."""

from pathlib import Path

import pandas as pd
import pytest
from builders import make_data
from numpy.testing import assert_allclose

import maxr

FROZEN = Path(__file__).parents[1] / "frozen"


def frozen(name):
    return pd.read_csv(FROZEN / f"{name}.tsv", sep="\t")


@pytest.fixture(scope="module")
def data():
    return make_data(frozen("design"), frozen("values").to_numpy())


@pytest.mark.parametrize(("ddf", "prefix"), [("satterthwaite", ""), ("kenward-roger", "kr_")])
def test_lmertest(data, ddf, prefix):
    r = frozen("lmertest")
    table = data.fit("~ group * drug + age + (1 | donor) + (1 | batch)").anova_table(ddf=ddf)
    ours = table.loc[[(f"g{gene}", term) for gene, term in zip(r["gene"], r["term"])]]
    assert_allclose(ours["F"], r[prefix + "F"], rtol=1e-4)
    assert_allclose(ours["df_den"], r[prefix + "df"], rtol=1e-3)


@pytest.mark.parametrize("kind", ["plain", "trend"])
def test_limma(data, kind):
    fit = data.isel(gene=slice(30, None)).fit("~ group + age")
    ours = fit.matest("group", statistics="Fm", trend=kind == "trend", n_perm=0).to_frame()
    assert_allclose(ours[["F", "p_tab"]], frozen("limma").filter(like=kind), rtol=1e-6)


@pytest.mark.parametrize("method", ["stepup", "by", "holm", "bonferroni", "qvalue"])
def test_adjustments(method):
    r = frozen("adjust")
    assert_allclose(maxr.adjust_pvalues(r["p"], method), r[method], rtol=1e-3 if method == "qvalue" else 1e-8)
