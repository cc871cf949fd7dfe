"""The variable-metric method of Nash (1990, algorithm 21).

The paper's figures depend on where this particular optimiser stalls, so SciPy's cannot stand in.
"""

from collections.abc import Callable

import numpy as np

from ife.solvers.problem import Array, Control

STEP_REDUCTION = 0.2
ARMIJO = 1e-4
RELATIVE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


def bfgs(
    objective: Callable[[Array], tuple[float, Array]], start: Array, control: Control
) -> tuple[Array, bool, int]:
    """Minimise a function that returns its value and gradient.

    Returns the minimiser, whether it ended before the limit, and the number of gradients used.
    """
    size = len(start)
    if size == 0:
        return start, True, 0
    params = start
    value, gradient = objective(params)
    inverse_hessian = np.eye(size)
    gradients = reset_at = 1
    while gradients <= control.maxiter:
        control.tick()
        fresh = reset_at == gradients
        if fresh:
            inverse_hessian = np.eye(size)
        direction = -inverse_hessian @ gradient
        slope = float(direction @ gradient)
        found = _backtrack(objective, params, value, direction, slope) if slope < 0 else None
        if found is not None:
            step, new_value, new_gradient = found
            params = params + step
            least = RELATIVE_TOLERANCE * (abs(value) + RELATIVE_TOLERANCE)
            stalled = abs(new_value - value) <= least
            value = new_value
        if found is None or stalled:
            if fresh:
                return params, True, gradients
            reset_at = gradients
            continue

        gradients += 1
        change, gradient = new_gradient - gradient, new_gradient
        curvature = step @ change
        if curvature <= 0 or gradients - reset_at > 2 * size:
            reset_at = gradients
        else:
            image = inverse_hessian @ change
            stretch = (1 + image @ change / curvature) * np.outer(step, step)
            inverse_hessian += (stretch - np.outer(image, step) - np.outer(step, image)) / curvature
    return params, False, gradients


def _backtrack(
    objective: Callable[[Array], tuple[float, Array]],
    params: Array,
    value: float,
    direction: Array,
    slope: float,
) -> tuple[Array, float, Array] | None:
    """The first step that meets the Armijo condition, or None once steps no longer register."""
    length = 1.0
    while True:
        step = length * direction
        if np.array_equal(10 + params, 10 + (params + step)):
            return None
        new_value, gradient = objective(params + step)
        if new_value <= value + ARMIJO * length * slope:
            return step, new_value, gradient
        length *= STEP_REDUCTION
