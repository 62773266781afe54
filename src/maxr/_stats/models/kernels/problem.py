"""What the kernels read, and the scratch space that they work in.

A gene's covariance is s2 * (D + sum of g_j Z_j Z_j'), where g are variance ratios. D holds the residual and
the *diagonal* terms: it equals 1 + sum of g_k * eigen[k, s] on stratum s. The other random terms are *explicit*:
their columns stand with the fixed ones in W = [Z, X]. Ratios are ordered diagonal terms first.
"""

from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.compiler import inner
from maxr._stats.models.kernels.lanes import WIDTH, allocate

# A variance of zero, and a fixed column that is dropped, are both a ridge of 1 / VANISHING.
VANISHING = 1e-30


class Problem(NamedTuple):
    """Sufficient statistics of some genes. Genes of one pattern share W, and should be adjacent."""

    gram: Array  # (pattern, stratum, column, column): W'W
    dimension: Array  # (pattern, stratum): dimension of the stratum
    eigen: Array  # (pattern, diagonal term, stratum)
    dropped: Array  # (pattern, column): fixed columns that the pattern cannot estimate
    cross: Array  # (gene, stratum, column + 1): W'y, then y'y
    pattern: Array  # (gene,)
    edges: Array  # (explicit term + 1,): where each term's columns start, then where X starts


class Workspace(NamedTuple):
    """One problem in each lane. Matrices have a last row and column for y."""

    gram: Array
    dimension: Array
    eigen: Array
    ratio: Array
    ridge: Array
    unit: Array  # what a pivot is multiplied by, so that its ridge cancels in the determinant
    weight: Array  # 1 / D
    total: Array  # W' D^-1 W
    swept: Array
    vectors: Array
    strata: Array
    moment: Array
    product: Array
    left: Array
    right: Array
    fit: Array  # rows: log determinant; y'Py; degrees of freedom
    first: Array  # rows: tr(P V_k); y'P V_k P y
    second: Array  # blocks: tr(P V_k P V_l); y'P V_k P V_l P y
    loaded: Array  # the pattern that each lane holds


def workspace(problem: Problem) -> Workspace:
    _, n_strata, size = problem.cross.shape
    n_diagonal = problem.eigen.shape[1]
    n_terms = n_diagonal + len(problem.edges) - 1
    padded = size + 3  # products run four columns at a time
    arrays = allocate(
        gram=(n_strata, size, size),
        dimension=(n_strata,),
        eigen=(n_diagonal, n_strata),
        ratio=(n_terms,),
        ridge=(size,),
        unit=(size,),
        weight=(n_strata,),
        total=(size, size),
        swept=(size, size),
        vectors=(2, size),
        strata=(n_strata,),
        moment=(padded, size),
        product=(n_diagonal, size, padded),
        left=(n_terms, size),
        right=(n_terms, size),
        fit=(3,),
        first=(2, n_terms),
        second=(2, n_terms, n_terms),
    )
    return Workspace(**arrays, loaded=np.full(WIDTH, -1))


@inner
def load_pattern(problem: Problem, work: Workspace, lane: int, pattern: int, restricted: bool) -> None:
    if work.loaded[lane] == pattern:
        return
    work.loaded[lane] = pattern
    gram, target = problem.gram, work.gram
    n_columns = gram.shape[2]
    dof = 0.0
    for s in range(gram.shape[1]):
        dof += problem.dimension[pattern, s]
        work.dimension[s, lane] = problem.dimension[pattern, s]
        for k in range(problem.eigen.shape[1]):
            work.eigen[k, s, lane] = problem.eigen[pattern, k, s]
        for i in range(n_columns):
            for j in range(i + 1):
                target[s, i, j, lane] = gram[pattern, s, i, j]
    for i in range(problem.edges[len(problem.edges) - 1], n_columns):
        dropped = problem.dropped[pattern, i]
        work.ridge[i, lane] = 1.0 / VANISHING if dropped else 0.0
        work.unit[i, lane] = VANISHING if dropped else 1.0
        if restricted and not dropped:
            dof -= 1.0
    work.fit[2, lane] = dof


@inner
def load_gene(problem: Problem, work: Workspace, lane: int, gene: int, restricted: bool) -> None:
    load_pattern(problem, work, lane, problem.pattern[gene], restricted)
    cross, target = problem.cross, work.gram
    last = cross.shape[2] - 1
    for s in range(cross.shape[1]):
        for j in range(last + 1):
            target[s, last, j, lane] = cross[gene, s, j]
