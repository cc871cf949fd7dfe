"""Moon and Weidner's nuclear-norm regularised estimator, and the steps that follow a convex fit."""

from dataclasses import replace

import numpy as np

from ife.solvers.grids.projection import project
from ife.solvers.paper.completion import shrink
from ife.solvers.paper.profile import factors_at
from ife.solvers.problem import Array, Control, Problem, Solution, inner

# The steps stop when one is under this many standard errors long.
TOLERANCE = 1e-3


def regularised(
    problem: Problem, nu: float, start: Array, max_steps: int = 20_000
) -> tuple[Array, Array, bool]:
    """Minimise ½ Σ_observed (y − x′β − M)² + ν‖M‖_* by accelerated proximal gradient steps.

    Returns β, M and whether it converged.
    """

    def best_params(component: Array) -> Array:
        moments = inner(problem.regressors, (problem.data[0] - component)[None])[:, 0]
        return np.linalg.solve(problem.cross_products, moments)

    component = ahead = shrink(problem.gamma(start), None, nu)
    momentum = 0
    for _ in range(max_steps):
        filled = np.where(problem.mask, problem.gamma(best_params(ahead)), ahead)
        updated = shrink(filled, None, nu)
        if np.linalg.norm(updated - ahead) <= 1e-9 * np.linalg.norm(filled):
            return best_params(updated), updated, True
        uphill = np.vdot(ahead - updated, updated - component) > 0
        momentum = 0 if uphill else momentum + 1
        ahead = updated + momentum / (momentum + 3) * (updated - component)
        component = updated
    return best_params(component), component, False


def solve(
    problem: Problem, rank: int, start: Array, nu: float | None, control: Control
) -> Solution:
    """The paper's Algorithm 5 from `start`. ν of None completes the matrix by EM."""
    solution = factors_at(problem, start, rank, nu)
    for steps in range(1, control.maxiter + 1):
        control.tick()
        projected = project(problem.data, problem.weights, solution.factors, solution.loadings)
        within = replace(problem, data=projected.residuals)
        params = within.least_squares()
        step = params - solution.params
        solution = factors_at(problem, params, rank, nu)
        variance = np.sum(within.gamma(params) ** 2) / problem.n_observed
        rounding = 1e-20 * problem.outcome_ss
        if step @ within.cross_products @ step <= TOLERANCE**2 * variance + rounding:
            return replace(solution, iterations=steps, converged=projected.converged)
    return replace(solution, converged=False, iterations=control.maxiter)
