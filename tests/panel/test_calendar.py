"""Time labels of every kind, their step, and the gaps between them."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import DYNAMIC, EXTENDED, assert_same_fit, fit, model, reference, two_way

import ife

DATA = reference("dynamic")
CLEAN = fit(DYNAMIC, DATA)
TWO_WAY = two_way("x1 + L(y)")


def dates(frequency, start="2001-01-01", **keywords):
    return pd.date_range(start, periods=40, freq=frequency, **keywords)


STEPS = np.arange(40)
TIMES = {
    "floats": (2000.0 + STEPS, "1"),
    "five years": (1900 + 5 * STEPS, "5"),
    "quarters as floats": (2000 + STEPS / 4, "0.25"),
    "months as rounded floats": ((2000 + STEPS / 12).round(2), None),
    "tenths": (0.1 * STEPS, "0.1"),
    "negative": (STEPS - 20, "1"),
    "quarterly periods": (pd.period_range("2001Q1", periods=40, freq="Q"), "1 quarter"),
    "yearly periods": (pd.period_range("1970", periods=200, freq="Y")[::5], "5 years"),
    "year starts": (dates("YS"), "1 year"),
    "quarter ends": (dates("QE"), "1 quarter"),
    "month ends": (dates("ME"), "1 month"),
    "business month ends": (dates("BME"), "1 month"),
    "the 30th, or the 28th": (
        pd.DatetimeIndex([pd.Timestamp("2001-01-30") + pd.DateOffset(months=m) for m in range(40)]),
        "1 month",
    ),
    "weeks": (dates("W"), "1 week"),
    "four weeks": (dates("4W"), "4 weeks"),
    "business days": (dates("B"), "1 business day"),
    "days across daylight saving": (dates("D", "2001-03-15", tz="Europe/Berlin"), "1 day"),
    "hours across daylight saving": (dates("h", "2001-10-27 20:00", tz="Europe/Berlin"), "1 hour"),
    "months in a time zone": (dates("MS", tz="Asia/Tokyo"), "1 month"),
    "date objects": (dates("MS").date, "1 month"),
    "durations": (pd.to_timedelta(STEPS, "D"), "86400"),
    "ISO text": (dates("MS").strftime("%Y-%m-%d"), "1 month"),
    "ISO text with offsets": (dates("D", "2001-03-15", tz="Europe/Berlin").astype(str), "1 day"),
    "quarter text": (pd.period_range("2001Q3", periods=40, freq="Q").astype(str), "1 quarter"),
    "month text": ([f"{2001 + m // 12}m{m % 12 + 1}" for m in STEPS], "1 month"),
    "number text": (STEPS.astype(str), "1"),
    "ordered categories": (
        pd.Categorical.from_codes(STEPS, [f"wave {s}" for s in STEPS], True),
        "1 category",
    ),
}
GAPPED = DATA[DATA["period"] != 9]
GAPPED_FIT = fit(DYNAMIC, GAPPED)


@pytest.mark.parametrize("kind", TIMES)
def test_kinds_of_time_keep_a_period_that_no_unit_has(kind):
    labels, step = TIMES[kind]
    data = GAPPED.assign(period=pd.Series(labels).iloc[GAPPED["period"]].set_axis(GAPPED.index))
    results = fit(DYNAMIC, data.sample(frac=1, random_state=0))
    assert_same_fit(results, GAPPED_FIT)
    assert step is None or f"Time step: {step} Missing" in " ".join(str(results.summary()).split())
    rows = GAPPED_FIT.fittedvalues.index[:30]
    assert_allclose(results.predict(data.loc[rows]), GAPPED_FIT.fittedvalues[rows], atol=1e-6)


def test_arrow_and_polars_dates():
    data = GAPPED.assign(period=dates("ME", tz="America/New_York")[GAPPED["period"]])
    assert_same_fit(fit(DYNAMIC, data.convert_dtypes(dtype_backend="pyarrow")), GAPPED_FIT)
    assert_same_fit(
        fit(DYNAMIC, pl.from_pandas(data).with_columns(pl.col("period").dt.date())), GAPPED_FIT
    )


AMBIGUOUS = {
    "yyyymm": [int(text) for text in dates("MS").strftime("%Y%m")],
    "yyyymmdd": [int(text) for text in dates("MS").strftime("%Y%m%d")],
    "yyyyq": [10 * (2001 + q // 4) + q % 4 + 1 for q in STEPS],
    "yyyy.q": [2001 + q // 4 + (q % 4 + 1) / 10 for q in STEPS],
    "uneven": 1900 + np.resize([2, 3, 5], 40).cumsum(),
    "cannot be told": dates("MS").strftime("%d/%m/%Y"),
}


@pytest.mark.parametrize("kind", AMBIGUOUS)
def test_ambiguous_steps_are_refused_only_where_needed(kind):
    data = DATA.assign(period=np.array(AMBIGUOUS[kind])[DATA["period"]])
    with pytest.raises(ife.IFEError, match=f"'period' is ambiguous.*{kind}"):
        model(DYNAMIC, data)
    static = "y ~ x1 | unit + period | factors(1)"
    assert_same_fit(fit(static, data), fit(static, DATA))
    for options in ({"bandwidth": 2}, {"cov_type": "HAC"}):
        with pytest.raises(ife.IFEError, match="ambiguous"):
            fit(static, data, **options)
    if kind != "cannot be told":
        assert_same_fit(model(DYNAMIC, data, time_step="rank").fit(), CLEAN)


def test_time_step_can_be_set():
    closed = GAPPED.assign(period=GAPPED["period"].rank(method="dense"))
    assert_same_fit(model(DYNAMIC, GAPPED, time_step="rank").fit(), fit(DYNAMIC, closed))
    twice = "y ~ x1 + L(y,2) | unit + period | factors(1)"
    for times, step in [
        (DATA["period"] * 2, 1),
        (dates("2QS")[DATA["period"]], "Q"),
        (dates("2D")[DATA["period"]], datetime.timedelta(days=1)),
    ]:
        results = model(twice, DATA.assign(period=times), time_step=step).fit(debias=False)
        assert_same_fit(results, fit(DYNAMIC, DATA, debias=False))
    for step, message in [(2, "not a whole number of steps"), (-1, "positive"), ("Q", "positive")]:
        with pytest.raises(ife.IFEError, match=message):
            model(DYNAMIC, DATA, time_step=step)


def with_times(labels):
    return EXTENDED.assign(period=pd.Index(labels)[EXTENDED["period"]])


@pytest.mark.parametrize(
    "labels",
    [
        pd.bdate_range("2000-01-03", periods=26).to_period("D"),
        pd.date_range("2000", periods=26, freq="2B"),
        pd.date_range("2000", periods=26, freq="WOM-3FRI"),
    ],
)
def test_regular_calendars(labels):
    assert_same_fit(two_way("x1 + L(y)", with_times(labels)), TWO_WAY)


@pytest.mark.parametrize(
    "labels",
    [
        pd.bdate_range("2020-01-14", periods=26).strftime("%Y%m%d").astype(int),
        pd.period_range("1995-01", periods=26, freq="M").strftime("%y%m").astype(int),
        pd.Categorical(np.arange(26).astype(str), ordered=True),
    ],
)
def test_doubtful_calendars(labels):
    with pytest.raises(ife.IFEError, match="ambiguous"):
        two_way("x1 + L(y)", with_times(labels))


def test_annual_then_biennial_waves_are_warned_about():
    data = with_times([*range(1981, 1997), *range(1998, 2018, 2)])
    with pytest.warns(ife.IFEWarning, match="uneven.*10 of 25 have no predecessor"):
        results = two_way("x1 + L(y)", data)
    assert_same_fit(results, two_way("x1 + L(y)", data, time_step=1))
