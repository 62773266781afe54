"""Writing files whole or not at all, and text that a spreadsheet will not run."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from maxr._errors import Unavailable
from maxr._io.source import PathLike, as_path

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


@contextmanager
def replacing(*paths: PathLike) -> Iterator[list[Path]]:
    """Yield a temporary path beside each path. They take the real names only once all are written."""
    targets = [as_path(path).resolve() for path in paths]
    for target in targets:
        if target.is_dir():
            raise ValueError(f"{target} is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise Unavailable(f"The folder {target.parent} does not exist. Make it first.")
    if len(set(targets)) < len(targets):
        raise ValueError(f"{targets[0]} is given for two files. Give each its own name.")
    drafts = [target.with_name(f".{uuid.uuid4().hex[:12]}.part") for target in targets]
    try:
        yield drafts
        for draft in drafts:
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
        for draft, target in zip(drafts, targets):
            draft.replace(target)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def inert(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from taking text for a formula."""
    is_risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_risky else cell


def write_table(frame: pd.DataFrame, path: Path, *, index: bool = True) -> None:
    safe = frame.rename(index=inert, columns=inert).rename_axis(index=inert(frame.index.name))
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(inert))
    safe.to_csv(path, sep="\t", index=index, lineterminator="\n", encoding="utf-8")
