"""Refusals that name the true cause."""

import numpy as np
import pytest
from support import assert_same_fit, model, reference

import ife

DATA = reference("holes").eval("reg = unit % 3").eval("decade = period // 10")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x1 | unit + reg[period]", r"time \('period'\). Put C\(reg\):period among"),
        ("y ~ x1 | unit + reg[period] + period", r"time \('period'\). Put C\(reg\):period among"),
        ("y ~ x1 | reg + unit + period", r"'reg' is neither the unit \('unit'\)"),
        ("y ~ x1 | unit + decade + period", r"'decade' is neither the unit \('unit'\)"),
        ("y ~ x1 | unit + reg", "Pass unit= and time="),
        ("y ~ unit[x1] | unit + period", r"write C\(group\):x"),
    ],
)
def test_a_group_is_not_taken_for_the_time(formula, words):
    with pytest.raises(ife.IFEError, match=words):
        ife.IFE.from_formula(formula, DATA)


def test_a_period_with_a_slope_still_is():
    formula = "y ~ x1 | unit + period[reg]"
    assert_same_fit(ife.IFE.from_formula(formula, DATA).fit(), model(formula, DATA).fit())


def test_refusals_say_which_rows_were_left_out():
    data = DATA.assign(b=1.0 * (DATA["y"] > 0))
    data["z"] = data["x2"].where(data["b"] == 0)
    lost = rf"left out before this check \(missing value: {int(data['b'].sum()):,}\)"
    with pytest.raises(ife.IFEError, match=f"is 0 in every row.*{lost}"):
        model("b ~ z | unit", data, ife.IFEGLM, family="logit")
    with pytest.raises(ife.IFEError, match=f"nothing left to explain.*{lost}"):
        model("b ~ z | unit + period", data)
    with pytest.raises(ife.IFEError, match=f"single cluster.*{lost}"):
        model("y ~ z | 1", data).fit(cov_type="cluster", cov_kwds={"groups": "b"})
    with pytest.raises(ife.IFEError, match=r"CCE needs two units.*missing value"):
        model("y ~ z | unit", DATA.assign(z=DATA["x2"].where(DATA["period"] < 5)), ife.CCE).fit()
    with pytest.raises(ife.IFEError, match=r"drop an effect\.$"):
        model("c ~ x1 | unit", DATA.assign(c=np.ones(len(DATA))))
