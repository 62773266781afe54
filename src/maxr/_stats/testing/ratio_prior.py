"""Fb's prior: a mass at each point of variance ratios, and there an inverse chi-square for the residual variance."""

from typing import NamedTuple

import numpy as np
import scipy

from maxr._arrays import Array
from maxr._stats.testing.ratio_points import Points

# So many genes' worth of mass is spread evenly, so that no point is ruled out; and so much at a gene's estimate.
_EVEN_MASS, _OWN_MASS = 2.0, 0.2
_LEAST_ROUNDS, _MOST_ROUNDS, _EM_STEPS = 8, 60, 8
# A Newton step that promises less log likelihood than this for each gene is the last.
_SETTLED = 4e-4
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
    half_logdet, n_terms = (logdet - logdet.min(axis=1, keepdims=True)) / 2, positions.shape[1]
    deviance = logdet + dof[:, None] * np.log(rss)
    best = np.argmin(deviance + deviance.mean(axis=0), axis=1)  # a gene with few values may not care where it is
    own = np.log(rss[np.arange(len(rss)), best] / dof) + 1 / dof
    theta = np.r_[np.log(4), np.zeros(n_terms), np.linalg.lstsq(covariates, own)[0]]

    with_level = np.c_[positions, np.ones(len(positions))]
    # These are the size of the evidence, so they are made once and filled in place.
    each, logs, shrunk, scratch = (np.empty(rss.shape) for _ in range(4))

    def evaluate(theta: Array) -> Array:
        """Fill `each` with the likelihood, scaled to a largest of one, and give the log of that scale."""
        df, by_point, by_gene = np.exp(theta[0]), positions @ theta[1 : 1 + n_terms], covariates @ theta[1 + n_terms :]
        np.multiply(np.multiply(rss, np.exp(-by_point), out=shrunk), np.exp(-by_gene)[:, None] / df, out=shrunk)
        np.log(np.add(shrunk, 1, out=shrunk), out=logs)
        np.reciprocal(shrunk, out=shrunk)  # the prior's share in the sum of squares
        np.multiply(logs, -(df + dof)[:, None] / 2, out=each)
        np.subtract(each, np.add(np.outer(dof / 2, by_point, out=scratch), half_logdet, out=scratch), out=each)
        top = each.max(axis=1)
        np.exp(np.subtract(each, top[:, None], out=each), out=each)
        gammas = scipy.special.gammaln((df + dof) / 2) - scipy.special.gammaln(df / 2)
        return top + gammas - dof * (theta[0] + by_gene) / 2

    mass, scale = np.tile(volume / volume.sum(), (shares.shape[1], 1)), evaluate(theta)

    def marginal() -> Array:
        return np.einsum("gk,gk->g", each @ mass.T, shares)

    settled = False
    for done in range(_MOST_ROUNDS):
        if settled and done >= _LEAST_ROUNDS:
            break
        for _ in range(_EM_STEPS):
            counts = mass * ((shares / marginal()[:, None]).T @ each)
            mass = counts + _EVEN_MASS * volume
            mass /= mass.sum(axis=1, keepdims=True)
        if settled:
            continue
        df, total = np.exp(theta[0]), marginal()
        posterior = np.multiply(each, np.dot(shares / total[:, None], mass, out=scratch), out=scratch)
        by_df = scipy.special.digamma((df + dof) / 2) - scipy.special.digamma(df / 2)
        by_df -= np.einsum("gj,gj->g", posterior, logs)
        pull = df / 2 * (posterior @ with_level)
        pull -= (df + dof)[:, None] / 2 * (np.multiply(posterior, shrunk, out=scratch) @ with_level)
        scores = np.column_stack([df / 2 * by_df + pull[:, -1], pull[:, :-1], pull[:, -1:] * covariates])
        step = np.linalg.solve(scores.T @ scores + np.eye(len(theta)), scores.sum(axis=0))
        settled = step @ scores.mean(axis=0) / 2 < _SETTLED
        step /= max(1, abs(step[0]))
        for share in 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 0:
            trial = np.r_[np.clip(theta[0] + share * step[0], *_LOG_DF), theta[1:] + share * step[1:]]
            found = evaluate(trial)
            if not share or (np.log(marginal()) + found).sum() >= (np.log(total) + scale).sum():
                theta, scale = trial, found
                break
    return counts, float(np.exp(theta[0])), theta[1 : 1 + n_terms], theta[1 + n_terms :]


def masses(points: Points, counts: Array) -> Array:
    """From the usual points' counts of genes."""
    mass = np.tile(np.r_[_EVEN_MASS * points.volume, _OWN_MASS], (len(counts), 1))
    mass[:, np.flatnonzero(points.usual)] += counts
    return mass / mass.sum(axis=1, keepdims=True)
