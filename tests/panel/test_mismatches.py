"""Rows and periods that only seem to belong together."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import EXTENDED, assert_same_fit, two_way

import ife

DATA = EXTENDED.assign(pop=np.where(EXTENDED["unit"] < 20, 20.0, 1.0), state=EXTENDED["unit"] // 5)
LATE = DATA[DATA["period"] > 12]
GAPPED = DATA[DATA["period"] != 9]
DYNAMIC = two_way("L(x1)", GAPPED)


@pytest.mark.parametrize("names", [("id", "qdate"), ("row", "column")])
def test_an_index_against_the_order_of_the_effects(names):
    unit, time = names
    data = GAPPED.rename(columns={"unit": unit, "period": time}).set_index([time, unit])
    formula = f"y ~ L(x1) | {unit} + {time}"
    with pytest.raises(ife.IFEError, match=f"unit='{unit}', time='{time}'"):
        ife.IFE.from_formula(formula, data)
    assert_same_fit(ife.IFE.from_formula(formula, data, unit=unit).fit(), DYNAMIC)


def test_a_single_effect_against_the_index():
    with pytest.raises(ife.IFEError, match="unit='unit', time='period'"):
        ife.IFE.from_formula("y ~ L(x1) | unit", DATA.set_index(["period", "unit"]))


@pytest.mark.parametrize(
    ("frame", "arguments"),
    [
        (LATE.reset_index(drop=True), {"weights": DATA["pop"]}),
        (LATE.reset_index(drop=True), {"weights": 1 / DATA["pop"].rename(None)}),
        (LATE.reset_index(drop=True), {"subset": DATA["unit"] < 30}),
        (LATE.reset_index(drop=True).sample(frac=1, random_state=0), {"subset": DATA["z"] > 0}),
        (LATE.reset_index(drop=True).query("z > 0"), {"weights": DATA["pop"]}),
        (DATA.sort_values("period", ignore_index=True), {"weights": DATA["pop"]}),
        (DATA.sort_values("z", ignore_index=True), {"weights": DATA.sort_values("z")["v"]}),
    ],
)
def test_a_series_from_another_frame_is_refused(frame, arguments):
    with pytest.raises(ife.IFEError, match=r"is a Series.*Pass a column name"):
        two_way("x1", frame, **arguments)


def test_groups_and_offsets_from_another_frame_are_refused():
    late, formula = LATE.reset_index(drop=True), "b ~ x1 | unit + period"
    with pytest.raises(ife.IFEError, match="`groups` is a Series"):
        two_way("x1", late).model.fit(cov_type="cluster", cov_kwds={"groups": DATA["state"]})
    with pytest.raises(ife.IFEError, match="`exposure` is a Series"):
        ife.IFEGLM.from_formula(formula, late, family="poisson", exposure=DATA["v"])


@pytest.mark.parametrize("regressors", ["x1", "L(x1)"])
def test_groups_from_before_a_sort_are_refused(regressors):
    results = two_way(regressors, DATA.sort_values("z", ignore_index=True))
    with pytest.raises(ife.IFEError, match="`groups` is a Series"):
        results.get_robustcov_results("cluster", groups=DATA["state"])


def test_a_series_that_may_be_from_another_frame_is_warned_about():
    with pytest.warns(ife.IFEWarning, match="same row numbers are other rows"):
        two_way("x1", LATE.reset_index(drop=True).query("z > -1"), subset=DATA["unit"] < 30)


def test_a_series_on_the_rows_own_labels_is_aligned():
    for frame in (LATE, LATE[::-1]):
        for weights in (DATA["pop"], 2 * DATA["pop"], DATA["pop"].rename(None)[::-1]):
            assert_same_fit(
                two_way("x1", frame, weights=weights), two_way("x1", LATE, weights="pop")
            )
    first = DATA[DATA["unit"] < 30]
    assert_same_fit(two_way("x1", first, weights=DATA["v"]), two_way("x1", first, weights="v"))
    halves = DATA[:1000].assign(early=np.arange(1000) < 500)
    assert_same_fit(two_way("x1", halves, subset=~halves["early"]), two_way("x1", halves[500:]))


def test_data_without_an_index_take_a_series_by_position():
    mixed = DATA.sample(frac=1, random_state=0)
    expected = two_way("x1", weights="v")
    arrays = (mixed[name].to_numpy() for name in ("y", "x1", "unit", "period"))
    assert_same_fit(ife.IFE(*arrays, effects="both", weights=mixed["v"]).fit(), expected)
    assert_same_fit(two_way("x1", pl.from_pandas(mixed), weights=mixed["v"]), expected)


def through_stata(data, **labels):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


MONTHS = pd.period_range("2001-01", periods=30, freq="M")


@pytest.mark.parametrize(
    "labels",
    [
        {t: f"FY {2000 + t}" for t in range(30)},
        {t: f"{1950 + 2 * t}/{51 + 2 * t} survey" for t in range(30)},
        {t: f"Q{t % 4 + 1} {2000 + t // 4}" for t in range(30)},
        dict(enumerate(MONTHS.strftime("%b %Y"))),
        {15: "crisis"},
    ],
)
def test_value_labels_hide_no_gap(labels):
    data = through_stata(GAPPED, period=labels)
    results = two_way("L(x1)", data)
    assert_same_fit(results, DYNAMIC)
    rows = results.fittedvalues.index[:30]
    assert_allclose(results.predict(data.loc[rows]), results.fittedvalues[rows])


def test_value_labels_that_give_no_distances():
    with pytest.raises(ife.IFEError, match="'crisis' stand among numbers with gaps"):
        two_way("L(x1)", through_stata(GAPPED, period={10: "crisis"}))
    data = through_stata(DATA, period={t: f"round {t // 2}{'ab'[t % 2]}" for t in range(30)})
    with pytest.warns(ife.IFEWarning, match="counts as one step"):
        results = two_way("L(x1)", data)
    assert_same_fit(results, two_way("L(x1)", data, time_step="rank"))


def test_value_labels_in_a_subset():
    data, code = through_stata(DATA, b={0: "domestic", 1: "foreign"}), 1  # noqa: F841
    for subset in ("b != 1", "b == 1 | z > 0", "`b` not in [1]", "~b.isin([1])", "@code != b"):
        with pytest.raises(ife.IFEError, match=r"'b' holds labels.*convert_categoricals=False"):
            ife.IFE.from_formula("y ~ x1 | unit + period", data, subset=subset)
    with pytest.raises(ife.IFEError, match="Leave the quotes out"):
        two_way("x1", subset="period != '9'")
    assert_same_fit(two_way("x1", data, subset="b != 'foreign'"), two_way("x1", subset="b != 1"))


@pytest.mark.parametrize(
    ("frequency", "step"),
    [("100ms", "100ms"), ("100ms", pd.offsets.Milli(100)), ("5us", "5us"), ("MS", "MS")],
)
def test_fractions_of_a_second_are_not_months(frequency, step):
    dates = pd.date_range("2001", periods=30, freq=frequency)[GAPPED["period"]]
    assert_same_fit(two_way("L(x1)", GAPPED.assign(period=dates), time_step=step), DYNAMIC)
