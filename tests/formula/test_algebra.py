"""Operators between terms: nothing vanishes without a word, and nothing grows beyond the limit."""

import re
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import EXTENDED, model

import ife
from ife.formula.terms import read_terms


def names(text):
    return [":".join(term.factors) for term in read_terms(text, {}, {})[0]]


@pytest.mark.parametrize(
    "text",
    [
        "a*b*c - a:b",
        "(a + b + c)**2",
        "(a + b + c + d)^3 + e",
        "(a + b)/c + d %in% e",
        "(a + b):(c + d)*e - 1",
        "C(g)*(C(g) + a)",
    ],
)
def test_operators_expand_as_in_formulaic(text):
    assert names(text) == [str(t) for t in formulaic.Formula(f"0 + {text}", _ordering="none")]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("log(x) + log(x)^2", "I(log(x)**2)"),
        ("z:x**2", "I(x**2)"),
        ("z*(x + x^3)", "I(x**3)"),
        ("(x:z)^2", "I((x * z)**2)"),
        ("(x + 1)^2", "I((x + 1)**2)"),
        ("{x + z}^2", "I((x + z)**2)"),
        ("L(x,1:2)^2", "I(L(x,1:2)**2)"),
        ("x^0.5", "I(x**0.5)"),
        ("x^-1", "I(x**-1)"),
        ("x:x", "I(x**2)"),
        ("x*z*x", "I(x**2)"),
        ("x*(x + z)", "I(x**2)"),
        ("x:Q('x')", "I(x**2)"),
        ("{x + z}:{x+z}", "I((x + z)**2)"),
        ("L(x):lag(x, 1)", "I(L(x, 1)**2)"),
        ("x/100", "I(x / 100)"),
        ("L(x, lead=1)", "L(x,-1) for a lead"),
        ("L(x, fill_value=0)", "L(x).fillna(0)"),
        ("diff(x, order=2)", "diff(diff(x))"),
        ("log(diff(x, n=2))", "diff(diff(x))"),
        ("L(x, True)", "whole numbers"),
    ],
)
def test_what_would_be_lost_is_refused(text, remedy):
    with pytest.raises(ife.IFEError, match=re.escape(remedy)):
        names(text)


@pytest.mark.parametrize("formula", ["y ~ [x1^2 ~ z]", "y ~ [x1 ~ z:z]", "y ~ [x1 ~ z] + b*b"])
def test_instruments_are_checked_too(formula):
    with pytest.raises(ife.IFEError, match=r"\*\*2"):
        model(formula, EXTENDED, ife.IFEIV)


def test_keywords_for_the_distance():
    assert names("L(x, k=1:2) + lag(x, offset=3) + diff(x, periods=4)") == names(
        "L(x,1:3) + diff(x,4)"
    )


def test_removing_terms():
    data = EXTENDED[["unit", "period", "y", "x1", "z", "b"]]
    for text in (". - z", ". - `z` - y - unit", "x1 + Q('z') + b - z"):
        assert model(f"y ~ {text}", data).exog_names == ["x1", "b"]
    assert model("y ~ b*. - z - b:z", data).exog_names == ["b", "x1", "b:x1"]
    for text in ("x1 - z", ". - zz"):
        with pytest.warns(ife.IFEWarning, match=r"has no effect.*I\(a - b\)"):
            model(f"y ~ {text}", data)


def test_long_sums():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 300))).add_prefix("v")
    data, text = EXTENDED.head(60).join(wide), " + ".join(wide.columns[:200])
    results = model(f"y ~ I({text}) | unit", data).fit()
    assert_allclose(results.model.exog[:, 0], wide.iloc[:, :200].sum(axis=1))
    assert list(results.params.index) == [f"I({text})"]
    assert_allclose(results.predict(data), results.fittedvalues)
    with pytest.raises(ife.IFEError, match="Group them in parentheses"):
        model(f"y ~ I({' + '.join(wide)})", data)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_huge_formulas_are_refused_under_a_memory_cap():
    code = """
import resource, numpy as np, pandas as pd, ife
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
data = pd.DataFrame(np.random.default_rng(0).normal(size=(2000, 31))).add_prefix("x")
data["i"], data["t"] = np.divmod(data.index, 20)
x = list(data)[:30]
for terms in [
    "*".join(x[:20]), f"({'+'.join(x)})**6", f"({'+'.join(x[:12])})**999999999",
    ":".join(f"C({name} > 99)" for name in x), "L(x0,1:999)*L(x1,1:999)",
    "bs(x0, df=100000)", "bs(x0, 100000)", "bs(x0, degree=1500)", "bs(x0, knots=range(10**5))",
    "cr(x0, df=100000)", "cc(x0, df=100000)", "poly(x0, 100000)", "poly(x0, 10**9, raw=True)",
    "C(t, levels=range(200000))", "C(t, levels=range(10**12))", "hashed(t, levels=200000)",
    "C(t, levels=range(1999)):C(i, levels=range(1999))",
]:
    try:
        ife.IFE.from_formula(f"x30 ~ {terms} | i + t", data)
    except ife.IFEError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert len(lines) == 17
    assert all(re.search("over 2,000|the limit is", line) for line in lines)
