"""Fitting some cells of a grid to predict the others: once, and again on resampled panels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ife.solvers.counterfactual import batched_draws as batches
from ife.solvers.counterfactual import predictable_cells, shrinkage
from ife.solvers.counterfactual.batched_draws import Batch, Fitted
from ife.solvers.counterfactual.predictable_cells import Needs
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import newton
from ife.solvers.problem import Array, Control, Problem, Solution

# Matrix completion stops at a step of this share of the outcome's norm: in a fit, and in a draw.
COMPLETED, DRAW_COMPLETED = 1e-11, 1e-8


@dataclass(frozen=True)
class Rule:
    """How to impute.

    Attributes:
        penalty: The Newton solver's τ, where None is its default; or, if `needs.shrunk`, the
            threshold on singular values over NT.
    """

    needs: Needs
    penalty: float | None = None
    maxiter: int = 500


@dataclass(frozen=True)
class Split:
    """A problem whose cells are split into those that are fitted and those that are predicted.

    Attributes:
        problem: All observed cells, less the additive effects that the training cells give.
        training: (N, T). The cells from which each unit's own coefficients come.
        sources: (N,). The units from which β and the period coefficients come.
        imputable: (N, T).
        by_unit: (1 + K, N, P). What was taken off each variable, on the known factors.
        by_period: (1 + K, T, Q). The same on the known loadings.
    """

    problem: Problem
    training: Array
    sources: Array
    imputable: Array
    by_unit: Array
    by_period: Array

    @classmethod
    def of(cls, problem: Problem, training: Array, sources: Array, needs: Needs) -> "Split":
        imputable = predictable_cells.obstacles(problem, training, sources, needs) == 0
        training = training & imputable
        weights, known = problem.weights * training, problem.known_factors
        own = weights * sources[:, None]
        by_period = project(problem.data * (own > 0), own, known, problem.known_loadings)
        data = problem.data - problem.known_loadings @ by_period.period_coefficients.swapaxes(1, 2)
        by_unit = RowRegression(weights, known).coefficients(data * weights)
        data = (data - by_unit @ known.T) * problem.mask
        sources = sources & training.any(axis=1)
        coefficients = by_unit, by_period.period_coefficients
        return cls(problem.with_data(data), training, sources, imputable, *coefficients)

    @cached_property
    def cells(self) -> Array:
        """The training cells of the sources."""
        return self.training & self.sources[:, None]

    @cached_property
    def periods(self) -> Array:
        return self.cells.sum(axis=0) > 0

    @cached_property
    def core(self) -> Problem:
        """Those cells alone, on a grid without empty units or periods."""
        problem, block = self.problem, np.ix_(self.sources, self.periods)
        return Problem(
            np.array([grid[block] for grid in problem.data * self.cells]),
            (problem.weights * self.cells)[block],
            problem.known_factors[self.periods],
            problem.known_loadings[self.sources],
            problem.weighted,
        )

    def batch(self, penalty: float) -> Batch:
        """The objective with this τ, as a batch of one."""
        problem, data = self.problem, self.problem.data * self.training
        idle = penalty * problem.weights[self.cells].mean() * np.outer(self.sources, self.periods)
        weights = np.where(self.training, problem.weights, idle)
        known = problem.known_factors, problem.known_loadings
        return Batch(data[:1], data[None, 1:], weights[None], self.sources[None] * 1.0, *known)


@dataclass(frozen=True)
class Refits:
    """B fits.

    Attributes:
        params: (B, K).
        gaps: (B, N, T). The outcome less its prediction.
        imputable: (B, N, T).
        converged: (B,).
    """

    params: Array
    gaps: Array
    imputable: Array
    converged: Array


def _alone(batch: Batch) -> tuple[Problem, Array, Array]:
    """A batch of one as a problem, with its units and periods. A count scales its unit's row."""
    units = batch.counts[0] > 0
    periods = batch.weights[0, units].any(axis=0)
    scales, block = np.sqrt(batch.counts[0, units])[:, None], np.ix_(units, periods)
    data = np.array([grid[block] * scales for grid in (batch.outcome[0], *batch.regressors[0])])
    known = batch.known_factors[periods], batch.known_loadings[units] * scales
    return Problem(data, batch.weights[0][block], *known, weighted=True), units, periods


def _spread(period_side: Array, periods: Array) -> Array:
    spread = np.zeros((len(period_side), len(periods)))
    spread[:, periods] = period_side
    return spread


def _period_side(problem: Problem, solution: Solution) -> Array:
    """(R + Q, T), for a problem whose weights hold the penalty."""
    rest = (problem.gamma(solution.params) - solution.loadings @ solution.factors.T) * problem.mask
    effects = project(rest[None], problem.weights, problem.known_factors, problem.known_loadings)
    return np.hstack([solution.factors, effects.period_coefficients[0]]).T


def _least_squares(problem: Problem) -> Solution:
    data = project(problem.data, problem.weights, problem.known_factors, problem.known_loadings)
    within = problem.with_data(data.residuals)
    moments = np.tensordot(within.weighted_regressors, within.data[0])
    scale = np.sqrt(np.diag(problem.cross_products)) + 1e-300
    inverse = np.linalg.pinv(within.cross_products / np.outer(scale, scale), 1e-13)
    n_units, n_periods = problem.weights.shape
    none = np.empty((n_units, 0)), np.empty((n_periods, 0))
    return Solution(inverse @ (moments / scale) / scale, *none, data.converged)


def complete(
    batch: Batch, nu: float, start: Array, tolerance: float
) -> tuple[Array, Array, Array, bool]:
    """`shrinkage.solve` on a batch of one. The start and the component are on the whole grid."""
    problem, units, periods = _alone(batch)
    scales, block = np.sqrt(batch.counts[0, units])[:, None], np.ix_(units, periods)
    params, side, found, converged = shrinkage.solve(problem, nu, start[block] * scales, tolerance)
    component = np.zeros_like(start)
    component[block] = found / scales
    return params, _spread(side, periods), component, converged


@dataclass(frozen=True)
class Imputation:
    """One fit. Its draws keep its τ and the values towards which τ pulls, or its threshold.

    Attributes:
        period_side: (R + Q, T). The factors, then the coefficients on known loadings.
        penalty: τ, or the threshold over NT.
    """

    split: Split
    rule: Rule
    params: Array
    period_side: Array
    penalty: float
    converged: bool
    iterations: int = 0
    imputed_growth: float = 1.0

    @classmethod
    def fit(cls, split: Split, rule: Rule) -> "Imputation":
        needs, core = rule.needs, split.core
        if needs.shrunk:
            penalty, start = rule.penalty or 0.0, np.zeros(split.cells.shape)
            found = complete(split.batch(0), penalty * start.size, start, COMPLETED)
            return cls(split, rule, found[0], found[1], penalty, found[3])
        if needs.n_factors:
            starts = [None, np.zeros(core.n_regressors)][: 1 + bool(core.n_regressors)]
            control = Control(rule.maxiter)
            solution = newton.solve(core, needs.n_factors, starts, rule.penalty, control)
        else:
            solution = _least_squares(core)
        side = _period_side(_alone(split.batch(solution.penalty))[0], solution)
        facts = solution.penalty, solution.converged, solution.iterations, solution.imputed_growth
        return cls(split, rule, solution.params, _spread(side, split.periods), *facts)

    @property
    def n_factors(self) -> int:
        return len(self.period_side) - self.split.problem.known_loadings.shape[1]

    @property
    def _ridge(self) -> float:
        return self.penalty * self.split.cells.size if self.rule.needs.shrunk else 0.0

    @cached_property
    def _batch(self) -> Batch:
        return self.split.batch(0 if self.rule.needs.shrunk else self.penalty)

    @cached_property
    def fitted(self) -> Fitted:
        return batches.fit_units(
            self._batch, self.params[None], self.period_side[None], self._ridge
        )

    def _gaps(self, outcomes: Array, params: Array, fitted: Fitted) -> Array:
        """The residuals lack the data of the cells that were not fitted."""
        problem, unseen = self.split.problem, ~self.split.training
        return fitted.residuals + (outcomes - np.tensordot(params, problem.regressors, 1)) * unseen

    @cached_property
    def gaps(self) -> Array:
        """The outcome less its prediction, (N, T). It means something where `split.imputable`."""
        return self._gaps(self.split.problem.data[:1], self.params[None], self.fitted)[0]

    @property
    def ssr(self) -> float:
        return float((self.gaps**2 * self.split.problem.weights)[self.split.cells].sum())

    def leverages(self) -> Array:
        """About the variance of each cell's prediction over that of an error of mean weight."""
        batch, fitted = self._batch, self.fitted
        weights = batch.weights[0] / batch.weights[0][self.split.cells].mean()
        units = RowRegression(weights, fitted.basis[0].T)
        periods = RowRegression(weights.T * self.split.sources, fitted.loadings[0].T)
        return units.own_forms(units.inverses) + periods.own_forms(periods.inverses).T

    def resumed(self, batch: Batch, params: Array, period_side: Array) -> tuple[Array, Array, bool]:
        """A batch of one by the general solver, which is slower but takes any problem."""
        problem, units, periods = _alone(batch)
        if rank := self.n_factors:
            loadings = batches.fit_units(batch, params[None], period_side[None]).unit_side[0, :rank]
            loadings = (loadings * np.sqrt(batch.counts[0])).T[units]
            start = Solution(params, loadings, period_side[:rank, periods].T)
            solution = newton.resume(problem, start, Control(self.rule.maxiter))
        else:
            solution = _least_squares(problem)
        side = _spread(_period_side(problem, solution), periods)
        return solution.params, side, solution.converged

    def _solve(self, batch: Batch, outcomes: Array) -> tuple[Array, Array, Array]:
        if not self.rule.needs.shrunk:
            params, sides, converged = batches.minimise(batch, self.params, self.period_side)
            for at in np.flatnonzero(~converged).tolist():
                one = batch.take(slice(at, at + 1))
                params[at], sides[at], converged[at] = self.resumed(one, params[at], sides[at])
            gaps = self._gaps(outcomes, params, batches.fit_units(batch, params, sides))
            return params, gaps, converged
        start, found = self.split.problem.gamma(self.params) - self.gaps, []
        for at in range(len(batch.counts)):
            one = batch.take(slice(at, at + 1))
            own, side, _, done = complete(one, self._ridge, start, DRAW_COMPLETED)
            fitted = batches.fit_units(one, own[None], side[None], self._ridge)
            found.append(
                (own, self._gaps(outcomes[at % len(outcomes)], own[None], fitted)[0], done)
            )
        params, gaps, converged = map(np.array, zip(*found, strict=True))
        return params, gaps, converged

    def refit(self, counts: Array, errors: Array | None = None) -> Refits:
        """Fit again with each unit counted as in a row of `counts`, (B, N).

        A unit that counts zero times is still predicted, from the others' factors. With `errors`,
        (B, N, T), the outcome is this fit's prediction plus those.
        """
        split, needs = self.split, self.rule.needs
        outcomes = split.problem.data[:1]
        if errors is not None:
            outcomes = outcomes - self.gaps + errors
        counts = counts * split.sources
        batch = replace(self._batch, counts=counts, outcome=outcomes * split.training)
        params, gaps, converged = self._solve(batch, outcomes)
        imputable = np.repeat(split.imputable[None], len(counts), axis=0)
        for at in np.flatnonzero(
            predictable_cells.may_lose_cells(split.problem, split.cells, counts > 0, needs)
        ):
            imputable[at] &= (
                predictable_cells.obstacles(split.problem, split.training, counts[at] > 0, needs)
                == 0
            )
        return Refits(params, gaps, imputable, converged)
