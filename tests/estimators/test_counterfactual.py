"""`IFECT`'s estimates and standard errors, against fect and against brute force."""

import json

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import REFERENCE, dummies, interacted, reference
from treatment_support import SMALL, TWO_WAY, effect, treated_model

import ife
from ife.datasets.treated import simulate_treatment

FECT = json.loads((REFERENCE / "treatment.json").read_text())
METHODS = {"ife": "ife", "gsynth": "synthetic", "mc": "matrix-completion"}
TIGHT = [case for case in FECT["point"] if case["options"].get("tol") == 1e-12]
JACKKNIFE = [case for case in FECT["inference"] if case["options"].get("vartype") == "jackknife"]
EFFECTS_AND_WEIGHTS = [
    ("unit + period", "by_unit"),
    ("unit + period", "by_cell"),
    ("unit[period] + period", None),
    ("unit", "by_cell"),
    ("period", "by_unit"),
    ("1", "by_unit"),
    ("0", None),
]


def name(case):
    options = case["options"]
    test = "".join(key for key in options if key.endswith("Test"))
    return f"{case['data']}-{options['method']}-{options.get('r', '')}{test}"


def as_fect(case, third_party, cov_type):
    options, is_turnout = case["options"], case["data"] == "turnout"
    data = pd.read_csv(third_party("turnout.csv")) if is_turnout else reference(case["data"])
    formula = f"y ~ x1{' + x2' * is_turnout} | unit + period | factors({options.get('r', 0)})"
    penalty = options.get("lambda", 0)
    return treated_model(formula, data).fit(
        METHODS[options["method"]], penalty=penalty, cov_type=cov_type, use_t=False
    )


@pytest.mark.parametrize("case", TIGHT, ids=name)
def test_estimates_are_fects(case, third_party):
    results = as_fect(case, third_party, "none")
    if "att_placebo" in case:
        assert_allclose(results.pretrend_test(3).estimate, case["att_placebo"], atol=1e-6)
    elif "att_carryover" in case:
        assert_allclose(results.carryover_test(2).estimate, case["att_carryover"], atol=1e-6)
        rest = results.model.fit(penalty=0, carryover=2, cov_type="none")
        assert_allclose(rest.params["D"], case["att"], atol=1e-6)
    else:
        assert_allclose(results.params, [case["att"], *case["beta"]], atol=1e-6)
        events = results.event_study(in_sample=True)
        assert (events.index + 1).tolist() == case["event_time"]
        assert events["count"].tolist() == case["event_count"]
        assert_allclose(events["estimate"], case["event_att"], atol=1e-6)
        if case["data"] != "treated_a":  # fect's mean skips the units that have a missing cell
            by_unit = results.att_by("unit")["estimate"]
            assert_allclose(by_unit.mean(), case["att_unit"], atol=1e-6)
        assert results.n_treated_rows == case["n_treated_cells"]
        if results.method == "ife":
            assert_allclose(results.ssr / results.df_resid, case["sigma2"], rtol=1e-8)


@pytest.mark.filterwarnings("ignore:With only 9 treated units")
@pytest.mark.parametrize("case", JACKKNIFE, ids=name)
def test_jackknife_errors_are_fects(case, third_party):
    results = as_fect(case, third_party, "jackknife")
    for key, test in (("placebo", results.pretrend_test), ("carryover", results.carryover_test)):
        if key in case:
            found, tests = test(), case["tests"]
            assert_allclose(found.std_err, case[key]["S.E."], atol=1e-5)
            assert_allclose(found.pvalue, tests[f"{key}.p"], atol=1e-5)
            assert_allclose(found.equivalence_pvalue, tests[f"{key}.equiv.p"], rtol=1e-3)
            return
    assert_allclose(results.bse["D"], case["se"], atol=1e-5)
    events = results.event_study(in_sample=True)
    several = (events["units"] > 1).to_numpy()
    expected = np.array(case["event_se"], dtype=float)
    assert_allclose(events["std_err"][several], expected[several], atol=1e-4)
    assert events["std_err"][~several].isna().all()


def test_left_out_points_are_fects():
    (case,) = (case for case in FECT["inference"] if "loo_att" in case)
    results = treated_model(TWO_WAY, reference("treated_a")).fit(penalty=0, cov_type="none")
    events = results.event_study((-6, 1))
    expected = pd.Series(case["loo_att"], np.subtract(case["loo_time"], 1))
    assert_allclose(events["estimate"].loc[:-1], expected.loc[-6:-1], atol=1e-6)
    assert not events["in_sample"].any()


@pytest.mark.parametrize(("covariates", "published"), [("1", 5.13), ("x1 + x2", 4.90)])
def test_turnout_gives_xus_estimates(covariates, published, third_party):
    data = pd.read_csv(third_party("turnout.csv"))
    results = treated_model(f"y ~ {covariates} | unit + period | factors(auto)", data).fit(
        "synthetic"
    )
    assert (round(results.params["D"], 2), results.n_factors) == (published, 2)
    assert results.cov_type == "parametric" and "default with under 10" in str(results.summary())
    assert_allclose(results.bse["D"], 2.18, rtol=0.2)  # fect's, from 200 other draws
    if covariates != "1":
        scores = results.cross_validation["mspe"]
        assert_allclose(scores[:3], [22.13889, 12.03686, 10.31254], rtol=1e-5)


@pytest.mark.parametrize("data", ["treated_a", "treated_b"])
def test_cross_validation_finds_the_two_factors(data):
    model = treated_model("y ~ x1 | unit + period | factors(auto)", reference(data))
    results = model.fit(max_factors=3, cov_type="none")
    assert results.n_factors == 2 and results.cross_validation["chosen"].idxmax() == 2
    assert "rolling cross-validation" in str(results.summary())


def test_draws_follow_the_seed_and_the_choice_does_not():
    model = treated_model("y ~ x1 | unit + period | factors(auto)", reference("treated_b"))
    with pytest.warns(ife.IFEWarning, match="upper bound, 1"):
        one, same, other = (model.fit(max_factors=1, reps=20, seed=seed) for seed in (1, 1, 2))
    assert one.cross_validation.equals(same.cross_validation) and one.bse.equals(same.bse)
    assert one.cross_validation.equals(other.cross_validation) and one.bse["D"] != other.bse["D"]


def test_shrinkage_is_chosen_from_no_factors_downwards():
    model = treated_model("y ~ x1 | unit + period", SMALL)
    results = model.fit("matrix-completion", cov_type="none")
    scores = results.cross_validation
    best = scores.loc[scores["mspe"].idxmin()]
    assert results.penalty == scores.index[scores["mspe"] <= best["mspe"] + best["std_err"]].max()
    largest = model.fit("matrix-completion", penalty=1.0001 * scores.index[0], cov_type="none")
    assert largest.n_factors == 0 < results.n_factors
    assert_allclose(largest.params, model.fit(cov_type="none").params, rtol=1e-7)


def designs(data):
    units, periods = dummies(data["unit"]), dummies(data["period"])
    trends = interacted(data["unit"], data[["period"]].to_numpy(float))
    return {
        "unit + period": [units, periods],
        "unit[period] + period": [units, trends, periods],
        "unit": [units],
        "period": [periods],
        "1": [np.ones((len(data), 1))],
        "0": [],
    }


@pytest.mark.filterwarnings("ignore:The counterfactual is poorly")
@pytest.mark.parametrize(("effects", "weights"), EFFECTS_AND_WEIGHTS)
def test_without_factors_it_is_regression_on_dummies(effects, weights):
    results = treated_model(f"y ~ x1 | {effects}", SMALL, weights=weights).fit(cov_type="jackknife")
    design = np.hstack([SMALL[["x1"]].to_numpy(), *designs(SMALL)[effects]])
    w, y = SMALL[weights].to_numpy() if weights else np.ones(len(SMALL)), SMALL["y"].to_numpy()

    def imputed(rows):
        weighted = design.T * (w * rows * (1 - SMALL["D"].to_numpy()))
        moments = weighted @ design
        fitted = design @ np.linalg.solve(moments + 1e-9 * np.eye(len(moments)), weighted @ y)
        return fitted, np.average(y - fitted, weights=w * rows * SMALL["D"])

    fitted, att = imputed(1)
    assert_allclose(results.counterfactual, fitted, atol=1e-6)
    assert_allclose(results.params["D"], att, rtol=1e-6)
    left_out = [imputed(SMALL["unit"].to_numpy() != unit)[1] for unit in SMALL["unit"].unique()]
    assert_allclose(results.bse["D"], np.std(left_out) * np.sqrt(len(left_out) - 1), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The counterfactual is poorly")
@pytest.mark.parametrize(("effects", "weights"), EFFECTS_AND_WEIGHTS)
def test_with_factors_it_is_ife_on_the_untreated_rows(effects, weights):
    formula, names = f"y ~ x1 | {effects} | factors(1)", {"unit": "unit", "time": "period"}
    results = treated_model(formula, SMALL, weights=weights).fit(penalty=0, cov_type="none")
    plain = ife.IFE.from_formula(formula, SMALL, "D == 0", weights=weights, **names)
    expected = plain.fit(additive="joint", debias=False, penalty=0).predict(SMALL)
    assert_allclose(results.counterfactual, expected, atol=1e-4)
    assert_allclose(results.predict(SMALL.drop(columns="D")), results.counterfactual, atol=1e-9)
    mean = np.average(results.resid, weights=SMALL["D"] * (SMALL[weights] if weights else 1))
    assert_allclose(results.params["D"], mean, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS.values())
def test_a_units_weight_counts_as_repeating_it(method):
    twice = SMALL.query("unit % 3 == 0")
    repeated = pd.concat([SMALL, twice.assign(unit=twice["unit"] + 100)])
    weighted = SMALL.assign(w=7.0 * (1 + (SMALL["unit"] % 3 == 0)))
    penalties = [0, 0]
    if method == "matrix-completion":  # the threshold is λNT, at a mean weight of one
        penalties = [0.01 / repeated["unit"].nunique(), 0.01 / SMALL["unit"].nunique()]
        penalties[1] /= np.sqrt(weighted.query("D == 0")["w"].mean() / 7)
        penalties = [20 * penalty for penalty in penalties]
    one = treated_model(TWO_WAY, repeated).fit(method, penalty=penalties[0], cov_type="none")
    model = treated_model(TWO_WAY, weighted, weights="w")
    assert_allclose(
        model.fit(method, penalty=penalties[1], cov_type="none").params, one.params, 1e-5
    )


def test_matrix_completion_with_cell_weights_meets_the_conditions_of_a_minimum():
    results = treated_model(TWO_WAY, SMALL, weights="by_cell").fit(
        "matrix-completion", penalty=0.01, cov_type="none"
    )
    scores = SMALL.assign(score=results.resid * SMALL["by_cell"] * (1 - SMALL["D"]))
    grid = scores.pivot(index="unit", columns="period", values="score").fillna(0).to_numpy()
    fitted = SMALL.query("D == 0")
    nu = 0.01 * grid.size * np.sqrt(fitted["by_cell"].mean())
    scales = np.sqrt(fitted.groupby("unit")["by_cell"].mean().to_numpy())
    values = np.linalg.svd(grid / scales[:, None], compute_uv=False)
    assert results.n_factors and values[results.n_factors] < nu
    assert_allclose(values[: results.n_factors], nu, rtol=1e-6)
    sums = [*grid.sum(axis=0), *grid.sum(axis=1), scores["score"] @ scores["x1"]]
    assert_allclose(sums, 0, atol=1e-6)


@pytest.mark.parametrize("method", METHODS.values())
def test_treated_outcomes_move_only_the_effect(method):
    options = {"penalty": 0.02, "reps": 3, "cov_type": "placebo"}
    moved = SMALL.assign(y=SMALL["y"] + SMALL["D"] * SMALL["period"] ** 2).sample(
        frac=1, random_state=0
    )
    one, other = (treated_model(TWO_WAY, data).fit(method, **options) for data in (SMALL, moved))
    assert_allclose(other.counterfactual.sort_index(), one.counterfactual, atol=1e-6)
    assert_allclose(other.bse, one.bse, rtol=1e-4)


def test_cluster_jackknife_is_fitting_without_each_cluster():
    options = {"cov_type": "jackknife", "cov_kwds": {"groups": "region"}, "penalty": 0}
    with pytest.warns(ife.IFEWarning, match="only 3 treated clusters"):
        results = treated_model(TWO_WAY, SMALL).fit(**options)
    left_out = [effect(SMALL.query(f"region != {region}")) for region in SMALL["region"].unique()]
    assert_allclose(results.bse["D"], np.std(left_out) * np.sqrt(len(left_out) - 1), rtol=1e-4)
    assert results.df_resid_inference == 2


def test_bootstrap_agrees_with_the_jackknife_and_ignores_n_jobs():
    model = treated_model(TWO_WAY, reference("treated_a"))
    results = model.fit(reps=240)
    assert results.cov_type == "bootstrap" and results.converged
    assert_allclose(results.bse, model.fit(cov_type="jackknife").bse, rtol=0.12)
    with parallel_config("threading"):
        assert model.fit(reps=240, n_jobs=2).bse.equals(results.bse)


@pytest.mark.parametrize("cov_type", ["parametric", "placebo"])
def test_simulated_errors_have_the_known_variance_of_one_treated_unit(cov_type):
    """Without factors, the error is a difference of two means of AR(1) errors."""
    data, rng = simulate_treatment(200, 10, n_treated=1), np.random.default_rng(0)
    covariance = 0.6 ** np.abs(np.subtract.outer(range(10), range(10)))
    data["y"] = rng.multivariate_normal(np.zeros(10), covariance, 200).ravel()
    contrast = np.repeat([-1 / 6, 1 / 4], [6, 4])
    results = treated_model("y ~ 1 | unit + period", data).fit(cov_type=cov_type, reps=500)
    # 200 controls and 500 draws leave the standard error a relative error of 6%.
    assert_allclose(results.bse["D"], np.sqrt(contrast @ covariance @ contrast), rtol=0.15)


def test_the_degrees_of_freedom_are_welchs():
    data = simulate_treatment(50, 10).eval("D = unit <= 20 and period > 5")
    results = treated_model("y ~ 1 | unit + period", data).fit(cov_type="jackknife")
    first, second = (stats.zscore(np.arange(size), ddof=1) for size in (20, 30))
    assert results.df_resid_inference == int(stats.ttest_ind(first, second, equal_var=False).df)


def test_few_controls_bound_the_degrees_of_freedom():
    data = simulate_treatment(23, 10).eval("D = unit <= 20 and period > 5")
    with pytest.warns(ife.IFEWarning, match="only about 3 untreated"):
        results = treated_model("y ~ 1 | unit + period", data).fit(cov_type="jackknife")
    assert results.df_resid_inference == 2
    row = results.event_study((0, 0)).iloc[0]
    assert_allclose((row["ci_upper"] - row["estimate"]) / row["std_err"], 4.302653, rtol=1e-6)
    with pytest.warns(ife.IFEWarning, match="gives no standard errors"):
        alone = treated_model("y ~ 1 | unit + period", data.query("unit <= 21")).fit(reps=20)
    assert np.isnan(alone.bse["D"]) and "no standard errors" in str(alone.summary())


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
def test_a_larger_count_that_predicts_better_is_named():
    """About one such panel in ten has one."""
    named = []
    for seed in range(25):
        data = simulate_treatment(30, 14, n_treated=12, rho=0.9, seed=seed)
        results = treated_model("y ~ x1 | unit + period | factors(auto)", data).fit(cov_type="none")
        best = results.cross_validation["mspe"].idxmin()
        named.append(f"R = {best} predicts better" in str(results.summary()))
        assert named[-1] == (best > results.n_factors)
    assert any(named) and not all(named)


def test_draws_without_a_minimum_are_reported():
    model = treated_model("y ~ x1 | unit + period | factors(5)", SMALL)
    with pytest.warns((ConvergenceWarning, ife.IFEWarning)) as caught:
        results = model.fit(penalty=0, maxiter=2, reps=6)
    assert not results.converged
    assert any("draws did not converge" in str(warning.message) for warning in caught)
