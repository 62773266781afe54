"""A program's table and a sample sheet, made into log2 values of proteins."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from maxr._arrays import Array
from maxr._dataset.history import with_step
from maxr._dataset.layout import data_dataset
from maxr._dataset.scale_checks import look_logged
from maxr._errors import FileFormatError, listing, warn
from maxr._io.formats.proteins.recognition import ExportedTable, choose
from maxr._io.formats.proteins.report_rows import ReportRows, numbered
from maxr._io.formats.proteins.rollup import polished
from maxr._io.sheets.channel_list import ChannelList
from maxr._io.sheets.run_sheet import SampleLayout, arrange
from maxr._io.sheets.sheet import read_sheet
from maxr._io.text.source import PathLike

_LARGEST_LOG = 100


def read(
    path: PathLike,
    samples: PathLike | pd.DataFrame | None,
    quantity: str | None,
    protein: str | None,
    keep_contaminants: bool,
) -> xr.Dataset:
    sheet = None if samples is None else read_sheet(samples)
    table = ExportedTable(path)
    offered = table.quantities()
    chosen = choose(table, offered, quantity)
    others = [each.name for each in offered if each is not chosen]
    rows = ReportRows(table, chosen, protein, keep_contaminants)
    export, (protein_of, genes), (channel_of, channels) = chosen.export, rows.proteins(), rows.channels()
    arranged = arrange(channels, sheet, table.name, can_merge=bool(export.feature))
    logged = _is_logged(rows)
    # An NPX or a log ratio can be 0; among logged intensities it stands for none.
    zero_is_value = logged and (export.can_be_zero or bool((rows.values < 0).any()))
    seen = ~np.isnan(rows.values) & ((rows.values != 0) | zero_is_value) & (arranged.sample_of[channel_of] >= 0)
    if not seen.any():
        remedy = f"Give quantity= as one of {listing(others, 20)}" if others else "Check the search, and its export"
        raise FileFormatError(f"{table.name} has no {chosen.name!r} for these samples but zero. {remedy}.")
    values = _protein_values(rows, seen, logged, protein_of, genes.index, channel_of[seen], channels, arranged)
    grid = arranged.grid
    if (empty := np.isnan(values).all(axis=1)).any():
        warn(f"{table.name} has no {chosen.name!r} for {listing(grid.channels[empty])}. Leave those samples out.")
    facts: dict[str, Any] = {"program": export.program, "table": export.table, "quantity": chosen.name}
    facts |= {"other_quantities": others, "logged_already": logged, "protein": rows.protein}
    facts |= {"polished": bool(export.feature), "keep_contaminants": bool(keep_contaminants)}
    facts |= {"rows": rows.n_read, "total": rows.total, "dropped": rows.dropped} | arranged.facts
    return with_step(data_dataset(grid, genes, grid.place(values)), "read_proteins", path=path, **facts)


def _is_logged(rows: ReportRows) -> bool:
    """People log a column and keep its name, and TMT-Integrator can be told not to log."""
    values, name = rows.values, f"{rows.quantity.name!r} in {rows.table.name}"
    if rows.export.logged:
        if not (values > _LARGEST_LOG).any():
            return True
        warn(f"{name} is usually logged, but reaches {np.nanmax(values):.3g}, so it is logged now.")
    elif "Ratio" not in rows.quantity.name and look_logged(values[values != 0]):
        warn(
            f"{name} runs only up to {np.nanmax(values):.3g}, so it is taken to be log2 already. If it has another "
            "scale, give the program's own file."
        )
        return True
    if (values < 0).any():
        raise FileFormatError(
            f"{name} has the value {np.nanmin(values):g}, but an intensity cannot be negative. Write missing values as "
            "0, or leave them empty."
        )
    return False


def _protein_values(
    rows: ReportRows,
    seen: Array,
    logged: bool,
    protein_of: Array,
    proteins: pd.Index,
    channel_of: Array,
    channels: ChannelList,
    arranged: SampleLayout,
) -> Array:
    """(sample, protein). Each plex has its own spectra, so it is polished apart."""
    grid, row, values = arranged.grid, np.nonzero(seen)[0], rows.values[seen]
    sample, protein, plexed = arranged.sample_of[channel_of], protein_of[row], channels.dyes is not None
    keys = [protein, rows.features()[row], *([pd.factorize(channels.runs)[0][channel_of]] if plexed else [])]
    feature, first = numbered(keys)
    # The array and the column in which each sample is polished.
    n_samples = len(grid.channels)
    array_of, column_of = (grid.array_of, grid.dye_of) if plexed else (np.zeros(n_samples, int), np.arange(n_samples))
    cells = np.full((len(first), column_of.max() + 1), np.nan)
    place = feature * cells.shape[1] + column_of[sample]
    # The largest of several spectra could be another one in each channel.
    if rows.export.feature and not logged and (rows.export.repeats == "sum" or plexed):
        cells.flat[place] = np.bincount(place, values)[place]
    else:
        cells.flat[place] = values
        if (again := np.flatnonzero(~np.isclose(cells.ravel()[place], values, rtol=1e-6, atol=0))).size:
            if not rows.export.feature:
                raise FileFormatError(
                    f"{rows.table.name} has several values of {rows.quantity.name!r} for "
                    f"{proteins[protein[again[0]]]!r} in {grid.channels[sample[again[0]]]!r}. Give each repeat of the "
                    "sample its own name, or remove it."
                )
            np.maximum.at(cells.ravel(), place[again], values[again])
    table_of, tables = numbered([protein[first], array_of[sample[first]]])
    levels = np.full((array_of.max() + 1, cells.shape[1], len(proteins)), np.nan)
    heads = first[tables]
    levels[array_of[sample[heads]], :, protein[heads]] = polished(cells if logged else np.log2(cells), table_of)
    return levels[array_of, column_of]
