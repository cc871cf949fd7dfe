"""Predictions on new rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import DYNAMIC, EXTENDED, by_row, fit, reference, two_way

import ife

DATA = reference("dynamic")
TWO_WAY = two_way("x1 + L(y)")


def test_predict_takes_lags_from_new_rows_and_else_from_the_fit():
    results = fit(DYNAMIC, DATA)
    new = DATA.loc[[7, 5, 6]].assign(x1=lambda d: d["x1"] + 1)
    shift = results.predict(new.drop(columns="y")) - results.fittedvalues[new.index]
    assert_allclose(shift, results.params["x1"])
    shift = (
        results.predict(DATA.loc[[5, 6]].assign(y=lambda d: d["y"] + 1))
        - results.fittedvalues[[5, 6]]
    )
    assert_allclose(shift, [0, results.params["L(y,1)"]], atol=1e-10)
    with pytest.raises(ife.IFEError, match="no column 'x1'"):
        results.predict(new.drop(columns="x1"))


def test_predict_gives_nan_for_what_it_has_not_seen(holes):
    data = holes.assign(g=np.resize(["a", "b"], len(holes)))
    results = fit("y ~ center(x1) + poly(x2, 2) + g | unit + period | factors(1)", data)
    new = data.head(5).assign(unit=[1, 999, 1, 1, 1], period=[2, 3, 99, 5, 6], g=list("abaza"))
    new.loc[4, "x1"] = np.nan
    with pytest.warns(ife.IFEWarning) as caught:
        found = results.predict(new)
    assert sorted(str(w.message).partition("seen ")[2] for w in caught) == [
        "g = 'z'.",
        "period = '99'.",
        "unit = '999'.",
    ]
    assert found.isna().tolist() == [False, True, True, True, True]
    assert_allclose(results.predict(data.loc[[0, 0]]), results.fittedvalues[0])


def test_predict_imputes_missing_cells():
    data = ife.simulation.PureFactors(60).draw()
    results, missing = fit("y ~ 0 | 0 | factors(2)", data), data[data["y"].isna()]
    imputed = results.predict(missing[["unit", "period"]])
    assert_allclose(imputed, np.sum(np.multiply(*by_row(results, missing)), axis=1))
    assert np.corrcoef(imputed, missing["component"])[0, 1] > 0.4


def test_predict_refuses_a_statistic_of_the_new_rows():
    for term in ("I(x1 / np.std(x1))", "I(L(z) > np.nanmedian(z))"):
        with pytest.raises(ife.IFEError, match="depends on the other rows"):
            two_way(term).predict(EXTENDED.head(30))
    rows = EXTENDED.loc[3:9]
    results = two_way("scale(x1) + I(x1 > 0) + bs(z, df=4) + C(b)")
    assert_allclose(results.predict(rows), results.fittedvalues[rows.index])


def test_predict_takes_scenarios_single_rows_and_stray_periods():
    scenarios = EXTENDED.loc[[3, 3, 3]].assign(x1=[0, 1, 2])
    assert_allclose(np.diff(TWO_WAY.predict(scenarios)), TWO_WAY.params["x1"])
    assert TWO_WAY.predict(EXTENDED.loc[3].to_dict()).item() == pytest.approx(
        TWO_WAY.fittedvalues[3]
    )
    with pytest.warns(ife.IFEWarning, match="not seen period"):
        found = TWO_WAY.predict(EXTENDED.loc[[3, 9]].assign(period=[4, 5.5]))
    assert_allclose(found, [TWO_WAY.fittedvalues[3], np.nan])
    with pytest.raises(ife.IFEError, match="repeat a unit and period"):
        TWO_WAY.predict(EXTENDED.loc[[3, 3, 4]])
    bare = two_way("x1 + L(y)")
    bare.remove_data()
    with pytest.warns(ife.IFEWarning, match="new rows only"):
        assert bare.predict(EXTENDED.loc[[3]]).isna().all()
