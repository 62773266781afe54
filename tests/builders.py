"""Small experiments for tests."""

import numpy as np
import pandas as pd

import maxr


def make_data(design, values=None, *, n_genes=30, seed=0, sd=None, missing=0.0, **options):
    """`values` is genes x channels. Without it, noise is drawn, with `sd` for each named column's levels."""
    design = pd.DataFrame(design)
    design.index = [f"c{k:03}" for k in range(len(design))]
    if values is None:
        rng = np.random.default_rng(seed)
        values = 8 + rng.normal(size=(n_genes, len(design))) * rng.uniform(0.3, 2, (n_genes, 1))
        for name, size in (sd or {}).items():
            codes = pd.factorize(design[name])[0]
            values += size * rng.normal(size=(n_genes, codes.max() + 1))[:, codes] * rng.uniform(0, 1.5, (n_genes, 1))
        values[rng.random(values.shape) < missing] = np.nan
    frame = pd.DataFrame(values, [f"g{k}" for k in range(len(values))], design.index)
    return maxr.MAData.from_frame(frame, design, **options)


def matrix(data):
    """Genes x channels, in the design's order."""
    return data.values.values[data.to_xarray()["present"].values].T.copy()


def nested(groups="ABC", donors=3, replicates=2):
    donor = np.repeat(np.arange(len(groups) * donors), replicates)
    return pd.DataFrame({"group": np.array(list(groups))[donor // donors], "donor": [f"d{k}" for k in donor]})


def paired(donors=6, conditions="ab"):
    return pd.DataFrame([(f"d{k}", c) for k in range(donors) for c in conditions], columns=["donor", "condition"])


def unbalanced(seed):
    """Donors of unequal size in three groups, visits within donors, crossed batches, a treatment and an age."""
    rng = np.random.default_rng(seed)
    donor = np.repeat(np.arange(12), rng.integers(3, 6, 12))
    return pd.DataFrame(
        {
            "donor": [f"d{k:02}" for k in donor],
            "group": np.array(list("ABC"))[donor % 3],
            "visit": rng.choice(["v1", "v2"], len(donor)),
            "batch": rng.permutation(np.resize(list("pqrst"), len(donor))),
            "drug": np.resize(["no", "yes"], len(donor)),
            "age": rng.normal(size=len(donor)),
        }
    )
