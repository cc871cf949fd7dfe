"""Arguments and members that users of statsmodels bring with them, in every model."""

from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from support import EXTENDED, assert_same_fit, fit, incidental_design, model

import ife

DATA = EXTENDED.assign(
    D=1 * ((EXTENDED["unit"] % 3 == 0) & (EXTENDED["period"] > 15)),
    half=EXTENDED["unit"] % 2,
    w=EXTENDED["z"] + 0.2 * EXTENDED["x1"] ** 2,
)
# Each model's formula, and its further arguments.
MODELS = {
    ife.IFE: ("y ~ x1 + z | unit + period", {}),
    ife.IFEIV: ("y ~ x1 + [w ~ z] | unit + period", {}),
    ife.IFEGLM: ("b ~ x1 + z | unit + period", {"family": "logit"}),
    ife.CCE: ("y ~ x1 + z | unit", {}),
    ife.IFECT: ("y ~ x1 | unit + period", {"treatment": "D"}),
}


def build(kind, data=DATA, **arguments):
    formula, own = MODELS[kind]
    return model(formula, data, kind, **own, **arguments)


@cache
def fitted(kind):
    return build(kind).fit(**{"reps": 20} if kind is ife.IFECT else {})


def from_arrays(kind, data, **arguments):
    own = {
        ife.IFEIV: {"endogenous": data["w"], "instruments": data["z"]},
        ife.IFEGLM: {"family": "logit"},
        ife.IFECT: {"treatment": data["D"]},
    }
    columns = data["b"], data[["x1"]], data["unit"], data["period"]
    return kind(*columns, **own.get(kind, {}), **arguments)


@pytest.mark.parametrize("make", [build, from_arrays])
@pytest.mark.parametrize("kind", MODELS)
def test_missing_rows_are_dropped_or_refused(kind, make):
    holed = DATA.assign(x1=DATA["x1"].mask(DATA.index == 7))
    assert len(make(kind, holed, missing="drop").endog) == len(DATA) - 1
    assert len(make(kind, DATA, missing="raise").endog) == len(DATA)
    for choice in ("raise", "none"):
        with pytest.raises(ife.IFEError, match=r'such as row 7.*missing="drop"'):
            make(kind, holed, missing=choice)
    with pytest.raises(ife.IFEError, match="Unknown missing='omit'"):
        make(kind, holed, missing="omit")


def test_first_lags_and_rows_outside_the_subset_do_not_count_as_missing():
    formula = "y ~ L(y) + x1 | unit + period"
    holed = DATA.assign(x1=DATA["x1"].mask(DATA["unit"] == 2))
    strict = model(formula, holed, subset="unit != 2", missing="raise")
    assert_same_fit(strict.fit(), model(formula, holed).fit())


def test_cce_takes_t_and_f_tests_from_its_units():
    results = build(ife.CCE).fit(cov_type="clustered", use_t=True)
    df = results.n_units - 1
    assert results.cov_type == "cluster" and results.f_test("x1").df_denom == df
    assert_allclose(results.pvalues, 2 * stats.t.sf(np.abs(results.tvalues), df))
    assert results.long_run("x1")["p_value"].iloc[0] == pytest.approx(results.pvalues["x1"])


def test_endless_lists_of_settings_are_refused():
    with pytest.raises(ife.IFEError, match="too many"):
        build(ife.IFE).fit().factor_sensitivity(range(10**9))


@pytest.mark.parametrize("kind", MODELS)
def test_tidy_and_the_overall_test_agree_with_the_other_members(kind):
    results = fitted(kind)
    frame = results.tidy(0.1)
    members = results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(0.1)
    assert_allclose(frame, np.column_stack(members))
    assert frame.index.name == "term" and list(frame.index) == list(results.params.index)
    test = results.f_test(np.eye(len(frame)))
    assert_allclose([results.fvalue, results.f_pvalue], [test.fvalue, test.pvalue])


def test_fvalue_is_that_of_the_regressors_beside_dummies():
    results = fit("y ~ b + z | unit", DATA, cov_type="nonrobust")
    full, effects = (smf.ols(f"y ~ {x} C(unit)", DATA).fit() for x in ("b + z +", ""))
    assert_allclose([results.fvalue, results.f_pvalue], full.compare_f_test(effects)[:2])
    assert np.isnan(fit("y ~ 0 | unit | factors(1)", DATA).fvalue)


def test_more_coefficients_than_clusters_have_no_overall_test():
    with pytest.warns(ife.IFEWarning, match="only 2 clusters"):
        results = fit("y ~ x1 + z + c | unit", DATA, cov_type="cluster", cov_kwds={"groups": "b"})
    with pytest.warns(ife.IFEWarning, match="cannot be tested together"):
        assert np.isnan(results.f_pvalue)


@pytest.mark.parametrize(
    ("effects", "dummies"),
    [
        ("0", "0"),
        ("1", "1"),
        ("period", "C(period)"),
        ("unit + period", "C(unit) + C(period)"),
        ("unit + half^period", "C(unit) + C(half):C(period)"),
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_information_criteria_are_those_with_dummies(effects, dummies):
    linear = model(f"y ~ x1 | {effects}", DATA, weights="v").fit()
    peer = smf.wls(f"y ~ x1 + {dummies}", DATA, weights=DATA["v"]).fit()
    linear.remove_data()
    assert_allclose([linear.aic, linear.bic], [peer.aic, peer.bic])
    counts = model(f"b ~ x1 | {effects}", DATA, ife.IFEGLM, family="poisson").fit()
    peer = smf.glm(f"b ~ x1 + {dummies}", DATA, family=sm.families.Poisson()).fit()
    assert_allclose([counts.aic, counts.bic], [peer.aic, peer.bic_llf])


def test_information_criteria_count_the_rank_of_the_factor_structure():
    results = fit("y ~ x1 | unit[period] + period[half] | factors(2)", DATA)
    ones = np.ones(len(DATA))
    design = incidental_design(results, DATA, [ones, DATA["period"]], [ones, DATA["half"]])
    assert results.aic / 2 + results.llf == pytest.approx(np.linalg.matrix_rank(design) + 1)


@pytest.mark.parametrize("kind", MODELS)
def test_each_member_of_statsmodels_results_is_there_or_explained(kind):
    y, x = DATA["b"], DATA["x1"]
    peers = sm.OLS(y, x).fit(), sm.GLM(y, x).fit(), sm.Logit(y, x).fit(disp=0)
    names = {name for peer in peers for name in dir(peer) if name[0] != "_"}
    results = fitted(kind)
    for name in [name for name in names if not hasattr(results, name)]:
        with pytest.raises(ife.IFEError, match=f"has no `{name}`: "):
            getattr(results, name)
    assert not hasattr(results, "get_influence")
    with pytest.raises(AttributeError, match="no attribute 'parms'"):
        _ = results.parms
