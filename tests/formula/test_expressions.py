"""Python expressions on columns, where NumPy and pandas would mislead."""

import numpy as np
import pytest
from support import EXTENDED, assert_same_fit, lagged, model, reference, two_way

import ife

DATA = reference("dynamic")


def by_period(values, period):
    return values.groupby(period).apply(lambda group: group - group.mean()).droplevel(0)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((b + c == 1) & (z > 0))", lambda d: (d["b"] + d["c"] == 1) & (d["z"] > 0)),
        ("I(b & ~c)", lambda d: d["b"] > d["c"]),
        ("I((x1 > 0) + (z > 0))", lambda d: 1 * (d["x1"] > 0) + 1 * (d["z"] > 0)),
        ("np.where(b == 1, L(z) > 0, 0)", lambda d: d["b"] * np.sign(lagged(d, "z")).clip(0)),
        ("I(huge * 1000)", lambda d: 1000.0 * d["huge"]),
        ("by_period(z, period)", lambda d: d["z"] - d.groupby("period")["z"].transform("mean")),
    ],
)
def test_expressions(term, expected):
    data = EXTENDED.assign(huge=(EXTENDED["z"] * 1e16).astype("int64"))
    results = ife.IFE.from_formula(f"y ~ {term} | unit + period", data).fit()
    assert_same_fit(results, two_way("own", data.assign(own=expected)))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lgo(x1)", "Did you mean 'log'"),
        ("y ~ x1.shift(1)", "across units"),
        ("y ~ log(text)", "numbers stored as text"),
    ],
)
def test_refused_expressions(formula, message):
    with pytest.raises(ife.IFEError, match=message):
        model(formula, DATA.assign(g=np.resize(list("abc"), len(DATA)), text="1,5"))


@pytest.mark.parametrize(
    ("regressors", "message"),
    [("I(EXTENDED['z'])", "outside the data"), ("z.cummax()", "across units")],
)
def test_expressions_that_would_be_misread_are_refused(regressors, message):
    data = EXTENDED.assign(marked=[f"R$ {value:.2f}*" for value in EXTENDED["v"]])
    with pytest.raises(ife.IFEError, match=message):
        ife.IFE.from_formula(f"y ~ {regressors} | unit + period", data)
