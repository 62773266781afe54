"""The report's figures, as images inside the page."""

import base64
import io
from typing import Any, NamedTuple

import numpy as np

from maxr import pl
from maxr._dataset import columns
from maxr._dataset.layout import ANNOTATION
from maxr._objects.data import MAData
from maxr._objects.fit import MAFit
from maxr._objects.interface import data_of, dataset_of, fit_of, wrap
from maxr._objects.test import MATest

_MOST_PANELS, _MOST_CONTRASTS, _MOST_CELLS = 30, 12, 4_000_000


class Parts(NamedTuple):
    """The data and the fit that a test carries."""

    data: MAData
    fit: MAFit

    @classmethod
    def of(cls, test: MATest) -> "Parts":
        fit = fit_of(test)
        return cls(data_of(fit), fit)


class Picture(NamedTuple):
    caption: str
    source: str
    wide: bool


def _picture(figure: Any, caption: str) -> Picture:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=100)
    return Picture(
        caption, "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode(), figure.get_figwidth() > 6
    )


def quality_figures(parts: Parts) -> list[Picture]:
    """A large experiment is shown by evenly spaced arrays and genes."""
    dataset = dataset_of(parts.fit)
    n_arrays, n_dyes, n_genes = dataset["values"].shape[:3]
    n_shown = min(n_arrays, max(1, _MOST_PANELS // (1 if n_dyes == 2 else n_dyes)))
    arrays = list(dataset.indexes["array"][np.linspace(0, n_arrays - 1, n_shown).round().astype(int)])
    step = -(-dataset["values"].size // _MOST_CELLS)
    dataset = dataset.isel(gene=slice(None, None, step)).compute()
    data, fit = wrap(MAData, dataset), wrap(MAFit, dataset)
    note = f" Shown: {n_shown} of {n_arrays} arrays." * (n_shown < n_arrays)
    note += f" Shown: {dataset.sizes['gene']:,} of {n_genes:,} genes." * (step > 1)
    pictures = [
        _picture(pl.riplot(data, arrays), "Log ratio against intensity. The running median should be flat." + note)
    ]
    collapsed = any(each.get("collapse") for each in data.history)  # a gene then has no one place on the slide
    if step == 1 and not collapsed and {"row", "col"} <= set(columns.members(dataset, ANNOTATION)):
        pictures.append(
            _picture(pl.arrayview(data, arrays), "Log ratios across each slide. They should show no pattern." + note)
        )
    return [
        *pictures,
        _picture(
            pl.resiplot(fit, arrays), "Residuals against fitted values. Look for an array that stands out." + note
        ),
    ]


def test_figures(test: MATest, parts: Parts) -> dict[str, Picture]:
    n_contrasts = dataset_of(test).sizes["contrast"]
    note = f" Shown: the first {_MOST_CONTRASTS} of {n_contrasts} contrasts." * (n_contrasts > _MOST_CONTRASTS)
    test = wrap(MATest, dataset_of(test).isel(contrast=slice(_MOST_CONTRASTS)))
    return {
        "pvalues": _picture(pl.pvalues(test), "p-values. The histogram should be flat, but for a peak at 0." + note),
        "volcano": _picture(pl.volcano(test), "Evidence against effect." + note),
        "variances": _picture(pl.varplot(parts.fit), "How each variance component is spread over the genes."),
    }
