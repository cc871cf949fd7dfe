"""Lags and growth rates built by hand are recognised from their values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import EXTENDED, fit, lagged, two_way

import ife


@pytest.mark.parametrize(
    ("mixed", "plain"),
    [
        ("x1 + ly + L(ly)", "x1 + L(y,1:2)"),
        ("x1 + L(log(v))", "x1 + L(y)"),
        ("L(x1) + l2 + L(y)", "L(x1,1:2) + L(y)"),
        ("x1 + rounded", "x1 + L(y)"),
    ],
)
def test_lags_by_hand_mix_with_lags_in_the_formula(mixed, plain):
    found, expected = (
        two_way(mixed, EXTENDED.assign(rounded=EXTENDED["ly"].round(3))),
        two_way(plain),
    )
    assert_allclose(
        found.long_run("x1").iloc[:, :2], expected.long_run("x1").iloc[:, :2], rtol=1e-3
    )


def test_a_lag_by_hand_is_noticed_inside_a_term_and_without_a_calendar():
    assert two_way("x1 + ly:g").bandwidth == two_way("x1 + ly", outcome="diff(y)").bandwidth == 3
    assert two_way("x1 + z:g").bandwidth == 0
    with pytest.raises(ife.IFEError, match="ambiguous"):
        two_way("x1 + ly", EXTENDED.assign(period="wave " + EXTENDED["period"].astype(str)))


@pytest.mark.parametrize(
    ("growth", "regressors", "spelt_out"),
    [
        (EXTENDED["y"] - EXTENDED["ly"], "L(y)", "diff(y) ~ x1 + L(y)"),
        (100 * (EXTENDED["y"] - EXTENDED["ly"]), "ly", "diff(y) ~ x1 + L(y)"),
        (EXTENDED["y"] - EXTENDED["ly"], "L(y,2)", "diff(y) ~ x1 + L(y,2)"),
        (EXTENDED["y"] - lagged(EXTENDED, "y", 3), "L(y,3)", "diff(y,3) ~ x1 + L(y,3)"),
    ],
)
def test_growth_built_by_hand_feeds_back_through_the_lagged_level(growth, regressors, spelt_out):
    results = two_way(f"x1 + {regressors}", EXTENDED.assign(growth=growth), "growth")
    expected = fit(f"{spelt_out} | unit + period", EXTENDED)
    assert results.bandwidth == expected.bandwidth > 0
    assert_allclose(results.tvalues, expected.tvalues)
    assert_allclose(results.long_run("x1")["z"], expected.long_run("x1")["z"])


def test_growth_rate_feeds_back_through_the_lagged_log_level():
    data = EXTENDED.assign(rate=np.expm1((EXTENDED["y"] - EXTENDED["ly"]) / 10))
    assert two_way("x1 + L(y)", data, "rate").bandwidth > 0


def test_a_regressor_whose_change_drives_the_outcome_is_no_feedback():
    trend = np.sin(EXTENDED["period"] / 9 + EXTENDED["unit"])
    data = EXTENDED.assign(
        level=trend.groupby(EXTENDED["unit"]).cumsum(), out=trend + EXTENDED["z"] / 20
    )
    assert two_way("level", data, "out").bandwidth == 0
