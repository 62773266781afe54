"""Anything that can be polished, as a checked DataArray."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from maxr._dataset.layout import check_finite, measured_values
from maxr._errors import check_choice, listing
from maxr._io.formats.in_memory import as_floats
from maxr._objects.experiment import Experiment

_TAKEN = {"overall", "n_iter", "converged", "residuals", "original", "scores", "lam", "effect"}


def as_table(x: Any, dims: Sequence[str] | None) -> tuple[xr.DataArray, list[str]]:
    """The caller's own values, with copied labels and a history; and the dimensions to polish."""
    history = "[]"
    if isinstance(x, Experiment):
        history, x = x._data.attrs["history"], measured_values(x._data, x._variable).reset_coords(drop=True)
    elif isinstance(x, pd.DataFrame):
        labels = [index.map(str) if isinstance(index, pd.MultiIndex) else index for index in (x.index, x.columns)]
        x = xr.DataArray(as_floats(x), {"row": np.array(labels[0]), "column": np.array(labels[1])}, ("row", "column"))
    elif not isinstance(x, xr.DataArray):
        x = x if hasattr(x, "dask") else np.ma.filled(np.ma.masked_array(x, dtype=float), np.nan)
        x = xr.DataArray(x, dims=("row", "column") if x.ndim == 2 else None)
    if x.dtype.kind not in "biuf" or not x.size:
        raise ValueError(f"The table holds {x.size} values of type {x.dtype}. Give numbers, with NaN for missing ones.")
    names = [str(dim) for dim in x.dims]
    if dims is None and x.ndim > 2 and len(long := [dim for dim in names if x.sizes[dim] > 1]) == 2:
        dims = long
    dims = names if dims is None else [dims] if isinstance(dims, str) else list(dims)
    for dim in dims:
        check_choice("dimension", dim, names)
    if len(set(dims)) < max(len(dims), 2):
        raise ValueError(
            f"Median polish needs two or more different dimensions, but got {listing(dims) or 'none'} of "
            f"{listing(names)}."
        )
    if taken := _TAKEN & set(names):
        raise ValueError(f"The dimension {listing(taken)} has a name that the result needs. Use .rename() on it.")
    check_finite(x)
    coords = {
        name: xr.Variable(
            coord.dims,
            np.array(coord.to_index().map(str) if isinstance(x.indexes.get(name), pd.MultiIndex) else coord.to_numpy()),
        )
        for name, coord in x.coords.items()
        if name not in _TAKEN
    }
    return xr.DataArray(x.data if x.chunks else x.to_numpy(), coords, x.dims, attrs={"history": history}), dims
