"""Lags, transforms and interactions: their values, names and order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import (
    DYNAMIC,
    EXTENDED,
    WITH_GAPS,
    assert_same_fit,
    fit,
    lagged,
    model,
    reference,
    two_way,
)

import ife

DATA = reference("dynamic")


def columns(regressors, effects="0", data=WITH_GAPS, **arguments):
    """The design matrix, on the rows that were kept."""
    return model(f"y ~ {regressors} | {effects}", data, **arguments).data.orig_exog


def test_lag_is_missing_across_a_gap_and_never_crosses_units():
    data = pd.DataFrame(
        {"unit": np.repeat([1, 2, 3], 3), "period": [1, 3, 4] * 3, "y": np.arange(9.0) ** 2}
    )
    assert columns("L(y)", data=data)["L(y,1)"].to_dict() == {2: 1.0, 5: 16.0, 8: 49.0}


@pytest.mark.parametrize(
    ("term", "name", "expected"),
    [
        ("L(x1)", "L(x1,1)", lambda d: lagged(d, "x1")),
        ("L( x1 , 2 )", "L(x1,2)", lambda d: lagged(d, "x1", 2)),
        ("L(x1,-1)", "L(x1,-1)", lambda d: lagged(d, "x1", -1)),
        ("lag(x1)", "L(x1,1)", lambda d: lagged(d, "x1")),
        ("diff(x1)", "diff(x1)", lambda d: d["x1"] - lagged(d, "x1")),
        ("L(log(z),2)", "L(log(z),2)", lambda d: np.log(lagged(d, "z", 2))),
        ("np.log(L(z))", "np.log(L(z,1))", lambda d: np.log(lagged(d, "z"))),
        ("L(x1 * z)", "L(x1 * z,1)", lambda d: lagged(d, "x1") * lagged(d, "z")),
        ("L(L(x1))", "L(L(x1,1),1)", lambda d: lagged(d.assign(a=lagged(d, "x1")), "a")),
        ("L(diff(x1))", "L(diff(x1),1)", lambda d: lagged(d, "x1") - lagged(d, "x1", 2)),
        ("z:L(x1)", "z:L(x1,1)", lambda d: d["z"] * lagged(d, "x1")),
        ("{x1 / z}", "x1 / z", lambda d: d["x1"] / d["z"]),
        ("Q('x1')", "x1", lambda d: d["x1"]),
        ("I(L(x1) > 0)", "I(L(x1,1) > 0)", lambda d: np.sign(lagged(d, "x1")).clip(0)),
        (
            "I((x1 > 0) & (L(z) > 1))",
            None,
            lambda d: (d["x1"] > 0) * np.sign(lagged(d, "z") - 1).clip(0),
        ),
        ("I(L(x1).fillna(0))", None, lambda d: np.nan_to_num(lagged(d, "x1"))),
        ("center(L(x1))", None, lambda d: lagged(d, "x1") - np.nanmean(lagged(d, "x1"))),
        ("I(L(g) == 'a')", None, lambda d: lagged(d.assign(a=1.0 * (d["g"] == "a")), "a")),
    ],
)
def test_terms(term, name, expected):
    found = columns(term, data=WITH_GAPS.sample(frac=1, random_state=1)).sort_index()
    wanted = pd.Series(np.asarray(expected(WITH_GAPS)), WITH_GAPS.index).dropna()
    assert found.index.equals(wanted.index)
    assert_allclose(found.iloc[:, 0], wanted, atol=1e-12)
    assert name is None or list(found) == [name]


@pytest.mark.parametrize(
    ("regressors", "names"),
    [
        ("L(y,1:3) + x1", "L(y,1) L(y,2) L(y,3) x1"),
        ("L(y,[3,1])", "L(y,3) L(y,1)"),
        ("L(x1,-1:1)", "L(x1,-1) L(x1,0) L(x1,1)"),
        ("L(y,1:2) + L(y) + L(y, 2:3)", "L(y,1) L(y,2) L(y,3)"),
        ("L(y,1:3) - L(y,2)", "L(y,1) L(y,3)"),
        ("x1:z + x1", "x1:z x1"),
        ("z*L(x1,1:2)", "z L(x1,1) L(x1,2) z:L(x1,1) z:L(x1,2)"),
        ("log(L(z,1:2))", "log(L(z,1)) log(L(z,2))"),
        ("L(y,1:LONGEST)", "L(y,1) L(y,2)"),
        ("x1 - 1", "x1"),
        ("1 + x1", "x1"),
        ("g", "g[T.b] g[T.c]"),
        ("C(g, contr.treatment('b'))", None),
        ("L(g) + x1:g", "L(g,1)[T.b] L(g,1)[T.c] x1:g[a] x1:g[b] x1:g[c]"),
        (".", "x1 g[T.b] g[T.c] z"),
        ("1", ""),
    ],
)
def test_names_and_order(regressors, names):
    LONGEST = 2  # noqa: F841 (the formula reads it)
    found = ife.IFE.from_formula(f"y ~ {regressors} | unit + period", WITH_GAPS).exog_names
    assert (
        found == names.split()
        if names is not None
        else [n[-5:] for n in found] == ["[T.a]", "[T.c]"]
    )


def test_dummies_follow_the_sample_and_the_effects():
    assert list(columns("g")) == ["g[a]", "g[b]", "g[c]"]
    unused = WITH_GAPS.assign(g=pd.Categorical(WITH_GAPS["g"], ["unused", "c", "b", "a"]))
    assert list(columns("g", "unit", unused, subset=WITH_GAPS["g"] != "c")) == ["g[T.a]"]
    assert list(columns("C(period % 2)", "unit")) == ["C(period % 2)[T.1]"]


def test_transforms_of_several_columns_skip_missing_values():
    data = WITH_GAPS.assign(x1=WITH_GAPS["x1"].mask(WITH_GAPS.index % 50 == 0))
    for term in ("poly(x1, 2)", "bs(x1, df=4)", "scale(x1)", "cr(x1, df=3)"):
        assert_allclose(columns(term, data=data), columns(term, data=data.dropna()), atol=1e-12)
    assert columns("L(poly(z, 2))").shape == (np.isfinite(lagged(WITH_GAPS, "z")).sum(), 2)


def test_lags_are_built_before_rows_are_left_out():
    data = WITH_GAPS.assign(
        x1=WITH_GAPS["x1"].mask(WITH_GAPS.index % 7 == 0), earlier=lagged(WITH_GAPS, "y")
    )
    late = data["period"] > 4
    expected = fit("y ~ x1 + earlier | unit + period | factors(1)", data[late].dropna())
    for subset in (late, late.to_numpy(), late[::-1], "period > 4", data.index[late]):
        assert_same_fit(model(DYNAMIC, data, subset=subset).fit(), expected)


def test_left_side_and_the_callers_functions():
    def doubled(values):
        return 2 * values

    expected = fit("d ~ x1 | unit", WITH_GAPS.assign(d=WITH_GAPS["y"] - lagged(WITH_GAPS, "y")))
    for outcome in ("diff(y)", "I(y - L(y))", "{y - L(y)}", "doubled(diff(y) / 2)"):
        assert_same_fit(
            ife.IFE.from_formula(f"{outcome} ~ x1 | unit", WITH_GAPS, time="period").fit(), expected
        )


@pytest.mark.parametrize(
    ("regressors", "names"),
    [
        ("x1 + (L(z,1:3) - L(z,2))", "x1 L(z,1) L(z,3)"),
        ("b:(L(z,1:3) - L(z,2))", "b:L(z,1) b:L(z,3)"),
        ("L(z,1:2) - L(z,1:2) + L(z)", "L(z,1)"),
        ("Intercept + `1` + g", "Intercept 1 g[T.b] g[T.c]"),
    ],
)
def test_removed_lags_and_columns_named_like_an_intercept(regressors, names):
    data = EXTENDED.assign(**{"Intercept": EXTENDED["x1"], "1": EXTENDED["z"]})
    assert list(two_way(regressors, data).params.index) == names.split()


def test_category_with_one_level_is_named():
    with pytest.warns(ife.IFEWarning, match="`g` is left out"):
        assert model("y ~ x1 + g | unit", DATA.assign(g="a")).exog_names == ["x1"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + | unit", "Cannot read"),
        ("y ~ 1 + x1", r"y ~ x \| 1"),
        ("y ~ L(y,0.5)", "whole numbers"),
        ("y ~ L(y,1:10000000000)", "too many or too long"),
        ("y ~ L(y,1:900)", "longer than the panel"),
        ("y ~ L(y,1:99):L(x1,1:99)", "over 2,000 regressors"),
        ("y ~ C(x1):g", "the limit is 2,000"),
    ],
)
def test_refused_terms(formula, message):
    with pytest.raises(ife.IFEError, match=message):
        model(formula, DATA.assign(g=np.resize(list("abc"), len(DATA)), text="1,5"))


@pytest.mark.parametrize(
    ("regressors", "message"),
    [
        ("x1 + x1^2", r"I\(x1\*\*2\)"),
        ("C(g, levels=['a', 'b'])", "use subset="),
        ("L(x1:z)", r"a \* b"),
    ],
)
def test_terms_that_would_be_misread_are_refused(regressors, message):
    data = EXTENDED.assign(marked=[f"R$ {value:.2f}*" for value in EXTENDED["v"]])
    with pytest.raises(ife.IFEError, match=message):
        ife.IFE.from_formula(f"y ~ {regressors} | unit + period", data)
