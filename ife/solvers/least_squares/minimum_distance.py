"""Moon and Weidner's minimum distance estimator for endogenous regressors.

For a trial β, regress y − w′β on the exogenous regressors and the instruments, with factors. The
estimate makes the instruments' coefficients π(β) as small as possible, in the metric Σ.
"""

from dataclasses import dataclass, replace

import numpy as np

from ife.solvers.least_squares import newton
from ife.solvers.problem import Array, Control, Problem, Solution

# Stop when a step is under this many of the scale's units long.
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Equation:
    """A problem whose regressors are, in order: exogenous, instruments, endogenous."""

    problem: Problem
    n_exogenous: int
    n_instruments: int

    @property
    def n_given(self) -> int:
        return self.n_exogenous + self.n_instruments

    def auxiliary(self, endogenous: Array) -> Problem:
        """The regression of y − w′β on the exogenous regressors and the instruments."""
        outcome = self.problem.gamma(np.concatenate([np.zeros(self.n_given), endogenous]))
        given = self.problem.regressors[: self.n_given]
        return replace(self.problem, data=np.concatenate([[outcome], given]))

    def slopes(self, endogenous: Array, fit: Solution) -> Array:
        """−dπ/dβ, (M, J), with the factors' response included."""
        hessian = self.problem.cross_products
        if fit.n_factors:
            whole = replace(fit, params=np.concatenate([fit.params, endogenous]))
            hessian = newton.profile_hessian(self.problem, whole)
        given = slice(0, self.n_given)
        scale = np.sqrt(np.diag(self.problem.cross_products))[given, None]
        scaled = hessian[given, given] / scale / scale.T
        solved = np.linalg.lstsq(scaled, hessian[given, self.n_given :] / scale, rcond=None)[0]
        return (solved / scale)[self.n_exogenous :]


def fit_near(problem: Problem, fit: Solution, control: Control) -> Solution:
    """Least squares on a slightly changed problem."""
    if fit.n_factors:
        return newton.resume(problem, fit, control)
    return replace(fit, params=problem.least_squares())


def minimise(
    equation: Equation, start: Array, fit: Solution, root: Array, scale: float, control: Control
) -> tuple[Array, Solution]:
    """Gauss–Newton steps on ‖root · π(β)‖², from `start` and the auxiliary fit there.

    `scale` is the size of that norm under noise alone. Returns β and the auxiliary fit.
    """
    endogenous = start

    def gaps(fit: Solution) -> Array:
        return root @ fit.params[equation.n_exogenous :]

    for steps in range(1, control.maxiter + 1):
        slopes = root @ equation.slopes(endogenous, fit)
        sizes = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        step = np.linalg.lstsq(slopes / sizes, gaps(fit), rcond=None)[0] / sizes
        while True:
            trial = fit_near(equation.auxiliary(endogenous + step), fit, control)
            if np.linalg.norm(slopes @ step) <= TOLERANCE * scale:
                return endogenous + step, replace(trial, iterations=steps)
            if np.linalg.norm(gaps(trial)) < np.linalg.norm(gaps(fit)):
                break
            step /= 4
        endogenous, fit = endogenous + step, trial
    return endogenous, replace(fit, converged=False, iterations=control.maxiter)
