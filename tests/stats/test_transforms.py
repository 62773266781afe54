import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import awkward_data, make_data, matrix, nested
from numpy.testing import assert_allclose
from test_frozen import frozen

import maxr
from maxr._stats.preprocessing import loess

TWO_DYE = ["shift", "glowess", "rlowess", "linlog", "linlogshift"]


def edited(thing, variable, where, value):
    dataset = thing.to_xarray().copy(deep=True)
    dataset[variable].values[where] = value
    return type(thing).from_xarray(dataset)


@pytest.fixture(scope="module")
def raw():
    return maxr.datasets.simulate("loop", 400).isel(array=slice(4))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("method", ["glowess", "rlowess"])
def test_lowess_equals_rs_loess(method, robust):
    r = frozen("loess")
    grid = {name: ("spot", r[name].values) for name in ("row", "col")}
    raw = maxr.RawData.from_xarray(xr.DataArray([r[["R", "G"]].T], grid, ("array", "dye", "spot")))
    change = np.log2(raw.transform(method, robust=robust).intensity / raw.intensity)[0]
    fit = r[f"{method}_{'symmetric' if robust else 'gaussian'}"]
    assert_allclose(change, [-fit / 2, fit / 2], atol=1e-7)


def test_the_loess_guard_follows_an_upstream_fix(monkeypatch):
    import skmisc.loess

    x = np.random.default_rng(0).random((200, 3))
    y, real, today = np.sin(3 * x).sum(axis=1), skmisc.loess.loess, loess._reads_by_column()
    before = loess.loess(x, y, 0.3, 1, False)

    def other_way_round(x, y, **options):
        return real(x.T.ravel().reshape(x.shape) if today else x.reshape(x.shape[::-1]).T.copy(), y, **options)

    monkeypatch.setattr(skmisc.loess, "loess", other_way_round)
    monkeypatch.setattr(loess, "_reads_by_column", loess._reads_by_column.__wrapped__)
    assert loess._reads_by_column() != today
    assert_allclose(loess.loess(x, y, 0.3, 1, False), before)


def test_shift_and_linlog_by_formula():
    green = np.linspace(100, 5000, 10)
    raw = maxr.RawData.from_xarray(xr.DataArray([[green + 40, green - 40]], dims=("array", "dye", "spot")))
    assert_allclose(raw.transform("shift", lolim=-59, uplim=40).intensity[0], [green, green])
    red, cut = green + 40, green[2] + 40
    assert_allclose(
        np.log2(raw.transform("linlog").intensity[0, 0]),
        np.where(red > cut, np.log2(red), red / cut + np.log2(cut) - 1),
    )


@pytest.mark.parametrize("method", [*TWO_DYE, "median"])
def test_raw_and_logged_data_agree_and_nan_is_skipped(raw, method):
    gappy = edited(raw, "intensity", (0, slice(None), 7), np.nan)
    data = gappy.create_data().transform(method)
    assert_allclose(gappy.transform(method).create_data().values, data.values, atol=1e-9)
    assert_allclose(data.offset, data.values.mean("gene"))
    without = raw.isel(spot=np.arange(400) != 7).create_data().transform(method)
    assert_allclose(data.values[0].dropna("gene"), without.values[0], atol=0.01 if method == "median" else 1e-9)


def test_rlowess_uses_each_replicates_own_place(raw):
    dataset = raw.to_xarray()
    doubled = maxr.RawData.from_xarray(dataset.assign_coords(gene_id=dataset["gene_id"].copy(data=np.arange(400) // 2)))
    assert_allclose(
        doubled.create_data(2).transform("rlowess").values.values.ravel(),
        np.log2(raw.transform("rlowess").intensity).values.ravel(),
    )


def test_quantile_median_center_and_logcpm():
    data = make_data({"x": list("abc")}, np.array([[5, 4, 3], [2, 1, 4], [3, 4, 6], [4, 2, 8.0]]))
    assert_allclose(matrix(data.transform("quantile")) * 6, [[34, 31, 12], [12, 12, 18], [18, 31, 28], [28, 18, 34]])
    assert_allclose(np.median(matrix(data.transform("median")), axis=0), (3.5 + 3 + 5) / 3)
    assert not data.transform("median").offset.any()
    assert_allclose(data.transform("center").offset[:, 0], matrix(data).mean(axis=0))
    assert_allclose(
        matrix(data.transform("logcpm")), np.log2((matrix(data) + 0.5) / (matrix(data).sum(axis=0) + 1) * 1e6)
    )
    with pytest.raises(ValueError, match="logged already"):
        data.transform("logcpm").transform("logcpm")


@pytest.mark.parametrize("method", ["quantile", "median", "center"])
def test_any_number_of_dyes_with_holes(method):
    data = awkward_data()
    assert data.transform(method).values.isnull().equals(data.values.isnull())


def test_what_cannot_be_transformed_is_explained(raw):
    no_grid = maxr.RawData.from_xarray(raw.intensity.reset_coords(drop=True))
    cases = [(make_data(nested()), method, {}, "two dyes.*have 1") for method in TWO_DYE] + [
        (no_grid, "rlowess", {}, "no grid columns.*glowess"),
        (raw.isel(spot=slice(20)), "glowess", {}, "'Array1'.*Raise span"),
        (edited(raw, "intensity", (1, 0), np.nan), "glowess", {}, "'Array2'.*0 usable spots"),
        (raw, "loess", {}, "Did you mean"),
        (raw, "glowess", {"f": 0.2}, "no option 'f'"),
        (raw, "linlog", {"cr": 3}, "at most 1"),
        (raw, "power", {}, "needs lam"),
        (raw.create_data(log=False), "shift", {}, "log=True"),
        (edited(raw, "intensity", (1, 0, 2), -4), "logcpm", {}, "Array2.*gene003.*negative"),
    ]
    for data, method, options, message in cases:
        with pytest.raises(ValueError, match=message):
            data.transform(method, **options)


def test_dye_swaps_are_paired_by_design_not_position(raw):
    spoilt = edited(raw, "intensity", (0, 0, 5), 1e7).isel(array=[0, 2, 3, 1])
    flagged = spoilt.dyeswap_filter(r=8)
    assert np.argwhere(flagged.flag.values).tolist() == [[0, 5], [3, 5]]
    assert flagged.flag.equals(spoilt.dyeswap_filter(8, [("Array1", "Array2")]).flag)
    assert np.argwhere(flagged.mask_flagged().intensity.isnull().values).tolist() == [
        [0, 0, 5],
        [0, 1, 5],
        [3, 0, 5],
        [3, 1, 5],
    ]
    with pytest.warns(UserWarning, match="'Array3' have no dye swap"):
        raw.isel(array=slice(3)).dyeswap_filter()
    with pytest.raises(maxr.DesignError, match="No two arrays"):
        raw.isel(array=[0, 2]).dyeswap_filter()


@pytest.mark.parametrize("k", [1, 5, 500])
def test_fill_missing_equals_the_plain_formula(k):
    data = make_data(nested(), n_genes=60, missing=0.15)
    y = matrix(data)
    expected = y.copy()
    for gene, channel in np.argwhere(np.isnan(y)):
        donors = y[~np.isnan(y[:, channel])]
        distances = np.sqrt(np.nanmean((donors - y[gene]) ** 2, axis=1))
        nearest = np.argsort(distances)[:k]
        expected[gene, channel] = np.average(donors[nearest, channel], weights=1 / distances[nearest])
    assert_allclose(matrix(data.fill_missing(k)), expected)
    raw = maxr.RawData.from_xarray((2**data.values).rename(gene="spot").reset_coords(drop=True))
    assert_allclose(np.log2(raw.fill_missing(k).intensity[:, 0].T), expected)


def test_fill_missing_copies_a_twin_and_reports_what_it_cannot_fill():
    y = np.array([[1, 2, np.nan], [1, 2, 7], [3, 1, 0], [np.nan] * 3])
    with pytest.warns(UserWarning, match="3 values stay missing"):
        assert matrix(make_data({"x": list("abc")}, y).fill_missing())[0, 2] == pytest.approx(7)


def test_write_then_read(tmp_path):
    data, paths = awkward_data(), (tmp_path / "data.txt", tmp_path / "design.txt")
    data.write(*paths)
    assert "\n=SUM" not in paths[0].read_text(encoding="utf-8")
    raw = maxr.read_madata(*paths)
    again = raw.create_data(2, log=False)
    for name in ("values", "flag", "reference"):
        np.testing.assert_array_equal(again.to_xarray()[name], data.to_xarray()[name])
    pd.testing.assert_frame_equal(again.genes, data.genes)
    assert list(again.design["kind"]) == list(data.design["kind"])
    raw.write(*paths)
    assert maxr.read_madata(*paths).to_xarray().equals(raw.to_xarray())
