import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import EXTENDED, model

import ife

DATA = EXTENDED.assign(
    treated=lambda d: 1 * (d["unit"] % 3 > 0),
    rel=lambda d: (d["period"] - 8 - 4 * (d["unit"] % 3)).clip(-2, 2).where(d["treated"] == 1, -1),
)


@pytest.mark.parametrize(
    "term",
    [
        "treated:C(rel, Treatment(-1))",
        "C(rel, contr.treatment(base=-1)):treated",
        "treated:C(rel, Treatment(reference=-1), levels=range(-2, 3))",
    ],
)
def test_event_study_is_relative_to_its_reference(term):
    expected = smf.ols("y ~ C(rel, Treatment(-1)) + C(unit) + C(period)", DATA).fit().params
    results = model(f"y ~ {term} | unit + period", DATA).fit()
    assert_allclose(results.params, expected.filter(like="rel"))
    assert_allclose(results.predict(DATA[:50]), results.fittedvalues[:50])
    assert not len(results.dropped_terms)


def test_a_main_effect_may_follow_its_interaction():
    found = model("y ~ z:C(g, Treatment('b')) + z | unit", DATA).fit()
    expected = smf.ols("y ~ z + z:C(g, Treatment('b')) + C(unit)", DATA).fit().params
    assert_allclose(found.params, expected[found.params.index])
    assert found.params.index[-1] == "z"
    assert_allclose(found.predict(DATA[:50]), found.fittedvalues[:50])


def test_each_cohort_has_the_reference():
    data = DATA.assign(cohort=DATA["unit"] % 3)
    with pytest.warns(ife.IFEWarning, match="is left out"):  # the cohort that is never treated
        found = model("y ~ treated:C(cohort):C(rel, Treatment(-1)) | unit + period", data).fit()
    cells = [(c, r) for r in (-2, 0, 1, 2) for c in (1, 2)]
    dummies = {
        f"d{at}": (data["cohort"] == c) & (data["rel"] == r) for at, (c, r) in enumerate(cells)
    }
    expected = model(f"y ~ {'+'.join(dummies)} | unit + period", data.assign(**dummies)).fit()
    assert_allclose(found.params, expected.params)


def test_a_reference_that_nothing_stands_for_keeps_its_coefficient():
    with pytest.warns(ife.IFEWarning, match="reference level keeps a coefficient"):
        found = model("y ~ z:C(g, Treatment('b')) | unit", DATA).fit()
    assert np.allclose(found.params, model("y ~ z:g | unit", DATA).fit().params)
