"""Starting points: the local maxima of each gene's likelihood on a grid of variance ratios.

A term's *position* is log(1 + ratio * size), with size the mean number of observations in one of its levels.
It is 0 on the boundary, and the likelihood of a balanced design is close to quadratic in it.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import engine_entry, inner
from maxr._stats.kernels.lanes import WIDTH, allocate, lanes, splat
from maxr._stats.kernels.likelihood import factorise
from maxr._stats.kernels.problem import Problem, Workspace, load_pattern, workspace

MOST_STARTS = 6
_POINTS_PER_TERM = {1: 24, 2: 11, 3: 8, 4: 5, 5: 4, 6: 3, 7: 3}
_MOST_TERMS_CROSSED = 10
_GENES_AT_ONCE = 256
# A grid point this far (in deviance, plus a share per degree of freedom) below the best cannot lead to the maximum.
_MARGIN, _MARGIN_PER_DOF = 6.0, 0.1


class Grid(NamedTuple):
    positions: Array  # (point, term)
    neighbours: Array  # (point, neighbour); a point stands in for the neighbours that it lacks


class Starts(NamedTuple):
    count: Array  # (gene,)
    point: Array  # (gene, MOST_STARTS), best first


@cache
def make_grid(n_terms: int, n_points: int | None = None) -> Grid:
    if n_terms > _MOST_TERMS_CROSSED:  # all terms on or off, and each term apart from the rest
        on = np.vstack([np.zeros(n_terms), np.ones(n_terms), np.eye(n_terms), 1 - np.eye(n_terms)])
        return Grid(2.0 * on, np.arange(len(on))[:, None])
    n_points = n_points or _POINTS_PER_TERM.get(n_terms, 2)
    even = np.linspace(0, 1, n_points)
    axis = min(9.0, 0.8 * n_points + 0.5) * (0.55 * even + 0.45 * even**2)
    cells = np.array(list(itertools.product(range(n_points), repeat=n_terms)))
    strides = n_points ** np.arange(n_terms)[::-1]
    moves = np.vstack([np.eye(n_terms, dtype=int), -np.eye(n_terms, dtype=int)])
    return Grid(axis[cells], np.clip(cells[:, None] + moves, 0, n_points - 1) @ strides)


def find_starts(problem: Problem, grid: Grid, sizes: Array, held: Array, restricted: bool) -> Starts:
    """`held` (pattern, term) marks the ratios that stay at zero."""
    n_genes = len(problem.pattern)
    starts = Starts(np.zeros(n_genes, dtype=np.int64), np.zeros((n_genes, MOST_STARTS), dtype=np.int64))
    scores = allocate(_GENES_AT_ONCE, -(-len(grid.positions) // WIDTH))
    ratios = np.expm1(grid.positions) / sizes
    flat = scores.reshape(_GENES_AT_ONCE, -1)
    _find_starts(problem, workspace(problem), ratios, grid.neighbours, held, restricted, scores, flat, starts)
    return starts


@inner
def _score_genes(problem: Problem, work: Workspace, start: int, stop: int, scores: Array, chunk: int) -> None:
    """With a grid point factorised in each lane, store y'Py times the determinant's share: lower is better."""
    swept, weight, vectors, out = lanes(work.swept), lanes(work.weight), lanes(work.vectors), lanes(scores)
    cross = problem.cross
    n_strata, last = cross.shape[1], cross.shape[2] - 1
    for lane in range(WIDTH):
        work.fit[1, lane] = math.exp(work.fit[0, lane] / work.fit[2, lane])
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
def _pick(scores: Array, row: int, neighbours: Array, reach: float, starts: Starts, gene: int) -> None:
    best = math.inf
    for point in range(len(neighbours)):
        if scores[row, point] < best:
            best = scores[row, point]
    found = 0
    for point in range(len(neighbours)):
        score = scores[row, point]
        if not score <= best * reach:
            continue
        lowest = True
        for k in range(neighbours.shape[1]):
            other = neighbours[point, k]
            lowest &= (score < scores[row, other]) | ((score == scores[row, other]) & (point <= other))
        if not lowest:
            continue
        place = found
        while place > 0 and score < scores[row, starts.point[gene, place - 1]]:
            if place < MOST_STARTS:
                starts.point[gene, place] = starts.point[gene, place - 1]
            place -= 1
        if place < MOST_STARTS:
            starts.point[gene, place] = point
        found = min(found + 1, MOST_STARTS)
    starts.count[gene] = max(found, 1)


@engine_entry
def _find_starts(
    problem: Problem,
    work: Workspace,
    ratios: Array,
    neighbours: Array,
    held: Array,
    restricted: bool,
    scores: Array,
    flat_scores: Array,
    starts: Starts,
) -> None:
    n_genes, start = len(problem.pattern), 0
    while start < n_genes:
        pattern, stop = problem.pattern[start], start + 1
        while stop < min(n_genes, start + len(scores)) and problem.pattern[stop] == pattern:
            stop += 1
        for chunk in range(scores.shape[1]):
            for lane in range(WIDTH):
                load_pattern(problem, work, lane, pattern, restricted)
                point = min(chunk * WIDTH + lane, len(ratios) - 1)
                for k in range(ratios.shape[1]):
                    work.ratio[k, lane] = 0.0 if held[pattern, k] else ratios[point, k]
            factorise(work, problem.edges, restricted, problem.gram.shape[2])
            _score_genes(problem, work, start, stop, scores, chunk)
        reach = math.exp(_MARGIN / work.fit[2, 0] + _MARGIN_PER_DOF)
        for gene in range(start, stop):
            _pick(flat_scores, gene - start, neighbours, reach, starts, gene)
        start = stop
