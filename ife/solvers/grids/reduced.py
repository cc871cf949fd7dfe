"""The normal equations for period coefficients, with the unit coefficients solved out.

Projections and Newton steps both come down to this system. Unit i has coefficients on the columns
of `factors`, period t on the columns of `loadings`. Everything is expressed in coordinates in which
each Φ_i and Ψ_t is the identity, so the system is I − Z′Z, where Z couples the two sides.
"""

from functools import cached_property

import numpy as np

from ife.solvers.grids.grams import (
    RowRegression,
    apply_each,
    inverse_roots,
    pairs_of,
    pivoted_roots,
)
from ife.solvers.grids.products import BLOCK_CELLS, times
from ife.solvers.problem import Array

# Above this many unknowns the system is never formed.
LARGEST_DENSE = 2000
# The coupling is formed in blocks of about this many entries.
BLOCK_ENTRIES = 4_000_000
# With more pairs of factors and loadings than this, a product is cheaper cell by cell.
MOST_PAIRS = 30
# The same from this many, in single precision on a grid that stays in the cache.
LEAST_PAIRS = 4
# On a smaller grid, products gain nothing from single precision.
LEAST_SINGLE = 20_000


class _Side:
    """What a product needs of one side's regressions, in one precision."""

    def __init__(self, side: RowRegression, weights: Array, scores: Array | None, dtype: type):
        self.weights, self.shared, self.scores = weights, side.shared, scores
        self.columns: Array = side.columns.astype(dtype, copy=False)
        self.roots: Array = side.roots.transpose(1, 2, 0).astype(dtype, copy=False)
        self.sparse = None if side.sparse is None else side.sparse.matrix.astype(dtype)

    def turned(self, vectors: Array, back: bool = False) -> Array:
        """Each row's root, or its transpose, times that row of (M, columns, rows)."""
        roots = self.roots.transpose(1, 0, 2) if back else self.roots
        if self.sparse is None:
            return np.einsum("can,man->mcn", roots, vectors)
        by_row = np.ascontiguousarray(vectors.swapaxes(1, 2))
        return apply_each(roots.transpose(2, 0, 1), by_row).swapaxes(1, 2)


def _through_cells(coefficients: Array, source: _Side, target: _Side) -> Array:
    """The target's moments of the grid that the source's coefficients give."""
    if source.sparse is not None:
        cells = source.sparse @ coefficients
    elif target.weights.flags.c_contiguous:
        cells = np.dot(source.columns.T, coefficients)
    else:
        cells = np.dot(coefficients.T, source.columns).T
    cells *= target.weights
    if target.sparse is not None:
        return target.sparse.T @ cells.T
    return times(cells, target.columns.T).T


class _CellByCell:
    """Z′Z times one vector through a grid that stays in the cache, in as few calls as can be."""

    def __init__(self, units: _Side, periods: _Side, n_free: int) -> None:
        self.factors, self.loadings, self.n_free = units.columns, periods.columns, n_free
        self.factor_rows = np.ascontiguousarray(units.columns.T)
        self.weights, self.scores = units.weights.astype(np.float32, copy=False), units.scores
        self.inverses = np.einsum("can,cbn->abn", units.roots, units.roots)
        self.roots, self.cells = periods.roots, np.empty(self.weights.shape, self.weights.dtype)

    def __call__(self, vector: Array) -> Array:
        cells, free = self.cells, self.n_free
        by_period = np.einsum("cbt,ct->bt", self.roots, vector.astype(cells.dtype))
        np.dot(self.loadings.T, by_period, out=cells)
        cells *= self.weights
        moments = np.dot(cells, self.factor_rows)
        if self.scores is not None:
            moments[:, :free] -= np.dot(self.scores, np.ascontiguousarray(by_period[:free].T))
        by_unit = np.einsum("abn,bn->an", self.inverses, np.ascontiguousarray(moments.T))
        np.dot(by_unit.T, self.factors, out=cells)
        cells *= self.weights
        moments = np.dot(self.loadings, cells)
        if self.scores is not None:
            moments[:free] -= np.dot(by_unit[:free], self.scores)
        return np.einsum("cbt,bt->ct", self.roots, moments)


class Coupling:
    """Z, as products with vectors or as the matrix Z′Z. Vectors are (B, T) and (A, N).

    Args:
        units: The regressions of units on factors.
        periods: The regressions of periods on loadings.
        scores: Weighted residuals, (N, T). They add the curvature of the product λ′f, which
            turns the Gauss–Newton system into Newton's.
        n_free: How many leading columns of factors and loadings are both unknown.
        dtype: The precision of products.
    """

    def __init__(
        self,
        units: RowRegression,
        periods: RowRegression,
        scores: Array | None = None,
        n_free: int = 0,
        dtype: type = np.float64,
    ) -> None:
        self.units, self.periods = units, periods
        self.scores, self.n_free, self.dtype = scores, n_free, dtype
        self.shape = (len(periods.columns), len(units.basis))
        self.size = self.shape[0] * self.shape[1]
        weights = units.weights if units.shared else units.weights.astype(dtype, copy=False)
        scores = scores.astype(dtype, copy=False) if n_free and scores is not None else None
        self._units = _Side(units, weights, scores, dtype)
        self._periods = _Side(periods, weights.T, None if scores is None else scores.T, dtype)

    def in_single_precision(self) -> "Coupling":
        """The same with faster products, good to about five digits, where that is safe and pays."""
        if self.units.weights.size < LEAST_SINGLE:
            return self
        for side in (self.units, self.periods):
            squares, inverse = side.grams.diagonal(0, 1, 2), side.roots.diagonal(0, 1, 2) ** 2
            if max(squares.max(), inverse.max()) > 1e20 or (squares * inverse).max() > 1e4:
                return self
        return Coupling(self.units, self.periods, self.scores, self.n_free, np.float32)

    def to_units(self, vectors: Array) -> Array:
        """Z times each of (M, B, T): (M, A, N)."""
        return self._carry(vectors.astype(self.dtype, copy=False), self._periods, self._units)

    def to_periods(self, vectors: Array) -> Array:
        """Z′ times each of (M, A, N): (M, B, T)."""
        return self._carry(vectors, self._units, self._periods)

    def there_and_back(self, vectors: Array) -> Array:
        """Z′Z times each row of (M, B T)."""
        shaped = vectors.reshape(len(vectors), *self.shape)
        if len(vectors) == 1 and self._cell_by_cell:
            return self._cell_by_cell(shaped[0]).reshape(vectors.shape)
        return self.to_periods(self.to_units(shaped)).reshape(vectors.shape)

    @cached_property
    def _cell_by_cell(self) -> _CellByCell | None:
        units, periods = self._units, self._periods
        pays = len(units.columns) * len(periods.columns) >= LEAST_PAIRS and self.dtype is np.float32
        is_cached = units.weights.flags.c_contiguous and units.weights.size <= 2 * BLOCK_CELLS
        if pays and is_cached and units.sparse is None and periods.sparse is None:
            return _CellByCell(units, periods, self.n_free)
        return None

    def _carry(self, vectors: Array, source: _Side, target: _Side) -> Array:
        coefficients = source.turned(vectors, back=True)
        count, width, length = coefficients.shape
        is_sparse = source.sparse is not None or target.sparse is not None
        has_many = count == 1 and not target.shared and width * len(target.columns) > MOST_PAIRS
        if count and (is_sparse or has_many):
            moments = np.array([_through_cells(own, source, target) for own in coefficients])
        else:
            pairs = pairs_of(coefficients.reshape(-1, length), target.columns)
            sums = target.shared.times(pairs) if target.shared else times(target.weights, pairs)
            sums = sums.T.reshape(count, width, len(target.columns), len(sums))
            moments = np.einsum("mban,bn->man", sums, source.columns)
        if target.scores is not None:
            bent = times(target.scores, coefficients[:, : self.n_free].reshape(-1, length).T)
            moments[:, : self.n_free] -= bent.T.reshape(count, self.n_free, -1)
        return target.turned(moments)

    def gram(self) -> Array:
        """Z′Z, with unknowns ordered by column of the loadings and then by period."""
        n_own, _, n_units = self._units.roots.shape
        product = np.zeros((self.size, self.size))
        block = max(1, BLOCK_ENTRIES // (n_own * self.size))
        for start in range(0, n_units, block):
            rows = slice(start, start + block)
            roots = self._units.roots[:, :, rows]
            whitened = self.units.basis @ roots
            whitened *= self.periods.weights[:, rows]
            whitened = whitened.transpose(1, 0, 2)
            entries = np.empty((self.shape[0], *whitened.shape))
            np.multiply(whitened, self.periods.columns[:, None, None, rows], out=entries)
            if self.scores is not None:
                scores = np.ascontiguousarray(self.scores[rows].T)[:, None]
                for free in range(self.n_free):  # the roots are triangular
                    entries[free, :, free:] -= roots[free:, free] * scores
            flat = entries.reshape(self.size, -1)
            product += flat @ flat.T
        for _ in range(2):
            by_period = product.reshape(*self.shape, self.size).transpose(1, 0, 2)
            turned = np.empty((*self.shape, self.size))
            roots = np.ascontiguousarray(self.periods.roots)
            np.matmul(roots, by_period, out=turned.transpose(1, 0, 2))
            product = turned.reshape(self.size, self.size).T
        return product

    @cached_property
    def rotations(self) -> Array:
        """Orthonormal rows for the directions F → F + FA, along which the fit does not change."""
        # Ψ_t's Cholesky factor is M_t Ψ_t, where M_t is its inverse root.
        triangles = np.ascontiguousarray((self.periods.roots @ self.periods.grams).T)
        directions = self.units.columns[:, None, None] * triangles
        flat = directions.reshape(len(directions) * len(triangles), self.size)
        has_dummies = self.units.has_dummies or self.periods.has_dummies
        return (pivoted_roots if has_dummies else inverse_roots)((flat @ flat.T)[None])[0] @ flat

    def products_worth_forming(self) -> float:
        return products_worth_forming(self.units, self.shape[0])


def products_worth_forming(units: RowRegression, width: int) -> float:
    """How many matrix-free products cost as much as forming and factoring the system.

    Each period has `width` coefficients. The constants are rough times in nanoseconds. They choose
    a route, never an answer.
    """
    size = width * len(units.basis)
    if size > LARGEST_DENSE:
        return np.inf
    n_units, n_own = units.roots.shape[:2]
    entries = n_units * n_own * size
    forming = 1.5e5 + entries * (3 + size / 40) + size**2 * (15 + size / 60)
    return forming / (1e5 + 0.3 * entries + units.weights.size)
