"""Projections, against least squares with dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import interacted, residuals, small_problem

from ife.solvers.grids.projection import project


@pytest.mark.parametrize("method", ["map", "direct", "auto"])
@pytest.mark.parametrize("shape", [(14, 9), (9, 14)])
@pytest.mark.parametrize("ranks", [(1, 1), (3, 2), (2, 0), (0, 2)])
@pytest.mark.parametrize("weighted", [False, True])
def test_projection_is_dummy_variable_least_squares(method, shape, ranks, weighted):
    problem, rng = small_problem(shape), np.random.default_rng(1)
    weights = problem.weights * (rng.uniform(0.2, 3, shape) if weighted else 1)
    factors, loadings = rng.normal(size=(shape[1], ranks[0])), rng.normal(size=(shape[0], ranks[1]))
    grids = problem.data * np.array([1e-9, 1, 1e9])[:, None, None]
    found = project(grids, weights, factors, loadings, method)

    units, periods = np.nonzero(problem.mask)
    design = np.hstack([interacted(units, factors[periods]), interacted(periods, loadings[units])])
    expected = residuals(problem.data[:, units, periods].T, design, weights[units, periods])
    assert found.converged
    assert_allclose(found.residuals[:, units, periods].T / [1e-9, 1, 1e9], expected, atol=1e-8)
    fitted = found.unit_coefficients[1] @ factors.T + loadings @ found.period_coefficients[1].T
    assert_allclose((grids[1] - fitted) * problem.mask, found.residuals[1], atol=1e-9)


def test_map_is_accelerated_and_reports_its_limit():
    """Plain alternation needs thousands of sweeps on a chain of overlapping spells."""
    mask = np.abs(np.arange(60)[:, None] - np.arange(60)) <= 1
    grids = np.random.default_rng(0).normal(size=(1, 60, 60)) * mask
    known = (mask * 1.0, np.ones((60, 1)), np.ones((60, 1)))
    found = project(grids, *known, "map", max_sweeps=90)
    assert found.converged
    assert_allclose(found.residuals, project(grids, *known, "direct").residuals, atol=1e-8)
    assert not project(grids, *known, "map", max_sweeps=5).converged
