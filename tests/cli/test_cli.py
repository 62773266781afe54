import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from builders import nested
from numpy.testing import assert_allclose

import maxr
from maxr._cli import main

MODEL = ["--formula", "~ group", "--random", "~ donor", "--term", "group"]


@pytest.fixture
def files(tmp_path):
    design = nested().assign(Array=[f"a{k}" for k in range(18)], age=np.arange(18) % 7)
    ids = ["=SUM(A1)", "@x", "007", "<script>", *(f"g{k}" for k in range(26))]
    values = pd.DataFrame(np.random.default_rng(0).lognormal(5, 1, (30, 18)), ids, design["Array"])
    values.rename_axis("ID").to_csv(tmp_path / "data.txt", sep="\t")
    design.to_csv(tmp_path / "design.txt", sep="\t", index=False)
    return [str(tmp_path / "data.txt"), str(tmp_path / "design.txt")]


def results(folder):
    return pd.read_csv(folder / "results.tsv", sep="\t", index_col=0)


def test_run_writes_the_apis_table(files, tmp_path):
    options = ["--formula", "~ group + age", "--covariate", "age", "--n-perm", "50", "--seed", "3", "--no-log"]
    assert main(["run", *files, *MODEL, *options, "--out", str(tmp_path / "a" / "b")]) == 0
    fit = maxr.read_madata(*files).create_data(log=False).fit("~ group + age + (1 | donor)", covariate="age")
    expected, table = fit.matest("group", n_perm=50, rng=3).adj_pval().to_frame(), results(tmp_path / "a" / "b")
    assert list(table.columns) == list(expected.columns)
    assert_allclose(table[["F", "p_perm", "q_perm"]], expected[["F", "p_perm", "q_perm"]])
    assert list(table.index[:4]) == list(table["gene_id"][:4]) == ["'=SUM(A1)", "'@x", "007", "<script>"]


def test_demo_finds_the_planted_genes(tmp_path):
    done = subprocess.run([sys.executable, "-m", "maxr", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and all(line.startswith("maxr: compiling") for line in done.stderr.splitlines())
    table = results(tmp_path / "maxr-demo")
    assert table["differential"][table["q_perm"] <= 0.05].mean() > 0.9 < (table["q_perm"] <= 0.05).sum() / 150


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--term", "Group"], "Did you mean 'group'"),
        (["--formula", "~ strain"], "no column 'strain'"),
        (["--n-rep", "7"], "do not divide"),
        (["--n-perm", "-5"], "n_perm is -5"),
    ],
)
def test_an_error_is_one_message_and_leaves_nothing(files, tmp_path, capsys, change, message):
    assert main(["run", *files, *MODEL, *change, "--out", str(tmp_path / "new" / "out")]) == 1
    error = capsys.readouterr().err
    assert error.count("maxr: error: ") == 1 and message in error and "Traceback" not in error
    assert not (tmp_path / "new").exists()


def test_a_failed_run_keeps_earlier_results(files, tmp_path, capsys):
    out = tmp_path / "out"
    out.mkdir()
    (out / "results.tsv").write_text("earlier")
    assert main(["run", files[0], "nowhere.txt", *MODEL, "--out", str(out)]) == 1
    assert "nowhere.txt does not exist" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in out.iterdir()} == {"results.tsv": "earlier"}
    assert main(["run", *files, *MODEL, "--out", files[0]]) == 1
