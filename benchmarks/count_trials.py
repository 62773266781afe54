"""Simulated counts with known truth, tested by maxr, edgeR and voom."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE
from trials import design_of, score

import maxr

N_GENES, RUNS = 1500, 12
CASES = ("4 v 4 donors x 3, depths 30-fold apart", "4 v 4 donors x 3, one group 20 times deeper", "4 pairs")
PEERS = ("edgeR, donors summed or fixed", "voom with duplicateCorrelation")


def simulate(case: str, seed: int, log2_fold: float = 1.5) -> tuple[maxr.Counts, np.ndarray]:
    """Negative binomial counts, with a donor variance and a dispersion for each gene. The first tenth respond."""
    rng, true = np.random.default_rng(seed), np.arange(N_GENES) < N_GENES / 10
    donor = np.repeat(range(4), 2) if case == "4 pairs" else np.repeat(range(8), 3)
    group = np.tile([0, 1], 4) if case == "4 pairs" else donor // 4
    depth = [30 ** rng.uniform(-0.5, 0.5, len(donor)), 20 ** (group - 0.5), 1][CASES.index(case)]
    donors = rng.lognormal(-1.5, 0.6, (N_GENES, 1)) * rng.normal(size=(N_GENES, donor.max() + 1))
    effects = np.outer(true * rng.choice([-1, 1], N_GENES) * log2_fold, group - 0.5)
    mean = np.exp(rng.normal(4, 1.5, (N_GENES, 1)) + donors[:, donor]) * depth * 2**effects
    size, design = rng.chisquare(8, (N_GENES, 1)) / 0.3, design_of(d=donor, g=group)
    counts = pd.DataFrame(rng.negative_binomial(size, size / (size + mean)), columns=design.index)
    return maxr.Counts.from_frame(counts, design), true


def p_values(counts: maxr.Counts) -> np.ndarray:
    """NaN for genes that the filter drops, which so count against the power."""
    return counts.fit("~ g + (1 | d)").test("g").to_frame()["p_tab"].reindex(counts.genes.index).to_numpy()


def count_trial(case: str) -> list[dict]:
    runs = [simulate(case, seed) for seed in range(RUNS)]
    with tempfile.TemporaryDirectory() as folder:
        runs[0][0].design.to_csv(Path(folder) / "design", index=False)
        np.array([counts.values for counts, _ in runs]).tofile(Path(folder) / "values")
        subprocess.run(["Rscript", str(HERE / "count_trials.R"), folder, str(N_GENES)], check=True)
        theirs = np.fromfile(Path(folder) / "p").reshape(RUNS, len(PEERS), N_GENES)
    rows = []
    for (counts, true), peers in zip(runs, theirs):
        found = np.array([p_values(counts), *peers])
        shared = ~np.isnan(found).any(axis=0)
        for method, p in zip(("maxr", *PEERS), found):
            on_shared = {"power on shared genes": score(p[shared], true[shared])["power"]}
            rows.append({"design": case, "method": method} | score(p, true) | on_shared)
    return rows
