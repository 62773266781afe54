"""What a test must tell its user, given where its values came from."""

import numpy as np
import xarray as xr

from maxr._analysis.depth_check import depth_artefacts
from maxr._dataset.history import steps_of
from maxr._design.hypotheses import Hypotheses
from maxr._design.model_matrices import Model
from maxr._design.variables import combine, same_partition
from maxr._requests.plain_inputs import measurements_of
from maxr._stats.testing.adjust import adjust


def source_cautions(test: xr.Dataset, model: Model, hypotheses: Hypotheses) -> list[str]:
    return _of_counts(test, model, hypotheses) + _of_plexes(test, model, hypotheses)


def _of_plexes(test: xr.Dataset, model: Model, hypotheses: Hypotheses) -> list[str]:
    """Logged values come from programs that have divided by a bridge."""
    raw = any(step["step"] == "read_proteins" and not step["logged_already"] for step in steps_of(test))
    if not raw or min(test.sizes["array"], test.sizes["dye"]) < 2:
        return []
    plex = np.repeat(combine([model.channels.array]), model.channels.n_rep)
    for term in model.terms:
        known = term.level_of >= 0
        if term not in hypotheses.terms and not term.covariates and same_partition(term.level_of[known], plex[known]):
            return []
    return [
        f"A protein's level differs between the {test.sizes['array']} plexes, and the model has no term for that, "
        "so the p-values are wrong. Add (1 | Array) to the formula."
    ]


def _of_counts(test: xr.Dataset, model: Model, hypotheses: Hypotheses) -> list[str]:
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
