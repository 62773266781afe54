import numpy as np
import pandas as pd
import pytest
from builders import make_data, matrix, nested, paired, unbalanced
from dense import Gene, indicators
from numpy.testing import assert_allclose
from scipy import stats

MODELS = ["~ group", "~ group + (1 | donor)"]


def values(design=None, **options):
    return matrix(make_data(nested() if design is None else design, sd={"donor": 2}, **options))


@pytest.mark.parametrize("formula", MODELS)
def test_one_nan_gives_the_fit_without_that_observation(formula):
    y = values()
    y[0, 5] = np.nan
    data = make_data(nested(), y)
    with_gap, without = data.fit(formula), data.isel(array=np.arange(18) != 5).fit(formula)
    assert with_gap.n_obs[0] == 17
    assert_allclose(with_gap.variance[0], without.variance[0], rtol=1e-6)
    for ddf in ("satterthwaite", "containment", "kenward-roger"):
        a, b = (
            fit.matest("group", ddf=ddf, n_perm=0).to_frame("F1")[["F", "df_den"]][:1] for fit in (with_gap, without)
        )
        assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize("formula", MODELS)
def test_a_gene_that_lacks_a_group_keeps_only_the_other_contrast(formula):
    y = values()
    y[0, :6] = np.nan
    data = make_data(nested(), y)
    fit = data.fit(formula)
    test = fit.matest("group", "pairwise", n_perm=30)
    assert list(test.status.values[0][:2]) == ["not estimable"] * 2
    for name in ("F", "effect", "se", "p_tab", "p_perm", "p_fwer"):
        assert np.isnan(test.to_xarray()[name][0, :2]).all()
    alone = data.isel(array=slice(6, None)).fit(formula).matest("group", "B - C", n_perm=0)
    columns = ["effect", "se", "F", "df_den"]
    assert_allclose(test.to_frame("F1", "B - C")[columns][:1], alone.to_frame("F1")[columns][:1], rtol=1e-6)
    assert fit.matest("group", n_perm=0).status.values[0, 0] == "not estimable"
    assert np.isnan(fit.effects("group")[0]).all()


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_hopeless_genes_get_a_status_and_change_no_other(method):
    good = values()
    bad = np.array(
        [np.full(18, 3.7), np.full(18, np.nan), np.repeat(good[0, ::2], 2), good[1], np.repeat([1.5, 2, 4], 6)]
    )
    bad[3, np.arange(18) % 6 > 0] = np.nan
    fits = [make_data(nested(), y).fit(MODELS[1], method=method) for y in (good, np.vstack([good, bad]))]
    statuses = ["constant", "no data", "no residual variance", "too few values", "no residual variance"]
    assert list(fits[1].status.values[-5:]) == statuses
    clean, mixed = (fit.matest("group", statistics=["F1", "F2", "F3", "Fs", "Fm"]).adj_pval() for fit in fits)
    assert list(mixed.to_frame()["status"][-5:]) == statuses
    for name in ("F", "p_tab", "p_perm", "p_fwer", "q_perm"):
        assert_allclose(mixed.to_xarray()[name][:-5], clean.to_xarray()[name], rtol=1e-9)
        assert np.isnan(mixed.to_xarray()[name][-5:]).all()
    assert np.isnan(fits[1].residuals[..., -5:]).all()


def test_a_constant_gene_stays_constant_when_channels_are_centred():
    y = values()
    y[0] = 16
    assert make_data(nested(), y, center=True).fit("~ group").status.values[0] == "constant"


def test_when_every_gene_fails_the_error_says_why():
    with pytest.raises(ValueError, match="No gene could be fitted: 2 are constant.*1 have no values"):
        make_data(nested(), np.array([[1.5] * 18, [2.5] * 18, [np.nan] * 18])).fit(MODELS[1])
    y = values()
    y[:, :6] = np.nan
    with pytest.raises(ValueError, match="No gene can be tested"):
        make_data(nested(), y).fit("~ group").matest("group")


def test_no_donor_variance_gives_the_least_squares_answer():
    design = nested("AB", 4)
    y = 2.0 * (design.group == "B").values + np.repeat(np.linspace(0.1, 0.8, 8), 2) * np.resize([1, -1], 16)
    fit = make_data(design, y[None]).fit(MODELS[1])
    row = fit.matest("group", n_perm=0).to_frame("F1").iloc[0]
    assert (row["status"], fit.variance.values[0, 0]) == ("boundary", 0)
    assert_allclose([row["effect"], row["df_den"], row["p_tab"]], [2, 14, stats.ttest_ind(y[8:], y[:8]).pvalue])


def test_a_variance_that_a_gene_cannot_determine_is_nan():
    y = values()
    y[0, ::2] = np.nan  # one value a donor: the test of donors' groups still holds
    y[1, np.arange(18) % 6 > 1] = np.nan  # one donor a group: it does not
    fit = make_data(nested(), y).fit(MODELS[1])
    table = fit.matest("group", n_perm=20).to_frame("F1")
    assert np.isnan(fit.variance[:2, 0]).all()
    assert table["p_tab"].iloc[0] == pytest.approx(stats.f_oneway(*y[0, 1::2].reshape(3, 3)).pvalue)
    assert table["status"].iloc[1] == "not estimable"


def test_a_gene_seen_in_one_batch_is_tested_within_it():
    design = paired(8).assign(batch=np.repeat(["x", "y"], 8))
    y = values(design)
    y[0, 8:] = np.nan
    data = make_data(design, y)
    one = data.fit("~ condition + (1 | batch/donor)").matest("condition", n_perm=0).to_frame("F1")
    other = data.isel(array=slice(8)).fit("~ condition + (1 | donor)").matest("condition", n_perm=0).to_frame("F1")
    assert_allclose(one[["F", "df_den"]][:1], other[["F", "df_den"]][:1], rtol=1e-6)


def test_residual_variance_may_lie_on_the_boundary_where_it_has_no_df():
    design = pd.DataFrame({"a": [f"a{k // 2}" for k in range(24)], "b": [f"b{(k + 1) // 2}" for k in range(24)]})
    design["group"] = np.resize(list("xyz"), 24)
    fit = make_data(design, n_genes=200, sd={"a": 5, "b": 5}).fit("~ group + (1 | a) + (1 | b)")
    assert set(fit.status.values) == {"ok", "boundary"}
    assert (fit.variance_fractions()[:, -1] < 1e-5).sum() > 20
    assert ((df := fit.matest("group", n_perm=0).df_den[:, 0, 0]) > 1).all() and (df < 22).all()


def test_a_likelihood_that_levels_off_is_not_followed_into_rounding_errors():
    """Nearly collinear covariates use up the df within donors, which magnifies rounding as the ratio grows."""
    rng = np.random.default_rng(0)
    design = pd.DataFrame({"donor": list("aabbcdefg"), "x": rng.normal(size=9)})
    design["z"] = design["x"] + np.r_[1e-2, 0, 0, 0, rng.normal(size=5)]
    data = make_data(design, n_genes=300, sd={"donor": 5})
    fit = data.fit("~ x + z + (1 | donor)")
    assert set(fit.status.values) == {"ok", "boundary"} and (fit.variance_fractions()[:, -1] < 1e-4).sum() > 10
    for y, variance, loglik in zip(matrix(data), fit.variance.values, fit.loglik.values):
        assert loglik == pytest.approx(
            Gene(y, fit.model.X.values, [indicators(design.donor)]).loglik(variance), abs=1e-4
        )


def test_counts_draw_a_warning_that_points_to_logcpm():
    with pytest.warns(UserWarning, match="logcpm"):
        make_data(nested(), np.random.default_rng(0).poisson(50, (20, 18))).fit("~ group")


def test_infinity_is_refused_by_name():
    y = values()
    y[2, 4] = -np.inf
    with pytest.raises(ValueError, match="c004.*g2.*infinite"):
        make_data(nested(), y)


def test_only_fs_depends_on_the_units_and_it_warns_when_they_are_tiny():
    design, formula = nested(), "~ group + (1 | donor)"
    values = matrix(make_data(design, sd={"donor": 1}))
    options = {"statistics": ["F1", "F2", "F3", "Fm"], "n_perm": 0, "ddf": "containment"}
    plain, *scaled = (make_data(design, values * scale).fit(formula) for scale in (1, 1e6, 1e-6))
    for fit in scaled:
        assert_allclose(fit.matest("group", **options).F, plain.matest("group", **options).F, rtol=1e-6)
    with pytest.warns(UserWarning, match="Fs counts any below 1e-10"):
        scaled[1].matest("group", n_perm=0, ddf="containment")


def test_kenward_roger_with_the_residual_variance_at_zero_does_not_rest_on_rounding():
    data, formula = make_data(unbalanced(1), n_genes=300, sd={"donor": 1.5}, missing=0.7), "~ age + (1 | donor/visit)"
    fits = [each.fit(formula + " + batch") for each in (data, data.isel(array=slice(None, None, -1)))]
    flat = (fits[0].variance[:, -1] < 1e-4 * fits[0].variance.sum("component")).values
    forward, backward = (fit.matest("age", n_perm=0, ddf="kenward-roger").p_tab.values[flat, 0, 0] for fit in fits)
    assert np.isfinite(forward).sum() > 10
    assert_allclose(forward, backward, atol=1e-3)


def test_rounding_refuses_no_gene_whose_residual_variance_is_zero():
    """With one value a visit, or one visit a donor, two variances act as one, and any split of it gives one test."""
    design = unbalanced(2)
    data = make_data(design, n_genes=1500, sd={"donor": 1.5}, missing=0.75)
    fit = data.fit("~ age + (1 | donor/visit)")
    variance, seen = fit.variance.values, ~np.isnan(matrix(data))
    flat = np.isnan(variance[:, :2]).any(axis=1) & (variance[:, 2] < 1e-5 * np.nansum(variance, axis=1))
    visits, donors = (
        (seen @ indicators(units) > 0).sum(axis=1) for units in (design.donor + design.visit, design.donor)
    )
    chosen = flat & ((visits == seen.sum(axis=1)) | (visits == donors))
    assert chosen.sum() > 20
    assert np.isfinite(fit.matest("age", n_perm=0).p_tab.values[chosen, 0, 0]).all()
