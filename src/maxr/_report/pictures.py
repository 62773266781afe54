"""Figures as images inside the page, laid out in one pass."""

import base64
import io
import warnings
from typing import Any, NamedTuple

import numpy as np

_DPI, _PAD, _LINE = 125, 0.08, 0.24  # the last two in inches


class Picture(NamedTuple):
    caption: str
    source: str
    width: int  # CSS pixels

    @property
    def wide(self) -> bool:
        return self.width > 700


def picture(figure: Any, caption: str) -> Picture:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_layout_engine("none")
    figure.set_dpi(_DPI if figure.get_figwidth() < 9 else 100)
    canvas, stream = FigureCanvasAgg(figure), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Glyph|Matplotlib currently does not support)")  # the tables have the name
        _lay_out(figure, canvas.get_renderer())
        canvas.print_png(stream, pil_kwargs={"compress_level": 4})
    source = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    return Picture(caption, source, round(100 * figure.get_figwidth()))


def _lay_out(figure: Any, renderer: Any) -> None:
    """Margins for a grid of panels that share their axes, from what a few of them need.

    Constrained layout measures every panel several times, which takes most of a report's time.
    """
    from matplotlib.ticker import AutoLocator

    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    bars = [ax for ax in figure.axes if ax not in panels]
    rows, columns = panels[0].get_subplotspec().get_geometry()[:2]
    size, several = figure.get_size_inches(), len(panels) > 1
    for k, ax in enumerate(panels):  # inner ticks repeat the outer ones
        ax.xaxis.set_visible(k + columns >= len(panels))
        ax.yaxis.set_visible(k % columns == 0)
        for axis in (ax.xaxis, ax.yaxis):
            if isinstance(axis.get_major_locator(), AutoLocator):  # ticks are the dearest part of a figure
                axis.get_major_locator().set_params(nbins=3 if len(panels) > 6 else 5)
    low, high = np.zeros(2), np.zeros(2)
    tallest = max(panels, key=lambda ax: ax.get_title().count("\n"))
    for ax in {panels[0], tallest, panels[(rows - 1) * columns]}:
        ax.apply_aspect()
        extra = [ax.get_legend()] if ax.get_legend() is not None and not _inside(ax) else []
        box = ax.get_tightbbox(renderer, bbox_extra_artists=extra)
        low, high = np.maximum(low, ax.bbox.min - box.min), np.maximum(high, box.max - ax.bbox.max)
    low, high = low / figure.dpi + _PAD + _LINE * several, np.maximum(high / figure.dpi, (0.1, 0)) + _PAD
    high += (0.95 * len(bars), sum(key.get_window_extent(renderer).height for key in figure.legends) / figure.dpi)
    gap = np.array([0.12, 0.1 + _LINE + 0.15 * tallest.get_title().count("\n")])
    each = np.maximum((size - low - high + gap) / (columns, rows) - gap, 0.3)
    for k, ax in enumerate(panels):
        corner = low + (k % columns, rows - 1 - k // columns) * (each + gap)
        ax.set_position([*corner / size, *each / size])
    for ax in bars:
        ax.set_box_aspect(None)
        ax.set_position([1 - 0.9 / size[0], 0.2, 0.13 / size[0], 0.65])
    for text in figure.texts:  # the shared labels
        text.set_position((_PAD / size[0], 0.5) if text.get_rotation() else (0.5, _PAD / size[1]))


def _inside(ax: Any) -> bool:
    """A legend beside the panel is anchored at a point."""
    return bool(ax.get_legend().get_bbox_to_anchor().width)
