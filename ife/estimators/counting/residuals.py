"""Counting a likelihood's factors: whether one more would pay in a linear fit to its residuals."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ife.estimators.counting.search import Gain, factor_penalty, misfits, noise_gain
from ife.estimators.counting.whitening import EXACT, with_lags_held, without_factors
from ife.inference.dynamics import Lag
from ife.panel.calendar import Calendar
from ife.solvers.grids.components import principal_components
from ife.solvers.grids.projection import project
from ife.solvers.likelihoods.likelihood import Likelihood
from ife.solvers.problem import Array, Problem

# A factor's price, as a share of `factor_penalty`. It is below the linear models', since counts and
# binary outcomes show their factors more faintly.
STRONG = 2 / 3
# Two patterns of unit size are the same one where their product exceeds this.
SAME_PATTERN = 0.8
# A unit's or period's variance is shrunk as if it had this many more cells of the median's.
PRIOR_CELLS = 10


def standardised_residuals(likelihood: Likelihood, index: Array) -> Array:
    """Deviance residuals, scaled to a like spread in every unit and period.

    Skewed outcomes give them means by unit and period, which the model's effects then take out.
    """
    problem = likelihood.problem
    mask = problem.mask
    loss, score, _ = likelihood.family.evaluate(problem.data[0], index * mask)
    residuals = np.sign(score) * np.sqrt(2 * np.maximum(loss, 0)) * mask
    for axis in (0, 1):
        sums, counts = (residuals**2).sum(axis, keepdims=True), mask.sum(axis, keepdims=True)
        squares = (sums + PRIOR_CELLS * np.median(sums / counts)) / (counts + PRIOR_CELLS)
        residuals /= np.sqrt(np.where(squares > 0, squares, 1.0))
    known = problem.known_factors, problem.known_loadings
    return project(residuals[None], 1.0 * mask, *known).residuals[0]


def observed_gain(residuals: Problem, n_fitted: int) -> Gain:
    without, with_factor = misfits(Problem.plain(residuals.data, residuals.mask), 1)
    penalty = factor_penalty(residuals.n_observed, *residuals.mask.shape)
    return Gain(net=without - with_factor * np.exp(penalty), is_last=True)


def _room(problem: Problem, n_fitted: int) -> tuple[Array, int]:
    """The sides of the grid less the effects and the fitted factors, and the degrees of freedom."""
    known = np.array([problem.known_loadings.shape[1], problem.known_factors.shape[1]])
    sides = problem.mask.shape - known - n_fitted
    return sides, int(sides.prod() - np.count_nonzero(~problem.mask))


def _less_lag(residuals: Problem, calendar: Calendar) -> Problem:
    """A quasi-difference, if the periods have an order and most cells have a lag."""
    grid, mask = residuals.data[0], residuals.mask
    lagged = mask[:, 1:] & mask[:, :-1] & (np.diff(calendar.positions) == 1)
    if calendar.doubt or 2 * lagged.sum() < mask.sum():
        return residuals
    units, periods = lagged.any(axis=1), lagged.any(axis=0)
    kept = np.ix_(units, periods)
    data, weights = np.array([grid[:, 1:][kept], grid[:, :-1][kept]]), 1.0 * lagged[kept]
    known = residuals.known_factors[1:][periods], residuals.known_loadings[units]
    problem = Problem(project(data * weights, weights, *known).residuals, weights, *known)
    if (df := _room(problem, 0)[1]) <= 1 or problem.cross_products[0, 0] <= EXACT:
        return residuals
    positions = calendar.positions[1:][periods]
    return with_lags_held(without_factors(problem), [Lag(0, 1)], positions, df)[0]


def whitened_gain(residuals: Problem, n_fitted: int, calendar: Calendar) -> Gain:
    """After a quasi-difference, so that persistence passes for no factor.

    The effects and the factors already fitted leave the residuals fewer dimensions, of which one
    more factor takes a larger share by chance.
    """
    problem = _less_lag(residuals, calendar)
    sides, df = _room(problem, n_fitted)
    df_after = df - sides.sum() + 1
    if sides.min() < 2 or df_after <= 0 or problem.outcome_ss <= EXACT:
        return Gain(net=-STRONG, over_noise=0.0)
    without, with_factor = misfits(problem, 1)
    gain = np.log(without / df / (max(with_factor, EXACT * without) / df_after))
    penalty = factor_penalty(problem.n_observed, *problem.mask.shape)
    return Gain(net=gain / penalty - STRONG, over_noise=gain / noise_gain(sides, df))


def gains(
    model: Likelihood, indices: Iterable[Array], gain_of: Callable[[Problem, int], Gain]
) -> Iterator[Gain]:
    """What one more factor gains in the residuals at each index, given for R = 0, 1, …

    A pattern that outlasts two more factors is not in the mean, so no factor will take it up.
    Gains that pay are held back until that is known.
    """
    problem, held = model.problem, list[tuple[Gain, list[Array]]]()
    known = problem.known_factors, problem.known_loadings
    for n_fitted, index in zip(range(min(problem.mask.shape)), indices, strict=False):
        grid = standardised_residuals(model, index)
        gain = gain_of(Problem(grid[None], 1.0 * problem.mask, *known), n_fitted)
        if gain.net <= 0:
            yield from [*(earlier for earlier, _ in held), gain]
            held = []
            continue
        pattern = [side / np.linalg.norm(side) for side in principal_components(grid, 1)]
        if len(held) == 2:
            earliest, its_pattern = held.pop(0)
            if np.prod(list(map(np.vdot, its_pattern, pattern))) > SAME_PATTERN:
                return
            yield earliest
        held.append((gain, pattern))
    yield from (earlier for earlier, _ in held)
