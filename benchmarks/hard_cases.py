"""Where Fb's assumptions fail, and how it does on real experiments with labels that mean nothing."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from harness import DATA
from trials import TRIALS, design_of, score
from workloads import kidney, paigen, raw

import maxr

_MICE = TRIALS["3 v 3 mice, 3 arrays each"]
Case = Callable[[np.random.Generator], tuple[np.ndarray, pd.DataFrame, str, str]]


def _mice(spread: Callable[[np.random.Generator], np.ndarray]) -> Case:
    def case(rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame, str, str]:
        scale = spread(rng)[:, None]
        values = rng.normal(size=(len(scale), 18)) + rng.normal(size=(len(scale), 6)) @ _MICE.random[0].T
        values[: len(scale) // 10] += _MICE.effect
        return values * scale / 5, _MICE.design, _MICE.formula, "g"

    return case


def _wild_mice(rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame, str, str]:
    values, *rest = _mice(lambda rng: np.sqrt(20 / rng.chisquare(20, 2000)))(rng)
    values[-20:] += 3 * rng.normal(size=(20, 6)) @ _MICE.random[0].T
    return values, *rest


def _two_groups(spread: Callable[[np.random.Generator], np.ndarray]) -> Case:
    def case(rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame, str, str]:
        scale, g = spread(rng)[:, None], np.repeat([0, 1], 3)
        values = rng.normal(size=(len(scale), 6)) + 5.0 * g * (np.arange(len(scale)) < len(scale) / 10)[:, None]
        return values * scale / 5, design_of(g=g), "~ g", "g"

    return case


def _skewed(rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame, str, str]:
    t = np.exp(1.5 * np.linspace(-2, 2, 16) ** 3 / 4)
    values = rng.standard_t(3, (2000, 16)) / 5 + 1.5 * t / t.max() * (np.arange(2000) < 200)[:, None]
    return values, design_of(t), "~ t", "t"


def _clusters(rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(2000) < 0.2, 5.0, 1.0)


def _wild(rng: np.random.Generator) -> np.ndarray:
    return np.sqrt(20 / rng.chisquare(20, 2000)) * np.where(np.arange(2000) >= 1980, 10, 1)


CASES: dict[str, Case] = {
    "Two clusters of variances, 3 v 3": _two_groups(_clusters),
    "Two clusters of variances, 3 v 3 mice": _mice(_clusters),
    "1% of genes ten times as noisy, 3 v 3": _two_groups(_wild),
    "1% of genes ten times as noisy, 3 v 3 mice": _mice(_wild),
    "1% of genes vary wildly between mice": _wild_mice,
    "Heavy tails and a skewed covariate": _skewed,
    "30 genes, 3 v 3 mice": _mice(lambda rng: np.sqrt(4 / rng.chisquare(4, 30))),
}


def hard_case(name: str) -> list[dict]:
    rows = []
    for run in range(300 if name.startswith("30") else 30):
        values, design, formula, term = CASES[name](np.random.default_rng(run))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = maxr.MAData.from_frame(pd.DataFrame(values, columns=design.index), design)
            p = data.fit(formula).test(term, trend=False).to_frame()["p_tab"]
        rows.append({"case": name} | score(p, np.arange(len(p)) < len(p) // 10) | {"warned": float(bool(caught))})
    return rows


def _real() -> Iterator[tuple[str, maxr.MAData, str, str]]:
    yield "paigen", paigen(), "Dye + Strain + Diet + (1 | Array) + (1 | Sample)", "Sample"
    yield "abf1", raw("abf1").create_data(log=False), "Strain + (1 | Sample)", "Sample"
    yield "kidney", kidney(), "Dye + Sample + Array", "Array"
    folder = DATA / "proteins" / "fragpipe-tmt"
    tumours = maxr.read_proteins(folder / "ccRCC_prot_abundance_MD_3plex.tsv.gz", folder / "experiment_annotation.tsv")
    tumours = tumours.assign(patient=lambda design: design["sample"].str[:-2])
    yield "tumours", tumours, "condition + plex + (1 | patient)", "patient"


def fake_labels(n_labellings: int = 40) -> list[dict]:
    """Half of each experiment's units get one label, at random. A reference channel gets none."""
    rows = []
    for name, data, formula, unit in _real():
        grid = data.to_xarray()
        units = data.design[unit].astype(str).where(~grid["reference"].to_numpy()[grid["present"].to_numpy()])
        levels = units.dropna().unique()
        for run in range(n_labellings):
            fake = units.map(dict(zip(levels, np.random.default_rng(run).permutation(len(levels)) % 2))).map(
                {0: "a", 1: "b"}
            )
            try:
                with warnings.catch_warnings(action="ignore"):
                    p = data.assign(fake=fake).fit(f"~ fake + {formula}").test("fake").to_frame()["p_tab"]
            except maxr.DesignError:  # the labels fell just as a real factor's
                continue
            rows.append({"experiment": name} | score(p, np.zeros(len(p), dtype=bool)))
    return rows
