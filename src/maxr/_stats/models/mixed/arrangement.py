"""Which random terms the kernels hold implicitly, in D, and which as explicit columns."""

from functools import cached_property

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.kernels.grid import DIAGONAL, OFF_DIAGONAL, VARIANCE, Chart, Grid, make_grid
from maxr._stats.models.kernels.problem import Problem
from maxr._stats.models.random_terms import RandomPart


class Layout:
    """The kernels take the model's parameters in `order`: the implicit terms, their pairs, then the explicit terms.

    They see correlated terms whitened.
    """

    def __init__(self, random: RandomPart, implicit: list[int]) -> None:
        self.random, terms = random, random.whitened
        self._explicit = [k for k in range(len(terms)) if k not in implicit]
        self.order = np.array([*implicit, *range(len(terms), random.n_ratios), *self._explicit])
        self.edges = np.cumsum([0] + [terms[k].n_levels for k in self._explicit])
        sizes = np.array([(term.loads**2).sum() / term.n_levels for term in terms])
        self.sizes = np.r_[sizes, np.sqrt(sizes[random.pairs].prod(axis=1))][self.order]
        self._to_kernels = random.change_of_basis(to_whitened=True)[:, self.order]
        self._to_model = random.change_of_basis(to_whitened=False)[self.order]

    @cached_property
    def explicit(self) -> Array:
        terms = self.random.terms
        return np.hstack([np.empty((len(terms[0].codes), 0)), *(terms[k].matrix().toarray() for k in self._explicit)])

    def columns(self, fixed: Array) -> Array:
        """W = [explicit Z, X]."""
        return np.hstack([self.explicit, fixed])

    def restore(self, values: Array) -> Array:
        """Put (gene, ratio) values from the kernels' order back in the model's."""
        return values[:, np.argsort(self.order)]

    def ratios(self, parameters: Array) -> Array:
        """The kernels' ratios from (gene, parameter) values. A variance that is negative or unknown counts as zero."""
        return self.random.admissible(parameters) @ self._to_kernels / parameters[:, -1:]

    def parameters(self, variances: Array, residual: Array) -> Array:
        """The model's parameters, from (gene, ratio) variances in the kernels' order and the residual's."""
        return np.column_stack([variances @ self._to_model, residual])

    def positions(self, problem: Problem, ratios: Array) -> Array:
        """(gene, ratio): log(1 + ratio * size), and zero for a covariance."""
        scaled = ratios * self.sizes * (self.order < len(self.random.terms))
        return np.log1p(np.maximum(scaled, 0) * problem.mean_weight[problem.pattern, None])

    @cached_property
    def chart(self) -> Chart:
        """A correlated group's covariance is L L', with L lower triangular."""
        n, slot = len(self.order), np.argsort(self.order)
        kinds, linear, quadratic = np.full(n, VARIANCE), 1 / self.sizes, np.zeros((n, n, n))
        for group in self.random.correlated:
            rows, columns = np.tril_indices(len(group))
            own = slot[self.random.place[np.ix_(group, group)]][rows, columns]
            kinds[own], linear[own] = np.where(rows == columns, DIAGONAL, OFF_DIAGONAL), 0.0
            forms = (
                (rows[:, None, None] == rows[:, None])
                & (columns[:, None, None] == rows)
                & (columns[:, None] == columns)
            )
            quadratic[np.ix_(own, own, own)] = (1.0 * forms + forms.mT) / 2
        return Chart(kinds, linear, quadratic)

    @property
    def grid(self) -> Grid:
        return make_grid(tuple(self.chart.kinds.tolist()), (False,) * len(self.order))
