"""Matrix completion: the paper's Algorithms 1 and 2."""

from dataclasses import dataclass

import numpy as np

from ife.solvers.grids.components import principal_components
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array

# Stop when the squared change in the imputed cells is under this share of their squared size.
TOLERANCE = 1e-8
MAX_STEPS = 1000


@dataclass(frozen=True)
class Completion:
    """A completed N × T matrix, with the loadings (N, R) and factors (T, R) it decomposes into.

    Attributes:
        completed: The observed cells as given, and the missing ones imputed.
        converged: Whether the iteration ended before its limit.
        nu: The soft threshold; zero for EM.
    """

    completed: Array
    loadings: Array
    factors: Array
    converged: bool
    steps: int
    nu: float = 0.0


def shrink(grid: Array, rank: int | None, nu: float) -> Array:
    """The first `rank` components of a grid, with ν taken off their singular values."""
    if rank is None:
        left, values, right = np.linalg.svd(grid, full_matrices=False)
        return (left * np.maximum(values - nu, 0)) @ right
    loadings, factors = principal_components(grid, rank)
    if nu:
        values = np.linalg.norm(loadings, axis=0) * np.linalg.norm(factors, axis=0)
        loadings = loadings * (1 - nu / np.maximum(values, nu))
    return np.dot(loadings, factors.T)


def impute(
    grid: Array,
    mask: Array,
    rank: int | None,
    nu: float,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    start: Array | None = None,
) -> tuple[Array, bool, int]:
    """Fill the missing cells from `shrink`, again and again; zeros at first, or `start`'s cells.

    Returns the filled grid, whether it settled, and the number of steps.
    """
    filled = np.array(grid, order="C")
    missing = np.flatnonzero(~mask)
    cells = filled.reshape(-1)
    cells[missing] = imputed = np.zeros(len(missing)) if start is None else start.take(missing)
    if not len(missing):
        return filled, True, 0
    for steps in range(1, max_steps + 1):
        updated = shrink(filled, rank, nu).take(missing)
        change = updated - imputed
        cells[missing] = updated
        if change @ change <= tolerance * (imputed @ imputed):
            return filled, True, steps
        imputed = updated
    return filled, False, max_steps


def em(
    grid: Array, mask: Array, rank: int, max_steps: int = MAX_STEPS, tolerance: float = TOLERANCE
) -> Completion:
    """Algorithm 1."""
    filled, converged, steps = impute(grid, mask, rank, 0.0, max_steps, tolerance)
    return Completion(filled, *principal_components(filled, rank), converged, steps)


def soft_impute(
    grid: Array,
    mask: Array,
    rank: int,
    nu: float,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
) -> Completion:
    """Algorithm 2: soft-impute with the rank capped, then two least-squares steps."""
    filled, converged, steps = impute(grid, mask, rank, nu, max_steps, tolerance)
    if steps:
        weights = mask.astype(float)
        observed = filled * weights
        loadings = principal_components(filled, rank)[0]
        factors = RowRegression(weights.T, loadings).coefficients(observed.T)
        loadings = RowRegression(weights, factors).coefficients(observed)
        filled = np.where(mask, observed, np.dot(loadings, factors.T))
    return Completion(filled, *principal_components(filled, rank), converged, steps, nu)


def complete(grid: Array, mask: Array, rank: int, nu: float | None) -> Completion:
    """Algorithm 2 with the threshold ν, or Algorithm 1 where that is None."""
    return em(grid, mask, rank) if nu is None else soft_impute(grid, mask, rank, nu)
