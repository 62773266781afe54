"""Real exports, against sums taken with pandas, and the UPS1 spike-in against its known truth."""

import numpy as np
import pandas as pd
import pytest
from shared_data import DATA

import maxr

pytestmark = pytest.mark.reference
FOLDER = DATA / "proteins"


@pytest.mark.parametrize(
    ("name", "quantity", "rows", "total"),
    [
        ("ups1/proteinGroups.txt.gz", "LFQ intensity", 1115, 902660888651.00),
        ("ups1/pxd001819_PD24_Proteins.txt.gz", "Abundance", 1297, 70954138217.51),
        ("fragpipe-tmt/ccRCC_prot_abundance_MD_3plex.tsv.gz", "abundance", 10671, 5897401.04),
        ("exports/mq_ev.csv.gz", "Intensity", 1575, 138318002520.00),
        ("exports/pd_input.csv", "Precursor Area", 247, 40579268000.00),
        ("exports/OpenMS_tiny.csv.gz", "Intensity", 3783, 1658177322928.90),
        ("diann/diann_report.tsv.gz", "Precursor.Normalised", 2992, 4908697.99),
    ],
)
def test_files_are_read_to_their_sums(name, quantity, rows, total):
    step = maxr.read_proteins(FOLDER / name).history[0]
    assert (step["quantity"], step["rows"]) == (quantity, rows)
    assert step["total"] == pytest.approx(total, abs=0.01, rel=0)


@pytest.mark.parametrize(
    ("name", "sheet", "shape"),
    [
        ("diann/tinyDiaNN1.tsv.gz", None, (3, 1, 99)),
        ("exports/fragpipe_input.csv", None, (6, 1, 9)),
        ("exports/mq_ev.csv.gz", "exports/annotation.csv", (15, 1, 5)),
        ("exports/mq_pg.csv", None, (15, 10, 4)),
        ("exports/pd_input.csv", "exports/annot_pd.csv", (15, 1, 5)),
        ("exports/spectronaut_input.csv.gz", None, (6, 1, 1)),
        ("exports/tinyFragpipe1.tsv.gz", None, (10, 1, 98)),
        ("ups1/pxd001819_PD24_Proteins.txt.gz", "ups1/pxd001819_PD_InputFiles.txt.gz", (27, 1, 1140)),
        ("../tmt/psm_long.tsv.gz", "../tmt/annotation.tsv", (15, 10, 10)),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_files_and_their_sheets_read_quietly(name, sheet, shape):
    assert maxr.read_proteins(FOLDER / name, sheet and FOLDER / sheet).values.shape == shape


def test_tmt_spectra_give_what_summarize_gives():
    path = DATA / "tmt" / "psm_long.tsv.gz"
    raw = maxr.RawData.from_long(path, value="Intensity", spot="PSM", array="Run", dye="Channel")
    expected, found = raw.summarize("ProteinName", within="array").values, maxr.read_proteins(path).values
    np.testing.assert_allclose(found, expected.sel({dim: found[dim].to_numpy() for dim in found.dims}))


@pytest.mark.parametrize(
    ("low", "high", "true", "false"), [(2500, 5000, 21, 0), (12500, 25000, 42, 7), (5000, 50000, 44, 130)]
)
def test_the_spike_in(low, high, true, false):
    with pytest.warns(UserWarning, match="not named quite as"):
        data = maxr.read_proteins(FOLDER / "ups1/proteinGroups.txt.gz", FOLDER / "ups1/PXD001819.sdrf.tsv")
    table = pd.read_csv(FOLDER / "ups1/proteinGroups.txt.gz", sep="\t", index_col="Majority protein IDs")
    lfq = table.loc[data.genes.index, f"LFQ intensity {high}amol_2"]
    np.testing.assert_allclose(data.values.sel(array=f"UPS1_{high}amol_R2")[0], np.log2(lfq.where(lfq > 0)))
    headers = data.genes["Fasta headers"]
    spiked = headers.str.contains("HUMAN") & ~headers.str.contains("YEAST")
    fit = data.sel(spiked_compound=[f"{low} amol", f"{high} amol"]).transform("ratio").fit("~ spiked_compound")
    for trend in (True, "n_peptides"):
        found = spiked[fit.test("spiked_compound", trend=trend).significant()]
        assert spiked.sum() == 46 and found.sum() >= true - 2 and (~found).sum() <= false + 2
