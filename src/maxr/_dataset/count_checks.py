"""Whether values are counts: a gene's weights come from their size, so no other scale will do."""

import numpy as np
import scipy

from maxr._arrays import Array
from maxr._dataset.scale_checks import are_whole

_FEWEST_FOR_NOISE = 200
_LARGEST_LOG = 30  # log2 of a billion reads


def _whole_share(values: Array) -> float:
    """Even estimated counts are often whole, since many genes share no reads."""
    return float(np.mean(values == np.rint(values)))


def why_not_counts(values: Array) -> str | None:
    """What is wrong with (sample or cell, gene) values, as the end of "The values ..."."""
    if np.isnan(values).any():
        return "have gaps, but a count cannot be missing (write 0 where there was none)"
    if values.min(initial=0) < 0:
        return f"go down to {values.min():.3g}, so they seem to be logged or scaled"
    positive = values[values > 0]
    if are_whole(positive):
        return None
    if positive.max() <= _LARGEST_LOG and _whole_share(positive) < 0.5:
        return f"are fractions that reach only {positive.max():.3g}, so they seem to be logged"
    values = values[values.any(axis=1)]
    totals = values.sum(axis=1)
    if len(totals) > 1 and np.ptp(totals) < 1e-4 * totals.mean():
        return f"add up to {totals.mean():,.0f} in every sample or cell, so they are normalised, as CPM and TPM are"
    # Scaling turns all of a sample's counts of 1 into one fraction, which differs between samples.
    least = np.where(values > 0, values, np.inf).min(axis=1)
    n_least = (values == least[:, None]).sum(axis=1)
    scaled = (least != np.rint(least)) & (n_least >= np.maximum(5, 0.005 * (values > 0).sum(axis=1)))
    if scaled.mean() > 0.6 and len(np.unique(least[scaled])) > 1 and _whole_share(positive) < 0.2:
        return "come in steps of another size in each sample or cell, so they are normalised"
    return None


def doubt_of_counts(values: Array) -> str | None:
    """Signs of normalised (sample, gene) values that fall short of proof."""
    totals = values.sum(axis=1)
    if len(values) < 2 or not totals.all() or _whole_share(values[values > 0]) > 0.2:
        return None
    if totals.min() > 0.9e6 and totals.max() < 1.001e6:
        return "add up to nearly a million in every sample, as CPM and TPM do"
    least_expected = values.sum(axis=0) * totals.min() / totals.sum()
    low = values[:, (least_expected > 0.5) & (least_expected < 5)]
    if low.shape[1] < _FEWEST_FOR_NOISE:
        return None
    expected = np.outer(totals / totals.sum(), low.sum(axis=0))
    noise = np.median(((low - expected) ** 2 / expected).sum(axis=0)) / scipy.special.chdtri(len(values) - 1, 0.5)
    return f"vary only {noise:.0%} as much as small counts must by chance, as FPKM and CPM do" if noise < 0.35 else None
