"""`ic_whitened`: counting factors after the errors' persistence and spread are taken out.

Persistent errors look like factors. A quasi-difference removes them and keeps the rank of λ′f, so
the count is taken with one lag of the outcome and of each regressor in the model. A few noisy units
look like factors too, so each unit is weighted by about its precision. Least squares understates
the persistence, and a spare factor would take up the rest, so the lags' coefficients are corrected
and then held.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ife.errors import DataError
from ife.estimators.counting.search import (
    LEAST_SHARE_KEPT,
    Gain,
    factor_penalty,
    is_crowded,
    noise_gain,
)
from ife.estimators.shared.fit import Tick
from ife.inference import implied
from ife.inference.bias import pairs_apart
from ife.inference.dynamics import Lag
from ife.inference.linearised import Linearised
from ife.inputs.effect_columns import added_parameters
from ife.inputs.prepared import Prepared, most_factors, residual_df
from ife.inputs.specification import Column
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import newton
from ife.solvers.least_squares.minimum_distance import fit_near
from ife.solvers.problem import Array, Control, Problem, Solution

# A factor's price, as a share of `factor_penalty`. One that pays it is strong.
STRONG = 0.75
# A unit's variance is shrunk towards the median by this much.
SHRINKAGE = 0.2
# A fit that leaves under this share of the sum of squares is exact.
EXACT = 1e-14
# Lags are added only where they leave this share of the rows.
LEAST_SHARE_LAGGED = 0.3


def _with_own_lags(prepared: Prepared) -> tuple[Prepared, list[Lag]]:
    """The model with one more lag of every variable, unless the outcome's past is in it.

    Also where the outcome's lags are.
    """
    spec, sample = prepared.spec, prepared.sample
    earlier, later = pairs_apart(sample.calendar.positions, 1)
    before = np.full(sample.shape[1], -1)
    before[later] = earlier
    cells = sample.units, before[sample.periods]
    has_lag = (cells[1] >= 0) & sample.mask[cells]
    if any(c.feedback == "outcome" for c in spec.regressors) or has_lag.mean() < LEAST_SHARE_LAGGED:
        return prepared, spec.outcome_lags
    values = np.vstack([sample.values, sample.values[:, sample.observations()[cells]]])
    names = [f"lag of {name}" for name in [spec.outcome, *spec.names]]
    lagged = replace(spec, columns=(*spec.columns, *(Column(n, n, "exogenous", n) for n in names)))
    sample = replace(sample, values=values).take(has_lag)
    most = most_factors(lagged, sample, prepared.n_factors, LEAST_SHARE_KEPT)
    try:
        found = Prepared(replace(lagged, n_factors=max(most, 1)), sample)
    except DataError:  # too short to lose a period
        return prepared, []
    return found, [Lag(at, 1) for at, name in enumerate(found.spec.names) if name == names[0]]


def _scaled(problem: Problem, scales: np.ndarray) -> Problem:
    """The problem with each unit's row multiplied by its scale."""
    known = problem.known_factors, problem.known_loadings * scales[:, None]
    data = project(problem.data * scales[:, None], problem.weights, *known, overwrite=True)
    return Problem(data.residuals, problem.weights, *known)


def without_factors(problem: Problem) -> Linearised:
    loadings, factors = (np.empty((size, 0)) for size in problem.weights.shape)
    return Linearised(problem, Solution(problem.least_squares(), loadings, factors))


def with_lags_held(
    fit: Linearised, lags: list[Lag], positions: Array, df: int
) -> tuple[Problem, Array, Array]:
    """The problem less the outcome's lags; all coefficients, corrected; and which stay free."""
    problem, params = fit.problem, fit.solution.params
    free = np.ones(len(params), dtype=bool)
    if not lags:
        return problem, params, free
    weights = implied.distance_weights(fit.residuals, problem.weights, fit.factors, positions, df)
    params = implied.correct(params, fit.information, lags, weights).params
    free[[lag.column for lag in lags if lag.column is not None]] = False
    data = np.concatenate([[problem.gamma(params * ~free)], problem.regressors[free]])
    return problem.with_data(data), params, free


def _gain(before: Linearised, after: Linearised, df: int, df_after: int) -> float:
    return float(np.log(before.ssr / df / (max(after.ssr, EXACT * before.ssr) / df_after)))


def gains(prepared: Prepared, tick: Tick) -> Iterator[Gain]:
    """What the first factor takes off log(SSR / df), then the second, and so on."""
    is_static, control = not prepared.spec.has_feedback, Control(tick=tick)
    prepared, lags = _with_own_lags(prepared)
    spec, sample, plain = prepared.spec, prepared.sample, prepared.problem
    # On a short panel, free lags and a factor together would fit the lags' own bias.
    may_free_lags = is_static and lags and not is_crowded(prepared, 2)
    if spec.mean:
        plain = plain.with_data(np.concatenate([plain.data, [plain.weights]]))
    penalty = factor_penalty(*prepared.effective_sizes)
    known = np.array([plain.known_loadings.shape[1], plain.known_factors.shape[1]])
    fit, scales = without_factors(plain), np.ones(sample.shape[0])
    solution = fit.solution
    while fit.ssr > EXACT * fit.problem.outcome_ss:
        df, df_after = (residual_df(spec, sample, fit.n_factors + more) for more in (0, 1))
        if df_after <= 0:
            return
        variances = (fit.residuals**2).sum(axis=1) / sample.counts[0] / scales**2
        typical = max(np.median(variances), 0.01 * variances.mean())
        previous, scales = scales, ((1 - SHRINKAGE) * variances / typical + SHRINKAGE) ** -0.5
        problem = _scaled(plain, scales)
        solution = replace(solution, loadings=solution.loadings * (scales / previous)[:, None])
        solution = fit_near(problem, solution, control)

        current = Linearised(problem, solution)
        plain_df = df + added_parameters(sample, spec.unit_effects, solution.n_factors)
        held, params, free = with_lags_held(current, lags, sample.calendar.positions, plain_df)
        without = fit_near(held, replace(solution, params=params[free]), control)
        grown = newton.grow(held, without, control)
        fit = Linearised(held, grown)
        gain = strength = _gain(Linearised(held, without), fit, df, df_after)
        params = params.copy()
        params[free] = grown.params
        solution = replace(grown, params=params)
        if may_free_lags and not without.n_factors and gain <= STRONG * penalty:
            # Without a factor, the lags have taken up the factors' persistence too. So the first
            # one also counts as strong if it pays the whole penalty once they are set free.
            freed = Linearised(problem, fit_near(problem, solution, control))
            strength = max(gain, STRONG * _gain(current, freed, df, df_after))
        noise = noise_gain(sample.shape - known - without.n_factors, df)
        yield Gain(net=strength / penalty - STRONG, over_noise=gain / noise)
