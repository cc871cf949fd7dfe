"""Nuclear-norm matrix completion, with weights, regressors and unpenalised additive effects."""

import numpy as np
from scipy import linalg

from ife.solvers.grids.grams import inverse_roots
from ife.solvers.problem import Array, Problem, combine, inner

MAX_STEPS = 20_000


def _shrunk(grid: Array, nu: float) -> tuple[Array, Array]:
    """The grid with ν taken off its singular values, and its factors V√D, (T, rank)."""
    wide = grid.shape[0] < grid.shape[1]
    squares, vectors = np.linalg.eigh(grid @ grid.T if wide else grid.T @ grid)
    kept = squares > nu**2
    values, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    left, right = (
        (vectors, grid.T @ vectors / values) if wide else (grid @ vectors / values, vectors)
    )
    return np.dot(left * (values - nu), right.T), right * np.sqrt(values - nu)


def _orthonormal(columns: Array) -> Array:
    return linalg.orth(columns) if columns.size else columns


def solve(
    problem: Problem, nu: float, start: Array, tolerance: float
) -> tuple[Array, Array, Array, bool]:
    """Minimise ½ Σ w (y − x′β − effects − L)² + ν‖L‖_* by accelerated proximal gradient steps.

    `start` is a guess of effects + L. Returns β; the period coefficients (R + Q, T), scaled so that
    a unit's loadings are its ridge regression on the factors; effects + L; and whether a step fell
    under `tolerance` times the outcome's norm.
    """
    by_unit, by_period = _orthonormal(problem.known_factors), _orthonormal(problem.known_loadings)
    largest = float(problem.weights.max())
    shares, root = problem.weights / largest, inverse_roots(problem.cross_products[None])[0]
    enough = tolerance**2 * problem.outcome_ss / largest

    def best_params(component: Array) -> tuple[Array, Array]:
        rest = problem.data[0] - component
        return root.T @ (root @ inner(problem.weighted_regressors, rest[None])[:, 0]), rest

    component = ahead = start
    momentum, converged = 0, False
    for _ in range(MAX_STEPS):
        params, rest = best_params(ahead)
        filled = ahead + shares * (rest - combine(params, problem.regressors))
        free = filled - np.dot(filled @ by_unit, by_unit.T)
        free -= np.dot(by_period, by_period.T @ free)
        low_rank, factors = _shrunk(free, nu / largest)
        updated = filled - free + low_rank
        step, move = updated - ahead, updated - component
        momentum = 0 if np.vdot(step, move) < 0 else momentum + 1
        component, ahead = updated, updated + momentum / (momentum + 3) * move
        if converged := bool(np.vdot(step, step) <= enough):
            break
    effects = np.linalg.pinv(problem.known_loadings) @ component
    return best_params(component)[0], np.vstack([factors.T, effects]), component, converged
