"""The paper's empirical study."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import ife
from ife.__main__ import main
from ife.replication import figures
from ife.replication.published import CRITERIA, FE_LONG_RUN_RANGE, TABLE_3, TABLE_4

LAGS = [1, 2, 4]


def specification(data, lags, n_factors):
    return ife.IFE.from_formula(
        f"y ~ D + L(y,1:{lags}) | country + year | factors({n_factors})", data
    )


def figures_of(results):
    return results.long_run("D")[["estimate", "std_err"]].to_numpy().ravel()


def test_preferred_result(democracy):
    results = specification(democracy, 4, 1).fit()
    assert (results.nobs, results.bandwidth, results.converged) == (6336, 5, True)
    gaps = np.abs(figures_of(results) - [0.519, 0.227, 0.958, 0.004, 12.33, 5.78])
    assert (gaps <= [0.003, 5e-4, 5e-4, 5e-4, 0.05, 5e-3]).all()
    text = " ".join(str(results.summary()).split())
    assert "poorly pinned down" in text
    assert 'fit(additive="joint", feedback="implied")' in text


@pytest.mark.parametrize("lags", LAGS)
def test_fixed_effects_column_to_the_digit(democracy, lags):
    results = specification(democracy, lags, 0).fit()
    assert results.nobs == {1: 6790, 2: 6642, 4: 6336}[lags]
    assert_allclose(figures_of(results), TABLE_4[lags][0], rtol=0, atol=5e-4)


@pytest.mark.parametrize("n_factors", [1, 2, 3])
@pytest.mark.parametrize("lags", LAGS)
def test_default_solver_is_close_to_table_4(democracy, lags, n_factors):
    results, published = specification(democracy, lags, n_factors).fit(), TABLE_4[lags][n_factors]
    assert results.converged
    assert abs(figures_of(results)[0] - published[0]) < 0.35 * published[1]
    assert abs(figures_of(results)[4] - published[4]) < 0.7 * published[5]


def test_em_gives_the_preferred_column_to_the_digit(democracy):
    assert_allclose(
        figures_of(specification(democracy, 4, 1).fit("em")), TABLE_4[4][1], rtol=0, atol=5e-4
    )


def test_em_says_when_it_stops_at_its_limit(democracy):
    with pytest.warns(ConvergenceWarning, match="EM stopped at its limit"):
        results = specification(democracy, 1, 2).fit("em", progress=False)
    assert_allclose(figures_of(results), TABLE_4[1][2], rtol=0, atol=5e-4)
    assert not results.converged
    assert "EM stopped at its limit" in str(results.summary())


def test_em_gives_the_hardest_row_of_table_3(democracy):
    with pytest.warns(ConvergenceWarning):
        found = specification(democracy, 1, 1).select_factors(5, method="em", progress=False)
    assert found.counts[CRITERIA].tolist() == TABLE_3[1]
    assert found.at_bound["ic2"] and not found.at_bound["bic3"]


@pytest.mark.parametrize("lags", LAGS)
def test_default_solver_counts(democracy, lags):
    counts = specification(democracy, lags, 1).select_factors(5, ic_observed=False).counts
    assert counts[CRITERIA].tolist() == ([2, 1, 1, 1, 1, 1] if lags == 1 else TABLE_3[lags])


@pytest.fixture(scope="module")
def soft_imputed(democracy):
    return specification(democracy, 4, 1).fit("soft-impute")


def test_soft_impute_agrees_with_the_r_package(soft_imputed):
    theta, error, persistence = figures_of(soft_imputed)[:3]
    assert soft_imputed.penalty == pytest.approx(99, rel=0.01)
    assert_allclose([theta, persistence], [0.525, 0.961], rtol=0, atol=5e-4)
    # As for the reference fits: within 0.1% of the R package's value.
    assert error == pytest.approx(0.22345, rel=1e-3)


def test_fixed_effects_range_over_bandwidths(democracy):
    table = specification(democracy, 1, 0).fit().bandwidth_sensitivity(range(1, 9))
    assert_allclose(table.frame["long_run(D)"].agg(["min", "max"]), FE_LONG_RUN_RANGE, atol=5e-4)


def test_a_unit_with_exactly_as_many_observations_as_parameters_stays(democracy):
    results = specification(democracy, 4, 5).fit()
    assert democracy.loc[results.resid.index].groupby("country").size().min() == 6
    assert results.nobs == 6336
    assert 0.2 < results.bse["D"] < 0.25
    # The start at zero finds a lower minimum, in which the factors absorb the dynamics.
    starts = results.check_starts(n_random=0)
    assert starts.loc["zero", "ssr"] < 0.97 * starts.loc["reported", "ssr"]
    assert starts.loc["zero", "persistence"] < 0.5 < 0.95 < starts.loc["reported", "persistence"]


def test_growth_is_measured_from_the_transition(democracy):
    gaps = figures.around_transitions(democracy)
    assert gaps[0] == 0
    assert gaps[-5] > 0 and gaps[20] > 0


def test_replication_command(third_party, tmp_path, capsys):
    arguments = [str(third_party("dem.rda")), "--out", str(tmp_path), "--quick", "--jobs", "1"]
    assert main(["democracy", *arguments, "--quiet"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "runs from 37.305 to 65.480" in text
    assert "quoted from Table 2 of Acemoglu" in text
    assert "12.337 12.334" in text
    expected = {"table3.tex", "table4-newton.tex", "figure2.png", "study.tex"}
    expected |= {f"figure{number}-newton.png" for number in (3, 4, 5)}
    assert expected <= {path.name for path in tmp_path.iterdir()}
