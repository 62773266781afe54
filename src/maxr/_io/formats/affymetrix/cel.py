"""CEL files: text (version 3), binary (version 4) and Calvin.

Biopython reads the first two a cell at a time in Python, without the masks of version 4, and does not read Calvin.
"""

import re
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._errors import FileFormatError
from maxr._io.formats.affymetrix.binary import Cursor, check_chip_size, damaged, decode
from maxr._io.formats.affymetrix.sections import field, number, parse_rows, rows_of, sections
from maxr._io.text.source import PathLike, read_bytes


class Cel(NamedTuple):
    chip: str  # empty if the file does not say
    intensity: Array  # (y, x)
    flag: Array  # masked or outlying


def read_cel(path: PathLike) -> Cel:
    data = read_bytes(path)
    if data.startswith(b"\x40\0\0\0"):
        return _binary(Cursor(data, str(path), "<"))
    return _calvin(Cursor(data, str(path), ">")) if data.startswith(b"\x3b\x01") else _text(data, str(path))


def _chip_in(header: str) -> str:
    match = re.search(r"([^\s\x14]+)\.1sq", header[:10_000])
    return match[1] if match else ""


def _make(name: str, chip: str, cols: int, rows: int, values: Array, marked: list[Array]) -> Cel:
    """`marked` holds (cell, 2) lists of x and y."""
    check_chip_size(name, cols, rows)
    if len(values) != cols * rows or not np.isfinite(values).all():
        raise damaged(name, f"it has {np.isfinite(values).sum():,} intensities for {cols} x {rows} cells")
    flag = np.zeros(cols * rows, dtype=bool)
    for cells in marked:
        flag[_cell_numbers(name, cells, cols, rows)] = True
    return Cel(chip, values.astype(float).reshape(rows, cols), flag.reshape(rows, cols))


def _cell_numbers(name: str, cells: Array, cols: int, rows: int) -> Array:
    if ((cells < 0) | (cells >= [cols, rows])).any():
        raise damaged(name, "it lists a cell outside the chip")
    return cells.astype(np.int64) @ [1, cols]


def _text(data: bytes, name: str) -> Cel:
    parts = dict(sections(data, name, "CEL"))
    header, body = parts.get("HEADER", ""), parts.get("INTENSITY", "")
    cols, rows = number(header, "Cols", name), number(header, "Rows", name)
    check_chip_size(name, cols, rows)
    cells = parse_rows(
        rows_of(body), field(body, "CellHeader", name), {"X": np.int64, "Y": np.int64, "MEAN": float}, name
    )
    position = _cell_numbers(name, cells[["X", "Y"]].to_numpy(), cols, rows)
    if not np.array_equal(np.sort(position), np.arange(len(position))):
        raise damaged(name, "it lists a cell twice, or not at all")
    marked = []
    for body in (parts[title] for title in ("MASKS", "OUTLIERS") if title in parts):
        if n := number(body, "NumberCells", name):
            marked.append(parse_rows(rows_of(body), "X Y", {"X": np.int64, "Y": np.int64}, name).to_numpy())
            if len(marked[-1]) != n:
                raise damaged(name, f"it lists {len(marked[-1])} of {n} masked or outlying cells")
    return _make(name, _chip_in(header), cols, rows, cells["MEAN"].to_numpy()[np.argsort(position)], marked)


def _binary(cursor: Cursor) -> Cel:
    _, version, cols, rows, n_cells = cursor.numbers("5i")
    if version != 4:
        raise FileFormatError(
            f"{cursor.name} is a binary CEL of version {version}, not 4. Convert it, or copy it again."
        )
    header, _algorithm, _parameters = (cursor.string() for _ in range(3))
    _margin, n_outliers, n_masked, _n_subgrids = cursor.numbers("iIIi")
    # Programs disagree on whether columns or rows come first, but the header's text names them.
    named = re.search(r"(?s)Cols=(\d{1,9})\s.*?Rows=(\d{1,9})", header[:200])
    if named and (int(named[2]), int(named[1])) == (cols, rows):
        cols, rows = rows, cols
    cells = cursor.records([("mean", "<f4"), ("sd", "<f4"), ("pixels", "<i2")], n_cells)
    marked = cursor.records("<i2", 2 * (n_masked + n_outliers)).reshape(-1, 2)
    return _make(cursor.name, _chip_in(header), cols, rows, cells["mean"], [marked])


def _calvin_parameters(cursor: Cursor) -> dict[str, bytes]:
    parameters = {}
    for _ in range(cursor.count()):
        key, value, _type = cursor.string(wide=True), bytes(cursor.take(cursor.count())), cursor.string(wide=True)
        parameters[key] = value
    return parameters


def _calvin(cursor: Cursor) -> Cel:
    _, _, _n_groups, first_group = cursor.numbers("BBiI")
    kind, _file_id, _time, _locale = (
        cursor.string(),
        cursor.string(),
        cursor.string(wide=True),
        cursor.string(wide=True),
    )
    if kind != "affymetrix-calvin-intensity":
        raise FileFormatError(
            f"{cursor.name} holds {kind[:60]!r}, not one channel of CEL intensities. Give an expression array's CEL."
        )
    parameters = _calvin_parameters(cursor)
    cols, rows = (int.from_bytes(parameters.get(f"affymetrix-cel-{key}", b"")[:4], "big") for key in ("cols", "rows"))
    cursor.position = first_group
    _next_group, cursor_at, n_sets = cursor.numbers("IIi")
    values, marked = np.empty(0), []
    for _ in range(min(n_sets, 100)):
        cursor.position = cursor_at
        start, cursor_at = cursor.numbers("II")
        title, _ = cursor.string(wide=True), _calvin_parameters(cursor)
        columns = [(cursor.string(wide=True), *cursor.numbers("bi"))[1:] for _ in range(cursor.count())]
        n_rows, cursor.position = cursor.count(), start
        if title == "Intensity" and columns == [(6, 4)]:  # one float
            values = cursor.records(">f4", n_rows)
        elif title in ("Outlier", "Mask") and columns == [(2, 2)] * 2:  # two shorts
            marked.append(cursor.records(">i2", 2 * n_rows).reshape(-1, 2))
    return _make(
        cursor.name, decode(parameters.get("affymetrix-array-type", b""), wide=True), cols, rows, values, marked
    )
