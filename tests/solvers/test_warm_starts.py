"""Fits that start from another fit: one more factor, changed data, the profile Hessian."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import differences, small_problem

from ife.inference.linearised import Linearised
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import descent, newton
from ife.solvers.least_squares.surface import Surface
from ife.solvers.problem import Control, Solution


def panel(shape=(60, 25), missing=0.2, joint=True, weighted=False):
    problem = small_problem(shape, missing)
    if weighted:
        weights = problem.weights * np.random.default_rng(1).uniform(20, 80, shape)
        problem = replace(problem, weights=weights, weighted=True)
    if not joint:
        return problem
    known = np.ones((shape[1], 1)), np.ones((shape[0], 1))
    data = project(problem.data, problem.weights, *known).residuals
    return replace(problem, data=data, known_factors=known[0], known_loadings=known[1])


def without_factors(problem):
    n_units, n_periods = problem.weights.shape
    return Solution(problem.least_squares(), np.empty((n_units, 0)), np.empty((n_periods, 0)))


def ssr(problem, solution):
    return Linearised(problem, solution).ssr


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
@pytest.mark.parametrize(
    "kind", [{}, {"joint": False}, {"missing": 0.0}, {"weighted": True}], ids=str
)
def test_growing_reaches_the_full_solvers_minimum(shape, kind):
    problem = panel(shape, **kind)
    first = newton.grow(problem, without_factors(problem))
    rough, exact = newton.grow(problem, first), newton.grow(problem, first, rough=False)
    solved = newton.solve(problem, 2)
    assert (first.n_factors, rough.n_factors) == (1, 2) and rough.converged and exact.converged
    assert ssr(problem, rough) == pytest.approx(ssr(problem, solved), rel=1e-4)
    assert rough.iterations < solved.iterations or problem.balanced
    assert_allclose(exact.params, solved.params, atol=1e-6)


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
def test_growing_from_a_fit_with_other_row_scales(shape):
    problem, scales = panel(shape), np.random.default_rng(2).uniform(0.3, 3, (shape[0], 1))
    known = problem.known_factors, scales
    data = project(problem.data * scales, problem.weights, *known).residuals
    scaled = replace(problem, data=data, known_loadings=scales)
    grown = newton.grow(scaled, newton.solve(problem, 1))
    assert ssr(scaled, grown) == pytest.approx(ssr(scaled, newton.solve(scaled, 2)), rel=1e-4)


def test_growing_an_exact_fit_keeps_it_exact():
    problem = panel(joint=False)
    problem = problem.with_data(np.concatenate([2 * problem.data[1:2], problem.data[1:]]))
    start = replace(without_factors(problem), params=np.array([2.0, 0.0]))
    assert_allclose(newton.grow(problem, newton.grow(problem, start)).params, [2, 0], atol=1e-10)


@pytest.mark.parametrize("weighted", [False, True])
def test_resuming_at_a_joint_minimum_takes_one_step(weighted):
    problem = panel(weighted=weighted)
    solution = newton.solve(problem, 2)
    resumed = newton.resume(problem, solution, Control())
    assert resumed.iterations == 1
    assert_allclose(resumed.params, solution.params, atol=1e-9)


def test_a_longer_last_step_saves_steps_and_leaves_less_than_its_length():
    problem = panel()
    solution = newton.solve(problem, 2)
    fit, moved = Linearised(problem, solution), replace(solution, params=solution.params + 0.1)
    errors = np.sqrt(np.diag(np.linalg.inv(fit.information)) * fit.ssr / problem.n_observed)
    loose = newton.resume(problem, moved, Control(last_step=0.5))
    assert loose.iterations < newton.resume(problem, moved, Control()).iterations
    assert (np.abs(loose.params - solution.params) < 0.05 * errors).all()


@pytest.mark.parametrize("typical_products", [0, 10**9], ids=["matrix-free", "dense"])
@pytest.mark.parametrize("shift", [0.0, 0.05], ids=["at the minimum", "beside it"])
def test_profile_hessian_with_joint_effects(monkeypatch, typical_products, shift):
    problem = panel((150, 60))
    solution = newton.solve(problem, 2)
    solution = replace(solution, params=solution.params + shift)
    start = np.pad(solution.factors, ((0, 0), (0, 1)))

    def half_objective(params):
        held = Surface(problem.holding(params), 2, solution.penalty)
        return held.minimise(np.empty(0), start, Control(), True)[0].objective / 2

    found = differences(lambda b: differences(half_objective, b, 1e-3), solution.params, 1e-3)
    monkeypatch.setattr(descent, "TYPICAL_PRODUCTS", typical_products)
    if not typical_products:
        monkeypatch.setattr("ife.solvers.grids.reduced.LARGEST_DENSE", 0)
    assert_allclose(newton.profile_hessian(problem, solution), found, atol=1e-6 * found.max())
