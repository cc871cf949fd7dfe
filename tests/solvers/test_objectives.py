"""The solvers' objectives, derivatives and minima, against brute force."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import STATIC, assert_same_fit, differences, fit, reference, small_problem

import ife
from ife.solvers.least_squares import newton, starts
from ife.solvers.least_squares.descent import NewtonSystem
from ife.solvers.least_squares.surface import Surface
from ife.solvers.paper import bfgs, profile
from ife.solvers.problem import Control


@pytest.mark.parametrize("joint", [False, True])
def test_newton_system_has_the_objectives_gradient_and_hessian(joint):
    problem = small_problem()
    if joint:
        problem = replace(problem, known_factors=np.ones((9, 1)), known_loadings=np.ones((14, 1)))
    surface, rng = Surface(problem, 2, 0.05), np.random.default_rng(2)
    point = surface.at(np.array([0.7, -0.8]), rng.normal(size=(9, 2 + joint)))
    system = surface.linearise(point, NewtonSystem)

    def half_objective(step):
        params, period_side = system.changes(step)
        return surface.at(point.params + params, point.period_side + period_side).objective / 2

    zero = np.zeros(len(system.gradient))
    assert_allclose(-differences(half_objective, zero), system.gradient, atol=1e-6)
    hessian = differences(lambda s: differences(half_objective, s, 1e-3), zero, 1e-3)
    gauge = np.pad(system.coupling.rotations.T, ((2, 0), (0, 0)))
    assert_allclose(system.matrix() - gauge @ gauge.T, hessian, atol=1e-4)
    multiply = system.multiplier(system.coupling)
    assert_allclose(multiply(np.eye(len(zero))), system.matrix(), atol=1e-10)


def test_profile_and_nuclear_norm_gradients():
    problem, params = small_problem((30, 12), 0.1), np.array([0.9, -1.1])
    found = differences(lambda b: starts.nuclear_norm(problem, b)[0], params)
    assert_allclose(starts.nuclear_norm(problem, params)[1], found, rtol=1e-6)
    # EM stops short of its fixed point, where alone the paper's gradient is exact.
    found = differences(lambda b: profile.objective(problem, b, 2, None)[0], params, 1e-3)
    assert_allclose(profile.objective(problem, params, 2, None)[1], found, rtol=2e-3)


def test_profile_hessian():
    problem = small_problem((30, 12))
    solution = newton.solve(problem, 2)

    def half_objective(params):
        held = Surface(problem.holding(params), 2, solution.penalty)
        return held.minimise(np.empty(0), solution.factors, Control(), True)[0].objective / 2

    found = differences(lambda b: differences(half_objective, b, 1e-3), solution.params, 1e-3)
    assert_allclose(newton.profile_hessian(problem, solution), found, rtol=1e-4)


@pytest.mark.parametrize("shape", [(14, 9), (9, 14)])
@pytest.mark.parametrize("penalty", [None, 0.0, 0.01])
def test_newton_minimises_the_stated_objective(shape, penalty):
    problem = small_problem(shape, 0.12)
    solution = newton.solve(problem, 2, penalty=penalty)
    weights = np.sqrt(np.where(problem.mask, 1, solution.penalty))

    def errors(vector):
        params, loadings, factors = np.split(vector, [2, 2 + 2 * shape[0]])
        fitted = loadings.reshape(-1, 2) @ factors.reshape(-1, 2).T
        return ((problem.gamma(params) - fitted) * weights).ravel()

    own = np.concatenate([solution.params, solution.loadings.ravel(), solution.factors.ravel()])
    start = own * np.random.default_rng(0).uniform(0.9, 1.1, len(own))
    brute = optimize.least_squares(errors, start, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert solution.converged
    assert_allclose(solution.params, brute.x[:2], atol=1e-6)
    ssr = (errors(own)[problem.mask.ravel()] ** 2).sum()
    rule = ssr / (problem.gamma(solution.params) ** 2).sum() / problem.n_observed
    assert solution.penalty == pytest.approx(rule if penalty is None else penalty, rel=2e-3)


@pytest.mark.filterwarnings("ignore:Unit and time look swapped")
def test_transposing_the_panel_changes_nothing(holes):
    turned = ife.IFE.from_formula(STATIC, holes, unit="period", time="unit")
    with_local_xi = {"xi": "local"}
    assert_same_fit(turned.fit(**with_local_xi), fit(STATIC, holes, **with_local_xi), 1e-6)


def test_pure_factor_model_is_the_truncated_svd():
    data = reference("balanced_long")
    results = fit("y ~ 0 | 0 | factors(2)", data)
    left, values, right = np.linalg.svd(data.pivot(index="unit", columns="period", values="y"))
    assert results.ssr == pytest.approx((values[2:] ** 2).sum())
    assert_allclose(
        results.loadings @ results.factors.T, left[:, :2] * values[:2] @ right[:2], atol=1e-8
    )
    assert results.params.empty and results.conf_int().empty
    assert "Factors (R)" in str(results.summary())


def test_bfgs_finds_rosenbrocks_minimum():
    found, converged, _ = bfgs.bfgs(
        lambda x: (optimize.rosen(x), optimize.rosen_der(x)), np.array([-1.2, 1.0]), Control()
    )
    assert converged
    assert_allclose(found, 1, atol=1e-5)


@pytest.mark.parametrize("method", ["newton", "em", "alternating", "nuclear"])
def test_step_limit_is_reported(holes, method):
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        results = fit(STATIC, holes, method=method, maxiter=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())
