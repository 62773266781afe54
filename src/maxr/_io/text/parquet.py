"""Parquet files, through the optional pyarrow."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from maxr._errors import FileFormatError
from maxr._io.text.source import check_size

MAGIC = b"PAR1"


@contextmanager
def parquet_file(source: Any, name: str) -> Iterator[Any]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            f"{name} is a Parquet file, which needs pyarrow. Install maxr with its extra: pip install '.[parquet]'"
        ) from None
    try:
        with pyarrow.parquet.ParquetFile(source) as file:
            yield file
    except (pyarrow.ArrowException, OSError) as error:
        raise FileFormatError(f"{name} is a Parquet file, but cut off or damaged ({error}). Copy it again.") from None


def parquet_text(data: bytes, name: str) -> bytes:
    """The table as tab-separated text."""
    with parquet_file(io.BytesIO(data), name) as file:
        check_size(name, file.metadata.num_rows * file.metadata.num_columns // 8, len(data))
        frame = file.read().to_pandas(integer_object_nulls=True)
    labelled = frame.index.dtype.kind not in "iu" or frame.index.name is not None
    return frame.to_csv(sep="\t", index=labelled, lineterminator="\n").encode()
