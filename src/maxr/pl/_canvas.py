"""What all plots share: colours, panels, clouds of points, and labels that stay text."""

import math
import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

from maxr._arrays import Array
from maxr._types import Axes, Figure

# Okabe and Ito's colours, which readers with any kind of colour blindness tell apart.
BLUE, VERMILION, GREEN, ORANGE, SKY, PURPLE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#56B4E9", "#CC79A7"
GREY, INK = "#8C8C8C", "#222222"
SERIES = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK)
LINES, MARKERS = ("-", "--", "-.", ":"), "os^Dv<>"
MOST_PANELS = 200


def plain(label: object) -> str:
    """A dollar sign would start a formula."""
    return str(label).replace("$", r"\$")


def short(label: object, most: int = 34) -> str:
    """Plain text on one line. A long one keeps both its ends, since names often differ only at one."""
    text = re.sub(r"[\x00-\x1f]+", " ", str(label))
    return plain(text if len(text) <= most else f"{text[: most // 2 - 2]}…{text[1 - most // 2 :]}")


def sample_names(labels: Iterable[object], most: int) -> list[str]:
    """Long names lose the words that they all share, at either end."""
    names = [str(label) for label in labels]
    if len(names) > 1 and max(map(len, names)) > most:
        words = [re.split(r"(?<=[_./\\ -])|(?=[_./\\ -])", name) for name in names]
        for end in (0, -1):
            while min(map(len, words)) > 1 and len({each[end] for each in words}) == 1:
                for each in words:
                    each.pop(end)
        names = ["".join(each) for each in words]
    return [short(name, most) for name in names]


def expect(thing: Any, *kinds: type) -> None:
    if not isinstance(thing, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise ValueError(f"This plot draws {wanted}, but got {type(thing).__name__}. Pass that object.")


def new_figure(width: float, height: float) -> Figure:
    from maxr.pl._figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def panels(
    n: int,
    ax: Axes | None,
    labels: tuple[str, str],
    *,
    columns: int | None = None,
    size: tuple[float, float] | None = None,
    share: bool = True,
) -> tuple[Figure, list[Axes]]:
    """`n` panels with their x and y labels, in a new figure or in the caller's axes."""
    if n > MOST_PANELS or (ax is not None and n > 1):
        limit = "ax= holds one" if ax is not None else f"the limit is {MOST_PANELS}"
        raise ValueError(f"This plot has {n} panels, but {limit}. Select fewer arrays, contrasts or genes.")
    figure: Any
    if ax is not None:
        figure, axes = ax.figure.figure, [ax]
    else:
        columns = columns or (n if n <= 4 else math.ceil(math.sqrt(1.5 * n)))
        rows = math.ceil(n / columns)
        width, height = size or ((5.2, 3.8) if n == 1 else (3.3, 3.0) if n <= 6 else (1.95, 1.7))
        figure = new_figure(width * columns + 0.4, height * rows + 0.4)
        axes = list(figure.subplots(rows, columns, sharex=share, sharey=share, squeeze=False).ravel())
        for index in range(len(axes) - 1, n - 1, -1):
            axes.pop().remove()
            axes[index - columns].xaxis.set_tick_params(labelbottom=True)
    if n == 1:
        axes[0].set(xlabel=plain(labels[0]), ylabel=plain(labels[1]))
    else:
        figure.supxlabel(plain(labels[0]), fontsize="medium")
        figure.supylabel(plain(labels[1]), fontsize="medium")
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize="small")
    return figure, axes


def title(ax: Axes, text: object, lines: int = 1) -> None:
    text = short(text) if lines == 1 else textwrap.fill(short(text, 32 * lines), 38, break_long_words=False)
    ax.set_title(text, fontsize="small", y=1)  # a given height spares the search for one


def cloud(ax: Axes, x: Array, y: Array, colour: str = INK, *, among: int | None = None, **style: Any) -> None:
    """Points that shrink and fade as they grow in number. Many are drawn as pixels, to keep a PDF small."""
    n = max(np.size(x) if among is None else among, 1)
    look: dict[str, Any] = {"marker": "o", "markersize": np.clip(28 / n**0.33, 1, 4.5), "markeredgewidth": 0}
    look |= {"alpha": np.clip(14 / n**0.42, 0.1, 0.85), "rasterized": n > 2000}
    ax.plot(np.ravel(x), np.ravel(y), linestyle="none", color=colour, **(look | style))


def zero_line(ax: Axes) -> None:
    """Not by axhline, which scales all the panels that share the axis anew."""
    from matplotlib.lines import Line2D

    ax.add_line(Line2D([0, 1], [0, 0], color=GREY, linewidth=0.7, zorder=0, transform=ax.get_yaxis_transform()))


def trend(ax: Axes, x: Array, y: Array, colour: str = SKY, **style: Any) -> None:
    """Running medians, which show a bend that a dense cloud hides."""
    known = np.isfinite(x) & np.isfinite(y)
    if known.sum() >= 60:
        bins = np.array_split(np.argsort(x[known]), min(30, known.sum() // 20))
        x, y = x[known], y[known]
        ax.plot([np.median(x[b]) for b in bins], [np.median(y[b]) for b in bins], color=colour, linewidth=1.4, **style)


def legend(figure: Figure, axes: list[Axes], *, beside: bool = False, loc: str = "best") -> None:
    """One legend for all panels, with markers large enough to read."""
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels())}
    if not entries:
        return
    owner: Any = axes[0]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {"loc": loc}
    if len(axes) > 1:
        owner, place = figure, {"loc": "outside upper center", "ncols": max(int(figure.get_figwidth() / 1.7), 1)}
    drawn: Any = owner.legend(entries.values(), entries, frameon=False, fontsize="small", **place)
    for handle in drawn.legend_handles:
        if not hasattr(handle, "get_facecolor"):  # a shaded area keeps its look
            handle.set_alpha(1)
        getattr(handle, "set_markersize", float)(5)


def key(ax: Axes, handles: list[Any], names: list[str], heading: str | None) -> None:
    """A legend of levels, beside the panel."""
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "handletextpad": 0.2}
    style |= {"ncols": math.ceil(len(names) / 14), "columnspacing": 0.6, "alignment": "left"}
    # A legend leaves out names that start with an underscore.
    names = [name.replace("_", " _", name.startswith("_")) for name in names]
    ax.legend(handles, names, title=heading, loc="upper left", bbox_to_anchor=(1, 1), **style)


def log_axis(ax: Axes) -> None:
    """A logarithmic x axis with plain numbers, which read better than powers and need no typesetting."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def label_levels(axis: Any, labels: Any, most: int = 30, longest: int = 60) -> None:
    """Ticks at 0, 1, ..., thinned to fit, and upright where they are long."""
    names, step = [short(label, longest) for label in labels], math.ceil(len(labels) / most)
    crowded = axis.axis_name == "x" and sum(len(name) + 1 for name in names[::step]) > 26
    axis.set_ticks(range(0, len(names), step), names[::step], rotation=90 if crowded else 0)


def diverging(limit: float) -> dict[str, Any]:
    """Colours for values around zero, with missing ones grey."""
    from matplotlib import colormaps

    limit = limit if limit > 0 else 1.0
    return {"cmap": colormaps["RdBu_r"].with_extremes(bad=GREY), "vmin": -limit, "vmax": limit}
