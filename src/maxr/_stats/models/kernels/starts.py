"""Starting points for each gene: its local maxima on the grid, and the far ends of any ridge.

A flat ridge can hold two maxima and run between grid lines, so that the grid itself shows only one.
Parabolas through each point's neighbours find the ridge, and lift the point onto it.
"""

import math
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import engine_entry, inner
from maxr._stats.models.kernels.grid import Grid
from maxr._stats.models.kernels.lanes import WIDTH, allocate, lanes, splat
from maxr._stats.models.kernels.likelihood import factorise
from maxr._stats.models.kernels.problem import Problem, Workspace, load_pattern, workspace
from maxr._stats.models.kernels.views import at_run_time, by_pointer, c_ordered

_MOST_STARTS = 8
_GENES_AT_ONCE = 128
# A grid point this far (in deviance, plus a share per degree of freedom) below the best cannot lead to the maximum.
_MARGIN, _MARGIN_PER_DOF = 4.0, 0.1
# A point this near to the best in deviance, and this far in position from every start, is the end of a ridge.
_RIDGE_DEPTH, _RIDGE_LENGTH = 1.0, 1.2


class Starts(NamedTuple):
    n_starts: Array  # (gene,)
    position: Array  # (gene, start, term)


class _Scan(NamedTuple):
    ratios: Array  # (point, term)
    zeroed: Array
    scores: Array  # (gene, chunk, lane), where lower is better
    flat_scores: Array  # the same, as (gene, point)
    lifted: Array  # (candidate, term)
    height: Array  # (candidate,): its lifted score
    is_peak: Array


def find_starts(problem: Problem, grid: Grid, sizes: Array, zeroed: Array, restricted: bool) -> Starts:
    """`zeroed` (pattern, term) marks the ratios that stay at zero."""
    n_genes, n_points = len(problem.pattern), len(grid.positions)
    starts = Starts(np.zeros(n_genes, dtype=np.int64), np.zeros((n_genes, _MOST_STARTS, len(sizes))))
    scores = allocate(scores=(_GENES_AT_ONCE, -(-n_points // WIDTH)))["scores"]
    scan = _Scan(
        ratios=np.ascontiguousarray(np.expm1(grid.positions) / sizes),
        zeroed=zeroed,
        scores=scores,
        flat_scores=scores.reshape(_GENES_AT_ONCE, -1),
        lifted=np.zeros(grid.positions.shape),
        height=np.zeros(n_points),
        is_peak=np.zeros(n_points, dtype=bool),
    )
    _find_starts(c_ordered(problem), workspace(problem), c_ordered(grid), scan, restricted, starts)
    return starts


@inner
def _score_genes(problem: Problem, work: Workspace, start: int, stop: int, scores: Array, chunk: int) -> None:
    """With a grid point factorised in each lane, store y'Py times the determinant's share: lower is better."""
    swept, weight, vectors, out = lanes(work.swept), lanes(work.weight), lanes(work.vectors), lanes(scores)
    cross = problem.cross
    n_strata, last = cross.shape[1], cross.shape[2] - 1
    for lane in range(WIDTH):
        work.fit[1, lane] = np.exp(work.fit[0, lane] / work.fit[2, lane])
    factor = lanes(work.fit)[1]
    for gene in range(start, stop, 2):  # two genes at a time hide each other's latency
        other = min(gene + 1, stop - 1)
        rss_a = rss_b = splat(0.0)
        for i in range(last + 1):
            a = b = splat(0.0)
            for s in range(n_strata):
                a += weight[s] * cross[gene, s, i]
                b += weight[s] * cross[other, s, i]
            if i == last:
                out[gene - start, chunk] = (rss_a + a) * factor
                out[other - start, chunk] = (rss_b + b) * factor
                break
            for j in range(i):
                a -= swept[i, j] * vectors[0, j]
                b -= swept[i, j] * vectors[1, j]
            vectors[0, i] = a
            vectors[1, i] = b
            rss_a += a * a * swept[i, i]
            rss_b += b * b * swept[i, i]


@inner
def _list_candidates(grid: Grid, scan: _Scan, row: int, dof: float) -> int:
    """Lift every point near the best along each term in which it beats both neighbours."""
    scores, positions, neighbours = scan.flat_scores, grid.positions, grid.neighbours
    limit, n_candidates = math.inf, 0
    for point in range(len(positions)):
        limit = scores[row, point] if scores[row, point] < limit else limit
    limit *= 1.0 + _MARGIN / dof + _MARGIN_PER_DOF
    for point in range(len(positions)):
        score = scores[row, point]
        if not score <= limit:
            continue
        height, is_peak = score, True
        for k in range(positions.shape[1]):
            below, above, position = neighbours[point, k, 0], neighbours[point, k, 1], positions[point, k]
            fall, rise = scores[row, below] - score, scores[row, above] - score
            if not (rise >= 0.0 and (fall > 0.0 or below == point)):
                is_peak = False
            elif below != point and above != point:
                back, ahead = position - positions[below, k], positions[above, k] - position
                bend = (fall / back + rise / ahead) / (back + ahead)
                shift = (ahead - rise / (ahead * bend)) / 2.0
                position, height = position + shift, height - bend * shift * shift
            scan.lifted[n_candidates, k] = position
        scan.height[n_candidates], scan.is_peak[n_candidates] = height, is_peak
        n_candidates += 1
    return n_candidates


@inner
def _choose(scan: _Scan, n_candidates: int, dof: float, starts: Starts, gene: int) -> None:
    """The peaks, best first; then, again and again, the point on a ridge that is farthest from all starts."""
    lifted, height, n_terms = scan.lifted, scan.height, scan.lifted.shape[1]
    found, ridge = 0, math.inf
    while found < _MOST_STARTS:
        chosen = -1
        for candidate in range(n_candidates):
            if scan.is_peak[candidate] and (chosen < 0 or height[candidate] < height[chosen]):
                chosen = candidate
        if chosen < 0:
            farthest = _RIDGE_LENGTH**2
            for candidate in range(n_candidates):
                nearest = math.inf if height[candidate] < ridge else 0.0
                for start in range(found if nearest else 0):
                    squares = 0.0
                    for k in range(n_terms):
                        step = lifted[candidate, k] - starts.position[gene, start, k]
                        squares += step * step
                    nearest = squares if squares < nearest else nearest
                if nearest > farthest:
                    chosen, farthest = candidate, nearest
        if chosen < 0:
            break
        if not found:
            ridge = height[chosen] * (1.0 + _RIDGE_DEPTH / dof)
        scan.is_peak[chosen] = False
        for k in range(n_terms):
            starts.position[gene, found, k] = lifted[chosen, k]
        found += 1
    starts.n_starts[gene] = found if found else 1


@engine_entry
def _find_starts(genes: Problem, scratch: Workspace, points: Grid, state: _Scan, restricted: bool, out: Starts) -> None:
    problem, work, grid, scan, starts = (
        by_pointer(genes),
        by_pointer(scratch),
        by_pointer(points),
        by_pointer(state),
        by_pointer(out),
    )
    n_genes, start = len(problem.pattern), at_run_time(0)
    while start < n_genes:
        pattern, stop = problem.pattern[start], start + 1
        while stop < n_genes and stop - start < len(scan.scores) and problem.pattern[stop] == pattern:
            stop += 1
        for chunk in range(scan.scores.shape[1]):
            for lane in range(WIDTH):
                load_pattern(problem, work, lane, pattern, restricted)
                point = (chunk * WIDTH + lane) % len(scan.ratios)
                for k in range(scan.ratios.shape[1]):
                    work.ratio[k, lane] = 0.0 if scan.zeroed[pattern, k] else scan.ratios[point, k]
            factorise(work, problem.edges, restricted, problem.gram.shape[2])
            _score_genes(problem, work, start, stop, scan.scores, chunk)
        for gene in range(start, stop):
            dof = work.fit[2, 0]
            _choose(scan, _list_candidates(grid, scan, gene - start, dof), dof, starts, gene)
        start = stop
