"""ConsensusTree: the clades that replicates agree on."""

import re
from collections.abc import Mapping
from types import MappingProxyType

import pandas as pd

from maxr._objects.cluster_base import Clustered


class ConsensusTree(Clustered):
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
        """The tree in Newick format, with each clade's support as its label.

        Returns:
            One line of text, which ends in a semicolon.
        """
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
