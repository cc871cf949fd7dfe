"""Symmetric systems that are known only by their products with vectors."""

from collections.abc import Callable

import numpy as np

from ife.solvers.problem import Array


def conjugate_gradients(
    multiply: Callable[[Array], Array], targets: Array, tolerances: Array, limit: int
) -> tuple[Array, bool | None]:
    """Solve a symmetric system for each row of `targets`, to a residual norm of `tolerances`.

    Returns the solutions and a verdict: True, False at the limit, None at negative curvature.
    """
    solutions = np.zeros_like(targets)
    residuals, directions = targets.copy(), targets.copy()
    norms = np.einsum("ms,ms->m", residuals, residuals)
    for _ in range(limit):
        active = np.flatnonzero(norms > tolerances**2)
        if not len(active):
            break
        direction = directions[active]
        image = multiply(direction)
        curvature = np.einsum("ms,ms->m", direction, image)
        if (curvature <= 0).any():
            return solutions, None
        step = (norms[active] / curvature)[:, None]
        solutions[active] += step * direction
        residual = residuals[active] - step * image
        norm = np.einsum("ms,ms->m", residual, residual)
        directions[active] = residual + (norm / norms[active])[:, None] * direction
        residuals[active], norms[active] = residual, norm
    return solutions, bool((norms <= tolerances**2).all())


class ShiftedSystems:
    """Conjugate gradients for (A + shift) x = target, in Lanczos's form.

    The basis does not depend on the shift, so a second shift reuses the products of the first.
    """

    def __init__(self, multiply: Callable[[Array], Array], target: Array) -> None:
        self._multiply, self._next = multiply, target
        self._basis: list[Array] = []
        self._diagonal: list[float] = []
        self._norms = [float(target @ target) ** 0.5]

    def _extend(self) -> None:
        vector = self._next / self._norms[-1]
        image = self._multiply(vector[None])[0]
        if self._basis:
            image -= self._norms[-1] * self._basis[-1]
        along = float(vector @ image)
        image -= along * vector
        self._next = image
        self._basis.append(vector)
        self._diagonal.append(along)
        self._norms.append(float(image @ image) ** 0.5)

    def solve(self, shift: float, accuracy: float, limit: int) -> tuple[Array, bool | None]:
        """As `conjugate_gradients`, to a residual of `accuracy` times the target's norm."""
        residual, ratio, tolerance = self._norms[0], 0.0, accuracy * self._norms[0]
        ratios: list[float] = []
        weights: list[float] = []
        for k in range(limit):
            if abs(residual) <= tolerance:
                break
            if k == len(self._basis):
                self._extend()
            pivot = self._diagonal[k] + shift - ratio * self._norms[k]
            if not pivot > 0:
                return np.zeros_like(self._next), None
            ratio = self._norms[k + 1] / pivot
            ratios.append(ratio)
            weights.append(residual / pivot)
            residual *= -ratio
        solution, weight = np.zeros_like(self._next), 0.0
        for k in reversed(range(len(weights))):
            weight = weights[k] - ratios[k] * weight
            solution += weight * self._basis[k]
        return solution, abs(residual) <= tolerance
