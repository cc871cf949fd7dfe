import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from support import (
    assert_same_fit,
    by_row,
    dummies,
    incidental_design,
    interacted,
    model,
    residuals,
)

import ife
from ife.estimators.counting.search import Search
from ife.estimators.glm import GLMEstimator
from ife.simulation import Nonlinear

FAMILIES = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}
EFFECTS = {
    "0": "0",
    "1": "1",
    "unit": "C(unit)",
    "period": "C(period)",
    "unit + period": "C(unit) + C(period)",
}


def glm(formula, data, family, **arguments):
    return model(formula, data, ife.IFEGLM, family=FAMILIES[family], **arguments)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("family", FAMILIES)
def test_without_factors_it_is_glm_with_dummies(family, effects):
    data = Nonlinear(family, 25, 40).draw().eval("shift = sin(unit * period) / 2")
    results = glm(f"y ~ x + D | {effects}", data, family, offset="shift").fit(
        debias=False, cov_type="nonrobust"
    )
    peer = smf.glm(
        f"y ~ x + D + {EFFECTS[effects]}", data, family=FAMILIES[family], offset=data["shift"]
    ).fit(tol=1e-13)
    assert not results.separated
    assert_allclose(results.params, peer.params[["x", "D"]], rtol=1e-6)
    assert_allclose(results.bse, peer.bse[["x", "D"]], rtol=1e-6)
    assert_allclose(results.fittedvalues, peer.fittedvalues, rtol=1e-6)
    assert_allclose([results.llf, results.deviance], [peer.llf, peer.deviance])
    assert_allclose(results.predict(data), peer.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("shape", [(90, 80), (80, 90)])
@pytest.mark.parametrize("family", FAMILIES)
def test_it_maximises_the_likelihood(family, shape):
    rng = np.random.default_rng(0)
    unit, period = np.nonzero(rng.random(shape) > 0.1)
    # Loadings and factors that stay away from zero leave no unit separable.
    common = 0.7 * np.resize([1, -1], 90)[unit] * np.resize([1, 1, -1], 90)[period]
    x, dummy = 0.3 * common + 0.5 * rng.normal(size=len(unit)), rng.random(len(unit)) < 0.4
    mean = FAMILIES[family].link.inverse(
        0.4 * x - 0.2 * dummy + common * (1.5 if family == "logit" else 1)
    )
    y = rng.poisson(mean) if family == "poisson" else 1 * (rng.random(len(unit)) < mean)
    data = pd.DataFrame({"unit": unit + 1, "period": period + 1, "y": y, "x": x, "D": 1.0 * dummy})
    results = glm("y ~ x + D | unit + period | factors(1)", data, family).fit(debias=False)
    assert results.converged and not results.separated
    mean, own = results.fittedvalues.to_numpy(), FAMILIES[family]
    score = (data["y"] - mean) / own.variance(mean) / own.link.deriv(mean)
    ones = [np.ones(len(data))]
    assert_allclose(
        score @ np.hstack([data[["x", "D"]], incidental_design(results, data, ones, ones)]),
        0,
        atol=1e-6,
    )

    loadings = interacted(data["unit"], np.column_stack([by_row(results, data)[1], *ones]))
    design = np.hstack([data[["x", "D"]], loadings, dummies(data["period"])[:, 2:]])
    offset = results.effects.loc["period", "effect"].loc[data["period"]].to_numpy(float) * (
        data["period"] <= 2
    )
    peer = sm.GLM(data["y"], design, own, offset=offset).fit(tol=1e-10)
    assert_allclose(results.params, peer.params[:2], rtol=1e-5)


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_correction_is_fernandez_val_and_weidners_without_factors(family):
    data, own = Nonlinear(family, 25, 40).draw(), FAMILIES[family]
    built = glm("y ~ x + D | unit + period", data, family)
    mean = built.fit(debias=False).fittedvalues.to_numpy()
    index, weights = own.link(mean), own.weights(mean)
    x = residuals(
        data[["x", "D"]], np.hstack([dummies(data["unit"]), dummies(data["period"])]), weights
    )
    bend = weights * (1 - 2 * mean if family == "logit" else -index)
    sums = [
        (
            (dummies(data[side]).T @ (x * bend[:, None])) / (weights @ dummies(data[side]))[:, None]
        ).sum(axis=0)
        / 2
        for side in ("period", "unit")
    ]
    assert_allclose(
        built.fit().bias_terms[["b2", "b3"]],
        np.linalg.solve(x.T * weights @ x, np.transpose(sums)),
        rtol=1e-6,
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_partial_effects_agree_with_statsmodels(family):
    data = Nonlinear(family, 25, 40).draw()
    found = (
        glm("y ~ x + D | unit + period", data, family)
        .fit(debias=False, cov_type="nonrobust")
        .get_margeff()
    )
    peer = getattr(smf, family)("y ~ x + D + C(unit) + C(period)", data).fit(disp=0, tol=1e-12)
    if family == "probit":  # statsmodels takes the observed information, and we the expected
        expected = smf.glm(peer.model.formula, data, family=FAMILIES[family]).fit(tol=1e-13)
        peer._results.normalized_cov_params = expected.cov_params().to_numpy()
    effects = peer.get_margeff(dummy=True)
    assert_allclose(found.margeff, effects.margeff[-2:], rtol=1e-6)
    assert_allclose(found.margeff_se, effects.margeff_se[-2:], rtol=1e-4)
    assert found.discrete == ("D",) and "Average partial effects" in str(found.summary())


def test_gravity_with_the_diagonal_missing():
    rng, size = np.random.default_rng(0), 60
    origin, destination = np.nonzero(~np.eye(size, dtype=bool))
    mass, taste, style = rng.normal(0, 2, size), rng.normal(size=size), rng.normal(0, 0.5, size)
    match = taste[origin] * style[destination]
    distance = rng.normal(size=len(origin)) + match
    flows = np.exp(15 + mass[origin] + mass[destination] - distance + match)
    flows *= rng.gamma(20, 0.05, len(flows)) * (rng.random(len(flows)) > 0.02)
    data = pd.DataFrame(
        {
            "origin": origin.astype(str),
            "to": destination.astype(str),
            "flow": flows,
            "distance": distance,
        }
    )

    def gravity(n_factors, scale=1.0):
        formula = f"flow ~ distance | origin + to | factors({n_factors})"
        return ife.IFEGLM.from_formula(
            formula, data.assign(flow=scale * flows), family=sm.families.Poisson()
        ).fit()

    results = gravity(1)
    assert results.converged and results.nobs == size * (size - 1)
    assert abs(results.params["distance"] + 1) < 0.1 < abs(gravity(0).params["distance"] + 1)
    assert_allclose(results.resid.groupby(data["origin"]).sum() / flows.sum(), 0, atol=1e-9)
    assert_same_fit(gravity(1, 1e-9), results, 1e-5)


def test_exposure_weights_and_arrays():
    data = Nonlinear("poisson", 30, 25).draw().eval("size = 1 + unit % 3 + period % 2")
    formula = "y ~ x + D | unit + period | factors(1)"
    results = glm(formula, data, "poisson", exposure="size").fit()
    assert_same_fit(results, glm(formula, data, "poisson", offset=np.log(data["size"])).fit())
    rates = glm(formula, data.assign(y=data["y"] / data["size"]), "poisson", weights="size").fit()
    assert_same_fit(results, rates, 1e-5)
    arrays = ife.IFEGLM(
        data["y"],
        data[["x", "D"]],
        data["unit"],
        data["period"],
        1,
        "both",
        family="poisson",
        exposure=data["size"],
    ).fit()
    assert_same_fit(results, arrays)
    assert_allclose(results.predict(data.assign(size=2 * data["size"])), 2 * results.fittedvalues)
    assert_allclose(np.exp(results.predict(which="linear")), results.fittedvalues)
    with pytest.raises(ife.IFEError, match=r"predict\(exposure="):
        arrays.predict(data)
    assert abs(results.jackknife(1).params["x"] - results.params["x"]) < 3 * results.bse["x"]


def test_perfectly_predicted_units_and_periods_are_dropped():
    data = Nonlinear("logit", 25, 40, missing=0).draw()
    data.loc[data["period"] == 1, "y"] = 0
    data.loc[data["unit"] == 1, "y"] = 1  # only without this unit is period 1 constant
    results = glm("y ~ x + D | unit + period", data, "logit").fit()
    assert results.dropped.to_dict() == {
        "unit with a perfectly predicted outcome": 40,
        "period with a perfectly predicted outcome": 24,
    }
    assert_same_fit(
        results,
        glm("y ~ x + D | unit + period", data.query("unit > 1 and period > 1"), "logit").fit(),
    )


def test_a_factor_can_predict_a_unit_perfectly_too():
    rng = np.random.default_rng(0)
    unit, period = np.indices((40, 30)).reshape(2, -1)
    x, index = rng.normal(size=1200), rng.uniform(1, 2, 40)[unit] * rng.uniform(1, 2, 30)[period]
    y = rng.poisson(np.exp(0.3 * x + index)) * (unit > 0)
    results = ife.IFEGLM(y, x, unit, period, 1, family="poisson").fit()
    assert results.dropped.to_dict() == {"unit with a perfectly predicted outcome": 30}
    assert not results.separated


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n_factors", [0, 1])
def test_separation_is_reported_and_the_estimate_stays_finite(family, n_factors):
    data = Nonlinear(family, 60, 60).draw()
    data["s"] = 1.0 * ((data["y"] == 0) & (data.index % 40 == 0))
    with pytest.warns(ife.IFEWarning, match="Separation: 's' predicts"):
        results = glm(f"y ~ x + D + s | unit + period | factors({n_factors})", data, family).fit()
    assert results.separated and "Separation" in str(results.summary())
    assert -40 < results.params["s"] < -2 and np.isfinite(results.bse).all()
    assert results.pvalues["s"] > 0.5
    if not n_factors:
        with pytest.warns(ife.IFEWarning), pytest.raises(ife.IFEError, match="perfectly"):
            results.bootstrap(3)
    assert 0.3 < results.params["x"] < 0.9


def test_diverging_factors_are_reported():
    design = Nonlinear("logit", 30, 20)
    with pytest.warns(ife.IFEWarning, match="no maximum"):
        results = design.model(design.draw(), design.formula.replace("(1)", "(2)")).fit()
    assert np.isfinite(results.params).all() and np.isfinite(results.loadings).all(axis=None)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("x ~ D", {"family": "logit"}, "must be 0 or 1, but `x` is"),
        ("x ~ D", {"family": "poisson"}, "must be 0 or more"),
        ("y ~ x", {"family": sm.families.Gamma()}, "cannot fit Gamma"),
        ("y ~ x", {}, "cannot fit no family"),
        ("y ~ x", {"family": "logit", "exposure": "D"}, "Poisson family only"),
        ("y ~ x", {"family": "poisson", "exposure": "D"}, "must be positive"),
    ],
)
def test_refusals(formula, arguments, message):
    with pytest.raises(ife.IFEError, match=message):
        model(formula, Nonlinear("logit", 10, 10).draw(), ife.IFEGLM, **arguments)


def test_partial_effect_of_a_category_is_against_the_omitted_one():
    data = Nonlinear("poisson", 25, 40).draw().eval("k = (x > 0) * 1 + (x > 1) * 1")
    results = glm("y ~ C(k) + D | 1", data, "poisson").fit(cov_type="nonrobust")
    peer = smf.glm("y ~ C(k) + D", data, family=FAMILIES["poisson"]).fit(tol=1e-13)

    def effect(b):
        return np.exp(b[0] + b[3] * data["D"]).mean() * np.expm1(b[2])

    gradient = approx_fprime(peer.params.to_numpy(), effect, centered=True)
    expected = [effect(peer.params.to_numpy()), np.sqrt(gradient @ peer.cov_params() @ gradient)]
    assert_allclose(results.get_margeff().summary_frame().iloc[1, :2], expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize(
    "design", [Nonlinear("logit"), Nonlinear("probit"), Nonlinear("poisson", overdispersed=True)]
)
def test_number_of_factors(design):
    data = design.draw()
    built = design.model(data, "y ~ x + D | unit + period | factors(auto)")
    assert built.fit().n_factors == 1
    assert (built.select_factors(4).counts[["er", "gr", "pa", "ic_observed"]] == 1).all()
    shuffled = data.assign(y=np.random.default_rng(0).permutation(data["y"]))
    assert design.model(shuffled, built.formula).fit().n_factors == 0


def test_poisson_errors_allow_for_each_cells_leverage():
    data = Nonlinear("poisson", 25, 20, overdispersed=True).draw()
    results = glm("y ~ x + D | unit + period | factors(1)", data, "poisson").fit()
    mean, ones = results.fittedvalues.to_numpy(), np.ones(len(data))
    x = residuals(data[["x", "D"]], incidental_design(results, data, [ones], [ones]), mean)
    leverage = 0
    for side, columns in zip(("period", "unit"), by_row(results, data), strict=True):
        design = interacted(data[side], np.column_stack([columns, ones])) * np.sqrt(mean)[:, None]
        leverage += (np.linalg.qr(design)[0] ** 2).sum(axis=1)
    influence = np.linalg.solve(x.T * mean @ x, x.T * results.resid.to_numpy())
    expected = influence / np.maximum(1 - leverage, 0.1) @ influence.T
    assert_allclose(results.cov_params(), expected, rtol=1e-6)


GRAVITY = "flow ~ log(distw) + rta + contig + comlang_off + comcur | iso_o + iso_d | factors({})"


def test_trade_flows_reach_the_best_maximum_and_return_to_it(third_party):
    data = pd.read_csv(third_party("gravity.csv"))
    built = ife.IFEGLM.from_formula(GRAVITY.format(2), data, family="poisson")
    results = built.fit(debias=False, progress=False)
    assert results.llf > -1_194_333
    again = built.fit(debias=False, progress=False, start_params=results.params)
    assert_same_fit(again, results, 1e-5)


@pytest.mark.parametrize("effects", ["iso_o + iso_d", "1"])
def test_skewed_flows_do_not_run_the_count_to_its_bound(third_party, effects):
    data, names = pd.read_csv(third_party("gravity.csv")), {"unit": "iso_o", "time": "iso_d"}
    formula = GRAVITY.format(0).replace("iso_o + iso_d", effects)
    assert max(counts(ife.IFEGLM.from_formula(formula, data, family="poisson", **names))) <= 3


def counts(built):
    search, options = Search(built.prepared), built._options({})
    names = "ic_observed", "ic_whitened"
    return [GLMEstimator.count(search, name, options).n_factors for name in names]


@pytest.mark.parametrize("n_factors", range(3))
def test_persistent_errors_pass_for_no_factor(n_factors):
    rng, shape = np.random.default_rng(0), (100, 60)
    errors, x = rng.normal(size=(2, *shape))
    for t in range(1, shape[1]):
        errors[:, t] = 0.95 * errors[:, t - 1] + np.sqrt(1 - 0.95**2) * errors[:, t]
    common = rng.normal(size=(shape[0], n_factors)) @ rng.normal(size=(n_factors, shape[1]))
    y = rng.poisson(np.exp(2 + 0.5 * x + 0.5 * common + 0.6 * errors))
    cells = np.indices(shape).reshape(2, -1)
    observed, whitened = counts(
        ife.IFEGLM(y.ravel(), x.ravel(), *cells, 0, "both", family="poisson")
    )
    assert whitened == n_factors < observed


def test_diverging_loadings_are_not_blamed_on_a_regressor(third_party):
    formula = "LFP ~ KID1 + KID2 + KID3 + log(INCH) + AGE + I(AGE**2) | ID | factors(1)"
    data = pd.read_csv(third_party("psid.csv"))
    with pytest.warns(ife.IFEWarning, match="The factors are the cause") as caught:
        ife.IFEGLM.from_formula(formula, data, time="TIME", family="probit").fit()
    assert not any("AGE" in str(warning.message) for warning in caught)


def test_only_the_regressor_that_separates_is_named():
    data = Nonlinear("logit", 20, 15).draw()
    data["s"] = (2 * data["y"] - 1) * (0.05 + np.abs(np.sin(data.index)))
    with pytest.warns(ife.IFEWarning, match="Separation: 's' predicts.*Other coefficients"):
        glm("y ~ x + D + s | 1", data, "logit").fit()


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_count_as_repeated_rows_in_the_likelihood(family):
    data = Nonlinear(family, 25, 40).draw().eval("w = 0.5 + unit % 3 + period % 2")
    results = glm("y ~ x + D | unit + period", data, family, weights="w").fit(debias=False)
    peer = smf.glm(
        "y ~ x + D + C(unit) + C(period)", data, family=FAMILIES[family], freq_weights=data["w"]
    ).fit(tol=1e-13)
    assert_allclose([results.llf, results.deviance], [peer.llf, peer.deviance])


def test_offsets_replace_the_fits_without_a_frame():
    data = Nonlinear("poisson", 15, 20).draw().eval("size = 1 + unit % 3 + period % 2")
    data["shift"], data.loc[3, "x"] = np.sin(data.index) / 2, np.nan
    results = glm("y ~ x | unit", data, "poisson", exposure="size", offset="shift").fit(
        debias=False
    )
    used = data.dropna()
    peer = smf.glm(
        "y ~ x + C(unit)",
        used,
        family=FAMILIES["poisson"],
        exposure=used["size"],
        offset=used["shift"],
    ).fit(tol=1e-13)
    other = 2 + np.cos(data["period"])
    for names in (["exposure"], ["offset"], ["exposure", "offset"]):
        expected = peer.predict(**dict.fromkeys(names, other[used.index].to_numpy()))
        for given in (other, other[::-1], other.to_numpy(), other[used.index].to_numpy()):
            assert_allclose(results.predict(**dict.fromkeys(names, given)), expected, rtol=1e-6)
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.predict(exposure=1), results.fittedvalues / used["size"])
    assert_allclose(results.predict(used, exposure=1), loaded.predict(exposure=1))
    assert_allclose(results.predict(exposure="size"), results.fittedvalues)
    with pytest.raises(ife.IFEError, match="shape"):
        results.predict(exposure=[1, 2])
    with pytest.raises(ife.IFEError, match="Poisson family only"):
        glm("D ~ x | unit", data, "logit").fit().predict(exposure=2)
