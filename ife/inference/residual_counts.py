"""Counting a likelihood's factors: whether one more would pay in a linear fit to its residuals."""

from collections.abc import Callable, Iterable

import numpy as np

from ife.inference.factor_counts import observed_criterion
from ife.inference.linearised import Linearised
from ife.solvers.grids.components import principal_components
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import newton
from ife.solvers.likelihoods.likelihood import Likelihood
from ife.solvers.problem import Array, Problem

# The share of the observed criterion's penalty that is charged beside the degrees of freedom.
# It is below the linear models', since counts and binary outcomes show their factors more faintly.
PENALTY_SHARE = 0.6
# Two patterns of unit size are the same one where their product exceeds this.
SAME_PATTERN = 0.8


def standardised_residuals(likelihood: Likelihood, index: Array) -> Array:
    """Deviance residuals, scaled to a like spread in every unit and period.

    Skewed outcomes give them means by unit and period, which the model's effects then take out.
    """
    problem = likelihood.problem
    mask = problem.mask
    loss, score, _ = likelihood.family.evaluate(problem.data[0], index * mask)
    residuals = np.sign(score) * np.sqrt(2 * np.maximum(loss, 0)) * mask
    for axis in (0, 1, 0, 1):
        squares = (residuals**2).sum(axis, keepdims=True) / mask.sum(axis, keepdims=True)
        residuals /= np.sqrt(np.where(squares > 0, squares, 1.0))
    known = problem.known_factors, problem.known_loadings
    return project(residuals[None], 1.0 * mask, *known).residuals[0]


def _misfits(problem: Problem) -> Array:
    """The SSR without a factor, and with one."""
    params = problem.least_squares() if problem.n_regressors else np.empty(0)
    with_factor = Linearised(problem, newton.solve(problem, 1)).ssr
    return np.array([problem.sum_of_squares(params), with_factor])


def pays_observed(residuals: Array, mask: Array) -> bool:
    misfits = _misfits(Problem.plain(residuals[None], mask))
    return bool(observed_criterion(misfits, int(mask.sum()), *mask.shape).argmin())


def pays_whitened(residuals: Array, mask: Array, positions: Array | None) -> bool:
    """With the residuals' own lag as a regressor, where most cells have one.

    Args:
        positions: The periods' places on the calendar; None where they have no order.
    """
    data = residuals[None]
    if positions is not None:
        lagged = mask[:, 1:] & mask[:, :-1] & (np.diff(positions) == 1)
        if 2 * lagged.sum() >= mask.sum():
            kept = np.ix_(lagged.any(axis=1), lagged.any(axis=0))
            mask = lagged[kept]
            data = np.array([residuals[:, 1:][kept], residuals[:, :-1][kept]]) * mask
    size, sides = int(mask.sum()), sum(mask.shape)
    if size <= sides:
        return False
    without, with_factor = _misfits(Problem.plain(data, mask))
    penalty = PENALTY_SHARE * sides / size * np.log(size / max(mask.shape))
    return bool(with_factor / (size - sides) * np.exp(penalty) < without / size)


def count(residuals: Iterable[Array], pays: Callable[[Array], bool], bound: int) -> int:
    """The first R whose residuals hold no factor. They are given for R = 0, 1, …

    A pattern that outlasts two more factors is not in the mean, so no factor will take it up.
    """
    patterns = []
    for n_factors, grid in zip(range(bound), residuals, strict=False):
        if not pays(grid):
            return n_factors
        loadings, factors = principal_components(grid, 1)
        patterns.append((loadings / np.linalg.norm(loadings), factors / np.linalg.norm(factors)))
        if n_factors >= 2:
            likeness = np.prod([np.vdot(*pair) for pair in zip(*patterns[-3::2], strict=True)])
            if likeness > SAME_PATTERN:
                return n_factors - 2
    return bound
