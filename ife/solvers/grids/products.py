"""Products of an N × T grid with a few columns, which is where large fits spend their time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# BLAS copies a large operand before it multiplies. Blocks of this many cells stay in the cache.
BLOCK_CELLS = 64_000
# OpenBLAS skips that copy up to this many multiplications; but where it must sum along the rows of
# both operands, only up to this many results.
MOST_UNCOPIED, MOST_CROSSED = 1_000_000, 1200


def row_blocks(shape: tuple[int, ...]) -> list[slice]:
    length = max(BLOCK_CELLS // shape[1], 16)
    return [slice(start, start + length) for start in range(0, shape[0], length)]


def times(grid: Array, thin: Array) -> Array:
    """grid @ thin, stored by columns: NumPy is slow where the last axis in memory is short."""
    width = thin.shape[1]
    if grid.size <= 2 * BLOCK_CELLS or width < 2:
        is_copied = len(grid) * width > MOST_CROSSED and grid.flags.c_contiguous
        if is_copied and grid.size * width <= MOST_UNCOPIED:
            return np.asfortranarray(np.dot(grid, np.ascontiguousarray(thin)))
        return np.dot(thin.T, grid.T).T
    product = np.zeros((width, len(grid)), grid.dtype)
    stored = grid if grid.flags.c_contiguous else grid.T
    thin = np.ascontiguousarray(thin) if stored is grid else thin
    for block in row_blocks(stored.shape):
        if stored is grid:
            product[:, block] = (grid[block] @ thin).T
        else:
            product += thin[block].T @ stored[block]
    return product.T


def each_times(grids: Array, thin: Array) -> Array:
    """`times` for one grid or for a stack of them."""
    if grids.ndim == 2:
        return times(grids, thin)
    if grids.shape[1] * grids.shape[2] <= BLOCK_CELLS // 4 or not len(grids):
        return (thin.T @ grids.transpose(0, 2, 1)).transpose(0, 2, 1)
    return np.array([times(grid, thin).T for grid in grids]).transpose(0, 2, 1)


@dataclass(frozen=True)
class SharedRows:
    """A grid whose rows repeat, as the weights of units with one missing pattern do.

    Attributes:
        rows: (P, T). The distinct rows.
        which: (N,). Which of them each row of the grid is.
        order: (N,). The grid's rows, sorted by `which`.
        starts: (P,). Where each distinct row begins in that order.
        transposed: Whether this stands for the grid's transpose.
    """

    rows: Array
    which: Array
    order: Array
    starts: Array
    transposed: bool = False

    @property
    def T(self) -> "SharedRows":
        return replace(self, transposed=not self.transposed)

    def times(self, thin: Array) -> Array:
        rows = self.rows.astype(thin.dtype, copy=False)
        if self.transposed:
            return (np.add.reduceat(thin.T.take(self.order, axis=1), self.starts, axis=1) @ rows).T
        return (thin.T @ rows.T).take(self.which, axis=1).T


def shared_rows(mask: Array) -> SharedRows | None:
    """The mask's distinct rows, where it is large and they are few enough to pay."""
    if mask.size <= BLOCK_CELLS // 2:
        return None
    packed = np.packbits(mask, axis=1)
    keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    if 4 * len(first) > len(mask):
        return None
    order = np.argsort(which, kind="stable")
    return SharedRows(mask[first], which, order, np.searchsorted(which[order], range(len(first))))
