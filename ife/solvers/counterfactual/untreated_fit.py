"""Fitting some cells of a grid to predict the others: once, and again on resampled panels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ife.solvers.counterfactual import batched_draws as batches
from ife.solvers.counterfactual import predictable_cells, rival_minima
from ife.solvers.counterfactual.batched_draws import Batch, Fitted
from ife.solvers.counterfactual.groups import Groups
from ife.solvers.counterfactual.predictable_cells import Needs
from ife.solvers.grids.dummies import MANY_COLUMNS
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import newton
from ife.solvers.least_squares.surface import imputed_ratio
from ife.solvers.problem import Array, Control, Problem, Solution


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
    needs: Needs
    imputable: Array
    by_unit: Array
    by_period: Array

    @classmethod
    def of(cls, problem: Problem, training: Array, sources: Array, needs: Needs) -> "Split":
        imputable = predictable_cells.obstacles(problem, training, sources, needs) == 0
        training = training & imputable
        # A unit's penalty goes by its mean weight, in which unfitted cells have no part.
        problem = problem.with_even_rows(training)
        weights, known = problem.weights * training, problem.known_factors
        own = weights * sources[:, None]
        by_period = project(problem.data * (own > 0), own, known, problem.known_loadings)
        data = problem.data - problem.known_loadings @ by_period.period_coefficients.swapaxes(1, 2)
        by_unit = RowRegression(weights, known).coefficients(data * weights)
        data = (data - by_unit @ known.T) * problem.mask
        sources = sources & training.any(axis=1)
        coefficients = by_unit, by_period.period_coefficients
        return cls(problem.with_data(data), training, sources, needs, imputable, *coefficients)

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

    @property
    def mean_weight(self) -> float:
        """That of `cells`, as the weights were given."""
        return float(self.problem.cell_weights[self.cells].mean())

    @cached_property
    def _many_groups(self) -> Groups | None:
        known = self.problem.known_loadings
        return Groups.of(known) if known.shape[1] >= MANY_COLUMNS else None

    def batch(self, penalty: float) -> Batch:
        """The objective with this τ, as a batch of one."""
        problem, data = self.problem, self.problem.data * self.training
        idle = penalty * problem.weights[self.cells].mean() * np.outer(self.sources, self.periods)
        weights = np.where(self.training, problem.weights, idle)
        return Batch(
            outcome=data[:1],
            regressors=data[None, 1:],
            weights=weights[None],
            counts=self.sources[None] * 1.0,
            known_factors=problem.known_factors,
            known_loadings=problem.known_loadings,
            groups=self._many_groups,
        )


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


def alone(batch: Batch) -> tuple[Problem, Array, Array]:
    """A batch of one as a problem, with its units and periods. A count scales its unit's row."""
    units = batch.counts[0] > 0
    periods = batch.weights[0, units].any(axis=0)
    scales, block = np.sqrt(batch.counts[0, units])[:, None], np.ix_(units, periods)
    data = np.array([grid[block] * scales for grid in (batch.outcome[0], *batch.regressors[0])])
    known = batch.known_factors[periods], batch.known_loadings[units] * scales
    return Problem(data, batch.weights[0][block], *known, weighted=True), units, periods


def on_periods(period_side: Array, periods: Array) -> Array:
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


def _as_start(batch: Batch, params: Array, period_side: Array, penalty: float = 0.0) -> Solution:
    """A point of a batch of one, as a solution of `alone`'s problem."""
    rank, units = len(period_side) - batch.known_loadings.shape[1], batch.counts[0] > 0
    loadings = batches.fit_units(batch, params[None], period_side[None]).unit_side[0, :rank]
    return Solution(
        params=params,
        loadings=(loadings * np.sqrt(batch.counts[0])).T[units],
        factors=period_side[:rank, batch.weights[0, units].any(axis=0)].T,
        penalty=penalty,
    )


@dataclass(frozen=True)
class Imputation:
    """One fit by least squares. Its draws keep its τ, and the values towards which τ pulls.

    Grids come and go in the units of the data, however the problem's rows are scaled.

    Attributes:
        period_side: (R + Q, T). The factors, then the coefficients on known loadings.
        penalty: τ.
    """

    split: Split
    params: Array
    period_side: Array
    penalty: float
    maxiter: int = 500
    converged: bool = True
    iterations: int = 0
    imputed_growth: float = 1.0

    @classmethod
    def fit(cls, split: Split, rank: int, penalty: float | None = None, maxiter: int = 500) -> Self:
        """Without a `penalty`, the Newton solver takes its default."""
        core, control = split.core, Control(maxiter)
        if not rank:
            return cls._of(split, _least_squares(core), maxiter)
        solution = newton.solve(core, rank, [None], penalty, control)
        found, early = cls._of(split, solution, maxiter), split.batch(rival_minima.EARLY_PENALTY)
        point = found.params, found.period_side
        lower = rival_minima.lower_minimum(found._batch, early, split.cells, *point, rank)
        if lower is None:
            return found
        ratio = imputed_ratio(core.mask, solution.loadings, solution.factors) / found.imputed_growth
        start = _as_start(found._batch, *lower, found.penalty)
        return cls._of(split, newton.settle(core, start, penalty, control, ratio), maxiter)

    @classmethod
    def _of(cls, split: Split, solution: Solution, maxiter: int) -> Self:
        side = _period_side(alone(split.batch(solution.penalty))[0], solution)
        return cls(
            split=split,
            params=solution.params,
            period_side=on_periods(side, split.periods),
            penalty=solution.penalty,
            maxiter=maxiter,
            converged=solution.converged,
            iterations=solution.iterations,
            imputed_growth=solution.imputed_growth,
        )

    def moved_to(self, split: Split, penalty: float | None) -> Self:
        """The nearest minimum on slightly other cells, which is far faster than a new search."""
        if not self.n_factors:
            return self.fit(split, 0)
        start = _as_start(split.batch(self.penalty), self.params, self.period_side, self.penalty)
        solution = newton.settle(split.core, start, penalty, Control(self.maxiter))
        return self._of(split, solution, self.maxiter)

    @property
    def n_factors(self) -> int:
        return len(self.period_side) - self.split.problem.known_loadings.shape[1]

    @cached_property
    def _batch(self) -> Batch:
        return self.split.batch(self.penalty)

    def _fit_units(self, batch: Batch, params: Array, period_side: Array) -> Fitted:
        return batches.fit_units(batch, params, period_side)

    @cached_property
    def fitted(self) -> Fitted:
        return self._fit_units(self._batch, self.params[None], self.period_side[None])

    def _gaps(self, outcomes: Array, params: Array, fitted: Fitted) -> Array:
        """The residuals lack the data of the cells that were not fitted."""
        problem, unseen = self.split.problem, ~self.split.training
        rest = (outcomes - np.tensordot(params, problem.regressors, 1)) * unseen
        return problem.unscaled(fitted.residuals + rest)

    @cached_property
    def gaps(self) -> Array:
        """The outcome less its prediction, (N, T). It means something where `split.imputable`."""
        return self._gaps(self.split.problem.data[:1], self.params[None], self.fitted)[0]

    @property
    def columns(self) -> tuple[Array, Array]:
        """The factors and the loadings, known ones last."""
        problem, loadings = self.split.problem, self.fitted.unit_side[0, : self.n_factors].T
        return self.fitted.basis[0].T, problem.unscaled(
            np.hstack([loadings, problem.known_loadings])
        )

    @property
    def unit_part(self) -> Array:
        """(N, T). What each unit's own coefficients add to its prediction."""
        return self.split.problem.unscaled(self.fitted.unit_side[0].T @ self.fitted.basis[0])

    @property
    def ssr(self) -> float:
        problem = self.split.problem
        return float((problem.scaled(self.gaps) ** 2 * problem.weights)[self.split.cells].sum())

    def variance(self, units: Array, n_own: int | None = None) -> float:
        """That of these units' residuals, where each has fitted `n_own` coefficients, or all."""
        cells = self.split.training[units]
        used = len(cells) * (self.fitted.basis.shape[1] if n_own is None else n_own)
        return (self.gaps[units][cells] ** 2).sum() / max(cells.sum() - used, 1)

    def leverage(self, cells: Array) -> float:
        """About the mean variance of these cells' predictions, over an error's of mean weight."""
        problem, (factors, loadings) = self.split.problem, self.columns
        units = RowRegression(self._batch.weights[0], factors)
        weights = (
            problem.scaled(problem.scaled(self._batch.weights[0])) * self.split.sources[:, None]
        )
        periods = RowRegression(weights.T / weights[self.split.cells].mean(), loadings)
        both = units.own_forms(units.inverses) + periods.own_forms(periods.inverses).T
        return float(both[cells].mean())

    def resumed(self, batch: Batch, params: Array, period_side: Array) -> tuple[Array, Array, bool]:
        """A batch of one by the general solver, which is slower but takes any problem."""
        problem, _, periods = alone(batch)
        if self.n_factors:
            start = _as_start(batch, params, period_side)
            solution = newton.resume(problem, start, Control(self.maxiter))
        else:
            solution = _least_squares(problem)
        side = on_periods(_period_side(problem, solution), periods)
        return solution.params, side, solution.converged

    def _solve(self, batch: Batch) -> tuple[Array, Array, Array]:
        """For each problem: β, the period coefficients, and whether it converged."""
        params, sides, converged = batches.minimise(batch, self.params, self.period_side)
        for at in np.flatnonzero(~converged).tolist():
            one = batch.take(slice(at, at + 1))
            params[at], sides[at], converged[at] = self.resumed(one, params[at], sides[at])
        return params, sides, converged

    def refit(self, counts: Array, errors: Array | None = None) -> Refits:
        """Fit again with each unit counted as in a row of `counts`, (B, N).

        A unit that counts zero times is still predicted, from the others' factors. With `errors`,
        (B, N, T), the outcome is this fit's prediction plus those.
        """
        split, outcomes = self.split, self.split.problem.data[:1]
        if errors is not None:
            outcomes = outcomes + split.problem.scaled(errors - self.gaps)
        counts = counts * split.sources
        batch = replace(self._batch, counts=counts, outcome=outcomes * split.training)
        params, sides, converged = self._solve(batch)
        gaps = self._gaps(outcomes, params, self._fit_units(batch, params, sides))
        drawn = split.problem, split.training, counts > 0, split.needs
        imputable = split.imputable & predictable_cells.in_draws(*drawn, split.cells)
        return Refits(params=params, gaps=gaps, imputable=imputable, converged=converged)
