"""Newton steps and projections on a small grid, from a reduced system formed in one product.

`Coupling` changes coordinates so that it can take products without a matrix. On a small grid that
costs more than the matrix does. The answers are the same.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ife.solvers.grids.grams import RowRegression, pairs_of
from ife.solvers.problem import Array

# The whole coupling is held at once, which pays only while it stays in the cache.
MOST_ENTRIES = 500_000
# A block is too near to singular where its earlier columns leave under this share of a later one.
NEARLY_DEPENDENT = 1e-9
# The same for a projection's whole system, which has to be solved to eleven digits.
BARELY_CONNECTED = 1e-4
# The floor keeps a regressor that the factors absorb from taking an endless step.
PARAM_FLOOR = 1e-11


def is_small(units: RowRegression, width: int, n_grids: int) -> bool:
    """Whether there are unknowns on both sides, `width` for each period, and few enough."""
    pairs = units.basis.shape[1] * width
    return pairs > 0 and units.weights.size * (pairs + n_grids) <= MOST_ENTRIES


@lru_cache(32)
def _places(first: int, width: int, n_periods: int) -> tuple[Array, Array]:
    """Flat places: of the periods' blocks in the matrix, and of their band among the blocks.

    The blocks are (B, B, T). Beyond a block, the band reads a zero that is appended to them.
    """
    rows = first + np.arange(width * n_periods).reshape(width, n_periods)
    in_matrix = rows[:, None] * (first + rows.size) + rows
    period, column, below = np.ogrid[:n_periods, :width, :width]
    in_band = (column * width + column + below) * n_periods + period
    return in_matrix.ravel(), np.where(column + below < width, in_band, -1).reshape(-1, width)


@lru_cache(32)
def _damped_places(n_params: int, width: int, n_periods: int) -> Array:
    """The flat places of β's block in the Hessian, then of the periods' blocks."""
    own = np.arange(n_params)[:, None] * (n_params + width * n_periods) + np.arange(n_params)
    return np.concatenate([own.ravel(), _places(n_params, width, n_periods)[0]])


@lru_cache(32)
def _floor(n_params: int) -> Array:
    return 1 + PARAM_FLOOR * np.eye(n_params)


def _exceeds(pivots: Array, squares: Array, share: float) -> bool:
    return np.count_nonzero(pivots * pivots > share * squares) == len(squares)


def _identifies(blocks: Array, in_band: Array) -> bool:
    """Whether every block is far from singular."""
    if in_band.shape[1] == 1:
        return np.count_nonzero(blocks) == blocks.size
    band = np.concatenate([blocks, [0.0]])[in_band].T
    root, failed = lapack.dpbtrf(band, lower=True)
    return not failed and _exceeds(root[0], band[0], NEARLY_DEPENDENT)


class _Formed(NamedTuple):
    """Rows are the grids, then the period coefficients by column of the loadings.

    Attributes:
        coupling: (A, rows, N). How each row loads on the units' whitened coefficients.
        matrix: In its upper triangle, the products of the rows, less what the units' coefficients
            explain. Among the grids, it holds only that last part.
        blocks: The periods' own blocks, Ψ_t, flat.
    """

    coupling: Array
    matrix: Array
    blocks: Array


def _formed(
    units: RowRegression, loadings: Array, stacks: Sequence[Array], n_free: int = 0
) -> _Formed | None:
    """None where a period's coefficients are not identified.

    Args:
        stacks: Stacks of grids, already times the weights.
        n_free: As in `Coupling`. If there are any, the first grid is the scores.
    """
    (n_units, width), (n_periods, n_own) = loadings.shape, units.basis.shape
    first = sum(map(len, stacks))
    size, n_pairs = first + width * n_periods, n_own * width
    columns = np.ascontiguousarray(loadings.T)
    blocks = np.dot(pairs_of(columns, columns).T, units.weights)
    in_matrix, in_band = _places(first, width, n_periods)

    if not _identifies(blocks.ravel(), in_band):
        return None

    # The rotations F → F + FA, which leave the fit as it is, get a curvature of one.
    images = (units.columns[:, None] * blocks).reshape(n_pairs, width, n_periods)
    squares = (units.columns @ images.transpose(0, 2, 1)).reshape(n_pairs, n_pairs)
    root, failed = lapack.dpotrf(squares)
    is_regular = n_own == 1 or _exceeds(root.diagonal(), squares.diagonal(), NEARLY_DEPENDENT)
    if failed or not is_regular:
        return None
    gauge, blocks = np.zeros((n_pairs, size)), blocks.ravel()
    gauge[:, first:] = np.dot(lapack.dtrtri(root)[0].T, images.reshape(n_pairs, -1))
    matrix = blas.dsyrk(1.0, gauge.T, lower=True).T
    matrix.reshape(-1)[in_matrix] += blocks

    moments, at = np.empty((first, n_own, n_units)), 0
    for grids in stacks:
        rows, at = slice(at, at + len(grids)), at + len(grids)
        np.matmul(units.columns, grids.transpose(0, 2, 1), out=moments[rows])
        matrix[rows, first:] = (columns @ grids).reshape(len(grids), size - first)
    roots, coupling = units.roots.transpose(1, 2, 0), np.empty((n_own, size, n_units))
    entries = coupling[:, first:].reshape(n_own, width, n_periods, n_units)
    if n_own == 1:  # einsum and matmul are slow on an inner dimension of one
        np.multiply(roots[0], moments[:, 0], out=coupling[0, :first])
        for part, scaled in zip(entries[0], roots[0] * columns, strict=True):
            np.dot(units.basis, scaled[None], out=part)
    else:
        np.einsum("acn,mcn->amn", roots, moments, out=coupling[:, :first])
        np.matmul(units.basis, roots[:, None] * columns[:, None], out=entries)
    weights = np.ascontiguousarray(units.weights.T)
    scores = np.ascontiguousarray(stacks[0][0].T) if n_free else weights
    for own, part in enumerate(entries):
        part *= weights
        if n_bent := min(own + 1, n_free):  # the roots are triangular
            part[:n_bent] -= roots[own, :n_bent, None] * scores
        blas.dsyrk(-1.0, coupling[own].T, 1.0, matrix.T, trans=True, lower=True, overwrite_c=True)
    return _Formed(coupling, matrix, blocks)


def coefficients(
    units: RowRegression, loadings: Array, weighted: Array
) -> tuple[Array, Array] | None:
    """Each grid's coefficients by unit, (M, N, A), and by period, (M, T, B).

    None unless the rotations are plainly all that is not identified.
    """
    count, width, formed = len(weighted), loadings.shape[1], _formed(units, loadings, [weighted])
    if formed is None:
        return None
    coupling, matrix, blocks = formed
    root, found, failed = lapack.dposv(
        matrix[count:, count:].T, matrix[:count, count:].T, lower=True
    )
    squares = blocks.reshape(width * width, -1)[:: width + 1].ravel()
    if failed or not _exceeds(root.diagonal(), squares, BARELY_CONNECTED):
        return None
    by_unit = coupling[:, :count] - found.T @ coupling[:, count:]
    by_period = found.T.reshape(count, width, -1).transpose(0, 2, 1)
    return units.unwhiten(by_unit.transpose(1, 0, 2)), by_period


class DenseSystem:
    """The gradient and Hessian in β and the period coefficients, in their own coordinates.

    The arguments are `NewtonSystem`'s. Unless `is_regular`, only that class can take a step.
    """

    prefers_matrix = True

    def __init__(
        self,
        units: RowRegression,
        loadings: Array,
        scores: Array,
        regressors: Array,
        weighted_regressors: Array,
        cross_products: Array,
        n_factors: int,
    ) -> None:
        self.units, self.n_params, self.is_regular = units, len(regressors), False
        formed = _formed(units, loadings, [scores[None], weighted_regressors], n_factors)
        if formed is None:
            return
        k, (self._coupling, matrix, self._blocks) = self.n_params, formed
        self._places = _damped_places(k, loadings.shape[1], len(units.basis))
        self.gradient, self.unit_decrement = matrix[0, 1:], -float(matrix[0, 0])
        self._matrix, self.is_regular = matrix[1:, 1:], True
        if k:
            self.gradient[:k] += np.dot(regressors.reshape(k, -1), scores.ravel())
            own = self._matrix[:k, :k] + cross_products * _floor(k)
            self._matrix[:k, :k], self.is_regular = own, not lapack.dpotrf(own)[1]
            self._blocks = np.concatenate([own.ravel(), self._blocks])

    def step(self, damping: float, accuracy: float) -> Array | None:
        """As for `NewtonSystem`; it is exact, whatever the accuracy."""
        damped = self._matrix.copy()
        damped.reshape(-1)[self._places] += damping * self._blocks
        _, step, failed = lapack.dposv(damped.T, self.gradient, lower=True, overwrite_a=True)
        return None if failed else step

    def changes(self, step: Array) -> tuple[Array, Array]:
        return step[: self.n_params], step[self.n_params :].reshape(-1, len(self.units.basis)).T

    def unit_changes(self, step: Array, damping: float) -> Array:
        return self.units.unwhiten(np.append(1 / (1 + damping), -step) @ self._coupling)
