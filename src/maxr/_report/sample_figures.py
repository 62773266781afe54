"""Quality figures of counts and proteins: libraries, distributions and missing values."""

import warnings
from typing import Any

import numpy as np

from maxr._arrays import Array
from maxr._report.study import Study
from maxr._types import Axes, Figure
from maxr.pl import _canvas as canvas

_MOST_NAMED = 36


def _by_sample(study: Study, label: str) -> tuple[Figure, Axes, list[tuple[Array, Array, dict[str, Any]]]]:
    """A panel with the samples in the order of their groups; and each group's samples, places and style."""
    channels, term = study.model.channels, study.term
    level = term.level_of[:: channels.n_rep]
    grouped = bool(term.factors) and len(term.levels) <= len(canvas.SERIES)
    order, n = np.argsort(level, kind="stable"), len(level)
    figure, (ax,) = canvas.panels(1, None, ("" if n <= _MOST_NAMED else f"{n:,} samples", label))
    names = canvas.sample_names(channels.table.index[order], 16) * (n <= _MOST_NAMED)
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize="x-small")
    ax.set_xlim(-0.7, n - 0.3)
    if not grouped:
        return figure, ax, [(order, np.arange(n), {"color": canvas.BLUE})]
    groups = []
    for k in np.unique(level):
        places, name = np.flatnonzero(level[order] == k), term.levels[k] if k >= 0 else "reference"
        style = {"color": canvas.SERIES[k] if k >= 0 else canvas.GREY, "label": f" {canvas.short(name, 16)}"}
        groups.append((order[places], places, style))
    return figure, ax, groups


def bars(study: Study, heights: Array, label: str) -> Figure:
    from matplotlib.collections import PolyCollection

    figure, ax, groups = _by_sample(study, label)
    for members, places, style in groups:  # one artist, however many samples there are
        x, y = places[:, None] + [-0.4, -0.4, 0.4, 0.4], heights[members, None] * [0, 1, 1, 0]
        ax.add_collection(PolyCollection(list(np.stack([x, y], axis=-1)), linewidths=0, **style))
    ax.set_ylim(0, 1.05 * heights.max() or 1)
    canvas.legend(figure, [ax], beside=True)
    return figure


def distributions(study: Study, values: Array) -> Figure:
    """Of (sample, gene) values: the median, the quartiles and the central 90%."""
    figure, ax, groups = _by_sample(study, "log2 quantity")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a sample with no values
        cuts = np.nanquantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    width = min(170 / len(values), 14)
    for members, places, style in groups:
        ax.vlines(places, *cuts[::4, members], color=style["color"], linewidth=min(1, width / 3))
        ax.vlines(places, *cuts[1::2, members], linewidth=width, **style)
        ax.hlines(cuts[2, members], places - 0.45, places + 0.45, color="white", linewidth=1.2)
    canvas.legend(figure, [ax], beside=True)
    return figure


def missing_by_level(study: Study, means: Array, shares: Array) -> Figure:
    figure, (ax,) = canvas.panels(1, None, ("mean of the values that were seen", "missing values (%)"))
    known = ~np.isnan(means)
    means, percents = means[known], 100 * shares[known]
    canvas.cloud(ax, means, percents, canvas.GREY, label=f"{study.noun}s")
    bins = np.array_split(np.argsort(means), np.clip(len(means) // 20, 1, 25))
    line = np.array([(means[members].mean(), percents[members].mean()) for members in bins])
    ax.plot(*line.T, color=canvas.VERMILION, linewidth=1.8, label="running mean")
    canvas.legend(figure, [ax], loc="upper right")
    return figure
