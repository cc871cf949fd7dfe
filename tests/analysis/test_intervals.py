"""Standard errors of predictions, against regressions on dummies."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from support import GROUPED, fit, incidental_design, model, reference

import ife
from ife.inference import cell_variances

WHOLE = GROUPED.assign(
    half=GROUPED["unit"] % 2,
    size=np.sqrt(GROUPED["unit"]),
    count=np.random.default_rng(0).poisson(np.exp(1 + 0.2 * GROUPED["x1"].clip(-3, 3))),
    flag=np.random.default_rng(1).integers(2, size=len(GROUPED)),
)
HELD_OUT = np.arange(len(WHOLE)) % 13 == 5
DATA, NEW = WHOLE[~HELD_OUT], WHOLE[HELD_OUT].assign(x1=3.0)
EFFECTS = {
    "0": "0",
    "1": "1",
    "unit": "C(unit)",
    "period": "C(period)",
    "unit[period] + period": "C(unit) + C(unit):period + C(period)",
    "unit + half^period": "C(unit) + C(half):C(period)",
    "period[size]": "C(period) + C(period):size",
}

# The panel has a factor, so fits without one leave their residuals correlated.
pytestmark = pytest.mark.filterwarnings(
    "ignore:For the effects and factors", "ignore:The design matrix is rank-deficient"
)


@pytest.mark.parametrize("weights", [None, "by_unit", "by_cell"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_without_factors_they_are_those_with_dummies(effects, weights):
    ours = model(f"y ~ x1 + x2 | {effects}", DATA, weights=weights)
    peer = smf.wls(f"y ~ x1 + x2 + {EFFECTS[effects]}", DATA, weights=DATA.get(weights, 1.0))
    results, expected = ours.fit(cov_type="HC0"), peer.fit(cov_type="HC0")
    for rows in (None, NEW):
        found, wanted = (r.get_prediction(rows).summary_frame(0.1) for r in (results, expected))
        assert_allclose(found.iloc[:, :4], wanted.iloc[:, :4], atol=1e-7)
        assert found.index.equals((DATA if rows is None else rows).index)
    results, expected = ours.fit(cov_type="nonrobust"), peer.fit()
    found, wanted = results.get_prediction(), expected.get_prediction()
    ratio = np.sqrt(expected.df_resid / results.df_resid)
    assert_allclose([found.se_mean, found.se_obs], ratio * np.array([wanted.se, wanted.se_obs]))


@pytest.mark.parametrize(
    ("effects", "turned"), [("unit + period", False), ("unit + period", True), ("1", False)]
)
def test_with_factors_they_are_those_of_the_linearised_regression(effects, turned, monkeypatch):
    monkeypatch.setattr(cell_variances, "BLOCK", 2000)
    whole = WHOLE.rename(columns={"unit": "period", "period": "unit"}) if turned else WHOLE
    options = {"additive": "joint", "debias": False, "penalty": 0, "cov_type": "HC0"}
    results = fit(f"y ~ x1 + x2 | {effects} | factors(2)", whole[~HELD_OUT], **options)
    ones = np.ones(len(whole))
    known = [] if effects == "1" else [ones]
    incidental = incidental_design(results, whole, known, known)
    design = np.column_stack([ones, whole[["x1", "x2"]], incidental])
    influence = design @ np.linalg.pinv(design[~HELD_OUT], 1e-10)
    found = results.get_prediction(whole)
    assert_allclose(found.var_pred_mean, influence**2 @ results.resid**2, rtol=1e-5)
    assert_allclose(found.predicted_mean, results.predict(whole))


@pytest.mark.parametrize(
    ("outcome", "family", "cov_type"),
    [
        ("count", sm.families.Poisson(), "HC0"),
        ("count", sm.families.Poisson(), "nonrobust"),
        ("flag", sm.families.Binomial(), "nonrobust"),
        ("flag", sm.families.Binomial(sm.families.links.Probit()), "nonrobust"),
    ],
)
def test_likelihoods(outcome, family, cov_type):
    ours = model(f"{outcome} ~ x1 | unit + period", DATA, ife.IFEGLM, family=family, offset="half")
    results = ours.fit(debias=False, cov_type=cov_type)
    formula = f"{outcome} ~ x1 + C(unit) + C(period)"
    peer = smf.glm(formula, DATA, family=family, offset=DATA["half"]).fit(cov_type=cov_type)
    wanted = peer.get_prediction(NEW, offset=NEW["half"])
    assert_allclose(results.get_prediction(NEW).summary_frame(), wanted.summary_frame(), rtol=1e-4)
    assert_allclose(results.get_prediction(NEW, which="linear").se, wanted.linpred.se, rtol=1e-4)


def test_instruments():
    results = model("y ~ [x1 ~ x2] | 1", DATA, ife.IFEIV).fit(cov_type="nonrobust")
    peer = IV2SLS.from_formula("y ~ 1 + [x1 ~ x2]", DATA).fit(cov_type="unadjusted")
    variance = [1, 3] @ peer.cov.to_numpy() @ [1, 3] * results.nobs / results.df_resid
    assert_allclose(results.get_prediction(NEW).var_pred_mean, variance)


def test_rows_that_the_fit_does_not_determine():
    blocks = DATA[(DATA["unit"] <= 20) == (DATA["period"] <= 10)]
    with pytest.warns(ife.IFEWarning, match="disconnected"):
        results = fit("y ~ x1 | unit + period", blocks)
    rows = blocks.iloc[[0, 0, 0, 0]].assign(x1=[0, 0, np.nan, 0], period=[2, 15, 2, 99])
    with (
        pytest.warns(ife.IFEWarning, match="has not seen period"),
        pytest.warns(ife.IFEWarning, match="does not determine"),
    ):
        found = results.get_prediction(rows)
    assert found.se_mean[0] > 0 and np.isnan([found.predicted_mean[1:], found.se_mean[1:]]).all()
    assert results.get_prediction(rows[:0]).summary_frame().empty


def test_a_new_unit_stands_on_its_traits():
    results = fit("y ~ x1 | period[size]", DATA)
    assert_allclose(results.get_prediction(NEW.assign(unit=-1)).se, results.get_prediction(NEW).se)
    with pytest.warns(ife.IFEWarning, match="no standard error"):
        assert np.isnan(results.get_prediction(NEW.assign(size=0.3)).se).all()


def test_correlated_errors_are_warned_about():
    results = fit("y ~ x1 + x2 | unit + period | factors(2)", DATA, procedure="robust")
    with pytest.warns(ife.IFEWarning, match="coefficients alone"):
        results.get_prediction()
    with pytest.warns(ife.IFEWarning, match="serially correlated"):
        fit("y ~ x1 | unit + period | factors(1)", reference("dynamic")).get_prediction()
    with pytest.raises(ife.IFEError, match="positive"):
        results.get_prediction(weights=[1, 2])
