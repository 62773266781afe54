"""One slide's spots, whichever program measured them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from maxr._arrays import Array
from maxr._errors import FileFormatError, listing, warn
from maxr._io.text.table import Table


class Slide(NamedTuple):
    program: str
    dyes: list[str]
    place: pd.MultiIndex  # block, row and column
    spots: pd.DataFrame  # the grid and the annotation; `gene_id` if the file has IDs
    intensity: Array  # (dye, spot)
    background: Array | None
    flag: Array


def read_columns(
    table: Table, text: Mapping[str, int], numbers: Sequence[str], optional: Sequence[str] = ()
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Text columns under new names, and number columns by name."""
    if lacking := [name for name in numbers if table.position(name) is None]:
        raise FileFormatError(
            f"{table.text.at(table.header_line)}: there is no column {listing(lacking)}. Export the file with it, or "
            "choose another foreground=."
        )
    found = {name: position for name in (*numbers, *optional) if (position := table.position(name)) is not None}
    cells, values = table.read(list(text.values()), list(found.values()))
    return pd.DataFrame(dict(zip(text, cells)), index=range(len(table))), dict(zip(found, values.T))


def annotation_columns(table: Table, identifier: Sequence[str], others: Sequence[str]) -> dict[str, int]:
    named = {"gene_id": table.position(*identifier)} | {name: table.position(name) for name in others}
    return {name: position for name, position in named.items() if position is not None}


def whole_numbers(table: Table, values: Mapping[str, Array], names: Sequence[str]) -> list[Array]:
    for name in names:
        bad = ~((values[name] >= 0) & (values[name] < 2**31) & (values[name] % 1 == 0))
        if bad.any():
            raise FileFormatError(
                f"{table.at(int(bad.argmax()), table.position(name) or 0)}: this is no grid position. Export the file "
                "again."
            )
    return [values[name].astype(np.int64) for name in names]


def places(table: Table, block: Array, row: Array, col: Array) -> pd.MultiIndex:
    """A file that stops inside its last block was cut off: no format here says how many spots it holds."""
    place, text = pd.MultiIndex.from_arrays([block, row, col]), table.text
    if place.has_duplicates:
        twice = int(place.duplicated().argmax())
        raise FileFormatError(
            f"{text.at(table.rows[twice])}: a second spot at block {block[twice]}, row {row[twice]}, column "
            f"{col[twice]}. Export the file again."
        )
    sizes = np.unique(block, return_counts=True)[1]
    if len(sizes) > 1 and np.ptp(sizes[:-1]) == 0 and sizes[-1] < sizes[0]:
        last = block == block.max()
        message = f"{text.at(table.rows[-1])}: the last block has only {sizes[-1]} of {sizes[0]} spots, as if cut off."
        if not text.ends_in_newline or (sizes[0] == row.max() * col.max() and sizes[-1] < row[last].max() * col.max()):
            raise FileFormatError(message + " Copy it again.")
        warn(message + " Check it.")
    return place


def stacked(values: Mapping[str, Array], names: Sequence[str]) -> Array | None:
    return np.array([values[name] for name in names]) if set(names) <= set(values) else None
