"""The public readers."""

import pandas as pd

from maxr._io import madata, rdata
from maxr._io.source import PathLike
from maxr._objects.data import MAData
from maxr._objects.raw import RawData


def read_madata(
    data: PathLike,
    design: PathLike | pd.DataFrame,
    *,
    id_column: str | int | None = None,
    first_intensity: str | int | None = None,
    flags: bool | None = None,
) -> RawData:
    """Read R/maanova's data and design files, as text or .xlsx.

    Columns are detected, and matched to design rows by name where the names allow it. What was decided stands in
    the result's ``history`` and ``summary()``. ``Sample`` 0 is the reference. Design columns are factors.

    Args:
        data: One row a spot: annotation, then each array's dyes side by side, optionally followed by its flag.
        design: One row a channel, with ``Array``, and optionally ``Dye``, ``Sample`` and any factors.
        id_column: The column of IDs, by name or by position from 0.
        first_intensity: The first column of intensities, by name or by position from 0.
        flags: True if a flag column follows each array, whatever its name; False to ignore flag columns.
    """
    return RawData._of(madata.read(data, design, id_column, first_intensity, flags))


def read_rdata(path: PathLike, name: str | None = None) -> RawData | MAData:
    """Read R/maanova's ``rawdata`` as RawData, or its ``madata`` as MAData, from an .RData or .rds file.

    `name` chooses the object where the file holds several.
    """
    dataset = rdata.read(path, name)
    return (MAData if "values" in dataset else RawData)._of(dataset)
