"""A quick part of the trials and of the search in benchmarks/: levels, warnings, and where their advice leads."""

import warnings

import numpy as np
import pandas as pd
import pytest
import search
from builders import make_data, matrix, nested, paired
from trials import TRIALS, dummies, score, simulate, slopes, two_groups, units

import maxr

pytestmark = pytest.mark.slow

RIGHT = [name for name, trial in TRIALS.items() if trial.right]


def run(trial, n_runs=3, n_genes=2000, formula=None, p="p_perm", weigh=None, **options):
    """The mean scores, and each run's warnings."""
    rows, said = [], []
    for seed in range(n_runs):
        data, true = simulate(trial, seed, n_genes)
        data = data.estimate_weights(trial.formula, by=weigh) if weigh else data
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            request = {"statistics": "Fs", "n_perm": 32, "rng": seed} | options
            test = data.fit(formula or trial.formula).matest(trial.term, trial.contrast, **request)
        rows.append(score(test.to_frame()[p], true))
        said.append(" ".join(str(each.message) for each in caught))
    return pd.DataFrame(rows).mean(), said


def holds(scores):
    return 0.03 <= scores["size 5%"] <= 0.065 and scores["size 0.5%"] <= 0.008 and scores["FDP"] <= 0.075


@pytest.mark.parametrize("name", RIGHT)
def test_the_defaults_hold_quietly_on_right_designs(name):
    scores, said = run(TRIALS[name])
    assert holds(scores) and not any(said)


@pytest.mark.parametrize("seed", [*range(len(search.FAMILIES)), 129, 201])
def test_a_random_design_of_each_family_holds_or_warns(seed):
    assert search.missed(pd.DataFrame([search.examine(seed, n_genes=1000)])).empty


def test_responses_that_vary_are_warned_of_and_both_remedies_hold():
    trial = TRIALS["responses vary by donor"]
    assert all("Add (1 | d:g) to" in text for text in run(trial, n_genes=300)[1])
    for remedy in ({"formula": trial.formula + " + (1 | d:g)"}, {"shuffle": "flip"}):
        scores, said = run(trial, **remedy)
        assert holds(scores) and not any(said)


def test_responses_that_vary_between_fixed_blocks_are_warned_of_and_the_remedy_holds():
    trial = TRIALS["responses vary by donor"]
    assert all("Add (1 | d:g) to" in text for text in run(trial, n_genes=300, formula="~ g + d")[1])
    scores, said = run(trial, formula="~ g + d + (1 | d:g)")
    assert holds(scores) and not any(said)


def test_slopes_that_vary_are_warned_of():
    assert all("random slope (t | d) to" in text for text in run(slopes(5, 6), n_genes=300, formula="~ t + (1 | d)")[1])
    scores, said = run(slopes(5, 6), formula="~ t + (t | d)")
    assert holds(scores) and not any(said)


def test_a_unit_that_the_formula_lacks_is_warned_of():
    trial = TRIALS["3 v 3 mice, 3 arrays each"]
    assert all("Add (1 | d) to" in text for text in run(trial, n_genes=300, formula="~ g")[1])
    assert not any(run(trial._replace(random=()), n_genes=300, formula="~ g")[1])


def test_unequal_noise_is_warned_of_only_where_it_does_harm_and_the_remedy_holds():
    trial = TRIALS["4 noisy v 12"]
    assert all("'g0' are" in text and "shuffle='flip'" in text for text in run(trial, n_genes=300)[1])
    assert not any(run(two_groups(12, 4, noise=2.0), n_genes=300)[1] + run(two_groups(8, 8, noise=1.5), n_genes=300)[1])
    for remedy in ({"shuffle": "flip"}, {"weigh": "g"}):
        scores, said = run(trial, **remedy)
        assert holds(scores) and not any(said)


def test_donors_that_vary_more_in_one_group_are_warned_of():
    trial = units(["00"] * 4 + ["11"] * 12, effect=12.0)
    trial = trial._replace(random=(trial.random[0] * np.where(trial.design.g == "g0", 3, 1)[:, None],))
    assert all("'g0' are" in text for text in run(trial, n_genes=300)[1])
    assert holds(run(trial, shuffle="flip")[0])


def test_genes_that_move_together_raise_no_alarm(recwarn):
    design, rng = pd.concat([paired(5)] * 3, ignore_index=True), np.random.default_rng(0)
    for _ in range(20):
        values = rng.normal(size=(400, 30)) + 2 * rng.normal(size=(400, 2)) @ rng.normal(size=(2, 30))
        make_data(design, values).fit("~ condition + (1 | donor)").matest("condition", n_perm=0)
    assert len(recwarn) <= 1


def test_a_factor_tested_at_zero_of_an_uncentred_covariate_is_warned_of_everywhere(tmp_path, recwarn):
    design = nested("AB", 3, 4).assign(time=np.resize([0.0, 7, 14, 21], 24))
    values = matrix(make_data(design))
    make_data(design.assign(time=design.time - 10.5), values).fit("~ group * time").matest("group", n_perm=0)
    make_data(design, values).fit("~ group * time").matest("group:time", n_perm=0)
    assert not recwarn
    with pytest.warns(UserWarning, match="'time' is 0, and not at its mean of 10.5. Centre"):
        test = make_data(design, values).fit("~ group * time").matest("group", n_perm=0)
    test.save(tmp_path / "test.nc")
    test.report(tmp_path / "report.html")
    assert "not at its mean of 10.5" in maxr.load(tmp_path / "test.nc").summary()
    assert "not at its mean of 10.5" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("statistic", ["F2", "F3", "Fs", "Fm"])
def test_shuffled_statistics_borrow_from_the_observed_prior(statistic):
    """Half the genes change, and they are half as noisy, so the pool's own prior would be another."""
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 3)
    values = rng.normal(size=(8000, 6)) * np.sqrt(8 / rng.chisquare(8, (8000, 1)))
    values[:4000] = values[:4000] / 2 + 6 * group
    test = make_data({"group": group}, values).fit("~ group").matest("group", statistics=statistic)
    assert 0.035 < (test.p_perm[4000:] <= 0.05).mean() < 0.06


@pytest.mark.parametrize(
    "remedy",
    [
        {},
        {"statistics": "Fb", "n_perm": 0, "p": "p_tab"},
        {"statistics": "F1", "ddf": "kenward-roger", "n_perm": 0, "p": "p_tab"},
    ],
)
def test_the_remedies_for_variances_at_zero_hold(remedy):
    trial = units(["000"] * 3 + ["111"] * 3, 3.0)
    trial = trial._replace(random=(trial.random[0] * 0.6,))
    assert all("estimated as zero" in text for text in run(trial, n_perm=0, p="p_tab")[1])
    scores = run(trial, **remedy)[0]
    assert scores["size 0.5%"] <= 0.008 and scores["FDP"] <= 0.075


def test_the_remedy_for_shuffles_that_fail_holds():
    trial = units(["00001", "00000", "22222", "111"], 9.0)._replace(contrast=None)
    trial = trial._replace(random=(3 * dummies(trial.design.d.factorize()[0]),))
    assert any("do not hold their level" in text for text in run(trial, n_runs=2)[1])
    assert holds(run(trial, statistics="Fb", n_perm=0, p="p_tab")[0])


def test_the_remedy_for_genes_with_few_values_holds():
    trial = units(["00"] * 6 + ["11"] * 6, 18.0)
    trial = trial._replace(random=(3 * trial.random[0],))
    data, true = simulate(trial, 0, 4000)
    values = matrix(data)
    values[-800:, ~np.isin(range(24), [0, 2, 12, 14])] = np.nan
    data = make_data(trial.design, values)
    with pytest.warns(UserWarning, match="enough values"):
        (fit := data.fit(trial.formula)).matest("g", statistics="Fs", n_perm=20)
    assert holds(score(fit.test("g").to_frame().p_tab, true))
    enough = (fit.n_obs >= 12).values
    assert holds(
        score(data.isel(gene=enough).fit(trial.formula).matest("g", n_perm=20).to_frame().p_perm, true[enough])
    )


@pytest.mark.parametrize("statistic", ["F2", "F3"])
def test_the_permutation_p_values_advised_for_f2_and_f3_hold(statistic):
    scores = run(two_groups(4, 4), statistics=statistic)[0]
    assert scores["size 5%"] <= 0.065 and scores["size 0.5%"] <= 0.008
