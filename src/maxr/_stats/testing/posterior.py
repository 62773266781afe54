"""Fb: each gene's p-value, averaged over what its variances could be."""

from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.kernels.problem import Problem
from maxr._stats.models.kernels.scanning import Scan, scan
from maxr._stats.models.mixed.arrangement import Layout
from maxr._stats.models.mixed.denominator import satterthwaite
from maxr._stats.models.mixed.reduction import reduced
from maxr._stats.models.mixed.uncertainty import Uncertainty
from maxr._stats.models.wald import Blocks
from maxr._stats.testing.f_tails import TINY, statistic_of, tails
from maxr._stats.testing.ratio_points import Points, positions_of
from maxr._stats.testing.ratio_prior import RatioPrior

_CELLS_AT_ONCE = 2**15  # which stay in the processor's cache
# Nearer to zero than this, t is taken from the estimate: the mixture's own centre is only found to first order.
_SMALL_T = 0.25


class Averaged(NamedTuple):
    """Each has one value a gene. With several df, `effect` and `se` are NaN."""

    F: Array
    df: Array
    effect: Array
    se: Array


def own_ratios(layout: Layout, parameters: Array, mean_weight: Array) -> Array:
    """As `Points` has them."""
    return layout.restore(np.nan_to_num(layout.ratios(parameters))) * mean_weight[:, None]


def scan_points(problem: Problem, layout: Layout, ratios: Array, own: Array, width: int) -> Scan:
    """At each of the (point, ratio) `ratios` plus each gene's (gene, ratio) `own`."""
    order = np.lexsort(ratios[:, layout.order].T[::-1])  # the implicit ratios change least often
    found = scan(problem, ratios[order][:, layout.order], width, own=own[:, layout.order] if own.any() else None)
    if (order == np.arange(len(order))).all():
        return found
    return Scan(*(part[:, np.argsort(order)] if part.size else part for part in found))


def own_dfs(uncertainty: Uncertainty, layout: Layout, hypotheses: Blocks, points: Points) -> tuple[Array, Array | None]:
    """(gene, hypothesis) Satterthwaite df: at a gene's own estimate; and, if any ratio stays there, at the points."""
    at_own = satterthwaite(
        uncertainty, hypotheses, uncertainty.parameter_covariance(observed=False, drop_boundary=False)
    )
    if points.own.all() or not points.own.any():
        return at_own, at_own if points.own.any() else None
    covariance = uncertainty.parameter_covariance(observed=False, drop_boundary=False, known=~points.own[layout.order])
    return at_own, satterthwaite(uncertainty, hypotheses, covariance)


def average(
    problem: Problem,
    layout: Layout,
    prior: RatioPrior,
    parameters: Array,
    dfs: tuple[Array, Array | None],
    width: int,
    lfc: float = 0,
) -> Averaged:
    """The test of the problem's last `width` columns. The rest are orthonormal, and y is their residual."""
    points, dof = prior.points, problem.dof(restricted=True)[problem.pattern]
    own = own_ratios(layout, parameters, problem.mean_weight[problem.pattern])
    problem = problem if problem.has_blocks else reduced(problem, width, with_estimates=True)
    at_own = scan_points(problem, layout, np.zeros((1, own.shape[1])), own, width)
    at_points = scan_points(problem, layout, points.ratios, own * points.own, width)
    own_positions = positions_of(layout, own)
    by_gene = prior.log_variance + prior.log_scales(own_positions * points.own[: own_positions.shape[1]])
    by_point = np.exp(prior.log_scales(positions_of(layout, points.ratios)))
    by_own = np.exp(prior.log_scales(own_positions * ~points.own[: own_positions.shape[1]]))
    # Where a ratio is plugged in, what is not known of it costs df, as it does for Satterthwaite.
    gain = (prior.df + dof) / dof
    own_df, df = (np.clip(np.nan_to_num(dof if each is None else each), 1, dof) * gain for each in dfs)
    parts = []
    for genes in np.array_split(np.arange(len(dof)), 1 + len(dof) * len(by_point) // _CELLS_AT_ONCE):
        rows = slice(genes[0], genes[-1] + 1)
        scanned = Scan(*(np.hstack([ours[rows], theirs[rows]]) for ours, theirs in zip(at_points, at_own)))
        scales = np.c_[np.broadcast_to(by_point, (len(genes), len(by_point))), by_own[rows]]
        each_df = np.c_[np.broadcast_to(df[rows, None], (len(genes), len(by_point))), own_df[rows]]
        prior_squares = scales * (prior.df * np.exp(by_gene[rows]))[:, None]
        parts.append(_mixture(scanned, prior.of(rows), prior_squares, dof[rows], each_df, width, lfc))
    p, p_beyond, df, effect, central = map(np.concatenate, zip(*parts))
    return _as_statistic(p, p_beyond, df, effect, central, width, lfc)


def _mixture(
    scanned: Scan, prior: RatioPrior, prior_squares: Array, dof: Array, df: Array, width: int, lfc: float
) -> tuple[Array, ...]:
    """p; p beyond `lfc`; the df; the estimate; and its scale at the centre, or with several df the mean F."""
    squares, total = prior_squares + scanned.rss, (prior.df + dof)[:, None]
    logs = np.log(squares)
    weights = (prior.df * np.log(prior_squares) - total * logs - scanned.logdet) / 2 + np.log(prior.gene_masses())
    weights = np.exp(weights - weights.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return np.einsum("gj,gj->g", weights, values)

    def tail(explained: Array) -> Array:
        return tails(np.nan_to_num(df * np.log1p(explained / squares * (total / df)), copy=False), width, df[:, 0])

    log_scale = logs + np.log(scanned.variance) if width == 1 else logs - np.log(scanned.explained + 1e-12 * squares)
    log_scale -= mean(log_scale)[:, None]
    # The variance of the log of a chi-square is close to 2 / (df - 1).
    spread_df = 1 + 2 / (mean(log_scale * log_scale) + mean(2 / np.maximum(df - 1, 0.1)))
    if width > 1:
        p = mean(tail(scanned.explained))
        return p, p, spread_df, p * np.nan, mean(scanned.explained / squares) * total[:, 0] / width
    precision = np.sqrt(total / (squares * scanned.variance))
    effect = mean(precision * scanned.estimate) / mean(precision)
    toward = scanned.estimate * np.where(effect < 0, -1.0, 1.0)[:, None]

    def beyond(distance: Array) -> Array:
        """The chance of an estimate this far out on the effect's own side."""
        half = tail(distance * distance / scanned.variance) / 2
        return mean(np.where(distance < 0, 1 - half, half))

    p = np.minimum(2 * beyond(toward), 1)
    return p, beyond(toward - lfc) + beyond(toward + lfc) if lfc else p, spread_df, effect, 1 / mean(precision)


def _as_statistic(
    p: Array, p_beyond: Array, df: Array, effect: Array, central: Array, width: int, lfc: float
) -> Averaged:
    statistic = statistic_of(p, width, df)
    if width > 1:
        return Averaged(np.where(p <= TINY, np.maximum(central, statistic), statistic), df, effect, effect)
    direct = (effect / central) ** 2
    statistic = np.where((direct < _SMALL_T**2) | ((p <= TINY) & (direct > statistic)), direct, statistic)
    se = np.where(statistic > 0, np.abs(effect) / np.sqrt(statistic), central)
    return Averaged(statistic_of(p_beyond, 1, df) if lfc else statistic, df, effect, se)
