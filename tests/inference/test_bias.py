"""The bias terms, against the paper's sums written as loops."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import DYNAMIC, STATIC, ByHand, assert_same_fit, fit, lagged, model, reference


@pytest.mark.parametrize("joint", [False, True])
def test_every_term_on_a_panel_with_gaps(holes, joint):
    data = holes[holes["period"] != 7].sort_values(["unit", "period"])
    built = model(f"y ~ x1 + x2 | {'unit + period' if joint else 0} | factors(2)", data)
    options = {"additive": "joint"} if joint else {"xi": "local"}
    hand = ByHand(data, ["x1", "x2"], built.fit(debias=False, **options), joint)
    sums = [
        hand.b1(3),
        hand.grouped(hand.unit, hand.x_l),
        hand.grouped(hand.period, hand.x_f),
        hand.serial(3),
    ]
    results = built.fit(debias=("b1", "b2", "b3", "serial"), bandwidth=3, **options)
    assert_allclose(results.bias_terms, hand.bread @ np.transpose(sums), rtol=1e-6, atol=1e-10)
    assert_allclose(results.params, results.params_uncorrected + results.bias_terms.sum(axis=1))


@pytest.mark.parametrize("term", ["b1", "b2", "b3"])
def test_each_term_can_be_chosen(dynamic, term):
    every, one = fit(DYNAMIC, dynamic), fit(DYNAMIC, dynamic, debias=term)
    assert_allclose(one.params, every.params_uncorrected + every.bias_terms[term])
    assert f"Bias corrections: {term} " in " ".join(str(one.summary()).split())


def test_the_two_forms_of_xi_agree_on_balanced_panels_only(holes):
    balanced = reference("balanced_long")
    assert_same_fit(fit(STATIC, balanced, xi="local"), fit(STATIC, balanced))
    assert not np.allclose(
        fit(STATIC, holes, xi="local").bias_terms, fit(STATIC, holes).bias_terms, rtol=1e-3
    )


def test_fixed_effects_have_feedback_bias_with_unit_effects_only(dynamic):
    assert not fit("y ~ x1 + L(y) | period", dynamic).bias_terms.any(axis=None)
    assert fit("y ~ x1 + L(y) | unit", dynamic).bias_terms.loc["L(y,1)", "b1"] > 0.01


@pytest.mark.parametrize(
    ("formula", "bandwidth"),
    [
        ("y ~ x1 + L(y,2)", 3),
        ("y ~ x1 + by_hand", 3),
        ("y ~ x1 + I(1e6 * by_hand)", 3),
        ("diff(y) ~ x1 + L(y)", 3),
        ("y ~ x1:L(y)", 3),
        ("y ~ x1 + L(x1)", 0),
    ],
)
def test_automatic_bandwidth(dynamic, formula, bandwidth):
    data = dynamic.assign(by_hand=lagged(dynamic, "y").astype("float32"))
    assert fit(f"{formula} | unit", data).bandwidth == bandwidth


def test_summary_names_the_safer_option_only_where_it_is_needed(dynamic, holes):
    balanced = reference("balanced_long")
    for at_risk in (
        model(STATIC, holes),
        model("y ~ x1 | 1 | factors(2)", balanced),
        model(STATIC, balanced, weights=1 + balanced.index % 3),
    ):
        assert 'additive="joint"' in str(at_risk.fit().summary())
    for results in (
        fit(STATIC, reference("balanced_long")),
        fit(DYNAMIC, dynamic, additive="joint", feedback="implied"),
    ):
        assert "over-reject" not in str(results.summary())


def test_observed_curvature_is_the_profile_objectives(holes):
    built = model("y ~ x1 | unit + period | factors(2)", holes)
    plain, observed = (
        built.fit(additive="joint", penalty=0, curvature=c) for c in ("expected", "observed")
    )

    def ssr(beta):
        data = holes.assign(y=holes["y"] - beta * holes["x1"])
        return fit("y ~ 0 | unit + period | factors(2)", data, additive="joint", penalty=0).ssr

    low, middle, high = (ssr(plain.params_uncorrected["x1"] + step) for step in (-1e-3, 0, 1e-3))
    classical = plain.get_robustcov_results("nonrobust").bse["x1"]
    information = plain.ssr / plain.df_resid / classical**2
    share = (low - 2 * middle + high) / 2e-6 / information
    assert share < 0.99
    assert observed.bse["x1"] == pytest.approx(plain.bse["x1"] / share, rel=1e-4)
    assert observed.params.equals(plain.params)
