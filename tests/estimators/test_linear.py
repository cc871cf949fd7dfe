"""Least squares: joint effects, exact fits, and data in extreme units."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import DYNAMIC, assert_same_fit, fit, incidental_design, model, reference, residuals

import ife

DATA = reference("dynamic")
CLEAN = fit(DYNAMIC, DATA)


def test_joint_effects_equal_projected_ones_on_a_balanced_panel():
    data = reference("balanced_long")
    for effects in ("unit", "period", "unit + period", "unit[period] + period"):
        built = model(f"y ~ x1 + x2 | {effects} | factors(2)", data)
        assert_allclose(
            built.fit(additive="joint").params_uncorrected,
            built.fit().params_uncorrected,
            rtol=1e-7,
        )


@pytest.mark.parametrize(
    "effects", ["unit + period", "unit[period] + period", "unit[a, b]", "period", "1"]
)
@pytest.mark.parametrize("n_factors", [0, 1])
def test_joint_effects_are_least_squares_with_dummies(effects, n_factors):
    data = reference("attrition").eval("a = sin(period)").eval("b = period ** 2")
    results = fit(
        f"y ~ x1 + x2 | {effects} | factors({n_factors})",
        data,
        additive="joint",
        penalty=0,
        debias=False,
    )
    ones = np.ones(len(data))
    slopes = [data["period"]] * ("[period]" in effects) + [data["a"], data["b"]] * ("[a" in effects)
    by_unit, by_period = [ones, *slopes] * ("unit" in effects), [ones] * effects.endswith("period")
    design = np.column_stack([incidental_design(results, data, by_unit, by_period), ones])
    x = residuals(data[["x1", "x2"]], design)
    bread = np.linalg.inv(x.T @ x)
    errors = residuals(data["y"] - data[["x1", "x2"]] @ results.params, design)
    own = 50 * (n_factors + len(by_unit)) + 24 * (n_factors + len(by_period))
    assert results.df_resid == len(data) - own - 2
    assert_allclose(results.params, bread @ x.T @ data["y"], rtol=1e-6)
    assert_allclose(results.resid, errors, atol=1e-5)
    covariance = bread @ (x.T * errors**2) @ x @ bread * len(data) / results.df_resid
    assert_allclose(results.cov_params(), covariance, rtol=1e-5)


@pytest.mark.parametrize("n_factors", [0, 1, 2])
def test_exact_fit_says_so(n_factors):
    data = DATA.assign(y=2 * DATA["x1"] + DATA["unit"])
    with pytest.warns(ife.IFEWarning, match="fit is exact"):
        results = fit(f"y ~ x1 | unit + period | factors({n_factors})", data)
    assert results.params["x1"] == pytest.approx(2) and np.isfinite(results.bse).all()


OPTIONS = [
    {},
    {"additive": "joint", "feedback": "implied", "cov_type": "cluster"},
    {"method": "nuclear"},
]
UNSCALED = [fit(DYNAMIC, DATA, **options) for options in OPTIONS]


@given(st.sampled_from([-9, -3, 0, 4, 9]), st.sampled_from([-9, 0, 9]), st.integers(0, 2))
def test_units_only_rescale_the_results(y_power, x_power, choice):
    data = DATA.assign(y=DATA["y"] * 10.0**y_power, x1=DATA["x1"] * -(10.0**x_power))
    results, clean, ratio = (
        fit(DYNAMIC, data, **OPTIONS[choice]),
        UNSCALED[choice],
        -(10.0 ** (y_power - x_power)),
    )
    assert_allclose(results.params / [ratio, 1], clean.params, rtol=1e-6)
    assert_allclose(results.pvalues, clean.pvalues, rtol=1e-3)
    assert_allclose(results.long_run("x1")["z"].abs(), clean.long_run("x1")["z"], rtol=1e-6)
    joint = results.wald_test(f"x1 = {0.9 * ratio}, L(y,1) = 0.4")
    assert joint.statistic == pytest.approx(
        clean.wald_test("x1 = 0.9, L(y,1) = 0.4").statistic, rel=1e-5
    )


@pytest.mark.parametrize("power", [-9, 9])
def test_em_in_extreme_units(power):
    results = fit(DYNAMIC, DATA.assign(x1=DATA["x1"] * 10.0**power), method="em")
    assert (np.abs(results.params * [10.0**power, 1] - CLEAN.params) < 0.02 * CLEAN.bse).all()


def test_large_levels_are_absorbed_without_loss():
    data = DATA.assign(x1=DATA["x1"] + 1e9, y=DATA["y"] + 1e4 * DATA["unit"] + 1e3 * DATA["period"])
    assert_same_fit(fit(DYNAMIC, data), CLEAN, 1e-5)
