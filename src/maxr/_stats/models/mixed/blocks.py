"""Reduce genes with any weights to small sums for each block of one family of nested terms.

A missing value is a weight of zero, so all genes have one structure, whatever their gaps.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph

from maxr._arrays import Array
from maxr._stats.batched import invert, weighted_grams
from maxr._stats.models.kernels.grid import Grid, make_grid
from maxr._stats.models.kernels.problem import Problem
from maxr._stats.models.least_squares import LOST
from maxr._stats.models.mixed.arrangement import Layout
from maxr._stats.models.mixed.reduction import Kept, shrink_terms
from maxr._stats.models.random_terms import RandomPart

_MANY_BLOCKS = 40


class _Family(NamedTuple):
    terms: list[int]  # innermost first
    block_of: Array  # (observation,), or -1
    slot_of: list[Array]  # for each term, each observation's level among those of its block
    cost: float  # multiplications in one evaluation with derivatives, roughly


def _family(random: RandomPart, members: list[int], n_fixed: int) -> _Family:
    """Its blocks are what its terms' levels connect."""
    members = sorted(members, key=lambda k: -random.terms[k].n_levels)
    terms = [random.terms[k] for k in members]
    touched = scipy.sparse.hstack([term._replace(slope=None).matrix() for term in terms])
    n_blocks, of_level = scipy.sparse.csgraph.connected_components(touched.T @ touched, directed=False)
    block_of, slot_of = np.full(touched.shape[0], -1), []
    for term, blocks in zip(terms, np.split(of_level, np.cumsum([term.n_levels for term in terms]))):
        order, rank = np.argsort(blocks, kind="stable"), np.empty(len(blocks), dtype=int)
        rank[order] = np.arange(len(blocks)) - np.searchsorted(blocks[order], blocks[order])
        block_of = np.where(term.codes >= 0, blocks[term.codes], block_of)
        slot_of.append(rank[term.codes])
    q = sum(int(slots.max()) + 1 for slots in slot_of)
    m = n_fixed + 1 + sum(term.n_levels for k, term in enumerate(random.terms) if k not in members)
    return _Family(members, block_of, slot_of, n_blocks * q * (8 * (q + m) + 2 * q * m + 2 * m * m) + 3.0 * m**3)


def _cheapest_family(random: RandomPart, n_fixed: int) -> _Family:
    """Each term with all that are nested in it is tried. Correlated terms must be in it, nested or not."""
    needed, options = {k for group in random.correlated for k in group}, set()
    for outer in random.terms:
        pairs = [np.unique(term.codes * (outer.n_levels + 1) + outer.codes + 1) for term in random.terms]
        inside = {k for k, (term, found) in enumerate(zip(random.terms, pairs)) if (found >= 0).sum() == term.n_levels}
        options.add(tuple(sorted(inside | needed)))
    return min((_family(random, list(members), n_fixed) for members in sorted(options)), key=lambda each: each.cost)


class BlockLayout(Layout):
    """Every block has as many slots and rows as the largest, and zeros in those that it does not need."""

    def __init__(self, random: RandomPart, n_fixed: int) -> None:
        family = _cheapest_family(random, n_fixed)
        super().__init__(random, family.terms)
        self._family, self.cost = family, family.cost
        self._starts = np.cumsum([0, *(slots.max() + 1 for slots in family.slot_of)])
        self.n_blocks, self.n_slots = int(family.block_of.max()) + 1, int(self._starts[-1])
        self._n_implicit = len(family.terms) + len(random.pairs)

    @property
    def grid(self) -> Grid:
        """Coarse along the implicit terms if there are many blocks, since each step eliminates them all again."""
        coarse = (np.arange(len(self.order)) < self._n_implicit) & (self.n_blocks >= _MANY_BLOCKS)
        return make_grid(tuple(self.chart.kinds.tolist()), tuple(coarse.tolist()))

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """(block, row) observations, and their (block, row, slot) entries of Z."""
        block_of = self._family.block_of
        order = np.argsort(block_of, kind="stable")[(block_of < 0).sum() :]
        blocks = block_of[order]
        places = np.arange(len(order)) - np.searchsorted(blocks, blocks)
        rows = np.zeros((self.n_blocks, places.max() + 1), dtype=int)
        z = np.zeros((*rows.shape, self.n_slots))
        rows[blocks, places] = order
        for k, start, slots in zip(self._family.terms, self._starts, self._family.slot_of):
            z[blocks, places, start + slots[order]] = self.random.whitened[k].loads[order]
        return rows, z

    @cached_property
    def _structure(self) -> tuple[Array, Array, Array]:
        """A problem's `entries`, `reaches` and `mixes`."""
        term = np.repeat(self._family.terms, np.diff(self._starts))
        level = np.arange(self.n_slots) - np.repeat(self._starts[:-1], np.diff(self._starts))
        place = np.where(level[:, None] == level, self.random.place[np.ix_(term, term)], -1)
        first, second = np.nonzero(place >= 0)
        entries = np.column_stack([np.argsort(self.order)[place[first, second]], first, second])
        mixes, used = np.triu(place >= 0, 1), (self._rows[1] != 0).reshape(-1, self.n_slots).astype(float)
        linked, reaches = used.T @ used > 0, np.zeros(mixes.shape, dtype=bool)
        for p in range(self.n_slots):
            reaches[p] = linked[p] | linked[mixes[p]].any(axis=0)
            linked |= np.outer(reaches[p], reaches[p])
        return np.ascontiguousarray(entries), reaches, mixes

    def problem(self, fixed: Array, values: Array, weights: Array, kept: Kept | None) -> Problem:
        """From (observation, gene) values and weights, both zero where a value is missing.

        `fixed` has orthonormal columns, or nearly. If it is (design, observation, column), each design gets all genes.
        With `kept`, the problem is reduced to what REML sees.
        """
        (rows, z), n_genes, edges, hidden = self._rows, values.shape[1], self.edges, np.empty((0, 0, 0, 0))
        designs = np.stack([self.columns(each) for each in (fixed if fixed.ndim == 3 else fixed[None])])
        if kept is not None:
            turn, edges, hidden = shrink_terms(designs.mT @ designs, edges, kept)
            designs = np.concatenate([designs @ turn, designs[..., self.edges[-1] :]], axis=2)
        (n_designs, _, size), weighted = designs.shape, weights * values
        in_blocks, n_obs = weights[rows].mT, (weights > 0).sum(axis=0)
        blocks = np.empty((self.n_blocks, n_designs, n_genes, self.n_slots * (self.n_slots + size)))
        for d, columns in enumerate(designs):
            products = z[..., None] * np.concatenate([z, columns[rows]], axis=2)[:, :, None]
            np.matmul(in_blocks, products.reshape(*rows.shape, -1), out=blocks[:, d])
        gram = np.concatenate([weighted_grams(columns, weights) for columns in designs])
        cross = np.empty((n_designs, n_genes, size + 1))
        cross[..., :-1], cross[..., -1] = weighted.T @ designs, np.einsum("og,og->g", weighted, values)
        mean_weight = np.tile(weights.sum(axis=0) / n_obs, n_designs)
        dropped, first = np.zeros((len(gram), size), dtype=bool), edges[-1]
        dropped[:, first:] = invert(gram[:, first:, first:], LOST * mean_weight[:, None])[1]
        return Problem(
            gram[:, None],
            np.tile(n_obs.astype(float), n_designs)[:, None],
            np.zeros((len(gram), self._n_implicit, 1)),
            dropped,
            cross.reshape(len(gram), 1, -1),
            np.arange(len(gram)),
            edges,
            mean_weight,
            blocks.reshape(self.n_blocks, len(gram), -1),
            np.tile(weighted[rows].mT @ z, (1, n_designs, 1)),
            *self._structure,
            np.repeat(hidden, n_genes, axis=0),
        )

    def _gains(self, problem: Problem, ratios: Array) -> tuple[Array, Array]:
        """(block, gene, slot, ...): G (I + Z'WZ G)^-1, which turns Z'W r into the effects of the slots; and Z'W W."""
        q, entries = self.n_slots, problem.entries
        sums, covariance = problem.blocks.reshape(*problem.blocks.shape[:2], q, -1), np.zeros((len(ratios), q, q))
        covariance[:, entries[:, 1], entries[:, 2]] = ratios[:, entries[:, 0]]
        if q == 1:
            return covariance / (1 + covariance * sums[..., :1]), sums[..., 1:]
        return np.linalg.solve(np.eye(q) + covariance @ sums[..., :q], covariance[None]), sums[..., q:]

    def _spread(self, by_row: Array, n_observations: int) -> Array:
        """(observation, gene, ...) from (block, gene, row, ...). Observations in no block get zero."""
        rows, z = self._rows
        out, real = np.zeros((n_observations, by_row.shape[1], *by_row.shape[3:])), z.any(axis=2)
        out[rows[real]] = by_row.swapaxes(1, 2)[real]
        return out

    def residuals(self, problem: Problem, ratios: Array, partial: Array, coefficients: Array) -> Array:
        """What the implicit terms' effects leave of the (observation, gene) residuals from W @ coefficients."""
        gains, sums = self._gains(problem, ratios)
        left = problem.block_cross - np.einsum("bgsc,gc->bgs", sums, coefficients)
        effects = np.einsum("bgst,bgt->bgs", gains, left)
        return partial - self._spread(effects @ self._rows[1].mT, len(partial))

    def leverages(self, problem: Problem, ratios: Array, columns: Array, inverse: Array) -> Array:
        """(observation, gene): how far each fitted value moves with its own value, for each unit of its weight."""
        (gains, sums), z = self._gains(problem, ratios), self._rows[1][:, None]
        loadings = z @ gains
        left = columns[:, None] - self._spread(loadings @ sums, len(columns))
        explicit = np.einsum("goc,ogc->og", left.swapaxes(0, 1) @ np.ascontiguousarray(inverse), left)
        return explicit + self._spread((loadings * z).sum(axis=-1), len(columns))
