import ast
import doctest
import operator
import re
import subprocess
import sys
from pathlib import Path

import maxr

PACKAGE = Path(maxr.__file__).parent
LAYERS = [
    ["_version", "_arrays", "_errors", "_seeds"],
    ["_labels", "_parallel"],
    ["_stats"],
    ["_design"],
    ["_analysis", "_io"],
    ["_objects"],
    ["_read", "_functions", "pl"],
    ["datasets", "_report"],
    ["_cli"],
    ["__init__", "__main__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports():
    for path in PACKAGE.rglob("*.py"):
        source = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "maxr":
                targets = [f"{node.module}.{alias.name}".removeprefix("maxr.") for alias in node.names]
                yield from ((source, target) for target in targets)


def test_imports_point_down():
    pairs = {(source.split(".")[0], target.split(".")[0]) for source, target in imports()}
    assert len(pairs) > 20
    assert {(a, b) for a, b in pairs if a != b and LEVEL[a] <= LEVEL[b]} == set()


def test_heavy_libraries_wait_until_they_are_needed():
    code = "import sys, maxr; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert not loaded & {
        "numba",
        "scipy.special",
        "matplotlib",
        "anndata",
        "formulaic",
        "distributed",
        "h5py",
        "jinja2",
    }


def test_the_public_names_are_the_documented_ones():
    page = (Path(__file__).parents[1] / "docs" / "api.rst").read_text(encoding="utf-8")
    documented = set(re.findall(r"^\.\. auto(?:function|class|exception):: (\S+)", page, re.MULTILINE))
    modules = (maxr, maxr.datasets, maxr.pl)
    public = {f"{module.__name__}.{name}" for module in modules for name in dir(module) if not name.startswith("_")}
    assert public - {"maxr.datasets", "maxr.pl"} == documented
    for name in documented:
        thing = operator.attrgetter(name.removeprefix("maxr."))(maxr)
        members = (
            [getattr(thing, member) for member in dir(thing) if not member.startswith("_")]
            if "_of" in dir(thing)
            else []
        )
        assert all(each.__doc__ for each in [thing, *members]), name


def test_the_examples_in_docstrings_run():
    runner = doctest.DocTestRunner()
    for module in [module for name, module in sys.modules.items() if name.startswith("maxr.")]:
        for example in doctest.DocTestFinder().find(module, globs={"maxr": maxr}):
            runner.run(example)
    assert runner.failures == 0 and runner.tries > 25
