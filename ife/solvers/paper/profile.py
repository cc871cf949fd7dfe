"""The paper's solver: a matrix completion at every evaluation, inside BFGS."""

from dataclasses import replace

import numpy as np

from ife.solvers.least_squares.starts import nuclear_norm
from ife.solvers.paper.bfgs import bfgs
from ife.solvers.paper.completion import complete
from ife.solvers.problem import Array, Control, Problem, Solution, inner

# BFGS starts from the identity, so it depends on units. Variables whose root mean square lies in
# this range are taken as they are, like the paper's; others are brought to one first.
ORDINARY_SIZES = (0.1, 100.0)


def factors_at(problem: Problem, params: Array, rank: int, nu: float | None) -> Solution:
    """Complete Γ(β) and decompose it. ν of None selects EM."""
    fit = complete(problem.gamma(params), problem.mask, rank, nu)
    return Solution(
        params, fit.loadings, fit.factors, penalty=nu or 0.0, completion_converged=fit.converged
    )


def objective(problem: Problem, params: Array, rank: int, nu: float | None) -> tuple[float, Array]:
    """The completed matrix's trailing eigenvalues, summed, over NT; and the paper's gradient."""
    fit = complete(problem.gamma(params), problem.mask, rank, nu)
    residuals = fit.completed - np.dot(fit.loadings, fit.factors.T)
    gradient = -2 * inner(problem.regressors, residuals[None])[:, 0]
    return np.vdot(residuals, residuals) / residuals.size, gradient / residuals.size


def _in_ordinary_units(problem: Problem) -> tuple[Problem, Array]:
    sizes = np.sqrt((problem.data**2).sum(axis=(1, 2)) / problem.n_observed)
    ordinary = (sizes >= ORDINARY_SIZES[0]) & (sizes <= ORDINARY_SIZES[1])
    sizes[ordinary | (sizes == 0)] = 1.0
    return replace(problem, data=problem.data / sizes[:, None, None]), sizes


def convex_start(problem: Problem) -> Array:
    """The nuclear-norm estimator as the paper computes it: by BFGS from least squares."""
    scaled, sizes = _in_ordinary_units(problem)
    found = bfgs(lambda params: nuclear_norm(scaled, params), scaled.least_squares(), Control())[0]
    return found * sizes[0] / sizes[1:]


def solve(
    problem: Problem, rank: int, start: Array, nu: float | None, control: Control
) -> Solution:
    """Minimise the profile objective from `start`."""
    scaled, sizes = _in_ordinary_units(problem)
    units = sizes[0] / sizes[1:]
    scaled_nu = None if nu is None else nu / sizes[0]
    found, converged, steps = bfgs(
        lambda params: objective(scaled, params, rank, scaled_nu), start / units, control
    )
    solution = factors_at(problem, found * units, rank, nu)
    return replace(solution, converged=converged, iterations=steps)
