"""The sampling variance of a fitted cell, from the effects, loadings and factors as well as β.

To first order a fit is a regression in which each unit has its own coefficients on the factors, and
each period its own on the loadings, the known ones included. One side is solved out row by row.
"""

from collections.abc import Iterator

import numpy as np

from ife.inference.linearised import invert
from ife.solvers.problem import Array, inner

# A direction with under this share of its information left is not determined.
NULL = 1e-10
# How many numbers a block of rows may hold.
BLOCK = 2_000_000


def _pseudo_inverse(matrices: Array, diagonals: Array) -> Array:
    """Of symmetric matrices, whose columns' sizes are given by `diagonals`."""
    scale = np.where(diagonals > 0, diagonals, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(matrices * scale[..., None] * scale[..., None, :])
    vectors = vectors * scale[..., None]
    return (
        vectors / np.where(values > NULL, values, np.inf)[..., None, :] @ vectors.swapaxes(-1, -2)
    )


def _grams(weights: Array, columns: Array) -> Array:
    return np.tensordot(weights, columns[:, :, None] * columns[:, None, :], 1)


class Incidental:
    """The weighted regression of a grid on aᵢ′fₜ + λᵢ′cₜ. Its cost is cubic in the number of c.

    Args:
        weights: (N, T), zero on missing cells.
        factors: (T, P).
        loadings: (N, Q).
    """

    def __init__(self, weights: Array, factors: Array, loadings: Array) -> None:
        self.weights, self.factors, self.loadings = weights, factors, loadings
        self.size = len(factors) * loadings.shape[1]
        grams = _grams(weights, factors)
        self.own = _pseudo_inverse(grams, np.einsum("npp->np", grams))
        reduced = self._by_period(weights)
        diagonal = reduced.diagonal().copy()
        for rows, moves in self._blocks():
            reduced -= np.tensordot(self._between(weights, rows), moves, ((0, 1), (0, 1)))
        self.shared = _pseudo_inverse(reduced, diagonal)

    def _by_period(self, weights: Array) -> Array:
        """The block-diagonal Gram matrix of the periods' coefficients."""
        grams = _grams(weights.T, self.loadings)
        return np.einsum("ts,tab->tasb", np.eye(len(grams)), grams).reshape(self.size, self.size)

    def _between(self, weights: Array, rows: slice) -> Array:
        """(rows, P, T·Q). The products of these units' columns with the periods'."""
        products = np.einsum("nt,tp,nq->nptq", weights[rows], self.factors, self.loadings[rows])
        return products.reshape(*products.shape[:2], self.size)

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        """Rows, and how their own coefficients give way to the periods'."""
        step = 1 + BLOCK // (1 + self.size * self.factors.shape[1])
        for first in range(0, len(self.weights), step):
            rows = slice(first, first + step)
            yield rows, self.own[rows] @ self._between(self.weights, rows)

    def _on_factors(self, sums: Array) -> Array:
        return np.einsum("npr,knr->knp", self.own, sums @ self.factors) @ self.factors.T

    def fit(self, sums: Array) -> Array:
        """The fitted values in every cell, (K, N, T), given grids times the weights."""
        left = (sums - self.weights * self._on_factors(sums)).swapaxes(1, 2) @ self.loadings
        by_period = (left.reshape(len(left), self.size) @ self.shared).reshape(left.shape)
        part = self.loadings @ by_period.swapaxes(1, 2)
        return part + self._on_factors(sums - self.weights * part)

    def undetermined(self) -> Array:
        """The cells in which the regression does not recover arbitrary coefficients."""
        rng, grid = np.random.default_rng(0), np.zeros(self.weights.shape)
        for side, columns in ((grid, self.factors), (grid.T, self.loadings)):
            scaled = columns / (np.abs(columns).max(axis=0) + 1e-300)
            side += rng.standard_normal((len(side), columns.shape[1])) @ scaled.T
        return np.abs(self.fit(self.weights * grid[None])[0] - grid) > 1e-4

    def variances(self, noise: Array) -> Array:
        """Of every cell's fitted value, if the weighted errors are independent with these."""
        own_noise, meat = _grams(noise, self.factors), self._by_period(noise)
        for rows, moves in self._blocks():
            half = self._between(noise, rows) - own_noise[rows] @ moves / 2
            taken = np.tensordot(moves, half, ((0, 1), (0, 1)))
            meat -= taken + taken.T
        shared = self.shared @ meat @ self.shared
        shape = len(self.factors), self.loadings.shape[1]
        by_period = np.einsum("tatb->tab", shared.reshape(shape * 2))
        total = np.einsum("tab,na,nb->nt", by_period, self.loadings, self.loadings, optimize=True)
        for rows, moves in self._blocks():
            inverse = self.own[rows]
            direct = inverse @ (self._between(noise, rows) - own_noise[rows] @ moves)
            direct = np.tensordot(direct, self.shared, 1)
            mixed = direct - np.tensordot(moves, shared, 1)
            own = inverse @ own_noise[rows] @ inverse - (direct + mixed) @ moves.swapaxes(1, 2)
            total[rows] += ((self.factors @ own) * self.factors).sum(axis=2)
            mixed = mixed.reshape(*mixed.shape[:2], *shape)
            total[rows] += 2 * np.einsum("tp,nptq,nq->nt", self.factors, mixed, self.loadings[rows])
        return total


class CellVariances:
    """The variance of x′β̂ plus the unobserved part, for any x in any cell.

    Args:
        regressors: (K, N, T).
        noise: (N, T). The variances of the cells' scores.
        covariance: β̂'s.
        has_mean: Whether there is an overall mean, which is then one more regressor.
        is_sandwich: Whether `covariance` is that of least squares under `noise`. Only then is β̂'s
            correlation with the rest known; with equal variances there is none.
    """

    def __init__(
        self,
        regressors: Array,
        weights: Array,
        noise: Array,
        factors: Array,
        loadings: Array,
        covariance: Array,
        has_mean: bool,
        is_sandwich: bool,
    ) -> None:
        self.is_turned = len(factors) * loadings.shape[1] > len(loadings) * factors.shape[1]
        if self.is_turned:
            regressors, weights, noise = regressors.swapaxes(1, 2), weights.T, noise.T
            factors, loadings = loadings, factors
        incidental, count = Incidental(weights, factors, loadings), len(regressors)
        self.explained = incidental.fit(weights * regressors)
        left = regressors - self.explained
        # What is left of the constant, with the regressors made orthogonal to it.
        self.constant = np.ones((int(has_mean), *weights.shape))
        self.constant -= incidental.fit(weights * self.constant)
        for column in self.constant:
            share = np.tensordot(left, weights * column) / (np.vdot(weights, column**2) + 1e-300)
            self.explained += share[:, None, None] * column
        left = np.concatenate([regressors - self.explained, self.constant])

        influence = np.tensordot(invert(inner(weights * left, left)), left, 1)
        self.covariance = inner(noise * influence, influence)
        self.joint = incidental.fit(noise * influence)
        if not is_sandwich:
            self.covariance[:count], self.covariance[:, :count], self.joint[:count] = 0, 0, 0
        self.covariance[:count, :count] = covariance
        self.unobserved = np.where(incidental.undetermined(), np.inf, incidental.variances(noise))

    def at(self, regressors: Array, units: Array, periods: Array) -> Array:
        """For rows with these regressors, (K, rows)."""
        i, t = (periods, units) if self.is_turned else (units, periods)
        left = np.concatenate([regressors - self.explained[:, i, t], self.constant[:, i, t]])
        through_params = (left * (self.covariance @ left + 2 * self.joint[:, i, t])).sum(axis=0)
        return np.maximum(through_params + self.unobserved[i, t], 0)
