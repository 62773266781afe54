"""From counts to weights and tests."""

import pickle
import warnings
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
from count_trials import CASES, p_values, simulate
from numpy.testing import assert_allclose
from trials import design_of, score

import maxr
from maxr._stats.preprocessing.lowess import lowess

MIXED = "~ condition + (1 | donor)"


def frozen(name):
    return pd.read_csv(Path(__file__).parents[1] / "frozen" / f"counts_{name}.tsv", sep="\t")


def table(counts):
    return counts.values.isel(dye=0).to_pandas().T


@pytest.fixture(scope="module")
def counts():
    return maxr.datasets.counts(600)


def test_a_fixed_model_is_edgers_filter_and_tmm_and_limmas_voom():
    counts, theirs = maxr.Counts.from_frame(frozen("values"), frozen("design")), frozen("fixed")
    data = counts.create_data("~ x")
    assert list(data.genes.index) == list(theirs.index) and len(theirs) < 120
    ours = data.to_xarray().isel(dye=0)
    assert_allclose(np.c_[ours["library"], ours["library_factor"]], frozen("libraries"), rtol=1e-10)
    assert_allclose(ours["weights"].T, theirs.iloc[:, 1:], rtol=1e-8)
    assert_allclose(counts.fit("~ x").test("x", trend=False).to_frame()["t"], theirs["t"], rtol=1e-7)
    assert f"{120 - len(theirs)} of 120 genes, for low counts" in data.summary()


def test_a_mixed_model_is_the_same_steps_with_lmer():
    counts, theirs = maxr.Counts.from_frame(frozen("values"), frozen("design")), frozen("mixed")
    assert_allclose(counts.create_data("~ x + (1 | donor)").weights[:, 0].T, theirs.iloc[:, 1:], rtol=1e-5)
    test = counts.fit("~ x + (1 | donor)").matest("x", statistics="F1", n_perm=0)
    assert_allclose(test.to_frame()["F"], theirs["F"], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_lowess_keeps_a_line_whatever_the_ties_and_outliers(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 40, 300) / 7
    y = 2 * x + 1 + rng.normal(0, 1e-3, 300) + 50 * (np.arange(300) < 5)
    corners, heights = lowess(x, y, 0.5)
    assert (corners[0], corners[-1]) == (x.min(), x.max())
    assert_allclose(heights, 2 * corners + 1, atol=0.01)


@pytest.mark.parametrize("case", CASES)
def test_the_level_holds_on_counts_of_unequal_depth(case):
    runs = [simulate(case, seed) for seed in range(3)]
    scores = pd.DataFrame([score(p_values(counts), true) for counts, true in runs]).mean()
    assert 0.04 < scores["size 5%"] < 0.06 and scores["FDP"] < 0.065 and scores["power"] > 0.65


def test_genes_found_by_depth_alone_draw_a_warning_whose_remedy_works():
    rng, design = np.random.default_rng(0), design_of(g=np.repeat([0, 1], [3, 9]))
    mean = np.exp(rng.normal(3.5, 1.8, (3000, 1))) * np.where(design["g"] == "g0", 0.005, 1)
    counts = maxr.Counts.from_frame(
        pd.DataFrame(rng.negative_binomial(30, 30 / (30 + mean)), columns=design.index), design
    )
    with pytest.warns(UserWarning) as caught:
        assert len(counts.fit("~ g").test("g").significant()) > 100
    assert any("next to no counts" in str(each.message) for each in caught)
    shown = counts.sel(gene=table(counts).sum(axis=1) / 9 * 0.005 > 2)
    assert len(shown.fit("~ g").test("g").significant()) < 3


def test_lazy_counts_give_lazy_data_and_the_same_results(counts):
    lazy = maxr.Counts.from_xarray(counts.to_xarray().chunk(gene=250, array=5))
    data = lazy.create_data(MIXED)
    assert isinstance(data.values.data, dask.array.Array) and isinstance(data.weights.data, dask.array.Array)
    assert_allclose(data.weights, counts.create_data(MIXED).weights, rtol=1e-7)
    assert_allclose(lazy.fit(MIXED).test("condition").p_tab, counts.fit(MIXED).test("condition").p_tab, rtol=1e-4)


def test_an_empty_sample_is_dropped_with_a_warning(counts):
    values = table(counts).assign(d2_treated=0)
    with pytest.warns(UserWarning, match="'d2_treated' has no counts"):
        data = maxr.Counts.from_frame(values, counts.design).create_data(MIXED)
    assert "d2_treated" in data.summary()
    assert_allclose(data.weights, counts.sel(array=list(data.design.index)).create_data(MIXED).weights)


def test_without_the_filter_a_gene_of_zeros_has_no_result(counts):
    values = table(counts).copy()
    values.iloc[0] = 0
    with warnings.catch_warnings(action="ignore"):
        test = (
            maxr.Counts.from_frame(values, counts.design).fit(MIXED, filter=False, normalise="none").test("condition")
        )
    assert list(test.to_frame()["p_tab"].isna()) == [True] + [False] * 599


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: np.log2(v + 1), "logged"),
        (lambda v: np.log2(v + 0.5), "logged or scaled"),
        (lambda v: v / v.sum() * 1e6, "normalised"),
        (lambda v: v / np.linspace(0.7, 1.4, 12), "normalised"),
        (lambda v: v.mask(v == 7), "cannot be missing"),
    ],
)
def test_other_scales_are_refused(change, message):
    counts = maxr.datasets.counts(3000)
    with pytest.raises(ValueError, match=message):
        maxr.Counts.from_frame(change(table(counts)), counts.design)


def test_fpkm_draw_a_warning_and_fractional_counts_none():
    counts, rng = maxr.datasets.counts(3000), np.random.default_rng(0)
    with pytest.warns(UserWarning, match="FPKM"):
        maxr.Counts.from_frame(table(counts) / rng.uniform(20, 60, (3000, 1)), counts.design)
    with warnings.catch_warnings(action="error"):
        for factor in (0.5, rng.uniform(0.9, 1.1, (3000, 12))):
            assert len(
                maxr.Counts.from_frame(table(counts) * factor, counts.design).fit(MIXED).test("condition").significant()
            )


def test_too_few_genes_and_wrong_options_are_refused(counts):
    with pytest.raises(ValueError, match="Give all genes"):
        counts.isel(gene=slice(5)).create_data(MIXED)
    with pytest.raises(ValueError, match="Unknown normalise"):
        counts.create_data(MIXED, normalise="TMMwsp")
    with pytest.raises(ValueError, match="logged already"):
        counts.create_data(MIXED).transform("logcpm")


def test_counts_are_immutable_and_come_back_whole(counts, tmp_path):
    with pytest.raises(ValueError, match="read-only"):
        counts.values.data[0] = 1
    counts.save(tmp_path / "c.nc")
    counts.to_anndata().write_h5ad(tmp_path / "c.h5ad")
    for back in (
        maxr.load(tmp_path / "c.nc"),
        pickle.loads(pickle.dumps(counts)),
        maxr.Counts.from_anndata(tmp_path / "c.h5ad"),
    ):
        assert isinstance(back, maxr.Counts) and back.values.equals(counts.values) and back.design.equals(counts.design)
