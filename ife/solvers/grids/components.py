"""Principal components of a complete grid, and the normalisation of a factor structure."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from ife.solvers.problem import Array

# Beyond this short side, Lanczos iterations beat a full Gram matrix.
LARGEST_GRAM = 500


def leading_vectors(grid: Array, rank: int) -> Array:
    """The first right singular vectors of an N × T grid with N ≥ T: (T, rank)."""
    size = grid.shape[1]
    if rank == 0:
        return np.empty((size, 0))
    if size > max(LARGEST_GRAM, 10 * rank) and grid.any():
        operator = LinearOperator((size, size), lambda v: (grid @ v) @ grid, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        return eigsh(operator, k=rank, v0=start, tol=1e-10)[1][:, ::-1]
    gram = grid.T @ grid
    _, vectors, found, _, failed = linalg.lapack.dsyevr(
        gram, range="I", il=size - rank + 1, iu=size
    )
    if failed or found < rank:  # the subset routine can miss tied eigenvalues
        vectors = np.linalg.eigh(gram)[1][:, -rank:]
    return vectors[:, ::-1]


def principal_components(grid: Array, rank: int) -> tuple[Array, Array]:
    """Loadings (N, rank) and factors (T, rank) of the best approximation of that rank."""
    if grid.shape[0] < grid.shape[1]:
        return principal_components(grid.T, rank)[::-1]
    vectors = leading_vectors(grid, rank)
    return grid @ vectors, vectors


def eigenvalues(grid: Array) -> Array:
    """The squared singular values of a grid, or of a stack of grids, largest first."""
    if grid.shape[-2] < grid.shape[-1]:
        grid = grid.swapaxes(-1, -2)
    return np.maximum(np.linalg.eigvalsh(grid.swapaxes(-1, -2) @ grid)[..., ::-1], 0.0)


def orthogonal_to(columns: Array, known: Array) -> Array:
    """`columns` less their regression on `known`."""
    if not known.size or not columns.size:
        return columns
    if known.shape[1] == 1 and (square := np.vdot(known, known)) > 0:
        return columns - np.dot(known, np.dot(known.T, columns) / square)
    return columns - known @ np.linalg.lstsq(known, columns, rcond=None)[0]


def orthonormal(columns: Array) -> Array:
    """The Q of a QR decomposition. NumPy's wrapper takes longer than the work on a few columns."""
    if not columns.size:
        return columns
    if columns.shape[1] == 1 and 0 < (square := np.vdot(columns, columns)) < np.inf:
        return columns / square**0.5
    return linalg.lapack.dorgqr(*linalg.lapack.dgeqrf(columns)[:2])[0]


def normalise(loadings: Array, factors: Array) -> tuple[Array, Array]:
    """The same ΛF′ with F′F/T = I and Λ′Λ diagonal and falling.

    Each factor's entry of largest size is positive.
    """
    n_periods, rank = factors.shape
    if rank == 0:
        return loadings, factors
    basis, triangle = np.linalg.qr(factors)
    left, values, right = np.linalg.svd(loadings @ triangle.T, full_matrices=False)
    factors = basis @ right.T * np.sqrt(n_periods)
    signs = np.sign(factors[np.abs(factors).argmax(axis=0), np.arange(rank)])
    return left * (values * signs / np.sqrt(n_periods)), factors * signs


def weakest_over_noise(loadings: Array, factors: Array, error_variance: float) -> float:
    """What the weakest factor explains, over what the first factor of pure noise would."""
    weakest = np.linalg.svd(loadings @ np.linalg.qr(factors)[1].T, compute_uv=False)[-1]
    noise = error_variance * (np.sqrt(len(loadings)) + np.sqrt(len(factors))) ** 2
    return float(weakest**2 / noise) if noise else np.inf
