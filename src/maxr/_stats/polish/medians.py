"""Medians of many short runs of values."""

from functools import cache

import numpy as np

from maxr._arrays import Array

# Up to this length, comparing whole slices beats sorting each run, once there are enough runs to pay for the calls.
_LONGEST_NETWORK, _FEWEST_RUNS = 20, 2000


def medians(values: Array, counts: Array | None) -> Array:
    """Along the last axis. `counts` gives each run's values that are not NaN, or is None if all are."""
    length = values.shape[-1]
    if counts is None and length <= _LONGEST_NETWORK and values.size >= _FEWEST_RUNS * length:
        return _by_network(values)
    ranked = np.array(values, order="C")
    ranked.sort()  # vectorised, and puts NaN last
    if counts is None:
        return (ranked[..., (length - 1) // 2] + ranked[..., length // 2]) / 2
    middle = np.take_along_axis(ranked, np.stack([np.maximum(counts - 1, 0) // 2, counts // 2], axis=-1), axis=-1)
    return (middle[..., 0] + middle[..., 1]) / 2


def _by_network(values: Array) -> Array:
    wires, spare = list(np.array(np.moveaxis(values, -1, 0), order="C")), np.empty(values.shape[:-1])
    for low, high in comparisons(len(wires), 1):
        np.minimum(wires[low], wires[high], out=spare)
        np.maximum(wires[low], wires[high], out=wires[high])
        wires[low], spare = spare, wires[low]
    return (wires[(len(wires) - 1) // 2] + wires[len(wires) // 2]) / 2


@cache
def comparisons(length: int, group: int) -> list[tuple[int, int]]:
    """Batcher's odd-even merge sort, without the comparisons that the middle places do not depend on.

    It also sorts sorted groups of values, if each comparison merges two groups and parts them again.
    """
    n, pairs = -(-length // group), []
    for level in range((n - 1).bit_length()):
        merged = 2 << level
        for gap in (1 << power for power in range(level, -1, -1)):
            for start in range(gap % (1 << level), n - gap, 2 * gap):
                lows = range(start, min(start + gap, n - gap))
                pairs += [(low, low + gap) for low in lows if low // merged == (low + gap) // merged]
    needed, kept = {(length - 1) // 2 // group, length // 2 // group}, []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return kept[::-1]
