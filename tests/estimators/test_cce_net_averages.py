"""CCE on unbalanced panels: what must not move it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, dummies, interacted, model, reference

import ife


def cce(formula, data, **arguments):
    return model(formula, data, ife.CCE, **arguments)


@pytest.fixture(scope="module")
def panel():
    rng, (units, periods) = np.random.default_rng(0), np.divmod(np.arange(50 * 30), 30)
    factor = (1 + 0.5 * rng.normal(size=50))[units] * rng.normal(size=30)[periods]
    x = factor + rng.normal(size=len(units))
    columns = {"unit": units, "period": periods, "oil": rng.normal(size=30)[periods], "x": x}
    data = pd.DataFrame(columns | {"y": x + factor + rng.normal(size=len(x))})
    return data[rng.random(len(data)) > 0.15]


def shifted(data, by=1.0):
    rng = np.random.default_rng(1)
    return data.assign(**{n: data[n] + 20 * rng.normal(size=50)[data["unit"]] * by for n in "yx"})


def test_net_averages_are_the_period_effects_of_a_regression_with_dummies(panel):
    data = shifted(panel)
    design = np.hstack([dummies(data["period"]), dummies(data["unit"])[:, 1:]])
    means = np.linalg.lstsq(design, data[["y", "x"]], rcond=None)[0][data["period"]]
    own = interacted(data["unit"], np.column_stack([np.ones(len(data)), means]))
    expected = np.linalg.lstsq(np.column_stack([data["x"], own]), data["y"], rcond=None)[0][0]
    assert_allclose(cce("y ~ x | unit", data).fit(procedure="robust").params, expected)


@pytest.mark.parametrize("slope", ["", "period", "oil", "I(period**2)"])
@pytest.mark.parametrize("regressors", ["x", "x + L(y)"])
def test_what_the_unit_terms_absorb_changes_nothing(panel, regressors, slope):
    formula = f"y ~ {regressors} | unit" + (f"[{slope}]" if slope else "")
    # A lag of the outcome carries a lag of the slope variable, which only a trend spans.
    by = {"": 1.0, "period": panel["period"], "oil": panel["oil"]}.get(slope, panel["period"] ** 2)
    by = by if regressors == "x" or slope == "period" else 1.0
    fits = [cce(formula, d).fit(procedure="robust") for d in (panel, shifted(panel, by))]
    assert_same_fit(*fits, rtol=1e-6)
    assert_allclose(fits[0].resid, fits[1].resid, atol=1e-6)


def test_the_plain_fit_says_when_it_differs(panel):
    assert "raw_averages" not in cce("y ~ x | unit", panel).fit().note_codes
    found = cce("y ~ x | unit", shifted(panel)).fit("mean-group")
    assert found.note_codes == ["raw_averages"] and 'procedure="robust"' in found.notes[0]
    balanced = cce("y ~ x1 | unit", reference("balanced_long"))
    assert_same_fit(balanced.fit(), balanced.fit(procedure="robust"), 1e-12)


def test_a_currency_changes_no_slope(third_party):
    data = pd.read_csv(third_party("rd.csv"))
    moves = np.log(1000) * (data["country"] == "JPN")
    assert moves.any()
    changed = data.assign(**{name: data[name] + moves for name in ("lny", "lnk", "lnrd")})
    fits = [
        ife.CCE.from_formula("lny ~ lnl + lnk + lnrd | id", d, time="year").fit(procedure="robust")
        for d in (data, changed)
    ]
    assert_same_fit(*fits, rtol=1e-6)


@pytest.mark.parametrize("averages", ["raw", "net"])
def test_a_missing_outcome_leaves_a_row_out_as_a_subset_does(panel, averages):
    kept = (np.arange(len(panel)) % 7 > 0) & (panel["period"] != 9)
    by_subset = cce("y ~ x | unit", panel, subset=kept)
    by_outcome = cce("y ~ x | unit", panel.assign(y=panel["y"].where(kept)))
    assert_same_fit(by_subset.fit(averages=averages), by_outcome.fit(averages=averages))


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
@pytest.mark.parametrize("procedure", ["paper", "robust"])
def test_both_ways_to_the_jackknife_halve_the_units_that_are_kept(panel, procedure):
    late = panel.query("unit < 8 and period < 3")
    late = late.assign(unit=late["unit"] + 50, period=late["period"] + 40)
    built = cce("y ~ x | unit", pd.concat([panel, late]))
    direct = built.fit(jackknife=True, procedure=procedure)
    loaded = pickle.loads(pickle.dumps(built.fit(procedure=procedure)))
    alone = cce("y ~ x | unit", panel).fit(jackknife=True, procedure=procedure)
    for other in (loaded.jackknife(), direct.jackknife(), alone):
        assert_same_fit(direct, other)
