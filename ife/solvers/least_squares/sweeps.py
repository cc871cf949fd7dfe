"""Alternating least squares. On an easy panel it follows τ down far more cheaply than Newton."""

from dataclasses import replace

import numpy as np

from ife.solvers.grids.components import orthonormal
from ife.solvers.grids.grams import RowRegression, inverse_roots
from ife.solvers.grids.products import each_times
from ife.solvers.problem import Array, Problem, combine, inner

MOST_SWEEPS = 12
# A small grid gains nothing: there, a Newton step costs hardly more than a sweep.
LEAST_CELLS = 30_000


def _half_sweep(side: RowRegression, grids: Array, products: Array) -> tuple[Array, Array, float]:
    """β and each row's coefficients together, given the other side; and the objective."""
    moments = side.whiten(each_times(grids, side.basis))
    left = products - inner(moments, moments)
    root = inverse_roots(left[None, 1:, 1:])[0]
    combination = np.concatenate([[1.0], -root.T @ (root @ left[1:, 0])])
    coefficients = side.unwhiten(combine(combination, moments))
    return -combination[1:], coefficients, float(combination @ left @ combination)


def sweep_stages(
    problem: Problem, factors: Array, penalties: list[float], tolerance: float
) -> tuple[Array, Array] | None:
    """β and the factors at the last τ, to this share of the objective.

    None where the sweeps do not apply, or where they are slow, which marks a panel as hard.
    """
    if problem.has_effects or problem.weighted or problem.weights.size < LEAST_CELLS:
        return None
    products, shared = inner(problem.data, problem.data), problem.patterns
    for penalty in penalties:
        weights = problem.weights if shared else np.where(problem.mask, 1.0, penalty)
        penalised = shared and replace(shared, rows=np.where(shared.rows, 1.0, penalty))
        objective, gain = np.inf, np.inf
        for _ in range(MOST_SWEEPS):
            units = RowRegression(weights, orthonormal(factors), penalised)
            _, loadings, halfway = _half_sweep(units, problem.data, products)
            turned = problem.data.transpose(0, 2, 1)
            params, factors, reached = _half_sweep(units.other_side(loadings), turned, products)
            # Near an exact fit, this objective is mostly rounding error.
            if reached < 1e-8 * products[0, 0]:
                return None
            last_gain, gain = gain, min(objective, halfway) - reached
            objective = reached
            if gain <= tolerance * objective and gain <= 0.5 * last_gain < np.inf:
                break
        else:
            return None
    return params, factors
