"""Design files: one row a channel, with every column a factor."""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from maxr._arrays import Array
from maxr._errors import DesignError, FileFormatError, listing, warn
from maxr._io.layout import ChannelGrid
from maxr._io.numbers import MISSING, decimal_mark, looks_numeric
from maxr._io.source import PathLike
from maxr._io.table import Table, name_key
from maxr._io.text import Text
from maxr._labels import as_text, sort_key

_STANDARD = {"array": "Array", "dye": "Dye", "sample": "Sample"}
# No-break spaces and full-width letters, which look like the plain ones.
_LOOKALIKES = dict.fromkeys([0xA0, 0x202F, 0x3000], 0x20) | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def factor(cells: Array) -> pd.Categorical:
    """Empty cells are missing, and so is NA among numbers. Among names, NA is a name."""
    levels = set(cells) - {""}
    if levels - MISSING and all(map(looks_numeric, levels - MISSING)):
        levels -= MISSING
    ordered = pd.Index(sorted(levels, key=sort_key))
    return pd.Categorical.from_codes(ordered.get_indexer(cells), ordered)


def read_sheet(source: PathLike | pd.DataFrame, expect: Collection[str] = ("array",)) -> tuple[pd.DataFrame, str]:
    """A table of factors with Array, Dye and Sample in their usual case, and what to call it in messages."""
    if isinstance(source, pd.DataFrame):
        frame, name = source.reset_index(drop=source.index.name is None or source.index.name in source), "The design"
    else:
        table = Table.find(Text(source), expect, ragged=True)
        frame, name = _factors(table), table.text.name
    known = {str(column) for column in frame.columns}
    standard = {column: _STANDARD.get(name_key(str(column)), column) for column in frame.columns}
    return frame.rename(columns={old: new for old, new in standard.items() if new not in known}), name


def _factors(table: Table) -> pd.DataFrame:
    columns: dict[str, pd.Categorical] = {}
    for position, (name, cells) in enumerate(zip(table.names, table.read(range(len(table.names)))[0])):
        if name in columns:
            raise FileFormatError(f"{table.text.at(table.header_line)}: column {name!r} stands twice. Rename one.")
        if name or cells.any():
            cells = _with_decimal_points(as_text(cell.translate(_LOOKALIKES) for cell in cells), table)
            _warn_of_slips(cells, table, position)
            columns[name or f"Column{position + 1}"] = factor(cells)
    return pd.DataFrame(columns)


def _warn_of_slips(cells: Array, table: Table, column: int) -> None:
    """A slip of the hand would be a level of its own. But AA and Aa may both be meant, if each is used again."""
    counts, first = Counter(cells), dict[object, str]()
    for cell, n in counts.most_common():
        kind, number, _ = sort_key(cell)
        usual = first.setdefault(" ".join(cell.casefold().rstrip(".").split()) if kind else number, cell)
        if usual != cell and (n == 1 or usual.casefold() != cell.casefold()):
            place = table.at(list(cells).index(cell), column)
            warn(f"{place}: {cell!r} and {usual!r} count as different levels. If they are one, spell them alike.")


def _with_decimal_points(cells: Array, table: Table) -> Array:
    """A column of numbers such as 0,5 gives the same levels, and the same covariate, as one with 0.5."""
    values = [cell for cell in cells if cell not in MISSING]
    if not all(looks_numeric(cell) and "." not in cell for cell in values):
        return cells
    try:
        mark = decimal_mark(values, str, table.text.separator == b";")
    except FileFormatError:  # harmless in a factor; as a covariate it is refused by name
        return cells
    return as_text(cell.replace(mark, ".") for cell in cells)


def is_reference(samples: pd.Series) -> Array:
    return np.array([sort_key(sample)[:2] == (0, 0.0) for sample in samples.astype(object)])


def design_grid(design: pd.DataFrame, name: str) -> ChannelGrid:
    """R/maanova's rules: Array is required, Spot and Label are reserved, and Sample 0 is the reference."""
    if "Array" not in design.columns:
        raise DesignError(
            f"{name} has no column 'Array', only {listing(design.columns)}. Add one that names each row's array."
        )
    for reserved in {"Spot", "Label"} & set(design.columns):
        raise DesignError(
            f"{name} has a column {reserved!r}, a name that models reserve for their own term. Rename it."
        )
    for column in [column for column in ("Array", "Dye") if column in design.columns]:
        if design[column].isna().any():
            raise DesignError(
                f"{name}: row {design[column].isna().argmax() + 1} of the table has no {column}. Fill it in, or "
                "remove the row."
            )
    arrays, dyes = as_text(design["Array"]), as_text(design["Dye"]) if "Dye" in design.columns else None
    labels = pd.Index(arrays if dyes is None or len(set(dyes)) == 1 else arrays + "." + dyes)
    if labels.has_duplicates:
        remedy = "Add a 'Dye' column if arrays have several channels." if dyes is None else "Give one row a channel."
        raise DesignError(f"{name} has more than one row for {labels[labels.duplicated()][0]!r}. {remedy}")
    reference = is_reference(design["Sample"]) if "Sample" in design.columns else None
    return ChannelGrid(design.set_axis(labels), arrays, dyes, reference)
