"""GEO series matrix files."""

import numpy as np
import pandas as pd
import xarray as xr

from maxr._dataset.history import with_step
from maxr._dataset.layout import ChannelGrid, data_dataset
from maxr._errors import FileFormatError, warn
from maxr._io.sheets.sheet import factor
from maxr._io.text.lines import Text
from maxr._io.text.source import PathLike
from maxr._io.text.table import Table
from maxr._labels import as_text

_KEPT = ("title", "source_name_ch1", "source_name_ch2")


def read(path: PathLike) -> xr.Dataset:
    text = Text(path)
    marks = {line.strip(b" " + text.separator).lower(): i for i, line in enumerate(text.lines) if line.startswith(b"!")}
    begin, end = marks.get(b"!series_matrix_table_begin"), marks.get(b"!series_matrix_table_end")
    if begin is None or end is None:
        raise FileFormatError(
            f"{text.name} has no line !series_matrix_table_{'begin' if begin is None else 'end'}, so it is cut off, "
            "or no series matrix. Download the series' _series_matrix.txt.gz again."
        )
    filled = [index for index in range(begin + 1, end) if not text.is_blank(index)]
    if len(filled) < 2:
        raise FileFormatError(
            f"{text.name}: the series has no table, as is usual for sequencing. Get the values from its supplementary "
            "files."
        )
    table = Table(text, filled[0], end)
    if len(table.names) < 2 or len(set(table.names)) < len(table.names):
        raise FileFormatError(f"{text.at(filled[0])}: the header must name each sample once. Download the file again.")
    (ids,), values = table.read([0], range(1, len(table.names)))
    if np.fmax.reduce(values, axis=None) > 100:
        warn(
            f"{text.name} has values up to {np.nanmax(values):g}, so they seem not to be logged. "
            "Use .transform('log2')."
        )
    grid = ChannelGrid(_design(text, begin, table.names[1:]), None, None)
    return with_step(data_dataset(grid, pd.DataFrame(index=ids), grid.place(values.T)), "read_geo", path=path)


def _design(text: Text, stop: int, samples: list[str]) -> pd.DataFrame:
    """A sample that lacks a characteristic shifts its later ones up a line, so they are matched by key."""
    found: dict[str, dict[int, str]] = {}
    accessions = samples
    for index in (index for index in range(stop) if text.lines[index].startswith(b"!Sample_")):
        tag, *cells = text.cells(index)
        tag, cells = (
            tag.removeprefix("!Sample_"),
            [cell[1:-1] if cell[:1] == cell[-1:] == '"' else cell for cell in cells],
        )
        if tag not in (*_KEPT, "geo_accession") and not tag.startswith("characteristics"):
            continue
        if len(cells) < len(samples) or any(cells[len(samples) :]):
            raise FileFormatError(
                f"{text.at(index)}: {len(cells)} cells for {len(samples)} samples. Download the file again."
            )
        if tag == "geo_accession":
            accessions = cells[: len(samples)]
            continue
        for position, cell in enumerate(cells):
            key, value = _characteristic(tag, cell)
            if value:
                known = found.setdefault(key, {})
                known[position] = f"{known[position]}; {value}" if position in known else value
    if sorted(accessions) != sorted(samples):
        raise FileFormatError(f"{text.name} describes other samples than its table has. Download the file again.")
    columns = {key: factor(as_text(known.get(k, "") for k in range(len(samples)))) for key, known in found.items()}
    return pd.DataFrame(columns, index=accessions).loc[samples]


def _characteristic(tag: str, cell: str) -> tuple[str, str]:
    key, colon, value = (part.strip() for part in cell.partition(":"))
    if tag in _KEPT or not (colon and key):
        return tag, cell
    key = f"{key}_ch2" if tag.endswith("ch2") else key
    return f"characteristic_{key}" if key in (*_KEPT, "Array", "Dye") else key, value
