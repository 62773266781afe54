"""The highest maximum of each gene's profiled likelihood: Newton steps with an active set, from every start.

A lane that finishes takes the next start at once, so a slow gene holds up no other.
"""

import math
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import engine_entry, inner
from maxr._stats.models.kernels.grid import DIAGONAL, VARIANCE, Chart, Grid
from maxr._stats.models.kernels.lanes import WIDTH
from maxr._stats.models.kernels.likelihood import differentiate
from maxr._stats.models.kernels.problem import Problem, Workspace, load_gene, workspace
from maxr._stats.models.kernels.scanning import LOGDET, RSS, scan_padded
from maxr._stats.models.kernels.starts import Starts, find_starts
from maxr._stats.models.kernels.views import at_run_time, by_pointer, c_ordered

# Convergence is quadratic, so a last step this short leaves an error near its square.
_LAST_STEP = 1e-4
_LONGEST_STEP = 2.0
_MOST_EVALUATIONS = 200
# An entry of a Cholesky factor that ends this near to zero is on its way there.
_NEARLY_ZERO = 1e-5
_SADDLE = 0.05


class Maximum(NamedTuple):
    ratios: Array  # (gene, term); in the kernel, the positions
    deviance: Array  # up to a constant
    converged: Array
    evaluations: Array


class _Search(NamedTuple):
    """What all lanes share, the state of each, then scratch space for one Newton step."""

    kinds: Array
    linear: Array
    quadratic: Array
    zeroed: Array
    ceiling: Array
    gene: Array
    evaluations: Array
    deviance: Array
    position: Array
    trial: Array
    step: Array
    stretched: Array  # (lane, term): the trial's expm1 or sinh
    gradient: Array
    hessian: Array
    factor: Array
    jacobian: Array
    free: Array


def maximise(problem: Problem, chart: Chart, grid: Grid, zeroed: Array, ceiling: Array, restricted: bool) -> Maximum:
    """`zeroed` (pattern, term) marks the ratios that stay at zero, and `ceiling` is each gene's largest position."""
    n_genes, k = len(problem.pattern), len(chart.kinds)
    zeroed, ceiling = np.array(zeroed, dtype=bool, order="C"), np.array(np.broadcast_to(ceiling, n_genes))
    out = Maximum(np.zeros((n_genes, k)), np.full(n_genes, np.inf), np.zeros(n_genes, bool), np.zeros(n_genes, int))
    search = _Search(
        *chart,
        zeroed=zeroed,
        ceiling=ceiling,
        gene=np.full(WIDTH, -1),
        evaluations=np.zeros(WIDTH, int),
        deviance=np.zeros(WIDTH),
        position=np.zeros((WIDTH, k)),
        trial=np.zeros((WIDTH, k)),
        step=np.zeros((WIDTH, k)),
        stretched=np.zeros((WIDTH, k)),
        gradient=np.zeros(k),
        hessian=np.zeros((k, k)),
        factor=np.zeros((k, k)),
        jacobian=np.zeros((k + 1, k)),
        free=np.zeros(k, bool),
    )
    starts = _starts(problem, chart, grid, zeroed, restricted)
    _maximise(c_ordered(problem), workspace(problem), starts, c_ordered(search), restricted, out)
    positions = np.where((chart.kinds != VARIANCE) & (np.abs(out.ratios) < _NEARLY_ZERO), 0.0, out.ratios)
    return out._replace(ratios=chart.ratios(positions) / problem.mean_weight[problem.pattern, None])


def _starts(problem: Problem, chart: Chart, grid: Grid, zeroed: Array, restricted: bool) -> Starts:
    dof = problem.dof(restricted)
    scanned, first = scan_padded(problem, chart.ratios(grid.positions), zeroed=zeroed, restricted=restricted)
    return find_starts(grid, scanned[RSS], np.exp(scanned[LOGDET, first] / dof[:, None]), problem.pattern, dof)


@inner
def _set_ratios(work: Workspace, search: _Search, lane: int, mean_weight: float) -> None:
    s, n_terms = search.stretched, len(search.kinds)
    for k in range(n_terms):
        grown = math.expm1(search.trial[lane, k])
        s[lane, k] = grown if search.kinds[k] == VARIANCE else (grown + grown / (grown + 1.0)) / 2.0
    for k in range(n_terms):
        value = search.linear[k] * s[lane, k]
        for i in range(0 if search.kinds[k] == VARIANCE else n_terms):
            for j in range(n_terms):
                value += search.quadratic[k, i, j] * s[lane, i] * s[lane, j]
        work.ratio[k, lane] = value / mean_weight


@inner
def _slopes(work: Workspace, search: _Search, lane: int, mean_weight: float) -> None:
    """Gradient and Hessian of the profiled deviance with respect to the positions, by the chain rule."""
    rss, dof, n_terms, s = work.fit[1, lane], work.fit[2, lane], len(search.kinds), search.stretched
    gradient, hessian, jacobian, by_ratios = search.gradient, search.hessian, search.jacobian, search.factor
    for k in range(n_terms):  # the last row holds the derivative of s
        jacobian[n_terms, k] = (
            1.0 + s[lane, k] if search.kinds[k] == VARIANCE else math.sqrt(1.0 + s[lane, k] * s[lane, k])
        )
        gradient[k] = 0.0
        for m in range(k + 1):
            hessian[k, m] = 0.0
    for k in range(n_terms):
        share = work.first[1, k, lane] / rss
        slope = (work.first[0, k, lane] - dof * share) / mean_weight
        for m in range(k + 1):
            value = dof * (2.0 * work.second[1, k, m, lane] - share * work.first[1, m, lane]) / rss
            by_ratios[k, m] = by_ratios[m, k] = (value - work.second[0, k, m, lane]) / (mean_weight * mean_weight)
        for i in range(n_terms):
            value = search.linear[k] if i == k else 0.0
            for j in range(0 if search.kinds[k] == VARIANCE else n_terms):
                value += 2.0 * search.quadratic[k, i, j] * s[lane, j]
                hessian[i, j] += 2.0 * slope * search.quadratic[k, i, j] * jacobian[n_terms, i] * jacobian[n_terms, j]
            jacobian[k, i] = value * jacobian[n_terms, i]
            gradient[i] += slope * jacobian[k, i]
    for i in range(n_terms):
        hessian[i, i] += gradient[i] * (1.0 if search.kinds[i] == VARIANCE else s[lane, i] / jacobian[n_terms, i])
        for m in range(n_terms):
            value = 0.0
            for k in range(n_terms):
                value += jacobian[k, i] * by_ratios[k, m]
            for j in range(i + 1):
                hessian[i, j] += value * jacobian[m, j]


@inner
def _solve(search: _Search, lane: int) -> bool:
    """The Newton step in the free positions. A pivot of the wrong sign is flipped, so the step always descends."""
    factor, step, free = search.factor, search.step, search.free
    definite = True
    for k in range(len(free)):
        for m in range(k + 1):
            value = search.hessian[k, m] if free[k] and free[m] else 1.0 * (k == m)
            for j in range(m):
                value -= factor[k, j] * factor[m, j] * factor[j, j]
            if m < k:
                factor[k, m] = value / factor[m, m]
            else:
                definite &= value > 0.0
                factor[k, k] = max(abs(value), 1e-10)
        value = -search.gradient[k] if free[k] else 0.0
        for j in range(k):
            value -= factor[k, j] * step[lane, j]
        step[lane, k] = value
    for k in range(len(free) - 1, -1, -1):
        value = step[lane, k] / factor[k, k]
        for j in range(k + 1, len(free)):
            value -= factor[j, k] * step[lane, j]
        step[lane, k] = value
    return definite


@inner
def _room(search: _Search, lane: int, k: int, direction: float) -> float:
    """How far a position can move that way. A Cholesky factor's entry has half the range, on both sides of zero."""
    ceiling, position = search.ceiling[search.gene[lane]], search.position[lane, k]
    if search.kinds[k] == VARIANCE:
        return position if direction < 0.0 else ceiling - position
    return ceiling / 2.0 + 0.7 + (position if direction < 0.0 else -position)


@inner
def _plan_step(search: _Search, lane: int, pattern: int) -> bool:
    """Choose the next step from an accepted position, and tell whether it is the last."""
    step, free, steepest = search.step, search.free, 0.0
    for k in range(len(free)):
        bend, position = search.hessian[k, k], search.position[lane, k]
        if search.kinds[k] == DIAGONAL and bend < 0.0 and abs(position) < _SADDLE:  # no slope leads off a saddle
            search.gradient[k] += bend * (_SADDLE if position >= 0.0 else -_SADDLE)
        free[k] = not search.zeroed[pattern, k] and _room(search, lane, k, -search.gradient[k]) > 0.0
        if free[k]:
            steepest = max(steepest, abs(search.gradient[k]))
    definite, changed = False, True
    while changed:
        definite, changed = _solve(search, lane), False
        for k in range(len(free)):
            if free[k] and _room(search, lane, k, step[lane, k]) <= 0.0:
                free[k], changed = False, True
    longest, share = 0.0, 1.0
    for k in range(len(free)):
        length = abs(step[lane, k])
        longest = max(longest, length)
        # A hair past the bound, so that clipping lands exactly on it.
        room = min(1e-14 + max(_room(search, lane, k, step[lane, k]), 0.0), _LONGEST_STEP)
        if length * share > room:
            share = room / length
    flat = steepest < 1e-10
    for k in range(len(free)):
        step[lane, k] *= 0.0 if flat else share
    return flat or (definite and share == 1.0 and longest < _LAST_STEP)


@inner
def _advance(problem: Problem, work: Workspace, search: _Search, lane: int) -> bool:
    """Accept or halve the step just evaluated, set the next trial, and tell whether the search is over."""
    deviance = work.fit[0, lane] + work.fit[2, lane] * np.log(work.fit[1, lane])
    pattern, n_terms = work.loaded[lane], len(search.kinds)
    search.evaluations[lane] += 1
    if deviance <= search.deviance[lane] + 1e-11 * work.fit[2, lane]:
        search.deviance[lane] = deviance
        for k in range(n_terms):
            search.position[lane, k] = search.trial[lane, k]
        _slopes(work, search, lane, problem.mean_weight[pattern])
        done = _plan_step(search, lane, pattern)
    else:
        done = True  # once the step is this short, only rounding keeps it from descending
        for k in range(n_terms):
            search.step[lane, k] *= 0.5
            done &= not abs(search.step[lane, k]) > 1e-8
    for k in range(n_terms):
        trial = min(search.position[lane, k] + search.step[lane, k], search.ceiling[search.gene[lane]])
        search.trial[lane, k] = max(trial, 0.0) if search.kinds[k] == VARIANCE else trial
    return done


@inner
def _record(search: _Search, lane: int, converged: bool, out: Maximum) -> None:
    gene = search.gene[lane]
    out.evaluations[gene] += search.evaluations[lane]
    better = search.deviance[lane] < out.deviance[gene]
    if search.deviance[lane] == out.deviance[gene]:  # a tie must not depend on which start ends first
        better = search.trial[lane, 0] < out.ratios[gene, 0]
    if better:
        out.deviance[gene], out.converged[gene] = search.deviance[lane], converged
        for k in range(len(search.kinds)):
            out.ratios[gene, k] = search.trial[lane, k]
    search.gene[lane] = -1


@engine_entry
def _maximise(
    genes: Problem, scratch: Workspace, begin: Starts, state: _Search, restricted: bool, best: Maximum
) -> None:
    problem, work, starts, search, out = (
        by_pointer(genes),
        by_pointer(scratch),
        by_pointer(begin),
        by_pointer(state),
        by_pointer(best),
    )
    gene = start = at_run_time(0)
    while True:
        busy = False
        for lane in range(WIDTH):
            if search.gene[lane] < 0 and gene < len(starts.n_starts):
                load_gene(problem, work, lane, gene, restricted)
                search.gene[lane], search.evaluations[lane], search.deviance[lane] = gene, 0, math.inf
                for k in range(len(search.kinds)):
                    first = 0.0 if search.zeroed[problem.pattern[gene], k] else starts.position[gene, start, k]
                    search.trial[lane, k] = search.position[lane, k] = first
                    search.step[lane, k] = 0.0
                start += 1
                if start == starts.n_starts[gene]:
                    gene, start = gene + 1, at_run_time(0)
            if search.gene[lane] >= 0:
                busy = True
                _set_ratios(work, search, lane, problem.mean_weight[work.loaded[lane]])
        if not busy:
            return
        differentiate(problem, work, restricted)
        for lane in range(WIDTH):
            if search.gene[lane] >= 0:
                done = _advance(problem, work, search, lane)
                if done or search.evaluations[lane] >= _MOST_EVALUATIONS:
                    _record(search, lane, done, out)
