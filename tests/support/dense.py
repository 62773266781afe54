"""The textbook formulas on dense matrices, one gene at a time. Every fast path is compared with these."""

import itertools

import numpy as np
from scipy import linalg, optimize


def indicators(labels):
    labels = np.asarray(labels)
    return (labels[:, None] == np.unique(labels)).astype(float)


def sum_coded(labels):
    z = indicators(labels)
    return z[:, :-1] - z[:, -1:]


def products(a, b):
    return (a[:, :, None] * b[:, None]).reshape(len(a), -1)


class Gene:
    """y = Xb + sum of Z u + e, on the rows where y is observed."""

    def __init__(self, y, x, zs, restricted=True, weights=1.0, pairs=()):
        """Each of `pairs` numbers two correlated zs, whose covariance then follows the variances."""
        seen = ~np.isnan(y)
        self.y, self.x, self.zs, self.restricted = y[seen], x[seen], [z[seen] for z in zs], restricted
        crossed = [self.zs[a] @ self.zs[b].T for a, b in pairs]
        self.kernels = [z @ z.T for z in self.zs] + [each + each.T for each in crossed]
        self.kernels.append(np.diag(1 / np.broadcast_to(weights, y.shape)[seen]))
        self.dof = len(self.y) - restricted * x.shape[1]

    def solve(self, variances):
        """V's inverse, the coefficients' covariance, the coefficients, and P."""
        inverse = np.linalg.inv(sum(v * k for v, k in zip(variances, self.kernels)))
        covariance = np.linalg.inv(self.x.T @ inverse @ self.x)
        weights = covariance @ self.x.T @ inverse
        return inverse, covariance, weights @ self.y, inverse - inverse @ self.x @ weights

    def loglik(self, variances):
        inverse, covariance, _, p = self.solve(variances)
        logdet = -np.linalg.slogdet(inverse)[1] - self.restricted * np.linalg.slogdet(covariance)[1]
        return -0.5 * (logdet + self.y @ p @ self.y + self.dof * np.log(2 * np.pi))

    def scaled(self, ratios):
        variances = np.r_[ratios, 1.0]
        return variances * (self.y @ self.solve(variances)[3] @ self.y) / self.dof

    def maximise(self):
        if not self.zs:
            return self.scaled([])

        def loss(positions):
            return -self.loglik(self.scaled(np.expm1(positions)))

        options = {"ftol": 1e-14, "gtol": 1e-9}
        starts, bounds = itertools.product([0.05, 3], repeat=len(self.zs)), [(0, 12)] * len(self.zs)
        runs = [optimize.minimize(loss, start, bounds=bounds, jac="3-point", options=options) for start in starts]
        return self.scaled(np.expm1(min(runs, key=lambda run: run.fun).x))

    def f(self, rows, own, other=None):
        estimate = rows @ self.solve(own)[2]
        covariance = rows @ self.solve(own if other is None else other)[1] @ rows.T
        return estimate @ np.linalg.solve(covariance, estimate) / len(rows)

    def blups(self, variances):
        residual = self.solve(variances)[3] @ self.y
        return [v * z.T @ residual for v, z in zip(variances, self.zs)], variances[-1] * self.kernels[-1] @ residual

    def satterthwaite(self, rows, variances):
        inverse, covariance, _, p = self.solve(variances)
        free, trace = [k for v, k in zip(variances, self.kernels) if v != 0], p if self.restricted else inverse
        py = p @ self.y
        information = [[py @ a @ p @ b @ py - np.trace(trace @ a @ trace @ b) / 2 for a in free] for b in free]
        values, vectors = linalg.eigh(rows @ covariance @ rows.T)
        loadings = inverse @ self.x @ covariance @ rows.T @ vectors
        gradients = np.array([[a @ k @ a for k in free] for a in loadings.T])
        nu = 2 * values**2 / np.einsum("ik,ki->i", gradients, np.linalg.solve(information, gradients.T))
        if np.ptp(nu) < 1e-6:
            return nu.mean()
        total = (nu / (nu - 2)).sum()
        return 2.0 if (nu <= 2).any() else 2 * total / (total - len(rows))

    def kenward_roger_se(self, row, variances):
        inverse, covariance, _, p = self.solve(variances)
        weights = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in self.kernels] for b in self.kernels])
        moved = np.array([k @ inverse @ self.x @ covariance @ row for k in self.kernels])
        return np.sqrt(row @ covariance @ row + 2 * (weights * (moved @ p @ moved.T)).sum())


def shrunk(variance, df):
    from scipy.special import digamma, polygamma

    x = np.log(np.maximum(variance, 1e-10)) - (digamma(df / 2) - np.log(df / 2))
    keep = np.maximum(0, 1 - (len(x) - 3) * polygamma(1, df / 2) / ((x - x.mean()) ** 2).sum())
    return np.exp(x.mean() + keep * (x - x.mean()))
