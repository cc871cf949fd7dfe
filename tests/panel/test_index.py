"""Which unit and period each row belongs to."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import DYNAMIC, ONE_FACTOR, assert_same_fit, changed, fit, model, reference

import ife

DATA = reference("dynamic")
CLEAN = fit(DYNAMIC, DATA)


def test_unit_and_time_come_from_arguments_index_or_effects():
    expected = fit("y ~ x1 + L(y) | unit | factors(1)", DATA)
    indexed = DATA.set_index(["unit", "period"])
    for built in (
        ife.IFE.from_formula("y ~ x1 + L(y) | unit | factors(1)", indexed),
        ife.IFE.from_formula("y ~ x1 + L(y) | unit | factors(1)", DATA, time="period"),
        ife.IFE.from_formula(
            "y ~ x1 + L(y) | unit | factors(1)", indexed.rename_axis([None, None])
        ),
    ):
        assert_same_fit(built.fit(), expected)
    assert_same_fit(
        ife.IFE.from_formula("y ~ x1 + L(y) | period + unit | factors(1)", indexed).fit(), CLEAN
    )


@given(st.integers(0, 2**32 - 1))
def test_order_and_labels_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(1000)[:51].astype(str)
    data = DATA.assign(unit=labels[DATA["unit"]], period=DATA["period"] * rng.integers(1, 9) - 50)
    results = fit(DYNAMIC, data.iloc[rng.permutation(len(data))])
    assert_same_fit(results, CLEAN)
    assert_allclose(results.resid.sort_index(), CLEAN.resid, atol=1e-6)
    assert_allclose(results.factors, CLEAN.factors, atol=1e-6)


REFUSED_UNITS_AND_PERIODS = {
    r"repeat a unit and period, such as unit = 1, period = 4.*duplicated": pd.concat(
        [DATA, DATA.iloc[[3]]]
    ),
    r"data but no 'unit', such as row 7": changed("unit", 7, np.nan),
    r"data but no 'period', such as row 8": changed("period", 8, " "),
}


@pytest.mark.parametrize("message", REFUSED_UNITS_AND_PERIODS)
def test_refused_units_and_periods(message):
    with pytest.raises(ife.IFEError, match=message):
        model(ONE_FACTOR, REFUSED_UNITS_AND_PERIODS[message])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"time": None}, "Pass unit= and time="), ({"time": "unit"}, "both the unit and the time")],
)
def test_refused_unit_and_time_arguments(arguments, message):
    with pytest.raises(ife.IFEError, match=message):
        model("y ~ x1", DATA, **arguments)
