"""Instruments from each unit's past, for equations whose errors overlap in time.

A local projection's error is uncorrelated with the regressors of its own and earlier periods, but
not with later ones. So each regressor is cleared of the unit's terms by its past alone, and the
error by its future alone. Their product then has mean zero at any T.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ife.inference.bias import pairs_apart
from ife.inference.delta import wald
from ife.inference.linearised import Linearised
from ife.solvers.grids.components import orthonormal
from ife.solvers.grids.grams import RowRegression, apply_each, inverse_roots, inverses
from ife.solvers.grids.projection import project
from ife.solvers.problem import Array, Problem, Solution, inner

# Rounds of factors and estimate, and sweeps for the loadings in each.
ROUNDS, SWEEPS = 3, 15


def _less_past(grids: Array, weights: Array, basis: Array) -> Array:
    """Each cell's residual from its unit's regression on `basis`, up to that period."""
    size, left = basis.shape[1], grids * (weights > 0)
    grams, sums = np.zeros((len(weights), size, size)), np.zeros((*grids.shape[:2], size))
    for t, row in enumerate(basis if size else ()):
        grams += weights[:, t, None, None] * np.outer(row, row)
        sums += (weights[:, t] * grids[:, :, t])[..., None] * row
        left[:, :, t] -= apply_each(inverses(inverse_roots(grams)), sums) @ row
    return left * (weights > 0)


def _against_future(grids: Array, weights: Array, basis: Array) -> Array:
    """z such that Σ w z e is Σ w × grids × (e less its regression from that period on)."""
    size, moved = basis.shape[1], np.zeros((*grids.shape, basis.shape[1]))
    grams = np.zeros((len(weights), size, size))
    for t in reversed(range(len(basis) if size else 0)):
        grams += weights[:, t, None, None] * np.outer(basis[t], basis[t])
        pull = inverses(inverse_roots(grams)) @ basis[t]
        moved[:, :, t] = (weights[:, t] * grids[:, :, t])[..., None] * pull
    return (grids - (moved.cumsum(axis=2) * basis).sum(axis=3)) * (weights > 0)


def _steadied(fit: Linearised, params: Array, positions: Array) -> Solution:
    """Loadings from quasi-differences, and the factors given those.

    Least squares in levels would turn the factors towards the overlapping errors.
    """
    problem, (earlier, later) = fit.problem, pairs_apart(positions, 1)
    weights = np.minimum(problem.weights[:, earlier], problem.weights[:, later])
    grid, loadings = problem.gamma(params), fit.solution.loadings
    before = weights * grid[:, earlier]
    if before.any():
        slope = np.vdot(before, grid[:, later]) / np.vdot(before, grid[:, earlier])
        news = (grid[:, later] - slope * grid[:, earlier]) * (weights > 0)
        known = problem.known_factors[later], problem.known_loadings
        news = weights * project(news[None], weights, *known).residuals[0]
        for _ in range(SWEEPS):
            factors = RowRegression(weights.T, loadings).coefficients(news.T)
            loadings = RowRegression(weights, orthonormal(factors)).coefficients(news)
    by_unit = np.hstack([loadings, problem.known_loadings])
    found = project(grid[None], problem.weights, problem.known_factors, by_unit)
    return Solution(params, loadings, found.period_coefficients[0, :, : fit.n_factors])


@dataclass(frozen=True)
class Recursive:
    """The estimate from those instruments.

    Attributes:
        shift: From the least-squares coefficients.
        bread: (K, K), as in `Sandwich`, with `instruments` as the design.
        enough_lags: The p-value of the test that the period before adds nothing.
        strengths: Each regressor's F statistic on its own instrument, clustered by unit.
    """

    shift: Array
    bread: Array
    instruments: Array
    residuals: Array
    enough_lags: float
    strengths: Array

    @classmethod
    def of(cls, start: Linearised, whole: Problem, positions: Array) -> "Recursive":
        """`whole` has the additive effects as known columns, joint or not."""
        if not start.n_factors:
            return cls._step(start, whole)
        fit, params = start, start.solution.params
        for _ in range(ROUNDS):
            fit = Linearised(start.problem, _steadied(fit, params, positions))
            found = cls._step(fit, whole)
            params = params + found.shift
        return replace(found, shift=params - start.solution.params)

    @classmethod
    def _step(cls, fit: Linearised, whole: Problem) -> "Recursive":
        problem, weights, count = fit.problem, fit.problem.weights, len(fit.regressors)
        factors = np.hstack([whole.known_factors, fit.solution.factors])
        loadings = np.hstack([fit.solution.loadings, whole.known_loadings])
        news = _less_past(fit.regressors, weights, factors)
        older = np.pad(news[:, :, :-1], ((0, 0), (0, 0), (1, 0)))
        both = _against_future(np.concatenate([news, older]), weights, factors)
        both = np.ascontiguousarray(project(both, weights, factors, loadings).residuals)
        slopes, scale = inner(problem.weigh(both), fit.regressors), np.diag(fit.information) ** -0.5
        scales = np.outer(scale, scale)
        # What the instruments miss must get a huge variance, where a pseudo-inverse gives none.
        left, sizes, right = np.linalg.svd(slopes[:count] * scales)
        bread = right.T / np.maximum(sizes, 1e-10) @ left.T * scales
        shift = bread @ inner(both[:count], fit.scores[None])[:, 0]
        residuals = fit.residuals - np.tensordot(shift, fit.regressors, 1)

        sums = np.einsum("knt,nt->kn", both, problem.weigh(residuals))
        spare = sums[count:] - slopes[count:] @ bread @ sums[:count]
        statistic, rank = wald(spare.sum(axis=1), spare @ spare.T)
        p_value = float(stats.chi2.sf(statistic, rank)) if rank else 1.0
        by_unit = np.einsum("knt,knt,k->kn", problem.weigh(both[:count]), fit.regressors, scale**2)
        strengths = by_unit.sum(axis=1) ** 2 / (len(weights) * by_unit.var(axis=1) + 1e-12)
        return cls(
            shift=shift,
            bread=bread,
            instruments=both[:count],
            residuals=residuals,
            enough_lags=p_value,
            strengths=strengths,
        )
