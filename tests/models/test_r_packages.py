"""Agreement with the R packages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import EXPECTED, fit, reference

import ife


@pytest.mark.parametrize("case", EXPECTED["fits"], ids=lambda c: f"{c['file']}: {c['formula']}")
def test_fits_agree_with_interactive_effects(case):
    results = fit(case["formula"], reference(case["file"]), bandwidth=case["bandwidth"])
    assert results.converged
    assert (results.nobs, results.df_resid) == (case["nobs"], case["df_resid"])
    # The R package stops at a loose tolerance.
    assert (np.abs(results.params - case["params"]) < 0.02 * results.bse).all()
    assert (
        np.abs(results.params_uncorrected - case["params_uncorrected"]) < 0.02 * results.bse
    ).all()
    assert_allclose(results.bse, case["bse"], rtol=1e-3)
    assert results.ssr == pytest.approx(case["ssr"], rel=1e-5)


@pytest.mark.parametrize("method", ["em", "alternating", "nuclear"])
@pytest.mark.parametrize("case", [EXPECTED["fits"][i] for i in (4, 5, 11)], ids=lambda c: c["file"])
def test_other_solvers_agree_too(case, method):
    results = fit(
        case["formula"], reference(case["file"]), method=method, bandwidth=case["bandwidth"]
    )
    assert results.converged
    assert (np.abs(results.params - case["params"]) < 0.02 * results.bse).all()
    assert_allclose(results.bse, case["bse"], rtol=1e-3)


@pytest.mark.parametrize(("n_factors", "slope"), [(2, -0.5241574), (0, -1.0847117)])
def test_cigar_slopes(cigar, n_factors, slope):
    results = ife.IFE.from_formula(
        f"Sales ~ Price | State + Year | factors({n_factors})", cigar
    ).fit()
    assert results.params_uncorrected["Price"] == pytest.approx(slope, abs=1e-5)


def test_cigar_differences_as_in_phtt(cigar):
    formula = "diff(log(Sales)) ~ diff(log(Price/CPI)) + diff(log(NDI/CPI)) | 0 | factors(5)"
    results = ife.IFE.from_formula(formula, cigar, unit="State", time="Year").fit()
    assert_allclose(results.params_uncorrected, [-0.3140143, 0.159392], atol=1e-4)
    assert results.bandwidth == 0
