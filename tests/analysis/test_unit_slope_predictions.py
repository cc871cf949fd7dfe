"""Predictions where each unit has its own slope, against least squares with dummies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import model

import ife

RNG, (UNITS, PERIODS) = np.random.default_rng(0), np.divmod(np.arange(8 * 16), 16)
DATA = pd.DataFrame({"unit": UNITS, "period": PERIODS, "x": RNG.normal(size=len(UNITS))})
DATA["oil"] = np.exp(RNG.normal(size=16))[PERIODS]
DATA["y"] = RNG.poisson(np.exp(2 + 0.2 * DATA["x"] + 0.02 * UNITS * DATA["oil"])) * 1.0
OLD = DATA.query("period not in (0, 6, 14, 15)").sample(frac=0.9, random_state=0)
SLOPES = {
    "oil": lambda d: [d["oil"]],
    "period": lambda d: [d["period"]],
    "log(oil), period, I(period**2)": lambda d: [np.log(d["oil"]), d["period"], d["period"] ** 2],
}


def design(data, slopes):
    own = [np.eye(8)[data["unit"]] * np.c_[v] for v in [np.ones(len(data)), *SLOPES[slopes](data)]]
    return np.column_stack([data["x"], *own])


@pytest.mark.parametrize("slopes", SLOPES)
def test_new_values_and_periods_follow_each_units_line(slopes):
    new = DATA.assign(oil=DATA["oil"] + np.arange(len(DATA)) % 3)
    found = model(f"y ~ x | unit[{slopes}]", OLD).fit(cov_type="HC0").get_prediction(new)
    expected = sm.OLS(OLD["y"], design(OLD, slopes)).fit("pinv", "HC0")
    expected = expected.get_prediction(design(new, slopes))
    assert_allclose(found.predicted_mean, expected.predicted_mean, rtol=1e-7)
    assert_allclose(found.se_mean, expected.se_mean, rtol=1e-6)


@pytest.mark.parametrize("slopes", ["oil", "period"])
def test_so_do_those_of_a_likelihood(slopes):
    new = DATA.assign(oil=DATA["oil"] + 1)
    found = model(f"y ~ x | unit[{slopes}]", OLD, ife.IFEGLM, family="poisson").fit(debias=False)
    expected = sm.GLM(OLD["y"], design(OLD, slopes), sm.families.Poisson()).fit()
    assert_allclose(found.predict(new), expected.predict(design(new, slopes)), rtol=1e-5)


def test_a_trend_on_dates_goes_on():
    def dated(data):
        return data.assign(period=pd.date_range("2001", periods=16, freq="QS")[data["period"]])

    by_date = model("y ~ x | unit[period]", dated(OLD)).fit().predict(dated(DATA))
    assert_allclose(by_date, model("y ~ x | unit[period]", OLD).fit().predict(DATA))


def test_without_the_variable_a_period_keeps_its_own_value():
    results = model("y ~ x | unit[oil]", OLD).fit()
    with pytest.warns(ife.IFEWarning, match="has not seen period"):
        found = results.predict(DATA.drop(columns="oil"))
    assert_allclose(found, results.predict(DATA).where(DATA["period"].isin(OLD["period"])))


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
@pytest.mark.parametrize("rest", ["+ period", "| factors(1)"])
def test_beside_a_periods_own_parameters_the_value_cannot_change(rest):
    results = model(f"y ~ x | unit[oil] {rest}", OLD).fit()
    assert_allclose(results.predict(OLD), results.fittedvalues)
    with pytest.raises(ife.IFEError, match="'oil' is not what it was for period"):
        results.predict(OLD.assign(oil=OLD["oil"] + 1))
