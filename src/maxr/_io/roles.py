"""What each column of a data file is: ID, grid position, intensity, flag or annotation."""

import re
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._errors import DesignError, FileFormatError, listing, suggest, warn
from maxr._io.layout import ChannelGrid
from maxr._io.matching import array_spellings, match_by_name, named_dye, words
from maxr._io.table import Table, name_key

_GRID_NAMES = {
    "metarow": ("metarow", "blockrow", "gridrow", "gridr"),
    "metacol": ("metacol", "metacolumn", "blockcol", "blockcolumn", "gridcol", "gridcolumn", "gridc"),
    "row": ("row", "spotrow", "spotr"),
    "col": ("col", "column", "spotcol", "spotcolumn", "spotc"),
}
_ID_NAMES = (
    "gene_id",
    "cloneid",
    "probeid",
    "probesetid",
    "idref",
    "id",
    "proteinid",
    "probeset",
    "probe",
    "clone",
    "gene",
    "protein",
)
_OTHER_ANNOTATION = re.compile(
    r"|name|block|index|description|symbol|accession|(gene|entrez|clone|probe|spot|feature).*id"
)


class Roles(NamedTuple):
    id: int | None
    grid: dict[str, int]
    intensity: Array  # one column a design row
    flags: dict[int, int]  # array: column
    matched: str


def assign_roles(
    table: Table, channels: ChannelGrid, id_column: str | int | None, first: str | int | None, flags: bool | None
) -> Roles:
    names, everything = table.names, range(len(table.names))
    grid = {
        role: column for role, spellings in _GRID_NAMES.items() if (column := table.position(*spellings)) is not None
    }
    identifier = table.position(*_ID_NAMES) if id_column is None else _given(table, "id_column", id_column)
    named_flags = [column for column in everything if re.search(r"\bflag(s|ged)?\b", words(names[column]))]
    start = 0 if first is None else _given(table, "first_intensity", first)
    free = [c for c in everything[start:] if c not in {identifier, *grid.values(), *named_flags}]
    found, how = match_by_name(channels, {column: names[column] for column in free})
    numeric = [
        c for c in free if table.is_numeric(c) and ((c == start and first is not None) or not _is_annotation(table, c))
    ]
    flag_columns = [column for column in named_flags if column >= start]
    if (found >= 0).all():
        matched = f"by name ({how})"
        if flags and not flag_columns:
            flag_columns = [found[channels.array_of == array].max() + 1 for array in range(len(channels.arrays))]
        spare = [c for c in numeric if c > found.min() and c not in {*found, *flag_columns}]
        spare += [c for c in numeric if c < found.min() and _shape(names[c]) in {_shape(names[k]) for k in found}]
        if spare:
            warn(
                f"{table.text.name}: the design has no row for {listing(names[c] for c in spare)}, kept as annotation."
            )
    else:
        matched, named = "by position", found
        found, unnamed_flags = _by_position(table, channels, numeric, bool(flag_columns), flags, first is not None)
        flag_columns += unnamed_flags
        _check_position(table, channels, found, named, identifier if id_column is None else None)
    if identifier is None:
        identifier = _first_label_column(
            table, [c for c in everything if c not in {*found, *grid.values(), *flag_columns}], found.min()
        )
    return Roles(
        identifier, grid, found, {} if flags is False else _flags_of(table, channels, found, flag_columns), matched
    )


def _given(table: Table, argument: str, column: str | int) -> int:
    if isinstance(column, int | np.integer) and 0 <= column < len(table.names):
        return int(column)
    position = table.names.index(column) if column in table.names else table.position(str(column))
    if position is None:
        raise FileFormatError(
            f"{table.text.name} has no column {column!r} for {argument}; give a name, or a position from 0. "
            + suggest(column, table.names)
        )
    return position


def _shape(name: str) -> str:
    return re.sub(r"\d+", "0", words(name))


def _is_annotation(table: Table, column: int) -> bool:
    key = name_key(table.names[column])
    return bool(_OTHER_ANNOTATION.fullmatch(key)) or key in map(name_key, _ID_NAMES)


def _first_label_column(table: Table, left: list[int], first_intensity: int) -> int | None:
    labels = [c for c in left if table.sample[1][:, c].any() and (not table.is_numeric(c) or c == 0 < first_intensity)]
    varied = [c for c in labels if 2 * len(set(table.sample[1][:, c])) > len(table.sample[0])]
    return next(iter(varied or [c for c in labels if c < first_intensity]), None)


def _by_position(
    table: Table, channels: ChannelGrid, numeric: list[int], flags_named: bool, flags: bool | None, start_given: bool
) -> tuple[Array, list[int]]:
    """The format's own order: each array's dyes side by side, perhaps followed by its flag."""
    n_channels, n_arrays = len(channels.channels), len(channels.arrays)
    if (np.diff(channels.array_of) < 0).any():
        raise DesignError(
            f"The columns of {table.text.name} are not named after the design's arrays, so they are taken in order, "
            "but the design's rows for one array are not adjacent. Name the columns as Array.Dye, or sort the design."
        )
    while len(numeric) > n_channels and not table.sample[1][:, numeric[0]].any():
        numeric = numeric[1:]  # an annotation column left empty
    if not flags_named and len(numeric) == n_channels + n_arrays:
        at = np.cumsum(np.bincount(channels.array_of) + 1) - 1
        candidates = [numeric[k] for k in at]
        if flags is not None or len(set(table.sample[1][:, candidates].ravel()) | {"0"}) <= min(
            8, len(table.sample[0]) // 2
        ):
            return np.delete(numeric, at), candidates
    if len(numeric) != n_channels or (flags and not flags_named):
        hint = "" if start_given else ", or give first_intensity= and flags="
        raise FileFormatError(
            f"{table.text.at(table.header_line)}: {len(numeric)} columns hold intensities "
            f"({listing((table.names[c] for c in numeric), 4) or 'none'}), but the design has {n_channels} rows, "
            f"for {n_arrays} arrays. Give one design row a channel{hint}."
        )
    return np.array(numeric), []


def _check_position(table: Table, channels: ChannelGrid, found: Array, named: Array, identifier: int | None) -> None:
    """Whatever the names do tell must agree with the order."""
    if identifier is not None and identifier > found.max():
        raise FileFormatError(
            f"{table.text.at(table.header_line)}: the IDs stand after the intensities, so the columns' order is in "
            "doubt. Put the annotation first, or name the columns as Array.Dye."
        )
    for row, column in enumerate(found):
        dye = named_dye(table.names[column], channels.dyes)
        if named[row] not in (-1, column) or dye not in (None, channels.dye_of[row]):
            raise DesignError(
                f"{table.text.at(table.header_line)}: by position, column {table.names[column]!r} would be design row "
                f"{row + 1}, {channels.channels[row]!r}, but the names say otherwise, and no column is named after "
                f"{listing(channels.channels[named < 0], 3)}. Name the columns as Array.Dye, or put the design in "
                "their order."
            )


def _flags_of(table: Table, channels: ChannelGrid, intensity: Array, columns: list[int]) -> dict[int, int]:
    """A flag belongs to the array that it names, or else to the one that it follows."""
    by_name = {spelling: k for k, array in enumerate(channels.arrays) for spelling in array_spellings(array)}
    follows = dict(zip(intensity + 1, channels.array_of))
    stems = {
        c: re.sub(r"\bflag(s|ged)?\b", "", words(name)).strip() for c, name in enumerate(table.names) if c in columns
    }
    owner = {by_name[stem]: column for column, stem in stems.items() if stem in by_name}
    if len(owner) < len(channels.arrays):
        owner = {follows[column]: column for column in stems if column in follows}
    if owner and len(owner) < len(channels.arrays) and len(columns) > 1:
        bare = [array for k, array in enumerate(channels.arrays) if k not in owner]
        warn(f"{table.text.name} has flag columns, but none for {listing(bare)}, whose spots count as not flagged.")
    return owner
