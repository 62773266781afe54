"""The grid of variance ratios on which every gene's likelihood is first scored.

A term's *position* is log(1 + ratio * size), with size the mean number of observations in one of its levels.
It is 0 on the boundary, and the likelihood of a balanced design is close to quadratic in it.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array

_POINTS_PER_TERM = {1: 24, 2: 11, 3: 9, 4: 6, 5: 4, 6: 3, 7: 3}
_MOST_TERMS_CROSSED = 10


class Grid(NamedTuple):
    positions: Array  # (point, term)
    neighbours: Array  # (point, term, below or above); a point stands in for the neighbours that it lacks


@cache
def make_grid(n_terms: int, n_points: int | None = None) -> Grid:
    if n_terms > _MOST_TERMS_CROSSED:  # all terms on or off, and each term apart from the rest
        on = np.vstack([np.zeros(n_terms), np.ones(n_terms), np.eye(n_terms), 1 - np.eye(n_terms)])
        return Grid(2.0 * on, np.tile(np.arange(len(on))[:, None, None], (1, n_terms, 2)))
    n_points = n_points or _POINTS_PER_TERM.get(n_terms, 2)
    even = np.linspace(0, 1, n_points)
    axis = min(9.0, 0.8 * n_points + 0.5) * (0.55 * even + 0.45 * even**2)
    cells = np.array(list(itertools.product(range(n_points), repeat=n_terms)))
    moves = np.eye(n_terms, dtype=int)[:, None] * np.array([[-1], [1]])
    return Grid(
        axis[cells], np.clip(cells[:, None, None] + moves, 0, n_points - 1) @ n_points ** np.arange(n_terms)[::-1]
    )
