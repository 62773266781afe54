"""R/maanova's `rawdata` and `madata` objects, from .RData or .rds files."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from maxr._arrays import Array
from maxr._dataset.history import with_step
from maxr._dataset.layout import GRID, centred, raw_dataset
from maxr._dataset.replicates import create
from maxr._errors import FileFormatError, check_choice, listing
from maxr._io.sheets.sheet import design_grid, factor
from maxr._io.text.source import PathLike, read_bytes
from maxr._labels import as_text

_IDS = ("cloneid", "probeid")


def read(path: PathLike, name: str | None) -> xr.Dataset:
    found = _experiments(path)
    if name is None and len(found) > 1:
        raise FileFormatError(f"{path} holds the experiments {listing(found)}. Choose one with name=.")
    if name is not None:
        check_choice("name", name, found)
    name = name or next(iter(found))
    try:
        dataset = _convert(found[name], f"The design of {name!r}")
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise FileFormatError(f"{path}: {name!r} lacks its data or design ({error!r}). Make it again in R.") from None
    return with_step(dataset, "read_rdata", path=path, name=name)


def _experiments(path: PathLike) -> dict[str, dict[str, Any]]:
    import rdata

    def constructor(kind: str) -> Any:
        return lambda fields, attrs: {str(key): value for key, value in fields.items()} | {"class": kind}

    constructors: Any = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **{kind: constructor(kind) for kind in ("rawdata", "madata")},
    }
    data = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # about classes and encodings of objects that we do not need
            parsed = rdata.parser.parse_file(io.BytesIO(data), extension=".rda" if data.startswith(b"RD") else ".rds")
            objects = rdata.conversion.convert(parsed, constructors, default_encoding="utf-8")
    except Exception as error:  # the parser has no error type of its own
        raise FileFormatError(
            f"{path} is no R data file, or is damaged ({error}). Save it again with save()."
        ) from None
    objects = objects if data.startswith(b"RD") else {"object": objects}
    found = {str(name): it for name, it in objects.items() if isinstance(it, dict) and isinstance(it.get("class"), str)}
    if not found:
        raise FileFormatError(
            f"{path} holds no R/maanova rawdata or madata, only {listing(objects)}. Save one of those."
        )
    return found


def _text(values: Any) -> Array:
    """As R prints them: a whole number has no decimals, and a missing value is empty."""
    cells = pd.Series(np.ma.masked_array(values).tolist() if isinstance(values, np.ndarray) else values, dtype=object)
    return as_text("" if pd.isna(v) else int(v) if isinstance(v, float) and v.is_integer() else v for v in cells)


def _matrix(values: Any) -> Array:
    return np.ma.filled(np.ma.masked_array(values, dtype=float), np.nan)


def _convert(fields: dict[str, Any], name: str) -> xr.Dataset:
    design = pd.DataFrame({str(column): factor(_text(cells)) for column, cells in fields.pop("design").items()})
    grid, values = design_grid(design, name), _matrix(fields.pop("data"))
    flag = np.nan_to_num(_matrix(fields.pop("flag"))).T != 0 if fields.get("flag") is not None else None
    if values.shape[1:] != (len(design),) or (flag is not None and flag.shape != (len(grid.arrays), len(values))):
        raise FileFormatError(
            f"{name} has {len(design)} rows, which its data or flags do not match. Make it again in R."
        )
    n_rep = int(np.ravel(fields.get("n.rep", 1))[0]) if fields["class"] == "madata" else 1
    spots = pd.DataFrame(index=as_text(range(1, len(values) + 1)))
    for key, column in fields.items():
        if key == "colmeans" or np.ndim(column) != 1 or len(column) not in (len(values), len(values) / n_rep):
            continue
        repeats = len(values) // len(column)
        if key.lower() in _IDS:
            spots.index = pd.Index(np.repeat(_text(column), repeats))
        else:
            spots[key] = np.repeat(np.asarray(column, dtype=np.int64) if key in GRID else _text(column), repeats)
    raw = raw_dataset(grid, spots, grid.place(values.T), flag)
    return raw if fields["class"] == "rawdata" else centred(create(raw, n_rep, None, False, None))
