"""Columns of any type are read as numbers, or refused with the cause."""

import pandas as pd
import pytest
from support import DYNAMIC, EXTENDED, ONE_FACTOR, assert_same_fit, changed, fit, model, reference

import ife

DATA = reference("dynamic")
CLEAN = fit(DYNAMIC, DATA)


def test_float32_and_booleans():
    assert_same_fit(fit(DYNAMIC, DATA.astype("float32")), CLEAN, 1e-6)
    flags, formula = DATA["x1"] > 0, "y ~ flag + L(flag) + diff(flag, 2) | unit"
    numbers = fit(formula, DATA.assign(flag=1.0 * flags))
    for dtype in ("bool", "boolean", "bool[pyarrow]", "uint8", object):
        results = fit(formula, DATA.assign(flag=flags.astype(dtype)))
        assert_same_fit(results, numbers)
        assert list(results.params.index) == ["flag", "L(flag,1)", "diff(flag,2)"]


def as_text(pattern):
    return DATA.assign(x1=[pattern(value) for value in DATA["x1"]])


REFUSED_VALUES = {
    r"'x1' holds numbers stored as text, such as '0,27'.*decimal=": as_text(
        lambda v: f"{v:.2f}".replace(".", ",")
    ),
    r"'x1' holds numbers stored as text, such as '2,705.5'": as_text(lambda v: f"{1e4 * v:,.1f}"),
    r"'x1' holds numbers stored as text, such as '\.\.'": changed("x1", 4, ".."),
    r"'x1' holds numbers stored as text, such as '0'": as_text(lambda v: str(int(v > 1))),
    r"'x1' holds numbers stored as text": as_text(str).astype({"x1": "category"}),
    r"'y' holds numbers stored as text, such as 'n/a'": changed("y", 4, "n/a"),
    r"outcome `y` must be one column of numbers.*'high'": DATA.assign(y="high"),
    r"`x1` holds dates": DATA.assign(x1=pd.Timestamp("2001")),
}


@pytest.mark.parametrize("message", REFUSED_VALUES)
def test_refused_values(message):
    with pytest.raises(ife.IFEError, match=message):
        model(ONE_FACTOR, REFUSED_VALUES[message])


@pytest.mark.parametrize(("regressors", "message"), [("marked", "numbers stored as text")])
def test_numbers_with_marks_are_refused(regressors, message):
    data = EXTENDED.assign(marked=[f"R$ {value:.2f}*" for value in EXTENDED["v"]])
    with pytest.raises(ife.IFEError, match=message):
        ife.IFE.from_formula(f"y ~ {regressors} | unit + period", data)
