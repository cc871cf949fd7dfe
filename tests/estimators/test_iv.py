import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from support import assert_same_fit, dummies, fit, lagged, model, reference, residuals

import ife
from ife.simulation import Instrumented

DATA = Instrumented(40, 25, additive=True).draw(1)
NOISE = np.random.default_rng(0).normal(size=(3, len(DATA)))
DATA = DATA.assign(z3=NOISE[0], v=NOISE[0] + 0.3 * DATA["z1"] + NOISE[1], junk=NOISE[2])
FORMULA = "y ~ x + [w ~ z1 + z2] | unit + period | factors(1)"


def iv(formula, data=DATA, **options):
    return model(formula, data, ife.IFEIV).fit(**options)


def within(*names):
    effects = np.hstack([dummies(DATA["unit"]), dummies(DATA["period"])])
    return [pd.DataFrame(residuals(DATA[columns], effects), columns=columns) for columns in names]


def test_without_factors_it_is_two_stage_least_squares():
    results = iv("y ~ x + [w + v ~ z1 + z2 + z3] | unit + period")
    arguments = within(["y"], ["x"], ["w", "v"], ["z1", "z2", "z3"])
    peer, factor = IV2SLS(*arguments).fit(), results.nobs / results.df_resid
    assert_allclose(results.params, peer.params, rtol=1e-8)
    assert_allclose(results.cov_params(), peer.cov * factor, rtol=1e-7)
    classical = results.get_robustcov_results("nonrobust")
    assert_allclose(
        classical.cov_params(),
        IV2SLS(*arguments).fit(cov_type="unadjusted").cov * factor,
        rtol=1e-7,
    )
    assert classical.overidentification()["statistic"] == pytest.approx(peer.sargan.stat / factor)


def test_efficient_weights_give_gmm_and_hansens_test():
    results = iv("y ~ [w ~ z1 + z2 + z3] | unit + period", weighting="efficient")
    y, w, z = within(["y"], ["w"], ["z1", "z2", "z3"])
    peer, factor = IVGMM(y, None, w, z).fit(), results.nobs / results.df_resid
    assert_allclose(results.params, peer.params, rtol=1e-8)
    robust = iv("y ~ [w ~ z1 + z2 + z3] | unit + period")
    assert robust.overidentification()["statistic"] == pytest.approx(peer.j_stat.stat / factor)
    first = IV2SLS(y, None, w, z).fit().first_stage.diagnostics.loc["w"]
    assert_allclose(
        results.first_stage.loc["w", ["f_stat", "partial_r2"]],
        [first["f.stat"] / 3 / factor, first["partial.rsquared"]],
    )


@pytest.mark.parametrize("additive", ["project", "joint"])
def test_an_instrument_equal_to_the_regressor_gives_least_squares(additive):
    results = iv("y ~ x + [w ~ w] | unit + period | factors(1)", additive=additive)
    expected = fit("y ~ x + w | unit + period | factors(1)", DATA, additive=additive)
    assert_allclose(results.params_uncorrected, expected.params_uncorrected, rtol=1e-6)
    assert_same_fit(results, expected, 1e-6)


def test_estimate_minimises_the_distance():
    weighting = np.array([[2.0, 0.5], [0.5, 1.0]])
    found = iv(FORMULA, weighting=weighting).params_uncorrected

    def distance(beta):
        pi = fit(
            "g ~ x + z1 + z2 | unit + period | factors(1)",
            DATA.assign(g=DATA["y"] - beta * DATA["w"]),
            debias=False,
        ).params[1:]
        return pi @ weighting @ pi

    low, middle, high = (distance(found["w"] + step) for step in (-0.01, 0, 0.01))
    assert abs(0.01 * (low - high) / (2 * (low - 2 * middle + high))) < 1e-4
    second = fit(
        "g ~ x | unit + period | factors(1)",
        DATA.assign(g=DATA["y"] - found["w"] * DATA["w"]),
        debias=False,
    )
    assert found["x"] == pytest.approx(second.params["x"])


def test_anderson_rubin_interval_inverts_its_test():
    results = iv(FORMULA)
    ((lower, upper),) = results.anderson_rubin(0.1).to_numpy()
    assert lower < results.params["w"] < upper
    auxiliary = fit(
        "g ~ x + z1 + z2 | unit + period | factors(1)",
        DATA.assign(g=DATA["y"] - upper * DATA["w"]),
        additive="project",
    )
    # That regression counts two more coefficients, and takes its covariance at the corrected ones.
    assert auxiliary.wald_test("z1, z2").pvalue == pytest.approx(0.1, abs=0.003)
    assert results.anderson_rubin_test(lower)["p_value"] == pytest.approx(0.1, abs=1e-4)


def test_joint_anderson_rubin_test_is_that_of_the_instruments_in_the_reduced_form():
    results = iv("y ~ x + [w + v ~ z1 + z2 + z3] | unit + period")
    y, x, endogenous, z = within(["y"], ["x"], ["w", "v"], ["z1", "z2", "z3"])
    peer = IV2SLS(y["y"] - endogenous @ [0.9, 0.1], x.join(z), None, None).fit()
    expected = peer.wald_test(np.eye(4)[1:], np.zeros(3)).stat * results.df_resid / results.nobs
    for value in ([0.9, 0.1], {"v": 0.1, "w": 0.9}, pd.Series({"v": 0.1, "w": 0.9})):
        test = results.anderson_rubin_test(value)
        assert (test["statistic"], test["df"]) == (pytest.approx(expected), 3)
    assert results.anderson_rubin_test().equals(results.anderson_rubin_test([0, 0]))
    for wrong in ([1], [1, 2, 3], {"w": 1}, {"w": 1, "v": 0, "x": 1}, [1, np.nan], "w = 1", None):
        with pytest.raises(ife.IFEError, match="a number for each endogenous"):
            results.anderson_rubin_test(wrong)
    with pytest.raises(ife.IFEError, match="anderson_rubin_test"):
        results.anderson_rubin()


def test_with_two_weak_endogenous_regressors_the_advice_can_be_followed():
    with pytest.warns(ife.IFEWarning, match=r"Use anderson_rubin_test\(values\)"):
        results = iv("y ~ x + [w + junk ~ z1 + z2] | unit + period | factors(1)")
    shifted = DATA.assign(g=DATA["y"] - DATA["w"] - 0.2 * DATA["junk"])
    auxiliary = fit("g ~ x + z1 + z2 | unit + period | factors(1)", shifted).wald_test("z1, z2")
    found = results.anderson_rubin_test([1, 0.2])["statistic"]
    assert found == pytest.approx(auxiliary.statistic, rel=0.02)  # as for the interval


def test_weak_instruments_are_warned_about_even_when_they_share_the_factor():
    for seed in range(5):
        with pytest.warns(ife.IFEWarning, match="instruments are weak for w"):
            iv(
                "y ~ x + [w ~ z1 + z2] | 0 | factors(1)",
                Instrumented(40, 25, strength=0).draw(seed),
            )
    with pytest.warns(ife.IFEWarning, match="weak"):
        results = iv("y ~ x + [w ~ junk] | unit + period")
    assert np.isinf(results.anderson_rubin().to_numpy()).any()
    assert "weak" in str(results.summary())


def test_invalid_instrument_is_detected():
    assert (
        iv(FORMULA, DATA.assign(y=DATA["y"] + 0.3 * DATA["z2"])).overidentification()["p_value"]
        < 1e-3
    )


def test_lags_as_instruments_and_the_shared_tools():
    data = reference("dynamic")
    results = iv("y ~ [L(y) ~ L(x1,1:2)] + x1 | unit + period | factors(1)", data)
    assert list(results.params.index) == ["L(y,1)", "x1"] and results.bandwidth == 3
    assert abs(results.params["L(y,1)"] - 0.5) < 3 * results.bse["L(y,1)"]
    by_hand = data.assign(
        a=lagged(data, "y"), b=lagged(data, "x1"), c=lagged(data, "x1", 2)
    ).dropna()
    arrays = ife.IFEIV(
        by_hand["y"],
        by_hand[["x1"]],
        by_hand["unit"],
        by_hand["period"],
        1,
        "both",
        endogenous=by_hand["a"],
        instruments=by_hand[["b", "c"]],
    )
    assert_allclose(arrays.fit().params[::-1], results.params, rtol=1e-6)
    assert_allclose(results.predict(data.loc[results.resid.index]), results.fittedvalues)
    assert "Long-run effect of x1" in str(ife.table([results], long_run="x1"))
    assert results.bootstrap(3).draws.shape == (3, 2)
    assert results.bandwidth_sensitivity([3]).frame.loc[3, "x1"] == pytest.approx(
        results.params["x1"]
    )


def test_units_only_rescale_the_results():
    scaled = iv(FORMULA, DATA.assign(w=1e9 * DATA["w"], z1=1e-9 * DATA["z1"], y=1e-3 * DATA["y"]))
    assert_allclose(scaled.tvalues, iv(FORMULA).tvalues, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ [w + v ~ z1]", {}, "Too few instruments"),
        ("y ~ x + [w ~ x]", {}, "listed twice"),
        ("y ~ x + w", {}, "needs a bracket"),
        ("y ~ [w ~ z1] + [v ~ z2]", {}, "one bracket"),
        ("y ~ [w ~ z1 + z2]", {"weighting": -np.eye(2)}, "positive definite"),
        ("y ~ [w ~ z1]", {"feedback": "implied"}, "no option 'feedback'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ife.IFEError, match=message):
        iv(formula, **options)


def test_an_absorbed_instrument_does_not_count():
    with (
        pytest.warns(ife.IFEWarning, match="absorbed"),
        pytest.raises(ife.IFEError, match="Too few"),
    ):
        iv("y ~ [w ~ fixed] | unit", DATA.assign(fixed=DATA["unit"] % 5))


@pytest.mark.parametrize("seed", range(3))
def test_automatic_count_is_not_misled_by_a_biased_fit_without_factors(seed):
    design = Instrumented(50, 30)
    frame = design.draw(seed)
    results = design.model(frame, design.formula.replace("(1)", "(auto)")).fit()
    assert results.n_factors == 1
    assert_allclose(results.params, design.model(frame).fit().params)


def test_automatic_count_ignores_a_factor_in_the_endogenous_regressor_alone():
    frame = Instrumented(40, 20).draw(0)
    shared, own = np.random.default_rng(0).normal(size=(2, len(frame)))
    frame["w"] += 2 * shared
    frame["y"] = frame["w"] + 3 * shared + own
    assert iv("y ~ [w ~ z1 + z2] | 0 | factors(auto)", frame).n_factors == 0
