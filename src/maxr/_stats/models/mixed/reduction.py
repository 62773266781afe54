"""A smaller problem with the same restricted likelihood, but for a constant. The optimiser's cost is cubic in it.

REML does not see what X spans. So each explicit term shrinks to the rank that it has outside X, and a fixed
direction that lies inside one stratum, as the intercept often does, leaves together with one of that stratum's df.
"""

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.kernels.problem import Problem
from maxr._stats.models.least_squares import LOST


def reduced(problem: Problem, n_moving: int, *, with_estimates: bool = False) -> Problem:
    """For complete genes. All designs share all but X's last `n_moving` columns, which are orthogonal to those.

    The shared columns of X are orthonormal, and y is orthogonal to them. `with_estimates` leaves in the explicit terms
    what the moving columns span, so that those keep their coefficients and covariance.
    """
    (n_designs, n_strata, size, _), first = problem.gram.shape, problem.edges[-1]
    total = problem.gram.sum(axis=1)
    outside = np.zeros((n_designs, size, first))
    removed = slice(first, size - n_moving * with_estimates)
    outside[:, :first] = np.eye(first)
    outside[:, removed] = -np.linalg.solve(total[:, removed, removed], total[:, removed, :first])
    blocks = []
    for start, stop in zip(problem.edges, problem.edges[1:]):
        part = outside[:, :, start:stop]
        values, vectors = np.linalg.eigh(part.mT @ total @ part)
        rank = (values > LOST * total[0, start:stop, start:stop].max()).sum(axis=1).max()
        blocks.append(part @ vectors[:, :, stop - start - rank :])

    shared = slice(first, size - n_moving)
    free, count = np.eye(size)[:, shared], problem.dimension.copy()
    for s in range(n_strata):
        values, vectors = np.linalg.eigh(free.T @ problem.gram[0, s] @ free)
        confined = values > 1 - 1e-12
        free = free @ vectors[:, ~confined]
        count[:, s] -= confined.sum()
    fixed = np.hstack([free, np.eye(size)[:, shared.stop :]])
    columns = np.concatenate([*blocks, np.broadcast_to(fixed, (n_designs, *fixed.shape))], axis=2)
    width = columns.shape[2]
    with_y = np.zeros((n_designs, size + 1, width + 1))
    with_y[:, :size, :width], with_y[:, size, width] = columns, 1
    cross: Array = problem.cross.reshape(n_designs, -1, size + 1) @ with_y
    return problem._replace(
        gram=columns.mT[:, None] @ problem.gram @ columns[:, None],
        dimension=count,
        dropped=np.zeros((n_designs, width), dtype=bool),
        cross=cross.reshape(-1, n_strata, width + 1),
        edges=np.cumsum([0, *(block.shape[2] for block in blocks)]),
    )
