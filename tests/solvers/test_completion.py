"""Matrix completion, and the solvers that use soft-impute."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import fit, incidental_design, reference, residuals

import ife
from ife import algorithms


def algorithm_2(matrix, rank, nu):
    """As the paper prints it, with the rank capped."""
    seen, fitted = ~np.isnan(matrix), np.zeros(matrix.shape)
    for _ in range(300):
        left, values, right = np.linalg.svd(np.where(seen, matrix, fitted), full_matrices=False)
        fitted = left[:, :rank] * np.maximum(values[:rank] - nu, 0) @ right[:rank]

    def regress(basis, columns, rows):
        return np.array(
            [
                np.linalg.lstsq(basis[r], c[r], rcond=None)[0]
                for c, r in zip(columns, rows, strict=True)
            ]
        )

    factors = regress(left[:, :rank], matrix.T, seen.T)
    return np.where(seen, matrix, regress(factors, matrix, seen) @ factors.T)


@pytest.mark.parametrize("method", ["soft-impute", "alternating", "nuclear"])
@pytest.mark.parametrize("penalty", ["plug-in", "cv", 3.0])
def test_solvers_with_soft_impute_stop_where_the_papers_gradient_is_zero(method, penalty):
    data = reference("attrition")
    options = {"method": method, "completion": "soft-impute", "penalty": penalty, "seed": 5}
    results = fit("y ~ x1 + x2 | 0 | factors(1)", data, debias=False, **options)
    assert results.penalty == (3.0 if penalty == 3.0 else results.model.fit(**options).penalty)

    gamma = data.assign(g=data["y"] - data[["x1", "x2"]] @ results.params)
    matrix = gamma.pivot(index="unit", columns="period", values="g").to_numpy()
    left, values, right = np.linalg.svd(algorithm_2(matrix, 1, results.penalty))
    assert_allclose(
        results.loadings @ results.factors.T, values[0] * left[:, :1] @ right[:1], atol=1e-3
    )
    if method != "soft-impute":  # BFGS stalls, since that gradient is not quite its objective's
        x = data[["x1", "x2"]].to_numpy()
        x = residuals(x, incidental_design(results, data)) if method == "nuclear" else x
        step = np.linalg.lstsq(x, results.resid, rcond=None)[0]
        assert (np.abs(step) < 0.002 * results.bse).all()


def test_completions_recover_a_low_rank_matrix():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40))
    matrix = np.where(
        rng.random(truth.shape) < 0.3, np.nan, truth + 0.1 * rng.normal(size=truth.shape)
    )
    missing = np.isnan(matrix)
    soft = [algorithms.complete_soft_impute(matrix, 2, rule) for rule in ("plug-in", "cv", 0.5)]
    for found in [algorithms.complete_em(matrix, 2), *soft]:
        assert np.array_equal(found.completed[~missing], matrix[~missing])
        assert np.sqrt(np.mean((found.completed - truth)[missing] ** 2)) < 0.06
        assert_allclose(found.factors.T @ found.factors / 40, np.eye(2), atol=1e-12)
    noise = np.linalg.norm(0.1 * rng.normal(size=truth.shape) * ~missing, 2)
    assert 1.0 < soft[0].nu / noise < 1.6
    with pytest.warns(ConvergenceWarning):
        assert not algorithms.complete_em(matrix, 2, maxiter=2).converged
    with pytest.raises(ife.IFEError, match="fewer factors"):
        algorithms.complete_em(matrix, 39)
