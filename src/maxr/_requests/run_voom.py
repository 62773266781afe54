"""From a Dataset of counts to one of log2 CPM with weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from maxr._analysis import voom
from maxr._analysis.fitting import ResidualsJob, fit_genes
from maxr._analysis.measurements import Measurements
from maxr._arrays import Array
from maxr._dataset.count_checks import doubt_of_counts, why_not_counts
from maxr._dataset.history import with_step
from maxr._dataset.layout import name_cell
from maxr._design.model_matrices import Model
from maxr._errors import DesignError, check_choice, listing, warn
from maxr._parallel.threads import single_threaded_blas
from maxr._stats.models.status import has_result
from maxr._stats.preprocessing import libraries
from maxr._stats.preprocessing.lowess import lowess

NORMALISATIONS = ("tmm", "none")
_FEWEST_GENES = 10
_CELLS_CHECKED = 2**21
_INSTEAD = "Give the raw counts; or without them, put log2 values in MAData.from_frame() or maxr.from_anndata()."


def checked_counts(dataset: xr.Dataset, source: str = "The values") -> xr.Dataset:
    """Lazy values are judged by their first chunk, and the rest as they are read."""
    values = dataset["values"]
    if values.ndim > 3 or values.sizes["dye"] > 1:
        raise DesignError(
            "Counts have one value for each sample and gene, with no dyes or replicate spots. Use MAData."
        )
    if "weights" in dataset:
        raise ValueError(f"{source} have weights, so they are no longer counts. Use maxr.from_anndata() for them.")
    counts = values.data[:, 0]
    if isinstance(counts, np.ndarray):
        if not (counts >= 0).all():
            place = name_cell(values, ~(values.data >= 0))
            raise ValueError(f"{source} {why_not_counts(counts)}: see {place}. {_INSTEAD}")
        some = counts[:: -(-counts.size // max(_CELLS_CHECKED, 4 * counts.shape[1]))]
    else:
        some = np.asarray(counts[:50, : min(counts.chunks[1][0], 50_000)])
    if reason := why_not_counts(some):
        raise ValueError(f"{source} {reason}. {_INSTEAD}")
    if doubt := doubt_of_counts(some):
        warn(f"{source} {doubt}, and the gene filter and the weights need counts. {_INSTEAD}")
    return dataset.assign(offset=0 * dataset["offset"])


def library_sizes(dataset: xr.Dataset) -> Array:
    total = np.zeros(dataset.sizes["array"])
    for _, block in voom.blocks(dataset["values"].data[:, 0]):
        if not (np.isfinite(block) & (block >= 0)).all():
            raise ValueError(f"The values {why_not_counts(block) or 'hold infinity'}. {_INSTEAD}")
        total += block.sum(axis=1)
    return total


def run_voom(
    dataset: xr.Dataset,
    make_model: Callable[[xr.Dataset], Model],
    use_filter: bool,
    normalise: str | None,
    executor: Any,
    progress: bool | None,
) -> tuple[xr.Dataset, Model]:
    """The model is made for the samples that are left."""
    normalise = "none" if normalise is None else normalise
    check_choice("normalise", normalise, NORMALISATIONS)
    if not isinstance(use_filter, bool | np.bool_):
        raise ValueError(
            f"filter is {use_filter!r}. Give True or False, and choose genes yourself with .sel(gene=...)."
        )
    samples, n_genes = dataset.indexes["array"], dataset.sizes["gene"]
    total = library = library_sizes(dataset)
    while True:  # a sample may also be empty once its genes are filtered
        dataset, total = _without_empty(dataset, library), total[library > 0]
        model = make_model(dataset)
        n_samples = libraries.least_samples(model.basis) if use_filter else None
        kept, seen, library = voom.expressed(dataset["values"].data[:, 0], total, n_samples)
        _check_enough(int((kept & seen).sum()), n_genes, n_samples)
        if library.all():
            break
    factors = np.ones(len(library))
    if normalise == "tmm":
        factors = voom.library_factors(dataset["values"].data[:, 0], kept & seen, library)
    dataset = dataset if kept.all() else dataset.drop_vars("flag").isel(gene=kept).assign(flag=_no_flags(kept, library))
    with single_threaded_blas():
        found = _weighted_logs(dataset["values"].data[:, 0], seen[kept], library * factors, model, executor, progress)
    found |= {"library": (("array", "dye"), library[:, None]), "library_factor": (("array", "dye"), factors[:, None])}
    settings = {"formula": model.spec.formula, "filter": bool(use_filter), "normalise": normalise, "log": True}
    dropped = list(samples.difference(dataset.indexes["array"], sort=False))
    counted = {"n_genes": n_genes, "n_kept": int(kept.sum()), "least_samples": n_samples, "dropped_samples": dropped}
    return with_step(dataset.assign(found), "voom", **settings, **counted), model


def _no_flags(kept: Array, library: Array) -> tuple[tuple[str, str], Array]:
    """One shared False, where selecting would make an eighth of lazy data's size."""
    return ("array", "gene"), np.broadcast_to(np.zeros(1, dtype=bool), (len(library), int(kept.sum())))


def _without_empty(dataset: xr.Dataset, library: Array) -> xr.Dataset:
    if library.all():
        return dataset
    if not library.any():
        raise ValueError("Every count is zero. Check that the right columns or layer were read.")
    warn(
        f"{listing(dataset.indexes['array'][library == 0])} has no counts in the genes that are kept, and is left out."
    )
    return dataset.isel(array=library > 0)


def _check_enough(n_kept: int, n_genes: int, n_samples: int | None) -> None:
    if n_kept < _FEWEST_GENES:
        rule = "any count" if n_samples is None else f"about {libraries.LEAST_COUNT} counts in {n_samples} samples"
        remedy = "Give all genes, and choose among them afterwards" if n_genes < 100 else "Use more reads or cells"
        raise ValueError(
            f"Only {n_kept} of {n_genes:,} genes have {rule}, and the weights need {_FEWEST_GENES}. {remedy}."
        )


def _weighted_logs(
    counts: Any, seen: Array, library: Array, model: Model, executor: Any, progress: bool | None
) -> dict[str, Any]:
    shift = voom.log_millions(library)
    logs = np.log2(counts + 0.5) - shift[:, None]
    if not seen.all():  # with no count at all, a gene's log CPM would be the samples' depths alone
        logs = logs + np.where(seen, 0, np.nan)
    fit = fit_genes(model, Measurements.of(logs), "REML", None, executor, progress)
    fitted, log_count = has_result(fit["status"]), fit["mean"] + shift.mean()
    root_sd = np.where(seen, np.nan_to_num(fit["variance"][:, -1]) ** 0.25, np.nan)
    used = fitted | np.isin(fit["status"], ["constant", "no residual variance"])
    curve = voom.Curve(*lowess(log_count[used], root_sd[used], voom.SPAN))
    curve = curve._replace(
        y=np.maximum(curve.y, 0.1 * np.median(root_sd[fitted]))
    )  # a line through few genes can reach 0
    job = voom.WeightsJob(ResidualsJob(model.engine), shift, curve)
    weights = voom.weights_of(job, logs, {"variance": fit["variance"], "fitted": fitted}, executor, progress)
    by_value = {"values": logs[:, None], "weights": weights[:, None]}
    by_gene = {"log_count": log_count, "root_sd": root_sd, "weight_curve": curve(log_count)}
    return {name: (("array", "dye", "gene"), v) for name, v in by_value.items()} | {
        name: (("gene",), v) for name, v in by_gene.items()
    }
