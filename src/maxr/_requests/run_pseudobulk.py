"""From cells to a Dataset of their counts, summed for each sample and group."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from maxr._arrays import Array
from maxr._dataset.count_checks import why_not_counts
from maxr._dataset.history import with_step
from maxr._dataset.layout import data_dataset
from maxr._errors import DesignError, check_count, listing, suggest, warn
from maxr._io.anndata.cells import Cells, blocks_of, corner_of, differs_message, open_cells, where_counts_are
from maxr._io.sheets.sheet import sample_grid
from maxr._labels import as_text, make_unique, sorted_levels
from maxr._stats.preprocessing.sums import add_rows


def run_pseudobulk(source: Any, sample: Any, by: Any, layer: str | None, min_cells: int) -> xr.Dataset:
    min_cells = check_count("min_cells", min_cells, 0)
    sample = [sample] if isinstance(sample, str) or not np.iterable(sample) else list(sample)
    if not sample or not (by is None or isinstance(by, str)):
        raise DesignError("Give sample one or more obs columns, and by one or None. Join several into one for by.")
    with open_cells(source, layer) as cells:
        keys = _keys(cells.obs, list(dict.fromkeys([*sample, *([] if by is None else [by])])))
        sums, first, sizes = _sums(keys)
        names = make_unique(as_text("_".join(map(str, row)) for row in keys.iloc[first].itertuples(index=False)))
        large = sizes >= min_cells
        if not large.any():
            raise DesignError(
                f"No combination of {listing(keys.columns)} has {min_cells} cells; the largest has {sizes.max()}. Name "
                "the column of samples, not of cells, or lower min_cells."
            )
        groups = np.append(np.where(large, np.cumsum(large) - 1, -1), -1)[sums]
        design, varying = _design(cells.obs, keys, groups, first[large], names[large], sample)
        values = _summed(cells, groups, int(large.sum()), layer)
    lost = _lost_levels(keys.iloc[first], large, sample, by, min_cells)
    grid = sample_grid(design.assign(n_cells=sizes[large]), names[large])
    arguments = {"sample": sample, "by": by, "layer": layer, "min_cells": min_cells, "n_cells": int(sizes[large].sum())}
    found = {"too_few_cells": dict(zip(names[~large], sizes[~large])), "lost_levels": lost, "varying": varying}
    found |= {"repeated_names": int(n)} if (n := cells.var.index.duplicated().sum()) else {}  # type: ignore[dict-item]
    return with_step(data_dataset(grid, cells.var, values[:, None]), "pseudobulk", **arguments, **found)


def _keys(obs: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """As categories that are in use."""
    keys = {}
    for name in columns:
        if not isinstance(name, str) or name not in obs.columns:
            raise DesignError(f"obs has no column {name!r}. {suggest(name, obs.columns)}")
        column = obs[name].reset_index(drop=True)
        if column.isna().all():
            raise DesignError(f"No cell has a value for {name!r}. Fill it in, or choose another column.")
        if n_unknown := int(column.isna().sum()):
            warn(f"{n_unknown:,} of {len(column):,} cells have no {name!r}, and are left out.")
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        levels = sorted_levels(column)
        keys[name] = column.cat.set_categories(levels) if is_category else pd.Categorical(column, levels)
    return pd.DataFrame(keys)


def _sums(keys: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Each cell's sum, or -1; and each sum's first cell and number of cells."""
    sums = keys.groupby(list(keys.columns), observed=True).ngroup().fillna(-1).to_numpy(dtype=np.int64)
    found, first, sizes = np.unique(sums, return_index=True, return_counts=True)
    if found[-1] < 0:
        raise DesignError(f"No cell has all of {listing(keys.columns)}. Fill them in.")
    return sums, first[found >= 0], sizes[found >= 0]


def _design(
    obs: pd.DataFrame, keys: pd.DataFrame, groups: Array, first: Array, names: Array, sample: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns that are constant in every sum; and for each other one, a sum in which it is not."""
    used, columns, varying = np.flatnonzero(groups >= 0), {}, {}
    leader = first[groups[used]]
    for name, column in obs.items():
        column = keys.get(name, column)
        codes = column.cat.codes.to_numpy() if column.dtype == "category" else column.to_numpy()
        codes = codes if codes.dtype.kind in "biuf" else pd.factorize(column)[0]
        odd = (codes[used] != codes[leader]) & ~(pd.isna(codes[used]) & pd.isna(codes[leader]))
        mixed = np.flatnonzero(np.bincount(groups[used][odd], minlength=len(first)))
        if not len(mixed):
            columns[name] = column.array[first]
            continue
        varying[str(name)] = names[mixed[0]]
        # A column that is mostly constant, but differs between sums, describes samples and has a slip.
        if 2 * len(mixed) < len(first) and len(np.unique(codes[first])) > 1 and _of_samples(codes, keys, sample, first):
            warn(differs_message(str(name), names[mixed[0]], sample))
    return pd.DataFrame(columns), varying


def _of_samples(codes: Array, keys: pd.DataFrame, sample: Sequence[str], first: Array) -> bool:
    """Not a finer label of the cell types, which is also constant in most sums."""
    rows = keys.iloc[first]
    by_sample = pd.Series(codes[first], rows.index).groupby([rows[name] for name in sample], observed=True)
    return bool((by_sample.nunique() <= 1).mean() >= 0.5)


def _summed(cells: Cells, groups: Array, n_sums: int, layer: str | None) -> Array:
    out, judged = np.zeros((n_sums, len(cells.var))), False
    for rows, genes, block in blocks_of(cells.matrix):
        stored = block.data if scipy.sparse.issparse(block) else block
        if not stored.size:
            continue
        reason = why_not_counts(np.array([[stored.min()]])) if not stored.min() >= 0 else None
        # One block tells the scale, but a file may have been joined from counts and normalised values.
        if not reason and stored.dtype.kind == "f" and ((some := stored.reshape(-1)[::97]) != np.rint(some)).any():
            reason, judged = None if judged else why_not_counts(corner_of(block)), True
        if reason:
            hint = where_counts_are(cells.matrices, layer) or " Give an AnnData with the raw counts."
            raise ValueError(f"The values of {'X' if layer is None else f'layer {layer!r}'} {reason}.{hint}")
        add_rows(out[:, genes], groups[rows], block)
    return out


def _lost_levels(sums: pd.DataFrame, large: Array, sample: list[str], by: str | None, min_cells: int) -> dict[str, int]:
    """Warns of samples and groups that have no sum left. For each such group, how many samples had cells of it."""
    labels = {"samples": pd.Series(["_".join(map(str, row)) for row in sums[sample].itertuples(index=False)])}
    labels |= {} if by is None else {"groups": pd.Series(as_text(sums[by]))}
    lost = {what: each[~each.isin(each[large])].value_counts(sort=False) for what, each in labels.items()}
    for what, found in lost.items():
        if len(found):
            warn(
                f"The {what} {listing(found.index)} have no sum of {min_cells} cells, and are left out. See min_cells."
            )
    return {} if by is None else lost["groups"].to_dict()
