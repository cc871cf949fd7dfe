"""How many units stand behind `IFECT`'s standard errors, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import dummies
from treatment_support import SMALL, treated_model

import ife
from ife.estimators.counterfactual.estimator import panel_of
from ife.inference.shares import influence

PLAIN = "y ~ 1 | unit + period"
BY_GROUP = "y ~ 1 | unit + group^period"
# The variance of a unit's mean over five periods less that over five others.
CHANGE = 0.4


def block(n_units, n_treated):
    """Ten periods of standard normal noise, in whose last five the first units are treated."""
    units, periods = np.divmod(np.arange(10 * n_units), 10)
    noise = np.random.default_rng(0).normal(size=len(units))
    treated = 1 * ((units < n_treated) & (periods >= 5))
    return pd.DataFrame({"unit": units, "period": periods, "y": noise, "D": treated})


def changes(data):
    return data["y"].to_numpy().reshape(-1, 10) @ np.repeat([-0.2, 0.2], 5)


@pytest.mark.parametrize("method", ["ife", "synthetic"])
def test_the_counts_are_those_of_the_dummy_regressions_weights(method):
    fit = treated_model(PLAIN, SMALL, weights="by_cell").fit(method, cov_type="none")
    w, units = SMALL["by_cell"].to_numpy(), SMALL["unit"].to_numpy()
    design = np.hstack([dummies(SMALL["unit"]), dummies(SMALL["period"])])
    target = w * SMALL["D"].to_numpy() / (w @ SMALL["D"])
    fitted = w * (1 - SMALL["D"].to_numpy()) * np.where((units <= 12) & (method != "ife"), 1e-7, 1)
    coefficients = np.linalg.pinv(design.T * fitted @ design, 1e-12) @ design.T @ target
    shares = np.bincount(units, (target - fitted * (design @ coefficients)) ** 2)
    treated, controls = shares[1:13], shares[13:]
    behind = panel_of(fit.record).behind
    expected = [s.sum() ** 2 / (s @ s) for s in (treated, controls)] + [
        controls.sum() / shares.sum()
    ]
    assert_allclose(np.r_[behind.treated, behind.controls, behind.control_share], expected, 1e-3)


@pytest.mark.parametrize("n_treated", [20, 4])
def test_a_lone_control_in_the_treated_group_has_errors_too(n_treated):
    data = block(n_treated + 101, n_treated).eval(f"group = unit > {n_treated}")
    results = treated_model(BY_GROUP, data).fit(reps=400)
    assert results.cov_type == "parametric"
    # 100 controls and 400 draws leave the standard error a relative error of 8%.
    assert_allclose(results.bse["D"], np.sqrt(CHANGE * (1 / n_treated + 1)), rtol=0.2)


def test_resampling_gives_a_lone_control_no_standard_error():
    data = block(51, 20).eval("group = unit > 20")
    with pytest.warns(ife.IFEWarning, match="only about 1 untreated .* no standard errors"):
        results = treated_model(BY_GROUP, data).fit(cov_type="bootstrap", reps=10)
    assert np.isnan(results.bse["D"]) and results.event_study((0, 1))["std_err"].isna().all()


@pytest.mark.parametrize(("heavy", "code"), [(0, "few_treated"), (15, "few_controls")])
def test_one_heavy_unit_is_not_resampled(heavy, code):
    data = block(115, 15)
    weights = np.where(np.arange(115) == heavy, 100.0, 1.0)
    model = treated_model(PLAIN, data, weights=weights[data["unit"]])
    results = model.fit(reps=400)
    assert results.cov_type == "parametric" and "count as only 1.0" in " ".join(results.notes)
    assert code in [note.code for note in results.record.notes]
    variance = sum((w @ w) / w.sum() ** 2 for w in (weights[:15], weights[15:]))
    assert_allclose(results.bse["D"], np.sqrt(CHANGE * variance), rtol=0.25)
    with pytest.warns(ife.IFEWarning, match="the bootstrap is unreliable"):
        assert model.fit(cov_type="bootstrap", reps=10).df_resid_inference == 1


def test_one_large_cluster_is_left_out_and_counts_as_one():
    data = block(80, 40).assign(state=lambda d: d["unit"].clip(lower=25))
    with pytest.warns(ife.IFEWarning, match="15 treated clusters, which count as 1.0 equal"):
        results = treated_model(PLAIN, data).fit(cov_kwds={"groups": "state"})
    assert (results.cov_type, results.df_resid_inference) == ("jackknife", 1)


def test_each_group_has_its_own_count():
    data = block(60, 24).eval("half = unit < 12")
    with pytest.warns(ife.IFEWarning, match="which count as"):
        results = treated_model(PLAIN, data, weights=1 + 99.0 * (data["unit"] == 0)).fit(
            cov_type="jackknife"
        )
    frame = results.att_by("half")
    even = stats.ttest_ind(*(stats.zscore(np.arange(n), ddof=1) for n in (12, 36)), equal_var=False)
    quantiles = (frame["ci_upper"] - frame["estimate"]) / frame["std_err"]
    assert_allclose(quantiles, stats.t.isf(0.025, [int(even.df), 1]))


def test_matched_pairs_are_resampled_whole():
    data = block(40, 20).eval("group = unit % 20")
    model, differences = treated_model(BY_GROUP, data), np.subtract(*changes(data).reshape(2, 20))
    results = model.fit(cov_type="jackknife")
    assert_allclose(results.bse["D"], stats.sem(differences), rtol=1e-6)
    assert results.df_resid_inference == 19 and "jackknife by group" in str(results.summary())
    by_hand = model.fit(reps=30, cov_kwds={"groups": "group"})
    assert_allclose(model.fit(reps=30).bse, by_hand.bse)


def test_draws_that_memory_cannot_hold_are_refused():
    with pytest.raises(ife.IFEError, match="limit is 100,000"):
        treated_model(PLAIN, block(1000, 100)).fit(reps=10**6)


def test_simulated_errors_of_a_left_out_point_are_those_of_fitting_without_it():
    """The event study takes them from the whole fit's draws, which is exact without factors."""
    results = treated_model(PLAIN, SMALL.query("unit > 8"), weights="by_unit").fit(reps=50)
    point, test = results.event_study((-1, -1)).iloc[0], results.pretrend_test(1)
    assert results.cov_type == "parametric"
    assert_allclose(point[["estimate", "std_err"]].tolist(), [test.estimate, test.std_err], 1e-4)


def test_with_factors_an_outcomes_weight_is_its_derivative():
    """So it is where the residuals are small, since the factors then hardly move."""
    rng, data = np.random.default_rng(0), block(15, 3)
    exact = np.outer(rng.normal(size=15), rng.normal(size=10)).ravel()

    def fitted(outcome):
        model = treated_model(
            f"{PLAIN} | factors(1)", data.assign(y=outcome), weights=1 + data["unit"]
        )
        return model.fit(penalty=0, cov_type="none")

    results = fitted(exact + 1e-5 * data["y"])
    whole = (panel := panel_of(results.record)).reopened(results.record)
    targets = panel.means([panel.treated - 1]).targets(slice(None), whole.split.imputable)
    weights = influence(whole.split, targets, *whole.columns).ravel()
    assert_allclose(results.params["D"], weights @ (1e-5 * data["y"]), rtol=1e-3)


def test_placebos_do_not_take_matched_groups_for_clusters():
    data = block(40, 10).eval("group = unit % 10")
    results = treated_model(BY_GROUP, data).fit(cov_type="none")
    assert "30 never-treated units" in str(results.placebo(3, progress=False))
