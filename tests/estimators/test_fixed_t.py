"""`feedback="fixed-t"` as users meet it."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import ife
from ife.simulation.short import ShortDynamic

FORMULA = "y ~ x + L(y,1:2) | unit + period | factors(1)"
ENDS = ["ci_lower", "ci_upper"]


def fitted(frame, formula=FORMULA, weights=None, **options):
    model = ife.IFE.from_formula(formula, frame, unit="unit", time="period", weights=weights)
    return model.fit(**{"feedback": "fixed-t", **options})


def robust(frame, formula=FORMULA, **options):
    return ife.IFE.from_formula(formula, frame).fit(procedure="robust", **options)


@pytest.fixture(scope="module")
def frame():
    drawn = ShortDynamic(300, 8, (0.4, 0.2), spells=0.3, trend=0.3).draw(0)
    return drawn.assign(group=drawn["unit"] % 30, half=drawn["unit"] % 2)


@pytest.fixture(scope="module")
def res(frame):
    return fitted(frame)


@pytest.fixture(scope="module")
def flat():
    """Near a unit root, where the interval is lopsided and the long run unbounded."""
    drawn = ShortDynamic(300, 6, (0.7,), 0, slope=0.0).draw(0)
    return fitted(drawn, "y ~ x + L(y) | unit + period")


def test_many_units_give_the_truth_where_the_implied_correction_misses_it():
    drawn = ShortDynamic(20_000, 7, (0.4, 0.2), spells=0.3, trend=0.3).draw(0)
    found = robust(drawn, FORMULA.replace("(1)", "(auto)"))
    assert found.n_factors == 1 and 'chose feedback="fixed-t"' in str(found.summary())
    assert (np.abs(found.params - [1, 0.4, 0.2]) < 3 * found.bse).all() and found.bse.max() < 0.01
    implied = robust(drawn, feedback="implied")
    assert abs(implied.params["L(y,1)"] - 0.4) > 5 * implied.bse["L(y,1)"]


def test_without_unit_terms_it_is_least_squares(frame):
    formula = "y ~ x + L(y,1:2) | period"
    found, plain = fitted(frame, formula), fitted(frame, formula, feedback="kernel", debias=False)
    np.testing.assert_allclose(found.params, plain.params, rtol=1e-7)


def test_an_overall_mean_is_estimated_beside_the_factor():
    drawn = ife.simulation.Autoregressive(0.5, 8, 0.2, n_bar=400).draw(0)
    found = fitted(drawn, "y ~ lag1 | 1 | factors(1)")
    moved = fitted(drawn.assign(y=drawn["y"] + 9, lag1=drawn["lag1"] + 9), found.model.formula)
    np.testing.assert_allclose(moved.conf_int(), found.conf_int(), rtol=1e-4)
    assert abs(found.params["lag1"] - 0.5) < 3 * found.bse["lag1"] < 0.15


def test_unsolved_equations_are_an_error_by_name_and_a_warning_by_procedure(frame):
    formula = "y ~ x + L(y,1:2) | 1 | factors(1)"  # the factor takes the constant's place
    with pytest.raises(ife.IFEError, match="could not be solved"):
        fitted(frame, formula)
    with ife.runtime.ignoring():
        model = ife.IFE.from_formula(formula, frame, unit="unit", time="period")
        codes = model.fit(procedure="robust").note_codes
    assert {"fixed_t_unsolved", "implied_on_short_panel"} <= set(codes)


def test_units_order_and_additive_shifts_change_nothing(frame, res):
    rng = np.random.default_rng(0)
    shift = rng.normal(size=301)[frame["unit"]] + rng.normal(size=11)[frame["period"]]
    other = frame.assign(y=1e4 * (frame["y"] + shift), x=frame["x"] / 100, unit=-frame["unit"])
    found = fitted(other.sample(frac=1, random_state=0)).tidy().drop(columns=["z", "p_value"])
    found.loc["x"] /= 1e6
    np.testing.assert_allclose(found, res.tidy()[found.columns], rtol=1e-4)


def test_an_error_correction_form_is_the_same_model(frame, res):
    found = fitted(frame, "diff(y) ~ x + L(y) + L(diff(y)) | unit + period | factors(1)")
    np.testing.assert_allclose(found.long_run("x"), res.long_run("x"), rtol=1e-3, atol=1e-12)


def test_a_weight_is_a_clustered_copy(frame):
    formula = "y ~ x + L(y) + L(y,2) | unit + period"
    frame = frame.assign(w=1.0 + frame["half"], origin=frame["unit"])
    copied = pd.concat([frame, frame.query("half == 1").assign(unit=lambda d: -d["unit"])])
    twice = fitted(copied, formula, cov_type="cluster", cov_kwds={"groups": "origin"}, use_t=False)
    weighted = fitted(frame, formula, "w")
    np.testing.assert_allclose(weighted.params, twice.params, rtol=1e-6)
    # The allowance for the period effects is 300/299 in one and 450/449 in the other.
    np.testing.assert_allclose(weighted.conf_int(), twice.conf_int(), atol=3e-4)


@pytest.mark.parametrize("effects", ["0", "unit", "unit[period] + period", "unit + period^half"])
def test_residuals_solve_the_normal_equations_of_every_additive_part(frame, effects):
    with ife.runtime.ignoring():
        found = fitted(frame, f"y ~ x + L(y,1:2) | {effects} | factors(1)")
    used = frame.loc[found.resid.index]
    on_factor = found.resid * found.factors.loc[used["period"], "factor1"].to_numpy()
    assert on_factor.groupby(used["unit"]).sum().abs().max() < 1e-6
    assert found.converged and abs(found.params["x"] - 1) < 0.25
    if "half" in effects:
        assert found.resid.groupby([used["period"], used["half"]]).sum().abs().max() < 1e-6


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_every_member_gives_the_same_test(res, alpha):
    tidy, effects = res.tidy(alpha), res.long_run("x", alpha)
    np.testing.assert_array_equal(res.conf_int(alpha), tidy[ENDS])
    np.testing.assert_array_equal(res.pvalues, tidy["p_value"])
    np.testing.assert_array_equal(res.summary2(alpha=alpha).tables[1], tidy)
    rows = {"x": tidy.loc["x"], "L(y,2)": tidy.loc["L(y,2)"]}
    for text, row in (rows | {"L(y,1) + L(y,2)": effects.loc["persistence"]}).items():
        np.testing.assert_allclose(res.t_test(text).conf_int(alpha)[0], row[ENDS], rtol=1e-9)
        for end in row[ENDS]:
            assert res.t_test(f"{text} = {end}").pvalue == pytest.approx(alpha, rel=1e-3)
            assert res.wald_test(f"{text} = {end}").pvalue == pytest.approx(alpha, rel=1e-3)
    for end in effects.loc["long_run", ENDS]:
        restriction = f"x + {end} * L(y,1) + {end} * L(y,2) = {end}"
        assert res.t_test(restriction).pvalue == pytest.approx(alpha, rel=0.01)
    path = res.impulse_response("x", 300, alpha)
    np.testing.assert_allclose(path.loc[0, ENDS], tidy.loc["x", ENDS], rtol=1e-9)
    np.testing.assert_allclose(path.loc[300, ENDS], effects.loc["long_run", ENDS], rtol=1e-3)
    ratio = res.delta_method(lambda b: b["x"] / (1 - b["L(y,1)"] - b["L(y,2)"]), alpha)
    np.testing.assert_allclose(ratio.loc[0, ENDS], effects.loc["long_run", ENDS], rtol=1e-3)
    assert res.fvalue == pytest.approx(res.f_test(np.eye(3)).fvalue)


def test_a_lopsided_or_unbounded_interval_is_shown_so(flat):
    effects = flat.long_run("x")
    estimate, lower, upper = effects.loc["persistence", ["estimate", *ENDS]]
    assert abs((upper + lower) / 2 - estimate) > 0.005 and upper > 1
    assert effects.loc["long_run", "ci_upper"] == np.inf
    table = ife.table([flat], long_run="x")
    assert f"[{lower:.3f}, {upper:.3f}]" in table.to_text() and "inf]" in table.to_html()
    assert r"$\infty$]" in table.to_latex() and "$$" not in table.to_latex()
    assert f"({flat.bse['x']:.3f})" in ife.table([flat], show="se").to_text()
    by_count = flat.factor_sensitivity([0])
    assert by_count.frame.loc[0, "ci_upper(persistence)"] == pytest.approx(upper)
    assert "inf]" in by_count.to_text() and np.isfinite(by_count.plot().get_ylim()).all()
    (band,) = flat.plot_score().patches
    assert (band.get_x(), band.get_x() + band.get_width()) == pytest.approx((lower, upper))
    drawn = flat.plot_coefficients().collections[0].get_segments()[1][:, 0]
    np.testing.assert_allclose(drawn, [lower, upper])
    pyplot.close("all")


def test_saved_results_without_data_keep_their_tests(frame):
    found = fitted(frame, "y ~ x + L(y,1:2) | unit + period | factors(auto)")
    summary, effects = str(found.summary()), found.long_run("x", 0.01)
    found.remove_data()
    loaded = pickle.loads(pickle.dumps(found))
    assert str(loaded.summary()) == summary and summary.count("strictly exogenous") == 1
    pd.testing.assert_frame_equal(loaded.long_run("x", 0.01), effects)


def test_another_clustering_is_the_fit_with_it(frame, res):
    found = res.get_robustcov_results("cluster", groups="group")
    direct = robust(frame, cov_kwds={"groups": "group"})
    pd.testing.assert_frame_equal(found.tidy(), direct.tidy())
    assert direct.use_t and direct.df_resid_inference == 29
    assert not np.allclose(found.conf_int(), res.conf_int(), atol=1e-4)


def test_a_rejected_model_has_no_intervals_and_no_stars(third_party):
    """The current wage is left out, so its lags respond to earlier errors."""
    firms = pd.read_csv(third_party("snmesp.csv"))
    with pytest.warns(ife.IFEWarning, match="rejects every persistence"):
        found = robust(firms, "n ~ L(n,1:2) + L(w,1:2) | firm + year | factors(auto)")
    assert "empty_set" in found.note_codes
    assert found.tidy()[["p_value", *ENDS]].isna().all(axis=None)
    assert re.search(r"\d +\n +\[empty\]", ife.table([found]).to_text().replace("\n", " \n"))
    assert not found.plot_score().patches
    pyplot.close("all")


def test_serial_correlation_gets_a_note_and_sound_errors_none(res):
    drawn = ShortDynamic(1000, 8, (0.3,), 0, moving_average=0.3).draw(0)
    with pytest.warns(ife.IFEWarning, match="serially correlated"):
        found = fitted(drawn, "y ~ x + L(y) | unit + period")
    assert found.diagnostics(reps=19).loc["serial_correlation", "p_value"] < 0.01
    assert "serial_correlation" not in res.note_codes


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | unit + period", {}, "no regressor is a lag"),
        ("L(y,-2) ~ x + L(y) | unit + period", {}, "lead"),
        ("y ~ L(y) + L(y):x | unit + period", {}, "plain lag"),
        ("y ~ L(diff(y)) | unit + period", {}, "sum of the lags"),
        ("y ~ L(y,1:2) | unit + period | factors(4)", {}, r"at most factors\(3\)"),
        (FORMULA, {"cov_type": "HAC"}, "whole units"),
        (FORMULA, {"cov_type": "cluster", "cov_kwds": {"groups": "period"}}, "whole units"),
        (FORMULA, {"cov_type": "cluster", "cov_kwds": {"groups": "half"}}, "at least 5"),
        (FORMULA, {"bandwidth": 2}, "`bandwidth`"),
        (FORMULA, {"additive": "project"}, "`additive`"),
        (FORMULA, {"debias": False}, "`debias`"),
    ],
)
def test_what_it_refuses_the_robust_procedure_does_not_choose(frame, formula, options, message):
    with pytest.raises(ife.IFEError, match=message):
        fitted(frame, formula, **options)
    with ife.runtime.ignoring():
        assert robust(frame, formula, **options).record.curve is None


def test_weights_within_units_and_members_of_other_fits_are_refused(frame, res):
    with pytest.raises(ife.IFEError, match="vary within units"):
        fitted(frame.assign(w=1.0 + frame["period"]), weights="w")
    with pytest.raises(ife.IFEError, match="jackknife"):
        res.jackknife()
    with pytest.raises(ife.IFEError, match="no score test"):
        fitted(frame, feedback="implied", additive="joint").plot_score()


@pytest.mark.parametrize(("shape", "chosen"), [((100, 30), "implied"), ((400, 30), "fixed-t")])
def test_the_robust_procedure_goes_by_shape(shape, chosen):
    drawn = ShortDynamic(*shape, (0.5,), 0).draw(0)
    assert robust(drawn, "y ~ x + L(y) | unit + period").record.options.feedback == chosen
