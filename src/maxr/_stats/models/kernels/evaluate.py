"""Every gene's likelihood, coefficients and covariance at given variance ratios."""

from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.kernels.factors import invert
from maxr._stats.models.kernels.lanes import WIDTH, each_lane, gather, lanes
from maxr._stats.models.kernels.likelihood import differentiate, factorise
from maxr._stats.models.kernels.problem import Problem, Workspace, load, workspace
from maxr._stats.models.kernels.views import at_run_time, c_ordered, engine_entry


class Evaluation(NamedTuple):
    """Per gene, in units of the residual variance. The derivatives are empty unless asked for."""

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
    out = Evaluation(*(np.empty((n_genes, *shape)) for shape in shapes))
    _evaluate(c_ordered(problem), work, _Request(np.array(ratios, dtype=float, order="C")), restricted, out)
    return out


@engine_entry
def _evaluate(problem: Problem, work: Workspace, request: _Request, restricted: bool, out: Evaluation) -> None:
    n_genes, last = len(request.ratios), len(work.swept) - 1
    keep = last - out.coefficients.shape[1]
    for start in range(0, n_genes, WIDTH):
        for lane in range(WIDTH):
            work.gene[lane] = min(start + lane, n_genes - 1)
        load(problem, work, restricted)
        for k in range(len(work.ratio)):
            lanes(work.ratio)[k] = gather(request.ratios, (each_lane(work.gene, 0), k))
        if out.trace.shape[1]:
            differentiate(problem, work, restricted)
        else:
            factorise(problem, work, restricted, at_run_time(False))
            invert(work, keep, last)
        for lane in range(min(WIDTH, n_genes - start)):
            gene = start + lane
            out.logdet[gene] = work.fit[0, lane]
            out.rss[gene] = work.fit[1, lane]
            out.dof[gene] = work.fit[2, lane]
            for i in range(last - keep):
                out.coefficients[gene, i] = work.swept[last, keep + i, lane]
                for j in range(i + 1):
                    value = -work.swept[keep + i, keep + j, lane]
                    for term in range(problem.hidden.shape[1]):
                        ratio = work.ratio[len(work.eigen) + term, lane]
                        value += ratio * problem.hidden[work.pattern[lane], term, i, j]
                    out.inverse[gene, i, j] = out.inverse[gene, j, i] = value
            for k in range(out.trace.shape[1]):
                out.trace[gene, k] = work.first[0, k, lane]
                out.score[gene, k] = work.first[1, k, lane]
                for m in range(k + 1):
                    out.expected[gene, k, m] = out.expected[gene, m, k] = work.second[0, k, m, lane]
                    out.curvature[gene, k, m] = out.curvature[gene, m, k] = work.second[1, k, m, lane]
            for s in range(out.matrices.shape[1]):
                for i in range(last):
                    for j in range(i + 1):
                        out.matrices[gene, s, i, j] = out.matrices[gene, s, j, i] = work.gram[s, i, j, lane]
