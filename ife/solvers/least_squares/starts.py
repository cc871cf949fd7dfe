"""The nuclear-norm minimising estimator (Moon and Weidner), the solvers' convex start."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ife.solvers.grids.grams import inverse_roots
from ife.solvers.least_squares.compression import cross_products
from ife.solvers.problem import Array, Problem, combine, inner

# With few variables it pays to form all their T × T cross-products once.
MOST_CROSSED = 4
# A start needs little precision: on a larger panel it uses evenly spaced columns only.
MOST_COLUMNS = 600


def nuclear_norm(problem: Problem, params: Array) -> tuple[float, Array]:
    """The sum of Γ's singular values over NT, and its gradient."""
    left, values, right = np.linalg.svd(problem.gamma(params), full_matrices=False)
    size = problem.weights.size
    return values.sum() / size, -inner(problem.regressors, (left @ right)[None])[:, 0] / size


def nuclear_start(problem: Problem, tolerance: float = 1e-3) -> Array:
    """The minimiser of the nuclear norm of Γ, computed from the short side's Gram matrix."""
    if problem.n_regressors == 0:
        return np.empty(0)
    start = problem.least_squares()
    data = problem.data * np.sqrt(problem.weights) if problem.weighted else problem.data
    if data.shape[1] < data.shape[2]:
        data = data.transpose(0, 2, 1)
    if tolerance >= 1e-3:
        data = data[:, :, :: -(-data.shape[2] // MOST_COLUMNS)]
    data = np.ascontiguousarray(data)

    # In these coordinates the objective is near one and has about unit curvature, in any units.
    residual = float(np.sqrt(problem.sum_of_squares(start)))
    if residual**2 <= 1e-14 * problem.outcome_ss:
        return start
    basis = residual * inverse_roots(problem.cross_products[None])[0].T
    evaluate = _through_cross_products(data) if len(data) <= MOST_CROSSED else _through_grids(data)
    size = residual * np.sqrt(data.shape[2] * data[0].size / problem.weights.size)

    def objective(shift: Array) -> tuple[float, Array]:
        value, gradient = evaluate(np.concatenate([[1.0], -(start + basis @ shift)]))
        return value / size, -(gradient[1:] @ basis) / size

    found = optimize.minimize(
        objective, np.zeros(len(start)), jac=True, method="BFGS", options={"gtol": tolerance}
    )
    return start + basis @ found.x


def _trace_of_root(gram: Array) -> tuple[float, Array]:
    """tr G^½, and G^−½ on the range of G."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-14 * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return roots.sum(), (vectors / roots) @ vectors.T


def _through_grids(data: Array) -> Callable[[Array], tuple[float, Array]]:
    def evaluate(coefficients: Array) -> tuple[float, Array]:
        gamma = combine(coefficients, data)
        value, inverse_root = _trace_of_root(gamma.T @ gamma)
        return value, inner(data, (gamma @ inverse_root)[None])[:, 0]

    return evaluate


def _through_cross_products(data: Array) -> Callable[[Array], tuple[float, Array]]:
    crossed = cross_products(data)

    def evaluate(coefficients: Array) -> tuple[float, Array]:
        with_gamma = np.tensordot(coefficients, crossed, axes=1)
        value, inverse_root = _trace_of_root(combine(coefficients, with_gamma))
        return value, inner(with_gamma, inverse_root[None])[:, 0]

    return evaluate
