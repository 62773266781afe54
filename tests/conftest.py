import os

import pytest
from shared_data import SHARED

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_runtest_setup(item):
    if item.get_closest_marker("reference") and not (SHARED / "reference").is_dir():
        if os.environ.get("MAXR_REQUIRE_REFERENCE"):
            pytest.fail("the reference data are required, but there is no folder ../shared")
        pytest.skip("needs the real data and R's answers in ../shared")
