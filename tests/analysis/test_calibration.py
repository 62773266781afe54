"""A quick part of the study in benchmarks/calibration.py: the defaults, on every design and term."""

import numpy as np
import pandas as pd
import pytest
from builders import make_data, matrix, nested
from studies import TERMS, analyse, simulate, studies

import maxr

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("noise", ["normal", "heavy-tailed"])
def test_the_defaults_hold_their_levels(noise):
    rows = pd.DataFrame(
        [
            row
            for name in studies()
            for term in TERMS
            for k in range(4)
            for row in analyse(name, noise, term, k, ("Fs",))
        ]
    )
    rows = rows[rows["p"] == "permutation"]
    assert rows.groupby("design")["size 5%"].mean().between(0.03, 0.065).all()
    for rate in ("FWER", "FDP"):
        assert rows[rate].mean() <= 0.065 + 2 * rows[rate].sem()
    assert rows["power"].mean() > 0.7


def test_table_p_values_that_rest_on_a_zero_variance_draw_a_warning():
    study = studies()["loop"]
    data = maxr.MAData.from_frame(simulate("loop", "normal", "interaction", 2), study.design, array="Array", dye="Dye")
    with pytest.warns(UserWarning, match="'Unit' variance is estimated as zero.*kenward-roger"):
        data.fit(study.formula).matest("A:B", n_perm=0)


@pytest.fixture(scope="module")
def sparse_fit():
    """The first 800 genes have two donors a group, with one value each. The last 200 respond."""
    design = nested("AB", 6, 2)
    values = matrix(make_data(design, n_genes=4000, sd={"donor": 3}))
    values[:800, ~np.isin(range(24), [0, 2, 12, 14])] = np.nan
    values[-200:, :12] += 18
    return make_data(design, values).fit("~ group + (1 | donor)")


@pytest.mark.filterwarnings("ignore:.*estimated as zero")
def test_fm_holds_its_level_in_genes_with_few_values(sparse_fit):
    assert 0.02 < (sparse_fit.matest("group", statistics="Fm", n_perm=0).p_tab[:800] <= 0.05).mean() < 0.08


def test_pooled_p_values_of_genes_with_few_values_draw_a_warning(sparse_fit, recwarn):
    sparse_fit.matest("group", n_perm=20, pool=False)
    assert not recwarn
    with pytest.warns(UserWarning, match="pooled p-value alone, with far fewer values.*n_obs"):
        sparse_fit.matest("group", n_perm=20)


def test_choosing_genes_by_f3s_table_p_values_draws_a_warning():
    test = make_data(nested()).fit("~ group").matest("group", n_perm=0)
    with pytest.warns(UserWarning, match="F3's table p-values.*noisy genes"):
        test.significant(statistic="F3")


def test_the_monte_carlo_range_covers_other_seeds_and_narrows():
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 8)
    values = rng.normal(size=(1000, 16)) + rng.normal(size=(1000, 1)) * rng.normal(size=16)  # genes move together
    values[:300] += 2 * group
    fit = maxr.MAData.from_frame(pd.DataFrame(values), pd.DataFrame({"group": group})).fit("~ group")
    counts = pd.concat(
        [fit.matest("group", statistics="Fs", n_perm=100, rng=seed)._results.counts for seed in range(20)]
    )
    assert 0.5 < (counts["high"] - counts["low"]).median() / (4 * counts["q_perm"].std()) < 2
    few, many = (fit.matest("group", statistics="Fs", n_perm=n).summary() for n in (10, 5000))
    assert "Monte Carlo range" in many and "Too few shuffles" not in many and "Too few shuffles" in few
