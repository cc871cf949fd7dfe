"""Regressors that cannot be told from the factors."""

import numpy as np
import pytest
from statsmodels.genmod.families import Poisson
from support import fit, model, reference

import ife
from ife.simulation import Persistent

DATA = reference("dynamic")


@pytest.mark.parametrize("same_factor", [False, True])
def test_regressor_that_the_factors_all_but_absorb(same_factor):
    rng = np.random.default_rng(0)
    loadings, (factor, other) = (
        rng.normal(1, 1, 51)[DATA["unit"]],
        rng.normal(size=(2, 26))[:, DATA["period"]],
    )
    x = loadings * (factor if same_factor else other) + 1e-3 * rng.normal(size=len(DATA))
    data = DATA.assign(x=x, y=x + 20 * loadings * factor + rng.normal(size=len(DATA)))
    with pytest.warns(ife.IFEWarning, match="all but absorb 'x'"):
        fit("y ~ x | 0 | factors(1)", data)


def event_study(missing):
    data, rng = Persistent(60, 12, 1, missing=0).draw(), np.random.default_rng(1)
    data = data.assign(treated=data["unit"] % 2, z=rng.normal(size=len(data)))
    data["y"] += 2 * data["treated"] * (data["period"] > 6)
    data["w"], data["count"] = data["x"] + data["z"], rng.poisson(np.exp(2 + data["y"] / 5))
    return data.sample(frac=1 - missing, random_state=0)


EVENTS = "treated:C(period, Treatment(6)) | unit + period | factors(1)"


@pytest.mark.filterwarnings("ignore::ife.IFEWarning", "ignore:The solver did not converge")
@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("procedure", ["paper", "robust"])
@pytest.mark.parametrize("kind", ["linear", "iv", "poisson"])
def test_group_by_period_dummies_beside_a_factor(kind, procedure, missing):
    data = event_study(missing)
    built, truth = {
        "linear": lambda: (model(f"y ~ x + {EVENTS}", data), 1),
        "iv": lambda: (ife.IFEIV.from_formula(f"y ~ x + [w ~ z] + {EVENTS}", data), 1),
        "poisson": lambda: (
            ife.IFEGLM.from_formula(f"count ~ x + {EVENTS}", data, family=Poisson()),
            0.2,
        ),
    }[kind]()
    with pytest.warns(ife.IFEWarning, match="'treated:C.* not identified.*IFECT") as caught:
        found = built.fit(procedure=procedure, maxiter=30)
    assert not any("'x'" in str(warning.message) for warning in caught)
    for results in (found, found.get_robustcov_results("robust")):
        assert (results.pvalues.filter(like="treated") > 0.98).all()
        assert (results.params - results.params_uncorrected).abs().max() < 10
        assert abs(results.params["x"] - truth) < 3 * results.bse["x"] < 0.4 * truth


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
def test_what_is_derived_from_such_dummies_says_so():
    data = event_study(0.1)
    linear = fit(f"y ~ x + {EVENTS}", data, procedure="robust")
    counts = ife.IFEGLM.from_formula(f"count ~ x + {EVENTS}", data, family=Poisson()).fit()
    for derive in (
        lambda: linear.bootstrap(2),
        lambda: linear.placebo("x", 2),
        linear.weak_factor_intervals,
        linear.get_prediction,
        counts.get_margeff,
    ):
        with pytest.warns(ife.IFEWarning, match="not identified, so"):
            derive()


def test_such_dummies_as_covariates_of_a_counterfactual():
    data = event_study(0.1)
    data["D"] = 1.0 * ((data["unit"] % 3 == 0) & (data["period"] > 9))
    built = ife.IFECT.from_formula(f"y ~ x + {EVENTS}", data, treatment="D")
    with pytest.warns(ife.IFEWarning) as caught:
        found = built.fit(reps=20)
    assert any("are not identified" in str(warning.message) for warning in caught)
    assert (found.pvalues.filter(like="treated") > 0.98).all() and found.bse["x"] < 0.2


def test_the_same_dummies_are_identified_without_a_factor_or_after_adoption_alone():
    data = event_study(0.1)
    fit(f"y ~ x + {EVENTS.replace('(1)', '(0)')}", data)
    data["since"] = (data["period"] - 6).clip(0) * data["treated"]
    found = fit("y ~ x + C(since) | unit + period | factors(1)", data, procedure="robust")
    assert (np.abs(found.params - 2) < 3 * found.bse).iloc[1:].all() and found.bse.max() < 1


@pytest.mark.parametrize("noise_size", [1e-3, 2e-2])
def test_a_combination_that_the_factors_all_but_absorb(noise_size):
    rng = np.random.default_rng(0)
    common = rng.normal(1, 1, 51)[DATA["unit"]] * rng.normal(size=26)[DATA["period"]]
    a, c, noise, error = rng.normal(size=(4, len(DATA)))
    data = DATA.assign(a=a, b=a + common + noise_size * noise, c=c, y=a + 20 * common + error)
    with pytest.warns(ife.IFEWarning, match="all but absorb.* 'a'.* 'b'[,:] (or|under)"):
        fit("y ~ a + b + c | 0 | factors(1)", data)
