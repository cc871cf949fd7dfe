"""The system that small grids form at once gives the general one's steps and projections."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import dense
from ife.solvers.least_squares.descent import NewtonSystem, stepping_system
from ife.solvers.problem import inner

N, T = 30, 11


def arguments(n_params, rank, n_known_factors, n_known_loadings, weights=None):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.1, 2, (N, T)) if weights is None else weights
    units = RowRegression(weights, rng.normal(size=(T, rank + n_known_factors)))
    loadings = rng.normal(size=(N, rank + n_known_loadings))
    scores, regressors = 0.2 * rng.normal(size=(N, T)) * weights, rng.normal(size=(n_params, N, T))
    weighted = regressors * weights
    return units, loadings, scores, regressors, weighted, inner(weighted, regressors), rank


@pytest.mark.parametrize("sizes", [(2, 1, 0, 0), (0, 2, 1, 1), (3, 2, 2, 3), (1, 0, 1, 1)])
@pytest.mark.parametrize("damping", [0.3, 5.0])
def test_steps(sizes, damping):
    found = []
    for system in dense.DenseSystem(*arguments(*sizes)), NewtonSystem(*arguments(*sizes)):
        system.prefers_matrix = True
        step = system.step(damping, 0.0)
        promise = system.gradient @ step, system.unit_decrement
        found.append([*system.changes(step), system.unit_changes(step, damping), promise])
    for fast, general in zip(*found, strict=True):
        assert_allclose(fast, general, atol=1e-11)


def test_a_period_with_too_few_units_is_left_to_the_general_system():
    weights = np.ones((N, T))
    assert isinstance(stepping_system(*arguments(1, 2, 0, 0, weights)), dense.DenseSystem)
    weights[1:, 4] = 0
    assert isinstance(stepping_system(*arguments(1, 2, 0, 0, weights)), NewtonSystem)


@pytest.mark.parametrize("is_connected", [True, False])
def test_projections_and_their_coefficients(is_connected):
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.5, 2, (N, T)) * (rng.random((N, T)) > 0.1)
    if not is_connected:
        weights[:15, :5] = weights[15:, 5:] = 0
    units, loadings, _, grids, weighted, *_ = arguments(3, 1, 1, 2, weights)
    assert (dense.coefficients(units, loadings, weighted) is not None) == is_connected
    given = grids * (weights > 0), weights, units.basis, loadings
    fast, general = project(*given), project(*given, method="direct")
    for name in ("residuals", "unit_coefficients", "period_coefficients"):
        assert_allclose(getattr(fast, name), getattr(general, name), atol=1e-7)
