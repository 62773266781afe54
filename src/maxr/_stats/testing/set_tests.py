"""Tests of gene sets, from each gene's estimate and the residual contrasts that vary as it does."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from maxr._arrays import Array
from maxr._stats.testing.moderate import VariancePrior

# What fry counts a variance as, per df, once its largest square is left out.
_TRIMMED_DF = 0.92
_CELLS_AT_ONCE = 2**22
FEWEST_DF, _FEWEST_SETS, _MOST_BORROWED_DF = 1.5, 30, 10


class Spread(Protocol):
    """How residual contrasts tell the variance of an estimate."""

    df: float
    is_mixed: bool

    def variance(self, contrasts: Array) -> tuple[Array, Array]:
        """For each row of contrasts, the variance and its df."""


class GeneScores(NamedTuple):
    """Under the null hypothesis a gene's estimate has the variance that its contrasts tell."""

    estimate: Array  # (gene,)
    variance: Array
    df: Array
    member: Array  # whether the gene is in any set
    contrasts: Array  # (member, contrast)


class SetResults(NamedTuple):
    shift: Array  # above zero for up
    correlation: Array
    p: Array


def borrows(spread: Spread, n_sets: int) -> bool:
    """One df says next to nothing about a set's own correlation, so it is shrunk toward that of sets of its size."""
    return spread.df < FEWEST_DF and n_sets >= _FEWEST_SETS


def competitive(genes: GeneScores, sets: Any, spread: Spread, given: float | None) -> SetResults:
    """Wu and Smyth (2012). `sets` is a sparse (set, member) matrix of ones."""
    prior, total, size = VariancePrior.learn(genes.variance, genes.df), len(genes.df), sets.sum(axis=1)
    moderated = prior.posterior(genes.variance, genes.df)
    z = normal_scores(genes.estimate / np.sqrt(moderated), np.minimum(genes.df + prior.df, genes.df.sum()))
    z -= z.mean()
    others = total - size
    shift = sets @ z[genes.member] * (1 / size + 1 / others)
    pooled = (z @ z - shift**2 * size * others / total) / (total - 2)
    df: Array | float
    if given is not None:
        correlation, df, inflation = np.full(len(size), given), np.inf, 1 + (size - 1) * given
    elif spread.is_mixed or borrows(spread, len(size)):
        # On a stratum's few df, camera's floor and its unmoderated scale would each bring a size of 5% under 2%.
        noise, df = _variance_of_sums(genes, sets, 1 / np.sqrt(moderated[genes.member]), spread)
        correlation, inflation = (
            _correlation(genes, sets, spread)[0],
            noise / size / np.mean(genes.variance / moderated),
        )
        if borrows(spread, len(size)):
            among_sets = VariancePrior.learn(inflation, df, np.log(size))
            inflation, df = np.fmax(among_sets.posterior(inflation, df), 1), df + min(among_sets.df, _MOST_BORROWED_DF)
    else:
        correlation, df = _correlation(genes, sets, spread)
        inflation = np.fmax(1 + (size - 1) * correlation, 1)
    t = shift / np.sqrt(pooled * (inflation / size + 1 / others))
    return SetResults(shift, correlation, 2 * scipy.special.stdtr(np.minimum(df, total - 2), -np.abs(t)))


def self_contained(genes: GeneScores, sets: Any, spread: Spread) -> SetResults:
    """The t-test of a set's mean, with each gene on a scale that treats its estimate and its contrasts alike."""
    prior = VariancePrior.learn(genes.variance, genes.df).of(genes.member)
    estimate, variance, df = (array[genes.member] for array in (genes.estimate, genes.variance, genes.df))
    if spread.is_mixed:  # no contrast is the largest, since a stratum has no axes of its own
        scale = prior.posterior((estimate**2 + df * variance) / (df + 1), df + 1)
    else:
        scale = prior.posterior(_trimmed_variance(np.c_[estimate, genes.contrasts] ** 2), _TRIMMED_DF * df)
    weights = 1 / np.sqrt(scale)
    shift, (noise, set_df) = sets @ (estimate * weights), _variance_of_sums(genes, sets, weights, spread)
    p = 2 * scipy.special.stdtr(set_df, -np.abs(shift) / np.sqrt(noise))
    return SetResults(shift, _correlation(genes, sets, spread)[0], p)


def _correlation(genes: GeneScores, sets: Any, spread: Spread) -> tuple[Array, Array]:
    """The mean correlation between the estimates of a set's genes, and its df."""
    variance, size = genes.variance[genes.member], sets.sum(axis=1)
    noise, df = _variance_of_sums(genes, sets, np.where(variance > 0, 1 / np.sqrt(variance), 0.0), spread)
    return np.where(size > 1, (noise / size - 1) / (size - 1), np.nan), df


def _variance_of_sums(genes: GeneScores, sets: Any, weights: Array, spread: Spread) -> tuple[Array, Array]:
    scaled, step = genes.contrasts * weights[:, None], max(1, _CELLS_AT_ONCE // genes.contrasts.shape[1])
    parts = [spread.variance(sets[start : start + step] @ scaled) for start in range(0, sets.shape[0], step)]
    variance, df = np.hstack(parts)
    # Values that all of a set's genes lack are lost to the set.
    fullest = np.maximum.reduceat(genes.df[genes.member][sets.indices], sets.indptr[:-1])
    return variance, df * fullest / spread.df


def _trimmed_variance(squares: Array) -> Array:
    """Of each row without its largest square, which a true effect would be."""
    count = squares.shape[1]
    largest = scipy.integrate.quad(lambda x: 1 - scipy.special.chdtr(1, x) ** count, 0, np.inf)[0]
    return (squares.sum(axis=1) - squares.max(axis=1)) / (count - largest)


def normal_scores(t: Array, df: Array) -> Array:
    """The normal deviates with the tails of t, by Hill (1970), whose series stays finite where a tail underflows."""
    a = np.maximum(df, 1) - 0.5  # the series fails below one df
    b, y = 48 * a**2, a * np.log1p(t**2 / (a + 0.5))
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b)
    return np.sign(t) * np.sqrt(y) * ((series + y + 3) / b + 1)
