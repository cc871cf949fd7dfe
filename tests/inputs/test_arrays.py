"""The array constructor gives what the formula gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import EXTENDED, assert_same_fit, fit, two_way

import ife


@pytest.mark.parametrize(
    ("effects", "text"),
    [
        ("none", "0"),
        ("mean", "1"),
        ("unit", "unit"),
        ("period", "period"),
        ("both", "unit + period"),
    ],
)
def test_array_constructor(holes, effects, text):
    expected = fit(f"y ~ x1 + x2 | {text} | factors(2)", holes)
    y, x, unit, time = holes["y"], holes[["x1", "x2"]], holes["unit"], holes["period"]
    for arguments in ([y, x, unit, time], [a.to_numpy() for a in (y, x, unit, time)]):
        results = ife.IFE(*arguments, n_factors=2, effects=effects).fit()
        assert_same_fit(results, expected)
        assert list(results.params.index) == ["x1", "x2"]
        assert_allclose(
            results.predict(arguments[1], unit=unit, time=time), expected.fittedvalues, atol=1e-8
        )
    with pytest.raises(ife.IFEError, match="different indexes"):
        ife.IFE(y, x[::-1], unit, time)
    with pytest.raises(ife.IFEError, match="has 10 rows"):
        ife.IFE(y, x, unit, time.to_numpy()[:10])


def test_arrays_with_repeated_names_and_masks():
    identifiers = EXTENDED["unit"], EXTENDED["period"]
    shifted = ife.IFE(EXTENDED["y"], EXTENDED.groupby("unit")["y"].shift(), *identifiers, 0, "both")
    assert_same_fit(shifted.fit(), two_way("L(y)"))
    masked = np.ma.masked_greater(EXTENDED[["x1", "z"]].to_numpy(), 1)
    assert (
        ife.IFE(EXTENDED["y"], masked, *identifiers).fit().nobs == (~masked.mask.any(axis=1)).sum()
    )
    trend = ife.IFE(EXTENDED["y"], EXTENDED[["x1", "period"]], *identifiers, 0, "unit").fit()
    found = trend.predict(
        EXTENDED[["x1", "period"]].to_numpy(), unit=EXTENDED["unit"], time=EXTENDED["period"]
    )
    assert_allclose(found, trend.fittedvalues)
