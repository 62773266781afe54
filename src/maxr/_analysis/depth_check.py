"""Whether genes were found only because their counts are too few for the shallower libraries.

The half count that keeps a log finite is worth more CPM in a small library, so there a rare gene seems high.
"""

import numpy as np
import scipy

from maxr._analysis.measurements import Measurements, load_genes
from maxr._analysis.voom import log_millions
from maxr._arrays import Array

_MOST_GENES, _FEWEST_GENES, _LARGEST_SHARE = 1000, 3, 0.1


def _log_bias(mean: Array) -> Array:
    """E log2(count + 0.5) - log2(mean), for Poisson counts."""
    means, counts = np.geomspace(1e-4, 30, 80), np.arange(100)[:, None]
    chances = np.exp(counts * np.log(means) - means - scipy.special.gammaln(counts + 1))
    bias = (chances * np.log2(counts + 0.5)).sum(axis=0) - np.log2(means)
    return np.interp(np.log(np.maximum(mean, 1e-4)), np.log(means), bias, right=0)


def depth_artefacts(measurements: Measurements, library: Array, rows: Array, hits: Array, name: str) -> list[str]:
    """`rows` turn a gene's log CPM into the tested effects, and `hits` are the genes found."""
    if len(hits) < _FEWEST_GENES:
        return []
    logs, _ = load_genes(
        measurements,
        hits[:: -(-len(hits) // _MOST_GENES)] if isinstance(measurements.values, np.ndarray) else hits[:_MOST_GENES],
    )
    counts = np.exp2(logs + log_millions(library)[:, None]) - 0.5
    bias = rows @ _log_bias(np.outer(library / library.sum(), counts.sum(axis=0)))
    effects = rows @ logs
    share = np.mean((bias * effects).sum(axis=0) > 0.5 * (effects**2).sum(axis=0))
    if share < _LARGEST_SHARE or share * len(hits) < _FEWEST_GENES:
        return []
    return [
        f"About {share * len(hits):,.0f} of the {len(hits):,} genes found for {name!r} may be false: they have next to "
        f"no counts in the small libraries (the range is {library.min():,.0f} to {library.max():,.0f}), where log CPM "
        "are too high. Keep the filter on, and .sel(gene=...) those that the small libraries can show."
    ]
