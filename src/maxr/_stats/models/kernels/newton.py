"""The highest maximum of each gene's profiled likelihood: Newton steps with an active set, from every start.

A lane that finishes takes the next start at once, so a slow gene holds up no other.
"""

import math
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import engine_entry, inner
from maxr._stats.models.kernels.grid import Grid, make_grid
from maxr._stats.models.kernels.lanes import WIDTH
from maxr._stats.models.kernels.likelihood import differentiate
from maxr._stats.models.kernels.problem import Problem, Workspace, load_gene, workspace
from maxr._stats.models.kernels.starts import Starts, find_starts
from maxr._stats.models.kernels.views import at_run_time, by_pointer, c_ordered

# Convergence is quadratic, so a last step this short leaves an error near its square.
_LAST_STEP = 1e-4
_LONGEST_STEP = 2.0
_MOST_EVALUATIONS = 200


class Maximum(NamedTuple):
    ratios: Array  # (gene, term)
    deviance: Array  # up to a constant
    converged: Array
    evaluations: Array


class _Search(NamedTuple):
    """What all lanes share, the state of each, then scratch space for one Newton step."""

    sizes: Array
    zeroed: Array
    ceiling: Array
    gene: Array
    evaluations: Array
    deviance: Array
    position: Array
    trial: Array
    step: Array
    gradient: Array
    hessian: Array
    factor: Array
    free: Array


def maximise(
    problem: Problem, sizes: Array, zeroed: Array, ceiling: Array, restricted: bool, grid: Grid | None = None
) -> Maximum:
    """`sizes` holds each term's mean level size, `zeroed` (pattern, term) the ratios that stay at zero, and `ceiling`
    each gene's largest position.
    """
    n_genes, k = len(problem.pattern), len(sizes)
    grid = grid or make_grid(k)
    zeroed = np.array(zeroed, dtype=bool, order="C")
    starts = find_starts(problem, grid, sizes, zeroed, restricted)
    out = Maximum(np.zeros((n_genes, k)), np.full(n_genes, np.inf), np.zeros(n_genes, bool), np.zeros(n_genes, int))
    search = _Search(
        sizes=sizes,
        zeroed=zeroed,
        ceiling=np.array(np.broadcast_to(ceiling, n_genes)),
        gene=np.full(WIDTH, -1),
        evaluations=np.zeros(WIDTH, int),
        deviance=np.zeros(WIDTH),
        position=np.zeros((WIDTH, k)),
        trial=np.zeros((WIDTH, k)),
        step=np.zeros((WIDTH, k)),
        gradient=np.zeros(k),
        hessian=np.zeros((k, k)),
        factor=np.zeros((k, k)),
        free=np.zeros(k, bool),
    )
    _maximise(c_ordered(problem), workspace(problem), starts, search, restricted, out)
    return out


@inner
def _slopes(work: Workspace, search: _Search, lane: int, sizes: Array) -> None:
    """Gradient and Hessian of the profiled deviance with respect to the positions."""
    rss, dof = work.fit[1, lane], work.fit[2, lane]
    for k in range(len(sizes)):
        scale, share = work.ratio[k, lane] + 1.0 / sizes[k], work.first[1, k, lane] / rss
        search.gradient[k] = scale * (work.first[0, k, lane] - dof * share)
        for m in range(k + 1):
            value = dof * (2.0 * work.second[1, k, m, lane] - share * work.first[1, m, lane]) / rss
            value -= work.second[0, k, m, lane]
            search.hessian[k, m] = value * scale * (work.ratio[m, lane] + 1.0 / sizes[m])
        search.hessian[k, k] += search.gradient[k]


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
def _blocked(position: float, direction: float, ceiling: float) -> bool:
    return (position <= 0.0 and direction < 0.0) or (position >= ceiling and direction > 0.0)


@inner
def _plan_step(search: _Search, lane: int, zeroed: Array, pattern: int) -> bool:
    """Choose the next step from an accepted position, and tell whether it is the last."""
    position, step, free = search.position, search.step, search.free
    steepest, ceiling = 0.0, search.ceiling[search.gene[lane]]
    for k in range(len(free)):
        free[k] = not (zeroed[pattern, k] or _blocked(position[lane, k], -search.gradient[k], ceiling))
        if free[k]:
            steepest = max(steepest, abs(search.gradient[k]))
    definite, changed = False, True
    while changed:
        definite, changed = _solve(search, lane), False
        for k in range(len(free)):
            if free[k] and _blocked(position[lane, k], step[lane, k], ceiling):
                free[k], changed = False, True
    longest, share = 0.0, 1.0
    for k in range(len(free)):
        length = abs(step[lane, k])
        longest = max(longest, length)
        # A hair past the bound, so that clipping lands exactly on it.
        room = 1e-14 + (position[lane, k] if step[lane, k] < 0.0 else ceiling - position[lane, k])
        if length * share > min(room, _LONGEST_STEP):
            share = min(room, _LONGEST_STEP) / length
    flat = steepest < 1e-10
    for k in range(len(free)):
        step[lane, k] *= 0.0 if flat else share
    return flat or (definite and share == 1.0 and longest < _LAST_STEP)


@inner
def _advance(work: Workspace, search: _Search, lane: int, sizes: Array, zeroed: Array, pattern: int) -> bool:
    """Accept or halve the step just evaluated, set the next trial, and tell whether the search is over."""
    deviance = work.fit[0, lane] + work.fit[2, lane] * np.log(work.fit[1, lane])
    search.evaluations[lane] += 1
    if deviance <= search.deviance[lane] + 1e-11 * work.fit[2, lane]:
        search.deviance[lane] = deviance
        for k in range(len(sizes)):
            search.position[lane, k] = search.trial[lane, k]
        _slopes(work, search, lane, sizes)
        done = _plan_step(search, lane, zeroed, pattern)
    else:
        done = True  # once the step is this short, only rounding keeps it from descending
        for k in range(len(sizes)):
            search.step[lane, k] *= 0.5
            done &= not abs(search.step[lane, k]) > 1e-8
    for k in range(len(sizes)):
        search.trial[lane, k] = min(
            max(search.position[lane, k] + search.step[lane, k], 0.0), search.ceiling[search.gene[lane]]
        )
    return done


@inner
def _record(search: _Search, lane: int, sizes: Array, converged: bool, out: Maximum) -> None:
    gene = search.gene[lane]
    out.evaluations[gene] += search.evaluations[lane]
    better = search.deviance[lane] < out.deviance[gene]
    if search.deviance[lane] == out.deviance[gene]:  # a tie must not depend on which start ends first
        better = math.expm1(search.trial[lane, 0]) / sizes[0] < out.ratios[gene, 0]
    if better:
        out.deviance[gene], out.converged[gene] = search.deviance[lane], converged
        for k in range(len(sizes)):
            out.ratios[gene, k] = math.expm1(search.trial[lane, k]) / sizes[k]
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
    sizes, zeroed = search.sizes, search.zeroed
    gene = start = at_run_time(0)
    while True:
        busy = False
        for lane in range(WIDTH):
            if search.gene[lane] < 0 and gene < len(starts.n_starts):
                load_gene(problem, work, lane, gene, restricted)
                search.gene[lane], search.evaluations[lane], search.deviance[lane] = gene, 0, math.inf
                for k in range(len(sizes)):
                    first = 0.0 if zeroed[problem.pattern[gene], k] else starts.position[gene, start, k]
                    search.trial[lane, k] = search.position[lane, k] = first
                    search.step[lane, k] = 0.0
                start += 1
                if start == starts.n_starts[gene]:
                    gene, start = gene + 1, at_run_time(0)
            if search.gene[lane] >= 0:
                busy = True
                for k in range(len(sizes)):
                    work.ratio[k, lane] = math.expm1(search.trial[lane, k]) / sizes[k]
        if not busy:
            return
        differentiate(work, problem.edges, restricted)
        for lane in range(WIDTH):
            if search.gene[lane] >= 0:
                done = _advance(work, search, lane, sizes, zeroed, problem.pattern[search.gene[lane]])
                if done or search.evaluations[lane] >= _MOST_EVALUATIONS:
                    _record(search, lane, sizes, done, out)
