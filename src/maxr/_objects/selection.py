"""Indexers to positions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from maxr._arrays import Array
from maxr._errors import listing, suggest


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
