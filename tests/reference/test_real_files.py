"""The checksums are R's, from each folder's SOURCE.txt."""

import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose
from shared_data import DATA, expected, raw

import maxr
from maxr._io.formats.affymetrix.cel import read_cel
from maxr._stats.preprocessing.background import rma_parameters

pytestmark = pytest.mark.reference
AFFY = DATA / "affymetrix"


def sums(scans, dye):
    return scans.intensity.sel(dye=dye).sum("spot").values


@pytest.mark.parametrize(
    ("data", "design", "shape", "identifier", "same_as"),
    [
        ("AffyData", "AffyDesign", (18, 1, 500), "probeID", "abf1"),
        ("dbldyeswap", "dbldyeswapdesign", (4, 2, 31200), None, None),
        ("kidney", "kidneydesign", (24, 2, 5776), "ID", "kidney"),
        ("paigen", "paigendesign", (28, 2, 600), "cloneid", "paigen"),
    ],
)
def test_maanovas_files_as_saved(data, design, shape, identifier, same_as, recwarn):
    ours = maxr.read_madata(*(DATA / "maanova-as-saved" / f"{name}.txt" for name in (data, design)))
    assert ours.intensity.shape == shape and ours.history[0]["id_column"] == identifier
    assert ["in that order" in str(each.message) for each in recwarn] == [True] * (data in ("dbldyeswap", "kidney"))
    assert f"id_column={identifier!r}" in ours.summary()
    if same_as is None:
        assert ours.intensity.values[:, :, 0].ravel().tolist() == [254, 369, 316, 257, 163, 384, 260, 212]
    else:
        assert_allclose(ours.intensity, raw(same_as).intensity, rtol=0, atol=5e-6)  # that export has five decimals
        assert (ours.flag.values == raw(same_as).flag.values).all()
        assert ours.spots.index.equals(raw(same_as).spots.index)
    if data == "kidney":
        assert (ours.spots["col"][:3].tolist(), ours.spots["row"][:3].tolist()) == ([1, 2, 3], [1, 1, 1])


def test_genepix():
    two = maxr.read_scans(DATA / "genepix-two-colour", DATA / "genepix-two-colour" / "targets.txt")
    assert sums(two, "Cy5").tolist() == [34537605, 30813406] and two.intensity.shape == (2, 2, 1760)
    assert list(two.design["Target"]) == ["ref", "test"] * 2
    assert (two.correct_background("subtract").intensity <= 0).any("dye").sum() == 527
    assert (two.spots["gene_id"] == "").sum() == 64
    old = maxr.read_scans(DATA / "genepix-old" / "gpr123.gpr")
    assert (sums(old, "Cy5").item(), sums(old, "Cy3").item()) == (4712133, 4323200)
    assert (old.spots["metarow"].max(), old.spots["metacol"].max()) == (4, 4)
    one = maxr.read_scans(DATA / "genepix-one-colour")
    assert sums(one, "Cy3").tolist() == [24188257, 19743775] and one.intensity.shape == (2, 1, 15744)
    assert one.spots["gene_id"].nunique() == 799
    for scans in (two, old):
        assert scans.transform("rlowess").intensity.notnull().all()
        ratios = np.log2(scans.intensity[0, 0] / scans.intensity[0, 1]).values
        image = maxr.pl.arrayview(scans).axes[0].images[0].get_array()
        np.testing.assert_allclose(np.sort(image.compressed()), np.sort(ratios - np.median(ratios)), atol=1e-12)
    with pytest.raises(maxr.FileFormatError, match="gpr123.gpr has another layout"):
        maxr.read_scans([DATA / "genepix-two-colour" / "10Mbslide28.gpr", DATA / "genepix-old" / "gpr123.gpr"])


def test_agilent():
    scans = maxr.read_scans(DATA / "agilent" / "scanner*")
    assert_allclose(sums(scans, "Cy5"), [1218546, 1221694], rtol=0, atol=0.5)
    assert scans.intensity.shape == (2, 2, 163) and scans.spots["gene_id"].value_counts().max() == 32


def test_spot():
    scans = maxr.read_scans(DATA / "swirl", DATA / "swirl" / "SwirlSample.txt", gal=DATA / "swirl" / "fish.gal")
    assert_allclose([sums(scans, "Cy5")[0], sums(scans, "Cy3")[0]], [51073260, 73964346], rtol=0, atol=0.5)
    assert scans.intensity.shape == (4, 2, 8448) and scans.spots["gene_id"].nunique() == 7681
    assert list(scans.design["Target"][:4]) == ["wild type", "swirl", "swirl", "wild type"]


@pytest.mark.parametrize("kind", ["text", "calvin"])
def test_cel_checksums(kind):
    cels = [read_cel(path) for path in sorted((AFFY / kind).iterdir())]
    assert_allclose([cel.intensity.sum() for cel in cels], [11028279.7, 11457860.3], rtol=0, atol=0.05)
    assert [(cel.chip, cel.flag.sum()) for cel in cels] == [("Test3", 5), ("Test3", 45)]


@pytest.mark.parametrize("cdf", ["cdf-text", "cdf-xda"])
@pytest.mark.parametrize("kind", ["text", "calvin"])
def test_rma_equals_affy(kind, cdf):
    probes, r = maxr.read_cel(AFFY / kind, AFFY / cdf / "Test3.CDF"), expected("affymetrix.rma").set_index("probeset")
    assert probes.intensity.shape == (2, 1, 6354)
    assert_allclose(sums(probes, "1"), [3191156, 3898637], rtol=0, atol=0.5)
    assert_allclose(rma_parameters(probes.intensity.values[0, 0]), [0.0369552, 102.12088, 11.118509], rtol=1e-4)
    assert_allclose(probes.rma().values.sel(gene=r.index.tolist())[:, 0].T, r, rtol=0, atol=1e-4)


def test_geo():
    assert maxr.read_geo(DATA / "geo" / "GSE19161_series_matrix.txt.gz").values.shape == (61, 1, 658)
    data = maxr.read_geo(DATA / "geo" / "GSE51280_series_matrix.txt.gz")
    assert data.values.shape == (24, 1, 123) and np.isnan(data.values).sum() == 29
    assert data.design["mrivolume"].isna().any()
    assert data.fit("~ pam50_call + age", covariate="age").model.df["age"] == 1
    with pytest.raises(maxr.FileFormatError, match="series has no table"):
        maxr.read_geo(DATA / "geo" / "GSE52778_series_matrix.txt")


def test_the_hu6800_cdf_which_calls_itself_otherwise(tmp_path):
    cells = "".join(f"{x}\t{y}\t{x + y + 1}\t1\t16\n" for y in range(536) for x in range(536))
    text = samples.cel_text("Hu6800").decode().replace("Cols=6\nRows=4", "Cols=536\nRows=536")
    before, after = text[: text.index("NumberCells=24")], text[text.index("\n[MASKS]") :]
    (tmp_path / "a.CEL").write_text(
        f"{before}NumberCells={536**2}\nCellHeader=X\tY\tMEAN\tSTDV\tNPIXELS\n{cells}{after}"
    )
    probes = maxr.read_cel(tmp_path, DATA / "affymetrix-hu6800/Hu6800.CDF.gz")
    assert probes.spots["probeset"].nunique() == 7129
    assert_allclose(probes.intensity[0, 0], probes.spots["row"] + probes.spots["col"] - 1)
