"""The simulated experiments of the calibration study."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from trials import score

import maxr

NOISES = ("normal", "heavy-tailed", "correlated")
# What is tested. Every gene also has a strong effect of whatever is not.
TERMS = {"main effect": ("A", None), "interaction": ("A:B", None), "contrast": ("A", "a1 - a2")}
STATISTICS = ("F1", "F2", "F3", "Fs", "Fm")
N_GENES, N_TRUE, N_SHUFFLES = 200, 20, 59
TRUE = np.arange(N_GENES) < N_TRUE
CELLS = list(itertools.product(["a1", "a2", "a3"], ["b1", "b2"]))


class Study(NamedTuple):
    design: pd.DataFrame
    effect: float  # chosen so that power is neither nil nor whole
    missing: float = 0.0

    @property
    def two_dye(self) -> bool:
        return "Dye" in self.design

    @property
    def formula(self) -> str:
        return "~ A * B + (1 | Unit)" + (" + Dye + (1 | Array)" if self.two_dye else "")


def _two_dye(partner: list[int]) -> pd.DataFrame:
    """Twelve samples, each on a dye swap with its partner. Sample -1 is the reference."""
    units = [unit for k, other in enumerate(partner) for unit in (k, other, other, k)]
    design = pd.DataFrame(
        [(unit, *(CELLS[unit % 6] if unit >= 0 else ("r", "r"))) for unit in units], columns=["Unit", "A", "B"]
    )
    return design.assign(Array=design.index // 2, Dye=np.resize(["Cy5", "Cy3"], len(design)), pooled=design["Unit"] < 0)


@cache
def studies() -> dict[str, Study]:
    def table(rows: object) -> pd.DataFrame:
        return pd.DataFrame(rows, columns=["Unit", "A", "B"])

    groups = ["a1"] * 3 + ["a2"] * 4 + ["a3"] * 6
    split = table([(k, a, b) for k, a in enumerate(groups) for b in ["b1", "b2", "b2", "b1"][: 2 + k % 3]])
    return {
        "reference": Study(_two_dye([-1] * 12), 6),
        "loop": Study(_two_dye([(k + 1) % 12 for k in range(12)]), 6),
        "nested one-dye": Study(table([(k, *CELLS[k % 6]) for k in range(18) for _ in range(2)]), 3.5),
        "paired": Study(table([(k, *cell) for k in range(5) for cell in CELLS]), 2.5),
        "split plot": Study(split, 3.5),
        "10% missing": Study(split, 3.5, missing=0.1),
    }


def simulate(name: str, noise: str, term: str, replicate: int) -> pd.DataFrame:
    """Genes x channels. The first N_TRUE genes have the tested effect."""
    study = studies()[name]
    design, key = study.design, [list(studies()).index(name), NOISES.index(noise), list(TERMS).index(term), replicate]
    rng = np.random.default_rng(key)

    def draw(labels: object) -> np.ndarray:
        codes = pd.factorize(np.asarray(labels))[0]
        shape = (N_GENES, codes.max() + 1)
        values = rng.standard_t(3, shape) / np.sqrt(3) if noise == "heavy-tailed" else rng.normal(size=shape)
        if noise == "correlated":  # ten sets of genes, correlated at 0.5
            values = (values + rng.normal(size=(10, shape[1]))[np.arange(N_GENES) % 10]) / np.sqrt(2)
        return values[:, codes]

    def strong(pattern: object) -> np.ndarray:
        return np.outer(rng.choice([-1, 1], N_GENES) * rng.uniform(2, 6, N_GENES), pattern)

    values = draw(design.index) + draw(design["Unit"]) * rng.uniform(0, 1.5, (N_GENES, 1))
    if study.two_dye:
        values += 2 * draw(design["Array"]) + strong(design["Dye"] == "Cy5") + strong(design["pooled"])
    a = design["A"].map({"a1": 0.5, "a2": -0.5}).fillna(0).to_numpy()
    b = design["B"].map({"b1": 1, "b2": -1}).fillna(0).to_numpy()
    values += (
        strong(b / 2) + (term != "main effect") * strong(design["A"] == "a3") + (term == "interaction") * strong(a)
    )
    values[:N_TRUE] += study.effect * np.outer(rng.choice([-1, 1], N_TRUE), a * b if term == "interaction" else a)
    values *= 0.2 * np.sqrt(8 / rng.chisquare(8, (N_GENES, 1)))
    values[rng.random(values.shape) < study.missing] = np.nan
    return pd.DataFrame(values)


def fitted(name: str, noise: str, term: str, replicate: int) -> maxr.MAFit:
    study = studies()[name]
    layout = {"array": "Array", "dye": "Dye", "reference": "pooled"} if study.two_dye else {}
    return maxr.MAData.from_frame(simulate(name, noise, term, replicate), study.design, **layout).fit(study.formula)


def analyse(name: str, noise: str, term: str, replicate: int, statistics: tuple[str, ...] = STATISTICS) -> list[dict]:
    fit, rows = fitted(name, noise, term, replicate), []
    test = fit.matest(*TERMS[term], statistics=statistics, n_perm=N_SHUFFLES, rng=replicate).to_xarray()
    for k, statistic in enumerate(statistics):
        table, pooled, family_wise = (test[kind].to_numpy()[:, 0, k] for kind in ("p_tab", "p_perm", "p_fwer"))
        cell = {"design": name, "noise": noise, "term": term, "statistic": statistic}
        rows.append(cell | {"p": "table"} | score(table, TRUE))
        rows.append(cell | {"p": "permutation"} | score(pooled, TRUE, family_wise))
    return rows
