"""Regressions on many columns that are mostly zero, as the dummies of groups are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ife.solvers.grids.products import Array

# Fewer columns than this are cheaper to treat as dense.
MANY_COLUMNS = 16


@dataclass(frozen=True)
class SparseBasis:
    """A (T, R) basis by the few entries of each row: their `columns` and `values`, both (T, k)."""

    columns: Array
    values: Array
    width: int

    @classmethod
    def of(cls, basis: Array) -> "SparseBasis | None":
        """None where the dense form is the better one."""
        if basis.shape[1] < MANY_COLUMNS or not len(basis):
            return None
        rows, columns = np.divmod(np.flatnonzero(basis != 0), basis.shape[1])
        counts = np.bincount(rows, minlength=len(basis))
        if 2 * counts.max() > basis.shape[1]:
            return None
        places = rows, np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        shape = len(basis), max(counts.max(), 1)
        found = cls(np.zeros(shape, dtype=int), np.zeros(shape), basis.shape[1])
        found.columns[places], found.values[places] = columns, basis[rows, columns]
        return found

    @cached_property
    def matrix(self) -> sparse.csr_array:
        starts = np.arange(0, self.values.size + 1, self.values.shape[1])
        entries = self.values.ravel(), self.columns.ravel(), starts
        return sparse.csr_array(entries, (len(self.values), self.width), copy=True)

    def pairs(self, left: Array | slice, right: Array | slice) -> sparse.csr_array:
        """The outer product of each of the rows `left` with its row in `right`: (pairs, R²)."""
        columns = self.columns[left][:, :, None] * self.width + self.columns[right][:, None]
        values = self.values[left][:, :, None] * self.values[right][:, None]
        shape = len(values), self.values.shape[1] ** 2
        return SparseBasis(columns.reshape(shape), values.reshape(shape), self.width**2).matrix

    def grams(self, weights: Array) -> Array:
        """Σ_t w_it basis_t basis_t′ for every i."""
        sums = self.pairs(slice(None), slice(None)).T @ weights.T
        return np.ascontiguousarray(sums.T).reshape(len(weights), self.width, self.width)


def independent(gram: Array, squares: Array, tolerance: float) -> Array:
    """The positions of columns that span all, where each adds this share of its `squares`.

    Pivoting keeps a large group's rounding error from passing for a small group's variation.
    """
    used = np.flatnonzero(gram.diagonal() > tolerance * squares)
    if not len(used):
        return used
    scale = squares[used] ** -0.5
    scaled = gram[np.ix_(used, used)] * scale * scale[:, None]
    _, order, rank, _ = linalg.lapack.dpstrf(scaled, tol=tolerance)
    return used[np.sort(order[:rank] - 1)]
