"""Columns that the effects or the other regressors leave nothing of."""

import numpy as np
import pytest
from support import DYNAMIC, EXTENDED, ONE_FACTOR, assert_same_fit, fit, model, reference, two_way

import ife

DATA = reference("dynamic")


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (lambda d: 1e9 * np.sqrt(d["unit"]), "absorbed"),
        (lambda d: np.sin(d["unit"]) + np.sqrt(d["period"]), "absorbed"),
        (lambda d: 0.1, "absorbed"),
        (lambda d: 1e-9 * d["x1"] + 1e-9 * d["unit"], "collinear"),
    ],
)
def test_dependent_regressors_are_named_and_left_out(values, reason):
    with pytest.warns(ife.IFEWarning, match=f"`z` is left out, because it is {reason}"):
        results = fit("y ~ x1 + z + L(y) | unit + period | factors(1)", DATA.assign(z=values))
    assert_same_fit(results, fit(DYNAMIC, DATA))
    assert list(results.dropped_terms.index) == ["z"]
    assert "z is left out" in str(results.summary())


def test_single_precision_does_not_hide_a_dependent_regressor():
    absorbed = np.log(EXTENDED["unit"] + 50) + np.log1p(EXTENDED["period"] / 50) + 10
    for values in (absorbed, EXTENDED["x1"] + EXTENDED["z"] + 100):
        with pytest.warns(ife.IFEWarning, match="`s` is left out"):
            results = two_way("x1 + z + s", EXTENDED.assign(s=values.astype("float32")))
        assert_same_fit(results, two_way("x1 + z"))


def test_many_absorbed_dummies_get_one_warning():
    with pytest.warns(ife.IFEWarning, match="more are left out") as caught:
        results = two_way("x1 + C(period)")
    assert len(caught) == 1 and len(results.dropped_terms) == EXTENDED["period"].nunique() - 1


REFUSED_OUTCOME = {
    r"outcome `y` is absorbed": DATA.assign(y=DATA["unit"]),
}


@pytest.mark.parametrize("message", REFUSED_OUTCOME)
def test_absorbed_outcome_is_refused(message):
    with pytest.raises(ife.IFEError, match=message):
        model(ONE_FACTOR, REFUSED_OUTCOME[message])
