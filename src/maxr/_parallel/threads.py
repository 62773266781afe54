"""How many threads to use, and keeping BLAS from starting its own beside them."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

# What OpenMP, SLURM, Grid Engine, PBS and LSF allow a job.
_SHARED_LIMITS = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")


def thread_count() -> int:
    for name in ("MAXR_NUM_THREADS", "NUMBA_NUM_THREADS"):
        value = os.environ.get(name, "").strip()
        if value:
            if not value.isdecimal() or int(value) < 1:
                raise ValueError(f"{name} is {value!r}. Set it to a whole number of at least 1, or unset it.")
            return int(value)
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    shared = (os.environ.get(name, "").split(",")[0].strip() for name in _SHARED_LIMITS)
    return min(limits + [int(value) for value in shared if value.isdecimal() and int(value)] + _quotas())


@cache
def _quotas(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    """The cores that this process's control groups allow it, in either version of their layout."""
    groups, found = {"/"}, []
    with suppress(OSError):
        groups |= {line.split(":", 2)[-1] for line in membership.read_text().splitlines()}
    for group in {part for own in groups for part in (PurePosixPath(own), *PurePosixPath(own).parents)}:
        for folder, names in (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
            with suppress(OSError, ValueError):  # no such group, or "max"
                text = " ".join((root / folder / str(group).lstrip("/") / name).read_text() for name in names)
                quota, period = map(int, text.split())
                found += [math.ceil(quota / period)] if quota > 0 else []
    return found


class _BlasLimit:
    """The limit is mostly process-wide, so the first caller's is lifted only by the last one."""

    def __init__(self) -> None:
        self.controller: Any = None
        self.limit: Any = None
        self.reset()

    def reset(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def hand_over(self) -> None:
        """From threadpoolctl 3.8 on, the thread that last set OpenBLAS' limit would silently shut out all others."""
        for library in self.controller.lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()


_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.reset)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """One BLAS thread also makes every sum's rounding the same, on any number of cores."""
    from threadpoolctl import ThreadpoolController

    with _blas.lock:
        _blas.controller = _blas.controller or ThreadpoolController()
        # In each thread, since some builds have a limit a thread.
        own = _blas.controller.limit(limits=1, user_api="blas")
        _blas.limit = _blas.limit if _blas.users else own
        _blas.users += 1
        _blas.hand_over()
    try:
        yield
    finally:
        with _blas.lock:
            _blas.users -= 1
            if own is not _blas.limit:
                own.restore_original_limits()
            if not _blas.users:
                _blas.limit.restore_original_limits()
            _blas.hand_over()
