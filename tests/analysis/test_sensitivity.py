"""Fitting again under other bandwidths and numbers of factors."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DYNAMIC, ONE_FACTOR, fit, model, reference

DATA = reference("dynamic")


@pytest.mark.parametrize("method", ["newton", "em"])
def test_bandwidth_sensitivity_equals_new_fits_without_making_them(method, monkeypatch):
    results, expected = (
        fit(DYNAMIC, DATA, method=method),
        fit(DYNAMIC, DATA, method=method, bandwidth=6),
    )
    monkeypatch.setattr(results.model._estimator, "solve", lambda self: pytest.fail("solved again"))
    frame = results.bandwidth_sensitivity([0, 6]).frame
    assert_allclose(frame.loc[6, ["x1", "se(x1)"]], [expected.params["x1"], expected.bse["x1"]])
    assert_allclose(
        frame.loc[6, ["long_run(x1)", "se(long_run(x1))"]], expected.long_run("x1").iloc[2, :2]
    )


def test_factor_sensitivity_equals_new_fits():
    frame = fit(DYNAMIC, DATA).factor_sensitivity(range(3)).frame
    for n_factors in range(3):
        expected = fit(DYNAMIC.replace("(1)", f"({n_factors})"), DATA)
        assert_allclose(
            frame.loc[n_factors, ["L(y,1)", "se(L(y,1))"]],
            [expected.params.iloc[1], expected.bse.iloc[1]],
        )


def test_comparisons_across_factors_use_one_sample():
    short = pd.DataFrame({"unit": 97, "period": [3, 4], "y": [1.0, 5], "x1": [0.0, 1]})
    data = pd.concat([DATA, short])
    table = fit(ONE_FACTOR, data).factor_sensitivity([0, 1, 2])
    assert table.frame.loc[0, "x1"] == pytest.approx(
        fit("y ~ x1 | unit + period", DATA).params["x1"]
    )
    assert model(ONE_FACTOR, data).select_factors(2).nobs == len(DATA)
