"""A mixed model for some genes: variances by each method, and what follows from given variances."""

import numpy as np

from maxr._arrays import Array
from maxr._stats.batched import border, invert
from maxr._stats.models.fixed import Estimate, FixedGenes, gaussian_loglik
from maxr._stats.models.kernels.evaluate import Evaluation, evaluate
from maxr._stats.models.kernels.newton import maximise
from maxr._stats.models.kernels.problem import Problem
from maxr._stats.models.mixed.gaps import GapStrata
from maxr._stats.models.mixed.reduction import reduced
from maxr._stats.models.mixed.strata import Layout, Strata
from maxr._stats.models.status import Status
from maxr._stats.models.wald import Covariance

# The largest position of a ratio, and where the residual variance counts as zero.
_CEILING, _NO_RESIDUAL = 22.0, 20.0
# The same without residual df, where the restricted likelihood levels off and rounding soon passes for a rise.
_LOW_CEILING, FLAT = 14.0, 13.0


def is_restricted(method: str) -> bool:
    return method not in ("ML", "MINQE-I")


def ratios_of(layout: Layout, variance: Array) -> Array:
    """The kernels' ratios from (gene, component) variances. One that is negative or unknown counts as zero."""
    return np.fmax(variance[:, layout.order], 0) / variance[:, -1:]


def variances_of(layout: Layout, ratios: Array, residual: Array) -> Array:
    return np.column_stack([layout.restore(ratios) * residual[:, None], residual])


def expected_information(evaluation: Evaluation) -> Array:
    """Twice the Fisher information. The first parameter scales all of V; the others are the ratios."""
    return border(evaluation.expected, evaluation.trace, evaluation.dof)


def without_data(problem: Problem) -> Problem:
    """One gene of zeros for each pattern, for what depends on the design alone."""
    return problem._replace(
        cross=np.zeros((len(problem.gram), *problem.cross.shape[1:])), pattern=np.arange(len(problem.gram))
    )


def covariance_at(problem: Problem, layout: Layout, variance: Array, n_kept: int) -> Covariance:
    """Of the last `n_kept` coefficients. It needs no data. Genes of one pattern and variances share it, as in F3."""
    ratios, shared = ratios_of(layout, variance), np.empty((len(problem.gram), len(layout.order)))
    shared[problem.pattern] = ratios
    if np.array_equal(shared[problem.pattern], ratios):
        return Covariance(evaluate(without_data(problem), shared, n_kept).inverse, problem.pattern, variance[:, -1])
    zeros = problem._replace(cross=np.zeros((len(ratios), *problem.cross.shape[1:])))
    return Covariance(evaluate(zeros, ratios, n_kept).inverse, np.arange(len(ratios)), variance[:, -1])


def unidentified(problem: Problem, sizes: Array) -> Array:
    """(gene, term): the variances that a gene's observations cannot tell from the residual and earlier terms."""
    at_zero = evaluate(without_data(problem), np.zeros((len(problem.gram), len(sizes))), 0, derivatives=True)
    tolerance = 1e-9 * at_zero.dof[:, None] * np.r_[1.0, sizes] ** 2
    return invert(expected_information(at_zero), tolerance)[1][problem.pattern, 1:]


def minque(problem: Problem, zeroed: Array, restricted: bool) -> tuple[Array, Array]:
    """One scoring step from equal variances: the terms' variances, which may be negative, and the residual's."""
    prior = np.where(zeroed, 0.0, 1.0)
    at_prior = evaluate(problem, prior, 0, restricted=restricted, derivatives=True)
    inverse, _ = invert(expected_information(at_prior), np.where(np.c_[np.zeros(len(zeroed)), zeroed], np.inf, 0.0))
    solution = np.einsum("gij,gj->gi", inverse, np.c_[at_prior.rss, at_prior.score])
    return solution[:, 1:] + solution[:, :1] * prior, solution[:, 0]


def estimate_variances(
    problem: Problem, layout: Layout, zeroed: Array, residual_df: Array, method: str, given: Array | None, n_kept: int
) -> tuple[Array, Array, Evaluation]:
    """(gene, component) variances, whether each gene converged, and the evaluation at those variances.

    It keeps the last `n_kept` columns, which are the ones that a shuffle moves.
    """
    restricted, converged = is_restricted(method), np.ones(len(zeroed), dtype=bool)
    if method in ("REML", "ML"):
        per_pattern = np.zeros((len(problem.gram), zeroed.shape[1]), dtype=bool)
        per_pattern[problem.pattern] = zeroed
        smaller = reduced(problem, n_kept) if restricted and isinstance(layout, Strata) else problem
        maximum = maximise(
            smaller, layout.sizes, per_pattern, np.where(residual_df > 0, _CEILING, _LOW_CEILING), restricted
        )
        # With no column moved, X is orthonormal, and the smaller problem's constant is zero.
        at_best = evaluate(problem if n_kept else smaller, maximum.ratios, n_kept, restricted=restricted)
        return variances_of(layout, maximum.ratios, at_best.rss / at_best.dof), maximum.converged, at_best
    if given is None:
        terms, residual = minque(problem, zeroed, restricted)
        given = np.column_stack([layout.restore(terms), residual])
    return given, converged, evaluate(problem, ratios_of(layout, given), n_kept, restricted=restricted)


class MixedGenes:
    """The engine works on least-squares residuals: the same likelihood, with no digits spent on the mean."""

    def __init__(self, fixed: FixedGenes, layout: Strata | GapStrata) -> None:
        self.fixed, self.layout = fixed, layout

    def problem(self, basis: Array | None = None) -> Problem:
        """On the design's basis of X, or on another."""
        basis = self.fixed.design.basis if basis is None else basis
        if isinstance(self.layout, Strata):
            return self.layout.problem(basis, self.fixed.residuals)
        return self.layout.problem(basis, self.fixed.residuals, self.fixed.patterns)

    def estimate(self, method: str, given: Array | None, residual_df: Array) -> Estimate:
        problem, layout = self.problem(), self.layout
        zeroed = np.zeros((len(problem.pattern), len(layout.order)), dtype=bool)
        if isinstance(layout, GapStrata) and given is None:
            zeroed = unidentified(problem, layout.sizes)
        variance, converged, at = estimate_variances(problem, layout, zeroed, residual_df, method, given, 0)
        logdet = at.logdet
        if is_restricted(method):
            logdet = logdet + (~problem.dropped[:, problem.edges[-1] :] @ self.fixed.design.log_pivots)[problem.pattern]
        farthest = np.log1p(ratios_of(layout, variance) * layout.sizes).max(axis=1)
        unbounded = (given is None) & np.where(
            residual_df > 0, farthest > _NO_RESIDUAL, (farthest > FLAT) & (method == "ML")
        )
        conditions = {
            Status.NO_RESIDUAL_VARIANCE: unbounded | ~(variance[:, -1] > 0),
            Status.NOT_CONVERGED: ~converged,
            Status.BOUNDARY: (variance <= 0).any(axis=1) | ((farthest > FLAT) & (residual_df == 0)),
        }
        status = np.select(list(conditions.values()), list(conditions), Status.OK)
        loglik = gaussian_loglik(logdet, at.rss, at.dof, variance[:, -1])
        variance = np.where(np.c_[layout.restore(zeroed), np.zeros(len(zeroed))], np.nan, variance)
        return Estimate(variance, loglik, np.where(self.fixed.status == Status.OK, status, self.fixed.status))

    def coefficients(self, variance: Array) -> Array:
        start = self.fixed.coefficients
        return start + evaluate(self.problem(), ratios_of(self.layout, variance), start.shape[1]).coefficients

    def residuals(self, variance: Array) -> Array:
        """y - Xb - Zu, shaped (observation, gene)."""
        ratios, columns = ratios_of(self.layout, variance), self.layout.columns(self.fixed.design.basis)
        coefficients = evaluate(self.problem(), ratios, columns.shape[1]).coefficients
        return self.layout.whiten(self.fixed.residuals - columns @ coefficients.T, ratios)
