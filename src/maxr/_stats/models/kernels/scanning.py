"""Many genes' likelihoods at the same few hundred variance ratios."""

from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import inner
from maxr._stats.models.kernels.lanes import WIDTH, allocate, each_lane, gather, lanes, scatter, splat
from maxr._stats.models.kernels.likelihood import assemble, decompose, factorise, set_ridges
from maxr._stats.models.kernels.problem import Problem, Workspace, load, workspace
from maxr._stats.models.kernels.views import at_run_time, c_ordered, engine_entry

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
    moved: Array  # (point,): the first ratio that differs from the point before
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
    differs = np.c_[np.diff(ratios, axis=0) != 0, np.ones(n_points - 1, dtype=bool)]
    points = _Points(
        np.array(ratios, dtype=float),
        np.r_[-1, differs.argmax(axis=1)],
        np.empty((0, 0)) if own is None else own,
        zeroed,
        vectors,
        vectors.reshape(*shape[:2], shape[2] * WIDTH),
    )
    work, by_gene = workspace(problem), problem.has_blocks or own is not None
    if by_gene and restricted:  # X goes first, but for the columns asked about, so that it is seldom eliminated
        leading = work.column[: problem.gram.shape[-1] - width]
        shift = len(leading) - problem.edges[-1]
        leading[:], problem = np.roll(leading, shift), problem._replace(edges=problem.edges + shift)
    _scan(c_ordered(problem), work, c_ordered(points), restricted, width, by_gene)
    first = np.zeros(len(problem.gram), dtype=int)
    first[problem.pattern[::-1]] = np.arange(n_genes)[::-1]
    return points.flat, first


@inner
def _solve_genes(
    problem: Problem, work: Workspace, points: _Points, start: int, stop: int, chunk: int, width: int
) -> None:
    """With a point factorised in each lane, take some genes of one pattern through the factors."""
    lower, weight, vectors, out = lanes(work.lower), lanes(work.weight), lanes(work.vectors), lanes(points.vectors)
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
                a -= lower[i, j] * vectors[0, j]
                b -= lower[i, j] * vectors[1, j]
            vectors[0, i] = a
            vectors[1, i] = b
            rss_a += a * a * lower[i, i]
            rss_b += b * b * lower[i, i]
        for side in range(other - gene + 1 if width else 0):
            explained, variance = splat(0.0), 0.0 - lower[last - 1, last - 1]
            for i in range(last - width, last):
                explained -= vectors[side, i] * vectors[side, i] * lower[i, i]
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
        for lane in range(WIDTH):
            work.gene[lane] = start
        load(problem, work, restricted)
        for chunk in range(points.vectors.shape[2]):
            for lane in range(WIDTH):
                point = (chunk * WIDTH + lane) % len(points.ratios)
                for k in range(points.ratios.shape[1]):
                    work.ratio[k, lane] = 0.0 if points.zeroed[pattern, k] else points.ratios[point, k]
            factorise(problem, work, restricted, at_run_time(False))
            _solve_genes(problem, work, points, start, stop, chunk, width)
        start = stop


@inner
def _scan_by_gene(problem: Problem, work: Workspace, points: _Points, restricted: bool, width: int) -> None:
    """The lanes are genes. Whatever comes before the last explicit term is eliminated again only if it has changed."""
    n_genes, last, edges, out = len(problem.pattern), len(work.lower) - 1, problem.edges, points.flat
    ratio, fit, lower, n_implicit = lanes(work.ratio), lanes(work.fit), lanes(work.lower), len(work.eigen)
    own, scale, logdet = lanes(work.left), lanes(work.right), splat(0.0)
    leading, n_leading = edges[max(len(edges) - 2, 0)], max(len(work.ratio) - 1, n_implicit)
    counted = last if restricted else edges[len(edges) - 1]
    for start in range(0, n_genes, WIDTH):
        for lane in range(WIDTH):
            work.gene[lane] = min(start + lane, n_genes - 1)
        load(problem, work, restricted)
        genes = each_lane(work.gene)
        for k in range(len(work.ratio)):
            own[k, 0] = gather(points.own, (genes, k)) if len(points.own) else splat(0.0)
            scale[k, 0] = (1.0 - gather(points.zeroed, (each_lane(work.pattern), k))) / lanes(work.mean_weight)[0]
        for point in range(len(points.ratios)):
            for k in range(len(work.ratio)):
                ratio[k] = (points.ratios[point, k] + own[k, 0]) * scale[k, 0]
            set_ridges(problem, work)
            if points.moved[point] < n_leading:
                assemble(problem, work, at_run_time(False), points.moved[point] < n_implicit)
                decompose(work, work.total, at_run_time(0), leading, counted)
                logdet = fit[0]
            fit[0] = logdet
            decompose(work, work.lower, leading, last, counted)
            scatter(out, (RSS, genes, point), fit[1])
            scatter(out, (LOGDET, genes, point), fit[0])
            if width:
                explained = splat(0.0)
                for i in range(last - width, last):
                    explained -= lower[last, i] * lower[last, i] / lower[i, i]
                scatter(out, (EXPLAINED, genes, point), explained)
                scatter(out, (ESTIMATE, genes, point), lower[last, last - 1])
                scatter(out, (VARIANCE, genes, point), 0.0 - lower[last - 1, last - 1])


@engine_entry
def _scan(problem: Problem, work: Workspace, points: _Points, restricted: bool, width: int, by_gene: bool) -> None:
    if by_gene:
        _scan_by_gene(problem, work, points, restricted, width)
    else:
        _scan_by_point(problem, work, points, restricted, width)
