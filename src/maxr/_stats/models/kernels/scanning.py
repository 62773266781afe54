"""Many genes' likelihoods at the same few hundred variance ratios."""

from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import engine_entry, inner
from maxr._stats.models.kernels.lanes import WIDTH, allocate, lanes, splat
from maxr._stats.models.kernels.likelihood import factorise
from maxr._stats.models.kernels.problem import Problem, Workspace, load_gene, load_pattern, workspace
from maxr._stats.models.kernels.views import at_run_time, by_pointer, c_ordered

RSS, LOGDET, EXPLAINED, ESTIMATE, VARIANCE = range(5)


class Scan(NamedTuple):
    """Each is (gene, point). The last three are of the last `width` columns, and are empty if that is 0."""

    rss: Array
    logdet: Array
    explained: Array  # what those columns take from y'Py
    estimate: Array  # the very last coefficient
    variance: Array  # its variance, in units of the residual's


class _Points(NamedTuple):
    ratios: Array  # (point, term), for a mean weight of 1
    own: Array  # (gene, term), or empty
    zeroed: Array  # (pattern, term)
    vectors: Array  # (quantity, gene, chunk of points, lane)
    flat: Array  # the same, as (quantity, gene, point)


def scan(
    problem: Problem,
    ratios: Array,
    width: int = 0,
    *,
    own: Array | None = None,
) -> Scan:
    """Each gene adds its `own` to the (point, term) `ratios`, and divides by its mean weight."""
    flat, first = scan_padded(problem, ratios, width, own=own)
    found = Scan(*flat[:, :, : len(ratios)], *[np.empty((0, 0))] * (0 if width else 3))
    return (
        found if problem.has_blocks or own is not None else found._replace(logdet=found.logdet[first[problem.pattern]])
    )


def scan_padded(
    problem: Problem,
    ratios: Array,
    width: int = 0,
    *,
    own: Array | None = None,
    zeroed: Array | None = None,
    restricted: bool = True,
) -> tuple[Array, Array]:
    """(quantity, gene, point) in whole vectors, and each pattern's first gene, which alone is sure to have LOGDET.

    `zeroed` (pattern, term) ratios stay at zero.
    """
    n_genes, n_points = len(problem.pattern), len(ratios)
    shape = (5 if width else 2, n_genes, -(-n_points // WIDTH))
    vectors = allocate(np.empty, vectors=shape)["vectors"]
    zeroed = np.zeros((len(problem.gram), ratios.shape[1]), dtype=bool) if zeroed is None else zeroed
    points = _Points(
        np.array(ratios, dtype=float),
        np.empty((0, 0)) if own is None else own,
        zeroed,
        vectors,
        vectors.reshape(*shape[:2], shape[2] * WIDTH),
    )
    _scan(c_ordered(problem), workspace(problem), c_ordered(points), restricted, width)
    first = np.zeros(len(problem.gram), dtype=int)
    first[problem.pattern[::-1]] = np.arange(n_genes)[::-1]
    return points.flat, first


@inner
def _solve_genes(
    problem: Problem, work: Workspace, points: _Points, start: int, stop: int, chunk: int, width: int
) -> None:
    """With a point factorised in each lane, take some genes of one pattern through the factors."""
    swept, weight, vectors, out = lanes(work.swept), lanes(work.weight), lanes(work.vectors), lanes(points.vectors)
    cross, out[LOGDET, start, chunk] = problem.cross, lanes(work.fit)[0]
    n_strata, last = cross.shape[1], cross.shape[2] - 1
    for gene in range(start, stop, 2):  # two genes at a time hide each other's latency
        other = min(gene + 1, stop - 1)
        rss_a = rss_b = splat(0.0)
        for i in range(last + 1):
            a = b = splat(0.0)
            for s in range(n_strata):
                a += weight[s] * cross[gene, s, i]
                b += weight[s] * cross[other, s, i]
            if i == last:
                out[RSS, gene, chunk], out[RSS, other, chunk] = rss_a + a, rss_b + b
                break
            for j in range(i):
                a -= swept[i, j] * vectors[0, j]
                b -= swept[i, j] * vectors[1, j]
            vectors[0, i] = a
            vectors[1, i] = b
            rss_a += a * a * swept[i, i]
            rss_b += b * b * swept[i, i]
        for side in range(other - gene + 1 if width else 0):
            explained, variance = splat(0.0), 0.0 - swept[last - 1, last - 1]
            for i in range(last - width, last):
                explained -= vectors[side, i] * vectors[side, i] * swept[i, i]
            out[EXPLAINED, gene + side, chunk], out[VARIANCE, gene + side, chunk] = explained, variance
            out[ESTIMATE, gene + side, chunk] = vectors[side, last - 1] * variance


@inner
def _scan_by_point(problem: Problem, work: Workspace, points: _Points, restricted: bool, width: int) -> None:
    """The lanes are points, since genes share their factors."""
    n_genes, start = len(problem.pattern), at_run_time(0)
    while start < n_genes:
        pattern, stop = problem.pattern[start], start + 1
        while stop < n_genes and problem.pattern[stop] == pattern:
            stop += 1
        for chunk in range(points.vectors.shape[2]):
            for lane in range(WIDTH):
                load_pattern(problem, work, lane, pattern, restricted)
                point = (chunk * WIDTH + lane) % len(points.ratios)
                for k in range(points.ratios.shape[1]):
                    work.ratio[k, lane] = 0.0 if points.zeroed[pattern, k] else points.ratios[point, k]
            factorise(problem, work, restricted, problem.gram.shape[2], at_run_time(True))
            _solve_genes(problem, work, points, start, stop, chunk, width)
        start = stop


@inner
def _scan_by_gene(problem: Problem, work: Workspace, points: _Points, restricted: bool, width: int) -> None:
    """The lanes are genes. The blocks are eliminated again only where an implicit ratio has changed."""
    n_genes, last, ratios, out = len(problem.pattern), work.swept.shape[0] - 1, points.ratios, points.flat
    for start in range(0, n_genes, WIDTH):
        for lane in range(WIDTH):
            load_gene(problem, work, lane, min(start + lane, n_genes - 1), restricted)
        for point in range(len(ratios)):
            changed = point == 0
            for k in range(ratios.shape[1]):
                changed = changed or (k < len(work.own_first) and ratios[point, k] != ratios[point - 1, k])
                for lane in range(WIDTH):
                    pattern, ratio = work.loaded[lane], ratios[point, k]
                    ratio += points.own[min(start + lane, n_genes - 1), k] if len(points.own) else 0.0
                    work.ratio[k, lane] = 0.0 if points.zeroed[pattern, k] else ratio / problem.mean_weight[pattern]
            factorise(problem, work, restricted, last, changed)
            for lane in range(min(WIDTH, n_genes - start)):
                gene = start + lane
                out[RSS, gene, point], out[LOGDET, gene, point] = work.fit[1, lane], work.fit[0, lane]
                if width:
                    explained = 0.0
                    for i in range(last - width, last):
                        explained -= work.swept[last, i, lane] * work.swept[last, i, lane] / work.swept[i, i, lane]
                    out[EXPLAINED, gene, point], out[ESTIMATE, gene, point] = (
                        explained,
                        work.swept[last, last - 1, lane],
                    )
                    out[VARIANCE, gene, point] = -work.swept[last - 1, last - 1, lane]


@engine_entry
def _scan(genes: Problem, scratch: Workspace, request: _Points, restricted: bool, width: int) -> None:
    problem, work, points = by_pointer(genes), by_pointer(scratch), by_pointer(request)
    if len(problem.blocks) or len(points.own):
        _scan_by_gene(problem, work, points, restricted, width)
    else:
        _scan_by_point(problem, work, points, restricted, width)
