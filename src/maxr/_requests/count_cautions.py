"""What a test of counts must tell its user."""

import numpy as np
import xarray as xr

from maxr._analysis.depth_check import depth_artefacts
from maxr._dataset.history import steps_of
from maxr._design.hypotheses import Hypotheses
from maxr._design.model_matrices import Model
from maxr._requests.plain_inputs import measurements_of
from maxr._stats.testing.adjust import adjust


def count_cautions(test: xr.Dataset, model: Model, hypotheses: Hypotheses) -> list[str]:
    """Only while the values are still the log CPM that the counts can be had back from."""
    if "library" not in test or any(step["step"] == "transform" for step in steps_of(test)):
        return []
    library = (test["library"] * test["library_factor"]).to_numpy()[test["present"].to_numpy()]
    if library.max() < 2 * library.min():
        return []
    found, said = adjust(test["p_perm" if "p_perm" in test else "p_tab"].to_numpy()[..., -1], "stepup") <= 0.05, []
    for name, rows, hits in zip(hypotheses.names, hypotheses.on_basis.each(), found.T):
        directions = np.linalg.qr(model.basis @ rows.T)[0].T
        said += depth_artefacts(measurements_of(test), library, directions, np.flatnonzero(hits), name)
    return said
