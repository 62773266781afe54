"""Counts and cells, beside lmerTest, edgeR with voom, and scanpy."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
from harness import DATA, HERE, Row, in_new_process, in_r, seconds, timed
from models import against
from workloads import by_gene, cohort

import maxr

TWO_TERMS = "~ x + (1 | d) + (1 | b)"


def _many_samples() -> Row:
    logs, rng = cohort(20_000, missing=0), np.random.default_rng(0)
    values = rng.poisson(np.exp(rng.normal(5.5, 1, (20_000, 1)) + 0.25 * by_gene(logs)))
    counts = maxr.Counts.from_frame(pd.DataFrame(values, columns=logs.design.index), logs.design)
    times, data = timed(lambda: counts.fit(TWO_TERMS).test("x").to_frame(), 1), counts.create_data(TWO_TERMS)
    both = np.vstack([by_gene(data)[:30], data.weights.to_numpy()[:, 0, :30].T])
    each = in_r("tested", both, data.design, "y " + TWO_TERMS) / 30
    work = "20,000 genes x 240 samples, two random terms: counts to table"
    return against(work, times, data.values.sizes["gene"], "`lmerTest`, one gene", each)


def _whole_process() -> Row:
    def run(*command: str) -> None:
        subprocess.run(command, check=True, capture_output=True)

    files = [str(DATA / "counts" / "rhinovirus" / f"{name}.tsv.gz") for name in ("counts", "samples")]
    with tempfile.TemporaryDirectory() as folder:
        model = ["--formula=~ virus + (1 | ptID)", "--term=virus", f"--out={folder}"]
        ours = timed(lambda: run(sys.executable, "-m", "maxr", "counts", files[0], "--samples", files[1], *model), 3)[1]
        peer = timed(lambda: run("Rscript", str(HERE / "voom.R"), *files, folder), 0)[1]
    beside = f"edgeR and voom with `duplicateCorrelation`: {seconds(peer)}"
    return Row("`maxr counts` on rhinovirus, with its report", seconds(ours), beside, f"{peer / ours:.1f}x faster")


def _write_cells(path: Path, n_cells: int = 10**6, n_genes: int = 20_000, per_cell: int = 250) -> None:
    """40 samples of 10 cell types, in no order."""
    rng, step = np.random.default_rng(0), 50_000
    obs = {
        name: pd.Categorical(rng.integers(n, size=n_cells).astype(str)) for name, n in (("sample", 40), ("type", 10))
    }
    frames = pd.DataFrame(obs).rename(index=str), pd.DataFrame(index=range(n_genes)).rename(index=str)
    anndata.AnnData(None, *frames).write_h5ad(path)
    gap = n_genes // per_cell
    genes = (np.arange(per_cell) * gap + rng.integers(gap, size=(step, per_cell))).ravel()
    with h5py.File(path, "a") as file:
        x = file.create_group("X")
        x.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": (n_cells, n_genes)})
        x["indptr"] = np.arange(n_cells + 1, dtype=np.int32) * per_cell
        for name, block in (
            ("data", rng.geometric(0.5, len(genes)).astype(np.float32)),
            ("indices", genes.astype(np.int32)),
        ):
            stored = x.create_dataset(name, (n_cells * per_cell,), block.dtype)
            for start in range(0, len(stored), len(block)):
                stored[start : start + len(block)] = block


def _pseudobulk() -> Row:
    with tempfile.TemporaryDirectory() as folder:
        _write_cells(path := Path(folder) / "cells.h5ad")
        ours, _, peak = min(
            in_new_process(f"maxr.pseudobulk({str(path)!r}, 'sample', 'type')", "import anndata, maxr")
            for _ in range(2)
        )
        work = f"sc.get.aggregate(sc.read_h5ad({str(path)!r}), ['sample', 'type'], 'sum')"
        peer, _, theirs = in_new_process(work, "import scanpy as sc")
        title = f"`pseudobulk` of a million cells, from a sparse h5ad of {path.stat().st_size / 1e9:.1f} GB"
    beside = f"`read_h5ad` and `sc.get.aggregate`: {seconds(peer)}, peak {theirs:,.0f} MB"
    return Row(title, f"{seconds(ours)}, peak {peak:.0f} MB", beside, f"{peer / ours:.1f}x faster")


def counts() -> Iterator[Row]:
    yield _many_samples()
    yield _whole_process()
    yield _pseudobulk()
