"""Permutation p-values the slow way: a plain fit and table test of every shuffled data set."""

from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
from numpy.testing import assert_allclose

from maxr._stats.testing.moderate import VariancePrior
from maxr._stats.testing.shrink import ComponentPrior


@contextmanager
def priors_of(fit, *arguments, **options):
    """Meanwhile, every table test borrows from the priors that this fit's test learns."""
    learnt = {}

    def once(kind, learn):
        return lambda *given: learnt[kind] if kind in learnt else learnt.setdefault(kind, learn(*given))

    with ExitStack() as stack:
        for kind in (ComponentPrior, VariancePrior):
            stack.enter_context(mock.patch.object(kind, "learn", once(kind, kind.learn)))
        fit.matest(*arguments, n_perm=0, **options)
        yield


def assert_counts(test, nulls, observed):
    reach = observed * (1 - 1e-6)
    pooled = (nulls[:, :, None] >= reach).sum(axis=(0, 1))
    assert_allclose(test.p_perm, (1 + pooled) / (1 + np.isfinite(nulls).sum(axis=(0, 1))))
    assert_allclose(test.p_fwer, (1 + (np.nanmax(nulls, axis=1)[:, None] >= reach).sum(axis=0)) / (1 + len(nulls)))
