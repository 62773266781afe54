"""Formulas, contrasts and tables mean what their writer would expect."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from builders import make_data, matrix, nested
from numpy.testing import assert_allclose
from scipy import stats

import maxr
from maxr import DesignError

DAYS = pd.DataFrame(itertools.product("pqrst", [0.0, 2, 7], range(2)), columns=["donor", "day", "rep"])


@pytest.mark.parametrize(
    ("formula", "kind", "options"),
    [
        ("~ day + (1 | donor/day)", int, {"covariate": "day"}),
        ("~ day + (1 | donor/day)", str, {"covariate": "day"}),
        ("~ day + (1 | donor) + (1 | day:donor)", float, {}),
        ("~ day + (1 | donor/C(day))", float, {}),
        ("~ day", float, {"random": "~ 1 | donor/day"}),
        ("~ day", float, {"random": "~ donor + donor:factor(day)"}),
    ],
)
def test_after_a_bar_or_inside_c_a_column_names_groups_there_alone(formula, kind, options):
    design = DAYS.assign(day=DAYS["day"].astype(int).astype(kind), visit=DAYS["day"].astype(str))
    data = make_data(design, sd={"donor": 1})
    expected = data.fit("~ day + (1 | donor/visit)", covariate="day")
    assert_allclose(data.fit(formula, **options).loglik, expected.loglik)


def test_outside_a_bar_it_is_a_slope_and_both_can_stand_in_one_model():
    model = make_data(DAYS).make_model("~ day + (1 | donor/day) + donor:day")
    assert model.Z.to_series().groupby(model.Z.term.values.tolist() * 30).max().to_dict() == {
        "donor": 1,
        "donor:day": 7,
        "donor:C(day)": 1,
    }
    assert make_data(DAYS).make_model("~ C(day) + (1 | donor)").df["day"] == 2


def test_a_fit_saved_before_that_rule_keeps_its_slope():
    fit = make_data(DAYS, sd={"donor": 1}).fit("~ day + (1 | donor) + donor:day")
    old = {"formula": "~ day + (1 | donor/day)", "random": None, "covariate": ["day"], "as_fixed": []}
    saved = maxr.MAFit._of(fit.to_xarray().assign_attrs(model=json.dumps(old)))
    assert_allclose(saved.matest("day", n_perm=0).F, fit.matest("day", n_perm=0).F)


def test_numbers_taken_as_groups_are_pointed_out(recwarn):
    data = make_data(DAYS.assign(day=DAYS["day"].astype(int), age=np.arange(30).astype(str)[np.arange(30) % 20]))
    data.make_model("~ C(age) + C(day) + (1 | donor/day)")
    assert not recwarn
    for formula in ("~ age", "~ day + (1 | donor/day)"):
        with pytest.warns(UserWarning, match="taken as .* groups. Pass covariate="):
            data.make_model(formula)


def test_cells_are_read_in_the_order_that_the_term_is_written():
    design = pd.DataFrame(itertools.product([0, 1], [0, 1], range(3)), columns=["drug", "ko", "rep"])
    values = matrix(make_data(design)) / 1000 + (10 * design["ko"] + design["drug"]).to_numpy()
    fit = make_data(design, values).fit("~ drug * ko")
    for contrast in ("1:0 - 0:0", {"x": {(1, 0): 1, (0, 0): -1}}, [-1, 0, 1, 0]):
        assert_allclose(fit.matest("ko:drug", contrast, n_perm=0).effect, 10, atol=0.01)
        assert_allclose(fit.matest("drug:ko", contrast, n_perm=0).effect, 1, atol=0.01)
    assert_allclose(fit.effects("ko:drug").sel(level="1:0"), 4.5, atol=0.01)
    named = make_data(design.assign(drug=design["drug"].map({0: "no", 1: "yes"})), values).fit("~ drug * ko")
    for contrast in ("1:no - 0:no", "no:1 - no:0"):
        assert_allclose(named.matest("ko:drug", contrast, n_perm=0).effect, 10, atol=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("groups", ["AB", "ABC"])
def test_an_interaction_whose_own_factor_the_subjects_stand_for(groups):
    data = make_data(nested(groups, 4).assign(time=["t0", "t1"] * 4 * len(groups)), sd={"donor": 1})
    full, short = (
        data.fit(formula).matest("group:time", statistics="F1", n_perm=20).to_frame()
        for formula in ("~ donor + group * time", "~ donor + time + group:time")
    )
    assert (short["df_num"] == len(groups) - 1).all()
    assert_allclose(
        short[["F", "p_tab"] + ["effect"] * (groups == "AB")], full[["F", "p_tab"] + ["effect"] * (groups == "AB")]
    )
    assert abs(short["p_perm"] - full["p_perm"]).max() < 0.15


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("~ (a + b + c)^2", ("a", "b", "c", "a:b", "a:c", "b:c")),
        ("~ (a + b + c)**3 - a:b:c - b:c", ("a", "b", "c", "a:b", "a:c")),
        ("~ factor(x) + as.factor(a)", ("x", "a")),
        ("~ a + b %in% a", ("a", "b:a")),
    ],
)
def test_formulas_as_in_r(formula, terms):
    data = make_data(pd.DataFrame(itertools.product("pq", "rs", "tu", [1, 2, 3]), columns=list("abcx")))
    assert data.make_model(formula).terms == terms


def test_the_trend_follows_a_column_or_a_list():
    rng, peptides = np.random.default_rng(0), np.arange(2000) % 20 + 1
    values = rng.normal(size=(2000, 6)) / np.sqrt(peptides)[:, None]
    data = make_data({"g": list("aaabbb")}, values).to_xarray().assign_coords(peptides=("gene", peptides.astype(str)))
    fit = maxr.MAData.from_xarray(data).fit("~ g")
    by_label = pd.Series(peptides, data["gene"].values)[::-1]
    tests = [
        fit.matest("g", statistics="Fm", n_perm=0, trend=t).to_frame() for t in ("peptides", list(peptides), by_label)
    ]
    assert tests[0].equals(tests[1]) and tests[0].equals(tests[2])
    assert_allclose(
        tests[0]["se"].groupby(peptides).median()[[2, 10, 18]], np.sqrt(2 / 3 / np.array([2, 10, 18])), rtol=0.15
    )
    for bad in ("peptide", [1, 2], "gene_id"):
        with pytest.raises(ValueError, match="peptides|one number a gene|no finite number"):
            fit.matest("g", statistics="Fm", n_perm=0, trend=bad)


def test_every_table_summary_and_plot_says_which_level_is_subtracted(tmp_path):
    test = make_data({"g": ["control"] * 3 + ["Treated"] * 3}).fit("~ g").matest("g", n_perm=0)
    assert (
        set(test.top_table()["comparison"])
        == set(test.to_anndata().varm["maxr"]["comparison"])
        == {"control - Treated"}
    )
    assert "control - Treated" in test.summary() and "control - Treated" in maxr.pl.volcano(test).axes[0].get_title()
    old = test._data.copy()
    del old.attrs["comparisons"]
    assert maxr.MATest._of(old).to_frame().equals(test.to_frame())


@pytest.mark.parametrize("statistic", ["F1", "F2", "F3", "Fs", "Fm"])
def test_effect_over_se_is_t(statistic):
    fit = make_data(nested("AB"), sd={"donor": 1}).fit("~ group + (1 | donor)")
    table = fit.matest("group", statistics=statistic, n_perm=0).to_frame(statistic)
    assert_allclose((table["effect"] / table["se"]) ** 2, table["F"])


def test_fm_tests_a_gene_without_a_variance_by_the_prior():
    values = matrix(make_data({"g": list("aaabbb")}, n_genes=300))
    values[:2] = [[5, np.nan, np.nan, 9, np.nan, np.nan], [5, 5, 5, 9, 9, 9]]
    fit = make_data({"g": list("aaabbb")}, values).fit("~ g")
    table = fit.matest("g", statistics="Fm", n_perm=0).to_frame()
    d0 = table["df_den"].iloc[2] - 4
    prior = (table["se"].iloc[2] ** 2 * 1.5 * (d0 + 4) - 4 * float(fit.variance[2, 0])) / d0
    t = 4 / np.sqrt([2 * prior, 2 / 3 * prior * d0 / (d0 + 4)])
    assert_allclose(table[["effect", "t", "p_tab"]][:2].T, [[4, 4], t, 2 * stats.t.sf(t, [d0, d0 + 4])])


def test_a_covariate_only_inside_c_is_refused():
    with pytest.raises(DesignError, match="inside C"):
        make_data(DAYS).make_model("~ C(day)", covariate="day")
