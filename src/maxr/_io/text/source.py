"""The bytes of a file, unpacked by what they are and not by the file's name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import Any, TypeAlias

from maxr._errors import FileFormatError, Unavailable

PathLike: TypeAlias = str | os.PathLike[str]

MOST_BYTES = 8 * 2**30
# Real tables shrink about 3 to 20 times. Small files may shrink by any amount.
MOST_EXPANSION, ALWAYS_ALLOWED = 100, 32 * 2**20
_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"Expected the path of a file, but got {type(path).__name__}. Give a str or a Path.")
    return Path(path).expanduser()


def existing_file(path: PathLike) -> Path:
    path = as_path(path)
    if path.is_dir():
        raise FileFormatError(f"{path} is a folder. Name a file in it.")
    if not path.exists():
        raise Unavailable(f"{path} does not exist. Check the name, and the folder that you are in.")
    return path


def read_bytes(path: PathLike) -> bytes:
    out = io.BytesIO()
    out.writelines(read_pieces(path))
    return out.getvalue()


def read_pieces(path: PathLike, size: int = 2**22) -> Generator[bytes, None, None]:
    path = existing_file(path)
    check_size(path, path.stat().st_size, path.stat().st_size)
    with path.open("rb") as file:
        opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, file.peek(8))), None)
        stream, unpacked = file if opener is None else opener(file), 0
        try:
            while piece := stream.read(size):
                unpacked += len(piece)
                check_size(path, unpacked, unpacked if opener is None else file.tell())
                yield piece
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            if opener is None:
                raise
            raise FileFormatError(f"{path} is compressed, but cut off or damaged ({error}). Copy it again.") from None


def check_size(path: PathLike, unpacked: int, packed: int) -> None:
    if unpacked > MOST_BYTES:
        raise FileFormatError(
            f"{path} holds over {MOST_BYTES >> 30} GiB, the limit. Split it, or use zarr and from_xarray."
        )
    if unpacked > max(ALWAYS_ALLOWED, MOST_EXPANSION * packed):
        raise FileFormatError(
            f"{path} unpacks to over {MOST_EXPANSION} times its size, the limit, which no real data do. "
            "If you trust it, unpack it yourself first."
        )
