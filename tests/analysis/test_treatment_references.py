"""`IFECT`'s weights, simulated errors and tests, each against a calculation of its own."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from treatment_support import SMALL, TWO_WAY, treated_model

from ife.datasets.treated import simulate_treatment

PLAIN = "y ~ 1 | unit + period"
DUMMIES = "y ~ C(unit) + C(period)"


def block(n_units, n_treated):
    """Ten periods of noise, in whose last four the first units are treated."""
    data = simulate_treatment(n_units, 10, n_treated=0)
    noise = np.random.default_rng(0).normal(size=len(data))
    return data.assign(y=noise, D=1 * ((data["unit"] <= n_treated) & (data["period"] > 6)))


def wide(data):
    return data.pivot(index="unit", columns="period", values="y").to_numpy()


@pytest.mark.parametrize("cov_type", ["parametric", "placebo"])
def test_a_lone_treated_units_weight_leaves_its_standard_error_alone(cov_type):
    data = block(15, 1)
    heavy = np.where(data["unit"] == 1, 4.0, 1.0)
    plain, weighted = (
        treated_model(PLAIN, data, weights=weights).fit("synthetic", cov_type=cov_type, reps=20)
        for weights in (None, heavy)
    )
    assert_allclose(weighted.bse, plain.bse, rtol=1e-6)


def test_a_control_that_stands_in_for_a_treated_unit_is_no_control():
    """A draw compares 20 of the 24 controls, taken without replacement, with the other four."""
    treated, controls = 20, 24
    data = block(treated + controls, treated)
    variance = np.var(wide(data)[treated:] @ np.repeat([-1 / 6, 1 / 4], [6, 4]), ddof=1)
    stand_ins = variance * (1 / treated - 1 / controls)
    others = variance * controls / (controls - 1) / (controls - treated)
    results = treated_model(PLAIN, data).fit(cov_type="placebo", reps=800)
    # 800 draws leave the standard error a relative error of 2.5%.
    assert_allclose(results.bse["D"], np.sqrt(stand_ins + others), rtol=0.1)


@pytest.mark.filterwarnings("ignore:With only 8")
def test_the_joint_test_is_hotellings():
    """With controls that have no errors, it is the test of one sample's mean vector."""
    treated, units, periods = 8, 30, 3
    data = block(units, treated).eval("y = y * (unit <= 8)")
    outcomes = wide(data)[:treated]
    gaps = outcomes[:, 3:6] - outcomes[:, :3].mean(axis=1, keepdims=True)
    # The jackknife leaves out the controls too, which changes its factor alone.
    covariance = np.cov(gaps.T) / (treated - 1) * (units - 1) / units
    square = gaps.mean(axis=0) @ np.linalg.solve(covariance, gaps.mean(axis=0))
    expected = square * (treated - periods) / ((treated - 1) * periods)
    test = treated_model(PLAIN, data).fit(cov_type="jackknife").pretrend_test(periods)
    assert_allclose(test.joint_statistic, expected, rtol=1e-6)
    assert_allclose(test.joint_pvalue, stats.f.sf(expected, periods, treated - periods), rtol=1e-6)
    equivalence = stats.ncf.cdf(expected, periods, treated - periods, 0.5 * treated)
    assert_allclose(test.joint_equivalence_pvalue, equivalence, rtol=1e-6)


def test_the_carryover_test_begins_after_the_periods_that_are_kept_out():
    data = simulate_treatment(30, 25, n_treated=12, duration=1)
    since = data["period"] - 1 - data["unit"].map(data.query("D == 1").set_index("unit")["period"])
    gaps = data["y"] - smf.ols(DUMMIES, data[~since.between(-1, 2)]).fit().predict(data)
    test = treated_model(PLAIN, data).fit(carryover=1, cov_type="none").carryover_test(2)
    assert test.frame.index.tolist() == [1, 2]
    assert_allclose(test.frame["estimate"], gaps.groupby(since).mean().loc[1:2], rtol=1e-7)


@pytest.mark.parametrize("weights", ["by_unit", "by_cell"])
def test_the_margin_of_equivalence_is_from_weighted_residuals(weights):
    onset = SMALL["unit"].map(SMALL.query("D == 1").groupby("unit")["period"].min())
    rest = SMALL[~(SMALL["period"] >= onset - 2)]
    rest = rest.assign(w=rest[weights] / rest[weights].mean())
    test = treated_model(PLAIN, SMALL, weights=weights).fit(cov_type="none").pretrend_test(2)
    variance = smf.wls(DUMMIES, rest, weights=rest["w"]).fit().scale
    assert_allclose(test.margin, 0.36 * np.sqrt(variance), rtol=1e-7)


@pytest.mark.parametrize("weights", ["by_unit", "by_cell"])
def test_the_plotted_paths_are_weighted_means(weights):
    data = block(30, 12).merge(SMALL[["unit", "period", weights]], how="left").fillna(2.0)
    results = treated_model(PLAIN, data, weights=weights).fit(cov_type="none")
    lines = results.plot_counterfactual().lines
    plt.close("all")
    by_period = data.assign(imputed=results.counterfactual).query("unit <= 12").groupby("period")
    for line, name in zip(lines[:2], ["y", "imputed"], strict=True):
        expected = [np.average(rows[name], weights=rows[weights]) for _, rows in by_period]
        assert_allclose(line.get_ydata(), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:factors.auto. chose its upper bound")
def test_cross_validation_hardly_scores_cells_of_hardly_any_weight():
    is_light = (SMALL["unit"] + 3 * SMALL["period"]) % 11 == 0
    formula, weights = TWO_WAY.replace("(2)", "(auto)"), np.where(is_light, 1e-8, 1.0)
    clean, spoilt = (
        treated_model(formula, SMALL.assign(y=SMALL["y"] + shift * is_light), weights=weights)
        .fit(max_factors=1, cov_type="none")
        .cross_validation["mspe"]
        for shift in (0, 20)
    )
    assert_allclose(spoilt, clean, rtol=0.01)


@pytest.mark.filterwarnings("ignore:.*treated rows cannot be imputed")
def test_a_draw_without_a_groups_only_control_does_not_impute_the_group():
    data = block(24, 12).assign(group=lambda d: np.where(d["unit"].isin([1, 2, 24]), "a", "b"))

    def fitted(rows, cov_type):
        return treated_model("y ~ 1 | unit + group^period", rows).fit(cov_type=cov_type)

    units = pd.unique(data["unit"])
    left_out = [fitted(data[data["unit"] != unit], "none").params["D"] for unit in units]
    expected = np.std(left_out) * np.sqrt(len(units) - 1)
    assert_allclose(fitted(data, "jackknife").bse["D"], expected, rtol=1e-6)


def test_a_bias_of_the_placebos_counts_as_error():
    """Three in four stand-ins jump by 5, unlike the heavy controls that they are compared with."""
    data = block(55, 15)
    is_light = data["unit"].between(16, 45)
    data["y"] = 0.01 * data["y"] + 5 * is_light * (data["period"] > 6)
    model = treated_model(PLAIN, data, weights=np.where(is_light, 1e-3, 1.0))
    assert_allclose(model.fit(cov_type="placebo", reps=50).bse["D"], 3.75, rtol=0.1)


@pytest.mark.filterwarnings("ignore:With only 4", "ignore:The treated units' residuals")
def test_parametric_errors_are_those_of_controls_that_are_left_out():
    data = block(5, 1)
    changes = wide(data)[1:] @ np.repeat([-1 / 6, 1 / 4], [6, 4])
    left_out = [changes[at] - np.delete(changes, at).mean() for at in range(4)]
    results = treated_model(PLAIN, data).fit(cov_type="parametric", reps=800)
    assert_allclose(results.bse["D"], np.sqrt(np.mean(np.square(left_out)) * 5 / 4), rtol=0.1)
    assert results.df_resid_inference == 3
    row = results.event_study((0, 0)).iloc[0]  # the band of one point is its interval
    assert_allclose(row["band_upper"], row["ci_upper"], atol=0.1 * row["std_err"])


def test_the_controls_missing_cells_do_not_shrink_parametric_errors():
    data = block(400, 1)
    data = data[(data["unit"] == 1) | (np.random.default_rng(1).random(len(data)) < 0.5)]
    results = treated_model(PLAIN, data).fit(cov_type="parametric", reps=400)
    assert_allclose(results.bse["D"], np.sqrt(1 / 6 + 1 / 4), rtol=0.15)


def test_the_bootstrap_keeps_the_number_of_units_whose_treatment_ends():
    data = block(30, 12).eval("D = D * (unit > 6 or period < 10)")
    data = data.eval("y = 0.01 * y + 10 * D * (unit > 6)")
    assert treated_model(PLAIN, data).fit(reps=20).bse["D"] < 0.01


def test_the_periods_of_carryover_are_not_before_the_next_spell():
    data = block(30, 12).eval("D = unit <= 12 and period in [4, 8]")
    results = treated_model(PLAIN, data).fit(carryover=1, cov_type="none")
    counts = results.event_study(in_sample=True)["count"]
    assert counts.to_dict() == {-3: 12, -2: 24, -1: 24, 0: 24}
