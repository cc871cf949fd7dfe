"""Newton steps and projections on a small grid, from a reduced system formed in one product.

`Coupling` changes coordinates so that it can take products without a matrix. On a small grid that
costs more than the matrix does. The answers are the same.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ife.solvers.grams import RowRegression, grams
from ife.solvers.problem import Array, combine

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


@lru_cache(16)
def _places(first: int, n_periods: int, width: int) -> tuple[Array, Array]:
    """The flat places of the periods' blocks in the matrix, and of their band in those blocks."""
    rows = first + np.arange(n_periods * width).reshape(n_periods, width)
    in_matrix = rows[:, :, None] * (first + rows.size) + rows[:, None]
    # Beyond a block, the band reads a zero that is appended to them.
    column = np.arange(rows.size)[:, None]
    within = column % width + np.arange(width)
    return in_matrix.ravel(), np.where(within < width, column * width + within, -1)


def _root(matrix: Array, least: Array) -> Array | None:
    """The Cholesky factor from the upper triangle, if its squared pivots exceed `least`."""
    root, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    return None if failed or not (root.diagonal() ** 2 > least).all() else root


class _Formed(NamedTuple):
    """Rows are the grids, then each period's coefficients. Only upper triangles count.

    Attributes:
        coupling: (rows, A, N). How each row loads on the units' whitened coefficients.
        matrix: The products of the rows, less what the units' coefficients explain. Among the
            grids, it holds only that last part.
        metric: The periods' own blocks, Ψ_t, in their places.
    """

    coupling: Array
    matrix: Array
    metric: Array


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
    size = first + n_periods * width
    weights, columns = np.ascontiguousarray(units.weights.T), np.ascontiguousarray(loadings.T)
    blocks = grams(weights, columns.T)
    in_matrix, in_band = _places(first, n_periods, width)
    band = np.concatenate([blocks.ravel(), [0.0]])[in_band].T
    root, failed = lapack.dpbtrf(band, lower=True)
    if failed or not (root[0] ** 2 > NEARLY_DEPENDENT * band[0]).all():
        return None
    metric = np.zeros((size, size))
    metric.put(in_matrix, blocks)
    matrix = metric.copy()

    # The rotations F → F + FA, which leave the fit as it is, get a curvature of one.
    images = units.columns[:, None, :, None] * blocks.transpose(1, 0, 2)
    squares = (units.columns @ images).reshape(n_own * width, -1)
    root = _root(squares, NEARLY_DEPENDENT * squares.diagonal())
    if root is None:
        return None
    gauge = np.zeros((len(root), size))
    gauge[:, first:] = images.reshape(len(root), -1)
    gauge = blas.dtrsm(1.0, root, gauge.T, side=1, lower=True, trans_a=True, overwrite_b=True)
    blas.dsyrk(1.0, gauge, 1.0, matrix.T, lower=True, overwrite_c=True)

    roots, loadings = units.roots.transpose(1, 2, 0), np.ascontiguousarray(loadings)
    coupling = np.empty((size, n_own, n_units))
    moments = np.concatenate([grids @ units.basis for grids in stacks]).transpose(0, 2, 1)
    np.einsum("acn,mcn->man", roots, np.ascontiguousarray(moments), out=coupling[:first])
    by_period = np.concatenate([grids.transpose(0, 2, 1) @ loadings for grids in stacks])
    matrix[:first, first:] = by_period.reshape(first, -1)
    whitened = np.dot(units.basis, roots.transpose(1, 0, 2).reshape(n_own, -1))
    whitened = whitened.reshape(n_periods, 1, n_own, n_units)
    whitened *= weights[:, None, None]
    entries = coupling[first:].reshape(n_periods, width, n_own, n_units)
    np.multiply(whitened, columns[:, None], out=entries)
    if n_free:
        scores = np.ascontiguousarray(stacks[0][0].T)[:, None]
        for free in range(n_free):  # the roots are triangular
            entries[:, free, free:] -= roots[free:, free] * scores
    flat = coupling.reshape(size, -1).T
    blas.dsyrk(-1.0, flat, 1.0, matrix.T, trans=True, lower=True, overwrite_c=True)
    return _Formed(coupling, matrix, metric)


def coefficients(
    units: RowRegression, loadings: Array, weighted: Array
) -> tuple[Array, Array] | None:
    """Each grid's coefficients by unit, (M, N, A), and by period, (M, T, B).

    None unless the rotations are plainly all that is not identified.
    """
    count, formed = len(weighted), _formed(units, loadings, [weighted])
    if formed is None:
        return None
    coupling, matrix, metric = formed
    root = _root(matrix[count:, count:], BARELY_CONNECTED * metric.diagonal()[count:])
    if root is None:
        return None
    by_period = lapack.dpotrs(root, matrix[:count, count:].T, lower=True)[0].T
    by_unit = coupling[:count] - combine(by_period, coupling[count:])
    return units.unwhiten(by_unit), by_period.reshape(count, -1, loadings.shape[1])


class DenseSystem:
    """The gradient and Hessian in β and then, period by period, in the period coefficients.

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
        k, (self._coupling, matrix, metric) = self.n_params, formed
        self.gradient, self.unit_decrement = matrix[0, 1:], -float(matrix[0, 0])
        self._matrix, self._metric = matrix[1:, 1:], metric[1:, 1:]
        self.gradient[:k] += np.dot(regressors.reshape(k, scores.size), scores.ravel())
        self._matrix[:k, :k] += cross_products + np.diag(PARAM_FLOOR * cross_products.diagonal())
        self._metric[:k, :k] = self._matrix[:k, :k]
        self.is_regular = not k or not lapack.dpotrf(self._metric[:k, :k])[1]

    def step(self, damping: float, accuracy: float) -> Array | None:
        """As for `NewtonSystem`; it is exact, whatever the accuracy."""
        damped = damping * self._metric
        damped += self._matrix
        root, failed = lapack.dpotrf(damped.T, lower=True, overwrite_a=True, clean=False)
        return None if failed else lapack.dpotrs(root, self.gradient, lower=True)[0]

    def changes(self, step: Array) -> tuple[Array, Array]:
        return step[: self.n_params], step[self.n_params :].reshape(len(self.units.basis), -1)

    def unit_changes(self, step: Array, damping: float) -> Array:
        return self.units.unwhiten(combine(np.append(1 / (1 + damping), -step), self._coupling))
