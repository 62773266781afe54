"""Starting points for each gene: its local maxima on the grid, and the far ends of any ridge.

A flat ridge can hold two maxima and run between grid lines, so that the grid itself shows only one.
Parabolas through each point's neighbours find the ridge, and lift the point onto it.
"""

import math
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import inner
from maxr._stats.models.kernels.functions import expm1, smaller, smaller_known
from maxr._stats.models.kernels.grid import Grid
from maxr._stats.models.kernels.lanes import WIDTH, allocate, lanes, splat
from maxr._stats.models.kernels.loops import span
from maxr._stats.models.kernels.problem import Problem, Workspace
from maxr._stats.models.kernels.scanning import ScanState, scan_next
from maxr._stats.models.kernels.views import at_run_time

_MOST_STARTS = 8
_RUN = 4  # points, which are passed over together if all score badly
# A grid point this far (in deviance, plus a share per degree of freedom) below the best cannot lead to the maximum.
_MARGIN, _MARGIN_PER_DOF = 4.0, 0.1
# A point this near to the best in deviance, and this far in position from every start, is the end of a ridge.
_RIDGE_DEPTH, _RIDGE_LENGTH = 1.0, 1.2


class Starts(NamedTuple):
    """Each gene's starts, then scratch space for finding them."""

    n_starts: Array  # (gene,)
    position: Array  # (gene, start, term)
    shares: Array  # (point, lane): the determinant's
    scores: Array  # (point, lane): y'Py times the share, so lower is better
    least: Array  # (run of points, lane): its best score; and last, the best of all
    lifted: Array  # (candidate, term)
    height: Array  # (candidate,): its lifted score
    is_peak: Array


def room_for_starts(n_genes: int, grid: Grid) -> Starts:
    n_points, n_terms = grid.positions.shape
    return Starts(
        n_starts=np.zeros(n_genes, dtype=np.int64),
        position=np.empty((n_genes, _MOST_STARTS, n_terms)),
        **allocate(shares=(n_points,), scores=(n_points,), least=(math.ceil(n_points / _RUN) + 1,)),
        lifted=np.zeros((n_points, n_terms)),
        height=np.zeros(n_points),
        is_peak=np.zeros(n_points, dtype=bool),
    )


@inner
def _score(starts: Starts, rss: Array, v: int) -> None:
    scores, least, best = lanes(starts.scores), lanes(starts.least), splat(math.inf)
    for run in span(len(starts.least) - 1):
        lowest = splat(math.inf)
        for point in span(run * _RUN, min(run * _RUN + _RUN, len(starts.scores))):
            scores[point] = lanes(rss)[point, v] * lanes(starts.shares)[point]
            lowest = smaller_known(lowest, scores[point])
        least[run], best = lowest, smaller(best, lowest)
    least[len(starts.least) - 1] = best


@inner
def _list_candidates(grid: Grid, starts: Starts, lane: int, dof: float) -> int:
    """Lift every point near the best along each term in which it beats both neighbours."""
    scores, positions, neighbours = starts.scores, grid.positions, grid.neighbours
    limit = starts.least[len(starts.least) - 1, lane] * (1.0 + _MARGIN / dof + _MARGIN_PER_DOF)
    n_candidates, point = 0, -1
    while (point := point + 1) < len(positions):
        if starts.least[point // _RUN, lane] > limit:
            point += _RUN - 1
            continue
        score = scores[point, lane]
        if not score <= limit:
            continue
        height, is_peak = score, True
        for k in span(positions.shape[1]):
            below, above, position = neighbours[point, k, 0], neighbours[point, k, 1], positions[point, k]
            fall, rise = scores[below, lane] - score, scores[above, lane] - score
            if not (rise >= 0.0 and (fall > 0.0 or below == point)):
                is_peak = False
            elif below != point and above != point:
                back, ahead = position - positions[below, k], positions[above, k] - position
                bend = (fall / back + rise / ahead) / (back + ahead)
                shift = (ahead - rise / (ahead * bend)) / 2.0
                position, height = position + shift, height - bend * shift * shift
            starts.lifted[n_candidates, k] = position
        starts.height[n_candidates], starts.is_peak[n_candidates] = height, is_peak
        n_candidates += 1
    return n_candidates


@inner
def _choose(starts: Starts, n_candidates: int, dof: float, gene: int) -> None:
    """The peaks, best first; then, again and again, the point on a ridge that is farthest from all starts."""
    lifted, height, n_terms = starts.lifted, starts.height, starts.lifted.shape[1]
    found, ridge = 0, math.inf
    while found < _MOST_STARTS:
        chosen = -1
        for candidate in span(n_candidates):
            if starts.is_peak[candidate] and (chosen < 0 or height[candidate] < height[chosen]):
                chosen = candidate
        if chosen < 0:
            farthest = _RIDGE_LENGTH**2
            for candidate in span(n_candidates):
                nearest = math.inf if height[candidate] < ridge else 0.0
                for start in span(found if nearest else 0):
                    squares = 0.0
                    for k in span(n_terms):
                        step = lifted[candidate, k] - starts.position[gene, start, k]
                        squares += step * step
                    nearest = squares if squares < nearest else nearest
                if nearest > farthest:
                    chosen, farthest = candidate, nearest
        if chosen < 0:
            break
        if not found:
            ridge = height[chosen] * (1.0 + _RIDGE_DEPTH / dof)
        starts.is_peak[chosen] = False
        for k in span(n_terms):
            starts.position[gene, found, k] = lifted[chosen, k]
        found += 1
    starts.n_starts[gene] = found if found else 1


@inner
def find_starts(
    problem: Problem, work: Workspace, points: ScanState, restricted: bool, grid: Grid, starts: Starts
) -> None:
    stop, logdet = at_run_time(0), lanes(points.logdet)
    while stop < len(problem.pattern):
        start, stop = stop, scan_next(problem, work, points, restricted, stop)
        per_dof = 1.0 / lanes(work.fit)[2]
        for point in span(len(points.logdet)):
            lanes(starts.shares)[point] = 1.0 + expm1((logdet[point] - logdet[0]) * per_dof)
        for place in span(stop - start):
            if place % WIDTH == 0:
                _score(starts, points.rss, place // WIDTH)
            dof = work.fit[2, place % WIDTH]
            for k in span(grid.positions.shape[1]):  # for a gene with no score
                starts.position[start + place, 0, k] = grid.positions[0, k]
            _choose(starts, _list_candidates(grid, starts, place % WIDTH, dof), dof, start + place)
