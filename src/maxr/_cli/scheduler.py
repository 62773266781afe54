"""The Dask cluster that a command was given."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def cluster_at(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask. Install maxr with its extra: pip install '.[distributed]'") from None
    # Dask logs a lost scheduler as tracebacks, and maxr says it in a line.
    loggers = [
        logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith("distributed")
    ]
    for logger in loggers:
        logger.disabled = True
    try:
        try:
            client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise OSError(f"No Dask scheduler answers at {address}. Start one, or leave out --scheduler.") from None
        try:
            yield client
        finally:
            with suppress(Exception):
                client.close()
    finally:
        for logger in loggers:
            logger.disabled = False
