"""`IFECT`'s likelihood: its estimate, its inference, its refusals and its results."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from treatment_support import SMALL, TWO_WAY, treated_model

import ife
from ife.analysis.treatment import reopened
from ife.datasets.treated import simulate_treatment
from ife.errors import IFEWarning, OptionError

AUTO = "y ~ x1 | unit + period | factors(auto)"
PLAIN = "y ~ 1 | unit + period | factors(auto)"


def robust(data, formula=AUTO, *, weights=None, **options):
    return treated_model(formula, data, weights=weights).fit(procedure="robust", **options)


def figures(res):
    return np.array([res.params["D"], res.bse["D"], *res.att_by("event_time")["estimate"]])


def walks(n_units=60, n_periods=16, n_treated=20, start=12, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n_units, n_periods)).cumsum(axis=1) + rng.normal(size=n_periods)
    y += noise * rng.normal(size=y.shape)
    unit, period = np.indices(y.shape).reshape(2, -1)
    treated = (unit < n_treated) & (period >= np.resize(start, n_units)[unit])
    return pd.DataFrame({"y": y.ravel(), "unit": unit, "period": period, "D": treated * 1})


@pytest.fixture(scope="module")
def fitted():
    return robust(SMALL)


def test_the_robust_procedure_takes_the_likelihood_and_needs_no_seed(fitted):
    named = treated_model(AUTO, SMALL).fit("likelihood", seed=5)
    assert (fitted.method, fitted.cov_type) == ("likelihood", "sandwich")
    np.testing.assert_array_equal(figures(fitted), figures(named))
    assert robust(SMALL, TWO_WAY, method="ife", cov_type="none").method == "ife"
    text = " ".join(str(fitted.summary()).split())
    for words in ('chose method="likelihood"', "averages R = 0 to 3", "is factors", "Persistence"):
        assert words in text


def test_auto_is_the_weighted_mean_over_the_numbers_of_factors(fitted):
    weights = fitted.cross_validation["weight"]
    effects = [
        robust(SMALL, AUTO.replace("auto", str(count))).params["D"] for count in weights.index
    ]
    assert weights.sum() == pytest.approx(1) and (weights > 0).sum() > 1
    assert fitted.params["D"] == pytest.approx(weights @ effects, abs=1e-8)
    assert fitted.n_factors == 2 and fitted.factors.shape == (16, 2)


def test_one_date_gives_the_forecast_errors_less_their_regression_on_the_loadings():
    data = walks()
    data["y"] += (1 + np.sin(data["unit"]) + (data["unit"] < 20)) * np.sqrt(data["period"] + 1) * 2
    res = robust(data, PLAIN.replace("auto", "2"))
    with reopened(res._fit) as (_, whole, _):
        (model,) = whole.blend.models
        # A level with a huge variance stands in for the unit effect.
        covariance = model.covariance(whole.forecasts.paths) + 1e7
        factors = model.factors * model.scale
    y = data["y"].to_numpy().reshape(60, 16)
    pulls = np.linalg.solve(covariance[:12, :12], (y - y.mean(axis=0))[:, :12].T).T
    errors = (y[:, 12:] - pulls @ covariance[:12, 12:]).mean(axis=1)
    weights = 1 / (6 + (pulls * (y - y.mean(axis=0))[:, :12]).sum(axis=1))[20:]
    weights /= weights.mean()
    loadings = pulls @ factors[:12]
    loadings -= np.average(loadings[20:], axis=0, weights=weights)
    moments = loadings[20:].T * weights @ loadings[20:]
    moments += 0.25 * np.trace(moments) / 40 * np.eye(2)
    rest = errors - loadings @ np.linalg.solve(moments, loadings[20:].T * weights @ errors[20:])
    # The loadings' prior is widened by how far the treated units' mean exceeds chance.
    onto = np.linalg.solve(covariance[:12, :12], factors[:12])
    told, apart = factors[:12].T @ onto, loadings[:20].mean(axis=0) - loadings[20:].mean(axis=0)
    excess = apart @ np.linalg.solve(told, apart) / (1 / 20 + 1 / 40) / 2 - 1
    assert excess > 1
    wider = covariance + excess * factors @ factors.T
    slopes = [np.linalg.solve(each[:12, :12], each[:12, 12:]) for each in (wider, covariance)]
    rest -= (y - y.mean(axis=0))[:, :12] @ np.subtract(*slopes).mean(axis=1)
    assert res.params["D"] == pytest.approx(rest[:20].mean() - rest[20:].mean(), abs=1e-5)


CHANGES = {
    "row order": (lambda d: d.sample(frac=1, random_state=0), 1),
    "unit labels": (lambda d: d.assign(unit=d["unit"] * 7 % 31), 1),
    "units of y": (lambda d: d.assign(y=-1e6 * d["y"]), -1e6),
    "units of x": (lambda d: d.assign(x1=1e-5 * d["x1"] + 1), 1),
    "absorbed shifts": (
        lambda d: d.assign(y=d["y"] + d["unit"] ** 2 + 50 * np.sin(d["period"])),
        1,
    ),
    "y - x": (lambda d: d.assign(y=d["y"] - 3 * d["x1"]), 1),
}


@pytest.mark.parametrize("name", CHANGES)
def test_what_must_not_matter_does_not(fitted, name):
    change, scale = CHANGES[name]
    found = figures(robust(change(SMALL))) / scale
    np.testing.assert_allclose(np.abs(found), np.abs(figures(fitted)), rtol=1e-6)


def test_treated_outcomes_do_not_reach_the_counterfactual(fitted):
    moved = robust(SMALL.assign(y=SMALL["y"] + SMALL["D"] * SMALL["unit"]))
    np.testing.assert_allclose(moved.counterfactual, fitted.counterfactual, atol=1e-6)


def test_weights_have_no_scale_and_weight_the_average(fitted):
    res = robust(SMALL, weights="by_unit")
    np.testing.assert_allclose(
        figures(robust(SMALL, weights=1e4 * SMALL["by_unit"])), figures(res), rtol=1e-6
    )
    treated = SMALL["D"] == 1
    expected = np.average(res.resid[treated], weights=SMALL.loc[treated, "by_unit"])
    assert res.params["D"] == pytest.approx(expected)
    assert np.abs(res.counterfactual - fitted.counterfactual).max() > 0.05
    assert "unit_weights" in robust(SMALL, weights="by_cell").note_codes
    assert "unit_weights" not in res.note_codes


def test_random_walks_get_the_standard_errors_of_theory():
    """The best forecast is the last value. Over h steps its mean error has variance Σk² / h²."""
    variance = (np.arange(1, 5) ** 2).sum() / 16
    many = robust(walks(1500, n_treated=500), PLAIN)
    assert many.bse["D"] == pytest.approx(np.sqrt(variance * (1 / 500 + 1 / 1000)), rel=0.06)
    assert many._fit.extras.blend.shares[3] > 0.85 and many._fit.extras.blend.persistence > 0.75
    pooled = many.att_by("unit")
    assert pooled.attrs["cov_type"] == "pooled"
    assert pooled["std_err"].median() == pytest.approx(np.sqrt(variance), rel=0.06)
    assert 0.03 < (pooled["p_value"] < 0.05).mean() < 0.07
    both = many.att_by("cohort", cov_type="pooled")["std_err"].item()
    assert both == pytest.approx(many.bse["D"], rel=0.15)


def test_the_sandwich_agrees_with_the_jackknife():
    """Most units are treated, so that much of the variance comes through the fit."""
    data = walks(64, 10, 44, [4, 6, 8], noise=1.0).sample(frac=0.93, random_state=0)
    rng = np.random.default_rng(1)
    data["x1"], data["block"] = rng.normal(size=len(data)) + 2 * data["D"], data["unit"] % 32
    options = {"cov_kwds": {"groups": "block"}, "progress": False}
    formula = AUTO.replace("auto", "0")
    sandwich, jackknife = (
        robust(data, formula, cov_type=kind, **options) for kind in ("cluster", "jackknife")
    )
    assert sandwich.cov_type == "sandwich"
    np.testing.assert_allclose(sandwich.bse, jackknife.bse, rtol=0.12)


def test_clusters_of_copies_widen_the_interval():
    data = walks(80, n_treated=40)
    copies = pd.concat(
        [data.assign(unit=data["unit"] + 100 * at, block=data["unit"]) for at in range(4)],
        ignore_index=True,
    )
    formula = PLAIN.replace("auto", "1")
    clustered = robust(copies, formula, cov_kwds={"groups": "block"})
    with warnings.catch_warnings():
        # Taken as independent, the copies also make chance look like a dip.
        warnings.filterwarnings("ignore", "At event time -1")
        assert clustered.bse["D"] == pytest.approx(2 * robust(copies, formula).bse["D"], rel=0.05)


def test_a_noisy_treated_unit_gets_a_wider_interval():
    data = walks(n_periods=30, n_treated=1, start=26)
    noisy = data.assign(y=data["y"] * np.where(data["unit"] == 0, 3, 1))
    assert robust(noisy, PLAIN).bse["D"] > 2 * robust(data, PLAIN).bse["D"]


def test_a_slope_is_not_biased_by_loadings_that_it_is_related_to():
    res = robust(simulate_treatment(600, 20, n_treated=100, rho=0.6))
    assert abs(res.params["x1"] - 1) < 3 * res.bse["x1"] < 0.03
    assert abs(res.params["D"] - 2) < 3 * res.bse["D"] < 0.5


def test_a_dip_is_noted_and_anticipation_takes_its_bias_away():
    data = walks(120, 20, 40, 16)
    clean = robust(data, PLAIN)
    dipped = data.assign(y=data["y"] - 2.0 * ((data["unit"] < 40) & data["period"].isin([14, 15])))
    with pytest.warns(IFEWarning, match="carries such a gap forward"):
        res = robust(dipped, PLAIN)
    assert "moved_before_treatment" in res.note_codes and not clean.note_codes
    assert res.params["D"] - clean.params["D"] > 1.5 and res.pretrend_test().joint_pvalue < 1e-4
    mended, same = (robust(each, PLAIN, anticipation=2) for each in (dipped, data))
    assert mended.params["D"] == pytest.approx(same.params["D"], abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x1 | unit | factors(2)", {}, "period effects"),
        (TWO_WAY, {"penalty": 0.01}, "no penalty"),
        (TWO_WAY, {"cov_type": "parametric"}, "pooled"),
    ],
)
def test_what_it_cannot_take_is_refused_and_the_robust_procedure_says_so(formula, options, words):
    model = treated_model(formula, SMALL)
    with pytest.raises(OptionError, match=words):
        model.fit("likelihood", **options)
    with pytest.warns(IFEWarning, match=f'used method="ife".*{words}'):
        res = model.fit(procedure="robust", reps=20, **options)
    assert res.method == "ife" and "likelihood_refused" in res.note_codes
    pd.testing.assert_series_equal(res.bse, model.fit(reps=20, **options).bse)


def test_least_squares_refuses_the_likelihoods_inference():
    with pytest.raises(OptionError, match="belongs to"):
        treated_model(TWO_WAY, SMALL).fit(cov_type="sandwich")


@pytest.mark.parametrize(
    "effects", ["unit + period", "period", "unit[period] + period", "unit + half^period"]
)
def test_predictions_and_saved_results_give_the_counterfactual(effects):
    data = simulate_treatment(40, 16, n_treated=12, duration=2, missing=0.05)
    data["half"] = data["unit"] % 2
    res = robust(data, f"y ~ x1 | {effects} | factors(auto)", weights=1 + data["unit"] % 3)
    assert abs(res.params["D"] - 2) < 3 * res.bse["D"] < 1.5
    np.testing.assert_allclose(res.predict(data), res.counterfactual, atol=1e-8)
    loaded = pickle.loads(pickle.dumps(res))
    pd.testing.assert_frame_equal(loaded.att_by("period"), res.att_by("period"))
    pd.testing.assert_frame_equal(loaded.carryover_test().frame, res.carryover_test().frame)
    summary = str(res.summary())
    res.remove_data()
    assert str(pickle.loads(pickle.dumps(res)).summary()) == summary


def test_calendar_gaps_count():
    """A walk that is not seen for a while strays further than ranks would say."""
    data = walks(300, 30, 100, 29).query("period < 12 or period > 27")
    by_calendar = robust(data, PLAIN.replace("auto", "0"))
    by_rank = treated_model(PLAIN.replace("auto", "0"), data, time_step="rank").fit("likelihood")
    assert by_calendar._fit.extras.blend.models[0].loss < by_rank._fit.extras.blend.models[0].loss


def test_mostly_flat_units_and_exact_fits_do_not_break_it():
    data = walks(100, n_treated=30)
    data["y"] = (data["y"] - data.groupby("period")["y"].transform("mean")) * (
        data["unit"] % 4 == 0
    )
    res = robust(data, PLAIN)
    assert res.converged and abs(res.params["D"]) < 3 * res.bse["D"] < 1
    exact = data.assign(y=data["unit"] + data["period"] ** 2 + 3.0 * data["D"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IFEWarning)
        res = robust(exact, PLAIN)
    assert res.params["D"] == pytest.approx(3) and "exact_fit" in res.note_codes


def test_one_untreated_period_is_enough():
    data = walks(n_periods=5, start=[1, 3])
    res = robust(data, PLAIN)
    assert res.n_treated_rows == data["D"].sum() and np.isfinite(res.bse["D"])
    assert ife.table([res]).to_latex().count("likelihood")
