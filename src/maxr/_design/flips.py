"""Sign flips of whole blocks of observations. Flip i depends only on the seed and i."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from maxr._arrays import Array
from maxr._design.model_matrices import Model
from maxr._design.shuffles import random_keys
from maxr._design.split import Split
from maxr._design.terms import Term
from maxr._design.variables import combine, constant_within

# Fewer blocks than this give too few flips to be worth choosing over a finer term's.
_ENOUGH_BLOCKS = 4


class Units(NamedTuple):
    name: str
    codes: Array  # (observation,), numbered from 0 with no gap


def _units_of(model: Model, term: Term) -> Units:
    """A reference channel that has no level joins the level on its array, or else stays with its array alone."""
    array, level = np.repeat(combine([model.channels.array]), model.channels.n_rep), term.level_of
    by_array = pd.Series(np.where(level >= 0, level, np.nan)).groupby(array)
    shared = by_array.transform("max").where(by_array.transform("nunique") == 1).to_numpy()
    codes = np.where(level >= 0, level, np.where(np.isnan(shared), level.max() + 1 + array, shared))
    name = ":".join(factor.name for factor in term.factors) if term.covariates else term.name
    return Units(f"levels of {name!r}", combine([codes]))


def candidate_blocks(model: Model, split: Split) -> list[Units]:
    """What to flip, best first: the coarsest units around the term that gives the estimate most of its variance."""
    influence = split.influence(model, 1.0 * (np.arange(model.random_part.n_ratios) < len(model.random)))
    shares = {term: ((term.as_random().matrix().T @ influence) ** 2).sum().round(8) for term in model.random}
    units = [_units_of(model, term) for term in sorted(model.random, key=lambda t: (-shares[t], -len(t.cells)))]
    arrays = Units("arrays", np.repeat(combine([model.channels.array]), model.channels.n_rep))
    # Residuals add up to zero in each level of a fixed blocking factor, so its levels must flip as wholes too.
    blocking = [term for term in model.fixed if not term.covariates and not _carries(term, split)]
    fixed = [_units_of(model, term) for term in blocking if 3 * len(term.cells) >= len(model.channels.table) / 2]
    out: dict[bytes, Units] = {}
    for finest in units or [arrays]:
        around = [other for other in units + fixed if constant_within(other.codes, finest.codes)]
        for each in sorted(
            [*around, finest], key=lambda each: (each.codes.max() + 1 < _ENOUGH_BLOCKS, each.codes.max())
        ):
            out.setdefault(pd.factorize(each.codes)[0].tobytes(), each)
    return [each for each in out.values() if each.codes.max() > 0]


def _carries(term: Term, split: Split) -> bool:
    """Whether the term's levels hold any of the estimate."""
    return bool(np.abs(term.as_random().matrix().T @ split.directions).max(initial=0) > 1e-8)


class SignFlips:
    """`count` flips. If `exhaustive`, they and the observed data are all the distinct ones."""

    def __init__(self, model: Model, split: Split, blocks: Units, ratios: Array, n_perm: int, seed: int) -> None:
        """`ratios` are the random terms' typical variances, over the residual's."""
        self.blocks, self._seed, self.n_blocks = blocks.codes, seed, int(blocks.codes.max()) + 1
        self.description = f"signs, flipped for whole {blocks.name}"
        self.exhaustive = 2 ** (self.n_blocks - 1) <= n_perm
        self.count = 2 ** (self.n_blocks - 1) - 1 if self.exhaustive else n_perm
        influence = split.influence(model, ratios)
        shares = np.bincount(self.blocks, (influence**2).sum(axis=1))
        self.effective_blocks = shares.sum() ** 2 / (shares**2).sum()
        # Residuals are smaller than errors, and the statistics borrow from a prior on the errors' scale.
        flipped = split.apart(self._signs(0, min(self.count, 128), 0)[:, :, None] * influence)
        flipped = flipped.transpose(1, 0, 2).reshape(len(influence), -1)
        variance = (flipped**2).sum() + sum(((z.T @ flipped) ** 2).sum() for z in model.random_part.independent(ratios))
        self._scale = np.sqrt(flipped.shape[1] / variance) if variance > 1e-8 else 1.0

    def draw(self, start: int, stop: int) -> Array:
        """(flip, observation): what the residuals are multiplied by."""
        return self._scale * self._signs(start, stop, self._seed)

    def _signs(self, start: int, stop: int, seed: int) -> Array:
        if self.exhaustive:
            bits = np.arange(start + 1, stop + 1)[:, None] >> np.arange(self.n_blocks)
        else:
            bits = random_keys(seed, start, stop, self.n_blocks)
        return np.where(bits & 1, -1.0, 1.0)[:, self.blocks]
