"""MACluster: a clustering with its bootstrap replicates. Older pickles find the consensus classes here too."""

from numbers import Real

from maxr._dataset.history import with_step
from maxr._objects.base import count
from maxr._objects.cluster_base import Clustered
from maxr._objects.consensus_groups import ConsensusGroups
from maxr._objects.consensus_tree import ConsensusTree
from maxr._stats.clustering.consensus import consensus_groups, consensus_tree


class MACluster(Clustered):
    """A clustering of genes or of a term's levels, with its bootstrap replicates."""

    __slots__ = ()
    _made_by = "MAFit.macluster()"

    def consensus(self, level: float = 0.8) -> ConsensusTree | ConsensusGroups:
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
