"""Damped Newton steps on (β, F), with the loadings solved out through the Schur complement."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import linalg

from ife.solvers.grids.grams import RowRegression, inverse_roots
from ife.solvers.grids.krylov import ShiftedSystems, conjugate_gradients
from ife.solvers.grids.products import each_times, times
from ife.solvers.grids.reduced import Coupling, products_worth_forming
from ife.solvers.grids.rotations import onto_rotations
from ife.solvers.least_squares.dense import PARAM_FLOOR, DenseSystem, is_small
from ife.solvers.problem import Array, Control

LEAST_DAMPING = 1e-10
MOST_DAMPING = 1e8
# A system that costs no more than this many matrix-free products is formed straight away.
TYPICAL_PRODUCTS = 6
# The units' squared gradient cannot turn a step where it is under this share of the periods'.
SOLVED_OUT = 1e-16


class NewtonSystem:
    """The gradient and Hessian at one point, in coordinates that make the diagonal blocks I.

    Args:
        units: The regressions of units on the factors, known ones last.
        loadings: (N, B), known ones last.
        scores: (N, T). Minus the derivative of half the objective in each cell.
        regressors: (K, N, T).
        weighted_regressors: The same, times the curvature of each cell.
        cross_products: (K, K), of the last two.
        n_factors: How many factors are unknown.
    """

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
        self.units, self.periods = units, units.other_side(loadings)
        self.coupling = Coupling(units, self.periods, scores, n_factors)
        self.n_params = k = len(regressors)

        self._unit_gradient = units.whiten(times(scores, units.basis))
        self._by_unit = units.whiten(each_times(weighted_regressors, units.basis))
        flat = self._by_unit.reshape(k, self._unit_gradient.size)
        self.param_block = cross_products - flat @ flat.T
        floored = self.param_block.copy()
        floored.flat[:: k + 1] += PARAM_FLOOR * cross_products.diagonal()
        self._param_root = inverse_roots(floored[None])[0]

        moments = np.empty((k + 1, *self.coupling.shape)).transpose(0, 2, 1)
        moments[:k] = each_times(weighted_regressors.transpose(0, 2, 1), loadings)
        moments[k] = times(scores.T, loadings)
        reduced = self.periods.whiten(moments)
        self.unit_decrement = float(np.vdot(self._unit_gradient, self._unit_gradient))
        # Where the units' coefficients are solved out already, their gradient is rounding error.
        count = k + (self.unit_decrement > SOLVED_OUT * np.vdot(reduced[k], reduced[k]))
        if count and reduced.size and self._unit_gradient.size:
            unit_sides = np.concatenate([self._by_unit, self._unit_gradient[None]])
            reduced[:count] -= self.coupling.to_periods(unit_sides[:count])
        reduced = reduced.reshape(k + 1, self.coupling.size)
        self.mixed_block = reduced[:k]
        self._mixed = self._param_root @ self.mixed_block
        param_gradient = regressors.reshape(k, scores.size) @ scores.ravel()
        param_gradient -= flat @ self._unit_gradient.ravel()
        self.gradient = np.concatenate([self._param_root @ param_gradient, reduced[k]])

        self._is_coupled = bool(self.coupling.size and units.basis.size)
        self._turned = onto_rotations(self.coupling)[0]
        self._matrix: Array | None = None
        self._shifted: ShiftedSystems | None = None
        self._worth = self.coupling.products_worth_forming()
        is_plain = not self._is_coupled and self.periods.sparse is None
        self.prefers_matrix = is_plain or self._worth <= TYPICAL_PRODUCTS

    def multiplier(self, coupling: Coupling) -> Callable[[Array], Array]:
        """The Hessian, with the rotation fixed, times each row of an array."""
        # The closure must not hold `self`: a cycle would keep each step's grids in memory.
        k, mixed, turned = self.n_params, self._mixed, self._turned
        is_coupled = self._is_coupled

        def multiply(vectors: Array) -> Array:
            periods, images = vectors[:, k:], vectors.copy()
            if is_coupled:
                images[:, k:] += turned(periods) - coupling.there_and_back(periods)
            if k:
                images[:, :k] += periods @ mixed.T
                images[:, k:] += np.dot(vectors[:, :k], mixed)
            return images

        return multiply

    def matrix(self) -> Array:
        """The Hessian, with the rotation fixed."""
        if self._matrix is None:
            k = self.n_params
            self._matrix = matrix = np.eye(len(self.gradient))
            matrix[:k, k:], matrix[k:, :k] = self._mixed, self._mixed.T
            if self._is_coupled:
                rotations = self.coupling.rotations
                matrix[k:, k:] += rotations.T @ rotations - self.coupling.gram()
        return self._matrix

    def step(self, damping: float, accuracy: float) -> Array | None:
        """(Hessian + damping)⁻¹ gradient, or None where that matrix is not positive definite."""
        if not self.prefers_matrix:
            # The gradient is exact, so rounding in these products cannot move the minimum.
            if self._shifted is None:
                coupling = (
                    self.coupling.in_single_precision() if self._is_coupled else self.coupling
                )
                self._shifted = ShiftedSystems(self.multiplier(coupling), self.gradient)
            limit = int(min(self._worth + TYPICAL_PRODUCTS, 500))
            step, verdict = self._shifted.solve(damping, accuracy, limit)
            if verdict is None:
                return None
            if verdict or np.isinf(self._worth):
                return step
            self.prefers_matrix = True
        return _solve_definite(self.matrix(), damping, self.gradient)

    def profile_hessian(self) -> Array:
        """The Hessian in β, with the period coefficients solved out too.

        Where their own Hessian is not positive definite, they are taken not to respond.
        """
        k, targets = self.n_params, self.mixed_block

        def multiply(vectors: Array) -> Array:
            return vectors + self._turned(vectors) - self.coupling.there_and_back(vectors)

        if not self.prefers_matrix:
            # The error of the result is the square of this one.
            tolerances = 1e-6 * np.linalg.norm(targets, axis=1)
            limit = int(min(self._worth + TYPICAL_PRODUCTS, 500))
            found, verdict = conjugate_gradients(multiply, targets, tolerances, limit)
            if verdict is None:
                return self.param_block
            if verdict or np.isinf(self._worth):
                crossed = targets @ found.T
                return self.param_block - crossed - crossed.T + found @ multiply(found).T
        responses = _solve_definite(self.matrix()[k:, k:], LEAST_DAMPING, targets.T)
        return self.param_block if responses is None else self.param_block - targets @ responses

    def changes(self, step: Array) -> tuple[Array, Array]:
        """A step as changes in β, (K,), and in the period coefficients, (T, B)."""
        k = self.n_params
        by_period = self.periods.unwhiten(step[k:].reshape(self.coupling.shape))
        return self._param_root.T @ step[:k], by_period

    def unit_changes(self, step: Array, damping: float) -> Array:
        """The changes in the unit coefficients, (N, A), that go with a step."""
        change = self._unit_gradient / (1 + damping)
        change = change - np.tensordot(self.changes(step)[0], self._by_unit, axes=1)
        if self._is_coupled:
            by_period = step[self.n_params :].reshape(1, *self.coupling.shape)
            change -= self.coupling.to_units(by_period)[0]
        return self.units.unwhiten(change)


def _solve_definite(matrix: Array, damping: float, targets: Array) -> Array | None:
    if not targets.size:
        return targets
    damped = matrix.copy()
    damped.flat[:: len(damped) + 1] += damping
    root, failed = linalg.lapack.dpotrf(damped.T, lower=True, overwrite_a=True, clean=False)
    return None if failed else linalg.lapack.dpotrs(root, targets, lower=True)[0]


System = NewtonSystem | DenseSystem


def stepping_system(units: RowRegression, loadings: Array, *rest: Any) -> System:
    """The cheaper of the two systems that take the same steps, from `NewtonSystem`'s arguments."""
    width = loadings.shape[1]
    is_cheap = width and products_worth_forming(units, width) <= TYPICAL_PRODUCTS
    if is_cheap and is_small(units, width, 0):
        system = DenseSystem(units, loadings, *rest)
        if system.is_regular:
            return system
    return NewtonSystem(units, loadings, *rest)


class Point(Protocol):
    @property
    def objective(self) -> float: ...


P = TypeVar("P", bound=Point)


def descend(
    point: P,
    linearise: Callable[[P], System],
    move: Callable[[P, System, Array, float], P],
    tolerance: Callable[[P], float],
    control: Control,
    abandon: Callable[[P], bool] = lambda point: False,
) -> tuple[P, bool, int]:
    """Levenberg–Marquardt steps, until one promises less than `tolerance(point)`.

    Returns the last point, whether it converged, and the number of steps.
    """
    damping, formed = LEAST_DAMPING, False
    for steps in range(1, control.maxiter + 1):
        if abandon(point):
            return point, False, steps
        control.tick()
        system = linearise(point)
        system.prefers_matrix |= formed
        enough = tolerance(point)
        slope = float(system.gradient @ system.gradient) + system.unit_decrement
        # Inexact steps far from the minimum, ever more exact ones near it.
        accuracy = min(max((slope / max(point.objective, 1e-300)) ** 0.5, 1e-3), 0.1)
        accuracy = max(accuracy, 0.02) if slope < enough else accuracy
        tried_undamped = False
        while True:
            tried_undamped |= damping <= 1e-6
            step = system.step(damping, accuracy)
            if step is not None:
                promise = float(system.gradient @ step) + system.unit_decrement / (1 + damping)
                if promise <= enough and not tried_undamped:
                    damping = LEAST_DAMPING  # damping can hide a long, shallow valley
                    continue
                trial = move(point, system, step, damping)
                gain = point.objective - trial.objective
                if promise <= enough:
                    return (trial if gain > -enough else point), True, steps
                if gain > 0:
                    break
            if damping > MOST_DAMPING:
                return point, False, steps
            damping = max(5 * damping, 1e-4)
        point, formed = trial, system.prefers_matrix
        if gain > 0.5 * promise:
            damping = max(damping / 8, LEAST_DAMPING)
    return point, False, control.maxiter
