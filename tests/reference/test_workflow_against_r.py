import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared_data import DATA, expected, raw

import maxr

pytestmark = pytest.mark.reference


@pytest.mark.parametrize("method", ["shift", "glowess", "rlowess", "linlog", "linlogshift"])
def test_transforms(method):
    r, kidney = expected("kidney.transforms-Array1").filter(regex=rf"^{method}\.").T, raw("kidney")
    assert_allclose(kidney.create_data().transform(method).values[0], r, rtol=1e-7)
    assert_allclose(np.log2(kidney.transform(method).intensity[0]), r, rtol=1e-7)


def test_dyeswap_flags():
    assert (raw("paigen").dyeswap_filter().flag.values == expected("paigen.dyeswap-flags").T.values).all()


@pytest.mark.parametrize("name", ["kidney", "paigen", "abf1"])
def test_datasets_equal_their_text_exports_and_survive_writing(name, monkeypatch, tmp_path):
    monkeypatch.setenv("MAXR_DATA_DIR", str(DATA))
    ours, text = getattr(maxr.datasets, name)(), raw(name)
    assert_allclose(ours.intensity, text.intensity, rtol=1e-7)
    assert (ours.flag.values == text.flag.values).all()
    pd.testing.assert_frame_equal(ours.design, text.design)
    pd.testing.assert_frame_equal(ours.spots[text.spots.columns], text.spots)
    text.write(tmp_path / "data", tmp_path / "design")
    assert maxr.read_madata(tmp_path / "data", tmp_path / "design").to_xarray().equals(text.to_xarray())


def test_madata_object():
    ours = maxr.read_rdata(DATA / "abf1" / "abf1-madata.RData")
    assert_allclose(ours.values, raw("abf1").intensity)
    assert_allclose(ours.offset[:2, 0], [8.52463533, 8.53681051])  # its colmeans
    assert list(ours.genes.columns) == ["gene_id"]


def test_protein_summaries():
    r, names = expected("tmt.medpolish"), {"value": "Intensity", "spot": "PSM", "array": "Run", "dye": "Channel"}
    data = maxr.RawData.from_long(DATA / "tmt" / "psm_long.tsv.gz", **names).summarize("ProteinName", within="array")
    assert_allclose(data.values.to_series()[list(zip(r["Run"], r["Channel"], r["ProteinName"]))], r["value"], rtol=1e-7)


def test_counts_run_end_to_end():
    import anndata

    counts, obs = (
        pd.read_csv(DATA / "donors" / name, sep="\t", index_col=0) for name in ("countMatrix.tsv.gz", "metadata.tsv")
    )
    adata = anndata.AnnData(counts.T, obs)
    test = (
        maxr.from_anndata(adata).transform("logcpm").fit("~ Disease + (1 | Individual)").matest("Disease", n_perm=100)
    )
    table = test.to_anndata(adata).varm["maxr"]
    assert table.index.equals(counts.index) and table["status"].isin(["ok", "boundary"]).all()
    logs = np.log2((counts + 0.5) / (counts.sum() + 1) * 1e6)
    assert_allclose(
        table["effect"],
        logs.loc[:, obs.Disease == 1].mean(axis=1) - logs.loc[:, obs.Disease == 0].mean(axis=1),
        atol=1e-9,
    )
    assert (table["q_perm"] < 0.05).any()
