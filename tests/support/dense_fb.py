"""Fb on dense matrices, for complete, unweighted genes and no trend, with a general optimiser for its prior."""

import itertools

import numpy as np
from scipy import optimize, special


def fb_pvalues(values, x, zs, rows):
    """`values` is (gene, sample); `x` has full rank; the hypothesis is rows @ coefficients = 0."""
    dof, q = len(x) - x.shape[1], len(rows)
    positions = np.array(list(itertools.product(np.arange(0, 9.1, 0.5), repeat=len(zs))))
    logdet, rss, wald, sign = [], [], [], []
    for ratios in np.expm1(positions) / [(z**2).sum() / z.shape[1] for z in zs]:
        inverse = np.linalg.inv(np.eye(len(x)) + sum(ratio * z @ z.T for ratio, z in zip(ratios, zs)))
        covariance = np.linalg.inv(x.T @ inverse @ x)
        coefficients = values @ inverse @ x @ covariance
        residuals, estimates = values - coefficients @ x.T, coefficients @ rows.T
        logdet.append(-np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(covariance)[1])
        rss.append((residuals @ inverse * residuals).sum(axis=1))
        sign.append(np.sign(estimates[:, 0]))
        wald.append((estimates @ np.linalg.inv(rows @ covariance @ rows.T) * estimates).sum(axis=1) / q)
    logdet, rss, wald = np.array(logdet), np.array(rss).T, np.array(wald).T

    def likelihood(theta):
        df = np.exp(theta[0])
        squares = df * np.exp(theta[1] + positions @ theta[2:])
        log = df / 2 * np.log(squares) - (df + dof) / 2 * np.log(squares + rss) - logdet / 2
        log += special.gammaln((df + dof) / 2) - special.gammaln(df / 2)
        return np.exp(log - log.max(axis=1, keepdims=True)), log.max(axis=1), df, squares

    def cost(theta, mass):
        each, shift, _, _ = likelihood(theta)
        return -(np.log(each @ mass) + shift).sum()

    own = rss[np.arange(len(rss)), np.argmin(logdet + dof * np.log(rss), axis=1)] / dof
    theta, mass = np.r_[np.log(4), np.log(own).mean(), np.zeros(len(zs))], np.full(len(positions), 1 / len(positions))
    for _ in range(6):
        each = likelihood(theta)[0]
        for _ in range(10):
            mass = (mass * (each.T @ (1 / (each @ mass))) + 2 / len(mass)) / (len(rss) + 2)
        theta = optimize.minimize(cost, theta, (mass,), "L-BFGS-B", options={"maxiter": 8}).x
    each, _, df, squares = likelihood(theta)
    posterior = each * mass / (each @ mass)[:, None]
    tail = special.fdtrc(q, df + dof, wald * (df + dof) / (squares + rss))
    if q > 1:
        return (posterior * tail).sum(axis=1)
    below = (posterior * np.where(np.transpose(sign) > 0, tail / 2, 1 - tail / 2)).sum(axis=1)
    return 2 * np.minimum(below, 1 - below)  # of the mixture of t distributions
