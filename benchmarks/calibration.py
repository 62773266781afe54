"""The calibration study, beside limma. It writes docs/calibration.tsv and the tables of docs/calibration.md.

Usage: python benchmarks/calibration.py
"""

import itertools
import os
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HERE, publish, table
from studies import N_GENES, NOISES, TERMS, analyse, score, simulate, studies

REPLICATES = {"normal": 200, "heavy-tailed": 50, "correlated": 50}
RATES = ["size 5%", "size 0.5%", "FWER", "FDP", "power"]


def limma(name: str, noise: str, term: str) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        studies()[name].design.to_csv(Path(folder) / "design", index=False)
        np.array([simulate(name, noise, term, k) for k in range(REPLICATES[noise])]).tofile(Path(folder) / "values")
        subprocess.run(["Rscript", str(HERE / "calibration.R"), folder, term, str(N_GENES)], check=True)
        cell = {"design": name, "noise": noise, "term": term, "statistic": "limma", "p": "table"}
        return [cell | score(p) for p in np.fromfile(Path(folder) / "p").reshape(-1, N_GENES)]


def run_cell(cell: tuple[str, str, str]) -> list[dict]:
    with warnings.catch_warnings(action="ignore"):
        return [row for k in range(REPLICATES[cell[1]]) for row in analyse(*cell, k)] + limma(*cell)


def _percent(rows: pd.DataFrame, by: list[str], errors: bool = False) -> str:
    groups = rows.groupby(by, sort=False)[RATES]
    cells = (100 * groups.mean()).map("{:.1f}".format)
    if errors:
        cells += " ± " + (100 * groups.sem()).map("{:.1f}".format)
    return table([*by, *RATES], cells.reset_index().to_numpy().tolist())


def main() -> None:
    os.environ |= {"MAXR_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor() as pool:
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
    main()
