"""The highest maximum of each gene's profiled likelihood: Newton steps with an active set, from every start.

A lane takes a gene's starts in turn, and then the next gene at once, so a slow gene holds up no other.
"""

import math
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import inner
from maxr._stats.models.kernels.entries import c_ordered, engine_entry
from maxr._stats.models.kernels.functions import expm1, log
from maxr._stats.models.kernels.grid import DIAGONAL, VARIANCE, Chart, Grid
from maxr._stats.models.kernels.lanes import WIDTH, allocate, lanes, splat
from maxr._stats.models.kernels.likelihood import differentiate
from maxr._stats.models.kernels.loops import span
from maxr._stats.models.kernels.problem import Problem, Workspace, load, workspace
from maxr._stats.models.kernels.scanning import ScanState, prepare
from maxr._stats.models.kernels.starts import Starts, find_starts, room_for_starts
from maxr._stats.models.kernels.views import at_run_time

# Convergence is quadratic, so a last step this short leaves an error near its square.
_LAST_STEP = 1e-4
_LONGEST_STEP = 2.0
_MOST_EVALUATIONS = 200
# An entry of a Cholesky factor that ends this near to zero is on its way there.
_NEARLY_ZERO = 1e-5
_SADDLE = 0.05
# A later start is given up once a full Newton step leads it this near to a higher maximum. Near the boundary, which
# can be a maximum of its own, it must come nearer.
_SAME_MAXIMUM = 0.15


class Maximum(NamedTuple):
    ratios: Array  # (gene, term); in the kernel, the positions
    deviance: Array  # up to a constant
    converged: Array
    evaluations: Array


class _Search(NamedTuple):
    """What all lanes share; the state of each, with the lane last; then scratch space for one lane's Newton step."""

    kinds: Array
    linear: Array
    quadratic: Array
    zeroed: Array
    ceilings: Array  # (gene,)
    ceiling: Array
    start: Array  # the one under way, or -1
    evaluations: Array
    deviance: Array  # rows: at the position, and at the trial
    position: Array
    trial: Array
    step: Array
    stretched: Array  # rows: the trial's expm1 or sinh; its derivative; and the second derivative over the first
    by_ratios: Array
    jacobian: Array
    gradient: Array
    hessian: Array
    factor: Array
    free: Array


def maximise(problem: Problem, chart: Chart, grid: Grid, zeroed: Array, ceiling: Array, restricted: bool) -> Maximum:
    """`zeroed` (pattern, term) marks the ratios that stay at zero, and `ceiling` is each gene's largest position."""
    n_genes, k = len(problem.pattern), len(chart.kinds)
    zeroed, ceiling = np.array(zeroed, dtype=bool, order="C"), np.array(np.broadcast_to(ceiling, n_genes))
    out = Maximum(np.zeros((n_genes, k)), np.full(n_genes, np.inf), np.zeros(n_genes, bool), np.zeros(n_genes, int))
    search = _Search(
        **chart._asdict(),
        zeroed=zeroed,
        ceilings=ceiling,
        ceiling=np.zeros(WIDTH),
        start=np.full(WIDTH, -1),
        evaluations=np.zeros(WIDTH, int),
        **allocate(deviance=(2,), position=(k,), trial=(k,), step=(k,), stretched=(3, k)),
        **allocate(by_ratios=(k, k), jacobian=(k, k), gradient=(k,), hessian=(k, k)),
        factor=np.zeros((k, k)),
        free=np.zeros(k, bool),
    )
    scanning = prepare(problem, chart.ratios(grid.positions), 0, None, zeroed, restricted)
    starts = room_for_starts(n_genes, grid)
    _maximise(
        *scanning, c_ordered(grid), starts, c_ordered(problem), workspace(problem), c_ordered(search), restricted, out
    )
    positions = np.where((chart.kinds != VARIANCE) & (np.abs(out.ratios) < _NEARLY_ZERO), 0.0, out.ratios)
    return out._replace(ratios=chart.ratios(positions) / problem.mean_weight[problem.pattern, None])


@inner
def _set_ratios(work: Workspace, search: _Search) -> None:
    s, n_terms = lanes(search.stretched), len(search.kinds)
    for k in span(n_terms):
        grown = expm1(lanes(search.trial)[k])
        s[0, k], s[1, k], s[2, k] = grown, grown + 1.0, 1.0
        if search.kinds[k] != VARIANCE:
            s[0, k] = (grown + grown / s[1, k]) * 0.5
            s[1, k] -= s[0, k]
            s[2, k] = s[0, k] / s[1, k]
    for k in span(n_terms):
        value = search.linear[k] * s[0, k]
        for i in span(0 if search.kinds[k] == VARIANCE else n_terms):
            for j in span(n_terms):
                value += search.quadratic[k, i, j] * s[0, i] * s[0, j]
        lanes(work.ratio)[k] = value / lanes(work.mean_weight)[0]


@inner
def _slopes(work: Workspace, search: _Search) -> None:
    """The profiled deviance, and its gradient and Hessian with respect to the positions, by the chain rule."""
    fit, first, second, s = lanes(work.fit), lanes(work.first), lanes(work.second), lanes(search.stretched)
    gradient, hessian, jacobian = lanes(search.gradient), lanes(search.hessian), lanes(search.jacobian)
    by_ratios, n_terms = lanes(search.by_ratios), len(search.kinds)
    per_rss, per_weight, dof = 1.0 / fit[1], 1.0 / lanes(work.mean_weight)[0], fit[2]
    lanes(search.deviance)[1] = fit[0] + dof * log(fit[1])
    for k in span(n_terms):
        gradient[k] = 0.0
        for m in span(k + 1):
            hessian[k, m] = 0.0
    for k in span(n_terms):
        share = first[1, k] * per_rss
        slope = (first[0, k] - dof * share) * per_weight
        for m in span(k + 1):
            value = dof * (2.0 * second[1, k, m] - share * first[1, m]) * per_rss
            by_ratios[k, m] = by_ratios[m, k] = (value - second[0, k, m]) * per_weight * per_weight
        for i in span(n_terms):
            value = splat(search.linear[k] if i == k else 0.0)
            for j in span(0 if search.kinds[k] == VARIANCE else n_terms):
                value += 2.0 * search.quadratic[k, i, j] * s[0, j]
                hessian[i, j] += 2.0 * search.quadratic[k, i, j] * slope * s[1, i] * s[1, j]
            jacobian[k, i] = value * s[1, i]
            gradient[i] += slope * jacobian[k, i]
    for i in span(n_terms):
        hessian[i, i] += gradient[i] * s[2, i]
        for m in span(n_terms):
            value = splat(0.0)
            for k in span(n_terms):
                value += jacobian[k, i] * by_ratios[k, m]
            for j in span(i + 1):
                hessian[i, j] += value * jacobian[m, j]


@inner
def _solve(search: _Search, lane: int) -> bool:
    """The Newton step in the free positions. A pivot of the wrong sign is flipped, so the step always descends."""
    factor, step, free = search.factor, search.step, search.free
    definite = True
    for k in span(len(free)):
        for m in span(k + 1):
            value = search.hessian[k, m, lane] if free[k] and free[m] else 1.0 * (k == m)
            for j in span(m):
                value -= factor[k, j] * factor[m, j] * factor[j, j]
            if m < k:
                factor[k, m] = value / factor[m, m]
            else:
                definite &= value > 0.0
                factor[k, k] = max(abs(value), 1e-10)
        value = -search.gradient[k, lane] if free[k] else 0.0
        for j in span(k):
            value -= factor[k, j] * step[j, lane]
        step[k, lane] = value
    for done in span(len(free)):
        k = len(free) - 1 - done
        value = step[k, lane] / factor[k, k]
        for j in span(k + 1, len(free)):
            value -= factor[j, k] * step[j, lane]
        step[k, lane] = value
    return definite


@inner
def _room(search: _Search, lane: int, k: int, direction: float) -> float:
    """How far a position can move that way. A Cholesky factor's entry has half the range, on both sides of zero."""
    ceiling, position = search.ceiling[lane], search.position[k, lane]
    if search.kinds[k] == VARIANCE:
        return position if direction < 0.0 else ceiling - position
    return ceiling / 2.0 + 0.7 + (position if direction < 0.0 else -position)


@inner
def _plan_step(search: _Search, lane: int, pattern: int) -> float:
    """Choose the next step from an accepted position. Gives its length if it is a full Newton step, else infinity."""
    step, free, steepest = search.step, search.free, 0.0
    for k in span(len(free)):
        bend, position = search.hessian[k, k, lane], search.position[k, lane]
        if search.kinds[k] == DIAGONAL and bend < 0.0 and abs(position) < _SADDLE:  # no slope leads off a saddle
            search.gradient[k, lane] += bend * (_SADDLE if position >= 0.0 else -_SADDLE)
        free[k] = not search.zeroed[pattern, k] and _room(search, lane, k, -search.gradient[k, lane]) > 0.0
        if free[k]:
            steepest = max(steepest, abs(search.gradient[k, lane]))
    definite, changed = False, True
    while changed:
        definite, changed = _solve(search, lane), False
        for k in span(len(free)):
            if free[k] and _room(search, lane, k, step[k, lane]) <= 0.0:
                free[k], changed = False, True
    longest, share = 0.0, 1.0
    for k in span(len(free)):
        length = abs(step[k, lane])
        longest = max(longest, length)
        # A hair past the bound, so that clipping lands exactly on it.
        room = min(1e-14 + max(_room(search, lane, k, step[k, lane]), 0.0), _LONGEST_STEP)
        if length * share > room:
            share = room / length
    flat = steepest < 1e-10
    for k in span(len(free)):
        step[k, lane] *= 0.0 if flat else share
    return 0.0 if flat else longest if definite and share == 1.0 else math.inf


@inner
def _advance(work: Workspace, search: _Search, lane: int, best: Maximum) -> bool:
    """Accept or halve the step just evaluated, set the next trial, and tell whether the search is over."""
    deviance, n_terms = search.deviance[1, lane], len(search.kinds)
    search.evaluations[lane] += 1
    if deviance <= search.deviance[0, lane] + 1e-11 * work.fit[2, lane]:
        search.deviance[0, lane] = deviance
        for k in span(n_terms):
            search.position[k, lane] = search.trial[k, lane]
        length, gene = _plan_step(search, lane, work.pattern[lane]), work.gene[lane]
        known = length < math.inf and deviance > best.deviance[gene]
        for k in span(n_terms if known else 0):
            distance = abs(search.position[k, lane] + search.step[k, lane] - best.ratios[gene, k])
            known &= distance <= min(_SAME_MAXIMUM, abs(best.ratios[gene, k]) / 2)
        done = known or length < _LAST_STEP
    else:
        done = True  # once the step is this short, only rounding keeps it from descending
        for k in span(n_terms):
            search.step[k, lane] *= 0.5
            done &= not abs(search.step[k, lane]) > 1e-8
    for k in span(n_terms):
        trial = min(search.position[k, lane] + search.step[k, lane], search.ceiling[lane])
        search.trial[k, lane] = max(trial, 0.0) if search.kinds[k] == VARIANCE else trial
    return done


@inner
def _record(search: _Search, lane: int, gene: int, converged: bool, out: Maximum) -> None:
    out.evaluations[gene] += search.evaluations[lane]
    if search.deviance[0, lane] < out.deviance[gene]:
        out.deviance[gene], out.converged[gene] = search.deviance[0, lane], converged
        for k in span(len(search.kinds)):
            out.ratios[gene, k] = search.trial[k, lane]


@inner
def _climb(problem: Problem, work: Workspace, starts: Starts, search: _Search, restricted: bool, out: Maximum) -> None:
    waiting = at_run_time(0)
    while True:
        busy = False
        for lane in span(WIDTH):
            if search.start[lane] < 0 and waiting < len(starts.n_starts):
                work.gene[lane], search.start[lane], search.ceiling[lane] = waiting, 0, search.ceilings[waiting]
                waiting += 1
            gene, start = work.gene[lane], search.start[lane]
            if start >= 0 and not search.evaluations[lane]:
                search.deviance[0, lane] = math.inf
                for k in span(len(search.kinds)):
                    first = 0.0 if search.zeroed[problem.pattern[gene], k] else starts.position[gene, start, k]
                    search.trial[k, lane] = search.position[k, lane] = first
                    search.step[k, lane] = 0.0
            busy |= start >= 0
        if not busy:
            return
        load(problem, work, restricted)
        _set_ratios(work, search)
        differentiate(problem, work, restricted)
        _slopes(work, search)
        for lane in span(WIDTH):
            gene, start = work.gene[lane], search.start[lane]
            if start >= 0:
                done = _advance(work, search, lane, out)
                if done or search.evaluations[lane] >= _MOST_EVALUATIONS:
                    _record(search, lane, gene, done, out)
                    search.start[lane], search.evaluations[lane] = (
                        start + 1 if start + 1 < starts.n_starts[gene] else -1,
                        0,
                    )


@engine_entry
def _maximise(
    scanned: Problem,
    scan_work: Workspace,
    points: ScanState,
    grid: Grid,
    starts: Starts,
    problem: Problem,
    work: Workspace,
    search: _Search,
    restricted: bool,
    out: Maximum,
) -> None:
    """One entry for both stages, since each entry compiles the likelihood again."""
    find_starts(scanned, scan_work, points, restricted, grid, starts)
    _climb(problem, work, starts, search, restricted, out)
