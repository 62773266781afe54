"""Denominator degrees of freedom of a mixed model's F tests."""

import numpy as np

from maxr._arrays import Array
from maxr._stats.batched import invert
from maxr._stats.models.mixed.uncertainty import Uncertainty
from maxr._stats.models.wald import Blocks


def satterthwaite(uncertainty: Uncertainty, hypotheses: Blocks, weights: Array) -> Array:
    """(gene, hypothesis) df, from the (gene, parameter, parameter) covariance of the variances."""
    # The gene is the last axis here: the matrices are too small for a product each.
    jacobian, df = np.ascontiguousarray(np.moveaxis(uncertainty.jacobian, 0, -1)), []
    for block in hypotheses.each():
        slopes = np.einsum("ia,kajg->kijg", block, block @ jacobian)
        gradient = slopes[:, 0]
        if len(block) > 1:
            vectors = _eigenvectors(np.nan_to_num(slopes[0]))
            gradient = np.einsum("iqg,kiqg->kqg", vectors, np.einsum("kijg,jqg->kiqg", slopes, vectors))
        single = 2 * gradient[0] ** 2 / np.einsum("kqg,kqg->qg", np.einsum("gkl,lqg->kqg", weights, gradient), gradient)
        total = (single / (single - 2)).sum(axis=0)
        combined = np.where((single <= 2).any(axis=0), 2.0, 2 * total / (total - len(block)))
        df.append(np.where(np.ptp(single, axis=0) < 1e-6, single.mean(axis=0), combined))
    return np.column_stack(df)


def _eigenvectors(stack: Array) -> Array:
    """Of (row, column, gene) matrices. Order two, for three levels, is one rotation: ten times quicker than LAPACK."""
    if len(stack) != 2:
        return np.ascontiguousarray(np.linalg.eigh(stack.T)[1].transpose(1, 2, 0))
    angle = np.arctan2(2 * stack[1, 0], stack[0, 0] - stack[1, 1]) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])


def kenward_roger(uncertainty: Uncertainty, hypotheses: Blocks) -> tuple[Array, Array, Array]:
    """The adjusted covariance, and (gene, hypothesis) df and factors for F (Kenward and Roger 1997)."""
    weights = uncertainty.parameter_covariance(observed=False, drop_boundary=False)
    df, factors = [], []
    for block in hypotheses.each():
        q = len(block)
        relative = invert(block @ uncertainty.covariance @ block.T)[0][:, None] @ (
            block @ uncertainty.jacobian @ block.T
        )
        traces = np.einsum("gkii->gk", relative)
        a1 = np.einsum("gkl,gk,gl->g", weights, traces, traces)
        a2 = np.einsum("gkl,gkl->g", weights, np.einsum("gkij,glji->gkl", relative, relative))
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        general = 4 + (q + 2) / (q * rho - 1)
        # One df, or a balanced design: the formulas reduce to these, and as written give 0/0 at 2 or 4 df.
        exact = np.abs(a1 - q * a2) < 1e-8 * a1
        df.append(np.where(exact, 2 * q / a2, general))
        factors.append(np.where(exact, 1.0, general * (1 - a2 / q) / (general - 2)))
    return uncertainty.covariance + 2 * uncertainty.curvature(weights), np.column_stack(df), np.column_stack(factors)
