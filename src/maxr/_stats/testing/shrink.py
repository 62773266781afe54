"""Variances that borrow from other genes, for F2, F3 and Fs (Cui et al. 2005)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from maxr._arrays import Array
from maxr._stats.models.random_terms import RandomPart

FLOOR = 1e-10


def log_chi2_moments(df: Array) -> tuple[Array, Array]:
    """Mean and variance of log(chi-square / df); zero where df is not positive."""
    which, distinct = pd.factorize(df.ravel())  # polygamma is slow, and df mostly repeat
    half = np.where(distinct > 0, distinct / 2, np.inf)
    mean = np.where(distinct > 0, scipy.special.digamma(half), 0) - np.log(np.where(distinct > 0, half, 1))
    return mean[which].reshape(df.shape), np.where(distinct > 0, scipy.special.polygamma(1, half), 0)[which].reshape(
        df.shape
    )


class ComponentPrior(NamedTuple):
    """What the observed genes say of each variance component. Shuffled genes borrow from it too."""

    mean: Array  # (parameter,)
    log_centre: Array  # (component,)
    pull: Array  # (component,): the share of the way to the centre, for each unit of noise; NaN for no shrinking
    df: Array  # (gene, component)
    random: RandomPart

    @classmethod
    def learn(cls, variance: Array, df: Array, random: RandomPart) -> "ComponentPrior":
        """From (gene, parameter) values, which are NaN where unknown, and (gene, component) df."""
        parameters, variance = variance, np.maximum(random.variances(variance), 0)
        centre, pull = np.transpose([_shrinkage(*component) for component in zip(variance.T, df.T)])
        parameters = random.parameters(variance, random.correlations(parameters))
        return cls(np.array([_mean(each, ~np.isnan(each)) for each in parameters.T]), centre, pull, df, random)

    def of(self, genes: Array | slice) -> "ComponentPrior":
        return self._replace(df=self.df[genes])

    def variances(self, statistic: str, own: Array) -> Array:
        """The (..., gene, parameter) values that F2, F3 or Fs uses. Fs keeps a gene's own correlations."""
        if statistic == "F3":
            return np.broadcast_to(self.mean, own.shape)
        correlation, own = self.random.correlations(own), np.maximum(self.random.variances(own), 0)
        if statistic == "F2":
            return (np.nan_to_num(self.random.parameters(own, correlation)) + self.mean) / 2
        bias, noise = log_chi2_moments(self.df)
        distance = np.log(np.maximum(own, FLOOR)) - bias - self.log_centre
        shrunk = np.exp(self.log_centre + distance * np.maximum(0, 1 - noise * self.pull))
        shrunk = np.where((self.df > 0) & ~np.isnan(self.pull), shrunk, own)
        return self.random.parameters(shrunk, correlation)


def _shrinkage(variance: Array, df: Array) -> tuple[float, float]:
    """One component's log centre and pull."""
    logs, counted = np.log(np.maximum(variance, FLOOR)) - log_chi2_moments(df)[0], ~np.isnan(variance) & (df > 0)
    centre, n_genes = _mean(logs, counted), counted.sum()
    spread = _mean((logs - centre) ** 2, counted) * n_genes
    return centre, (n_genes - 3) / max(spread, 1e-300) if n_genes >= 4 else np.nan


def _mean(values: Array, counted: Array) -> float:
    return float(np.where(counted, values, 0).sum() / max(counted.sum(), 1))


def typical_ratios(parameters: Array, mean_weight: Array, random: RandomPart) -> Array:
    """The random terms' parameters over the variance of a value, from their mean shares in (gene, parameter) ones."""
    usable = np.column_stack([random.admissible(parameters), parameters[:, -1] / mean_weight])[parameters[:, -1] > 0]
    sizes = [np.mean(term.loads**2) for term in random.terms]
    shares = (usable / (random.variances(usable) @ np.r_[sizes, 1])[:, None]).sum(axis=0)
    return shares[:-1] / max(shares[-1], 1e-300)
