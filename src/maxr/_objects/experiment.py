"""What RawData and MAData share."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from maxr._arrays import Array
from maxr._errors import listing, suggest
from maxr._io import columns
from maxr._io.layout import ANNOTATION, DESIGN, design_table, feature_dim
from maxr._objects.base import Labelled, count, shortened, view_of


class Designed(Labelled):
    __slots__ = ()

    @property
    def design(self) -> pd.DataFrame:
        """A copy of the design: one row a channel, array by array."""
        return design_table(self._data)


class Experiment(Designed):
    __slots__ = ()
    _variable = ""

    @property
    def flag(self) -> xr.DataArray:
        """True where a spot is flagged on an array."""
        return view_of(self._data["flag"])

    def sel(self, indexers: Mapping[str, Any] | None = None, **more: Any) -> Self:
        """Select by label, as xarray does, but never drop a dimension. The offsets stay as they are."""
        return self._select("sel", {**(indexers or {}), **more})

    def isel(self, indexers: Mapping[str, Any] | None = None, **more: Any) -> Self:
        """Select by position, as xarray does, but never drop a dimension. The offsets stay as they are."""
        return self._select("isel", {**(indexers or {}), **more})

    def _select(self, step: str, indexers: dict[str, Any]) -> Self:
        positions = {dim: select(self._data, dim, wanted, by_label=step == "sel") for dim, wanted in indexers.items()}
        selected = self._data.isel(positions)
        present = selected["present"].to_numpy()
        if not present.any():
            raise ValueError("None of the selected arrays has one of the selected dyes. Select channels that exist.")
        if not present.all():
            selected = selected.isel(array=present.any(axis=1), dye=present.any(axis=0))
        return self._then(selected, step, **indexers)

    def _headline(self) -> str:
        return " x ".join(count(size, str(dim)) for dim, size in self._data[self._variable].sizes.items())

    def _facts(self) -> dict[str, str]:
        data, values = self._data, self._data[self._variable].data
        facts = {
            "dyes": shortened(data["dye"].to_numpy()),
            "design": shortened(columns.members(data, DESIGN), 12),
            f"{feature_dim(data)}s": shortened(columns.members(data, ANNOTATION), 12),
        }
        if data["reference"].any():
            facts["reference"] = count(int(data["reference"].sum()), "channel")
        if isinstance(values, np.ndarray):
            missing = np.isnan(values)[data["present"].to_numpy()]
            facts["missing"] = (
                f"{missing.sum():,} values ({missing.mean():.1%}); {int(data['flag'].sum()):,} spots flagged"
            )
        else:
            facts["values"] = f"lazy, in {count(values.npartitions, 'chunk')}"
        return facts | {"history": shortened(step["step"] for step in self.history)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        design = self.design
        rows = {name: (column.nunique(), shortened(column.dropna().unique(), 6)) for name, column in design.items()}
        return {"Design": pd.DataFrame.from_dict(rows, orient="index", columns=["distinct", "values"])}


def select(dataset: xr.Dataset, dim: str, wanted: Any, *, by_label: bool = True) -> Array:
    """The positions that an indexer picks along a dimension: at least one, and none twice."""
    if dim not in dataset.indexes:
        raise ValueError(f"There is no dimension {dim!r}. {suggest(dim, dataset.indexes)}")
    index = dataset.indexes[dim]
    if isinstance(wanted, slice):
        ends = [
            end if end is None or not by_label else _look_up(index, dim, [end])[0]
            for end in (wanted.start, wanted.stop)
        ]
        picked = pd.RangeIndex(len(index)).slice_indexer(*ends, wanted.step) if by_label else wanted
        positions = np.arange(len(index))[picked]
    else:
        keys = np.atleast_1d(np.asarray(sorted(wanted) if isinstance(wanted, set | frozenset) else wanted))
        if keys.dtype == bool:
            keys = np.flatnonzero(_aligned(wanted, keys, index, dim))
        elif by_label:
            keys = _look_up(index, dim, keys)
        elif len(keys) and (keys.dtype.kind not in "iu" or keys.min() < -len(index) or keys.max() >= len(index)):
            raise ValueError(
                f"{dim} has positions 0 to {len(index) - 1}, but got {listing(keys, 4)}. Use .sel() for labels."
            )
        positions = keys.astype(int) % len(index)
    if positions.ndim != 1 or not len(positions):
        raise ValueError(f"The selection of {dim}s is empty, or not a flat list. Select at least one.")
    if len(np.unique(positions)) < len(positions):
        twice = index[positions][pd.Index(positions).duplicated()][0]
        raise ValueError(f"The {dim} {twice!r} is selected twice, but labels are unique. Select it once.")
    return positions


def _aligned(wanted: Any, mask: Array, index: pd.Index, dim: str) -> Array:
    if mask.shape != index.shape:
        raise ValueError(f"The mask has {mask.size} entries, but there are {len(index)} {dim}s. Give one for each.")
    labels = wanted.index if isinstance(wanted, pd.Series) else getattr(wanted, "indexes", {}).get(dim)
    if labels is not None and labels.is_unique and index.isin(labels).all():
        return mask[labels.get_indexer(index)]
    return mask


def _look_up(index: pd.Index, dim: str, keys: Any) -> Array:
    keys = [str(key) for key in np.ravel(keys)]
    positions = index.astype(str).get_indexer(keys)
    if (positions < 0).any():
        unknown = np.array(keys)[positions < 0]
        raise UnknownLabel(f"There is no {dim} {listing(unknown, 4)}. {suggest(unknown[0], index[:5000])}")
    return positions


class UnknownLabel(KeyError, ValueError):
    """A KeyError as in xarray, and a ValueError as for all bad input."""

    __str__ = ValueError.__str__
