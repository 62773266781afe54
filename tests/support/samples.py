"""Small files in each vendor's format, written from the formats' documentation."""

import struct

import numpy as np

PLACES = [(block, row, col) for block in range(1, 5) for row in (1, 2) for col in (1, 2, 3)]
CHIP = np.arange(1, 25).reshape(4, 6) * 1.5  # (y, x): not square, so that a swap would show
PROBES = {"b_at": [(5, 0), (0, 2), (3, 0)], "007": [(1, 2)]}  # perfect matches; each mismatch is the cell below


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\r\n" for row in rows).encode()


def genepix(base=0, channels=("635", "532"), order=1):
    header = ["Block", "Column", "Row", "Name", "ID", "X", "Y"]
    header += [
        f"{kind}{c} {average}" for c in channels for kind, average in (("F", "Median"), ("F", "Mean"), ("B", "Median"))
    ]
    rows = [
        [b, c, r, f'"n{k}"', f"0{k}", 1000 * ((b - 1) % 2) + 100 * c, 1000 * ((b - 1) // 2) + 100 * r]
        + [value for d in range(len(channels)) for value in (base + 100 * (d + 1) + k, 7, 10 + d)]
        + ["Error", {0: -50, 1: 100}.get(k, 0)]
        for k, (b, r, c) in enumerate(PLACES)
    ]
    return lines(
        [["ATF", "1.0"], [1, 9], ['"Type=GenePix Results 3"'], [*header, "Log Ratio", "Flags"], *rows[::order]]
    )


def agilent(colours="gr"):
    header = ["FEATURES", "Row", "Col", "ProbeName", "gIsFeatNonUnifOL"]
    header += [f"{c}{kind}Signal" for c in colours for kind in ("Median", "BGMedian")]
    rows = [
        ["DATA", k // 3 + 1, k % 3 + 1, f"p{k}", int(k == 2), *[100 + k, 5, 200 + k, 6][: 2 * len(colours)]]
        for k in range(6)
    ]
    return lines(
        [["TYPE", "text"], ["FEPARAMS", "Protocol_Name"], ["DATA", "GE2"], ["*"], ["TYPE", "integer"], header, *rows]
    )


def spot():
    header = ["grid.r", "grid.c", "spot.r", "spot.c", "Gmean", "Rmean", "morphG", "morphR", "badspot"]
    return lines(
        [header, *([(b + 1) // 2, 2 - b % 2, r, c, 100 + k, 200 + k, 1, 2, 0] for k, (b, r, c) in enumerate(PLACES))]
    )


def gal():
    rows = [[b, c, r, f"id{k}", f"name {k}"] for k, (b, r, c) in enumerate(PLACES)]
    return lines(
        [["ATF", "1"], [1, 5], ['"Block1= 500, 500, 100"'], ["Block", "Column", "Row", "ID", "Name"], *rows[::-1]]
    )


def _header(chip):
    return f"Cols=6\nRows=4\nDatHeader=[1..2] x:CLS=1 \x14 \x14 {chip}.1sq \x14 6\n"


def cel_text(chip="Toy-1"):
    cells = "".join(f"{x:3}\t{y:3}\t{value}\t1.0\t 16\n" for (y, x), value in np.ndenumerate(CHIP))
    text = f"[CEL]\nVersion=3\n\n[HEADER]\n{_header(chip)}\n"
    text += f"[INTENSITY]\nNumberCells=24\nCellHeader=X\tY\tMEAN\tSTDV\tNPIXELS\n{cells}"
    return (
        text + "\n[MASKS]\nNumberCells=1\nCellHeader=X\tY\n0\t2\n\n[OUTLIERS]\nNumberCells=0\nCellHeader=X\tY\n"
    ).encode()


def cel_binary(chip="Toy-1"):
    strings = b"".join(
        struct.pack("<i", len(text)) + text.encode() for text in (_header(chip), "Percentile", "CellMargin:2")
    )
    cells = b"".join(struct.pack("<ffh", value, 1, 16) for value in CHIP.ravel())
    return (
        struct.pack("<5i", 64, 4, 6, 4, 24)
        + strings
        + struct.pack("<iIIi", 2, 0, 1, 0)
        + cells
        + struct.pack("<hh", 0, 2)
    )


def cel_calvin(chip="Toy-1"):
    def sized(data):
        return struct.pack(">i", len(data)) + data

    def wide(text):
        return struct.pack(">i", len(text)) + text.encode("utf-16-be")

    values = {
        "array-type": chip.encode("utf-16-be") + bytes(8),
        "cel-cols": struct.pack(">i", 6),
        "cel-rows": struct.pack(">i", 4),
    }
    header = sized(b"affymetrix-calvin-intensity") + sized(b"id") + wide("") + wide("en-US") + struct.pack(">i", 3)
    header += b"".join(
        wide(f"affymetrix-{key}") + sized(value) + wide("text/plain") for key, value in values.items()
    ) + bytes(4)
    out = struct.pack(">BBiI", 59, 1, 1, 10 + len(header)) + header
    out += struct.pack(">IIi", 0, len(out) + 12 + len(wide("Group")), 2) + wide("Group")
    sets = [
        ("Intensity", [(6, 4)], 24, CHIP.astype(">f4").tobytes()),
        ("Mask", [(2, 2)] * 2, 1, struct.pack(">hh", 0, 2)),
    ]
    for name, columns, n_rows, data in sets:
        head = (
            wide(name)
            + struct.pack(">iI", 0, len(columns))
            + b"".join(wide("c") + struct.pack(">bi", *c) for c in columns)
        )
        start = len(out) + 8 + len(head) + 4
        out += struct.pack(">II", start, start + len(data)) + head + struct.pack(">I", n_rows) + data
    return out


def _cells(probes):
    return [(atom, x, y + mismatch, "TA"[mismatch], "A") for atom, (x, y) in enumerate(probes) for mismatch in (1, 0)]


def cdf_text():
    text = f"[CDF]\nVersion=GC3.0\n\n[Chip]\nName=Toy-1\nRows=4\nCols=6\nNumberOfUnits={len(PROBES)}\n"
    for k, (name, probes) in enumerate(PROBES.items()):
        text += f"\n[Unit{k}]\nName=NONE\nNumberBlocks=1\n\n[Unit{k}_Block1]\nName={name}\nNumCells={2 * len(probes)}\n"
        text += "CellHeader=X\tY\tPBASE\tTBASE\tATOM\tREGION\n"
        text += "".join(
            f"Cell{n + 1}={x}\t{y}\t{p}\t{t}\t{atom}\t\n" for n, (atom, x, y, p, t) in enumerate(_cells(probes))
        )
    return text.encode()


def cdf_binary(version=1):
    out = struct.pack("<iiHHiii", 67, version, 6, 4, len(PROBES), 0, 0) + b"".join(
        struct.pack("64s", n.encode()) for n in PROBES
    )
    units, starts = b"", []
    for name, probes in PROBES.items():
        starts.append(len(out) + 4 * len(PROBES) + len(units))
        n = len(probes)
        units += struct.pack("<HBiiiiB", 1, 1, n, 1, 2 * n, 0, 2) + struct.pack(
            "<iiBBii64s", n, 2 * n, 2, 1, 0, 0, name.encode()
        )
        units += bytes(4 * (version - 1))
        for atom, x, y, p, t in _cells(probes):
            units += struct.pack("<iHHicc", atom, x, y, atom, p.encode(), t.encode()) + bytes(4 * (version - 1))
    return out + struct.pack(f"<{len(starts)}i", *starts) + units


def geo():
    return (
        b'!Series_title\t"A study"\n!Series_summary\t"Over\ntwo lines"\n\n!Sample_title\t"one"\t"two\nlines"\t"three"\n'
        b'!Sample_geo_accession\t"GSM1"\t"GSM2"\t"GSM3"\n'
        b'!Sample_characteristics_ch1\t"sex: F"\t"age: 40"\t"sex: M"\n'
        b'!Sample_characteristics_ch1\t"age: 30"\t""\t"age: NA"\n'
        b'!series_matrix_table_begin\n"ID_REF"\t"GSM1"\t"GSM2"\t"GSM3"\n007\t1.5\t\t-2\n"b"\tnull\t4\t5\n!series_matrix_table_end\n'
    )
