"""Why a gene has a result, or has none."""

from enum import IntEnum

import numpy as np

from maxr._arrays import Array


class Status(IntEnum):
    OK = 0
    BOUNDARY = 1
    NO_DATA = 2
    CONSTANT = 3
    TOO_FEW_VALUES = 4
    NO_RESIDUAL_VARIANCE = 5
    NOT_CONVERGED = 6
    NOT_ESTIMABLE = 7


_LABELS = np.array([status.name.lower().replace("_", " ") for status in Status], dtype=object)


def labels(codes: Array) -> Array:
    return _LABELS[codes]


def has_result(status: Array) -> Array:
    """From labels."""
    return (status == _LABELS[Status.OK]) | (status == _LABELS[Status.BOUNDARY])


def is_constant(values: Array) -> Array:
    """For each column of (observation, gene) values, whether it varies by no more than rounding."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return high - low <= 1e-14 * np.maximum(np.abs(low), np.abs(high))
