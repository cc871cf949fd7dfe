"""Terms that few units, clusters or periods identify, however many there are."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import fit, model

import ife

EVENTS = "y ~ x + treated:C(period, Treatment(0)) | unit + period"


def noise(n_units, n_periods):
    units, periods = np.divmod(np.arange(n_units * n_periods), n_periods)
    x, y = np.random.default_rng(0).normal(size=(2, len(units)))
    data = pd.DataFrame({"unit": units, "period": periods, "x": x, "y": y})
    return data.assign(treated=1 * (units < n_units // 2), late=1 * (periods >= n_periods // 2))


@pytest.mark.filterwarnings("ignore:With only|The covariance, clustered")
@pytest.mark.parametrize("n_periods", [4, 30])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "driscoll-kraay"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "period"}},
        {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "period"]}},
        {"procedure": "robust", "cov_kwds": {"groups": "period"}},
    ],
)
def test_event_dummies_get_the_error_of_a_difference_of_means(options, n_periods):
    with pytest.warns(ife.IFEWarning, match=r"Few periods identify .*\(in effect 2.0 of"):
        found = fit(EVENTS, noise(60, n_periods), **options)
    assert found.bse[1:].median() == pytest.approx(np.sqrt(4 / 30), rel=0.2)
    assert (found.pvalues[1:] < 0.05).mean() < 0.35 and "few_identify" in found.note_codes
    assert "few_identify" not in found.get_robustcov_results("cluster").note_codes


def test_each_term_has_its_own_count_and_degrees_of_freedom():
    data = noise(40, 10).eval("two = 1 * (unit < 2) * late").eval("five = 1 * (unit > 34) * late")
    found = fit("y ~ x + two + five | unit + period", data, procedure="robust")
    # A contrast of k units with the 33 others gives them the shares 1/k² and 1/33².
    counts = np.array([(1 / k + 1 / 33) ** 2 / (1 / k**3 + 1 / 33**3) for k in (2, 5)])
    listed = re.findall(r"'(\w+)' \(in effect ([\d.]+) of 40\)", found.notes[0])
    assert [name for name, _ in listed] == ["two", "five"]
    assert_allclose([float(count) for _, count in listed], counts, atol=0.06)
    df = [39, 4, 12]
    for results in (found, pickle.loads(pickle.dumps(found))):
        p_values = 2 * stats.t.sf(np.abs(results.tvalues), df)
        assert_allclose(results.pvalues, p_values)
        together = results.t_test("x, two, five")
        assert_allclose(together.pvalue, results.pvalues)
        assert_allclose(together.conf_int(), results.conf_int())
        assert_allclose(results.wald_test_terms().table["pvalue"], results.pvalues)
        assert_allclose(results.delta_method(lambda b: 2 * b)["p_value"], results.pvalues)
        assert float(results.t_test("two").pvalue) == pytest.approx(results.pvalues["two"])
        assert "two" in str(results.summary()) and str(results.t_test("two"))


def test_one_heavy_unit_is_noted_unless_the_scores_are_adjusted():
    data = noise(40, 10).eval("D = treated * late").eval("w = 1 + 99 * (unit == 0)")
    built = model("y ~ D | unit + period", data, weights="w")
    for kind in ("robust", "cluster"):
        assert "few_identify" in built.fit(cov_type=kind).note_codes
    assert "few_identify" not in built.fit(procedure="robust").note_codes


def test_so_is_a_unit_that_dominates_the_pooled_slope():
    data = noise(40, 20)
    assert not model("y ~ x | unit", data, ife.CCE).fit().notes
    data["x"] *= np.where(data["unit"] < 3, 30, 1)
    assert model("y ~ x | unit", data, ife.CCE).fit().note_codes == ["few_identify"]
