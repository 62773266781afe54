"""What the residuals of many genes together say against a model with independent, equal errors.

Each gene's residuals are scaled to length one. Under the model they point in any direction alike, so the mean over
genes of their share in some subspace has a known mean, and a variance that allows for genes that move together.
"""

from typing import NamedTuple

import numpy as np
import scipy

from maxr._arrays import Array
from maxr._stats.models.least_squares import LeastSquares, Patterns, orthonormal

_FEWEST_GENES = 30
# Borrowing across genes adds about this many df.
_PRIOR_DF = 4


class Sample(NamedTuple):
    """Some genes' (observation, gene) values, times `scale`. That leaves each gene weights near 1, if it had any."""

    values: Array
    weights: Array | None
    scale: Array  # (observation, 1): the root of the mean weight

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> "Sample":
        if weights is None:
            return cls(values, None, np.ones((len(values), 1)))
        seen = weights > 0
        weights = weights * seen.sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        usual = (weights.sum(axis=1) + ~seen.any(axis=1)) / np.maximum(seen.sum(axis=1), 1)
        return cls(values * np.sqrt(usual)[:, None], weights / usual[:, None], np.sqrt(usual)[:, None])

    def rows(self, chosen: Array) -> "Sample":
        return Sample(self.values[chosen], None if self.weights is None else self.weights[chosen], self.scale[chosen])


class ExtraVariance(NamedTuple):
    ratio: float  # a typical gene's variance of the extra term, over the residual's
    absorbed: float  # the share by which it has raised the residual variance
    z: float


class GroupNoise(NamedTuple):
    variance: Array  # of each group, over what the model takes for all
    z: Array
    df: float
    effective_df: float


def size_at(inflation: float, df_num: int, df: float = 1e6, true_df: float = 1e6) -> float:
    """The share of null genes that reach 0.5% if F is `inflation` times too large, and has `true_df`."""
    limit = scipy.special.fdtri(df_num, df + _PRIOR_DF, 0.995)
    return float(scipy.special.fdtrc(df_num, true_df + _PRIOR_DF, limit / max(inflation, 1e-9)))


def _residuals(basis: Array, sample: Sample) -> tuple[Array, Array]:
    """Standardised, with zero where a value is missing; and each gene's df."""
    solver = LeastSquares(basis, Patterns.of(sample.values), sample.weights)
    residuals = np.nan_to_num(solver.solve(sample.values)[1])
    return residuals if sample.weights is None else residuals * np.sqrt(sample.weights), solver.n_obs - solver.rank


def _standard_error(directions: Array, df: float, trace: Array | float, squares: Array | float) -> Array:
    """Of the mean of u'Bu over unit vectors u, when all are turned alike at random. Given are tr B and tr BB."""
    second = directions @ directions.T / directions.shape[1]
    spread = max((second**2).sum() - 1 / df, 0.5 / directions.shape[1])
    return np.sqrt(2 * np.maximum(squares - trace**2 / df, 1e-12) * spread / ((df - 1) * (df + 2)))


def extra_variance(columns: Array, extra: Array, sample: Sample) -> ExtraVariance | None:
    """The evidence for a random term with columns `extra`, or None if it cannot be told from the residual."""
    basis, extra = orthonormal(columns * sample.scale), extra * sample.scale
    wider = orthonormal(np.hstack([basis, extra]))
    added, df = wider.shape[1] - basis.shape[1], len(basis) - basis.shape[1]
    if not 0 < added < df:
        return None
    (before, df_before), (after, df_after) = _residuals(basis, sample), _residuals(wider, sample)
    total, left = (before**2).sum(axis=0), (after**2).sum(axis=0)
    used = (df_before > df_after) & (df_after > 0) & (left > 1e-20 * total)
    if used.sum() < _FEWEST_GENES:
        return None
    total, left, df_added, df_left = total[used], left[used], (df_before - df_after)[used], df_after[used]
    excess = np.mean(1 - left / total - df_added / (df_added + df_left))
    z = excess / _standard_error(before[:, used] / np.sqrt(total), df, added, added)
    # The median ignores the few genes that respond, whose responses may well differ.
    rise = np.median((total - left) / df_added / (left / df_left) / scipy.special.fdtri(df_added, df_left, 0.5)) - 1
    outside = ((extra - basis @ (basis.T @ extra)) ** 2).sum()
    return ExtraVariance(float(rise * added / outside), float(rise * added / df), float(z))


def group_noise(columns: Array, groups: Array, sample: Sample, n_groups: int) -> GroupNoise | None:
    """Each group's noise, learnt over all genes, or None if there is too little to learn from."""
    basis = orthonormal(columns * sample.scale)
    df = len(basis) - basis.shape[1]
    if df < 2:
        return None
    residuals, df_gene = _residuals(basis, sample)
    total = (residuals**2).sum(axis=0)
    used = (df_gene > 1) & (total > 0)
    if used.sum() < _FEWEST_GENES:
        return None
    members, seen = np.eye(n_groups)[groups], ~np.isnan(sample.values[:, used])
    directions, projector = residuals[:, used] / np.sqrt(total[used]), np.eye(len(basis)) - basis @ basis.T
    shares = members.T @ (np.diag(projector)[:, None] * seen)
    expected, found = (shares / shares.sum(axis=0)).mean(axis=1), members.T @ (directions**2).mean(axis=1)
    overlap = members.T @ projector**2 @ members
    z = (found - expected) / _standard_error(directions, df, overlap.sum(axis=1), np.diag(overlap))
    variance = _solve_noise(overlap, np.where(expected > 1e-9, found / np.maximum(expected, 1e-9), 1))
    return GroupNoise(variance, z, df, df**2 / (variance @ overlap @ variance))


def _solve_noise(overlap: Array, excess: Array) -> Array:
    """The variances that give each group `excess` times its share. Those that cannot be told apart stay alike."""
    weight, df = overlap.sum(axis=1), overlap.sum()
    # A gene's own total rises with its noisiest group, which draws the shares of few df toward each other.
    change = np.linalg.pinv(overlap, 1e-3, hermitian=True) @ (weight * (excess - 1)) * (df + 2) / df
    variance = np.maximum(1 + change, 0.05)
    return variance * df / (weight @ variance)
