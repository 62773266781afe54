"""Plots of median polish."""

import warnings
from typing import Any

import numpy as np

from maxr._objects.interface import bordered_table, dataset_of, iqroq_curve
from maxr._objects.iqroq import IQRoQ
from maxr._objects.polish import MedianPolish
from maxr._types import Axes, Figure
from maxr.pl import _canvas as canvas


def iqroq(result: IQRoQ, *, ax: Axes | None = None) -> Figure:
    """Each dimension's curve, with its best lambda marked.

    Args:
        result: The result of `maxr.iqroq`.
        ax: Axes to draw all curves in. By default each gets a panel of a new figure.

    Returns:
        The new figure, or the one that holds `ax`.
    """
    canvas.expect(result, IQRoQ)
    dims, lambdas = dataset_of(result).indexes["effect"], dataset_of(result)["lam"].to_numpy()
    figure, axes = canvas.panels(len(dims) if ax is None else 1, ax, ("λ", "IQRoQ"), share=False)
    for k, dim in enumerate(dims):
        (curve, lam, doubt), each = iqroq_curve(result, dim), axes[k % len(axes)]
        curve = np.where(np.isfinite(curve), curve, np.nan)
        label = f"{canvas.plain(dim)}: best at {lam:g}" + (", no clear peak" if doubt else "")
        each.plot(lambdas, curve, color=canvas.SERIES[k % 7], linestyle=canvas.LINES[k % 4], label=label)
        each.plot(lambdas[lambdas == lam], curve[lambdas == lam], "o", color=canvas.SERIES[k % 7])
    canvas.legend(figure, axes)
    return figure


def polish(result: MedianPolish) -> Figure:
    """Heat maps of one table's data and residuals, with its row and column effects in the margins.

    Args:
        result: The polish of one two-way table.

    Returns:
        A new figure.
    """
    canvas.expect(result, MedianPolish)
    bordered = bordered_table(result)
    if bordered is None:
        raise ValueError(
            "This plot draws one two-way table. Select one with .sel(), and polish that over two dimensions."
        )
    cells, (row, column) = bordered.to_numpy(), result.dims
    residuals, rows, columns = cells[:-1, :-1], cells[:-1, -1], cells[-1, :-1]
    figure = canvas.new_figure(9, np.clip(2.9 + 0.17 * len(rows), 4, 8))
    grid = figure.add_gridspec(2, 3, width_ratios=[3, 3, 1.3], height_ratios=[3, 1])
    left = figure.add_subplot(grid[0, 0])
    right = figure.add_subplot(grid[0, 1], sharey=left)
    side, below = figure.add_subplot(grid[0, 2], sharey=left), figure.add_subplot(grid[1, 1], sharex=right)
    name = "data" if result.transform is None else f"data, {result.transform!r}"
    maps: list[Any] = [(left, residuals + rows[:, None] + columns + cells[-1, -1], name, {"cmap": "viridis"})]
    maps += [(right, residuals, "residuals", canvas.diverging(np.nanmax(np.abs(residuals), initial=0)))]
    for ax, values, label, colours in maps:
        figure.colorbar(
            ax.imshow(values, aspect="auto", **colours), ax=ax, location="top", label=label, shrink=0.85, pad=0.02
        )
    side.barh(range(len(rows)), rows, color=canvas.BLUE)
    below.bar(range(len(columns)), columns, color=canvas.BLUE)
    side.set(xlabel=f"{canvas.plain(row)} effect")
    below.set(ylabel="effect", xlabel=canvas.plain(column))
    left.set(ylabel=canvas.plain(row), xlabel=canvas.plain(column))
    canvas.label_levels(left.yaxis, bordered.index[:-1])
    for ax in (left, below):
        canvas.label_levels(ax.xaxis, bordered.columns[:-1], most=18)
    right.tick_params(labelleft=False, labelbottom=False)
    side.tick_params(labelleft=False)
    for ax in (side, below):
        ax.spines[["top", "right"]].set_visible(False)
    corner = figure.add_subplot(grid[1, 2])
    corner.set_axis_off()
    corner.text(0.5, 0.5, f"overall\n{cells[-1, -1]:.4g}", ha="center", va="center")
    return figure


def operator(result: MedianPolish, *, ax: Axes | None = None) -> Figure:
    """How two values a and b combine under the polish's transform, from its neutral element across the data.

    Args:
        result: The polish whose transform and range are drawn.
        ax: Axes to draw in. By default the plot gets a new figure.

    Returns:
        The new figure, or the one that holds `ax`.
    """
    canvas.expect(result, MedianPolish)
    data = dataset_of(result).get("original", result.fitted + result.residuals)
    neutral = 0 if result.transform is None else float(result.transform.inverse(0))
    low, high = min(float(data.min()), neutral), max(float(data.max()), neutral)
    if not low < high:
        raise ValueError(
            "The table has no values but the neutral element, so there is no range to draw. Use .operator(a, b)."
        )
    steps = np.linspace(low, high, 200)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # what has no result is left blank
        combined = np.ma.masked_invalid(result.operator(steps, steps[:, None]))
    figure, (ax,) = canvas.panels(1, ax, ("a", "b"), size=(4.6, 3.7))
    figure.colorbar(ax.contourf(steps, steps, combined, levels=12, cmap="viridis"), ax=ax, label="a ⊕ b")
    ax.set_title("addition" if result.transform is None else repr(result.transform), fontsize="small")
    return figure
