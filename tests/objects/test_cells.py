"""Pseudobulk, and an analysis for each cell type."""

import pickle
import warnings

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse
from numpy.testing import assert_allclose

import maxr
from maxr._io.anndata import cells
from maxr._stats.preprocessing import sums

MIXED = "~ condition + (1 | donor)"


@pytest.fixture(scope="module")
def adata():
    return maxr.datasets.cells(300)


@pytest.fixture(scope="module")
def tests(adata):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return maxr.pseudobulk(adata, "sample", "cell_type").groupby("cell_type").fit(MIXED).test("condition")


def with_x(adata, x):
    return anndata.AnnData(x, adata.obs.copy(), adata.var)


@pytest.mark.parametrize("place", ["memory", "h5ad", "backed", "zarr", "dask"])
@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
def test_the_sums_are_the_same_from_every_kind_of_matrix(adata, layout, place, tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_ENTRIES_AT_ONCE", 60_000)
    monkeypatch.setattr(sums, "_FEWEST_TO_COMPILE", 50_000)
    mixed_up = adata[np.random.default_rng(0).permutation(adata.n_obs)]
    source = with_x(
        mixed_up, mixed_up.X.toarray() if layout == "dense" else scipy.sparse.csr_matrix(mixed_up.X).asformat(layout)
    )
    if place == "dask":
        source.X = dask.array.from_array(source.X, (700, 200), asarray=False)
    elif place != "memory":
        with warnings.catch_warnings(action="ignore"):
            (source.write_zarr if place == "zarr" else source.write_h5ad)(path := tmp_path / "cells")
        source = anndata.read_h5ad(path, backed="r") if place == "backed" else path
    bulk = maxr.pseudobulk(source, ["donor", "condition"], "cell_type")
    groups = adata.to_df().groupby([adata.obs[name] for name in ("donor", "condition", "cell_type")], observed=True)
    assert (bulk.values.values[:, 0] == groups.sum().to_numpy()).all()
    assert list(bulk.design["n_cells"]) == list(groups.size()) and bulk.design.index[0] == "d1_control_B cell"


@pytest.mark.parametrize(
    "steps", [[sc.pp.log1p], [sc.pp.normalize_total], [sc.pp.normalize_total, sc.pp.log1p], [sc.pp.scale]]
)
def test_processed_cells_are_refused_with_the_layer_that_has_counts(adata, steps):
    done = adata.copy()
    done.layers["counts"], done.raw = done.X.copy(), done.copy()
    with warnings.catch_warnings(action="ignore"):
        for step in steps:
            step(done)
    with pytest.raises(ValueError, match="(logged|normalised).*'counts'.*layer="):
        maxr.pseudobulk(done[:, :200], "sample")
    for layer in ("counts", "raw"):
        assert np.array_equal(
            maxr.pseudobulk(done, "sample", layer=layer).values, maxr.pseudobulk(adata, "sample").values
        )


def test_metadata_that_differ_within_a_sample_are_explained(adata):
    with warnings.catch_warnings(action="error"):
        bulk = maxr.pseudobulk(adata, "donor")
    with pytest.raises(
        maxr.DesignError, match=r"'condition' differs between the cells of 'd1'.*\['donor', 'condition'\]"
    ):
        bulk.fit("~ condition")
    slip = adata.copy()
    slip.obs.loc["cell1", "condition"] = "treated"
    with pytest.warns(UserWarning, match="'condition' differs between the cells of 'd1_control_B cell'"):
        assert "condition" not in maxr.pseudobulk(slip, "sample", "cell_type").design


def test_no_sample_or_cell_type_vanishes_without_its_reason(adata):
    odd = adata[
        (adata.obs["sample"] != "d6_treated") | (adata.obs.groupby("sample", observed=True).cumcount() < 3)
    ].copy()
    types = odd.obs["cell_type"].astype(object)
    types[(types == "T cell") & (odd.obs["condition"] == "treated")] = "Activated"
    types.iloc[:2], types.iloc[2] = "Platelet", None
    odd.obs["cell_type"], odd.obs["sample"] = types, odd.obs["sample"].cat.add_categories("no cells")
    with pytest.warns(UserWarning) as caught:
        tests = maxr.pseudobulk(odd, "sample", "cell_type").groupby("cell_type").fit(MIXED).test("condition")
    said = " ".join(str(each.message) for each in caught)
    assert all(
        word in said
        for word in ("d6_treated", "have no 'cell_type'", "'Activated' is skipped", "'Platelet' is skipped")
    )
    assert list(tests) == ["B cell", "Monocyte"] and set(tests.skipped) == {"Platelet", "Activated", "T cell"}
    assert (
        "condition" in tests.skipped["T cell"] and "10 cells" in tests.skipped["Platelet"] and "Platelet" in repr(tests)
    )
    with pytest.raises(KeyError, match="skipped"):
        tests["T cell"]


def test_it_is_an_error_if_no_group_can_be_analysed(adata):
    groups = maxr.pseudobulk(adata, "sample", "cell_type").groupby("cell_type")
    with pytest.raises(maxr.DesignError, match="No group.*'dose'"):
        groups.fit("~ dose")
    with pytest.raises(ValueError, match=r"call \.fit"):
        groups.test("condition")
    with pytest.raises(maxr.DesignError, match="not of cells"):
        maxr.pseudobulk(with_x(adata, adata.X)[::50], "sample", "cell_type")


def test_each_group_is_its_own_analysis_and_q_all_joins_them(adata, tests):
    alone = maxr.pseudobulk(adata[adata.obs["cell_type"] == "Monocyte"], "sample").fit(MIXED).test("condition")
    frame = tests.to_frame()
    assert_allclose(frame[frame["cell_type"] == "Monocyte"]["q_tab"], alone.to_frame()["q_tab"])
    assert_allclose(frame["q_all"], scipy.stats.false_discovery_control(frame["p_tab"]))
    found = tests.significant()
    assert found.names == ["cell_type", "gene"] and list(
        found[found.get_level_values(0) == "Monocyte"].get_level_values(1)
    ) == list(alone.significant())
    assert len(tests.significant(p="q_all")) == (frame["q_all"] <= 0.05).sum() > 10
    assert tests.top_table(None)["p_tab"].is_monotonic_increasing
    assert_allclose(tests.adj_pval("bonferroni").to_frame()["q_all"], np.minimum(frame["p_tab"] * len(frame), 1))


def test_groups_may_go_by_a_column_named_gene(adata, tests, tmp_path):
    bulk = maxr.pseudobulk(adata, "sample", "cell_type").assign(gene=lambda design: design["cell_type"])
    found = bulk.groupby("gene").fit(MIXED).test("condition")
    assert found.significant().tolist() == tests.significant().tolist()
    found.report(tmp_path / "report.html")
    assert found.gene_sets({"some": adata.var_names[:20]}).attrs["method"] == "competitive"


def test_groups_of_data_are_transformed_and_shuffled():
    data = maxr.datasets.simulate("one-dye", 200).create_data().assign(run=[1, 2] * 12)
    tests = data.groupby("run").transform("median").fit("~ Treatment").matest("Treatment", "pairwise", n_perm=30)
    alone = data.sel(run=2).transform("median").fit("~ Treatment").matest("Treatment", "pairwise", n_perm=30)
    assert list(tests) == [1, 2] and tests[2].p_perm.equals(alone.p_perm)
    one = tests.to_frame(contrast="A - B")
    assert_allclose(one["q_all"], scipy.stats.false_discovery_control(one["p_perm"]))


def test_groups_are_immutable_and_come_back_whole(tests, tmp_path):
    with pytest.raises(AttributeError, match="immutable"):
        tests.by = "x"
    tests.save(tmp_path / "t.nc")
    for back in (maxr.load(tmp_path / "t.nc"), pickle.loads(pickle.dumps(tests))):
        pd.testing.assert_frame_equal(back.to_frame(), tests.to_frame())


def test_scanpy_finds_each_cell_types_genes(adata, tests, tmp_path):
    tests.to_anndata(adata).write_h5ad(tmp_path / "a.h5ad")
    out, best = anndata.read_h5ad(tmp_path / "a.h5ad"), tests["Monocyte"].top_table(5)
    theirs = sc.get.rank_genes_groups_df(out, "Monocyte", key="maxr").head()
    assert list(theirs["names"]) == list(best.index) and "maxr" not in adata.uns
    assert_allclose(theirs[["logfoldchanges", "pvals_adj"]], best[["effect", "q_tab"]])
    assert_allclose(out.varm["maxr_Monocyte"].loc[best.index, "p_tab"], best["p_tab"])
    plot = sc.pl.rank_genes_groups_dotplot(out, key="maxr", n_genes=3, dendrogram=False, return_fig=True)
    assert list(plot.var_names[3:6]) == list(best.index[:3])
