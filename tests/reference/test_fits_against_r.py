"""Tolerances are those of ../shared/reference/README.md."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared_data import DATA, expected, fit

import maxr
from maxr._cli import main

pytestmark = pytest.mark.reference
STATISTICS = ("F1", "F2", "F3", "Fs")
LME4 = {
    "kidney-mixed": ["Sample"],
    "abf1-mixed": ["Strain"],
    "paigen-mixed": ["Strain", "Diet"],
    "paigen-full": ["Strain", "Strain:Diet"],
    "paigen-spots": ["Strain"],
    "donors": ["Tissue", "Age"],
    "donors-missing": ["Tissue", "Age"],
}


@pytest.mark.parametrize(
    ("case", "method", "ending"), [(case, "REML", "lme4") for case in LME4] + [("paigen-mixed", "ML", "lme4-ml")]
)
def test_variances_reach_lme4s_best_maximum(case, method, ending):
    r, ours = expected(f"{case}.{ending}"), fit(case, method)
    if "loglik" in r:
        assert_allclose(ours.loglik, r["loglik"], rtol=0, atol=1e-6)
    theirs = r[[f"var_{name}" for name in ours.variance.component.values]].to_numpy()
    total = theirs.sum(axis=1, keepdims=True)
    assert_allclose(ours.variance[: len(r)] / total, theirs / total, atol=1e-4)


@pytest.mark.parametrize(("case", "term"), [(case, term) for case, terms in LME4.items() for term in terms])
def test_satterthwaite_equals_lmertest(case, term):
    r = expected(f"{case}.lme4")
    ours = fit(case).matest(term, n_perm=0).to_frame("F1")[: len(r)]
    assert_allclose(ours["F"], r[f"{term}_F"], rtol=1e-4)
    assert_allclose(ours["df_den"], r[f"{term}_df"], rtol=1e-3)
    assert_allclose(np.log(ours["p_tab"]), np.log(r[f"{term}_p"]), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("case", "term"), [(case, term) for case in ("abf1-mixed", "paigen-mixed", "paigen-full") for term in LME4[case]]
)
def test_kenward_roger_equals_pbkrtest(case, term):
    r, ours = expected(f"{case}.lme4"), fit(case).matest(term, ddf="kenward-roger", n_perm=0).to_frame("F1")
    assert_allclose(ours["F"], r[f"{term}_kr_F"], rtol=1e-4)
    assert_allclose(ours["df_den"], r[f"{term}_kr_df"], rtol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "kidney-fixed.Sample.maanova",
        "paigen-spots-fixed.Strain.maanova",
        "paigen-spots-fixed.Strain-pairs.maanova",
        "abf1-mixed.Strain.maanova-at-lme4",
        "abf1-mixed.Strain-pairs.maanova-at-lme4",
        "paigen-mixed.Strain.maanova-at-lme4",
        "paigen-mixed.Strain-pairs.maanova-at-lme4",
        "paigen-mixed.Diet.maanova-at-lme4",
        "paigen-full.StrainxDiet.maanova-at-lme4",
        "paigen-spots.Strain.maanova-at-lme4",
    ],
)
def test_four_statistics_and_containment_df(name):
    (case, term, _), r = name.split("."), expected(name)
    pairs, term = term.endswith("-pairs"), term.removesuffix("-pairs").replace("xD", ":D")
    test = fit(case).matest(term, "pairwise" if pairs else None, ddf="containment", n_perm=0)
    for statistic in STATISTICS:
        columns = [f"{statistic}.{k}" for k in (1, 2, 3)] if pairs else [statistic]
        assert_allclose(test.F.sel(statistic=statistic), r[columns], rtol=1e-7 if "fixed" in case else 1e-4)
    assert (test.df_num.values == r[["df_num"]].values).all()
    assert (test.df_den.sel(statistic="F1").values == r[["df_den"]].values).all()


@pytest.mark.parametrize(
    "name",
    [
        "kidney-mixed.Sample",
        "abf1-mixed.Strain",
        "paigen-mixed.Strain",
        "paigen-mixed.Diet",
        "paigen-full.StrainxDiet",
        "paigen-spots.Strain",
    ],
)
def test_typical_gene_agrees_with_maanovas_own_optimiser(name):
    (case, term), r = name.split("."), expected(f"{name}.maanova")
    ours = fit(case).matest(term.replace("xD", ":D"), ddf="containment", n_perm=0).to_frame("F1")
    assert np.median(np.abs(ours["F"].values / r["F1"] - 1)) < 1e-3
    assert (ours["df_den"].values == r["df_den"]).all()


def test_fixed_effects_and_variance():
    r, ours = expected("kidney-fixed.Sample.maanova"), fit("kidney-fixed")
    assert_allclose(ours.effects("Sample"), r.filter(like="effect_"), rtol=1e-7)
    assert_allclose(ours.variance[:, 0], r["var_Residual"], rtol=1e-7)


@pytest.mark.parametrize("method", ["MINQE-I", "MINQE-UI"])
def test_minque(method):
    r = expected("paigen-mixed.minque").filter(like=f"{method}.")
    assert_allclose(fit("paigen-mixed", method).variance, r, rtol=1e-6)


@pytest.mark.parametrize("ending", ["", "_trend"])
def test_moderated_f_equals_limma(ending):
    r = expected("kidney-fixed.Sample.limma")
    ours = fit("kidney-fixed").matest("Sample", statistics="Fm", trend=bool(ending), n_perm=0).to_frame()
    assert_allclose(ours["F"], r[f"Fm{ending}"], rtol=1e-6)
    assert_allclose(ours["p_tab"], r[f"p{ending}"], rtol=1e-6)
    assert_allclose(ours["df_den"] - 17, r[f"df_prior{ending}"], rtol=1e-6)


def test_term_df():
    assert fit("paigen-mixed").model.df == {"Dye": 1, "Array": 26, "Strain": 2, "Diet": 1, "Sample": 7, "Residual": 17}


@pytest.mark.parametrize(("shuffle", "ending"), [("sample", "sample"), ("residual", "resid")])
def test_kidney_permutation(shuffle, ending):
    r = expected(f"kidney-fixed.Sample.permutation-{ending}")
    test = fit("kidney-fixed").matest("Sample", n_perm=500, shuffle=shuffle)
    for statistic in ("F1", "Fs"):
        assert_allclose(test.to_frame(statistic)["p_perm"], r[f"{statistic}_p_perm"], rtol=0, atol=0.03)


def test_abf1_permutation_uses_each_of_280_shuffles():
    r, test = expected("abf1-mixed.Strain.permutation-sample"), fit("abf1-mixed").matest("Strain", n_perm=300)
    assert test.to_xarray().attrs["n_perm"] == 280
    for statistic in ("F1", "Fs"):
        assert np.median(np.abs(test.to_frame(statistic)["p_perm"].values - r[f"{statistic}_p_perm"])) < 0.01


@pytest.mark.parametrize("method", ["stepup", "adaptive", "stepdown", "qvalue"])
def test_adjustments(method):
    r = expected("adjust")
    tolerance = {"rtol": 1e-3} if method == "qvalue" else {"rtol": 0, "atol": 1e-8}
    assert_allclose(maxr.adjust_pvalues(r["p"], method), r[method], **tolerance)


def test_the_main_command(tmp_path):
    import pandas as pd

    files = [str(DATA / "paigen" / name) for name in ("data.txt", "design.txt")]
    model = ["--formula", "~ Dye + Strain + Diet", "--random", "~ Array + Sample", "--term", "Strain"]
    assert main(["run", *files, "--n-rep", "2", "--collapse", "mean", *model, "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "results.tsv", sep="\t", index_col=0, keep_default_na=False)
    assert_allclose(table["F"], expected("paigen-mixed.Strain.maanova-at-lme4")["Fs"], rtol=1e-4)
    assert table.index.is_unique
    assert table["gene_id"].nunique() == 293
    assert table["q_perm"].between(0, 1, inclusive="right").all()
