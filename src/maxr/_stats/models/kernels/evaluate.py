"""Every gene's likelihood, coefficients and covariance at given variance ratios."""

from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.kernels.entries import c_ordered, engine_entry
from maxr._stats.models.kernels.factors import invert
from maxr._stats.models.kernels.lanes import WIDTH, allocate, each_lane, gather, lanes
from maxr._stats.models.kernels.likelihood import differentiate, factorise
from maxr._stats.models.kernels.loops import span
from maxr._stats.models.kernels.problem import Problem, Workspace, load, workspace
from maxr._stats.models.kernels.views import at_run_time


class Evaluation(NamedTuple):
    """Per gene, in units of the residual variance. The derivatives are empty unless asked for.

    The gene is the first axis, but in memory the last.
    """

    logdet: Array
    rss: Array  # y'Py
    dof: Array  # n for ML, n - rank X for REML
    coefficients: Array  # (gene, kept column)
    inverse: Array  # (gene, kept column, kept column)
    trace: Array  # tr(P V_k)
    score: Array  # y'P V_k P y
    expected: Array  # tr(P V_k P V_l)
    curvature: Array  # y'P V_k P V_l P y
    matrices: Array  # (gene, matrix, column, column): with blocks and kept columns, those of `block_coefficients`


class _Request(NamedTuple):
    ratios: Array


def evaluate(
    problem: Problem, ratios: Array, n_kept: int, *, restricted: bool = True, derivatives: bool = False
) -> Evaluation:
    """Evaluate at (gene, term) ratios, and keep the last `n_kept` columns of W."""
    assert not problem.hidden.size or n_kept in (0, problem.hidden.shape[-1])
    n_genes = len(ratios)
    k = ratios.shape[1] if derivatives else 0
    work, size = workspace(problem), problem.gram.shape[-1]
    n_matrices = len(work.gram) if problem.has_blocks and derivatives and n_kept else 0
    shapes = [(), (), (), (n_kept,), (n_kept, n_kept), (k,), (k,), (k, k), (k, k), (n_matrices, size, size)]
    n_vectors = -(-n_genes // WIDTH)
    out = Evaluation(**allocate(np.empty, **{name: (*s, n_vectors) for name, s in zip(Evaluation._fields, shapes)}))
    _evaluate(c_ordered(problem), work, _Request(np.array(ratios, dtype=float, order="C")), restricted, out)
    flat = (array.reshape(*shape, n_vectors * WIDTH)[..., :n_genes] for array, shape in zip(out, shapes))
    return Evaluation(*(array.transpose(-1, *range(array.ndim - 1)) for array in flat))


@engine_entry
def _evaluate(problem: Problem, work: Workspace, request: _Request, restricted: bool, out: Evaluation) -> None:
    fit, swept, first, second = lanes(work.fit), lanes(work.swept), lanes(work.first), lanes(work.second)
    inverse, expected, curvature = lanes(out.inverse), lanes(out.expected), lanes(out.curvature)
    last, ratio, matrices = len(work.swept) - 1, lanes(work.ratio), lanes(out.matrices)
    keep = last - len(out.coefficients)
    for v in span(len(out.rss)):
        for lane in span(WIDTH):
            work.gene[lane] = min(v * WIDTH + lane, len(request.ratios) - 1)
        load(problem, work, restricted)
        for k in span(len(work.ratio)):
            ratio[k] = gather(request.ratios, (each_lane(work.gene, 0), k))
        if len(out.trace):
            differentiate(problem, work, restricted)
        else:
            factorise(problem, work, restricted, at_run_time(False))
            invert(work, keep, last)
        lanes(out.logdet)[v], lanes(out.rss)[v], lanes(out.dof)[v] = fit[0], fit[1], fit[2]
        for i in span(last - keep):
            lanes(out.coefficients)[i, v] = swept[last, keep + i]
            for j in span(i + 1):
                value = 0.0 - swept[keep + i, keep + j]
                for term in span(problem.hidden.shape[1]):
                    hidden = gather(problem.hidden, (each_lane(work.pattern, 0), term, i, j))
                    value += ratio[len(work.eigen) + term] * hidden
                inverse[i, j, v] = inverse[j, i, v] = value
        for k in span(len(out.trace)):
            lanes(out.trace)[k, v], lanes(out.score)[k, v] = first[0, k], first[1, k]
            for m in span(k + 1):
                expected[k, m, v] = expected[m, k, v] = second[0, k, m]
                curvature[k, m, v] = curvature[m, k, v] = second[1, k, m]
        for s in span(len(out.matrices)):
            for i in span(last):
                for j in span(i + 1):
                    matrices[s, i, j, v] = matrices[s, j, i, v] = lanes(work.gram)[s, i, j]
