"""MACluster, and what its replicates agree on."""

import re
from collections.abc import Mapping
from numbers import Real
from types import MappingProxyType

import numpy as np
import pandas as pd
import xarray as xr

from maxr._io.history import with_step
from maxr._objects.base import Labelled, bare, count
from maxr._stats.consensus import consensus_groups, consensus_tree


class _Clustered(Labelled):
    __slots__ = ()

    @property
    def effects(self) -> xr.DataArray:
        """(gene, level): the effects that were clustered."""
        return bare(self._data["effects"])

    @property
    def _leaf(self) -> str:
        return str(self._data.attrs["leaf"])

    def _headline(self) -> str:
        return f"{count(self._data.sizes[self._leaf], self._leaf)}, on the effects of {self._data.attrs['term']}"


class MACluster(_Clustered):
    """A clustering of genes or of a term's levels, with its bootstrap replicates."""

    __slots__ = ()
    _made_by = "MAFit.macluster()"

    def consensus(self, level: float = 0.8) -> "ConsensusTree | ConsensusGroups":
        """Keep the clades, or the memberships, that more than `level` of the replicates have. At 1, all must."""
        if not isinstance(level, Real) or not 0.5 <= level <= 1:
            raise ValueError(f"level is {level!r}. Give a share from 0.5 to 1; below a half, winners could conflict.")
        replicates = self._data["replicates"].to_numpy()
        dataset = with_step(self._data[["effects"]].assign_attrs(level=float(level)), "consensus", level=level)
        if replicates.ndim == 2:
            group, support = consensus_groups(replicates, level)
            return ConsensusGroups._of(dataset.assign(group=(self._leaf, group), support=(self._leaf, support)))
        within, parent, support = consensus_tree(replicates, level)
        return ConsensusTree._of(
            dataset.assign(within=(self._leaf, within), parent=("clade", parent), support=("clade", support))
        )

    def _facts(self) -> dict[str, str]:
        step = self.history[-1]
        method = (
            f"{step['linkage']} linkage" if step["method"] == "hc" else f"k-means, {count(step['n_groups'], 'group')}"
        )
        return {
            "method": f"{method}; {step['distance']} distance",
            "replicates": f"{step['n_boot']:,}, of {step['resample']}",
        }


class ConsensusGroups(_Clustered):
    """The k-means group of each leaf that stays in one."""

    __slots__ = ()
    _made_by = "MACluster.consensus()"

    @property
    def group(self) -> xr.DataArray:
        """Each leaf's group, from 0, or -1 for none."""
        return bare(self._data["group"])

    @property
    def support(self) -> xr.DataArray:
        """The share of replicates that put each leaf in its most usual group."""
        return bare(self._data["support"])

    def _facts(self) -> dict[str, str]:
        sizes = np.bincount(self._data["group"].to_numpy() + 1)
        groups = ", ".join(f"{size} in group {group}" for group, size in enumerate(sizes[1:]) if size)
        return {"level": f"{self._data.attrs['level']:g}", "assigned": groups or "none", "unassigned": str(sizes[0])}


class ConsensusTree(_Clustered):
    """The clades that most bootstrap trees share. With none it is a star."""

    __slots__ = ()
    _made_by = "MACluster.consensus()"

    def _children(self) -> dict[int, list[int | str]]:
        """The clades (numbers) and leaves (labels) directly in each clade, and in the root, -1."""
        children: dict[int, list[int | str]] = {clade: [] for clade in range(-1, self._data.sizes["clade"])}
        for clade, parent in enumerate(self._data["parent"].to_numpy()):
            children[parent].append(clade)
        for label, clade in zip(self._data.indexes[self._leaf], self._data["within"].to_numpy()):
            children[clade].append(label)
        return children

    @property
    def clades(self) -> Mapping[frozenset[str], float]:
        """Each clade's leaves, and the share of trees that have it. Single leaves and the whole are left out."""
        members: dict[int, frozenset[str]] = {}
        for clade, children in reversed(self._children().items()):
            members[clade] = frozenset().union(*([c] if isinstance(c, str) else members[c] for c in children))
        return MappingProxyType(
            {members[k]: share for k, share in enumerate(self._data["support"].to_numpy().tolist())}
        )

    def to_newick(self) -> str:
        """The tree in Newick format, with each clade's support as its label."""
        ends, texts = [*(f"{share:.4g}" for share in self._data["support"].to_numpy()), ";"], dict[int, str]()
        for clade, children in reversed(self._children().items()):
            parts = [_quoted(child) if isinstance(child, str) else texts.pop(child) for child in children]
            texts[clade] = f"({','.join(parts)}){ends[clade]}"
        return texts[-1]

    def _facts(self) -> dict[str, str]:
        newick = self.to_newick()
        facts = {"level": f"{self._data.attrs['level']:g}", "clades": str(self._data.sizes["clade"])}
        return facts | {"tree": newick if len(newick) <= 100 else newick[:97] + "..."}

    def _tables(self) -> dict[str, pd.DataFrame]:
        rows = [(len(clade), share) for clade, share in self.clades.items()]
        return {"Clades": pd.DataFrame(rows, columns=["leaves", "support"])} if rows else {}


def _quoted(label: str) -> str:
    """Newick reads a bare underscore as a space, so those are quoted too."""
    return label if re.fullmatch(r"[^\s()\[\]':;,_]+", label) else "'" + label.replace("'", "''") + "'"
