"""The parts of a formula, and text that is no formula."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import WITH_GAPS, assert_same_fit, fit, model, reference

import ife

DATA = reference("dynamic")


def test_parts_may_be_left_out():
    assert_same_fit(fit("y ~ x1", WITH_GAPS), fit("y ~ x1 | 0 | factors(0)", WITH_GAPS))
    assert_same_fit(
        fit("y ~ x1 | factors(1)", WITH_GAPS), fit("y ~\n x1 |0|\n factors( 1 )", WITH_GAPS)
    )


PIECES = [
    "y",
    "x1",
    "g",
    "L(",
    "diff(",
    "C(",
    "I(",
    "log(",
    "factors(",
    ")",
    ")",
    ",",
    ":",
    "1",
    "2",
    "0",
]
PIECES += [
    "+",
    "-",
    "*",
    "/",
    "**",
    "|",
    "~",
    "[",
    "]",
    "{",
    "}",
    "`",
    "'",
    " ",
    ".",
    "unit",
    "=",
    "%in%",
]


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=400)
@given(
    st.one_of(st.lists(st.sampled_from(PIECES), max_size=8).map("".join), st.text(max_size=12)),
    st.integers(0, 3),
)
def test_any_formula_is_read_or_refused_with_our_error(text, place):
    formula = [text, f"y ~ {text}", f"{text} ~ x1", f"y ~ L(x1, {text}) | unit"][place]
    try:
        built = model(formula, WITH_GAPS.head(120))
    except ife.IFEError as error:
        assert "_quoted" not in str(error)
    else:
        assert np.isfinite(built.exog).all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y = x1", "one `~`"),
        ("y ~ x1 | | factors(1)", "empty part"),
        ("y ~ L(y,1 | unit", "never closed"),
        ("y ~ x1 + factors(1) | unit", "the last"),
        ("y ~ x1 | factors(1) | unit", "number of factors"),
        ("y ~ x1 | unit | factors(-1)", "whole number"),
        ("y ~ x1 | unit | factors(1.5)", "whole number"),
        ("y - L(y) ~ x1", r"write I\(y - L\(y\)\)"),
        ("100 * y ~ x1", r"write I\(100 \* y\)"),
        ("y / x1 ~ x1", "not one variable"),
        ("L(y,1:2) ~ x1", "several variables"),
        ("y ~ y", "both sides"),
        ("y ~ [x1 ~ g]", "only IFEIV"),
    ],
)
def test_refused_syntax(formula, message):
    with pytest.raises(ife.IFEError, match=message):
        model(formula, DATA.assign(g=np.resize(list("abc"), len(DATA)), text="1,5"))
