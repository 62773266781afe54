"""The tail of the F distribution at millions of values, and back.

With z^2 = df log(1 + q F / df), the log of the tail is -z^2 / 2 plus a gentle function of z, which a table holds.
"""

from functools import lru_cache

import numpy as np
import scipy

from maxr._arrays import Array

_NODES, _BEND, _DF_STEP = 400, 4.0, 0.01
TINY = 1e-290


@lru_cache(maxsize=4096)
def _row(q: int, step: int) -> Array:
    df, place = np.exp(step * _DF_STEP), np.arange(_NODES + 2) / _NODES
    # Beyond the last z at which the tail is still a float, the gentle part is held.
    z = np.minimum(_BEND * place / np.maximum(1 - place, 1e-9), np.sqrt(min(1300, 600 * df)))
    return np.log(scipy.special.betainc(df / 2, q / 2, np.exp(-(z**2) / df))) + z**2 / 2


def tails(z_squared: Array, q: int, df: Array, gene: Array) -> Array:
    """`gene` says which of the `df` each value has."""
    steps, which = np.unique(np.round(np.log(df) / _DF_STEP).astype(int), return_inverse=True)
    table, z = np.concatenate([_row(q, step) for step in steps.tolist()]), np.sqrt(z_squared)
    place = _NODES * z / (z + _BEND)
    node = place.astype(np.intp)
    place -= node
    node += (which * (_NODES + 2))[gene]
    place *= np.diff(table, append=0).take(node, mode="clip")
    return np.exp(table.take(node, mode="clip") + place - z_squared / 2)


def statistic_of(p: Array, q: Array | int, df: Array) -> Array:
    """The F whose tail is p."""
    p = np.clip(p, TINY, 1)
    rest, small = np.empty(p.shape), p < 0.5  # each half from the end at which it is exact
    q, df = np.broadcast_to(q, p.shape), np.broadcast_to(df, p.shape)
    rest[small] = 1 / scipy.special.betaincinv(df[small] / 2, q[small] / 2, p[small]) - 1
    share = scipy.special.betaincinv(q[~small] / 2, df[~small] / 2, 1 - p[~small])
    rest[~small] = share / (1 - share)
    return rest * df / q
