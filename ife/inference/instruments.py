"""Inference for the minimum distance estimator.

Write Q for the exogenous regressors and the instruments, less their projections on the factors and
loadings. To first order the estimator's error is A (Q′e − b), where b is the paper's bias for the
columns of Q and A joins the two steps. So A b corrects it, and A makes the sandwich's bread.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ife.inference.delta import wald
from ife.inference.linearised import Linearised, invert
from ife.solvers.problem import Array, inner


class FirstStage:
    """The endogenous regressors' regression on Q, all after the outcome's factors.

    Args:
        fit: The outcome's equation with Q's columns as regressors, the instruments last.
        endogenous: (J, N, T), already less their projections on the factors and loadings.
    """

    def __init__(self, fit: Linearised, endogenous: Array, n_exogenous: int) -> None:
        self.fit, self.endogenous, self.n_exogenous = fit, endogenous, n_exogenous
        self.moments = inner(fit.problem.weigh(fit.regressors), endogenous)
        self.inverse = invert(fit.information)
        self.coefficients = self.inverse @ self.moments
        # The instruments' coefficients in any regression on Q are `partial` · Q′outcome.
        self.partial, self.slopes = self.inverse[n_exogenous:], self.coefficients[n_exogenous:]

    def two_stage_weighting(self) -> Array:
        """The Σ that gives two-stage least squares: Z′Z, after the exogenous regressors."""
        return invert(self.partial[:, self.n_exogenous :])

    def bread(self, weighting: Array) -> Array:
        """A, with the exogenous regressors' rows first and the endogenous ones' after them."""
        own = slice(0, self.n_exogenous)
        weighted = self.slopes.T @ weighting
        first = invert(weighted @ self.slopes) @ weighted @ self.partial
        direct = np.eye(self.n_exogenous, len(self.inverse))
        second = invert(self.fit.information[own, own]) @ (direct - self.moments[own] @ first)
        return np.vstack([second, first])

    def conditional_combination(self, target: int) -> Array:
        """One endogenous regressor less what the others predict (Sanderson and Windmeijer)."""
        others = [j for j in range(len(self.endogenous)) if j != target]
        weighted = self.slopes[:, others].T @ self.two_stage_weighting()
        predicted = invert(weighted @ self.slopes[:, others]) @ weighted @ self.slopes[:, target]
        combination = np.eye(len(self.endogenous))[target]
        combination[others] = -predicted
        return combination

    def regress(self, combination: Array) -> tuple[Array, Array]:
        """The instruments' coefficients for a combination of the endogenous; and its residuals."""
        grid = np.tensordot(combination, self.endogenous, axes=1)
        explained = np.tensordot(self.coefficients @ combination, self.fit.regressors, axes=1)
        return self.slopes @ combination, grid - explained

    def overidentification(self, bias: Array, covariance: Array) -> float:
        """The corrected π's distance from what some β explains; `covariance` is π's."""
        gaps = self.partial @ (self.fit.score_sums + bias)
        weighted = self.slopes.T @ invert(covariance)
        explained = self.slopes @ invert(weighted @ self.slopes) @ weighted @ gaps
        return wald(gaps - explained, covariance)[0]


def accepted_intervals(
    excess: Callable[[float], float], centre: float, spread: float, points: int = 41
) -> list[tuple[float, float]]:
    """Where `excess` is not positive, on a grid that reaches 400 spreads from the centre."""
    grid = centre + spread * np.sinh(np.linspace(-1, 1, points) * np.arcsinh(400))
    accepted = np.array([excess(value) <= 0 for value in grid])
    ends = [-np.inf] if accepted[0] else []
    for at in np.flatnonzero(accepted[1:] != accepted[:-1]):
        ends.append(optimize.brentq(excess, grid[at], grid[at + 1], xtol=1e-4 * spread))
    if accepted[-1]:
        ends.append(np.inf)
    return list(zip(ends[::2], ends[1::2], strict=True))
