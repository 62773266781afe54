"""The commands for counts, cells and proteins."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import maxr
from maxr._cli import main

MIXED = "~ condition + (1 | donor)"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(*words):
    return main([*words, "--formula", MIXED, "--term", "condition", "--out", "out"])


def results(name="results"):
    return pd.read_csv(f"out/{name}.tsv", sep="\t")


def test_counts_from_a_table_with_gene_sets(tmp_path, capsys):
    counts = maxr.datasets.counts(400)
    table = counts.values.isel(dye=0).to_pandas().T
    table.assign(symbol=table.index.str.upper()).to_csv("counts.csv")
    counts.design[["sample", "donor", "condition"]].to_csv("samples.csv", index=False)
    sets = {"=up": counts.genes.query("true_effect > 0").index, "other": table.index[:30]}
    (tmp_path / "s.gmt").write_text(
        "".join("\t".join([name, "", *genes.str.upper()]) + "\n" for name, genes in sets.items())
    )
    assert command("counts", "counts.csv", "--samples", "samples.csv", "--lfc", "0.2", "--gene-sets", "s.gmt") == 0
    assert_allclose(results()["p_tab"], counts.fit(MIXED).test("condition", lfc=0.2).to_frame()["p_tab"], rtol=1e-5)
    assert results("gene_sets")["set"][0] == "'=up" and isinstance(maxr.load("out/test.nc"), maxr.MATest)
    printed = capsys.readouterr()
    assert "matched by 'symbol'" in printed.out and "warning" not in printed.err
    assert command("counts", "counts.csv") == 1 and "--samples" in capsys.readouterr().err


def test_counts_from_cells(tmp_path, capsys):
    cells = maxr.datasets.cells(300)
    cells.write_h5ad("cells.h5ad")
    assert command("counts", "cells.h5ad") == 1 and "--sample" in capsys.readouterr().err
    assert command("counts", "cells.h5ad", "--sample", "donor", "--sample", "condition", "--by", "cell_type") == 0
    tests = maxr.pseudobulk(cells, "sample", "cell_type").groupby("cell_type").fit(MIXED).test("condition")
    assert_allclose(results()["q_all"], tests.to_frame()["q_all"], rtol=1e-5)
    assert list(maxr.load("out/test.nc")) == list(tests) and "Monocyte" in (tmp_path / "out/report.html").read_text(
        "utf-8"
    )


def test_proteins_are_normalised_by_ratio_and_follow_their_peptides():
    data = maxr.datasets.proteins(300)
    table = np.exp2(data.values.isel(dye=0).to_pandas().T).fillna(0).add_prefix("LFQ intensity ")
    names = {"Protein IDs": table.index, "Majority protein IDs": table.index, "Peptides": data.genes["n_peptides"]}
    table.assign(**names, Reverse="").to_csv("proteinGroups.txt", sep="\t", index=False)
    data.design[["sample", "donor", "condition"]].to_csv("samples.csv", index=False)
    assert command("proteins", "proteinGroups.txt", "--samples", "samples.csv") == 0
    found = results().set_index("gene")["p_tab"]
    data = data.sel(gene=found.index).transform("ratio")
    assert_allclose(found, data.fit(MIXED).test("condition", trend="n_peptides").to_frame()["p_tab"], rtol=1e-4)


@pytest.mark.parametrize("route", ["counts", "cells", "proteins"])
def test_each_demo_finds_mostly_true_genes_and_is_quiet(route, tmp_path, capsys):
    assert main(["demo", route, "--out", "out"]) == 0
    found = results().query("q_tab <= 0.05")
    assert len(found) > 50 and found["differential"].mean() > 0.9
    assert (tmp_path / "out/report.html").exists() and "warning" not in capsys.readouterr().err


def test_plexes_need_their_term(capsys):
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(60), ["r1", "r2", "r3"], ["126", "127N", "128N", "129N"]])
    rows = index.to_frame(index=False, name=["protein", "Run", "Channel"]).assign(Charge=2, TechRepMixture=1)
    rows = rows.assign(
        ProteinName="P" + rows.pop("protein").astype(str),
        Mixture=rows["Run"],
        BioReplicate=rows["Run"] + rows["Channel"],
    )
    rows = rows.assign(PeptideSequence=rows["ProteinName"], PSM=rows["ProteinName"], Condition=["a", "b"] * 360)
    rows.assign(Intensity=rng.lognormal(10, 0.2, 720) * np.repeat(rng.lognormal(0, 1, 180), 4)).to_csv(
        "tmt.csv", index=False
    )
    for formula, warns in (
        ("~ Condition", True),
        ("~ Condition + (1 | Array)", False),
        ("~ Condition + Mixture", False),
    ):
        assert main(["proteins", "tmt.csv", "--formula", formula, "--term", "Condition", "--out", "out"]) == 0
        assert ("between the 3 plexes" in capsys.readouterr().err) == warns
