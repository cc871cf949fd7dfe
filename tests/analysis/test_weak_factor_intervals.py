"""Weak-factor intervals against PanelIFE, against brute force, and under changes of the data."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from support import REFERENCE, STATIC, dummies, fit, model, reference

import ife
from ife.analysis.weak_factors import weak_factor_intervals
from ife.inference import weak_factors
from ife.solvers.problem import Control

FITS = json.loads((REFERENCE / "weak_factors.json").read_text())["fits"]
EFFECTS = {"none": "0", "unit + period": "unit + period"}
TWO_WAY = "y ~ x1 + x2 | unit + period | factors(1)"


def intervals(formula, data, alpha=0.05, **options):
    return weak_factor_intervals(fit(formula, data, **options).record, alpha)


def by_count(frame, column):
    return frame[column].unstack("term").to_numpy()


@pytest.mark.parametrize("case", FITS, ids=lambda c: f"{c['regressors']}-{c['effects']}-{c['R']}")
@pytest.mark.filterwarnings("ignore:With only 16 clusters")
def test_against_panel_ife(case, third_party):
    is_ours = case["effects"] in EFFECTS
    data = reference(case["file"]) if is_ours else pd.read_csv(third_party(case["file"]))
    effects = EFFECTS.get(case["effects"], "unit[period, squared] + period")
    formula = f"y ~ {' + '.join(case['regressors'])} | {effects} | factors({case['R']})"
    res = fit(formula, data.assign(squared=data["period"] ** 2))
    frame, exact = weak_factor_intervals(res.record), case["from_spec_formulas"]
    assert_allclose(by_count(frame, "estimate")[0], exact["beta"], atol=1e-6)
    assert_allclose(by_count(frame, "std_err")[0], exact["se"], atol=1e-6)
    assert_allclose(by_count(frame, "max_bias")[1], exact["bias_per_weak_factor"], atol=1e-6)
    # With several regressors, the peer stops its search for the weights early.
    atol = 1e-7 if len(case["regressors"]) == 1 else 1e-3
    assert_allclose(by_count(frame, "ci_lower"), case["lower_by_weak"], atol=atol)
    assert_allclose(by_count(frame, "ci_upper"), case["upper_by_weak"], atol=atol)
    clustered = weak_factor_intervals(res.get_robustcov_results("cluster").record)
    assert_allclose(by_count(clustered, "std_err")[0], case["se_clustered"], atol=atol)


def test_the_interval_reaches_zero_at_its_p_value():
    data = reference("balanced_long")
    p_value = intervals(STATIC, data).loc[("x2", 2), "p_value"]
    assert 0 < p_value < 1
    assert intervals(STATIC, data, p_value).loc[("x2", 2), "ci_upper"] == pytest.approx(0, abs=1e-9)


def test_weights_with_gaps_are_admissible_and_near_the_best():
    data = reference("holes").query("unit <= 6 and period <= 7")
    prepared = model("y ~ x1 + x2 | unit + period", data).prepared
    sample, cost = prepared.sample, 100.0
    weights = weak_factors.weights_for(prepared.problem, 0, cost)
    design = np.hstack([sample.values[1:].T, dummies(sample.units), dummies(sample.periods)])
    observed = weights.ravel()[sample.cells]
    assert not sample.mask.all() and not weights[~sample.mask].any()
    assert_allclose(observed @ design, np.eye(design.shape[1])[0], atol=1e-9)

    def criterion(cells):
        return cost * np.linalg.norm(sample.grid(cells), 2) ** 2 + cells @ cells

    free, plain = linalg.null_space(design.T), np.linalg.pinv(design)[0]
    best = optimize.minimize(lambda c: criterion(plain + free @ c), np.zeros(free.shape[1])).fun
    assert criterion(observed) < 1.06 * best < criterion(plain)


def test_with_gaps_the_steps_are_those_of_alternating_least_squares(holes):
    res = fit("y ~ x1 | 0 | factors(1)", holes)
    problem, least = res.record.prepared.problem, res.record.uncorrected
    weights = weak_factors.debias(problem, least, Control()).weights[0]
    (y, x), mask, factor = problem.data, problem.mask, least.factors[:, 0]
    rest = y - x * np.vdot(weights, y - least.loadings @ least.factors.T)
    for _ in range(500):
        loading = rest @ factor / (mask @ factor**2)
        factor = loading @ rest / (loading**2 @ mask)
    left = (rest - np.outer(loading, factor)) * mask
    expected = [
        np.vdot(weights, y - np.outer(loading, factor)),
        np.linalg.norm(weights * left),
        2 * np.linalg.norm(left, 2) * np.linalg.norm(weights, 2) / mask.mean(),
    ]
    # The solver's penalty on the missing cells is all that differs.
    assert_allclose(weak_factor_intervals(res.record).iloc[1, :3], expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["balanced_long", "attrition"])
def test_effects_units_and_the_other_slope_change_nothing(name):
    data = reference(name)
    moved = data["y"] + 3 * data["x2"] + np.sin(data["unit"]) + np.cos(data["period"])
    changed = data.assign(y=1e3 * moved, x1=data["x1"] * 1e-4 + data["unit"], x2=data["x2"] * 1e5)
    one, other = (intervals(TWO_WAY, frame).loc["x1"] for frame in (data, changed))
    assert_allclose(other.iloc[:, :3], 1e7 * one.iloc[:, :3], rtol=1e-4)


@pytest.mark.parametrize("effects", ["unit + period", "1"])
def test_the_fits_options_do_not_matter(holes, effects):
    formula = f"y ~ x1 + x2 | {effects} | factors(2)"
    joint = intervals(formula, holes, additive="joint")
    assert list(joint.index.unique("term")) == ["x1", "x2"]
    assert_allclose(intervals(formula, holes, debias=False), joint, rtol=1e-6)
    assert_allclose(intervals(formula, holes, additive="joint", penalty=0.1), joint, rtol=1e-6)


def test_weights_by_unit_scale_the_rows(holes):
    root, formula = np.sqrt(1 + holes["unit"] % 3), "y ~ x1 | unit | factors(2)"
    weighted = weak_factor_intervals(model(formula, holes, weights=root**2).fit().record)
    scaled = holes.assign(y=holes["y"] * root, x1=holes["x1"] * root)
    assert_allclose(weighted, intervals(formula, scaled), rtol=1e-5)


def test_hac_errors_over_the_whole_span_are_clustered_ones(holes):
    whole = {"maxlags": holes["period"].nunique() - 1, "kernel": "uniform"}
    hac = intervals(STATIC, holes, cov_type="HAC", cov_kwds=whole)
    assert_allclose(hac, intervals(STATIC, holes, cov_type="cluster"))


def test_the_output_carries_its_caveats(holes):
    balanced, gapped = (intervals(STATIC, data) for data in (reference("balanced_long"), holes))
    assert "very wide for a treatment dummy" in repr(balanced)
    assert "not proved" not in balanced._repr_html_() and "not proved" in gapped._repr_html_()
    assert repr(pickle.loads(pickle.dumps(gapped))) == repr(gapped)
    assert gapped.attrs["notes"][0][:30] not in repr(gapped.loc["x1"])


def test_refusals(dynamic):
    static = "y ~ x1 | unit | factors(1)"
    emptied = fit(static, dynamic)
    emptied.remove_data()
    for res, words in [
        (fit("y ~ x1 + L(y) | unit | factors(1)", dynamic), r"strictly exogenous.*L\(y,1\)"),
        (fit("y ~ x1 | unit", dynamic), r"factors\(1\) or more"),
        (fit("y ~ 0 | unit | factors(1)", dynamic), "Add a regressor"),
        (model(static, dynamic, weights=dynamic["period"]).fit(), "vary within units"),
        (emptied, "remove_data"),
    ]:
        with pytest.raises(ife.IFEError, match=words):
            weak_factor_intervals(res.record)
    with pytest.raises(ife.IFEError, match="alpha=5"):
        intervals(static, dynamic, 5)
