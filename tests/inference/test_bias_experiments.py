"""Small experiments that need every bias term."""

import numpy as np
import pandas as pd
import pytest
from support import fit, model

import ife
from ife.simulation import Autoregressive, Nonlinear


def assert_term_is_needed(fits, name, truth, term):
    """The correction leaves under half of this term's share; dropping or flipping it would not."""
    error = np.mean([results.params[name] for results in fits]) - truth
    share = np.mean([results.bias_terms.loc[name, term] for results in fits])
    noise = np.std([results.params[name] for results in fits]) / np.sqrt(len(fits))
    assert abs(share) > 5 * noise
    assert abs(error) < 0.5 * abs(share)


def test_feedback_term():
    design = Autoregressive(0.3, 30, 0.2, additive=True)
    for feedback in ("kernel", "implied"):
        fits = [
            design.model(design.draw(seed)).fit(additive="joint", feedback=feedback)
            for seed in range(15)
        ]
        assert_term_is_needed(fits, "lag1", 0.3, "b1")


def heteroskedastic(seed, by_unit, rho=0.0, shape=(20, 600)):
    """Errors whose variances, or autocovariances, line up with the part of x that λ′f takes."""
    rng = np.random.default_rng(seed)
    signs, long = np.resize([1.0, -1.0], shape[0]), rng.normal(size=shape[1])
    errors = rng.normal(size=shape) * (1 if rho else np.sqrt(1 + 0.9 * signs)[:, None])
    errors[1:] += rho * errors[:-1]
    x = np.outer(signs, long) + rng.normal(size=shape)
    y = x + np.outer(1.5 + signs * bool(rho), long) + errors
    first, second = np.indices(shape).reshape(2, -1) + 1
    unit, period = (first, second) if by_unit else (second, first)
    data = pd.DataFrame({"unit": unit, "period": period, "y": y.ravel(), "x": x.ravel()})
    return data[rng.random(len(data)) > 0.05]


@pytest.mark.parametrize("xi", ["published", "local", "exact"])
@pytest.mark.parametrize("term", ["b2", "b3"])
def test_heteroskedasticity_terms(term, xi):
    panels = (heteroskedastic(seed, term == "b2") for seed in range(15))
    assert_term_is_needed(
        [fit("y ~ x | 0 | factors(1)", data, xi=xi) for data in panels], "x", 1, term
    )


def test_serial_correlation_term():
    panels = (heteroskedastic(seed, False, rho=0.8) for seed in range(15))
    fits = [
        fit("y ~ x | 0 | factors(1)", data, debias=("b2", "b3", "serial"), bandwidth=1)
        for data in panels
    ]
    assert_term_is_needed(fits, "x", 1, "serial")


def test_terms_with_weights_by_cell():
    def weighted(seed):
        data = heteroskedastic(seed, False)
        return model(
            "y ~ x | 0 | factors(1)", data, weights=1 + data["period"] % 2 + data.index % 3
        ).fit()

    assert_term_is_needed([weighted(seed) for seed in range(15)], "x", 1, "b3")


def test_term_of_minimum_distance():
    def instrumented(seed):
        data = heteroskedastic(seed, True).eval("z = x").eval("noise = y - x")
        data["x"] += 0.2 * data["noise"]
        return model("y ~ [x ~ z] | 0 | factors(1)", data.eval("y = x + noise"), ife.IFEIV).fit()

    assert_term_is_needed([instrumented(seed) for seed in range(12)], "x", 1, "b2")


@pytest.mark.filterwarnings("ignore:Separation", "ignore:The factors diverge")
@pytest.mark.parametrize(("shape", "term"), [((40, 400), "b2"), ((400, 40), "b3")])
def test_terms_of_the_probit(shape, term):
    design = Nonlinear("probit", *shape, missing=0)
    assert_term_is_needed(
        [design.model(design.draw(seed)).fit() for seed in range(8)], "x", 0.5, term
    )


def test_feedback_term_of_the_logit():
    def dynamic_logit(seed):
        rng = np.random.default_rng(seed)
        effects, y = rng.normal(-0.25, 0.5, 500), np.zeros((40, 500))
        for t in range(1, 40):
            y[t] = effects + 0.5 * y[t - 1] + rng.logistic(size=500) > 0
        period, unit = np.indices((30, 500)).reshape(2, -1)
        return ife.IFEGLM(
            y[10:].ravel(), y[9:-1].ravel(), unit, period, 0, "unit", family="logit"
        ).fit()

    assert_term_is_needed([dynamic_logit(seed) for seed in range(6)], "x1", 0.5, "b1")
