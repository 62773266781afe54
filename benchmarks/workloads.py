"""The data of the benchmarks."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from harness import DATA

import maxr

PAIGEN = "~ Dye + Strain + Diet + (1 | Array) + (1 | Sample)"
KIDNEY = "~ Dye + Sample + (1 | Array)"
DONORS = "~ condition + (1 | donor) + (1 | batch)"


@cache
def raw(name: str) -> maxr.RawData:
    return maxr.read_madata(DATA / name / "data.txt", DATA / name / "design.txt")


def kidney() -> maxr.MAData:
    return raw("kidney").create_data()


def paigen(n_genes: int | None = None, missing: float = 0.0) -> maxr.MAData:
    """The 300 real genes; or more, as copies of them with a little noise of their own."""
    data = raw("paigen").create_data(n_rep=2, collapse="mean")
    if n_genes is None:
        return data
    rng, real = np.random.default_rng(0), (data.values - data.offset).isel(gene=0, drop=True)
    values = (data.values - data.offset).to_numpy()[..., np.arange(n_genes) % 300]
    values += rng.normal(0, 0.03, values.shape)
    values[rng.random(values.shape) < missing] = np.nan
    return maxr.MAData.from_xarray(xr.DataArray(values, real.coords, ("array", "dye", "gene")))


def donor_values(n_genes: int, n_donors: int, per_donor: int, seed: int = 0) -> xr.DataArray:
    """Several samples a donor, crossed with 10 batches."""
    rng, donor = np.random.default_rng(seed), np.repeat(np.arange(n_donors), per_donor)
    batch = np.random.default_rng(0).permutation(np.arange(len(donor)) % 10)
    values = rng.normal(size=(len(donor), n_genes))
    values += (rng.normal(size=(n_donors, n_genes)) * rng.uniform(0, 2, n_genes))[donor]
    values += (rng.normal(size=(10, n_genes)) * rng.uniform(0, 1, n_genes))[batch]
    design = {"donor": donor, "batch": batch, "condition": donor % 2}
    return xr.DataArray(values, {name: ("array", column) for name, column in design.items()}, ("array", "gene"))


def by_gene(data: maxr.MAData) -> np.ndarray:
    """Genes x channels, as the model sees them."""
    return (data.values - data.offset).to_numpy().reshape(-1, data.values.sizes["gene"]).T


def probes(n_sets: int) -> maxr.RawData:
    """Sets of 11 probes on 60 arrays: a level, a probe effect, an array effect and noise, on the log2 scale."""
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.3, (60, n_sets, 11))
    logs += rng.normal(8, 1.5, (n_sets, 1)) + rng.normal(0, 1, (n_sets, 11))
    logs += rng.normal(0, 0.5, (60, n_sets, 1))
    coords = {"probeset": ("spot", np.repeat([f"set{k}" for k in range(n_sets)], 11).astype(object))}
    return maxr.RawData.from_xarray(xr.DataArray(np.exp2(logs, out=logs).reshape(60, -1), coords, ("array", "spot")))


def cohort(n_genes: int, n_donors: int = 60, missing: float = 0.1) -> maxr.MAData:
    """Four samples a donor, at two visits and in eight batches, with weights."""
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(n_donors), 4)
    t, batch = np.resize(np.arange(4.0), len(donor)), rng.permutation(np.arange(len(donor)) % 8)
    weights = rng.lognormal(0, 0.5, (n_genes, len(donor)))
    values = rng.normal(size=weights.shape) / np.sqrt(weights)
    for codes, load in ((donor, 1), (batch, 0.5), (np.arange(len(donor)) // 2, 0.7), (donor, 0.4 * t)):
        values += (rng.normal(size=(n_genes, codes.max() + 1)) * rng.uniform(0, 1.5, (n_genes, 1)))[:, codes] * load
    values[rng.random(values.shape) < missing] = np.nan
    design = pd.DataFrame({"d": donor, "x": donor % 2, "v": t // 2, "b": batch}).astype(str).assign(t=t)
    return maxr.MAData.from_frame(pd.DataFrame(values), design, weights=weights)


def with_weights(data: maxr.MAData) -> maxr.MAData:
    weights = np.random.default_rng(0).lognormal(0, 0.5, data.values.shape)
    return maxr.MAData.from_xarray(data.to_xarray().assign(weights=(data.values.dims, weights)))
