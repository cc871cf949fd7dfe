"""Linear hypotheses from strings, labels and matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import fit, reference, two_way

import ife

DATA = reference("dynamic")
LAGS = fit("y ~ x1 + L(x1,2) + L(y,1:3) | unit + period | factors(1)", DATA)


@pytest.mark.parametrize(
    "hypothesis",
    [
        "x1 = -1, L(y,2) + 2*L(y,3) = 1e-3",
        "x1=-1, L( y , 2 ) + 2 * L(y, 3) = 0.001",
        ["-x1 = 1", "L(y,2) = 1e-3 - 2*L(y,3)"],
        ([[1, 0, 0, 0, 0], [0, 0, 0, 1, 2]], [-1, 1e-3]),
    ],
)
def test_linear_hypotheses(hypothesis):
    matrix = np.array([[1, 0, 0, 0, 0], [0, 0, 0, 1, 2]])
    gaps, covariance = (
        matrix @ LAGS.params - [-1, 1e-3],
        matrix @ LAGS.cov_params().to_numpy() @ matrix.T,
    )
    statistic = gaps @ np.linalg.solve(covariance, gaps)
    assert LAGS.wald_test(hypothesis).statistic == pytest.approx(statistic)
    assert LAGS.f_test(hypothesis).fvalue == pytest.approx(statistic / 2)
    assert_allclose(
        np.abs(LAGS.t_test(hypothesis).tvalue), np.abs(gaps) / np.sqrt(np.diag(covariance))
    )


def test_p_values_terms_and_bad_hypotheses():
    test = LAGS.wald_test("L(y,2) = 0, L(y,3) = 0")
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert LAGS.f_test("L(y,2), L(y,3)").pvalue == pytest.approx(
        stats.f.sf(test.statistic / 2, 2, LAGS.df_resid)
    )
    assert LAGS.t_test("L(y) = 0").pvalue == pytest.approx(LAGS.pvalues["L(y,1)"])
    terms = LAGS.wald_test_terms()
    assert terms.table["df_constraint"].to_dict() == {"x1": 1, "L(x1,2)": 1, "L(y,1:3)": 3}
    assert terms.table.loc["L(y,1:3)", "statistic"] == pytest.approx(
        LAGS.wald_test(np.eye(5)[2:]).statistic
    )
    assert "L(y,1:3)" in str(terms)
    with pytest.warns(ife.IFEWarning, match="Only 1 of the 2"):
        assert LAGS.wald_test("x1 = 1, 2*x1 = 2").statistic == pytest.approx(
            LAGS.wald_test("x1 = 1").statistic
        )
    for text, message in [
        ("X1 = 0", "Did you mean 'x1'"),
        ("L(y,4) = 0", "no regressor"),
        ("x1*x1 = 0", "delta_method"),
    ]:
        with pytest.raises(ife.IFEError, match=message):
            LAGS.wald_test(text)


def test_hypotheses_go_by_label_and_terms_may_overlap():
    results = two_way("x1 + L(y,1:2) + L(y,1:3)")
    for labelled in (pd.Series({"L(y,1)": 1, "x1": 0}), pd.DataFrame({"L(y, 1)": [1]})):
        assert results.t_test(labelled).effect == results.params["L(y,1)"]
    degrees = results.wald_test_terms().table["df_constraint"]
    assert degrees.to_dict() == {"x1": 1, "L(y,1:2)": 2, "L(y,1:3)": 3}
    assert results.conf_int(cols=["x1"]).equals(results.conf_int().head(1))
    assert results.cov_params(column="x1") == pytest.approx(results.bse["x1"] ** 2)
    assert results.scale == results.ssr / results.df_resid
