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


class _Likelihood:
    """The evidence under one theta: the log of the prior df, the slopes on the positions, then on the covariates.

    Its arrays are as large as the evidence, so they are made once and filled in place.
    """

    def __init__(self, evidence: Evidence, theta: Array) -> None:
        self._evidence = evidence
        self._half_logdet = (evidence.logdet - evidence.logdet.min(axis=1, keepdims=True)) / 2
        self._with_level = np.c_[evidence.positions, np.ones(len(evidence.positions))]
        self._each, self._logs, self._shrunk, self._scratch = (np.empty(evidence.rss.shape) for _ in range(4))
        self.move_to(theta)

    def move_to(self, theta: Array) -> None:
        """Each gene's likelihood at each point is kept scaled to a largest of one."""
        rss, _, dof, positions, covariates, _ = self._evidence
        each, logs, shrunk, scratch = self._each, self._logs, self._shrunk, self._scratch
        slopes, coefficients = np.split(theta[1:], [positions.shape[1]])
        df, by_point, by_gene = np.exp(theta[0]), positions @ slopes, covariates @ coefficients
        np.multiply(np.multiply(rss, np.exp(-by_point), out=shrunk), np.exp(-by_gene)[:, None] / df, out=shrunk)
        np.log(np.add(shrunk, 1, out=shrunk), out=logs)
        np.reciprocal(shrunk, out=shrunk)  # the prior's share in the sum of squares
        np.multiply(logs, -(df + dof)[:, None] / 2, out=each)
        np.subtract(each, np.add(np.outer(dof / 2, by_point, out=scratch), self._half_logdet, out=scratch), out=each)
        top = each.max(axis=1)
        np.exp(np.subtract(each, top[:, None], out=each), out=each)
        gammas = scipy.special.gammaln((df + dof) / 2) - scipy.special.gammaln(df / 2)
        self.theta, self._log_scale = theta, top + gammas - dof * (theta[0] + by_gene) / 2

    def _marginal(self, mass: Array) -> Array:
        return np.einsum("gk,gk->g", self._each @ mass.T, self._evidence.shares)

    def log_total(self, mass: Array) -> float:
        return float((np.log(self._marginal(mass)) + self._log_scale).sum())

    def counts(self, mass: Array) -> Array:
        """The (class, point) sums of the genes' posteriors."""
        return mass * ((self._evidence.shares / self._marginal(mass)[:, None]).T @ self._each)

    def scores(self, mass: Array) -> Array:
        """(gene, theta): the gradient of each gene's log likelihood."""
        dof, df, scratch = self._evidence.dof, np.exp(self.theta[0]), self._scratch
        np.dot(self._evidence.shares / self._marginal(mass)[:, None], mass, out=scratch)
        posterior = np.multiply(self._each, scratch, out=scratch)
        by_df = scipy.special.digamma((df + dof) / 2) - scipy.special.digamma(df / 2)
        by_df -= np.einsum("gj,gj->g", posterior, self._logs)
        pull = df / 2 * (posterior @ self._with_level)
        pull -= (df + dof)[:, None] / 2 * (np.multiply(posterior, self._shrunk, out=scratch) @ self._with_level)
        return np.column_stack([df / 2 * by_df + pull[:, -1], pull[:, :-1], pull[:, -1:] * self._evidence.covariates])

    def climb(self, mass: Array) -> bool:
        """Take a Newton step, halved until it gains, or none. Tells whether it promised too little to go on."""
        scores, theta, before = self.scores(mass), self.theta, self.log_total(mass)
        step = np.linalg.solve(scores.T @ scores + np.eye(len(theta)), scores.sum(axis=0))
        settled = bool(step @ scores.mean(axis=0) / 2 < _SETTLED)
        step /= max(1, abs(step[0]))
        for share in 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16:
            self.move_to(np.r_[np.clip(theta[0] + share * step[0], *_LOG_DF), theta[1:] + share * step[1:]])
            if self.log_total(mass) >= before:
                return settled
        self.move_to(theta)
        return settled


def learn_prior(evidence: Evidence, volume: Array) -> tuple[Array, float, Array, Array]:
    """The (class, point) counts of genes; the prior df; and the coefficients of the positions and the covariates.

    EM steps for the mass alternate with Newton steps for the rest, whose information is that of the genes' scores.
    """
    rss, logdet, dof, positions, covariates, shares = evidence
    deviance, n_terms = logdet + dof[:, None] * np.log(rss), positions.shape[1]
    best = np.argmin(deviance + deviance.mean(axis=0), axis=1)  # a gene with few values may not care where it is
    own = np.log(rss[np.arange(len(rss)), best] / dof) + 1 / dof
    likelihood = _Likelihood(evidence, np.r_[np.log(4), np.zeros(n_terms), np.linalg.lstsq(covariates, own)[0]])
    mass, settled = np.tile(volume / volume.sum(), (shares.shape[1], 1)), False
    for done in range(_MOST_ROUNDS):
        if settled and done >= _LEAST_ROUNDS:
            break
        for _ in range(_EM_STEPS):
            counts = likelihood.counts(mass)
            mass = counts + _EVEN_MASS * volume
            mass /= mass.sum(axis=1, keepdims=True)
        settled = settled or likelihood.climb(mass)
    theta = likelihood.theta
    return counts, float(np.exp(theta[0])), theta[1 : 1 + n_terms], theta[1 + n_terms :]


def masses(points: Points, counts: Array) -> Array:
    """From the usual points' counts of genes."""
    mass = np.tile(np.r_[_EVEN_MASS * points.volume, _OWN_MASS], (len(counts), 1))
    mass[:, np.flatnonzero(points.usual)] += counts
    return mass / mass.sum(axis=1, keepdims=True)
