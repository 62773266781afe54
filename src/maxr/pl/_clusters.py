"""Plots of clusterings."""

import numpy as np
import xarray as xr

from maxr._objects.cluster import MACluster
from maxr._objects.consensus_groups import ConsensusGroups
from maxr._objects.consensus_tree import ConsensusTree
from maxr._objects.interface import dataset_of, tree_children
from maxr._types import Axes, Figure
from maxr.pl import _canvas as canvas
from maxr.pl._fits import draw_profiles

_MOST_NAMED = 100


def consensus(result: ConsensusTree | ConsensusGroups | MACluster, *, ax: Axes | None = None) -> Figure:
    """A consensus tree with its supports, or the profiles of each consensus group and of the unassigned.

    Args:
        result: A consensus; or an MACluster, whose consensus is taken at the default level.
        ax: Axes to draw in, if the plot has one panel. By default it gets a new figure.

    Returns:
        The new figure, or the one that holds `ax`.
    """
    canvas.expect(result, ConsensusTree, ConsensusGroups, MACluster)
    result = result.consensus() if isinstance(result, MACluster) else result
    return _tree(result, ax) if isinstance(result, ConsensusTree) else _groups(result, ax)


def _groups(result: ConsensusGroups, ax: Axes | None) -> Figure:
    group, effects = result.group.to_numpy(), result.effects.transpose(dataset_of(result).attrs["leaf"], ...)
    shown = sorted(set(group), key=lambda k: (k < 0, k))
    across = dataset_of(result).attrs["term"] if dataset_of(result).attrs["leaf"] == "gene" else "gene"
    figure, axes = canvas.panels(len(shown), ax, (across, "effect"))
    for each, k in zip(axes, shown):
        members = effects.to_numpy()[group == k]
        draw_profiles(each, members, effects.indexes[effects.dims[1]], colour=canvas.GREY if k < 0 else canvas.BLUE)
        named = (
            ", ".join(effects.indexes["level"][group == k])
            if dataset_of(result).attrs["leaf"] == "level"
            else f"{len(members)} genes"
        )
        canvas.title(each, f"{'unassigned' if k < 0 else f'group {k}'}: {named}")
    return figure


def _tree(tree: ConsensusTree, ax: Axes | None) -> Figure:
    children, support = tree_children(tree), dataset_of(tree)["support"].to_numpy()
    leaves, pending = [], list[int | str]([-1])
    while pending:
        node = pending.pop()
        if isinstance(node, str):
            leaves.append(node)
        else:
            pending += children[node][::-1]
    named, what = (
        len(leaves) <= _MOST_NAMED,
        "gene" if dataset_of(tree).attrs["leaf"] == "gene" else dataset_of(tree).attrs["term"],
    )
    caption = f"clades in over {dataset_of(tree).attrs['level']:.0%} of the trees" + (
        ", with their support" if named else ""
    )
    figure, (ax,) = canvas.panels(
        1, ax, (caption, what), size=(5.2, np.clip(0.17 * len(leaves), 2.8, 17) if named else 7)
    )
    place: dict[int | str, tuple[float, float]] = {leaf: (0, row) for row, leaf in enumerate(leaves)}
    for clade, inside in reversed(children.items()):
        depths, rows = np.array([place[child] for child in inside]).T
        depth, row = place[clade] = depths.min() - 1, (rows.min() + rows.max()) / 2
        ax.hlines(rows, depth, depths, color=canvas.INK, linewidth=1 if named else 0.3)
        ax.vlines(depth, rows.min(), rows.max(), color=canvas.INK, linewidth=1 if named else 0.3)
        if clade >= 0 and named:
            ax.annotate(
                f"{support[clade]:.0%}",
                (depth, row),
                (-3, 2),
                textcoords="offset points",
                ha="right",
                fontsize="small",
                color=canvas.BLUE,
            )
    ax.set(xticks=[], ylim=(len(leaves) - 0.5, -0.5), xlim=(place[-1][0] - 0.2, 0))
    ax.set_yticks(range(len(leaves) * named), [canvas.plain(leaf) for leaf in leaves * named])
    ax.tick_params(left=False, labelleft=False, labelright=True)
    ax.yaxis.set_label_position("right")
    ax.spines[:].set_visible(False)
    return figure


def fom(merit: xr.DataArray, *, ax: Axes | None = None) -> Figure:
    """The figure of merit against the number of groups. Choose the number at which it levels off.

    Args:
        merit: The result of `MAFit.fom`.
        ax: Axes to draw in. By default the plot gets a new figure.

    Returns:
        The new figure, or the one that holds `ax`.
    """
    canvas.expect(merit, xr.DataArray)
    if merit.dims != ("n_groups",):
        raise ValueError(f"This plot draws the result of MAFit.fom(), but got the dimensions {merit.dims}.")
    figure, (ax,) = canvas.panels(1, ax, ("number of groups", "figure of merit"))
    ax.plot(merit["n_groups"], merit, "o-", color=canvas.BLUE)
    ax.locator_params(axis="x", integer=True)
    return figure
