"""Names beside points that do not overlap. Importing this imports matplotlib."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.transforms import IdentityTransform

from maxr._arrays import Array
from maxr._types import Axes
from maxr.pl import _canvas as canvas

_CELL = 3  # points: the side of the grid on which names are placed


def name_points(ax: Axes, places: Array, names: Iterable[str], others: Array, radius: float = 2) -> None:
    """Earlier names get better places, clear of `others`. They must be `plain`. `radius` is in points."""
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "x-small", "ha": "center", "va": "center"}
    texts = [
        ax.annotate(name, tuple(place), (0, 0), color=canvas.INK, in_layout=False, **style)
        for name, place in zip(names, places)
    ]
    if texts:
        ax.add_artist(_Placer(texts, places, others[np.isfinite(others).all(axis=1)], radius / _CELL))


class _Placer(Artist):
    """Moves the names just before they are drawn, as only then is the panel's size known."""

    zorder = 2.9

    def __init__(self, texts: list[Any], places: Array, others: Array, radius: float) -> None:
        super().__init__()
        self.texts, self.places, self.others, self.radius = texts, places, others, radius
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        cell, corner = renderer.points_to_pixels(_CELL), ax.bbox.min
        shape = np.maximum(ax.bbox.size // cell, 1).astype(int)
        points, others = ((ax.transData.transform(each) - corner) / cell for each in (self.places, self.others))
        crowd = np.minimum(np.histogram2d(others[:, 0], others[:, 1], shape, [(0, shape[0]), (0, shape[1])])[0], 1)
        taken, leaders = np.zeros(shape), []
        for point in points:
            _cover(taken, *(point - self.radius), *(point + self.radius))
        if ax.get_legend() is not None:
            _cover(taken, *((ax.get_legend().get_window_extent(renderer).get_points() - corner) / cell).ravel())
        for text, point in zip(self.texts, points):
            text.set_visible(True)
            size = np.ceil(text.get_window_extent(renderer).size / cell + (0.6, 0.1)).astype(int)
            low = _best_place(point, size, taken, crowd) if (size <= shape).all() else None
            text.set_visible(low is not None)
            if low is None:
                continue
            _cover(taken, *low, *(low + size))
            text.xyann = tuple((low + size / 2 - point) * _CELL)
            nearest = np.clip(point, low, low + size)
            if (gap := np.hypot(*(nearest - point))) > self.radius + 1:
                leaders.append(np.array([point + (nearest - point) * self.radius / gap, nearest]) * cell + corner)
            along = np.clip(np.linspace(point, nearest, 40).astype(int), 0, shape - 1)
            crowd[along[:, 0], along[:, 1]] = 3  # later names keep off this line
        lines = LineCollection(leaders, colors=canvas.INK, linewidths=0.4, alpha=0.6, transform=IdentityTransform())
        lines.set_figure(ax.figure)
        lines.draw(renderer)


def _cover(grid: Array, left: float, bottom: float, right: float, top: float) -> None:
    grid[max(int(left), 0) : max(int(np.ceil(right)), 0), max(int(bottom), 0) : max(int(np.ceil(top)), 0)] = 1


def _box_sums(grid: Array, size: Array) -> Array:
    """The sum under a box of this size, for each place of its lower left corner."""
    total, (w, h) = np.zeros(np.add(grid.shape, 1)), size
    total[1:, 1:] = grid.cumsum(axis=0).cumsum(axis=1)
    return total[w:, h:] - total[:-w, h:] - total[w:, :-h] + total[:-w, :-h]


def _best_place(point: Array, size: Array, taken: Array, crowd: Array) -> Array | None:
    """The free place that is nearest and hides the least, if there is one."""
    free = _box_sums(taken, size) == 0
    if not free.any():
        return None
    x, y = np.ogrid[: free.shape[0], : free.shape[1]]
    gap = np.hypot(np.clip(point[0], x, x + size[0]) - point[0], np.clip(point[1], y, y + size[1]) - point[1])
    cost = gap + 0.1 * np.abs(y + size[1] / 2 - point[1]) + 1.2 * _box_sums(crowd, size)
    return np.array(np.unravel_index(np.where(free, cost, np.inf).argmin(), cost.shape))
