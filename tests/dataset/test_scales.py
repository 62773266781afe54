"""Values on another scale than a step expects."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse
from builders import make_data, matrix
from numpy.testing import assert_allclose
from shared_data import DATA

import maxr
from maxr._cli import main

DESIGN = pd.DataFrame({"group": list("aaaabbbb")})
RNG = np.random.default_rng(0)
LINEAR = RNG.lognormal(15, 2, (200, 1)) * RNG.lognormal(0, 0.2, (200, 8))
COUNTS = RNG.poisson(RNG.lognormal(5, 1, (200, 1)) * np.ones(8)).astype(float)


def raw(values):
    return maxr.RawData.from_xarray(make_data(DESIGN, values).values.rename(gene="spot").reset_coords(drop=True))


@pytest.mark.filterwarnings("error")
def test_logged_values_are_not_logged_again_in_silence():
    for logs in (np.log2(LINEAR), np.log10(LINEAR), np.log2(LINEAR) - 21):
        with pytest.warns(UserWarning) as caught:
            raw(logs).create_data()
        assert "logged already" in str(caught[0].message) and "log=False" in str(caught[0].message)
        raw(logs).create_data(log=False)
    with pytest.warns(UserWarning, match="logged already"):
        raw(np.log2(LINEAR)).summarize("gene_id")
    for linear in (LINEAR, COUNTS, LINEAR / LINEAR.mean(axis=1, keepdims=True)):
        raw(linear).create_data()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [LINEAR, LINEAR.round(), LINEAR / 1e5])
def test_intensities_draw_a_warning_at_fit_and_the_remedy_works(values):
    data = make_data(DESIGN, values)
    with pytest.warns(UserWarning, match=r"transform\('log2'\)"):
        data.fit("~ group")
    assert_allclose(
        data.transform("log2").fit("~ group").variance, make_data(DESIGN, np.log2(values)).fit("~ group").variance
    )


@pytest.mark.parametrize("base", [None, 2, 10])
def test_scanpys_log1p_gives_log2_fold_changes_and_is_not_logged_again(base):
    adata = ad.AnnData(LINEAR.T * np.repeat([1, 4], 4)[:, None], DESIGN.rename(index=str))
    sc.pp.log1p(adata, base=base)
    data = maxr.from_anndata(adata)
    for contrast, group in ((None, "b"), ("b - a", "b - a")):
        out = data.fit("~ group").matest("group", contrast, n_perm=0).to_anndata(adata)
        assert sc.get.rank_genes_groups_df(out, group, key="maxr")["logfoldchanges"].mean() == pytest.approx(
            2, abs=0.05
        )
    with pytest.warns(UserWarning) as caught:
        data.transform("logcpm")
    assert "logged already" in str(caught[0].message)


def test_logcpm_leaves_out_an_empty_sample():
    with pytest.warns(UserWarning, match="'c002' has no counts"):
        logs = matrix(make_data(DESIGN, COUNTS * (np.arange(8) != 2)).transform("logcpm"))
    assert np.isnan(logs[:, 2]).all()
    assert_allclose(np.delete(logs, 2, 1), np.delete(matrix(make_data(DESIGN, COUNTS).transform("logcpm")), 2, 1))


def test_logcpm_does_not_test_genes_without_counts(recwarn):
    counts = COUNTS * np.repeat([1, 3], 4)
    make_data(DESIGN, counts).transform("logcpm")
    assert not recwarn
    counts[:50] = 0
    with pytest.warns(UserWarning, match="50 of 200 genes have under 5 counts"):
        test = make_data(DESIGN, counts).transform("logcpm").fit("~ group").matest("group", n_perm=0)
    assert (test.status[:50] == "no data").all()


def test_transforms_run_in_order_and_no_repeated_flag_is_dropped_silently(tmp_path, capsys):
    data = make_data(DESIGN, COUNTS)
    data.to_anndata().write_h5ad(tmp_path / "it.h5ad")
    flags = ["--transform", "logcpm", "--transform", "median", "--n-perm", "9", "--n-perm", "0", "--out", str(tmp_path)]
    assert main(["run", str(tmp_path / "it.h5ad"), "--formula", "~ group", "--term", "group", *flags]) == 0
    assert "--n-perm is given twice" in capsys.readouterr().err
    expected = data.transform("logcpm").transform("median").fit("~ group").matest("group", n_perm=0)
    assert_allclose(maxr.load(tmp_path / "test.nc").F, expected.F)


@pytest.mark.filterwarnings("error::UserWarning")
def test_cells_draw_a_warning_before_anything_is_made_dense(monkeypatch):
    monkeypatch.setattr("maxr._dataset.layout.ChannelGrid.empty", None)
    for n_cells in (800, 50_000):
        with pytest.raises(UserWarning, match="look like single cells.*pseudobulk"):
            maxr.from_anndata(ad.AnnData(scipy.sparse.random_array((n_cells, 100), density=0.1, format="csr")))


@pytest.mark.reference
def test_fragpipes_logged_abundances(recwarn):
    folder = DATA / "proteins/fragpipe-tmt"
    data = maxr.read_madata(folder / "ccRCC_prot_abundance_MD_3plex.tsv.gz", folder / "experiment_annotation.tsv")
    assert data.intensity.shape == (24, 1, 10671) and not recwarn
    assert float(data.intensity.sum()) == pytest.approx(5897401.04, abs=0.01) and data.intensity.isnull().sum() == 23954
    assert data.intensity.sel(array="C3L-00606-T")[0, 0] == 30.258996454183
    with pytest.warns(UserWarning, match="log=False"):
        data.create_data()
