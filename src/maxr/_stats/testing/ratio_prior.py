"""Fb's prior: a mass at each point of variance ratios, and there an inverse chi-square for the residual variance."""

from typing import NamedTuple

import numpy as np
import scipy

from maxr._arrays import Array
from maxr._stats.testing.ratio_points import Points

# So many genes' worth of mass is spread evenly, so that no point is ruled out; and so much at a gene's estimate.
_EVEN_MASS, _OWN_MASS = 2.0, 0.2
_ROUNDS, _EM_STEPS = 8, 8
_LOG_DF = (-1.0, 6.0)


class RatioPrior(NamedTuple):
    points: Points
    mass: Array  # (class, point + 1): the last is for each gene's own estimate
    df: float
    slopes: Array  # (term,): of the log residual variance on the positions
    reach: Array  # (term,): the positions beyond which that stays level
    by_gene: Array  # (gene, 1 + class): the log variance at positions of zero, then the gene's share in each class

    def of(self, genes: Array | slice) -> "RatioPrior":
        return self._replace(by_gene=self.by_gene[genes])

    @property
    def log_variance(self) -> Array:
        return self.by_gene[:, 0]

    def gene_masses(self) -> Array:
        """(gene, point + 1), or one row for all."""
        return self.mass if len(self.mass) == 1 else self.by_gene[:, 1:] @ self.mass

    def log_scales(self, positions: Array) -> Array:
        return np.minimum(positions, self.reach) @ self.slopes


class Evidence(NamedTuple):
    """Some genes at the usual points."""

    rss: Array  # (gene, point)
    logdet: Array  # (gene, point)
    dof: Array  # (gene,)
    positions: Array  # (point, term), zero for a term that stays at a gene's own
    covariates: Array  # (gene, column): a constant, the trend's spline, and so on
    shares: Array  # (gene, class), where each class has masses of its own


def learn_prior(evidence: Evidence, volume: Array) -> tuple[Array, float, Array, Array]:
    """The (class, point) counts of genes; the prior df; and the coefficients of the positions and the covariates.

    EM steps for the mass alternate with Newton steps for the rest, whose information is that of the genes' scores.
    """
    rss, logdet, dof, positions, covariates, shares = evidence
    logdet, n_terms = logdet - logdet.min(axis=1, keepdims=True), positions.shape[1]
    best = np.argmin(logdet + dof[:, None] * np.log(rss), axis=1)
    own = np.log(rss[np.arange(len(rss)), best] / dof) + 1 / dof
    theta = np.r_[np.log(4), np.zeros(n_terms), np.linalg.lstsq(covariates, own)[0]]

    def likelihood(theta: Array) -> tuple[Array, Array, Array, Array]:
        """Scaled to a largest of one; the log of that scale; and the two arrays that the scores need."""
        df, by_point, by_gene = np.exp(theta[0]), positions @ theta[1 : 1 + n_terms], covariates @ theta[1 + n_terms :]
        excess = rss * np.exp(-by_point) / (df * np.exp(by_gene))[:, None]
        logs = np.log1p(excess)
        each = -((df + dof)[:, None] * logs + dof[:, None] * by_point + logdet) / 2
        top = each.max(axis=1)
        constant = (
            scipy.special.gammaln((df + dof) / 2) - scipy.special.gammaln(df / 2) - dof * (theta[0] + by_gene) / 2
        )
        return np.exp(each - top[:, None]), top + constant, excess, logs

    mass, (each, scale, excess, logs) = np.tile(volume / volume.sum(), (shares.shape[1], 1)), likelihood(theta)

    def marginal(each: Array) -> Array:
        return np.einsum("gk,gk->g", each @ mass.T, shares)

    for _ in range(_ROUNDS):
        for _ in range(_EM_STEPS):
            counts = mass * ((shares / marginal(each)[:, None]).T @ each)
            mass = counts + _EVEN_MASS * volume
            mass /= mass.sum(axis=1, keepdims=True)
        df, total = np.exp(theta[0]), marginal(each)
        posterior = each * ((shares / total[:, None]) @ mass)
        pull = posterior * ((df + dof)[:, None] * excess / (1 + excess) - dof[:, None]) / 2
        by_df = scipy.special.digamma((df + dof) / 2) - scipy.special.digamma(df / 2) - (posterior * logs).sum(axis=1)
        scores = np.column_stack(
            [df / 2 * by_df + pull.sum(axis=1), pull @ positions, pull.sum(axis=1)[:, None] * covariates]
        )
        step = np.linalg.solve(scores.T @ scores + np.eye(len(theta)), scores.sum(axis=0))
        step /= max(1, abs(step[0]))
        for _ in range(5):
            trial = np.r_[np.clip(theta[0] + step[0], *_LOG_DF), theta[1:] + step[1:]]
            found = likelihood(trial)
            if (np.log(marginal(found[0])) + found[1]).sum() >= (np.log(total) + scale).sum():
                theta, (each, scale, excess, logs) = trial, found
                break
            step /= 2
    return counts, float(np.exp(theta[0])), theta[1 : 1 + n_terms], theta[1 + n_terms :]


def masses(points: Points, counts: Array) -> Array:
    """From the usual points' counts of genes."""
    mass = np.tile(np.r_[_EVEN_MASS * points.volume, _OWN_MASS], (len(counts), 1))
    mass[:, np.flatnonzero(points.usual)] += counts
    return mass / mass.sum(axis=1, keepdims=True)
