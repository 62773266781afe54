import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import every_object, make_data, nested
from numpy.testing import assert_allclose

import maxr

KINDS = list(every_object())


@pytest.fixture(scope="module")
def raw():
    return maxr.datasets.simulate("reference", 12)


def try_to_change(thing):
    """Write into everything that can be reached, wherever it is allowed."""
    if isinstance(thing, xr.DataArray):
        thing = thing.to_dataset(name="it")
    if isinstance(thing, xr.Dataset):
        thing.attrs.clear()
        arrays = [variable.values for variable in thing.variables.values()] + [
            index.values for index in thing.indexes.values()
        ]
        for variable in thing.variables.values():
            variable.attrs.clear()
    else:
        categoricals = [column.cat.categories for _, column in thing.items() if column.dtype == "category"]
        arrays = [
            np.asarray(part) for part in (thing.index, thing.columns, *categoricals, *(c for _, c in thing.items()))
        ]
    for array in arrays:
        try:
            array.flags.writeable = True
            array[...] = 0 if array.dtype != object else "changed"
        except (ValueError, TypeError, AttributeError):
            pass


@pytest.mark.parametrize("clone", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kind", KINDS)
def test_objects_are_immutable_also_after_pickling(kind, clone):
    original = every_object()[kind]
    before, ours = original.to_xarray().copy(deep=True), clone(original)
    members = [getattr(ours, name, None) for name in dir(ours) if not name.startswith("_")]
    for member in [*members, ours.to_xarray()]:
        if isinstance(member, xr.DataArray | xr.Dataset | pd.DataFrame):
            try_to_change(member)
    ours.history[0].clear()
    with pytest.raises(AttributeError, match="immutable"):
        ours.history = ()
    assert type(ours) is type(original)
    xr.testing.assert_identical(ours.to_xarray(), before)
    assert ours.history == original.history != ()


@pytest.mark.parametrize("kind", KINDS)
def test_objects_describe_themselves(kind):
    thing = every_object()[kind]
    assert repr(thing).startswith(type(thing).__name__ + ": ")
    assert thing.summary().startswith(repr(thing)) and thing.history[-1]["step"] in thing.summary()
    assert type(thing).__name__ in thing._repr_html_()


def test_html_repr_escapes_names():
    assert "<b>x" not in make_data({"<b>x": list("ab")})._repr_html_()


def test_inputs_are_copied_and_stay_writable():
    values, design = pd.DataFrame(np.ones((2, 2)), columns=["a", "b"]), pd.DataFrame({"x": [1.0, 2]}, ["a", "b"])
    array = xr.DataArray(np.ones((2, 2)), {"x": ("array", np.array([1.0, 2]))}, ("array", "gene"))
    made = [maxr.MAData.from_frame(values, design), maxr.MAData.from_xarray(array)]
    values.iloc[0, 0] = design.iloc[0, 0] = array.values[0, 0] = array["x"].values[0] = 9
    for data in made:
        assert (data.values == 1).all() and list(data.design["x"]) == [1, 2]
    assert list(design.columns) == ["x"]


@pytest.mark.parametrize("kind", ["RawData", "MAData", "awkward MAData"])
def test_xarray_round_trip(kind):
    thing = every_object()[kind]
    again = type(thing).from_xarray(thing.to_xarray())
    xr.testing.assert_identical(again.to_xarray(), thing.to_xarray())
    pd.testing.assert_frame_equal(again.design, thing.design)


def test_from_a_bare_dataarray():
    coords = {
        "gene": ["x", "x", "x-1"],
        "array": [5, 7],
        "strain": ("array", ["AJ", "B6"]),
        "chrom": ("gene", [1, 2, 3]),
    }
    data = maxr.MAData.from_xarray(xr.DataArray(np.arange(6).reshape(3, 2), coords, ("gene", "array")))
    assert data.values.sizes == {"array": 2, "dye": 1, "gene": 3}
    assert data.genes.to_dict("list") == {"gene_id": ["x", "x", "x-1"], "chrom": [1, 2, 3]}
    assert list(data.genes.index) == ["x", "x-2", "x-1"]
    assert data.sel(array=7).design["strain"].item() == "B6"
    with pytest.raises(ValueError, match="rename"):
        maxr.MAData.from_xarray(xr.DataArray(np.ones((2, 2)), dims=("sample", "gene")))


def test_selection_keeps_dimensions_design_and_offset(raw):
    data = raw.create_data()
    part = data.sel(array="Array3", gene=slice("gene02", "gene04"))
    assert part.values.shape == (1, 2, 3)
    assert list(part.design["Sample"]) == ["2", "0"]
    assert part.offset.equals(data.offset.isel(array=[2]))
    assert list(raw.isel(spot=-1, dye=[1]).spots.index) == ["gene12"]
    assert list(data.sel(gene=data.genes["differential"][::-1]).genes["differential"]) == [True]


@pytest.mark.parametrize(
    ("step", "indexer", "message"),
    [
        ("sel", {"spot": "gene99"}, "no spot 'gene99'"),
        ("sel", {"gene": "gene01"}, "no dimension 'gene'"),
        ("isel", {"array": [1, 1]}, "twice"),
        ("isel", {"array": []}, "empty"),
        ("isel", {"array": 24}, "0 to 23"),
        ("isel", {"array": [True]}, "mask has 1"),
    ],
)
def test_bad_selections(raw, step, indexer, message):
    with pytest.raises(ValueError, match=message):
        getattr(raw, step)(indexer)


def spots(ids, values):
    return maxr.RawData.from_xarray(xr.DataArray([values], {"spot": list(ids)}, ("array", "spot")))


def test_replicates_collapse_on_the_linear_scale():
    raw = spots("aaabbb", [1, 2, 9, 4, np.nan, 12])
    assert_allclose(raw.create_data(3, "mean").values[0, 0], [2, 3])
    assert_allclose(raw.create_data(3, "median").values[0, 0], [1, 3])
    assert raw.create_data(3, "mean").offset.item() == 2.5
    assert raw.create_data(3, center=False).values.dims == ("array", "dye", "gene", "rep")
    with pytest.raises(ValueError, match=r"spots 3 to 4 would be one gene"):
        raw.create_data(2)
    with pytest.raises(ValueError, match="do not divide"):
        raw.create_data(4)


def test_scattered_replicates():
    raw = spots("babcb", [1, 8, 2, 16, 9])
    assert raw.create_data(collapse="mean", by="gene_id").values[0, 0].to_pandas().to_dict() == {"b": 2, "a": 3, "c": 4}
    assert_allclose(
        raw.create_data(by="gene_id", log=False).values[0, 0], [[1, 2, 9], [8, np.nan, np.nan], [16, np.nan, np.nan]]
    )


def test_intensities_that_are_not_positive_become_nan_with_one_warning():
    with pytest.warns(UserWarning, match="2 of 3 intensities") as caught:
        data = spots("abc", [0, -3, 4]).create_data()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(data.values[0, 0], [np.nan, np.nan, 2])


def test_result_tables():
    data = maxr.datasets.simulate("one-dye", 300).create_data()
    fit = data.fit("~ Treatment + (1 | Sample)")
    test = fit.matest("Treatment", n_perm=200)
    frame, found = test.adj_pval().to_frame(), test.significant()
    columns = "contrast effect se t F df_num df_den p_tab p_perm p_fwer q_tab q_perm flagged status gene_id"
    assert list(frame.columns[:15]) == columns.split()
    assert frame.index.equals(data.genes.index)
    assert found.equals(frame.index[frame["q_perm"] <= 0.05])
    assert len(found) > 20 and frame["differential"][found].mean() > 0.85
    assert test.top_table(7)["p_perm"].tolist() == sorted(frame["p_perm"])[:7]
    assert np.corrcoef(fit.effects("Treatment").sel(level="A"), frame["effect_A"])[0, 1] > 0.8
    plain = fit.matest("Treatment", statistics=["F3", "F1"], n_perm=0)
    assert plain.to_frame().equals(plain.to_frame("F1"))
    with pytest.raises(ValueError, match="n_perm above 0"):
        plain.significant(p="q_perm")
    assert_allclose(fit.variance_fractions().sum("component"), 1)


def test_columns_named_like_our_own_survive():
    data = make_data(nested().rename(columns={"group": "gene", "donor": "status"}))
    test = data.fit("~ gene + (1 | status)").matest("gene", n_perm=0)
    assert list(test.design.columns) == ["Array", "Dye", "gene", "status"]


def test_spots_without_a_set_are_left_out_and_only_shared_annotation_is_kept():
    sets = np.array(["b", "", "a", None, "b", "a"] * 400, dtype=object)
    late = np.where(np.arange(2400) < 2399, "x", "y").astype(object)
    columns = {"set": sets, "kind": np.where(sets == "a", 1.0, np.nan), "late": late}
    values = np.where(sets == "a", 8.0, np.where(sets == "b", 2.0, 99.0))[None]
    raw = maxr.RawData.from_xarray(
        xr.DataArray(values, {k: ("spot", v) for k, v in columns.items()}, ("array", "spot"))
    )
    with pytest.warns(UserWarning, match="800 spots have no 'set'"):
        data = raw.create_data(by="set", collapse="mean")
    assert data.values[0, 0].to_series().to_dict() == {"b": 1, "a": 3}
    assert list(data.genes) == ["gene_id", "set", "kind"]
