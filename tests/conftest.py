import itertools
import os
import shutil

import pytest
from shared_data import SHARED

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads only spin on the small dense formulas


def pytest_addoption(parser):
    parser.addoption("--every", type=int, default=1, help="run every Nth test of each file")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    files = itertools.groupby(items, lambda item: item.path)
    kept = [item for _, own in files for item in list(own)[:: config.getoption("every")]]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def pytest_runtest_setup(item):
    if item.get_closest_marker("reference") and not (SHARED / "reference").is_dir():
        _unavailable("needs the real data and R's answers in ../shared")


def _unavailable(reason):
    (pytest.fail if os.environ.get("MAXR_NO_SKIPS") else pytest.skip)(reason)


@pytest.fixture
def chromium():
    return shutil.which("chromium") or _unavailable("needs Chromium on the PATH")
