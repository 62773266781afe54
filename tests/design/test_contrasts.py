import numpy as np
import pandas as pd
import pytest
from builders import make_data, matrix, nested
from numpy.testing import assert_allclose

from maxr import DesignError

ODD = ["WT/KO", "a+", "a-", "T", "NA", "0.125", "1", "2"]


def estimate(levels, contrast):
    """The weights that a contrast was read as: gene k is 1 in level k, apart from noise that cancels."""
    values = np.repeat(np.eye(len(levels)), 2, axis=1) + np.resize([0.25, -0.25], 2 * len(levels))
    data = make_data({"g": pd.Categorical(np.repeat(levels, 2), levels)}, values)
    return data.fit("~ g").matest("g", contrast, n_perm=0).effect.to_pandas()


@pytest.mark.parametrize(
    ("contrast", "name"),
    [
        ("(A + B)/2 - C", "(A + B)/2 - C"),
        ("-C + 0.5*A + B*.5", "-C + 0.5*A + B*.5"),
        ([0.5, 0.5, -1], "0.5*A + 0.5*B - C"),
        (np.array([[0.5, 0.5, -1]]), "0.5*A + 0.5*B - C"),
        ({"C": -1, "A": 0.5, "B": 0.5}, "0.5*A + 0.5*B - C"),
        ({"mine": {"C": -1, "A": 0.5, "B": 0.5}}, "mine"),
        ({"mine": "(A+B)/2-C"}, "mine"),
        (pd.DataFrame([[-1, 0.5, 0.5]], ["mine"], list("CAB")), "mine"),
    ],
)
def test_ways_of_writing_a_contrast(contrast, name):
    assert_allclose(estimate(list("ABC"), contrast)[name], [0.5, 0.5, -1])


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("WT/KO - a-", {"WT/KO": 1, "a-": -1}),
        ("a--a+", {"a-": 1, "a+": -1}),
        ("1 - 0.125", {"1": 1, "0.125": -1}),
        ("(1 + 2)/2 - NA", {"1": 0.5, "2": 0.5, "NA": -1}),
        ("2*`1` - T - NA", {"1": 2, "T": -1, "NA": -1}),
    ],
)
def test_odd_levels_survive(text, weights):
    assert_allclose(estimate(ODD, text)[text], [weights.get(level, 0) for level in ODD], atol=1e-12)


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ([1, -1, -1], r"weights \(1, -1, -1\).*add up to -1"),
        ("A - B - C", r"weights \(1, -1, -1\)"),
        ([1, -1], "2 weights, but the term has 3 levels"),
        ([0, 0, 0], "not all zero"),
        ([1, -1, np.nan], "finite"),
        ("A - D", "Cannot read"),
        ("A * B", "Cannot read"),
        ({"x": {"A": 1, "b": -1}}, "Did you mean 'B'"),
        (["A - B", "A - B"], "twice"),
        ([], "no contrast"),
    ],
)
def test_faulty_contrasts_are_explained(contrast, message):
    with pytest.raises(DesignError, match=message):
        estimate(list("ABC"), contrast)


def test_a_contrast_with_two_readings_is_refused():
    with pytest.raises(DesignError, match="several ways"):
        estimate(["a", "b", "c", "a-b", "b-c"], "a-b-c")


def test_names_survive_shuffles_and_adjustment_in_order():
    fit = make_data(nested(), sd={"donor": 1}).fit("~ group + (1 | donor)")
    test = fit.matest("group", {"z/last": "C - A", "first": "B - A"}, n_perm=20).adj_pval()
    assert list(test.q_perm.contrast.values) == list(test.to_frame()["contrast"].unique()) == ["z/last", "first"]
    assert list(fit.matest("group", "pairwise", n_perm=0).F.contrast.values) == ["A - B", "A - C", "B - C"]


def test_joint_pairwise_contrasts_are_the_terms_test():
    fit = make_data(nested(), missing=0.05).fit("~ group + (1 | donor)")
    joint, term = fit.matest("group", "pairwise", joint=True, n_perm=0), fit.matest("group", n_perm=0)
    assert_allclose(joint.F, term.F)
    assert_allclose(term.effect[:, 0], np.ptp(fit.effects("group").values, axis=1))


def test_contrasts_between_cells_of_an_interaction():
    data = make_data({"a": list("xxyy" * 3), "b": list("pq" * 6)})
    fit, means = data.fit("~ a * b"), matrix(data).reshape(-1, 3, 4).mean(axis=1)
    assert_allclose(fit.matest("a:b", "y:q - x:q", n_perm=20).effect[:, 0], means[:, 3] - means[:, 1])
    assert_allclose(fit.matest("a:b", n_perm=0).effect[:, 0], means @ [1, -1, -1, 1])
