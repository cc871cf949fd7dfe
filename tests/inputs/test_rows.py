"""Rows that are left out are counted; subsets and weights are checked."""

import numpy as np
import pandas as pd
import pytest
from support import EXTENDED, ONE_FACTOR, assert_same_fit, changed, fit, model, reference, two_way

import ife

DATA = reference("dynamic")
TWO_WAY = two_way("x1 + L(y)")


def test_missing_and_infinite_values_are_counted():
    data = changed("x1", [5, 6], np.nan).assign(
        z=lambda d: 1.0 * ~d.index.isin([30, 31, 32]) + d["x1"].abs() * (d.index > 40)
    )
    with pytest.warns(ife.IFEWarning, match=r"3 rows with infinite values in 'log\(z\)'"):
        results = fit("y ~ log(z) + L(y) | unit + period", data)
    assert results.dropped.to_dict() == {
        "missing value": 2,
        "missing lag or value": 50,
        "infinite value": 3,
    }
    assert results.dropped_rows.loc[[5, 30]].tolist() == ["missing value", "infinite value"]
    assert "infinite value: 3" in " ".join(str(results.summary()).split())


def test_singletons_and_short_units_go_until_none_is_left():
    # Period 99 has one unit; without it, unit 98 is a singleton; without that, so is period 98.
    chain = pd.DataFrame({"unit": [98, 98, 1], "period": [99, 98, 98], "y": 1.0, "x1": [1.0, 2, 3]})
    results = fit("y ~ x1 | unit + period", pd.concat([DATA, chain]))
    assert results.dropped.to_dict() == {"singleton period": 2, "singleton unit": 1}
    assert_same_fit(results, fit("y ~ x1 | unit + period", DATA))

    short = pd.DataFrame(
        {
            "unit": [97, 97, 98, 98, 98],
            "period": [3, 4, 3, 4, 5],
            "y": 1.0,
            "x1": np.arange(5.0) ** 2,
        }
    )
    built = model("y ~ x1 | unit + period | factors(2)", pd.concat([DATA, short]))
    for options in ({}, {"additive": "joint"}):
        results = built.fit(bandwidth=3, **options)
        assert results.dropped.to_dict() == {"unit with too few observations": 2}
        assert 98 in results.loadings.index and np.isfinite(results.bse).all()


def test_a_footer_row_and_subsets_by_label():
    footer = pd.DataFrame({"period": ["Source: World Bank"]})
    assert_same_fit(
        two_way("x1 + L(y)", pd.concat([EXTENDED.astype({"period": str}), footer])), TWO_WAY
    )
    indexed, cut = EXTENDED.set_index(["unit", "period"]), 9
    expected = two_way("x1 + L(y)", subset=EXTENDED["period"] > cut)
    for subset in (indexed.index[EXTENDED["period"] > cut], "period > @cut"):
        built = ife.IFE.from_formula("y ~ x1 + L(y) | unit + period", indexed, subset=subset)
        assert_same_fit(built.fit(), expected)


REFUSED_SAMPLES = {
    r"sample is empty.*`x1` is missing in every row": DATA.assign(x1=np.nan),
    r"sample is empty \(no rows": DATA.head(0),
    r"too small.*singleton unit": DATA.assign(unit=range(len(DATA))),
}


@pytest.mark.parametrize("message", REFUSED_SAMPLES)
def test_refused_samples(message):
    with pytest.raises(ife.IFEError, match=message):
        model(ONE_FACTOR, REFUSED_SAMPLES[message])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subset": DATA["period"] > 99}, "outside the subset"),
        ({"subset": 1 * (DATA["period"] > 9)}, "must be booleans"),
        ({"weights": DATA["x1"]}, "cannot be negative"),
        ({"weights": [1, 2]}, "one value per row"),
        ({"weights": pd.Series(1.0, DATA.index + 5)}, "index does not match"),
    ],
)
def test_refused_subsets_and_weights(arguments, message):
    with pytest.raises(ife.IFEError, match=message):
        model("y ~ x1", DATA, **arguments)
