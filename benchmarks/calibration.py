"""The calibration study, beside limma. It writes docs/calibration.tsv and the tables of docs/calibration.md.

Usage: python benchmarks/calibration.py [study] [trials]
"""

import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE, publish, table
from studies import N_GENES, NOISES, TERMS, TRUE, analyse, simulate, studies
from trials import TRIALS, score
from trials import simulate as simulate_trial

REPLICATES = {"normal": 200, "heavy-tailed": 50, "correlated": 50}
TRIAL_RUNS = 100
RATES = ["size 5%", "size 0.5%", "FWER", "FDP", "power"]


def limma(name: str, noise: str, term: str) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        studies()[name].design.to_csv(Path(folder) / "design", index=False)
        np.array([simulate(name, noise, term, k) for k in range(REPLICATES[noise])]).tofile(Path(folder) / "values")
        subprocess.run(["Rscript", str(HERE / "calibration.R"), folder, term, str(N_GENES)], check=True)
        cell = {"design": name, "noise": noise, "term": term, "statistic": "limma", "p": "table"}
        return [cell | score(p, TRUE) for p in np.fromfile(Path(folder) / "p").reshape(-1, N_GENES)]


def run_cell(cell: tuple[str, str, str]) -> list[dict]:
    with warnings.catch_warnings(action="ignore"):
        return [row for k in range(REPLICATES[cell[1]]) for row in analyse(*cell, k)] + limma(*cell)


def run_trial(name: str) -> list[dict]:
    trial, rows = TRIALS[name], []
    for run in range(TRIAL_RUNS):
        data, true = simulate_trial(trial, run)
        fit = data.fit(trial.formula)
        for shuffle in ["sample"] + ["flip"] * (not trial.right):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                test = fit.matest(trial.term, trial.contrast, statistics="Fs", n_perm=100, shuffle=shuffle, rng=run)
            found, how = test.to_frame(), json.loads(test.to_xarray().attrs["shuffles"])[0]["shuffled"]
            cell = {"design": name, "shuffles": re.search("between levels|within|signs|$", how)[0] or "free"}
            rows.append(cell | score(found["p_perm"], true, found["p_fwer"]) | {"warned": float(bool(caught))})
    return rows


def _percent(rows: pd.DataFrame, by: list[str], errors: bool = False) -> str:
    rates = [name for name in [*RATES, "warned"] if name in rows]
    groups = rows.groupby(by, sort=False)[rates]
    cells = (100 * groups.mean()).map("{:.1f}".format)
    if errors:
        cells += " ± " + (100 * groups.sem()).map("{:.1f}".format)
    return table([*by, *rates], cells.reset_index().to_numpy().tolist())


def trials(pool: ProcessPoolExecutor) -> None:
    rows = pd.DataFrame([row for cell in pool.map(run_trial, TRIALS) for row in cell])
    publish("calibration.md", "trials", _percent(rows, ["design", "shuffles"], errors=True))


def study(pool: ProcessPoolExecutor) -> None:
    cells = [(name, noise, term) for noise, name, term in itertools.product(NOISES, studies(), TERMS)]
    rows = pd.DataFrame([row for cell in pool.map(run_cell, cells) for row in cell])
    groups = rows.groupby(["noise", "design", "term", "statistic", "p"], sort=False)[RATES]
    (100 * groups.mean().join(groups.sem().add_suffix(" se"))).round(2).to_csv(
        HERE.parent / "docs" / "calibration.tsv", sep="\t"
    )
    default = rows.query("statistic == 'Fs' and p == 'permutation'")
    publish("calibration.md", "defaults", _percent(default.query("noise == 'normal'"), ["design", "term"], errors=True))
    publish("calibration.md", "noise", _percent(default, ["noise"], errors=True))
    publish("calibration.md", "everything", _percent(rows, ["noise", "statistic", "p"]))
    tables = rows.query("noise == 'normal' and p == 'table' and statistic in ['Fs', 'Fm', 'limma']")
    publish("calibration.md", "tables", _percent(tables, ["design", "statistic"]))


if __name__ == "__main__":
    os.environ |= {"MAXR_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor() as workers:
        for part in sys.argv[1:] or ["study", "trials"]:
            {"study": study, "trials": trials}[part](workers)
