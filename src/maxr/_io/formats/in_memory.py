"""Experiments from pandas and xarray objects."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from maxr._arrays import Array
from maxr._dataset import columns
from maxr._dataset.layout import ANNOTATION, DESIGN, ChannelGrid, data_dataset, raw_dataset, with_weights
from maxr._dataset.scale_checks import warn_of_cells
from maxr._errors import DesignError, listing
from maxr._io.sheets.matching import Source, match_sheet
from maxr._io.sheets.sheet import Sheet
from maxr._labels import as_text


def as_floats(frame: pd.DataFrame) -> Array:
    for name, dtype in frame.dtypes.items():
        if not pd.api.types.is_numeric_dtype(dtype):
            column = frame[name].astype(object)
            bad = pd.to_numeric(column, errors="coerce").isna() & column.notna()
            if bad.any():
                raise ValueError(
                    f"Column {name!r} holds {column[bad].iloc[0]!r} in row {str(column.index[bad][0])!r}, which is no "
                    "number. Move labels to the index, and write missing values as NaN."
                )
    return frame.to_numpy(dtype=float, na_value=np.nan)


def from_frame(
    values: pd.DataFrame,
    design: pd.DataFrame,
    array: str | None,
    dye: str | None,
    reference: str | None,
    weights: Any = None,
) -> xr.Dataset:
    if not isinstance(values, pd.DataFrame) or not isinstance(design, pd.DataFrame):
        raise ValueError(
            "from_frame takes two DataFrames: values as genes x channels, and a design indexed by channel."
        )
    wanted, known = pd.Index(as_text(values.columns)), pd.Index(as_text(design.index))
    for what, labels in (("the values' columns", wanted), ("the design's index", known[known.isin(wanted)])):
        if labels.has_duplicates:
            raise DesignError(f"Channel {labels[labels.duplicated()][0]!r} stands twice in {what}. Name each once.")
    if len(design) and not wanted.isin(known).all():
        design, known = _by_sheet(values, design, wanted), wanted
    design, known = design[known.isin(wanted)], known[known.isin(wanted)]
    grid = ChannelGrid(design.iloc[known.get_indexer(wanted)] if len(design) else design, array, dye, reference)
    warn_of_cells(wanted, as_floats(values.iloc[:2000, :200]))
    dataset = data_dataset(grid, pd.DataFrame(index=values.index), grid.place(as_floats(values).T))
    return dataset if weights is None else with_weights(dataset, grid.place(_aligned(weights, values).T))


def _aligned(weights: Any, values: pd.DataFrame) -> Array:
    """A DataFrame goes by its labels, and a plain array by position."""
    if isinstance(weights, pd.DataFrame):
        for axis, (ours, theirs) in enumerate(zip(values.axes, weights.axes)):
            if not ours.equals(theirs):
                if not (ours.is_unique and theirs.is_unique and ours.isin(theirs).all()):
                    lacking = listing(ours.difference(theirs), 3) or "repeated labels"
                    raise ValueError(f"The weights do not match the values at {lacking}. Label both alike.")
                weights = weights.reindex(ours, axis=axis)
        return as_floats(weights)
    if np.shape(weights) != values.shape:
        raise ValueError(f"The weights have the shape {np.shape(weights)}. Give a DataFrame like the values.")
    return np.asarray(weights, dtype=float)


def _by_sheet(values: pd.DataFrame, design: pd.DataFrame, headers: pd.Index) -> pd.DataFrame:
    """The design's row for each column, where its index does not simply name them."""
    turned = any(set(as_text(column)) <= set(as_text(values.index)) for column in (design.index, *design.T.to_numpy()))

    def no_order() -> Array:
        raise DesignError(
            f"The design has no row for the columns {listing(headers[~headers.isin(as_text(design.index))], 5)}; its "
            f"index holds {listing(design.index, 5)}. Index the design by channel, with design.set_index(...)."
            + " The values seem to be channels x genes: pass values.T."
            * (turned and len(values) >= len(design))
        )

    if set(as_text(design.index)) < set(headers):
        no_order()
    sheet = Sheet(design.rename(columns=str), "the design")
    found = match_sheet(sheet, Source("the values", "column", list(headers), no_order, may_lack=True)).headers
    if len(spare := headers.delete(found[found >= 0])):
        raise DesignError(f"The design has no row for the columns {listing(spare, 5)}. Add them, or drop the columns.")
    return design.iloc[np.argsort(found)[(found < 0).sum() :]].set_axis(headers)


def from_xarray(source: Any, variable: str, dim: str) -> xr.Dataset:
    """Everything is checked and copied, since the caller may have edited it."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=variable)
    if not isinstance(source, xr.Dataset) or variable not in source:
        raise ValueError(f"from_xarray takes a DataArray, or a Dataset with the variable {variable!r}.")
    source = _with_dimensions(source, variable, dim)
    grid, keep = _grid(source)
    values = _owned_floats(source[variable], keep)
    flag = None
    if "flag" in source:
        like = source[variable].isel(dye=0, drop=True)
        flag = source["flag"].fillna(0) != 0 if source["flag"].dtype != bool else source["flag"]
        flag = (flag.any("dye") if "dye" in flag.dims else flag).broadcast_like(like).transpose(*like.dims)
    flags = None if flag is None else np.array(flag.to_numpy()[keep[0]])
    annotation = _table(source, ANNOTATION, (dim,), source[dim].to_numpy())
    if dim == "spot":
        background = _owned_floats(source["background"], keep) if "background" in source else None
        out = raw_dataset(grid, annotation, np.asarray(values), flags, background)
    else:
        out = data_dataset(grid, annotation, values, flags)
        out = _with_replicates_and_offset(out, source, keep)
        if "weights" in source.data_vars:
            weights = source["weights"].broadcast_like(source[variable]).transpose(*source[variable].dims)
            out = with_weights(out, _owned_floats(weights, keep))
    try:
        steps = json.loads(source.attrs.get("history", "[]"))
        ours = all("step" in step and isinstance(step, dict) for step in steps)
    except (TypeError, ValueError):  # netCDF files have a history of their own, in free text
        ours = False
    return out.assign_attrs(history=json.dumps(steps if ours else []))


def _with_dimensions(source: xr.Dataset, variable: str, dim: str) -> xr.Dataset:
    for name in ("array", "dye", dim):
        if name not in source[variable].dims and (name == "dye" or name in source.coords):
            scalar = name in source.coords and source[name].ndim == 0
            source = source.expand_dims(name if scalar else {name: ["1"]})
    dims = ("array", "dye", dim, "rep")[: 4 if dim == "gene" and "rep" in source[variable].dims else 3]
    if set(source[variable].dims) != set(dims):
        raise ValueError(
            f"The dimensions are {listing(source[variable].dims)}, but must be 'array', {dim!r} and optionally 'dye'. "
            "Use .rename() on them."
        )
    for name in dims[:2]:
        labels = pd.Index(as_text(source[name].to_numpy()))
        if labels.has_duplicates:
            raise DesignError(f"The {name} {labels[labels.duplicated()][0]!r} stands twice. Give each its own label.")
    return source.assign_coords({name: source[name] for name in dims[:3]}).transpose(*dims, ...)


def _on_grid(source: xr.Dataset, name: str) -> Array:
    sizes = {dim: source.sizes[dim] for dim in ("array", "dye")}
    return source.variables[name].to_base_variable().set_dims(sizes).transpose(*sizes).to_numpy().ravel()


def _grid(source: xr.Dataset) -> tuple[ChannelGrid, tuple[Array, Array, Array]]:
    """The grid; and the source's arrays and dyes in its order, with the cells that hold a channel."""
    arrays, dyes = as_text(_on_grid(source, "array")), as_text(_on_grid(source, "dye"))
    names = arrays if source.sizes["dye"] == 1 else arrays + "." + dyes
    present = (
        _on_grid(source, "present").astype(bool) if "present" in source.coords else np.ones(len(names), dtype=bool)
    )
    design = _table(
        source, DESIGN, ("array", "dye"), _on_grid(source, "channel") if "channel" in source.coords else names
    )
    reference = _on_grid(source, "reference")[present] if "reference" in source.coords else None
    if reference is not None and reference.dtype != bool:
        raise DesignError(
            "The coordinate 'reference' must be boolean, True for reference channels. Rename or convert it."
        )
    n_dyes = source.sizes["dye"]
    grid = ChannelGrid(design[present], arrays[present], dyes[present], reference, dye_order=dyes[:n_dyes])
    keep = pd.Index(arrays[::n_dyes]).get_indexer(grid.arrays), pd.Index(dyes[:n_dyes]).get_indexer(grid.dyes)
    return grid, (*keep, grid.rows >= 0)


def _table(source: xr.Dataset, table: str, dims: tuple[str, ...], index: Array) -> pd.DataFrame:
    """Our own columns in their order, then any other coordinate along the dimensions."""
    keys = columns.members(source, table)
    own = {*source.dims, "channel", "present", "reference", *keys.values()}
    keys |= {str(k): str(k) for k, v in source.coords.items() if k not in own and v.dims and set(v.dims) <= set(dims)}
    frame = {}
    for name, key in keys.items():
        variable = source.variables[key]
        if isinstance(variable.dtype, pd.CategoricalDtype):
            values, attrs = columns.encode(pd.Series(variable.data))
            source = source.assign_coords({key: (variable.dims, values, attrs)})
        values = _on_grid(source, key) if table == DESIGN else source[key].to_numpy().reshape(len(index), -1)[:, 0]
        frame[name] = columns.decode(
            values, source[key].attrs if "table" in variable.attrs or "levels" in source[key].attrs else {}
        )
    return pd.DataFrame(frame, index=index)


def _owned_floats(variable: xr.DataArray, keep: tuple[Array, Array, Array]) -> Any:
    if variable.dtype.kind not in "biuf":
        raise ValueError(f"{variable.name!r} holds {variable.dtype}, not numbers. Convert it with .astype(float).")
    arrays, dyes, present = keep
    data = variable.data if variable.chunks else variable.to_numpy()
    if present.shape != data.shape[:2]:
        data = data[arrays][:, dyes]
    if variable.chunks:
        return (
            data.astype(float).copy()
            if present.all()
            else np.where(present.reshape(present.shape + (1,) * (data.ndim - 2)), data, np.nan)
        )
    data = np.array(data, dtype=float, order="C")
    data[~present] = np.nan
    return data


def _with_replicates_and_offset(out: xr.Dataset, source: xr.Dataset, keep: tuple[Array, Array, Array]) -> xr.Dataset:
    if "rep" in source.coords and "rep" in out.dims:
        out = out.assign_coords(rep=source["rep"].to_numpy().copy())
    ours = columns.members(out, ANNOTATION)
    for name, key in columns.members(source, ANNOTATION).items():
        if source[key].dims == ("gene", "rep"):
            out = out.assign_coords(
                {ours[name]: (("gene", "rep"), source[key].to_numpy().copy(), out[ours[name]].attrs)}
            )
    if "offset" in source:
        offset = _on_grid(source, "offset").reshape(source.sizes["array"], -1)[np.ix_(*keep[:2])].astype(float)
        if not np.isfinite(offset[keep[2]]).all():
            raise ValueError("'offset' must be finite for every channel. Drop it, and use .transform('center').")
        out = out.assign(offset=(("array", "dye"), np.nan_to_num(offset)))
    return out
