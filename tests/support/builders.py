"""Small experiments for tests."""

import functools

import numpy as np
import pandas as pd
import xarray as xr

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


def awkward_data():
    """Three dyes with a hole in the grid, replicate spots, a reference, flags, and labels that trip up formats."""
    rng = np.random.default_rng(0)
    levels = ["WT/KO", "a+", "NA", "0.125", "unused"]
    design = pd.DataFrame(
        {
            "run": np.repeat(["r/2", "r1", "007", "r3"], 3),
            "tag": ["127", "126", "é"] * 4,
            "kind": pd.Categorical(np.resize(levels[:4], 12), levels[::-1], ordered=True),
            "pooled": [False, True, False] * 4,
            "a/b": pd.array([1, None, 3] * 4, dtype="Int64"),
            "note": ["T", None, "None"] * 4,
            "dose": pd.Categorical([5, 1, 10] * 4, [10, 5, 1]),
            "weight": rng.normal(size=12),
        },
        index=[f"s{k}" for k in range(12)],
    ).drop("s5")
    values = pd.DataFrame(rng.normal(size=(6, 11)), ["None", "NA", "1E5", "007", "007", "=SUM(A1)"], design.index)
    flat = maxr.MAData.from_frame(values, design, array="run", dye="tag", reference="pooled", center=True).to_xarray()
    flat["values"] = flat["values"] + xr.DataArray(rng.normal(size=(4, 3, 6, 2)), dims=("array", "dye", "gene", "rep"))
    flat["flag"] = ("array", "gene", "rep"), rng.random((4, 6, 2)) < 0.2
    return maxr.MAData.from_xarray(flat.assign_coords(F=("gene", list("uvwxyz"))))


@functools.cache
def every_object():
    raw = maxr.datasets.simulate("reference", 12)
    data, awkward = raw.create_data(), awkward_data()
    fit = data.fit("~ Dye + Treatment + (1 | Array)")
    return {
        "RawData": raw,
        "MAData": data,
        "awkward MAData": awkward,
        "MAModel": awkward.make_model("~ kind + Spot", "~ run"),
        "MAFit": fit,
        "MACluster": fit.macluster("Treatment", n_boot=5),
        "ConsensusTree": fit.macluster("Treatment", n_boot=5).consensus(0.5),
        "ConsensusGroups": fit.macluster("Treatment", method="kmeans", n_groups=2, n_boot=5).consensus(),
        "MedianPolish": maxr.median_polish(maxr.datasets.table("coronary"), transform=maxr.Power(0.4, 1)),
        "IQRoQ": maxr.iqroq(maxr.datasets.table("reporter"), lambdas=[0, 0.5, 1]),
        "MATest": fit.matest("Treatment", "pairwise", n_perm=20).adj_pval(),
        "Counts": (counts := maxr.datasets.counts(40)),
        "weighted MATest": counts.fit("~ condition + (1 | donor)").test("condition"),
        "sloped MAFit": data.assign(t=np.arange(48.0) % 5).fit("~ Dye + (t | Sample)"),
        "awkward MATest": awkward.fit("~ kind + (1 | run)").matest("kind", "WT/KO - NA", n_perm=0),
    }


def two_dye_with_gaps():
    dataset = maxr.datasets.simulate("loop", 600).create_data().to_xarray().copy(deep=True)
    dataset["values"].values[np.random.default_rng(0).random(dataset["values"].shape) < 0.01] = np.nan
    return maxr.MAData.from_xarray(dataset)
