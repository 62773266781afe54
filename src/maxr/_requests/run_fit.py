"""From the data's Dataset to a fit's: check the request, run it, and label the results."""

import json
from typing import Any

import xarray as xr

from maxr._analysis.fitting import METHODS, fit_genes, scale_warning
from maxr._dataset.history import steps_of, with_step
from maxr._design.model_matrices import Model
from maxr._errors import check_choice, warn
from maxr._parallel.threads import single_threaded_blas
from maxr._requests.given_variance import given_variance
from maxr._requests.plain_inputs import extended, measurements_of


def run_fit(
    data: xr.Dataset, model: Model, method: str, variance: Any, executor: Any, progress: bool | None
) -> xr.Dataset:
    check_choice("method", method, METHODS)
    if (method == "noest") != (variance is not None):
        raise ValueError("method='noest' and variance= go together: give both to use known variances, or neither.")
    given = None if variance is None else given_variance(variance, data.indexes["gene"], model.components)
    with single_threaded_blas():
        results = fit_genes(model, measurements_of(data), method, given, executor, progress)
    chosen = any(step.get("method") == "power" for step in steps_of(data))
    if (message := scale_warning(results)) and not chosen:
        warn(message)
    spec, dataset = model.spec._asdict(), extended(data, ("gene", "component"), results, component=model.components)
    dataset.attrs.update(model=json.dumps(spec), method=method)
    arguments = {name: value for name, value in (spec | {"method": method}).items() if value and name != "syntax"}
    return with_step(dataset, "fit", **arguments, **({} if given is None else {"variance": variance}))
