"""What `procedure="robust"` chooses, and that any option given beside it wins."""

import pickle

import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, fit, model

import ife
from ife.simulation import Autoregressive, Instrumented, Nonlinear, Persistent

STATIC = Persistent(30, 16, 1, 0.5).draw()
DYNAMIC = Autoregressive(0.5, 20, 0.2, 30, additive=True).draw()
FORMULA, LAGGED = "y ~ x | unit + period | factors(1)", "y ~ lag1 | unit + period | factors(1)"
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"leverage": True}}
SERIAL = {"additive": "joint", "xi": "exact", "debias": ("b2", "b3", "serial"), "serial": "ar1"}


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize(
    ("built", "options"),
    [
        (model(FORMULA, STATIC), SERIAL | CLUSTERS | {"curvature": "observed"}),
        (
            model(LAGGED, DYNAMIC),
            {"additive": "joint", "feedback": "implied", "curvature": "observed"},
        ),
        (model(LAGGED, DYNAMIC.query("period < 9")), {"feedback": "fixed-t"}),
        (
            Instrumented().model(
                Instrumented(30, 16).draw(), "y ~ x + [w ~ z1 + z2] | unit | factors(1)"
            ),
            SERIAL | CLUSTERS,
        ),
        (Nonlinear("poisson").model(Nonlinear("poisson", 30, 20).draw()), CLUSTERS),
    ],
)
def test_the_procedure_is_the_options_that_it_lists(built, options):
    found = built.fit(procedure="robust")
    assert_same_fit(found, built.fit(**options), 1e-12)
    assert found.pvalues.equals(built.fit(**options).pvalues)
    text = " ".join(str(pickle.loads(pickle.dumps(found)).summary()).split())
    for name in options.keys() - {"cov_kwds"}:
        assert f"{name}={options[name]!r}".replace("'", '"') in text
    assert "robust procedure" not in str(built.fit(**options).summary())


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
def test_options_given_beside_it_win_even_if_they_are_the_defaults():
    given = {"additive": "project", "curvature": "expected", "cov_type": "robust"}
    paper = fit(LAGGED, DYNAMIC)
    assert_same_fit(fit(LAGGED, DYNAMIC, procedure="robust", feedback="kernel", **given), paper)
    assert fit(LAGGED, DYNAMIC, procedure="robust", bandwidth=2).bandwidth == 2
    assert fit(FORMULA, STATIC, procedure="robust", serial="kernel").bandwidth == 3
    assert fit(FORMULA, STATIC, procedure="robust", method="alternating").method == "alternating"
    assert not fit(FORMULA, STATIC, procedure="robust", use_t=False).use_t
    for formula, data in ((FORMULA, STATIC), (LAGGED, DYNAMIC)):
        found = fit(formula, data, procedure="robust", debias=False)
        assert found.params.equals(found.params_uncorrected)


def test_it_says_what_it_cannot_correct():
    weighted = model(FORMULA, STATIC, weights=1 + STATIC["period"] % 2).fit(procedure="robust")
    unordered = fit(
        FORMULA, STATIC.assign(period="p" + STATIC["period"].astype(str)), procedure="robust"
    )
    for found in (weighted, unordered):
        assert "serial" not in found.bias_terms and found.cov_type == "cluster"
        assert "not corrected for serial correlation" in " ".join(str(found.summary()).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"procedure": "best"}, "'paper', 'robust'"),
        ({"serial": "ar1"}, "Ask for that too"),
        ({"disp": 0}, "progress=False"),
        ({"cluster": "unit"}, "cov_kwds"),
        ({"use_t": "yes"}, "True or False"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(ife.IFEError, match=message):
        fit(FORMULA, STATIC, **options)


def test_what_its_choice_for_short_panels_refuses_comes_from_the_implied_correction():
    design = Autoregressive(0.6, 8, 0, 60, additive=True)
    built = design.model(design.draw())
    chosen, implied = (
        built.fit(procedure="robust"),
        built.fit(procedure="robust", feedback="implied"),
    )
    for derived in (
        lambda results: results.jackknife(1).params,
        lambda results: results.get_robustcov_results("HAC", maxlags=1).bse,
    ):
        with pytest.warns(ife.IFEWarning, match="from the implied correction"):
            assert_allclose(derived(chosen), derived(implied), rtol=1e-5)
    with pytest.raises(ife.IFEError, match="splits"):
        implied.jackknife(0)
