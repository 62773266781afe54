"""A quick part of the study in benchmarks/calibration.py: the defaults, on every design and term."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import maxr

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "benchmarks"))
from studies import TERMS, analyse, simulate, studies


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


def test_the_monte_carlo_range_covers_other_seeds_and_narrows():
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 8)
    values = rng.normal(size=(1000, 16)) + rng.normal(size=(1000, 1)) * rng.normal(size=16)  # genes move together
    values[:300] += 2 * group
    fit = maxr.MAData.from_frame(pd.DataFrame(values), pd.DataFrame({"group": group})).fit("~ group")
    counts = pd.concat([fit.matest("group", statistics="Fs", n_perm=100, rng=seed)._counts() for seed in range(20)])
    assert 0.5 < (counts["high"] - counts["low"]).median() / (4 * counts["q_perm"].std()) < 2
    few, many = (fit.matest("group", statistics="Fs", n_perm=n).summary() for n in (10, 5000))
    assert "Monte Carlo range" in many and "Too few shuffles" not in many and "Too few shuffles" in few
