"""The counterfactual's path with its band, and controls in place of the treated units."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from treatment_support import EACH_METHOD, SMALL, treated_model

import ife
from ife.datasets.treated import simulate_treatment

PLAIN, ONE_FACTOR = "y ~ 1 | unit + period", "y ~ x1 | unit + period | factors(1)"
LONE = simulate_treatment(9, 12, n_treated=1, effect=6)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_units_that_come_and_go_make_no_trend():
    """Later cohorts have far higher levels, and nothing changes over time but for the effect."""
    data = simulate_treatment(30, 16, n_treated=12, missing=0.03)
    onset = data["unit"].map(data.query("D == 1").groupby("unit")["period"].min())
    data["y"] = 10 * onset.fillna(0) + 2 * data["D"] + 1e-3 * data["y"]
    results = treated_model(PLAIN, data).fit(reps=20)
    path, plain = results.counterfactual_path(), results.counterfactual_path(adjust=False)
    by_time = data.groupby(data["period"] - onset)["y"]
    assert_allclose(plain["observed"], by_time.mean())
    assert_allclose(path["observed"] + path["composition"], plain["observed"])
    assert np.ptp(plain["counterfactual"]) > 20 and np.ptp(path["counterfactual"]) < 0.02
    assert_allclose(path["observed"].loc[0], plain["observed"].loc[0], atol=0.02)
    assert path["units"].tolist() == by_time.size().tolist()

    ax = results.plot_counterfactual()
    assert_allclose(ax.lines[1].get_ydata(), path["counterfactual"])
    heights = np.array([bar.get_height() for bar in ax.containers[0]])
    assert_allclose(heights / heights.max(), path["units"] / 12)
    assert "composition" in ax.get_title()


def test_the_adjusted_counterfactual_is_a_regression_on_units_and_event_times():
    results = treated_model(ONE_FACTOR, SMALL, weights="by_unit").fit(cov_type="none")
    onset = SMALL["unit"].map(SMALL.query("D == 1").groupby("unit")["period"].min())
    rows = SMALL.assign(y=results.counterfactual, since=SMALL["period"] - onset).dropna()
    params = smf.wls("y ~ C(since) + C(unit)", rows, weights=rows["by_unit"]).fit().params
    path = results.counterfactual_path()["counterfactual"]
    assert_allclose(path.iloc[1:] - path.iloc[0], params.filter(like="since"), atol=1e-9)


@pytest.mark.parametrize("options", EACH_METHOD, ids=lambda options: options["method"])
def test_the_band_is_the_outcome_less_the_effects_interval(options):
    model = treated_model(ONE_FACTOR, SMALL, weights="by_unit")
    results = model.fit(**options, anticipation=1, reps=10)
    path, events = results.counterfactual_path(alpha=0.2), results.event_study((-1, 9), 0.2)
    assert path["ci_lower"].loc[:-2].isna().all()
    for end, other in (("ci_lower", "ci_upper"), ("ci_upper", "ci_lower")):
        assert_allclose((path["observed"] - path[end]).loc[-1:], events[other], rtol=1e-4)


def test_one_units_band_is_simulated_and_drawn_over_dates():
    data = SMALL.assign(period=pd.to_datetime((2000 + SMALL["period"]).astype(str)))
    results = treated_model(PLAIN, data).fit(reps=20)
    path, cells = results.counterfactual_path(3), results.att_by(["unit", "period"]).loc[3]
    assert_allclose((path["observed"] - path["ci_lower"]).dropna(), cells["ci_upper"])
    drawn = results.plot_counterfactual(3).collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([drawn.min(), drawn.max()], [path["ci_lower"].min(), path["ci_upper"].max()])
    assert results.counterfactual_path(30)["ci_lower"].isna().all()
    bare = results.model.fit(cov_type="none").plot_counterfactual()
    assert "no standard errors" in bare.get_title()


@pytest.mark.filterwarnings("ignore:The counterfactual is poorly")
@pytest.mark.parametrize("options", EACH_METHOD, ids=lambda options: options["method"])
def test_a_placebo_is_the_fit_in_which_that_control_is_treated_too(options):
    data = LONE.assign(w=1.0 + LONE["unit"] % 3)
    options = options | {"cov_type": "none", "anticipation": 1}
    found = treated_model(ONE_FACTOR, data, weights="w").fit(**options).placebo()
    assert found.frame.index.tolist() == list(range(1, 10))
    assert found.frame["treated"].tolist() == [True] + [False] * 8
    for unit in (1, 2, 9):
        both = data.assign(D=data["unit"].isin([1, unit]) & (data["period"] > 7))
        gaps = treated_model(ONE_FACTOR, both, weights="w").fit(**options).resid
        gaps = gaps[data["unit"] == unit].to_numpy()
        assert_allclose(found.gaps[unit], gaps, atol=1e-5)
        before, after = (np.sqrt(np.mean(part**2)) for part in (gaps[:6], gaps[7:]))
        expected = [gaps[7:].mean(), before, after, after / before]
        assert_allclose(found.frame.loc[unit].iloc[:4].astype(float), expected, rtol=1e-4)
    assert found.pvalue == (found.frame["ratio"] >= found.frame["ratio"].iloc[0]).mean()
    assert found.effect_pvalue == 1 / 9


def test_a_stand_in_lacks_the_treated_units_missing_rows():
    data = LONE.query("unit > 1 or period not in [2, 3, 12]")
    found = treated_model(PLAIN, data).fit(cov_type="none").placebo()
    both = data.query("unit != 4 or period not in [2, 3, 12]").eval(
        "D = unit in [1, 4] and period > 7"
    )
    gaps = treated_model(PLAIN, both).fit(cov_type="none").resid
    assert_allclose(found.gaps[4], gaps[both["unit"] == 4], atol=1e-9)


def test_sets_of_controls_take_the_dates_of_several_treated_units():
    data = simulate_treatment(8, 12, n_treated=2)
    results = pickle.loads(pickle.dumps(treated_model(PLAIN, data).fit(cov_type="none")))
    found = results.placebo()
    assert len(found.frame) == 1 + 15 and found.gaps.index.name == "event_time"
    assert_allclose(found.gaps.iloc[:, 0], results.event_study(in_sample=True)["estimate"], 0, 1e-9)
    assert_allclose(found.frame["estimate"].iloc[0], results.params["D"])
    first, second = found.frame.index[5]
    dates = data.query("D == 1").groupby("unit")["period"].min()
    onsets = data["unit"].map({**dates, first: dates[1], second: dates[2]})
    gaps = treated_model(PLAIN, data.assign(D=data["period"] >= onsets)).fit(cov_type="none").resid
    expected = gaps[data["unit"].isin([first, second]) & (data["period"] >= onsets)].mean()
    assert_allclose(found.frame["estimate"].iloc[5], expected)
    few, same, other = (results.placebo(4, seed=seed).frame for seed in (1, 1, 2))
    assert len(few) == 5 and few.equals(same) and not few.equals(other)


def test_whole_clusters_stand_in():
    data = simulate_treatment(25, 10, n_treated=0).eval("D = region == 1 and period > 6")
    results = treated_model(PLAIN, data).fit(cov_type="none", cov_kwds={"groups": "region"})
    found = results.placebo()
    means = data.groupby(["region", "period"], as_index=False)[["y", "D"]].mean()
    expected = treated_model("y ~ 1 | region + period", means, unit="region").fit(cov_type="none")
    assert found.frame.index[1] == (6, 7, 8, 9, 10) and "never-treated clusters" in str(found)
    assert_allclose(found.gaps, expected.placebo().gaps, atol=1e-9)


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
@pytest.mark.parametrize("method", ["ife", "likelihood"])
def test_order_labels_scale_and_saving_change_no_path_and_no_placebo(method):
    data = simulate_treatment(14, 14, n_treated=2, duration=2, missing=0.04).query("period != 3")
    data = data.eval("group = unit % 2").eval("w = 1.0 + unit % 3")
    other = data.sample(frac=1, random_state=0).eval("y = 100 * y + 7").eval("w = w / 50")
    other["unit"] = other["unit"].map("u{:02}".format)
    other["period"] = pd.to_datetime((2000 + other["period"]).astype(str))
    plain, changed = (
        treated_model("y ~ x1 | unit + group^period", frame, weights="w").fit(
            method, anticipation=1, carryover=1, reps=10
        )
        for frame in (data, other)
    )
    changed = pickle.loads(pickle.dumps(changed))
    columns = ["observed", "counterfactual", "ci_lower", "ci_upper"]
    paths = [results.counterfactual_path()[columns] for results in (plain, changed)]
    assert_allclose((paths[1] - 7) / 100, paths[0], atol=1e-3)
    assert_allclose(changed.placebo(3).gaps / 100, plain.placebo(3).gaps, atol=1e-3)


def test_placebos_that_cannot_be_imputed_are_counted():
    results = treated_model(PLAIN, LONE.query("unit != 5 or period < 8")).fit(cov_type="none")
    with pytest.warns(ife.IFEWarning, match="1 of 8 placebos failed"):
        found = results.placebo()
    assert 5 not in found.frame.index and "no p-value can be under 0.125" in str(found)


def test_an_exact_fit_before_treatment_scales_nothing():
    found = treated_model(PLAIN, LONE.query("period >= 7")).fit(cov_type="none").placebo()
    assert found.frame["ratio"].isna().all() and "not scaled" in str(found)
    assert found.rank == found.frame["rmse_after"].rank(ascending=False).iloc[0]


def test_the_plot_shows_all_gaps():
    found = treated_model(PLAIN, LONE).fit(cov_type="none").placebo()
    drawn = [line.get_ydata() for line in found.plot().lines[:9]]
    assert_allclose(np.roll(drawn, 1, axis=0), found.gaps.T)
    misfits = found.frame["rmse_before"]
    assert len(found.plot(max_misfit=1).lines) == (misfits <= misfits[1]).sum() + 1 < 10


def test_too_few_controls_are_refused():
    results = treated_model(PLAIN, SMALL.query("unit <= 20")).fit(cov_type="none")
    with pytest.raises(ife.IFEError, match="8 against 12"):
        results.placebo()
