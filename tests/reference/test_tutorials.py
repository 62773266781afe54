import os
import subprocess
import sys
from pathlib import Path

import pytest
from shared_data import DATA

pytestmark = pytest.mark.slow

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.mark.reference
@pytest.mark.parametrize("name", sorted(page.stem for page in (DOCS / "tutorials").glob("*.md")))
def test_tutorial_runs(name):
    command = [sys.executable, str(DOCS / "run_tutorials.py"), "--check", name]
    done = subprocess.run(command, env=os.environ | {"MAXR_DATA_DIR": str(DATA)}, capture_output=True, text=True)
    assert done.stdout == f"{name}.md ran\n", done.stderr
