"""Tables that survive h5ad and zarr, and come back with their names and types."""

from typing import Any

import numpy as np
import pandas as pd

from maxr._labels import as_text, make_unique, sorted_levels

Changes = dict[str, dict[str, str]]


def legal_keys(names: Any) -> list[str]:
    """Both formats read / as a folder, and keep `_index` for themselves."""
    keys = (str(name).replace("/", "|").replace("\\", "|") for name in names)
    return list(make_unique(as_text(f"{key}_" if key in ("_index", "", ".", "..") else key for key in keys)))


def in_memory(table: Any) -> pd.DataFrame:
    """obs or var, also of an AnnData that is read lazily."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def writable(frame: pd.DataFrame) -> tuple[pd.DataFrame, Changes]:
    """The table as AnnData can write it, and what to undo. Writing makes text categorical, so that is noted too."""
    out, changes = {}, {}
    for key, (name, column) in zip(legal_keys(frame.columns), frame.items()):
        changes[key] = {"name": str(name)}
        mixed = column.dtype == "category" and column.cat.categories.inferred_type.startswith("mixed")
        if mixed:
            column = column.cat.rename_categories(str)
        elif column.dtype == "category":
            column = column.cat.rename_categories(pd.Index(column.cat.categories.tolist()))
        elif pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
            if column.dtype.kind == "f" or "[" in column.dtype.name:  # of these, AnnData writes Int64 and boolean alone
                changes[key]["type"] = column.dtype.name
                column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)
        elif not pd.api.types.is_numeric_dtype(column):
            changes[key]["type"] = "text" if column.dtype == object or column.dtype.name == "str" else column.dtype.name
            column = column.astype(object).map(str, na_action="ignore")
            if not column.is_unique or column.isna().any():  # in our order, which AnnData's own would change
                column = column.astype(pd.CategoricalDtype(pd.Index(sorted_levels(column), dtype=str)))
        out[key] = column.array if column.dtype != object else column.to_numpy()
    return pd.DataFrame(out, pd.Index(frame.index, name=None).rename(None)), changes


def restored(frame: pd.DataFrame, changes: Changes) -> pd.DataFrame:
    out = {}
    for key, column in frame.items():
        change = changes.get(str(key), {})
        if "type" in change and not (column.dtype == "category" and _reordered(column)):
            column = pd.Series(column.to_numpy(dtype=object, na_value=np.nan), column.index)
            column = column if change["type"] == "text" else column.astype(change["type"])
        out[change.get("name", key)] = column.array if column.dtype != object else column.to_numpy()
    return pd.DataFrame(out, frame.index)


def _reordered(column: pd.Series) -> bool:
    """Whether the user has given the levels an order of their own."""
    return column.cat.ordered or sorted_levels(column) != sorted_levels(column.astype(object))
