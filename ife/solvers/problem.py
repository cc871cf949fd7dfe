"""What every solver takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ife.solvers.grids.products import Array, SharedRows, row_blocks, shared_rows


@dataclass(frozen=True)
class Problem:
    """A regression on an N × T grid.

    Attributes:
        data: (1 + K, N, T). The outcome, then the regressors; zero on missing cells.
        weights: (N, T). Zero on missing cells; one elsewhere unless `weighted`.
        known_factors: (T, P). Columns on which each unit has its own coefficient.
        known_loadings: (N, Q). Columns on which each period has its own coefficient.
        weighted: Whether the weights differ between observed cells.
        n_merged: How many more observed cells the rows stand for, in a compressed problem.
        copies: (N,). How many equal units each row stands for, in a bootstrap draw. The row is
            scaled by the root of that.
        row_scales: (N,), or one for all. What `with_scaled_rows` multiplied each unit's row by.
        has_even_rows: Whether `with_even_rows` made it, and so leaves it as it is.
    """

    data: Array
    weights: Array
    known_factors: Array
    known_loadings: Array
    weighted: bool = False
    n_merged: int = 0
    copies: Array | None = None
    row_scales: Array = field(default_factory=lambda: np.ones(1))
    has_even_rows: bool = False

    @classmethod
    def plain(cls, data: Array, mask: Array) -> "Problem":
        """A problem with no weights and no additive effects."""
        n_units, n_periods = mask.shape
        weights = np.asarray(mask, dtype=float)
        return cls(data, weights, np.empty((n_periods, 0)), np.empty((n_units, 0)))

    def with_scaled_rows(self) -> "Problem":
        """The same, unweighted, if each unit has one weight. This overwrites `data`.

        Least squares is faster that way. `unscaled` takes what it finds back to the given units.
        """
        by_unit = self.weights.max(axis=1, keepdims=True)
        if (by_unit * self.mask - self.weights > 1e-12 * self.weights).any():
            return self
        scales = np.sqrt(by_unit)
        data = np.multiply(self.data, scales, out=self.data)
        known = self.known_factors, self.known_loadings * scales
        return Problem(data, self.mask * 1.0, *known, row_scales=scales[:, 0])

    def with_even_rows(self, cells: Array) -> "Problem":
        """The same, with rows scaled so that each unit's weights on these cells average one."""
        if self.has_even_rows or not self.weighted:
            return self
        counts, totals = cells.sum(axis=1), (self.weights * cells).sum(axis=1)
        scales = np.sqrt(np.where(counts > 0, totals, 1) / np.maximum(counts, 1))[:, None]
        return replace(
            self,
            data=self.data * scales,
            weights=self.weights / scales**2,
            known_loadings=self.known_loadings * scales,
            row_scales=self.row_scales * scales[:, 0],
            has_even_rows=True,
        )

    @property
    def cell_weights(self) -> Array:
        """(N, T). The weights as they were given, however the rows are scaled."""
        return self.weights * self.row_scales[:, None] ** 2

    def scaled(self, by_unit: Array) -> Array:
        """A grid in the units of the data, in those of this problem."""
        return by_unit * self.row_scales[:, None]

    def unscaled(self, by_unit: Array) -> Array:
        """Loadings, or a grid, of this problem in the units of the data."""
        return by_unit / self.row_scales[:, None]

    def with_constant(self) -> "Problem":
        """The same with a last regressor that is one in the units of the data."""
        return self.with_data(np.concatenate([self.data, [self.mask * self.row_scales[:, None]]]))

    @property
    def regressors(self) -> Array:
        return self.data[1:]

    @property
    def n_regressors(self) -> int:
        return len(self.data) - 1

    @property
    def has_effects(self) -> bool:
        return self.known_factors.size + self.known_loadings.size > 0

    @cached_property
    def mask(self) -> Array:
        return self.weights > 0

    @cached_property
    def n_observed(self) -> int:
        return int(np.count_nonzero(self.mask)) + self.n_merged

    @property
    def balanced(self) -> bool:
        return self.n_observed == self.weights.size + self.n_merged

    @cached_property
    def patterns(self) -> SharedRows | None:
        """The mask's distinct rows, where the weights are the mask and units share patterns."""
        return None if self.weighted else shared_rows(self.mask)

    @cached_property
    def onto_known_factors(self) -> Array:
        """(P, T). Gives a column's coefficients on the known factors."""
        return np.linalg.pinv(self.known_factors)

    @cached_property
    def weighted_regressors(self) -> Array:
        return self.weigh(self.regressors)

    @cached_property
    def cross_products(self) -> Array:
        """X′WX, (K, K)."""
        return inner(self.weighted_regressors, self.regressors)

    @cached_property
    def outcome_ss(self) -> float:
        return float(np.vdot(self.weigh(self.data[0]), self.data[0]))

    def weigh(self, grids: Array) -> Array:
        """Grids that are zero on missing cells, times the weights."""
        return grids * self.weights if self.weighted else grids

    def gamma(self, params: Array) -> Array:
        """Γ = y − Xβ as a new array, zero on missing cells."""
        return combine(np.concatenate([[1.0], -params]), self.data)

    def sum_of_squares(self, params: Array) -> float:
        """Σ w Γ², without forming all of Γ."""
        total = 0.0
        for rows in row_blocks(self.weights.shape):
            gamma = combine(np.concatenate([[1.0], -params]), self.data[:, rows])
            total += float(np.vdot(gamma * self.weights[rows] if self.weighted else gamma, gamma))
        return total

    def holding(self, params: Array) -> "Problem":
        """The pure factor model that is left when β is held at `params`."""
        return self.with_data(self.gamma(params)[None])

    def with_data(self, data: Array) -> "Problem":
        """Other variables on the same cells. What is known about the mask carries over."""
        problem = replace(self, data=data)
        known = ("mask", "n_observed", "patterns", "onto_known_factors")
        vars(problem).update({name: value for name, value in vars(self).items() if name in known})
        return problem

    def least_squares(self) -> Array:
        """β without factors."""
        moments = inner(self.weighted_regressors, self.data[:1])[:, 0]
        return np.linalg.solve(self.cross_products, moments)

    def transposed(self) -> "Problem":
        """The same problem with the roles of units and periods exchanged."""
        return Problem(
            data=np.ascontiguousarray(self.data.transpose(0, 2, 1)),
            weights=np.ascontiguousarray(self.weights.T),
            known_factors=self.known_loadings,
            known_loadings=self.known_factors,
            weighted=self.weighted,
            n_merged=self.n_merged,
        )


@dataclass(frozen=True)
class Solution:
    """Coefficients and the factor structure that goes with them.

    Attributes:
        params: (K,).
        loadings: (N, R).
        factors: (T, R).
        converged: Whether every loop ended before its limit.
        iterations: Steps taken by the outer loop.
        penalty: The Newton solver's τ, or soft-impute's ν.
        imputed_growth: How much the imputed cells grew, relative to the observed ones, in the
            last fall of τ. One where that was not measured.
        completion_converged: Whether the matrix completion at `params` ended before its limit.
    """

    params: Array
    loadings: Array
    factors: Array
    converged: bool = True
    iterations: int = 0
    penalty: float = 0.0
    imputed_growth: float = 1.0
    completion_converged: bool = True

    @property
    def n_factors(self) -> int:
        return self.factors.shape[1]

    def transposed(self) -> "Solution":
        return replace(self, loadings=self.factors, factors=self.loadings)


@dataclass(frozen=True)
class Control:
    """When a solver stops.

    Attributes:
        maxiter: The step limit.
        tick: What to call after each step.
        last_step: The Newton solver ends on a step of under this many standard errors. It still
            takes that step, so what is left is far smaller.
    """

    maxiter: int = 500
    tick: Callable[[], object] = lambda: None
    last_step: float = 1e-3


def inner(left: Array, right: Array) -> Array:
    """Inner products of two stacks of grids: (J, N, T) and (K, N, T) give (J, K)."""
    cells = left.shape[1] * left.shape[2]
    return left.reshape(len(left), cells) @ right.reshape(len(right), cells).T


def combine(coefficients: Array, grids: Array) -> Array:
    """Linear combinations of a stack of grids, along the last axis of `coefficients`."""
    flat = grids.reshape(len(grids), grids.shape[1] * grids.shape[2])
    if coefficients.shape == (1,):  # a matrix product is slow on an inner dimension of one
        return coefficients[0] * grids[0]
    product = np.dot if coefficients.ndim == 1 and flat.flags.c_contiguous else np.matmul
    return product(coefficients, flat).reshape(coefficients.shape[:-1] + grids.shape[1:])
