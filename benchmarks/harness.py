"""Timing, peak memory, the R peers, and the tables that the benchmarks write into docs/."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("MAXR_DATA_DIR", HERE.parents[1] / "shared" / "data"))
REPEATS = 5


class Row(NamedTuple):
    work: str
    ours: str
    peer: str = ""
    result: str = ""


def seconds(value: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size or unit == "µs":
            return f"{value / size:.3g} {unit}"
    raise AssertionError


def timed(work: Callable[[], Any], repeats: int = REPEATS) -> tuple[float, float]:
    """The first call's time, and the median of the next ones."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return times[0], float(np.median(times[1:] or times))


def in_new_process(work: str, setup: str = "", **environment: str) -> tuple[float, float, float]:
    """The work's seconds; and the process's peak memory in MB, before the work and after it."""
    code = f"""
import re, time
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e6
{setup}
before, start = peak(), time.perf_counter()
{work}
print(time.perf_counter() - start, before, peak())
"""
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # or every import could be timed with Python's own compiling
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=HERE, env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    elapsed, before, after = map(float, done.stdout.split()[-3:])
    return elapsed, before, after


def in_r(peer: str, values: np.ndarray, table: pd.DataFrame | None = None, *arguments: str) -> float:
    """The median seconds of one of the functions in peers.R, on one core, without starting R or reading the data."""
    # preprocessCore cannot start its threads under OpenBLAS; the other peers get whichever BLAS R has.
    plain = [str(path) for name in ("blas", "lapack") for path in Path("/usr/lib").glob(f"*/{name}")]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if peer == "polish":
        environment["R_LD_LIBRARY_PATH"] = ":".join([*plain, "/usr/lib/R/lib"])
    with tempfile.TemporaryDirectory() as folder:
        np.asarray(values, dtype=float).T.tofile(Path(folder) / "values")
        (pd.DataFrame({"none": [0]}) if table is None else table).to_csv(Path(folder) / "table", index=False)
        command = ["Rscript", str(HERE / "peers.R"), peer, folder, str(len(values)), *arguments]
        return float(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout.split()[-1])


def machine() -> str:
    cpu = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    script = 'for (p in c("lme4", "limma")) cat(p, format(packageVersion(p)), ""); cat("on R", format(getRversion()))'
    peers = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True).stdout
    ours = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "pandas", "statsmodels"))
    hardware = f"{cpu[1] if cpu else platform.machine()}, {os.cpu_count()} cores"
    return f"{hardware}. Python {platform.python_version()}, {ours}; {peers}."


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def publish(page: str, section: str, text: str) -> None:
    """Replace what stands between the section's two marks in a page of docs/."""
    path = HERE.parent / "docs" / page
    pattern = re.compile(rf"(<!-- {section} -->\n).*?(<!-- end {section} -->)", re.DOTALL)
    updated, found = pattern.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text(encoding="utf-8"))
    if found != 1:
        raise SystemExit(f"docs/{page} has no marks for {section!r}.")
    path.write_text(updated, encoding="utf-8")
