"""The grid of variance ratios on which every gene's likelihood is first scored.

A term's *position* is log(1 + ratio * size), with size the mean number of observations in one of its levels.
It is 0 on the boundary, and the likelihood of a balanced design is close to quadratic in it. Correlated terms have a
position for each entry of their Cholesky factor, whose sinh is that entry, so that a correlation of one is no boundary.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array

VARIANCE, DIAGONAL, OFF_DIAGONAL = range(3)
_POINTS_PER_TERM = {1: 24, 2: 11, 3: 9, 4: 6, 5: 4, 6: 3, 7: 3}
# A term with many levels is well determined, and seldom the cause of a second maximum.
_FEWER_POINTS = {1: 4, 2: 3, 3: 3}
_POINTS_BESIDE_SLOPES = {4: 4}
_MOST_TERMS_CROSSED = 10


class Chart(NamedTuple):
    """From positions to ratios: with s their expm1 or sinh, ratio k is linear[k] * s[k] + s' quadratic[k] s."""

    kinds: Array  # (position,)
    linear: Array
    quadratic: Array

    def ratios(self, positions: Array) -> Array:
        if not self.kinds.any():
            return np.expm1(positions) * self.linear
        s = np.where(self.kinds == VARIANCE, np.expm1(positions), np.sinh(positions))
        return s * self.linear + np.einsum("gi,kij,gj->gk", s, self.quadratic, s)


class Grid(NamedTuple):
    positions: Array  # (point, term)
    neighbours: Array  # (point, term, below or above); a point stands in for the neighbours that it lacks


def _axis(kind: int, kinds: tuple[int, ...], coarse: bool) -> Array:
    if kind == VARIANCE:
        table = _FEWER_POINTS if coarse else _POINTS_BESIDE_SLOPES if any(kinds) else _POINTS_PER_TERM
        n_points = table.get(len(kinds), 2)
        even = np.linspace(0, 1, n_points)
        return min(9.0, (1.2 if coarse else 0.8) * n_points + 0.5) * (0.55 * even + 0.45 * even**2)
    # Zero is always a stationary point of a diagonal entry, so no search starts there.
    if len(kinds) > 4 or coarse:
        return np.array([0.5, 1.5, 3.0][: 2 + (len(kinds) < 7 and not coarse)] if kind == DIAGONAL else [0.0])
    return np.array([0.2, 0.8, 1.6, 2.6] if kind == DIAGONAL else [-2.0, -0.8, 0.0, 0.8, 2.0])


@cache
def make_grid(kinds: tuple[int, ...], coarse: tuple[bool, ...]) -> Grid:
    """`coarse` marks the terms that need few points."""
    n_terms = len(kinds)
    if n_terms > _MOST_TERMS_CROSSED:  # all terms on or off, and each term apart from the rest
        on = np.vstack([np.zeros(n_terms), np.ones(n_terms), np.eye(n_terms), 1 - np.eye(n_terms)])
        on = np.where(np.array(kinds) == VARIANCE, 2.0 * on, (np.array(kinds) == DIAGONAL) * (0.5 + on))
        on = np.unique(on, axis=0)
        return Grid(on, np.tile(np.arange(len(on))[:, None, None], (1, n_terms, 2)))
    axes = [_axis(kind, kinds, few) for kind, few in zip(kinds, coarse)]
    shape = np.array([len(axis) for axis in axes])
    cells = np.array(list(itertools.product(*map(range, shape))))
    moves = np.eye(n_terms, dtype=int)[:, None] * np.array([[-1], [1]])
    beside = np.clip(cells[:, None, None] + moves, 0, shape - 1)
    positions = np.column_stack([axis[column] for axis, column in zip(axes, cells.T)])
    return Grid(positions, np.ravel_multi_index(tuple(np.moveaxis(beside, -1, 0)), tuple(shape)))
