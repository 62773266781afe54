"""From a fit's Dataset to an MATest: check the request, run it, and label the results."""

import json
from collections.abc import Sequence
from typing import Any

import xarray as xr

from maxr._analysis.table_tests import DDF, STATISTICS, Options
from maxr._analysis.testing import test_genes
from maxr._design.hypotheses import make_hypotheses
from maxr._design.model import Model
from maxr._design.schemes import Plan
from maxr._design.terms import Term
from maxr._errors import DesignError, check_choice, warn
from maxr._io.history import with_step
from maxr._objects.dataset import extended, measurements_of
from maxr._objects.test import MATest


def checked_options(statistics: str | Sequence[str], method: str, ddf: str, trend: bool, model: Model) -> Options:
    names = (statistics,) if isinstance(statistics, str) else tuple(dict.fromkeys(statistics))
    for name in names or [None]:
        check_choice("statistic", name, STATISTICS)
    check_choice("ddf", ddf, DDF)
    if trend and "Fm" not in names:
        raise ValueError("trend=True changes only Fm. Add 'Fm' to statistics, or leave trend out.")
    if ddf == "kenward-roger" and model.random and method in ("ML", "MINQE-I"):
        raise ValueError(f"Kenward-Roger df rest on REML variances, but these are {method}. Fit with method='REML'.")
    return Options(names, method, ddf, bool(trend))


def run_test(
    fit: xr.Dataset,
    model: Model,
    terms: list[Term],
    contrast: Any,
    joint: bool,
    options: Options,
    plan: Plan,
    executor: Any,
    progress: bool | None,
) -> MATest:
    if not terms:
        raise DesignError("There is no term to test. Name one of the model's terms.")
    if plan.shuffle == "residual" and model.random:
        raise DesignError("Residual shuffles need independent errors, and this model is mixed. Use shuffle='flip'.")
    if plan.shuffle != "sample" and plan.within is not None:
        raise DesignError("within= keeps labels inside a factor's levels, so it needs shuffle='sample'.")
    hypotheses = make_hypotheses(model, terms, contrast, joint)
    per_gene = {name: fit[name].to_numpy() for name in ("variance", "df", "status", "mean", "n_obs")}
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
    dataset.attrs["cautions"] = json.dumps(cautions)
    arguments = {"term": name, "contrast": contrast, "joint": joint, "statistics": list(options.statistics)}
    arguments |= {"ddf": options.ddf, "trend": options.trend} | plan._asdict()
    arguments["rng"] = arguments.pop("seed")
    return MATest._of(with_step(dataset, "matest", **arguments))
