"""Reactome's sets on real experiments."""

import pandas as pd
import pytest
import scipy
from shared_data import DATA

import maxr

pytestmark = pytest.mark.reference


@pytest.fixture(scope="module")
def interferon():
    import anndata

    folder = DATA / "cells" / "interferon"
    cells, genes = (pd.read_csv(folder / f"{name}.tsv.gz", sep="\t", index_col=0) for name in ("cells", "genes"))
    cells["donor"] = "d" + cells["sample_id"].str[4:]
    adata = anndata.AnnData(scipy.sparse.csr_matrix(scipy.io.mmread(folder / "matrix.mtx.gz").T), cells, genes)
    sets = maxr.read_gmt(DATA / "gene-sets" / "human" / "ReactomePathways.gmt")
    return maxr.pseudobulk(adata, "sample_id", "cluster_id"), sets


@pytest.mark.filterwarnings("ignore:The response to 'group_id' differs")
@pytest.mark.parametrize("method", ["competitive", "self-contained"])
def test_interferon_pathways_lead_over_all_cell_types(interferon, method):
    counts, sets = interferon
    table = counts.fit("~ group_id + cluster_id + (1 | donor)").test("group_id").gene_sets(sets, method=method)
    leaders = table[:6].set_index("set")["direction"]
    assert len(table) > 600 and leaders[leaders.index.str.startswith("Interferon")].tolist() == ["up"] * 3


def test_two_donors_borrow_the_correlation_from_other_sets(interferon):
    counts, sets = interferon
    test = counts.groupby("cluster_id")["B cells"].fit("~ group_id + (1 | donor)").test("group_id")
    with pytest.warns(UserWarning, match="leave 1 df.*borrows"):
        assert test.gene_sets(sets)["set"][:2].str.startswith("Interferon").all()
