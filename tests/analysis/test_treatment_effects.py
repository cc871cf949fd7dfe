"""Effects by event time and group, the tests on withheld cells, and `IFECT`'s reports."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from treatment_support import SMALL, TWO_WAY, effect, treated_model

import ife
from ife.datasets.treated import simulate_treatment
from ife.inference import replicates

PLAIN = "y ~ x1 | unit + period"


@pytest.fixture(scope="module")
def results():
    return treated_model(TWO_WAY, SMALL).fit(reps=40, penalty=0)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


@pytest.mark.parametrize("column", ["unit", "period", "region"])
def test_groups_average_the_gaps(results, column):
    gaps = (SMALL["y"] - results.counterfactual)[SMALL["D"] == 1].groupby(SMALL[column])
    frame = results.att_by(column)
    assert frame.index.equals(gaps.mean().index) and frame["count"].equals(gaps.size())
    assert_allclose(frame["estimate"], gaps.mean(), rtol=1e-9)
    assert frame.attrs["cov_type"] == ("parametric" if column == "unit" else "bootstrap")
    assert (frame["std_err"] > 0).all()


def test_cohorts_by_event_time(results):
    treated = SMALL.assign(gap=results.resid).query("D == 1")
    cohort = treated.groupby("unit")["period"].transform("min")
    expected = treated.groupby([cohort, treated["period"] - cohort])["gap"].mean()
    frame = results.att_by(["cohort", "event_time"])
    assert frame.index.names == ["cohort", "event_time"] and frame.index.equals(expected.index)
    assert_allclose(frame["estimate"], expected, rtol=1e-9)


def test_one_group_is_the_average_effect_from_the_same_draws(results):
    row = results.att_by(np.zeros(len(SMALL))).iloc[0]
    expected = [results.params["D"], results.bse["D"], *results.conf_int().loc["D"]]
    assert_allclose(row[["estimate", "std_err", "ci_lower", "ci_upper"]], expected, rtol=1e-9)


def test_a_lone_unit_gets_no_resampled_error_and_unlabelled_rows_a_group(results):
    labels = SMALL["unit"].map({1: "first", 2: "next", 3: "next"})
    frame = results.att_by(labels)
    assert frame["units"].tolist() == [1, 2, 9] and frame["count"].sum() == results.n_treated_rows
    assert frame["std_err"].isna().tolist() == [True, False, False]
    assert results.att_by(labels, cov_type="parametric")["std_err"].notna().all()


def test_points_before_treatment_are_left_out_or_labelled(results):
    left_out, inside = (results.event_study((-1, 2), in_sample=flag) for flag in (False, True))
    assert not left_out["in_sample"].any() and inside["in_sample"].tolist() == [1, 0, 0, 0]
    columns = ["estimate", "std_err", "count"]
    assert_allclose(left_out.loc[0:, columns], inside.loc[0:, columns], rtol=1e-9)
    test = results.pretrend_test(1)
    assert_allclose(left_out[["estimate", "std_err"]].loc[-1], [test.estimate, test.std_err])
    assert left_out.loc[-1, "std_err"] > inside.loc[-1, "std_err"]
    assert (left_out["band_upper"] > left_out["ci_upper"]).all()


@pytest.mark.parametrize(("spread", "tests"), [(np.eye(6), 6), (np.ones((3, 6)), 1)])
def test_the_band_of_independent_and_of_identical_points(spread, tests):
    expected = stats.norm.ppf((1 + 0.95 ** (1 / tests)) / 2)
    assert_allclose(replicates.simultaneous_quantile(spread, 0.05, 0), expected, rtol=0.02)


def test_bootstrap_counts_give_a_mean_its_unbiased_variance():
    values, kinds = np.random.default_rng(0).normal(size=9), np.repeat([0, 1, 2], [5, 3, 1])
    counts = replicates.bootstrap_counts(kinds, 20_000, 0)
    assert_allclose(counts[:, 5:].sum(axis=1), 4)  # the lone reversing unit joins the treated
    assert_allclose((counts[:, 5:] @ values[5:] / 4).var(), values[5:].var(ddof=1) / 4, rtol=0.05)


@pytest.mark.parametrize(("test", "shift"), [("pretrend_test", -1), ("carryover_test", 1)])
def test_withheld_cells_show_an_effect_that_leaks(test, shift):
    data = simulate_treatment(30, 25, n_treated=12, duration=2)
    leaks = data.groupby("unit")["D"].shift(shift, fill_value=0) * (1 - data["D"])
    clean, leaky = (
        getattr(treated_model(TWO_WAY, frame).fit(cov_type="jackknife"), test)(2, margin=1.5)
        for frame in (data, data.assign(y=data["y"] + 6 * leaks))
    )
    assert_allclose(leaky.estimate - clean.estimate, 3, rtol=1e-6)
    assert leaky.pvalue < 1e-3 < clean.pvalue and leaky.joint_pvalue < 1e-3 < clean.joint_pvalue
    assert clean.equivalence_pvalue < 0.05 < 0.95 < leaky.equivalence_pvalue
    assert clean.joint_equivalence_pvalue < leaky.joint_equivalence_pvalue
    assert f"{leaky.estimate:.3f}" in str(leaky) and "tabular" in leaky.to_latex()


def test_the_joint_test_of_one_period_is_its_t_test(results):
    test = results.pretrend_test(1)
    assert_allclose([test.joint_statistic, test.joint_pvalue], [test.statistic**2, test.pvalue])


def test_sensitivity_gives_each_counts_own_fit():
    fit = treated_model(TWO_WAY, SMALL).fit(penalty=0, cov_type="none")
    expected = [effect(SMALL, f"{PLAIN} | factors({rank})") for rank in range(3)]
    assert_allclose(fit.factor_sensitivity(range(3)).frame["D"], expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.carryover_test(), "no carry-over to test"),
        (lambda r: r.pretrend_test(14), "Withhold fewer periods"),
        (lambda r: r.pretrend_test(margin=-1), "positive number"),
        (lambda r: r.event_study((20, 30)), "They run from -13 to 5"),
        (lambda r: r.event_study(5), "first and a last"),
        (lambda r: r.att_by("regoin"), "Did you mean 'region'"),
        (lambda r: r.plot_counterfactual(99), "no unit 99"),
    ],
)
def test_refusals(results, call, message):
    with pytest.raises(ife.IFEError, match=message):
        call(results)


def test_summary_table_and_hypotheses(results):
    text = str(results.summary())
    assert "bootstrap by unit (40 draws)" in text and f"{results.params['D']:.4f}" in text
    dummy = ife.IFE.from_formula("y ~ D + x1 | unit + period", SMALL).fit()
    table = str(ife.table([dummy, results]))
    assert f"{results.params['D']:.3f}" in table and "2, IFECT" in table
    assert_allclose(results.t_test("D = 0").pvalue, results.pvalues["D"])


def test_plots_show_the_frames(results, ax):
    results.plot_event_study((-1, 2), ax)
    drawn = np.concatenate([line.get_ydata() for line in ax.lines if line.get_marker() == "o"])
    assert_allclose(drawn, results.event_study((-1, 2))["estimate"])

    ax.clear()
    observed, imputed = (line.get_ydata() for line in results.plot_counterfactual(ax=ax).lines)
    assert_allclose(observed - imputed, results.event_study(in_sample=True)["estimate"], atol=1e-9)

    ax.clear()
    imputed = results.plot_counterfactual(3, ax).lines[1].get_ydata()
    assert_allclose(imputed, results.counterfactual[SMALL["unit"] == 3])

    for owner in (results, results.model):
        ax.clear()
        cells = pd.Series(owner.plot_treatment(ax).images[0].get_array().ravel()).value_counts()
        assert (cells[1], cells[4]) == (SMALL["D"].sum(), 30 * 16 - len(SMALL))
