"""The one rule that gives each sample its own column."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from shared_data import DATA

import maxr
from maxr import DesignError
from maxr._cli import main

NAMES = ["c1", "c2", "t1", "t2"]


def files(folder, headers, sheet, ending="csv", before=None):
    """Column k holds 100 (k + 1), plus the gene's number."""
    values = 100.0 * np.arange(1, len(headers) + 1) + np.arange(12)[:, None] ** 1.1 * np.linspace(1, 2, len(headers))
    table = pd.concat(
        [pd.DataFrame({"gene": [f"g{k}" for k in range(12)]} | (before or {})), pd.DataFrame(values, columns=headers)],
        axis=1,
    )
    for name, frame in (("data", table), ("sheet", pd.DataFrame(sheet))):
        path = folder / f"{name}.{ending}"
        frame.to_excel(path, index=False) if ending == "xlsx" else frame.to_csv(
            path, sep="\t,"[ending == "csv"], index=False
        )
    return folder / f"data.{ending}", folder / f"sheet.{ending}"


def columns_of(raw):
    """The column that each of the sheet's rows was given."""
    return (raw.intensity.values[:, 0, 0] // 100 - 1).astype(int).tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("key", ["Array", "sample", "Label", "Spot", "whatever"])
@pytest.mark.parametrize(
    "frame", ["{}", "LFQ intensity {}", "{}.bam", r"D:\runs\{}.raw", "{0}/sorted/{0}.bam", "X{}_S9"]
)
def test_names_are_found_inside_headers(frame, key, tmp_path):
    sheet = {key: ["t1", "t2", "c1", "c2"], "condition": list("ttcc")}
    raw = maxr.read_madata(*files(tmp_path, [frame.format(name) for name in NAMES], sheet))
    assert columns_of(raw) == [2, 3, 0, 1] and list(raw.design.index) == list(raw.design[key]) == sheet[key]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("headers", "sheet"),
    [
        (["WT.1.a", "X2.ko", "ko.2"], {"id": ["ko 2", "WT-1 (a)", "2 KO"]}),
        (["x s10", "y s100", "z s1"], {"id": ["s1", "s10", "s100"]}),
        (["a WT", "b WT_2", "c KO"], {"id": ["KO", "WT", "WT_2"]}),
        (["CD4+", "CD4-", "CD8"], {"id": ["CD8", "CD4+", "CD4-"]}),
        (["X2", "X3", "X1"], {"id": [1, 2, 3]}),
        (["b", "c", "a"], {"fastq": ["/in/a.fastq.gz", "/in/b.fastq.gz", "/in/c.fastq.gz"]}),
        (["b", "c", "a"], {"run": ["2021_a_R1", "2022_b_R1", "2021_c_R2"]}),
        (["s2", "s3", "s1"], {"n": [3, 2, 1], "sample": ["s1", "s2", "s3"]}),
        (["ko_2", "wt_1", "ko_1"], {"type": ["ko", "ko", "wt"], "replicate": [1, 2, 1]}),
    ],
)
def test_names_as_r_spreadsheets_and_pipelines_leave_them(headers, sheet, tmp_path):
    assert columns_of(maxr.read_madata(*files(tmp_path, headers, sheet))) == [2, 0, 1]


@pytest.mark.parametrize("seed", range(6))
def test_each_sample_gets_its_own_values_or_the_read_is_refused(seed, tmp_path):
    rng, n_read = np.random.default_rng(seed), 0
    pools = [
        ["s1", "s10", "s11", "s2"],
        ["1", "2", "10", "12"],
        ["a", "a_1", "a_1_1", "b"],
        ["WT 1", "WT 2", "KO 1", "KO 2"],
    ]
    pieces = ["", "", "_1", "0", "1", "a", "a_", "X", ".bam", "LFQ intensity ", "s1 ", " WT", "/x/", "2.", "-b"]
    for _ in range(40):
        names, (before, after) = rng.permutation(pools[rng.integers(4)]), rng.choice(pieces, 2)
        rows = rng.permutation(4)
        paths = files(tmp_path, [before + name + after for name in names], {"sample": names[rows], "n": [1, 2, 3, 4]})
        try:
            with warnings.catch_warnings(action="ignore"):
                assert columns_of(maxr.read_madata(*paths)) == rows.tolist(), (before, after, names, rows)
            n_read += 1
        except (DesignError, maxr.FileFormatError):
            pass
    assert n_read > 20


def test_position_is_the_last_resort_and_warns(tmp_path):
    with pytest.warns(UserWarning, match="taken to be 'w', 'x', 'y', 'z', in that order"):
        assert columns_of(maxr.read_madata(*files(tmp_path, list("wxyz"), {"id": NAMES}))) == [0, 1, 2, 3]
    with pytest.raises(DesignError, match="'ko x' would be row 1, whose 'type' is 'wt'"):
        maxr.read_madata(*files(tmp_path, ["ko x", "ko y", "wt z"], {"id": NAMES[:3], "type": ["wt", "ko", "ko"]}))
    with pytest.raises(DesignError, match="names 'c3'.*left over are 'c2'"):
        maxr.read_madata(*files(tmp_path, NAMES, {"id": ["t1", "t2", "c1", "c3"]}))


def test_two_families_of_columns_are_refused_and_the_remedy_works(tmp_path):
    paths = files(tmp_path, [f"{kind} {name}" for kind in ("iBAQ", "LFQ") for name in "ab"], {"id": ["b", "a"]})
    with pytest.raises(DesignError, match="first_intensity="):
        maxr.read_madata(*paths)
    assert columns_of(maxr.read_madata(*paths, first_intensity="LFQ a")) == [3, 2]
    with pytest.warns(UserWarning, match="no row for 'LFQ a'"):
        assert columns_of(maxr.read_madata(*paths, first_intensity="iBAQ a")) == [1, 0]


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx"])
def test_the_plainest_case_needs_no_renaming(ending, tmp_path, capsys):
    sheet = {"sample": ["s4", "s1", "s3", "s2"], "condition": list("baab"), "donor": list("yxyx")}
    paths = files(tmp_path, ["s1", "s2", "s3", "s4"], sheet, ending)
    test = maxr.read_madata(*paths).create_data().fit("~ condition + donor").matest("condition", n_perm=0)
    if ending == "csv":
        model = ["--formula", "~ condition + donor", "--term", "condition", "--n-perm", "0"]
        assert main(["run", *map(str, paths), *model, "--out", str(tmp_path)]) == 0
        assert maxr.load(tmp_path / "test.nc").F.equals(test.F) and "warning" not in capsys.readouterr().err
    assert columns_of(maxr.read_madata(*paths)) == [3, 0, 2, 1] and list(test.design["sample"]) == sheet["sample"]


def test_from_frame_follows_the_same_rule():
    values = pd.DataFrame([[1.0, 2, 3]], columns=["a.bam", "b.bam", "c.bam"])
    for design in (pd.DataFrame({"id": list("cab"), "g": list("CAB")}), pd.DataFrame({"g": list("CAB")}, list("cab"))):
        assert list(maxr.MAData.from_frame(values, design).design["g"]) == list("ABC")
    with pytest.raises(DesignError, match="no row for the columns 'c.bam'"):
        maxr.MAData.from_frame(values, pd.DataFrame({"id": list("ab")}))


def test_a_sample_numbered_zero(tmp_path, recwarn):
    headers = [f"a{k}" for k in range(4)]
    raw = maxr.read_madata(*files(tmp_path, headers, {"id": headers, "sample": range(4)}))
    assert not raw.to_xarray()["reference"].any() and not recwarn
    with pytest.warns(UserWarning, match="Sample 0 marks the reference, so 'a0' is in no group"):
        maxr.read_madata(*files(tmp_path, headers, {"Array": headers, "sample": range(4)}))


def test_assign_adds_and_replaces_design_columns():
    raw = maxr.datasets.simulate("reference", 8)
    by_channel = pd.Series(range(len(raw.design)), raw.design.index)[::-1]
    more = raw.assign(n=by_channel, site="x", Treatment=lambda design: design["n"] % 2 == 0, gene=list(by_channel))
    assert list(more.design.columns) == [*raw.design.columns, "n", "site", "gene"] and "n" not in raw.design
    assert list(more.create_data().design["n"]) == list(range(len(by_channel))) == list(more.design["gene"])[::-1]
    assert list(more.design["Treatment"][:2]) == [True, False] and more.history[-1]["step"] == "assign"
    for bad in ([1, 2], by_channel.reset_index(drop=True)):
        with pytest.raises(DesignError, match="channels"):
            raw.assign(n=bad)


def test_sel_by_design_column():
    data = maxr.datasets.simulate("one-dye", 8).create_data()
    wanted = data.design["Treatment"].isin(["A", "C"]).to_numpy()
    assert data.sel(Treatment=["C", "A"]).to_xarray().equals(data.isel(array=wanted).to_xarray())
    assert len(data.sel(Sample=1).design) == 2
    with pytest.raises(KeyError, match="never 'a'. Did you mean 'A'"):
        data.sel(Treatment="a")
    assert set(maxr.datasets.simulate("reference", 8).sel(Treatment="A").design["Treatment"]) == {"A", "Reference"}
    loop = maxr.datasets.simulate("loop", 8).create_data()
    part = loop.sel(Treatment=["A", "B"])
    assert part.design.index.equals(loop.design.query("Treatment != 'C'").index)
    assert_array_equal(np.isfinite(part.values[..., 0]), part.to_xarray()["present"])


@pytest.mark.reference
@pytest.mark.parametrize("how", ["by amount", "SDRF"])
def test_ups1_with_a_sheet_in_another_order(how):
    path = DATA / "proteins/ups1/proteinGroups.txt.gz"
    with gzip.open(path) as stream:
        table = pd.read_csv(stream, sep="\t")
    runs = [f"{amol}amol_{k}" for amol in (50, 125, 250, 500, 2500, 5000, 12500, 25000, 50000) for k in (1, 2, 3)]
    sheet = pd.DataFrame({"run": runs}) if how == "by amount" else path.with_name("PXD001819.sdrf.tsv")
    with warnings.catch_warnings(action="ignore"):
        raw = maxr.read_madata(path, sheet, id_column="Protein IDs", first_intensity="LFQ intensity 12500amol_1")
    names = [name.split("UPS1_")[-1].replace("_R", "_").removesuffix(".raw") for name in raw.design.index]
    assert_array_equal(raw.intensity[:, 0].T, table[[f"LFQ intensity {name}" for name in names]])
    assert raw.intensity.sum() == 902660888651


@pytest.mark.reference
def test_featurecounts_names_the_samples_without_a_column():
    folder = DATA / "counts/featurecounts"
    for first in (None, "Start"):
        with pytest.raises(
            DesignError, match="names 'Mut_csrA_3_S6', 'Mut_csrA_2_S5', 'Mut_csrA_1_S4', with no column"
        ):
            maxr.read_madata(folder / "all_features.out", folder / "design.csv", first_intensity=first)
    sheet = pd.read_csv(folder / "design.csv").query("condition != 'Mut_csrA'")
    assert maxr.read_madata(folder / "all_features.out", sheet[::-1]).intensity[:, 0, 0].values.tolist() == [
        17,
        17,
        13,
        15,
        20,
        11,
    ]
