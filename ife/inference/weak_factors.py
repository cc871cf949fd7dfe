"""Armstrong, Weidner and Zeleneev's estimator, whose bias is bounded when factors are weak.

A coefficient is estimated as ⟨A, y − Γ̂⟩. The weights A have product one with their regressor, and
zero with the other regressors and the additive effects, so the bias is at most s₁(A) ‖Γ − Γ̂‖_*.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ife.solvers.grids.components import eigenvalues, principal_components
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import newton
from ife.solvers.problem import Array, Control, Problem, Solution, combine, inner

# The search for weights stops when the constraints would remove under this share of their norm, or
# after this many steps. They are imposed exactly afterwards, so stopping early costs only length.
SEARCH = (1e-9, 500)
SEARCH_WITH_GAPS = (0.03, 20)


@dataclass(frozen=True)
class Debiased:
    """The estimate, with what its intervals need.

    Attributes:
        params: (K,).
        weights: (K, N, T), zero on missing cells.
        residuals: (N, T). Those of the preliminary estimate, zero on missing cells.
        bias_per_factor: (K,). The worst bias that each weak factor can add.
        converged: Whether the factors were fitted again within the solver's limit.
    """

    params: Array
    weights: Array
    residuals: Array
    bias_per_factor: Array
    converged: bool


def spectral_norm(grids: Array) -> Array:
    return np.sqrt(eigenvalues(grids)[..., 0])


def capped(grid: Array, cost: float) -> tuple[Array, float]:
    """The grid with its singular values capped at μ, and its squared norm plus cost·μ².

    μ solves cost·μ = Σ (s − μ)₊. The gradient of the second result is twice the first.
    """
    if grid.shape[0] < grid.shape[1]:
        turned, value = capped(grid.T, cost)
        return turned.T, value
    squares, vectors = np.linalg.eigh(grid.T @ grid)
    values = np.sqrt(np.maximum(squares, 0.0))
    cap = (values[::-1].cumsum() / (cost + np.arange(1, len(values) + 1))).max()
    result = grid @ (vectors * (cap / np.maximum(values, cap)) @ vectors.T)
    return result, float((np.minimum(values, cap) ** 2).sum() + cost * cap**2)


def _less(grid: Array, orthonormal: Array) -> Array:
    return grid - combine(inner(grid[None], orthonormal)[0], orthonormal)


def _without_effects(problem: Problem, grid: Array) -> Array:
    """The grid on the observed cells, less its additive effects there."""
    known = problem.known_factors, problem.known_loadings
    return project((grid * problem.mask)[None], problem.weights, *known).residuals[0]


def _best_direction(problem: Problem, target: Array, others: Array, cost: float) -> Array:
    """The weights up to scale, from the dual problem.

    That adds to the regressor whatever the weights must be orthogonal to, so as to minimise the
    value of `capped`: the other regressors, additive effects, and any numbers on missing cells.
    """
    gaps = np.flatnonzero(~problem.mask)
    if not len(gaps) + len(others):
        return capped(target, cost)[0]
    factors, loadings = (
        linalg.orth(known) if known.size else known
        for known in (problem.known_factors, problem.known_loadings)
    )
    tolerance, steps = SEARCH_WITH_GAPS if len(gaps) else SEARCH
    direction, is_close = target, False

    def objective(free: Array) -> tuple[float, Array]:
        nonlocal direction, is_close
        grid = target + combine(free[len(gaps) :], others) if len(others) else target.copy()
        grid.flat[gaps] = free[: len(gaps)]
        # On a complete grid, the best additive effects to add are those of least squares.
        if factors.size:
            grid -= np.dot(grid @ factors, factors.T)
        if loadings.size:
            grid -= np.dot(loadings, loadings.T @ grid)
        direction, value = capped(grid, cost)
        excess = np.append(direction.take(gaps), inner(others, direction[None]))
        is_close = bool(np.linalg.norm(excess) <= tolerance * np.linalg.norm(direction))
        return value, 2 * excess

    def stop_if_close(_: Array) -> None:
        if is_close:
            raise StopIteration

    optimize.minimize(
        objective,
        np.zeros(len(gaps) + len(others)),
        jac=True,
        method="L-BFGS-B",
        callback=stop_if_close,
        options={"maxiter": steps, "ftol": 0, "gtol": 0, "maxcor": 5 if len(gaps) else 20},
    )
    return direction


def weights_for(problem: Problem, column: int, cost: float) -> Array:
    """The A, (N, T), that minimises cost·s₁(A)² + ‖A‖² among a regressor's admissible weights."""
    others = np.delete(problem.regressors, column, axis=0)
    flat = others.reshape(len(others), problem.mask.size)
    others = np.linalg.qr(flat.T)[0].T.reshape(others.shape)
    target = _less(problem.regressors[column], others)
    direction = _best_direction(problem, target / np.linalg.norm(target), others, cost)
    direction = _less(_without_effects(problem, direction), others) * problem.mask
    return direction / np.vdot(direction, target)


def debias(problem: Problem, least_squares: Solution, control: Control) -> Debiased:
    """Two rounds of weighting, with the factors fitted again between them.

    Args:
        problem: Unweighted, with data that are orthogonal to its known columns.
        least_squares: Its minimum.
    """
    rank, outcome = least_squares.n_factors, problem.data[0]
    cost = (2 * rank * np.sqrt(outcome.shape).sum()) ** 2
    weights = np.array([weights_for(problem, k, cost) for k in range(problem.n_regressors)])

    def slopes(loadings: Array, factors: Array) -> Array:
        return inner(weights, (outcome - np.dot(loadings, factors.T))[None])[:, 0]

    held, converged = problem.holding(slopes(least_squares.loadings, least_squares.factors)), True
    if problem.balanced:
        loadings, factors = principal_components(held.data[0], rank)
    else:
        refit = newton.solve(held, rank, control=control)
        loadings, factors, converged = refit.loadings, refit.factors, refit.converged
    residuals = _without_effects(problem, held.data[0] - np.dot(loadings, factors.T))
    # Zeros on missing cells shrink a factor by the observed share, so a larger one can hide.
    hidden = spectral_norm(residuals) * outcome.size / problem.n_observed
    bias = 2 * hidden * spectral_norm(weights)
    return Debiased(
        params=slopes(loadings, factors),
        weights=weights,
        residuals=residuals,
        bias_per_factor=bias,
        converged=converged,
    )
