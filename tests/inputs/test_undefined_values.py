import numpy as np
import pytest
from support import EXTENDED, assert_same_fit, lagged, two_way

import ife

DATA = EXTENDED.assign(z=(EXTENDED["z"] + 1.5).mask(EXTENDED.index % 40 == 7))
NOW, BEFORE = DATA["z"].to_numpy(), lagged(DATA, "z")
BOTH = np.minimum(NOW, BEFORE)


@pytest.mark.parametrize(
    ("term", "least"),
    [
        ("log(z)", NOW),
        ("I(z**0.5)", NOW),
        ("I(np.log(z) > 0)", NOW),
        ("poly(log(z), 2)", NOW),
        ("L(log(z))", BEFORE),
        ("log(L(z))", BEFORE),
        ("I(2 * L(np.sqrt(z)))", BEFORE),
        ("diff(log(z))", BOTH),
    ],
)
def test_undefined_values_are_counted_apart_from_missing_ones(term, least):
    with pytest.warns(ife.IFEWarning, match=f"{(least < 0).sum()} rows with undefined values"):
        results = two_way(term, DATA)
    reasons = results.dropped_rows
    assert reasons.index[reasons == "undefined value"].equals(DATA.index[least < 0])
    assert results.nobs == (least > 0).sum()


def test_the_outcome_too_unless_the_rows_are_left_out_on_purpose():
    with pytest.warns(ife.IFEWarning, match=r"undefined values in 'log\(z\)'"):
        expected = two_way("x1", DATA, "log(z)")
    assert_same_fit(two_way("x1", DATA, "log(z)", subset="z > 0"), expected)
    assert_same_fit(two_way("x1", DATA, "log(z.where(z > 0))"), expected)
