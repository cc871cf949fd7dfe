"""Effects, numbers of factors and arguments that a model cannot take."""

import numpy as np
import pytest
from support import EXTENDED, fit, model, reference

import ife

DATA = reference("dynamic")


def test_a_lone_intercept_is_not_dropped():
    with pytest.raises(ife.IFEError, match="additive effect"):
        fit("y ~ 1", EXTENDED)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 | unit | factors(22)", r"more than this panel can carry.*at most factors\(\d+\)"),
        ("y ~ x1 | unit + period + g", r"Put C\(g\) among the regressors"),
        ("y ~ x1 | unit:period", r"as C\(…\)"),
        ("y ~ x1 | unit + perod", "Did you mean 'period'"),
        ("y ~ x1 | unit[x1]", "varies by period only"),
    ],
)
def test_refused_effects_and_factors(formula, message):
    with pytest.raises(ife.IFEError, match=message):
        model(formula, DATA.assign(g=np.resize(list("abc"), len(DATA)), text="1,5"))


@pytest.mark.parametrize(("arguments", "message"), [({"entity": "unit"}, "no option 'entity'")])
def test_unknown_argument_is_refused(arguments, message):
    with pytest.raises(ife.IFEError, match=message):
        model("y ~ x1", DATA, **arguments)
