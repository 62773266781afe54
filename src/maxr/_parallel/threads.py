"""How many threads to use, and keeping BLAS from starting its own beside them."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def thread_count() -> int:
    for name in ("MAXR_NUM_THREADS", "NUMBA_NUM_THREADS"):
        value = os.environ.get(name, "").strip()
        if value:
            if not value.isdecimal() or int(value) < 1:
                raise ValueError(f"{name} is {value!r}. Set it to a whole number of at least 1, or unset it.")
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _BlasLimit:
    """The limit is process-wide, so the first caller sets it and the last one lifts it."""

    def __init__(self) -> None:
        self.controller: Any = None
        self.limit: Any = None
        self.reset()

    def reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0


_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.reset)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """One BLAS thread also makes every sum's rounding the same, on any number of cores."""
    from threadpoolctl import ThreadpoolController

    with _blas.lock:
        if not _blas.users:
            _blas.controller = _blas.controller or ThreadpoolController()
            _blas.limit = _blas.controller.limit(limits=1, user_api="blas")
        _blas.users += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.users -= 1
            if not _blas.users:
                _blas.limit.restore_original_limits()
