"""Tables kept as coordinates of a Dataset, so that they follow every selection, and come back with their types."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from maxr._arrays import Array


def encode(column: pd.Series) -> tuple[Array, dict[str, Any]]:
    """A new plain array, and the attributes that restore the column's type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [_plain(level) for level in column.cat.categories]
        values = np.array([*levels, np.nan], dtype=object)[column.cat.codes.to_numpy()]
        return values, {"type": "category", "levels": json.dumps(levels), "ordered": int(column.cat.ordered)}
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "iuf":
        return np.array(column.to_numpy(dtype=float if column.hasnans else None)), {}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM":
        return column.to_numpy(copy=True), {}
    values = column.to_numpy(dtype=object, na_value=np.nan, copy=True)
    if pd.api.types.infer_dtype(values) != "string":
        values = np.array([_plain(value) for value in values], dtype=object)
    nullable = getattr(column.dtype, "na_value", None) is pd.NA and "[" not in column.dtype.name
    return values, {"type": column.dtype.name} if nullable else {}


def _plain(value: Any) -> Any:
    """Cells are immutable scalars; anything else is kept as its text."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    return value if isinstance(value, str | int | float) else str(value)


def decode(values: Array, attrs: dict[str, Any]) -> Any:
    if attrs.get("type") == "category":
        codes, used = pd.factorize(values)
        # A level may be new, where the user has edited a copy of to_xarray().
        levels = {level: k for k, level in enumerate(dict.fromkeys([*json.loads(attrs["levels"]), *used]))}
        codes = np.array([*(levels[level] for level in used), -1])[codes]
        return pd.Categorical.from_codes(codes, pd.Index(list(levels)), ordered=bool(attrs["ordered"]))
    return pd.array(values, dtype=attrs["type"]) if "type" in attrs else values.copy()


def to_coords(
    frame: pd.DataFrame, table: str, dims: tuple[str, ...], rows: Array, taken: Collection[str]
) -> dict[str, Any]:
    """`rows` is shaped like `dims`, and gives each cell's row. A name that is taken gets the table's as a prefix."""
    names = [str(name) for name in frame.columns]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"Column {twice!r} stands twice in the {table} table. Rename or drop one.")
    coords: dict[str, Any] = {}
    for position, name in enumerate(names):
        values, attrs = encode(frame.iloc[:, position])
        key = name
        while key in taken or key in coords or (key != name and key in names):
            key = f"{table}_{key}"
        coords[key] = xr.Variable(dims, values[rows], attrs | {"table": table, "column": name, "position": position})
    return coords


def members(dataset: xr.Dataset, table: str) -> dict[str, str]:
    """Each column of a table, in order, with the name of its coordinate."""
    found = [
        (v.attrs["position"], v.attrs["column"], str(k))
        for k, v in dataset.variables.items()
        if v.attrs.get("table") == table
    ]
    return {column: key for _, column, key in sorted(found)}
