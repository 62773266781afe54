"""How much the number of significant genes would change with another seed."""

import warnings

import numpy as np

from maxr._arrays import Array
from maxr._stats.testing.adjust import adjust

_DRAWS = 200


def count_range(p: Array, batches: Array, method: str, alpha: float) -> tuple[int, int]:
    """A 95% range of the count, from resampling the (gene, batch) shares of null values that reach each gene."""
    tested = ~np.isnan(p)
    order = np.argsort(p[tested])  # nearly sorted input makes each adjustment's own sort quick
    p, batches = p[tested][order], batches[tested][order].astype(float)
    batches = batches[:, ~np.isnan(batches).any(axis=0)]  # there were fewer shuffles than batches
    n_batches = batches.shape[1]
    if not len(p):
        return 0, 0
    if n_batches < 2:
        return 0, len(p)
    # Drawing one batch fewer undoes the bootstrap's own shrinkage of the spread.
    weights = np.random.default_rng(0).multinomial(n_batches - 1, np.full(n_batches, 1 / n_batches), _DRAWS) / (
        n_batches - 1
    )
    floor = np.maximum(p - batches.mean(axis=1), 0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # adj_pval has given these already
        counts = [(adjust(np.minimum(batches @ w + floor, 1), method) <= alpha).sum() for w in weights]
        observed = (adjust(p, method) <= alpha).sum()
    return int(min(np.quantile(counts, 0.025, method="lower"), observed)), int(
        max(np.quantile(counts, 0.975, method="higher"), observed)
    )
