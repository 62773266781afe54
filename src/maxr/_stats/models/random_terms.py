"""A random term, as plain arrays."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from maxr._arrays import Array


class RandomTerm(NamedTuple):
    codes: Array  # each observation's level, or -1 for none
    n_levels: int
    slope: Array | None = None  # the covariate, where the term is a random slope

    def matrix(self) -> Any:
        """Z, sparse."""
        rows = np.flatnonzero(self.codes >= 0)
        values = np.ones(len(rows)) if self.slope is None else self.slope[rows]
        return scipy.sparse.csr_array((values, (rows, self.codes[rows])), shape=(len(self.codes), self.n_levels))
