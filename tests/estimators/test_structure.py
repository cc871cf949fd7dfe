"""Effects, loadings and factors in the user's units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import by_row, model


@pytest.mark.parametrize("additive", ["project", "joint"])
@pytest.mark.parametrize(
    "effects", ["0", "1", "unit", "period", "unit + period", "unit[period] + period"]
)
def test_parts_add_up_to_the_outcome(holes, effects, additive):
    data = holes.sample(frac=1, random_state=0).rename(index="row {}".format)
    data = data.assign(y=data["y"] + 100 * (effects != "0"), w=1 + data["unit"] % 3)
    results = model(f"y ~ x1 + x2 | {effects} | factors(2)", data, weights="w").fit(
        additive=additive
    )
    pd.testing.assert_series_equal(
        results.fittedvalues + results.resid, data["y"], check_names=False
    )

    total = data[["x1", "x2"]] @ results.params + np.sum(
        np.multiply(*by_row(results, data)), axis=1
    )
    for dimension, table in results.effects.groupby(level=0):
        rows = table.droplevel(0).loc[data.get(dimension, ["mean"] * len(data))].fillna(0)
        total += rows["effect"].to_numpy() + np.asarray(rows.get("slope(period)", 0)) * (
            data["period"] - 1
        )
    assert_allclose(results.fittedvalues, total, atol=1e-8)
    # The correction moves β a little, and the residuals with it.
    assert 1 - 1e-6 <= (data["w"] * results.resid**2).sum() / results.ssr < 1.01

    factors, loadings = results.factors.to_numpy(), results.loadings.to_numpy()
    assert_allclose(factors.T @ factors / 20, np.eye(2), atol=1e-10)
    assert (loadings.T @ loadings)[0, 1] == pytest.approx(0, abs=1e-8)
    assert (factors.max(axis=0) > -factors.min(axis=0)).all()
