"""Anticipation, and the balanced and the cumulative event study with their covariance."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import dummies
from treatment_support import EACH_METHOD, SMALL, TWO_WAY, treated_model

import ife
from ife.datasets.treated import simulate_treatment

PLAIN = "y ~ 1 | unit + period"
ONSET = SMALL["unit"].map(SMALL.query("D == 1").groupby("unit")["period"].min())
SINCE = SMALL["period"] - ONSET


@pytest.fixture(scope="module")
def results():
    return treated_model(PLAIN, SMALL).fit(reps=30)


@pytest.mark.parametrize("options", EACH_METHOD, ids=lambda options: options["method"])
def test_anticipation_is_an_earlier_treatment_that_is_averaged_apart(options):
    data = SMALL.assign(y=SMALL["y"] + 5 * SINCE.between(-2, -1))
    results = treated_model(TWO_WAY, data, weights="by_unit").fit(
        **options, anticipation=2, cov_type="none"
    )
    earlier = treated_model(TWO_WAY, data.assign(D=1 * (SINCE >= -2)), weights="by_unit")
    gaps = earlier.fit(**options, cov_type="none").resid
    assert_allclose(results.resid, gaps, atol=1e-6)

    def mean(rows):
        return np.average(gaps[rows], weights=SMALL["by_unit"][rows])

    assert_allclose(results.params["D"], mean(SINCE >= 0), rtol=1e-6)
    assert_allclose(results.anticipation_effect()["estimate"], mean(SINCE.between(-2, -1)), 1e-6)
    events = results.event_study((-3, 0))
    assert events["anticipation"].tolist() == [False, True, True, False]
    assert_allclose(events["estimate"].loc[-2:], [mean(SINCE.eq(e)) for e in (-2, -1, 0)], 1e-6)
    assert abs(events.loc[-3, "estimate"]) < 2 and not events["in_sample"].any()
    assert results.pretrend_test(2).frame.index.tolist() == [-4, -3]


def test_anticipation_is_reported_as_the_test_on_those_periods_finds_it(results):
    fitted = results.model.fit(anticipation=2, reps=30)
    row, test = fitted.anticipation_effect().iloc[0], results.pretrend_test(2)
    assert_allclose(row[["estimate", "std_err"]], [test.estimate, test.std_err], rtol=1e-8)
    fitted.remove_data()
    loaded = pickle.loads(pickle.dumps(fitted))
    assert f"{test.estimate:.4g}" in str(loaded.summary())
    assert loaded.anticipation_effect().iloc[0].equals(row)
    assert loaded.event_study(in_sample=True).loc[-3:-2, "in_sample"].tolist() == [True, False]
    assert loaded.event_study(cumulative=True).index[0] == 0


def test_anticipation_counts_calendar_steps_before_every_spell():
    data = simulate_treatment(24, 14, n_treated=0).eval("D = unit <= 12 and period in [6, 11]")
    data = data.query("period != 4")
    kept = data.query("unit > 12 or period not in [5, 6, 7, 9, 10, 11, 12]")
    gaps = data["y"] - smf.ols("y ~ C(unit) + C(period)", kept).fit().predict(data)
    dated = data.assign(period=pd.to_datetime((2000 + data["period"]).astype(str)))
    results = treated_model(PLAIN, dated).fit(anticipation=2, carryover=1, cov_type="none")
    assert_allclose(results.resid, gaps, atol=1e-8)
    assert results.anticipation_effect()["count"].item() == 12 * 3
    # Periods 8 and 13 are tested; 9 and 10 anticipate the second spell.
    assert results.carryover_test(2).frame["count"].tolist() == [24, 12]


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.parametrize("groups", ["unit", "pair"])
def test_the_covariance_is_the_jackknife_of_regressions_on_dummies(balanced, groups):
    data, times = SMALL.assign(pair=SMALL["unit"] // 2), range(-3, 3)
    design = np.hstack([dummies(data["unit"]), dummies(data["period"])])
    y, w = data["y"].to_numpy(), data["by_cell"].to_numpy()
    is_whole = SINCE.isin(times).groupby(data["unit"]).transform("sum") == len(times)
    assert 0 < is_whole.sum() < SINCE.notna().sum()

    def study(rows):
        found = []
        for time in times:
            weighted = design.T * (w * (rows & ~(SINCE >= -1) & SINCE.ne(time))).to_numpy()
            gaps = y - design @ np.linalg.lstsq(weighted @ design, weighted @ y, rcond=1e-11)[0]
            averaged = rows & SINCE.eq(time) & (is_whole | (not balanced))
            found.append(np.average(gaps, weights=w * averaged))
        return np.array(found)

    left_out = np.array([study(data[groups] != group) for group in data[groups].unique()])
    expected = np.cov(left_out.T, ddof=0) * (len(left_out) - 1)
    results = treated_model(PLAIN, data, weights="by_cell").fit(
        cov_type="jackknife", cov_kwds={"groups": groups}, anticipation=1
    )
    frame = results.event_study((-3, 2), balanced=balanced)
    assert_allclose(frame["estimate"], study(data["unit"] > 0), atol=1e-6)
    # A draw stops within 1e-10 of its minimum, and so within the root of that of its solution.
    assert_allclose(results.event_study_cov((-3, 2), balanced=balanced), expected, atol=1e-5)
    assert (frame["count"].nunique() == 1) == balanced

    sums, adds = results.event_study((-3, 2), balanced=balanced, cumulative=True), np.tri(3)
    assert_allclose(sums["estimate"], frame["estimate"].loc[0:].cumsum(), rtol=1e-9)
    assert_allclose(sums["std_err"] ** 2, np.diag(adds @ expected[3:, 3:] @ adds.T), rtol=1e-5)


@pytest.mark.parametrize("options", EACH_METHOD, ids=lambda options: options["method"])
def test_the_covariance_goes_with_the_table_under_each_method(options):
    data = simulate_treatment(24, 12, n_treated=10)
    results = treated_model("y ~ 1 | unit + period | factors(1)", data).fit(**options, reps=12)
    for kind in ({}, {"balanced": True}, {"cumulative": True}):
        frame, covariance = (
            member((-2, 1), **kind) for member in (results.event_study, results.event_study_cov)
        )
        assert covariance.index.equals(frame.index) and covariance.columns.equals(frame.index)
        assert_allclose(np.diag(covariance), frame["std_err"] ** 2, rtol=1e-9)
        assert np.linalg.eigvalsh(covariance).min() > 0
    plain = results.event_study_cov((-2, 1)).loc[0:, 0:].to_numpy()
    assert_allclose(covariance.loc[1, 1], plain.sum(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:With only")
def test_the_last_sum_of_a_block_is_the_average_effect_times_its_length():
    data = simulate_treatment(20, 10, n_treated=0).eval("D = unit <= 6 and period > 6")
    results = treated_model(PLAIN, data).fit(cov_type="bootstrap", reps=20)
    last = results.event_study((3, 3), cumulative=True)
    expected = [results.params["D"], *results.conf_int().loc["D"]]
    assert_allclose(last[["estimate", "ci_lower", "ci_upper"]].loc[3], np.multiply(expected, 4))


def test_sums_say_which_event_times_they_lack():
    data = simulate_treatment(30, 10, n_treated=0).eval("D = unit <= 12 and period > 6")
    results = treated_model(PLAIN, data.query("period != 8")).fit(cov_type="none")
    with pytest.warns(ife.IFEWarning, match="event times '1', so the sums lack"):
        assert results.event_study(cumulative=True).index.tolist() == [0, 2, 3]


def test_balance_is_by_spell_and_by_default_on_the_window_that_all_reach():
    data = simulate_treatment(30, 14, n_treated=0)
    data = data.eval("D = unit <= 12 and period in [4, 5, 6, 11]")
    results = treated_model(PLAIN, data).fit(cov_type="none")
    first = results.resid[(data["unit"] <= 12) & data["period"].between(4, 5)]
    frame = results.event_study((0, 1), balanced=True)
    assert_allclose(frame["estimate"], first.groupby(data["period"]).mean())
    assert results.event_study(balanced=True)["count"].to_dict() == dict.fromkeys(range(-3, 1), 24)


def test_balance_drops_the_units_that_cannot_spare_a_period():
    data = simulate_treatment(30, 12, n_treated=0)
    data = data.eval("D = (unit <= 4 and period > 5) or (unit <= 12 and period > 8)")
    results = treated_model(PLAIN, data).fit(min_untreated=5, cov_type="none")
    assert results.event_study((-1, 0))["units"].tolist() == [8, 12]
    assert results.event_study((-1, 0), balanced=True)["units"].tolist() == [8, 8]


def test_the_plot_takes_the_same_arguments(results):
    ax = results.plot_event_study((-2, 2), cumulative=True, balanced=True)
    plt.close("all")
    expected = results.event_study((-2, 2), cumulative=True, balanced=True)["estimate"]
    assert_allclose(ax.lines[0].get_ydata(), expected)
    assert ax.get_ylabel() == "Cumulative effect on y"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.event_study((-13, 5), balanced=True), "narrower window"),
        (lambda r: r.event_study((-3, -1), cumulative=True), "must reach it"),
        (lambda r: r.event_study(balanced=(-3, 2)), "True or False"),
        (lambda r: r.event_study((0, 10**400)), "first and a last"),
        (lambda r: r.anticipation_effect(), "anticipation=k"),
        (lambda r: r.model.fit(anticipation=-1), "whole number"),
        (lambda r: r.model.fit(anticipation=99), "lower min_untreated or anticipation"),
    ],
)
def test_refusals(results, call, message):
    with pytest.raises(ife.IFEError, match=message):
        call(results)
