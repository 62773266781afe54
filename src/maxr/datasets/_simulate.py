"""Simulated experiments with known truth."""

from typing import Literal

import numpy as np
import pandas as pd

from maxr._dataset.history import with_step
from maxr._dataset.layout import raw_dataset
from maxr._errors import check_choice, check_count
from maxr._io.sheets.sheet import design_grid, factor
from maxr._labels import as_text
from maxr._objects.interface import wrap
from maxr._objects.raw import RawData
from maxr._seeds import seed_of
from maxr._types import Rng

_GROUPS, _N_SAMPLES = "ABC", 12


def simulate(
    design: Literal["reference", "loop", "one-dye"] = "reference", n_genes: int = 1000, rng: Rng = 0
) -> RawData:
    """Simulate 12 samples, four from each ``Treatment`` A, B and C, on 24 arrays.

    A tenth of the genes respond. ``spots`` holds the truth: ``differential``, and the centred log2 effects
    ``effect_A``, ``effect_B`` and ``effect_C``. Each gene has its own variance between samples and within them;
    two-dye designs add one between arrays, and a dye bias that bends with intensity.

    Args:
        design: ``"reference"`` (each sample against a reference, with a dye swap), ``"loop"`` (each against the next,
            with a dye swap) or ``"one-dye"`` (each on two arrays).
        n_genes: How many genes, one spot each.
        rng: A seed, or a Generator to draw one from.

    Returns:
        The intensities and their design.

    Examples:
        >>> raw = maxr.datasets.simulate("loop", n_genes=200)
        >>> raw.intensity.shape, int(raw.spots["differential"].sum())
        ((24, 2, 200), 20)
    """
    check_choice("design", design, ("reference", "loop", "one-dye"))
    n_genes, seed = check_count("n_genes", n_genes), seed_of(rng)
    random, samples = np.random.default_rng(seed), _samples(design)
    n_arrays, n_dyes = samples.shape
    groups = np.where(samples > 0, (samples - 1) % len(_GROUPS), len(_GROUPS))

    differential = random.permutation(n_genes) < round(n_genes / 10)
    effects = random.normal(size=(len(_GROUPS), n_genes))
    effects -= effects.mean(axis=0)
    effects *= differential * random.uniform(0.5, 2.0, n_genes) / np.ptp(effects, axis=0)
    level, noise = random.normal(10, 1.5, n_genes), 0.18 * np.sqrt(10 / random.chisquare(10, n_genes))
    values = level + np.vstack([effects, random.normal(0, 0.5, n_genes)])[groups]
    values += (random.normal(size=(_N_SAMPLES + 1, n_genes)) * noise * random.uniform(0.3, 1.2, n_genes))[samples]
    values += random.normal(size=values.shape) * noise + random.normal(0, 0.2, (n_arrays, n_dyes, 1))
    if n_dyes == 2:
        values += random.normal(0, 0.4, (n_arrays, 1, n_genes))
        values[:, 0] += random.normal(0, 0.1, n_genes) + 0.03 * (level - 11) ** 2

    table = {
        "Array": pd.Categorical.from_codes(
            np.repeat(range(n_arrays), n_dyes), [f"Array{k + 1}" for k in range(n_arrays)]
        ),
        "Dye": factor(as_text(["Cy5", "Cy3"][-n_dyes:] * n_arrays)),
        "Sample": factor(as_text(samples.ravel())),
        "Treatment": factor(as_text([*_GROUPS, "Reference"])[groups.ravel()]),
    }
    side = int(np.ceil(np.sqrt(n_genes / 4)))
    grid = np.array(np.unravel_index(np.arange(n_genes), (2, 2, side, side))) + 1
    spots = dict(zip(("metarow", "metacol", "row", "col"), grid)) | {"differential": differential}
    spots |= {f"effect_{group}": effect + 0.0 for group, effect in zip(_GROUPS, effects)}
    names = [f"gene{k + 1:0{len(str(n_genes))}}" for k in range(n_genes)]
    dataset = raw_dataset(design_grid(pd.DataFrame(table), "The design"), pd.DataFrame(spots, names), 2**values)
    return wrap(RawData, with_step(dataset, "simulate", design=design, n_genes=n_genes, rng=seed))


def _samples(design: str) -> np.ndarray:
    """(array, dye) sample numbers, with 0 for the reference."""
    own = np.arange(1, _N_SAMPLES + 1)
    if design == "one-dye":
        return np.repeat(own, 2)[:, None]
    other = np.roll(own, -1) if design == "loop" else 0 * own
    return np.column_stack([own, other, other, own]).reshape(-1, 2)
