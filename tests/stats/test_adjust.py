import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from maxr import adjust_pvalues

METHODS = ["stepup", "adaptive", "stepdown", "qvalue", "by", "holm", "bonferroni"]


@pytest.mark.parametrize("method", METHODS)
def test_order_is_kept_and_nan_is_left_out(method):
    rng = np.random.default_rng(0)
    p = np.r_[rng.random(300) ** 2, 0, 1, 1].round(3)
    q, order = adjust_pvalues(p, method), rng.permutation(303)
    assert (np.diff(q[np.argsort(p)]) >= -1e-15).all() and q.min() >= 0 and q.max() <= 1
    assert_allclose(adjust_pvalues(np.r_[np.nan, p[order]], method), np.r_[np.nan, q[order]])
    assert np.isnan(adjust_pvalues([np.nan], method)).all() and adjust_pvalues([], method).size == 0


def test_small_cases_worked_by_formula():
    p = np.array([0.001, 0.002, 0.003, 0.004, 0.005, 0.006, 0.007, 0.008, 0.6, 0.9])
    # The slopes first fall at i = 9, where S = 0.4 / 2, so m0 = 6.
    assert_allclose(adjust_pvalues(p, "adaptive"), adjust_pvalues(p) * 0.6)
    assert_allclose(adjust_pvalues([0.1, 0.5], "stepdown"), [0.19, 0.25])


def test_qvalue_falls_back_when_no_p_value_is_large():
    with pytest.warns(UserWarning, match="share of null genes"):
        assert_allclose(adjust_pvalues([0.01, 0.2], "qvalue"), [0.02, 0.2])


def test_labels_are_kept_and_families_run_along_genes():
    p = xr.DataArray([[0.01, 0.04], [0.2, 0.5]], {"gene": ["a", "b"]}, ("contrast", "gene"))
    xr.testing.assert_allclose(adjust_pvalues(p, "bonferroni"), 2 * p)


def test_bad_input():
    with pytest.raises(ValueError, match="1.5 is not a p-value"):
        adjust_pvalues([0.5, 1.5])
    with pytest.raises(ValueError, match="Choose from 'stepup'"):
        adjust_pvalues([0.5], "fdr")
