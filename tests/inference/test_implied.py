"""The feedback correction that the lag polynomial implies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ByHand, fit, lagged, model

import ife
from ife.inference import implied
from ife.inference.dynamics import Lag


def test_implied_correction_solves_its_equation(dynamic):
    data = dynamic.assign(first=lagged(dynamic, "y"), third=lagged(dynamic, "y", 3))
    built = model("y ~ x1 + L(y,[1,3]) | unit + period | factors(1)", data)
    plain = built.fit(additive="joint", debias=False)
    results = built.fit(additive="joint", feedback="implied")
    hand = ByHand(data, ["x1", "first", "third"], plain, joint=True)
    inflation = (results.nobs - 2 * results.n_units) / results.df_resid
    variances = {
        i: (hand.errors[hand.unit == i] ** 2).sum() / ((hand.unit == i).sum() - 2) for i in hand.phi
    }
    weights = np.zeros(30)
    for i, _, _, distance, overlap in hand.pairs():
        weights[distance] += inflation * variances[i] * overlap

    def feedback(params):
        responses = [0.0, 0.0, 1.0]
        while len(responses) < 32:
            responses.append(params[1] * responses[-1] + params[2] * responses[-3])
        return hand.bread @ [0, *(weights[k:] @ responses[2 : 32 - k] for k in (1, 3))]

    params = results.params.to_numpy()
    assert results.has_root
    assert_allclose(results.bias_terms["b1"], feedback(params), rtol=1e-6)
    slopes = np.transpose(
        [(feedback(params + d) - feedback(params - d)) / 2e-6 for d in 1e-6 * np.eye(3)]
    )
    amplification = np.linalg.inv(np.eye(3) - slopes)
    assert_allclose(
        results.cov_params(),
        amplification @ plain.cov_params().to_numpy() @ amplification.T,
        rtol=1e-5,
    )

    by_hand = fit(
        "y ~ x1 + first + I(third / 100) | unit + period | factors(1)",
        data,
        additive="joint",
        feedback="implied",
    )
    assert_allclose(by_hand.params, params * [1, 1, 100], rtol=1e-6)
    assert_allclose(by_hand.long_run("x1"), results.long_run("x1"), rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("start", "expected", "has_root"), [(0.2, (1 - 0.2**0.5) / 2, True), (0.3, 0.5, False)]
)
def test_implied_correction_takes_the_nearest_root_or_the_closest_point(start, expected, has_root):
    """With these weights the equation is β = start + β², which has roots up to a start of 1/4."""
    found = implied.correct(np.array([start]), np.eye(1), [Lag(0, 1)], np.array([9.0, 0, 0, 1]))
    assert found.has_root == has_root
    assert found.params[0] == pytest.approx(expected, abs=1e-4)
    assert found.amplification[0, 0] == pytest.approx(1 / max(1 - 2 * expected, 0.2), rel=1e-3)


def test_no_root_is_reported():
    design = ife.simulation.Autoregressive(0.99, 8, n_bar=40, additive=True, strength=0)
    with pytest.warns(ife.IFEWarning, match="no root"):
        fits = [
            fit("y ~ lag1 | unit + period", design.draw(seed), feedback="implied")
            for seed in range(12)
        ]
    rootless = next(results for results in fits if not results.has_root)
    assert "closest point" in " ".join(str(rootless.summary()).split())
    assert np.isfinite(rootless.bse).all()


@pytest.mark.parametrize("regressors", ["x1", "x1 + L(x1)", "L(y) + x1:L(y)", "L(y,-1)"])
def test_implied_correction_needs_plain_lags_of_the_outcome(dynamic, regressors):
    with pytest.raises(ife.IFEError, match=r'lags of the outcome.*feedback="kernel"'):
        fit(f"y ~ {regressors} | unit", dynamic, feedback="implied")


@pytest.mark.parametrize(
    ("beta", "t_bar", "additive", "at_risk"),
    [
        (0.3, 10, False, True),
        (0.6, 40, True, True),
        (0.9, 40, False, True),
        (0.6, 40, False, False),
    ],
)
def test_summary_names_the_implied_correction_where_the_kernel_fails(
    beta, t_bar, additive, at_risk
):
    design = ife.simulation.Autoregressive(beta, t_bar, 0.2, additive=additive)
    results = design.model(design.draw(0)).fit(additive="joint")
    assert ('feedback="implied"' in str(results.summary())) == at_risk
