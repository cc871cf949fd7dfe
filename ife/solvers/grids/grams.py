"""Many small regressions at once: one for each row of a grid."""

from functools import cached_property

import numpy as np
from scipy import linalg

from ife.solvers.grids.dummies import SparseBasis, independent
from ife.solvers.grids.products import SharedRows, each_times, row_blocks, times
from ife.solvers.problem import Array

# A column is dependent when the ones before it leave under this share of its sum of squares.
DEPENDENT = 1e-12
# From this many columns, matrices are factored faster one by one than all at once.
LEAST_ONE_BY_ONE = 32


def pairs_of(left: Array, right: Array) -> Array:
    """The products of all pairs of rows: (A, T) and (B, T) give (T, A B)."""
    if len(left) == 1:
        return (left * right).T
    return (left[:, None] * right).reshape(-1, left.shape[1]).T


def grams(weights: Array, basis: Array) -> Array:
    """Σ_t w_it basis_t basis_t′ for every i, from one matrix product: (N, T) gives (N, R, R)."""
    size = basis.shape[1]
    if sparse := SparseBasis.of(basis):
        return sparse.grams(weights)
    return times(weights, pairs_of(basis.T, basis.T)).reshape(len(weights), size, size)


def inverse_roots(matrices: Array) -> Array:
    """Lower triangular M with M′M a generalised inverse, for each Gram matrix in (N, R, R).

    This is a Cholesky elimination that skips dependent columns, whose rows of M are zero. A unit
    that cannot identify all its coefficients then still gets an exact projection.
    """
    size = matrices.shape[1]
    if len(matrices) == 1 and size:  # LAPACK is far faster, where no column is dependent
        root, failed = linalg.lapack.dpotrf(matrices[0], lower=True)
        if not failed and (root.diagonal() ** 2 > DEPENDENT * matrices[0].diagonal()).all():
            return linalg.lapack.dtrtri(root, lower=True)[0][None]
    if size == 1:
        return 1 / np.sqrt(np.where(matrices > 0, matrices, np.inf))
    if size == 2:  # the commonest size, in half the calls
        first, both, second = matrices[:, 0, 0], matrices[:, 1, 0], matrices[:, 1, 1]
        first = np.where(first > 0, first, np.inf)
        slope, roots = both / first, np.zeros((2, 2, len(matrices)))
        left = second - slope * both
        np.divide(1, np.sqrt(first), out=roots[0, 0])
        np.divide(1, np.sqrt(np.where(left > DEPENDENT * second, left, np.inf)), out=roots[1, 1])
        np.multiply(-slope, roots[1, 1], out=roots[1, 0])
        return roots.transpose(2, 0, 1)
    # The identity beside the matrices undergoes the same row operations.
    work = np.zeros((size, 2 * size, len(matrices)))
    work[:, :size] = matrices.transpose(1, 2, 0)
    flat = work.reshape(2 * size * size, len(matrices))
    pivots, flat[size :: 2 * size + 1] = flat[:: 2 * size + 1], 1.0
    least = DEPENDENT * pivots
    for j in range(size):
        pivot, after = pivots[j], j + 1
        np.putmask(pivot, pivot <= least[j], np.inf)
        if after < size:
            row = work[j, after : size + after]
            work[after:, after : size + after] -= (row[: size - after, None] / pivot) * row
    return (work[:, size:] / np.sqrt(pivots)[:, None]).transpose(2, 0, 1)


def _pivoted_root(matrix: Array) -> Array:
    squares = matrix.diagonal()
    # Most often the only dependent columns are empty ones, which need no pivoting.
    work = matrix.copy()
    work.flat[:: len(work) + 1] += squares == 0
    root, failed = linalg.lapack.dpotrf(work.T, overwrite_a=True)
    if not failed:
        root = linalg.lapack.dtrtri(root, overwrite_c=True)[0].T
        root[squares == 0] = 0
        if (root**2 @ squares < 0.1 / DEPENDENT).all():
            return root
    kept = independent(matrix, squares, 10 * DEPENDENT)
    root, block = np.zeros(matrix.shape), np.ix_(kept, kept)
    root[block] = inverse_roots(matrix[block][None])[0]
    return root


def pivoted_roots(matrices: Array) -> Array:
    """`inverse_roots` where columns can be exactly dependent and of very different sizes.

    Which of the dependent columns are skipped is left open.
    """
    squares = matrices.diagonal(0, 1, 2)
    if matrices.shape[1] < LEAST_ONE_BY_ONE:
        roots = inverse_roots(matrices)
        doubtful = (apply_each(roots**2, squares) > 0.1 / DEPENDENT).any(axis=1)
    else:
        roots, doubtful = np.zeros(matrices.shape), np.ones(len(matrices), dtype=bool)
    for at in np.flatnonzero(doubtful):
        roots[at] = _pivoted_root(matrices[at])
    return roots


def inverses(roots: Array) -> Array:
    """The generalised inverses M′M."""
    if roots.shape[1] >= LEAST_ONE_BY_ONE:
        return roots.transpose(0, 2, 1) @ roots
    return np.einsum("nca,ncb->nab", roots, roots)


def apply_each(matrices: Array, vectors: Array) -> Array:
    """One matrix times one vector for each row: (N, A, B) and (..., N, B) give (..., N, A)."""
    if matrices.shape[2] >= LEAST_ONE_BY_ONE:
        return (matrices @ vectors[..., None])[..., 0]
    if matrices.shape[1:] == (1, 1):
        return matrices[:, 0] * vectors
    rows = np.ascontiguousarray(vectors.swapaxes(-1, -2))
    subscripts = "abn,bn->an" if rows.ndim == 2 else "abn,...bn->...an"  # an ellipsis is slow
    return np.einsum(subscripts, matrices.transpose(1, 2, 0), rows).swapaxes(-1, -2)


class RowRegression:
    """The weighted regression of each row of a grid on the same (T, R) basis.

    With the factors as basis it holds Φ_i. With the loadings, and the grid transposed, Ψ_t.
    `shared` is the same weights in a shorter form, where there is one.
    """

    def __init__(self, weights: Array, basis: Array, shared: SharedRows | None = None) -> None:
        self.weights, self.basis, self.shared = weights, basis, shared
        self.columns, size = np.ascontiguousarray(basis.T), basis.shape[1]
        self.sparse = SparseBasis.of(basis)
        self.has_dummies = size > 1 and np.count_nonzero(self.columns) < basis.size
        factor = pivoted_roots if self.has_dummies else inverse_roots
        if self.sparse:
            self.grams = self.sparse.grams(weights)
        elif shared and not shared.transposed:  # equal rows have equal roots
            distinct = grams(shared.rows.astype(float, copy=False), self.columns.T)
            self.grams, self.roots = (
                own.T.take(shared.which, axis=2).T for own in (distinct, factor(distinct))
            )
            return
        else:
            sums = self.weighted_sums(pairs_of(self.columns, self.columns))
            self.grams = sums.reshape(len(weights), size, size)
        self.roots = factor(self.grams)

    @cached_property
    def inverses(self) -> Array:
        return inverses(self.roots)

    @property
    def ranks(self) -> Array:
        return self.roots.any(axis=2).sum(axis=1)

    def whiten(self, moments: Array) -> Array:
        """From (..., N, R) to (..., R, N), in coordinates in which each Gram matrix is I."""
        return apply_each(self.roots, moments).swapaxes(-1, -2)

    def unwhiten(self, vectors: Array) -> Array:
        """Coefficients on the basis, (..., N, R), from those coordinates."""
        return apply_each(self.roots.transpose(0, 2, 1), vectors.swapaxes(-1, -2))

    def weighted_sums(self, columns: Array) -> Array:
        """weights @ columns."""
        return self.shared.times(columns) if self.shared else times(self.weights, columns)

    def other_side(self, basis: Array) -> "RowRegression":
        """The regressions of the grid's columns."""
        return RowRegression(self.weights.T, basis, self.shared and self.shared.T)

    def coefficients(self, weighted_grids: Array) -> Array:
        """(..., N, R), from grids that are already multiplied by the weights."""
        return apply_each(self.inverses, each_times(weighted_grids, self.basis))

    def residual_products(self, grids: Array, weighted: Array) -> Array:
        """Σ of each grid's residuals times `weighted`, which already holds the weights."""
        coefficients = self.coefficients(weighted)
        total = np.zeros(len(grids))
        left, right, weights = coefficients, self.basis, self.weights
        if not weighted.flags.c_contiguous:  # blocks should follow the order in memory
            left, right, weights = right, left, weights.T
            grids, weighted = grids.transpose(0, 2, 1), weighted.T
        for rows in row_blocks(weighted.shape):
            rest = weighted[rows] - np.dot(left[rows], right.T) * weights[rows]
            total += grids[:, rows].reshape(len(grids), rest.size) @ rest.ravel()
        return total

    def quadratic_forms(self, matrices: Array, rows: Array, columns: Array) -> Array:
        """basis[rows]′ matrices_i basis[columns], for each i and each pair: (N, pairs)."""
        size = self.basis.shape[1] ** 2
        if self.sparse:
            return (self.sparse.pairs(rows, columns) @ matrices.reshape(len(matrices), size).T).T
        pairs = self.basis[rows, :, None] * self.basis[columns, None, :]
        return np.dot(matrices.reshape(len(matrices), size), pairs.reshape(len(pairs), size).T)

    def own_forms(self, matrices: Array) -> Array:
        """basis_t′ matrices_i basis_t in every cell: (N, T)."""
        every = np.arange(len(self.basis))
        return self.quadratic_forms(matrices, every, every)
