"""Nuclear-norm matrix completion, with weights, regressors and unpenalised additive effects."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from ife.solvers.counterfactual.batched_draws import Batch, Fitted, fit_units
from ife.solvers.counterfactual.untreated_fit import Imputation, Split, alone, on_periods
from ife.solvers.grids.grams import inverse_roots
from ife.solvers.problem import Array, Problem, combine, inner

MAX_STEPS = 20_000
# The steps stop at this share of the outcome's norm: in a fit, and in a draw.
COMPLETED, DRAW_COMPLETED = 1e-11, 1e-8


def _shrunk(grid: Array, nu: float) -> tuple[Array, Array]:
    """The grid with ν taken off its singular values, and its factors V√D, (T, rank)."""
    wide = grid.shape[0] < grid.shape[1]
    squares, vectors = np.linalg.eigh(grid @ grid.T if wide else grid.T @ grid)
    kept = squares > nu**2
    values, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    left, right = (
        (vectors, grid.T @ vectors / values) if wide else (grid @ vectors / values, vectors)
    )
    return np.dot(left * (values - nu), right.T), right * np.sqrt(values - nu)


def _orthonormal(columns: Array) -> Array:
    return linalg.orth(columns) if columns.size else columns


def _period_effects(
    batch: Batch, problem: Problem, units: Array
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """What gives a grid's fit on the known loadings, and what gives that fit's coefficients."""
    if batch.groups is None:
        basis, known = _orthonormal(problem.known_loadings), problem.known_loadings
        return lambda grid: np.dot(basis, basis.T @ grid), lambda grid: np.linalg.pinv(known) @ grid
    groups = batch.groups.of_units(units, np.sqrt(batch.counts[0, units]))
    sizes = np.maximum(groups.sums(np.ones((1, len(groups.codes), 1)), power=2)[0], 1e-300)

    def means(grid: Array) -> Array:
        return groups.sums(grid[None])[0] / sizes

    return lambda grid: groups.on_units(means(grid)), lambda grid: groups.to_known @ means(grid)


def complete(
    batch: Batch, nu: float, start: Array, tolerance: float
) -> tuple[Array, Array, Array, bool]:
    """Minimise ½ Σ w (y − x′β − effects − L)² + ν‖L‖_* by accelerated proximal gradient steps.

    The batch is of one, and `start` is a guess of effects + L. Returns β; the period coefficients
    (R + Q, T), scaled so that a unit's loadings are its ridge regression on the factors; effects +
    L; and whether a step fell under `tolerance` times the outcome's norm.
    """
    problem, units, periods = alone(batch)
    scales, block = np.sqrt(batch.counts[0, units])[:, None], np.ix_(units, periods)
    by_unit = _orthonormal(problem.known_factors)
    by_period, coefficients = _period_effects(batch, problem, units)
    largest = float(problem.weights.max())
    shares, root = problem.weights / largest, inverse_roots(problem.cross_products[None])[0]
    enough = tolerance**2 * problem.outcome_ss / largest

    def best_params(component: Array) -> tuple[Array, Array]:
        rest = problem.data[0] - component
        return root.T @ (root @ inner(problem.weighted_regressors, rest[None])[:, 0]), rest

    component = ahead = start[block] * scales
    momentum, converged = 0, False
    for _ in range(MAX_STEPS):
        params, rest = best_params(ahead)
        filled = ahead + shares * (rest - combine(params, problem.regressors))
        free = filled - np.dot(filled @ by_unit, by_unit.T)
        free -= by_period(free)
        low_rank, factors = _shrunk(free, nu / largest)
        updated = filled - free + low_rank
        step, move = updated - ahead, updated - component
        momentum = 0 if np.vdot(step, move) < 0 else momentum + 1
        component, ahead = updated, updated + momentum / (momentum + 3) * move
        if converged := bool(np.vdot(step, step) <= enough):
            break
    side = np.vstack([factors.T, coefficients(component)])
    whole = np.zeros_like(start)
    whole[block] = component / scales
    return best_params(component)[0], on_periods(side, periods), whole, converged


class ShrunkImputation(Imputation):
    """One fit by matrix completion. Its `penalty` is the threshold over NT, which draws keep."""

    @classmethod
    def fit(cls, split: Split, rank: int, penalty: float | None = None, maxiter: int = 500) -> Self:
        penalty, start = penalty or 0.0, np.zeros(split.cells.shape)
        params, side, _, done = complete(split.batch(0), penalty * start.size, start, COMPLETED)
        return cls(split, params, side, penalty, maxiter=maxiter, converged=done)

    @cached_property
    def _batch(self) -> Batch:
        return self.split.batch(0)

    def _fit_units(self, batch: Batch, params: Array, period_side: Array) -> Fitted:
        return fit_units(batch, params, period_side, ridge=self.penalty * self.split.cells.size)

    def variance(self, units: Array, n_own: int | None = 0) -> float:
        return super().variance(units, n_own)

    def leverage(self, cells: Array) -> float:
        return np.nan

    def _solve(self, batch: Batch) -> tuple[Array, Array, Array]:
        problem, nu = self.split.problem, self.penalty * self.split.cells.size
        start = problem.gamma(self.params) - problem.scaled(self.gaps)
        ones = (batch.take(slice(at, at + 1)) for at in range(len(batch.counts)))
        found = [complete(one, nu, start, DRAW_COMPLETED) for one in ones]
        params, sides, _, converged = zip(*found, strict=True)
        # A factor of zeros pads the draws of lower rank, and takes no loading.
        size = max(map(len, sides))
        padded = [np.pad(side, ((size - len(side), 0), (0, 0))) for side in sides]
        return np.array(params), np.array(padded), np.array(converged)
