"""Small experiments with known truth, on which a test's level and power are measured."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import maxr


class Trial(NamedTuple):
    design: pd.DataFrame
    formula: str
    term: str
    contrast: str | None
    effect: np.ndarray  # what a true gene adds, in residual standard deviations
    random: tuple = ()  # Z of each random term in the formula
    hidden: tuple = ()  # Z of random terms that the formula lacks
    noise: float | np.ndarray = 1.0  # each sample's residual standard deviation
    missing: float = 0.0
    layout: tuple = ()  # the arguments of from_frame that name arrays, dyes and the reference

    @property
    def right(self) -> bool:
        """Whether the formula is the model that made the data."""
        return not self.hidden and np.ndim(self.noise) == 0


def dummies(*columns: np.ndarray) -> np.ndarray:
    codes = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    return np.eye(codes.max() + 1)[codes]


def design_of(t: np.ndarray | None = None, **factors: np.ndarray) -> pd.DataFrame:
    columns = {name: [f"{name}{code}" for code in codes] for name, codes in factors.items()}
    return pd.DataFrame(columns | ({} if t is None else {"t": t})).rename(index=lambda i: f"s{i:03}")


def units(rows: list[str], effect: float = 3.0, responses_vary: bool = False) -> Trial:
    """One string a unit, one digit a sample: its group. Groups 0 and 1 are compared."""
    d = np.repeat(range(len(rows)), [len(row) for row in rows])
    g = np.array([int(digit) for digit in "".join(rows)])
    hidden = (dummies(d, g),) * responses_vary
    return Trial(design_of(d=d, g=g), "~ g + (1 | d)", "g", "g1 - g0", effect * (g == 1), (dummies(d),), hidden)


def first_visit(n: int, k: int) -> Trial:
    """n v n donors at two visits, with k samples a visit. The groups are compared at the first."""
    d, v = np.repeat(range(2 * n), 2 * k), np.tile(np.repeat([0, 1], k), 2 * n)
    g = d // n
    return Trial(design_of(d=d, g=g, v=v), "~ g * v + (1 | d)", "g:v", "g1:v0 - g0:v0", 4.0 * g, (dummies(d),))


def slopes(n: int, times: int) -> Trial:
    d, t = np.repeat(range(n), times), np.tile(np.arange(float(times)), n)
    return Trial(design_of(t, d=d), "~ t + (1 | d) + d:t", "t", None, 4 * t, (dummies(d), dummies(d) * t[:, None]))


def two_groups(a: int, b: int, noise: float = 1.0) -> Trial:
    g = np.repeat([0, 1], [a, b])
    return Trial(design_of(g=g), "~ g", "g", None, 4.0 * g, noise=1.0 if noise == 1 else np.where(g == 0, noise, 1.0))


TRIALS = {
    "3 v 3 mice, 3 arrays each": units(["000"] * 3 + ["111"] * 3, 4.0),
    "4 pairs": units(["01"] * 4),
    "partly paired": units(["01"] * 3 + ["00"] * 2 + ["11"] * 2),
    "one odd sample": units(["0000"] * 3 + ["1111"] * 3 + ["0001"]),
    "plexes with a bridge": units(["2000000"] * 2 + ["2111111"] * 2),
    "first visit, 1 sample": first_visit(3, 1),
    "first visit, 3 samples": first_visit(3, 3),
    "random slopes": slopes(4, 8),
    "responses vary by donor": units(["000111"] * 5, 4.0, responses_vary=True),
    "4 noisy v 12": two_groups(4, 12, noise=2.0),
}


def cohort(n: int, random: str, term: str = "g", missing: float = 0.0) -> Trial:
    """Two groups of donors at four times, which make two visits, in six batches that mostly go with the groups."""
    d, t, rng = np.repeat(range(n), 4), np.tile(np.arange(4.0) - 1.5, n), np.random.default_rng(0)
    g, v = d % 2, 1 * (t > 0)
    b = np.where(rng.random(len(d)) < 0.7, 2 * g + rng.integers(2, size=len(d)), rng.integers(6, size=len(d)))
    z = [dummies(d)] + [dummies(d, v)] * ("d/v" in random) + [dummies(b)] * ("b)" in random)
    z += [dummies(d) * 0.6 * t[:, None], dummies(d) * (1 + t[:, None] / 2)] * ("(t" in random)
    effect = (g if term == "g" else t / 2) * 12 / np.sqrt(n)
    return Trial(
        design_of(t, d=d, g=g, v=v, b=b), f"~ {term} + {random}", term, None, effect, tuple(z), missing=missing
    )


LARGER = {
    "100 donors": cohort(100, "(1 | d)"),
    "60 donors in batches": cohort(60, "(1 | d) + (1 | b)", missing=0.1),
    "8 donors, three terms": cohort(8, "(1 | d/v) + (1 | b)"),
    "6 donors, correlated slopes": cohort(6, "(t | d)", "t"),
    "8 donors, 30% missing": cohort(8, "(1 | d)", missing=0.3),
}


def simulate(trial: Trial, seed: int, n_genes: int = 600, share: float = 0.1) -> tuple[maxr.MAData, np.ndarray]:
    """The data, and which genes are true: the first `share`."""
    rng, true = np.random.default_rng(seed), np.arange(n_genes) < n_genes * share
    values = rng.normal(size=(n_genes, len(trial.design))) * trial.noise
    for z in trial.random + trial.hidden:
        values += rng.lognormal(-0.1, 0.4, (n_genes, 1)) * rng.normal(size=(n_genes, z.shape[1])) @ z.T
    values += np.outer(true * rng.choice([-1, 1], n_genes), trial.effect)
    values *= 0.2 * np.sqrt(4 / rng.chisquare(4, (n_genes, 1)))
    values += rng.normal(8, 2, (n_genes, 1))
    values[rng.random(values.shape) < trial.missing] = np.nan
    frame = pd.DataFrame(values, columns=trial.design.index)
    return maxr.MAData.from_frame(frame, trial.design, **dict(trial.layout)), true


def score(p: np.ndarray, true: np.ndarray, family_wise: np.ndarray | None = None) -> dict[str, float]:
    """Family-wise p-values are Bonferroni's unless given. Discoveries are at 5% by Benjamini and Hochberg."""
    p = np.asarray(p)
    null, found = p[~true & ~np.isnan(p)], maxr.adjust_pvalues(p) <= 0.05
    family_wise = maxr.adjust_pvalues(p, "bonferroni") if family_wise is None else np.asarray(family_wise)
    return {
        "size 5%": (null <= 0.05).mean(),
        "size 0.5%": (null <= 0.005).mean(),
        "size 0.01%": (null <= 0.0001).mean(),
        "FWER": float((family_wise[~true] <= 0.05).any()),
        "FDP": found[~true].sum() / max(found.sum(), 1),
        "power": found[true].mean() if true.any() else np.nan,
    }


def score_test(test: maxr.MATest, true: np.ndarray) -> dict[str, float]:
    """With the share of the null genes' 95% intervals that hold zero, where there are intervals."""
    found = test.to_frame()
    null = found[~true].dropna(subset="ci_low")
    return score(found["p_tab"], true) | {"covered": ((null["ci_low"] <= 0) & (null["ci_high"] >= 0)).mean()}
