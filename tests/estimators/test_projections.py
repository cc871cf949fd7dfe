"""Local projections, whose outcome is a lead."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, fit, lagged, model, residuals

import ife
from ife.simulation.experiments.projections import Projected

DATA = Projected(4, n_units=40, n_periods=25, missing=0.2).draw()
FORMULA = "L(y,-4) ~ x + L(y) | unit + period"


@pytest.mark.parametrize("effects", ["unit", "unit[period]"])
def test_it_is_iv_with_past_residuals_for_future_ones(effects):
    data = DATA.assign(w=np.random.default_rng(0).uniform(0.5, 2, len(DATA)))
    found = model(f"L(y,-4) ~ x + L(y) | {effects}", data, weights="w").fit(feedback="recursive")
    data = data.assign(lead=lagged(data, "y", -4), lag=lagged(data, "y")).dropna()
    moments = np.zeros((2, 3))
    for _, own in data.groupby("unit"):
        values, weights = own[["x", "lag", "lead"]].to_numpy(), own["w"].to_numpy()
        terms = np.vander(own["period"], 1 + effects.count("[")).astype(float)
        for t in range(len(own)):
            past = residuals(values[: t + 1, :2], terms[: t + 1], weights[: t + 1])[-1]
            future = residuals(values[t:], terms[t:], weights[t:])[0]
            moments += weights[t] * np.outer(past, future)
    assert_allclose(found.params, np.linalg.solve(moments[:, :2], moments[:, 2]), rtol=1e-6)


@pytest.mark.parametrize("n_factors", [0, 1])
def test_the_robust_procedure_finds_the_response_where_least_squares_does_not(n_factors):
    design = Projected(4, n_factors=n_factors, n_units=800, n_periods=30)
    built = design.model(design.draw())
    robust, plain = built.fit(procedure="robust"), built.fit(debias=False)
    assert abs(robust.params["x"] - 0.8**4) < 2.5 * robust.bse["x"] < 0.15
    assert abs(plain.params["x"] - 0.8**4) > 4 * plain.bse["x"]
    assert not robust.notes and "local_projection" in plain.note_codes
    assert robust.cov_type == "cluster" and "b1 (recursive)" in str(robust.summary())


def test_a_lead_is_known_however_it_is_written():
    expected = fit(FORMULA, DATA, procedure="robust")
    data = DATA.assign(lead=lagged(DATA, "y", -4), lag=lagged(DATA, "y"))
    for right in ("y ~ L(x,4) + L(y,5)", "lead ~ x + lag", "lead ~ x + L(y)"):
        assert_same_fit(fit(f"{right} | unit + period", data, procedure="robust"), expected)
    change = fit("I(L(y,-4) - L(y)) ~ x + L(y) | unit + period", DATA, procedure="robust")
    assert_allclose(change.params, expected.params - [0, 1])


def test_where_the_correction_cannot_hold_it_warns():
    with pytest.warns(ife.IFEWarning, match=r"local projection.*impulse_response"):
        fit("L(y,-4) ~ x | unit + period", DATA, procedure="robust")
    data = DATA.assign(z=DATA["x"] + np.random.default_rng(0).normal(size=len(DATA)))
    with pytest.warns(ife.IFEWarning, match="local projection"):
        found = model("L(y,-4) ~ L(y) + [x ~ z] | unit", data, ife.IFEIV).fit(procedure="robust")
    assert found.cov_type == "cluster"
    data = DATA.assign(D=1.0 * (DATA["period"] > 5 + DATA["unit"] % 25))
    with pytest.warns(ife.IFEWarning, match="'D' hardly does"):
        found = fit("L(y,-4) ~ D + x + L(y) | unit", data, procedure="robust")
    assert found.pvalues["D"] > 0.05
    short = Projected(2, lags=(0.3, 0.5), n_units=300)
    with pytest.warns(ife.IFEWarning, match="Add further lags"):
        short.model(short.draw()).fit(procedure="robust")
    with pytest.warns(ife.IFEWarning, match="already is the response"):
        fit(FORMULA, DATA, procedure="robust").long_run("x")
