"""From the data's Dataset to one with learnt weights."""

import numpy as np
import pandas as pd
import xarray as xr

from maxr._analysis.channel_weights import learn_weights
from maxr._design.model_matrices import Model
from maxr._design.variables import make_variable
from maxr._parallel.threads import single_threaded_blas
from maxr._requests.plain_inputs import measurements_of


def run_weighting(data: xr.Dataset, model: Model, by: str | None) -> xr.Dataset:
    channels, values = model.channels, data["values"].variable
    groups = np.arange(len(channels.table))
    if by is not None:
        factor = make_variable(channels._replace(n_rep=1), by, factor=True, covariate=False, random=False)
        groups = pd.factorize(factor.codes)[0]  # type: ignore[union-attr]
    with single_threaded_blas():
        learnt = learn_weights(model, measurements_of(data), np.repeat(groups, channels.n_rep))
    on_grid = np.full(data["present"].shape, np.nan)
    on_grid[data["present"].to_numpy()] = learnt[groups]
    if "weights" in data:
        return data.assign(weights=data["weights"].variable * xr.Variable(("array", "dye"), on_grid))
    spread = on_grid.reshape(on_grid.shape + (1,) * (values.ndim - 2))
    # Lazy values get lazy weights, and others a view that takes no room.
    weights = np.ones_like(values.data) * spread if values.chunks else np.broadcast_to(spread, values.shape)
    return data.assign(weights=(values.dims, weights))
