"""Look for designs on which the default test misses its level, among random small ones with no true gene.

Usage: python benchmarks/search.py [test|matest|both [N_DESIGNS [FIRST_SEED]]]
It fails if any design misses without a warning.
"""

import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from harness import publish, table
from trials import Trial, design_of, dummies, simulate

import maxr

N_DESIGNS, LEVEL, LIMIT = 400, 0.005, 0.01
Generator = np.random.Generator


def _trial(rng: Generator, design: pd.DataFrame, formula: str, tests: list, random: list, layout: tuple = ()) -> Trial:
    term, contrast = tests[rng.integers(len(tests))]
    scaled = tuple(z * rng.choice([0.3, 1, 1, 3]) for z in random)
    missing = rng.choice([0, 0, 0, 0.1, 0.25])
    return Trial(design, formula, term, contrast, np.zeros(len(design)), scaled, missing=missing, layout=layout)


def _groups(rng: Generator, n: int) -> np.ndarray:
    """Two or three groups of unequal size."""
    k = rng.integers(2, 4)
    return rng.permutation(np.r_[np.resize(np.arange(k), min(n, 2 * k)), rng.integers(k, size=max(n - 2 * k, 0))])


_ONE_FACTOR = [("g", None), ("g", "g1 - g0")]


def unbalanced(rng: Generator) -> Trial:
    n = rng.integers(5, 13)
    g = _groups(rng, n)
    d = np.repeat(range(n), rng.integers(1, 4, n) + rng.choice([0, 4]) * (g == 0))
    extra = rng.choice(["", " + t"])
    return _trial(
        rng, design_of(rng.normal(size=len(d)), d=d, g=g[d]), f"~ g{extra} + (1 | d)", _ONE_FACTOR, [dummies(d)]
    )


def partly_paired(rng: Generator) -> Trial:
    n = rng.integers(3, 11)
    d = np.repeat(range(n), rng.integers(2, 7, n))
    g = np.where(rng.random(len(d)) < rng.choice([0.1, 0.4, 1]), _groups(rng, len(d)), _groups(rng, n)[d])
    if rng.random() < 0.25:
        return _trial(rng, design_of(d=d, g=g), "~ g + (1 | d) + (1 | d:g)", _ONE_FACTOR, [dummies(d), dummies(d, g)])
    return _trial(rng, design_of(d=d, g=g), "~ g + (1 | d)", _ONE_FACTOR, [dummies(d)])


def nested(rng: Generator) -> Trial:
    n_sites = rng.integers(3, 8)
    site = np.repeat(range(n_sites), rng.integers(2, 5, n_sites))
    mixed = rng.random(len(site)) < rng.choice([0, 0.3, 1])
    g = np.where(mixed, np.arange(len(site)) % 2, _groups(rng, n_sites)[site])
    d = np.repeat(range(len(site)), rng.integers(1, 4, len(site)))
    random = [dummies(site[d]), dummies(d)]
    return _trial(rng, design_of(s=site[d], d=d, g=g[d]), "~ g + (1 | s/d)", _ONE_FACTOR, random)


def crossed(rng: Generator) -> Trial:
    n, n_batches = rng.integers(4, 11), rng.integers(3, 7)
    d = np.repeat(range(n), rng.integers(2, 5, n))
    g = _groups(rng, n)[d] if rng.random() < 0.5 else np.arange(len(d)) % 2
    by_group = (2 * g + rng.integers(2, size=len(d))) % n_batches
    b = np.where(rng.random(len(d)) < rng.choice([0, 0.8]), by_group, rng.integers(n_batches, size=len(d)))
    return _trial(rng, design_of(d=d, b=b, g=g), "~ g + (1 | d) + (1 | b)", _ONE_FACTOR, [dummies(d), dummies(b)])


def visits(rng: Generator) -> Trial:
    n, n_visits, k = rng.integers(5, 11), rng.integers(2, 4), rng.integers(1, 4)
    cells = np.array([(d, v) for d in range(n) for v in range(n_visits) if rng.random() < 0.9 for _ in range(k)])
    d, v = cells.T
    tests = [("g", None), ("v", None), ("g:v", None), ("g:v", "g1:v0 - g0:v0"), ("g:v", "g1:v1 - g1:v0")]
    by_visit = bool(k > 1 and rng.random() < 0.5)
    formula, random = "~ g * v + (1 | d)" + by_visit * " + (1 | d:v)", [dummies(d)] + by_visit * [dummies(d, v)]
    return _trial(rng, design_of(d=d, v=v, g=_groups(rng, n)[d]), formula, tests, random)


def slopes(rng: Generator) -> Trial:
    n = rng.integers(4, 11)
    d = np.repeat(range(n), rng.integers(3, 8, n))
    t = np.arange(len(d)) - np.searchsorted(d, d) + rng.choice([0, 1]) * rng.normal(size=n)[d]
    t = t - t.mean()
    fixed, tests = [("t", [("t", None)]), ("g * t", [("g:t", None), ("t", None), ("g", None)])][rng.integers(2)]
    random = [dummies(d), dummies(d) * t[:, None]]
    return _trial(rng, design_of(t, d=d, g=_groups(rng, n)[d]), f"~ {fixed} + (1 | d) + d:t", tests, random)


def bridged(rng: Generator) -> Trial:
    n_plexes, width = rng.integers(2, 7), rng.integers(4, 9)
    plex, tag = np.repeat(range(n_plexes), width), np.tile(range(width), n_plexes)
    g = np.where(rng.random(len(plex)) < rng.choice([0, 0.3, 1]), _groups(rng, len(plex)), plex % 2)
    design = design_of(p=plex, c=tag, g=np.where(tag == 0, 9, g)).assign(bridge=tag == 0)
    layout = (("array", "p"), ("dye", "c")) + (("reference", "bridge"),) * int(rng.integers(2))
    formula = f"~ g + {rng.choice(['(1 | p)', '(1 | p)', 'p'])}{rng.choice(['', '', ' + c'])}"
    return _trial(rng, design, formula, _ONE_FACTOR[len(layout) == 2 :], [dummies(plex)], layout)


def two_dyes(rng: Generator) -> Trial:
    n, reference = rng.integers(5, 10), rng.random() < 0.5
    pairs = [(k, -1 if reference else (k + 1) % n) for k in range(n)]
    pairs += [pair[::-1] for pair in pairs if rng.random() < 0.8]
    d, array = np.ravel(pairs), np.repeat(range(len(pairs)), 2)
    design = design_of(d=d, a=array, c=np.arange(len(d)) % 2, g=np.r_[_groups(rng, n), 9][d]).assign(pooled=d < 0)
    layout, units = (("array", "a"), ("dye", "c"), ("reference", "pooled")), rng.random() < 0.6
    formula = f"~ c + g + {rng.choice(['(1 | a)', 'a'])}" + units * " + (1 | d)"
    return _trial(
        rng, design, formula, _ONE_FACTOR, [dummies(array)] + units * [dummies(d) * (d >= 0)[:, None]], layout
    )


def fixed(rng: Generator) -> Trial:
    n = rng.integers(5, 20)
    g, t = _groups(rng, n), rng.lognormal(size=n)
    b = np.where(rng.random(n) < 0.6, g, rng.integers(3, size=n)) if rng.random() < 0.5 else np.arange(n) // 2
    options = [
        ("g", _ONE_FACTOR),
        ("g + b", _ONE_FACTOR),
        ("g + t", [("t", None), ("g", None)]),
        ("g * t", [("g:t", None)]),
    ]
    formula, tests = options[rng.integers(len(options))]
    return _trial(rng, design_of(t - t.mean(), g=g, b=b), f"~ {formula}", tests, [])


FAMILIES = (unbalanced, partly_paired, nested, crossed, visits, slopes, bridged, two_dyes, fixed)


def random_trial(seed: int) -> Trial:
    """The first of the seed's draws that can be fitted and tested."""
    rng = np.random.default_rng(seed)
    while True:
        trial = FAMILIES[seed % len(FAMILIES)](rng)
        try:
            with warnings.catch_warnings(action="ignore"):
                fit = simulate(trial._replace(missing=0), 0, 8)[0].fit(trial.formula)
                fit.matest(trial.term, trial.contrast, statistics="F1", n_perm=0)
        except ValueError:
            continue
        return trial


def shuffled(fit: maxr.MAFit, trial: Trial, run: int) -> np.ndarray:
    return fit.matest(trial.term, trial.contrast, statistics="Fs", n_perm=40, rng=run).p_perm.to_numpy().ravel()


def averaged(fit: maxr.MAFit, trial: Trial, run: int) -> np.ndarray:
    return fit.test(trial.term, trial.contrast).p_tab.to_numpy().ravel()


def examine(seed: int, test: Callable = shuffled, n_genes: int = 2000) -> dict:
    """Runs are added while the size is in doubt."""
    trial, p, said = random_trial(seed), [], []
    for run in range(10):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                p.extend(test(simulate(trial, 1000 * seed + run, n_genes, 0)[0].fit(trial.formula), trial, run))
            except maxr.DesignError as error:
                return {"seed": seed, "family": FAMILIES[seed % len(FAMILIES)].__name__, "refused": str(error)}
        said.append([str(each.message) for each in caught if "can be tested" not in str(each.message)])
        known = np.array(p)[~np.isnan(p)]
        if abs((known <= LEVEL).mean() - LIMIT) > 2 * np.sqrt(LIMIT / len(known)):
            break
    return {
        "seed": seed,
        "family": FAMILIES[seed % len(FAMILIES)].__name__,
        "size 5%": (known <= 0.05).mean(),
        "size 0.5%": (known <= LEVEL).mean(),
        "warned": np.mean([bool(each) for each in said]),
        "said": next((text for each in said for text in each), ""),
    }


def missed(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[(rows["size 0.5%"] > LIMIT) & (rows["warned"] < 0.5)]


def summary(rows: pd.DataFrame) -> str:
    def line(name: str, part: pd.DataFrame) -> list:
        quiet = part[part["warned"] < 0.5]
        sizes = [quiet["size 5%"].mean(), quiet["size 0.5%"].mean(), quiet["size 0.5%"].max()]
        counts = [len(part), part["warned"].isna().sum(), (part["warned"] >= 0.5).sum()]
        return [name.replace("_", " "), *counts, *(f"{100 * size:.2f}" for size in sizes)]

    header = ["Family", "Designs", "Refused", "Warned of", "Others: size 5%", "size 0.5%", "largest size 0.5%"]
    return table(header, [*(line(*pair) for pair in rows.groupby("family", sort=False)), line("all", rows)])


def main(which: str = "both", n_designs: str | int = N_DESIGNS, first: str | int = 0) -> None:
    os.environ |= {"MAXR_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    seeds, faults = range(int(first), int(first) + int(n_designs)), []
    for name, test in {"test": averaged, "matest": shuffled}.items():
        if which in (name, "both"):
            with ProcessPoolExecutor() as pool:
                rows = pd.DataFrame(pool.map(partial(examine, test=test), seeds))
            print(name, summary(rows), sep="\n")
            faults += missed(rows).assign(test=name).to_dict("records")
            if seeds == range(N_DESIGNS):
                publish("calibration.md", f"search {name}", summary(rows))
    if faults:
        raise SystemExit(f"These designs miss their level without a warning:\n{pd.DataFrame(faults).to_string()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
