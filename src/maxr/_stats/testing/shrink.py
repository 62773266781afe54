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
    log_bias: Array  # (gene, component)
    own_share: Array  # (gene, component): what Fs keeps of a gene's distance from the centre; NaN for no shrinking
    random: RandomPart

    @classmethod
    def learn(cls, variance: Array, df: Array, random: RandomPart) -> "ComponentPrior":
        """From (gene, parameter) values, which are NaN where unknown, and (gene, component) df."""
        parameters, variance = variance, np.maximum(random.variances(variance), 0)
        known = ~np.isnan(variance)
        (bias, noise), counted = log_chi2_moments(df), known & (df > 0)
        logs = np.log(np.maximum(variance, FLOOR)) - bias
        centre, n_genes = _mean(logs, counted), counted.sum(axis=0)
        spread = _mean((logs - centre) ** 2, counted) * n_genes
        share = np.maximum(0, 1 - noise * ((n_genes - 3) / np.maximum(spread, 1e-300)))
        mean = _mean(parameters := random.parameters(variance, random.correlations(parameters)), ~np.isnan(parameters))
        return cls(mean, centre, bias, np.where(counted & (n_genes >= 4), share, np.nan), random)

    def of(self, genes: Array) -> "ComponentPrior":
        return self._replace(log_bias=self.log_bias[genes], own_share=self.own_share[genes])

    def variances(self, statistic: str, own: Array) -> Array:
        """The (..., gene, parameter) values that F2, F3 or Fs uses. Fs keeps a gene's own correlations."""
        if statistic == "F3":
            return np.broadcast_to(self.mean, own.shape)
        correlation, own = self.random.correlations(own), np.maximum(self.random.variances(own), 0)
        if statistic == "F2":
            return (np.nan_to_num(self.random.parameters(own, correlation)) + self.mean) / 2
        distance = np.log(np.maximum(own, FLOOR)) - self.log_bias - self.log_centre
        shrunk = np.where(np.isnan(self.own_share), own, np.exp(self.log_centre + distance * self.own_share))
        return self.random.parameters(shrunk, correlation)


def _mean(values: Array, counted: Array) -> Array:
    return np.where(counted, values, 0).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)


def typical_ratios(parameters: Array, mean_weight: Array, random: RandomPart) -> Array:
    """The random terms' parameters over the variance of a value, from their mean shares in (gene, parameter) ones."""
    usable = np.column_stack([random.admissible(parameters), parameters[:, -1] / mean_weight])[parameters[:, -1] > 0]
    sizes = [np.mean(term.loads**2) for term in random.terms]
    shares = (usable / (random.variances(usable) @ np.r_[sizes, 1])[:, None]).sum(axis=0)
    return shares[:-1] / max(shares[-1], 1e-300)
