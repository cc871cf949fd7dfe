"""Counting a likelihood's factors: whether one more would pay in a linear fit to its residuals."""

from collections.abc import Callable, Iterable

import numpy as np

from ife.estimators.counting.search import Gain, factor_penalty, misfits
from ife.panel.calendar import Calendar
from ife.solvers.grids.components import principal_components
from ife.solvers.grids.projection import project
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


def observed_gain(residuals: Array, mask: Array) -> float:
    without, with_factor = misfits(Problem.plain(residuals[None], mask), 1)
    return without - with_factor * np.exp(factor_penalty(int(mask.sum()), *mask.shape))


def whitened_gain(residuals: Array, mask: Array, calendar: Calendar) -> float:
    """With the residuals' own lag as a regressor, so that persistence passes for no factor.

    That needs periods with an order, and a lag for most cells.
    """
    data, lagged = residuals[None], mask[:, 1:] & mask[:, :-1] & (np.diff(calendar.positions) == 1)
    if not calendar.doubt and 2 * lagged.sum() >= mask.sum():
        kept = np.ix_(lagged.any(axis=1), lagged.any(axis=0))
        mask = lagged[kept]
        data = np.array([residuals[:, 1:][kept], residuals[:, :-1][kept]]) * mask
    size, sides = int(mask.sum()), sum(mask.shape)
    if size <= sides:
        return 0.0
    without, with_factor = misfits(Problem.plain(data, mask), 1)
    penalty = PENALTY_SHARE * factor_penalty(size, *mask.shape)
    return without / size - with_factor / (size - sides) * np.exp(penalty)


def gains(model: Likelihood, indices: Iterable[Array], gain: Callable[..., float]) -> list[Gain]:
    """Up to the first R whose residuals hold no factor. The indices are given for R = 0, 1, …

    A pattern that outlasts two more factors is not in the mean, so no factor will take it up.
    """
    found: list[Gain] = []
    patterns = []
    for index in indices:
        grid = standardised_residuals(model, index)
        if (net := gain(grid, model.problem.mask)) <= 0:
            break
        patterns.append([side / np.linalg.norm(side) for side in principal_components(grid, 1)])
        if len(found) >= 2 and np.prod(list(map(np.vdot, *patterns[-3::2]))) > SAME_PATTERN:
            return found[:-2]
        found.append(Gain(net=net))
    return found
