"""Projecting out λ_i′a_t + f_t′c_i: the paper's Algorithm 3, and a direct solution."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg

from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.krylov import conjugate_gradients
from ife.solvers.grids.products import shared_rows, times
from ife.solvers.grids.reduced import Coupling, products_worth_forming
from ife.solvers.least_squares import dense
from ife.solvers.problem import Array

# MAP stops when a sweep changes a column by under this share of its norm.
TOLERANCE = 1e-11
ROUNDING = 1e-15
# Eigenvalues of the reduced system lie in [0, 1]; under this they belong to its null space.
NULL_EIGENVALUE = 1e-12
# With estimated factors, MAP seldom needs fewer products than this.
FEW_PRODUCTS = 10


@dataclass(frozen=True)
class Projection:
    """Residuals (M, N, T), zero on missing cells, with the coefficients that produce them.

    Attributes:
        unit_coefficients: (M, N, A), on the factors.
        period_coefficients: (M, T, B), on the loadings.
    """

    residuals: Array
    unit_coefficients: Array
    period_coefficients: Array
    converged: bool = True


def project(
    grids: Array,
    weights: Array,
    factors: Array,
    loadings: Array,
    method: Literal["auto", "map", "direct"] = "auto",
    max_sweeps: int | None = None,
    overwrite: bool = False,
) -> Projection:
    """Weighted least-squares residuals of each grid on the factors and the loadings.

    `map` alternates the two one-way projections, accelerated by conjugate gradients. `direct`
    solves the same reduced system by its eigenvectors. `auto` runs MAP for as long as that is the
    cheaper of the two. With `overwrite`, the residuals replace `grids`.
    """
    n_grids, n_units, n_periods = grids.shape
    if n_units * factors.shape[1] < n_periods * loadings.shape[1]:
        turned = project(
            grids.transpose(0, 2, 1), weights.T, loadings, factors, method, max_sweeps, overwrite
        )
        return Projection(
            turned.residuals.transpose(0, 2, 1),
            turned.period_coefficients,
            turned.unit_coefficients,
            turned.converged,
        )

    mask, scratch = weights > 0, np.empty_like(weights)
    shared = shared_rows(mask) if loadings.size and np.array_equal(weights, mask) else None
    units = RowRegression(weights, factors, shared)
    residuals = grids if overwrite else grids.copy(order="K")
    if method == "auto" and (found := _at_once(residuals, units, loadings)):
        return found
    unit_coefficients = np.zeros((n_grids, n_units, factors.shape[1]))
    period_coefficients = np.zeros((n_grids, n_periods, loadings.shape[1]))

    def remove(grid: Array, left: Array, right: Array) -> None:
        grid -= np.multiply(product(left, right, scratch), mask, out=scratch)

    # The first sweep is done on the grid itself, so that large levels leave no rounding error.
    norms = np.zeros((2, n_grids))
    unit_moments, period_moments = unit_coefficients.copy(), period_coefficients.copy()
    for m, grid in enumerate(residuals if factors.size else []):
        weighted = np.multiply(grid, weights, out=scratch)
        norms[0, m] = np.einsum("nt,nt->", weighted, grid)
        unit_coefficients[m] = units.coefficients(weighted)
        remove(grid, unit_coefficients[m], factors)
        if loadings.size:
            weighted = np.multiply(grid, weights, out=scratch)
            norms[1, m] = np.einsum("nt,nt->", weighted, grid)
            unit_moments[m], period_moments[m] = (
                times(weighted, factors),
                times(weighted.T, loadings),
            )
    if not loadings.size or not n_grids:
        return Projection(residuals, unit_coefficients, period_coefficients)

    coupling = Coupling(units, units.other_side(loadings))
    leftover = units.whiten(unit_moments)
    targets = coupling.periods.whiten(period_moments) - coupling.to_periods(leftover)
    tolerances = np.maximum(ROUNDING * np.sqrt(norms[0]), TOLERANCE * np.sqrt(norms[1]))
    solutions, converged = _solve(coupling, targets, tolerances, method, max_sweeps)
    period_coefficients = coupling.periods.unwhiten(solutions)
    adjustments = units.unwhiten(leftover - coupling.to_units(solutions))
    for grid, by_unit, by_period in zip(residuals, adjustments, period_coefficients, strict=True):
        remove(grid, np.hstack([by_unit, loadings]), np.hstack([factors, by_period]))
    return Projection(residuals, unit_coefficients + adjustments, period_coefficients, converged)


def _at_once(grids: Array, units: RowRegression, loadings: Array) -> Projection | None:
    """Small grids, projected together and in place; None, leaving them, where that does not pay."""
    width, weights, factors = loadings.shape[1], units.weights, units.basis
    if not (len(grids) and dense.is_small(units, width, len(grids))):
        return None
    if products_worth_forming(units, width) > FEW_PRODUCTS:
        return None
    # One sweep is done on the grids themselves, so that large levels leave no rounding error.
    mask, first = 1.0 * (weights > 0), units.coefficients(grids * weights)
    swept = np.dot(first.reshape(-1, factors.shape[1]), factors.T).reshape(grids.shape)
    swept *= mask
    np.subtract(grids, swept, out=swept)
    found = dense.coefficients(units, loadings, swept * weights)
    if found is None:
        return None
    by_unit, by_period = found
    left = np.concatenate([by_unit, np.repeat(loadings[None], len(grids), axis=0)], axis=2)
    right = np.concatenate([np.repeat(factors[None], len(grids), axis=0), by_period], axis=2)
    fitted = left @ right.transpose(0, 2, 1)
    fitted *= mask
    return Projection(np.subtract(swept, fitted, out=grids), first + by_unit, by_period)


def product(left: Array, right: Array, out: Array) -> Array:
    """left right′, written into `out` whichever way that is laid out in memory."""
    if out.flags.c_contiguous:
        return np.dot(left, right.T, out=out)
    return np.dot(right, left.T, out=out.T).T


def null_parts(coupling: Coupling, vectors: Array) -> Array:
    """The part of each row of period coefficients, (M, B T), that the units' can undo."""
    targets = vectors - coupling.there_and_back(vectors)
    tolerances = TOLERANCE * np.linalg.norm(vectors, axis=1)
    return vectors - _solve(coupling, targets, tolerances, "auto", None)[0]


def _solve_regular(coupling: Coupling, targets: Array) -> Array | None:
    """The shortest solutions by Cholesky; None unless rotations are plainly all the null space."""
    matrix = coupling.rotations.T @ coupling.rotations - coupling.gram()
    matrix.flat[:: coupling.size + 1] += 1
    root, failed = linalg.lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
    if failed or not linalg.lapack.dpocon(root, 1.0)[0] > 1e-5:
        return None
    return linalg.lapack.dpotrs(root, targets.T)[0].T


def _solve(
    coupling: Coupling, targets: Array, tolerances: Array, method: str, max_sweeps: int | None
) -> tuple[Array, bool]:
    flat = targets.reshape(len(targets), -1)

    def multiply(vectors: Array) -> Array:
        return vectors - coupling.there_and_back(vectors)

    worth = coupling.products_worth_forming()
    # With one column a side, as for two-way effects, MAP ends after very few products.
    is_small = worth <= FEW_PRODUCTS and min(coupling.shape[0], len(coupling.units.columns)) > 1
    if method == "auto" and is_small and (found := _solve_regular(coupling, flat)) is not None:
        return found.reshape(targets.shape), True
    if method != "direct":
        limit = max_sweeps or 1000 + 4 * coupling.size
        may_form = method == "auto" and np.isfinite(worth)
        if may_form:
            limit = min(limit, int(12 + 4 * worth / len(flat)))
        solutions, verdict = conjugate_gradients(multiply, flat, tolerances, limit)
        if verdict or not may_form:
            return solutions.reshape(targets.shape), bool(verdict)

    values, vectors = np.linalg.eigh(np.eye(coupling.size) - coupling.gram())
    kept = values > NULL_EIGENVALUE
    solutions = (flat @ vectors[:, kept] / values[kept]) @ vectors[:, kept].T
    return solutions.reshape(targets.shape), True
