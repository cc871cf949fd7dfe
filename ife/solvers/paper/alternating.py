"""Bai's iteration: β given the factor structure, then the factor structure given β."""

from dataclasses import replace

import numpy as np

from ife.solvers.paper.profile import factors_at
from ife.solvers.problem import Array, Control, Problem, Solution, inner

# Stop when the distance left to the fixed point is under this many standard errors.
TOLERANCE = 1e-3


def solve(
    problem: Problem, rank: int, start: Array, nu: float | None, control: Control
) -> Solution:
    """Iterate from `start`. ν of None completes the matrix by EM."""
    solution = factors_at(problem, start, rank, nu)
    previous = np.nan
    for steps in range(1, control.maxiter + 1):
        control.tick()
        fitted = np.dot(solution.loadings, solution.factors.T)
        residuals = (problem.gamma(solution.params) - fitted) * problem.mask
        moments = inner(problem.regressors, residuals[None])[:, 0]
        step = np.linalg.solve(problem.cross_products, moments)
        solution = factors_at(problem, solution.params + step, rank, nu)

        # Convergence is linear and often slow, so a short step alone proves nothing.
        length = np.sqrt(max(float(step @ moments), 0.0))
        rate = length / previous
        error_size = np.sqrt(np.vdot(residuals, residuals) / problem.n_observed)
        if length <= 1e-10 * np.sqrt(problem.outcome_ss) or (
            rate < 1 and length / (1 - rate) <= TOLERANCE * error_size
        ):
            return replace(solution, iterations=steps)
        previous = length
    return replace(solution, converged=False, iterations=control.maxiter)
