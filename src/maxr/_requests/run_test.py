"""From a fit's Dataset to a test's: check the request, run it, and label the results."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from maxr._analysis.table_tests import DDF, STATISTICS, Options
from maxr._analysis.whole_test import test_genes
from maxr._arrays import Array
from maxr._dataset.history import with_step
from maxr._dataset.layout import annotation_table
from maxr._design.hypotheses import make_hypotheses
from maxr._design.model_matrices import Model
from maxr._design.schemes import Plan
from maxr._design.terms import Term
from maxr._errors import DesignError, check_choice, listing, warn
from maxr._requests.plain_inputs import extended, measurements_of, per_gene_fit


class Request(NamedTuple):
    """What is to be tested, as the user gave it."""

    terms: list[Term]
    written: str
    contrast: Any
    joint: bool
    trend: Any


def checked_options(statistics: str | Sequence[str], fit: xr.Dataset, ddf: str, trend: Any, model: Model) -> Options:
    method, follows = fit.attrs["method"], _trend(trend, fit)
    names = (statistics,) if isinstance(statistics, str) else tuple(dict.fromkeys(statistics))
    for name in names or [None]:
        check_choice("statistic", name, STATISTICS)
    check_choice("ddf", ddf, DDF)
    if follows is not None and "Fm" not in names:
        raise ValueError("A trend changes only Fm. Add 'Fm' to statistics, or leave trend out.")
    if ddf == "kenward-roger" and model.random and method in ("ML", "MINQE-I"):
        raise ValueError(f"Kenward-Roger df rest on REML variances, but these are {method}. Fit with method='REML'.")
    return Options(names, method, ddf, follows)


def _trend(trend: Any, fit: xr.Dataset) -> Array | None:
    """One number a gene, or None."""
    if trend is None or isinstance(trend, bool | np.bool_ | int):
        return fit["mean"].to_numpy() if trend else None
    genes, given = fit.indexes["gene"], trend
    if isinstance(trend, str):
        table = annotation_table(fit)
        check_choice("gene column", trend, list(table.columns))
        given = table[trend]
    given = given.to_series() if isinstance(given, xr.DataArray) and given.ndim == 1 else given
    if isinstance(given, pd.Series | Mapping):
        given = pd.Series(given).rename(index=str)
        if not (given.index.is_unique and genes.isin(given.index).all()):
            raise ValueError("trend is labelled, but not once with each gene. Index it by gene, or give a plain list.")
        given = given[genes]
    if np.shape(given) != genes.shape:
        raise ValueError(f"trend has {np.size(given)} values, for {len(genes)} genes. Give one number a gene.")
    numbers = pd.to_numeric(pd.Series(np.asarray(given, dtype=object)), errors="coerce").to_numpy(dtype=float)
    if (unknown := ~np.isfinite(numbers) & (fit["n_obs"].to_numpy() > 0)).any():
        raise ValueError(f"trend has no finite number for {listing(genes[unknown], 4)}. Give one, or leave them out.")
    return numbers


def run_test(
    fit: xr.Dataset,
    model: Model,
    request: Request,
    options: Options,
    plan: Plan,
    executor: Any,
    progress: bool | None,
) -> xr.Dataset:
    terms, written, contrast, joint, trend = request
    if not terms:
        raise DesignError("There is no term to test. Name one of the model's terms.")
    if plan.shuffle == "residual" and model.random:
        raise DesignError("Residual shuffles need independent errors, and this model is mixed. Use shuffle='flip'.")
    if plan.shuffle != "sample" and plan.within is not None:
        raise DesignError("within= keeps labels inside a factor's levels, so it needs shuffle='sample'.")
    hypotheses = make_hypotheses(model, terms, contrast, joint, written)
    per_gene = per_gene_fit(fit, model.random_part)
    results, done, cautions = test_genes(
        model, hypotheses, measurements_of(fit), per_gene, fit["gene"].to_numpy(), options, plan, executor, progress
    )
    for message in cautions:
        warn(message)
    dims = ("gene", "contrast", "statistic", "draw")
    results["fit_status"] = per_gene["status"]
    dataset = extended(fit, dims, results, contrast=hypotheses.names, statistic=options.statistics)
    name = "+".join(term.name for term in terms)
    ddf = options.ddf if model.random else "residual"
    dataset.attrs.update(
        term=name, ddf=ddf, n_perm=max((each["n_perm"] for each in done), default=0), shuffles=json.dumps(done)
    )
    comparisons = dict(zip(hypotheses.names, hypotheses.comparisons))
    dataset.attrs.update(cautions=json.dumps(cautions), comparisons=json.dumps(comparisons))
    arguments = {
        "term": written if contrast is not None else name,
        "contrast": contrast,
        "joint": joint,
        "statistics": list(options.statistics),
    }
    arguments |= {"ddf": options.ddf, "trend": trend} | plan._asdict()
    arguments["rng"] = arguments.pop("seed")
    return with_step(dataset, "matest", **arguments)
