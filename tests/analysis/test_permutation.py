import itertools
import math

import numpy as np
import pandas as pd
import pytest
from builders import make_data, matrix, nested, paired
from numpy.testing import assert_allclose
from refitting import assert_counts, priors_of

import maxr
from maxr import DesignError
from maxr._design.exchange import Within, exchanges
from maxr._design.hypotheses import make_hypotheses
from maxr._design.schemes import Plan, schemes
from maxr._design.split import Split
from maxr._stats.testing.counting import Exceedances

pytestmark = pytest.mark.slow

EVERY = ["F1", "F2", "F3", "Fs", "Fm"]


def by_refitting(design, values, formula, arrangements, term, fit=None, **options):
    """(arrangement, gene, contrast, statistic), from a plain fit of each relabelled design."""
    fits = (make_data(design.assign(**{term: labels}), values).fit(formula, **(fit or {})) for labels in arrangements)
    with priors_of(make_data(design, values).fit(formula, **(fit or {})), term, **options):
        return np.array([f.matest(term, n_perm=0, **options).F.values for f in fits])


@pytest.mark.filterwarnings("ignore:The design allows only")
@pytest.mark.parametrize(
    ("fit", "ddf"),
    [
        ({}, "satterthwaite"),
        ({}, "kenward-roger"),
        ({"method": "ML"}, "satterthwaite"),
        ({"method": "MINQE-UI"}, "satterthwaite"),
        ({"method": "noest", "variance": [1, 2]}, "satterthwaite"),
    ],
)
def test_every_shuffle_of_donors_equals_a_plain_refit(fit, ddf):
    design, formula = nested("AB", 3, 3).assign(age=np.sin(np.arange(18))), "~ group + age + (1 | donor)"
    values = matrix(make_data(design, n_genes=12, sd={"donor": 1.5}))
    values[np.arange(5), np.arange(5) * 3] = np.nan
    splits = [
        np.repeat(np.where(np.isin(range(6), (0, *c)), "A", "B"), 3) for c in itertools.combinations(range(1, 6), 2)
    ]
    options = {"statistics": EVERY, "ddf": ddf}
    observed, *nulls = by_refitting(design, values, formula, splits, "group", fit=fit, **options)
    fitted = make_data(design, values).fit(formula, **fit)
    assert_counts(fitted.matest("group", critical=1, **options), np.array(nulls), observed)
    own = fitted.matest("group", pool=False, **options)
    assert_allclose(own.p_perm, (1 + (np.array(nulls) >= observed * (1 - 1e-6)).sum(axis=0)) / 10)


def test_every_shuffle_of_a_fixed_model_equals_a_plain_refit():
    design = pd.DataFrame({"group": list("AABBBCC"), "age": np.sin(np.arange(7))})
    values = matrix(make_data(design, n_genes=8))
    values[[0, 1, 2], [0, 3, 6]] = np.nan
    renamed = {"A": "C", "B": "B", "C": "A"}
    orders = [o for o in sorted(set(itertools.permutations(design.group))) if o < tuple(map(renamed.get, o))]
    observed, *nulls = by_refitting(design, values, "~ group + age", orders, "group", statistics=EVERY)
    test = make_data(design, values).fit("~ group + age").matest("group", critical=1, statistics=EVERY)
    assert test.to_xarray().attrs["n_perm"] == len(orders) == 105
    assert_counts(test, np.array(nulls), observed)


@pytest.mark.parametrize("random", ["", " + (1 | day)"])
def test_a_contrast_moves_its_own_weights_and_a_third_levels_effect_changes_nothing(random):
    design = pd.DataFrame({"group": list("AABBCCCC"), "day": list("xyxyxxyy")})
    values = matrix(make_data(design, n_genes=8, sd={"day": 2}))
    coded = design.assign(third=design.group == "C", weight=design.group.map({"A": 1.0, "B": -1.0, "C": 0.0}))
    by_column = make_data(coded, values).fit("~ third + weight" + random).matest("weight", n_perm=10_000)
    for third in (0, 50):
        fit = make_data(design, values + third * coded.third.values).fit("~ group" + random)
        test = fit.matest("group", ["B - C", "A - B"], n_perm=10_000)
        assert_allclose(test.p_perm[:, 1], by_column.p_perm[:, 0])
        assert_allclose(test.p_fwer[:, 1], by_column.p_fwer[:, 0])


def test_the_pool_leaves_out_genes_beyond_the_critical_quantile():
    design = pd.DataFrame({"group": list("AAAABBBB")})
    values = matrix(make_data(design, n_genes=40))
    values[:10, :4] += 5
    test = make_data(design, values).fit("~ group").matest("group")
    pool = test.p_tab.values[:, 0, 0] > 0.1
    orders = [np.where(np.isin(range(8), (0, *c)), "A", "B") for c in itertools.combinations(range(1, 8), 3)][1:]
    assert_counts(test, by_refitting(design, values, "~ group", orders, "group")[:, pool], test.F.values)


def draws(data, formula, term, within=None, n=200):
    """(shuffle, channel) labels, and the rule that gave them."""
    model = data.make_model(formula)._model
    split = Split(model, make_hypotheses(model, model.find(term), None, False).on_columns.rows)
    shuffles = next(schemes(model, split, term, Plan(n, "sample", within, True, 0.9, 0), np.ones(len(model.random))))
    sources = shuffles._sources(0, n, 0)
    return data.design[term].to_numpy(dtype=str)[sources], shuffles


def two_dye(design):
    return maxr.datasets.simulate(design, 10).create_data()


def test_labels_move_with_whole_samples_and_references_stay():
    data = two_dye("reference")
    labels, shuffles = draws(data, "~ Dye + Treatment + (1 | Array) + (1 | Sample)", "Treatment")
    assert shuffles.description == "labels between levels of 'Sample'"
    assert (pd.DataFrame(labels.T).groupby(data.design.Sample.astype(str).values).nunique() == 1).all(axis=None)
    assert ((labels == "Reference") == (data.design.Sample == "0").values).all()


@pytest.mark.parametrize("design", ["reference", "loop"])
@pytest.mark.parametrize("terms", ["Dye + Array", "Array", "Dye", "1"])
def test_array_rules(design, terms):
    data = two_dye(design).isel(array=slice(0, 13))
    own = data.design.Treatment.to_numpy(dtype=str).reshape(-1, 2)
    labels = draws(data, f"~ {terms} + Treatment", "Treatment")[0].reshape(200, -1, 2)
    assert ((labels == "Reference") == (own == "Reference")).all()
    keeps_pairs = all(sorted(map(sorted, each.tolist())) == sorted(map(sorted, own.tolist())) for each in labels)
    keeps_dyes = (np.sort(labels, axis=1) == np.sort(own, axis=0)).all()
    assert keeps_pairs == ("Array" in terms or design == "reference")
    assert keeps_dyes == ("Dye" in terms or (terms == "Array" and design == "reference"))


def test_within_keeps_labels_inside_each_donor():
    data = make_data(paired(10))
    labels, _ = draws(data, "~ condition + (1 | donor)", "condition", within="donor")
    assert (labels[:, ::2] != labels[:, 1::2]).all()
    assert 0.45 < (labels[:, ::2] == "a").mean() < 0.55
    assert data.fit("~ condition + (1 | donor)").matest("condition", within="donor").to_xarray().attrs["n_perm"] == 2**9
    with pytest.raises(DesignError, match="cuts across"):
        make_data(nested().assign(day=["x", "y"] * 9)).fit("~ group + (1 | donor)").matest("group", within="day")


def test_a_factor_that_sits_on_one_dye_is_exchanged_within_arrays_or_refused():
    test = two_dye("loop").fit("~ Dye + Array + Treatment").matest("Dye", n_perm=50)
    assert "within arrays" in repr(test) and test.p_perm.min() < 0.05
    with pytest.raises(DesignError, match="n_perm=0"):
        two_dye("reference").fit("~ Dye + Array + Treatment").matest("Dye")


def test_enumeration_of_two_stages_lists_each_arrangement_once():
    design = {"run": np.repeat(list("pqrs"), 2), "tag": ["x", "y"] * 4, "g": list("ABABACCC")}
    model = make_data(design, array="run", dye="tag").make_model("~ run + g")._model
    labels = pd.factorize(np.array(design["g"]))[0]
    exchange = exchanges(model, labels, Within(labels * 0))[0]
    listed = labels[exchange.enumerate(labels)]
    assert (
        len(listed)
        == len(np.unique(listed, axis=0))
        == exchange.n_arrangements(labels)
        == math.factorial(4) // 2 * 2**3
    )


def test_shuffle_i_depends_only_on_the_seed_and_i_and_keeps_rank():
    data = make_data({"a": list("xxxyyy"), "b": list("ppqqpq")})
    _, shuffles = draws(data, "~ a + b", "a", n=5)
    shuffles._listed = None
    moved = shuffles.draw(0, 100)
    assert_allclose(shuffles.draw(37, 45), moved[37:45], atol=1e-14)
    assert (np.linalg.norm(moved, axis=(1, 2)) > 0.1).all()


def test_few_distinct_shuffles_warn_only_where_they_are_not_pooled(recwarn):
    fit = make_data(nested("AB")).fit("~ group + (1 | donor)")
    assert "p_fwer cannot reach 0.05" in fit.matest("group").summary() and not recwarn
    with pytest.warns(UserWarning, match="only 10 distinct shuffles.*pool=True"):
        test = fit.matest("group", pool=False)
    assert test.p_perm.min() >= 0.1


@pytest.mark.parametrize("shuffle", ["sample", "residual"])
def test_seeds_repeat_and_null_p_values_are_uniform(shuffle):
    fit = make_data(nested(donors=4), n_genes=2000, missing=0.01).fit("~ group")
    test = fit.matest("group", n_perm=40, shuffle=shuffle, rng=np.random.default_rng(5), critical=1)
    same = fit.matest("group", n_perm=40, shuffle=shuffle, rng=test.history[-1]["rng"], critical=1)
    assert test.p_perm.equals(same.p_perm)
    assert not test.p_perm.equals(fit.matest("group", n_perm=40, shuffle=shuffle, critical=1).p_perm)
    assert test.p_perm.min() > 0
    assert_allclose(np.quantile(test.to_frame("F1")["p_perm"], [0.05, 0.5]), [0.05, 0.5], atol=0.025)


@pytest.mark.parametrize("seed", range(5))
def test_counting_equals_comparing_all_pairs(seed):
    rng = np.random.default_rng(seed)
    observed, nulls = (np.r_[rng.f(2, 3, n).round(seed), 0, np.nan, 1e200] for n in (10**seed % 997, 500))
    counter, histogram = Exceedances(observed), np.zeros(len(observed) + 1, dtype=int)
    counter.add(nulls, histogram)
    assert (counter.reached(histogram) == (nulls[:, None] >= observed).sum(axis=0)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"n_perm": -1},
        {"n_perm": 2.5},
        {"critical": 0},
        {"shuffle": "residual"},
        {"shuffle": "genes"},
        {"ddf": "kr"},
        {"statistics": ["F4"]},
        {"statistics": []},
        {"trend": True},
        {"rng": -1},
        {"within": "nothing"},
        {"executor": 4},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(
        ValueError, match="(?i)" + {"within": "no column"}.get(name := next(iter(options)), name.rstrip("s"))
    ):
        make_data(nested()).fit("~ group + (1 | donor)").matest("group", **options)


def test_progress_bar(capsys):
    fit = make_data(nested()).fit("~ group")
    fit.matest("group", n_perm=30)
    assert "shuffles" not in capsys.readouterr().err
    fit.matest("group", n_perm=30, progress=True)
    assert "30/30" in capsys.readouterr().err
