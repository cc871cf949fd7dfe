"""Imputing by the conditional means of one or more path models, each corrected by donors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ife.solvers.counterfactual import donors, path_likelihood, predictable_cells
from ife.solvers.counterfactual.donors import Cohort, Correction
from ife.solvers.counterfactual.path_likelihood import MeanFit, PathModel, Paths
from ife.solvers.counterfactual.untreated_fit import Imputation, Refits, Split, on_periods
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array

# An average takes in this many factors, and a further one where the last raised the log-likelihood
# by this much for each period.
USUAL_FACTORS, STRONG = 3, 4.0
# A model's weight is its donors' mean squared error to the power of −SHARPNESS times their number.
SHARPNESS = 0.4
# Factors are fitted to those same donors, which flatters them the more, the more errors persist. So
# a model with factors loses this much in log odds for each unit of persistence.
FLATTERY = 6.0
# Factors stand out where the last gains this many times what the next does, or what noise would
# for each period. Models without them lose the excess, to this power.
CLEAR_GAP, NOISE_GAIN, GAP_POWER = 3.0, 0.7, 8.0
# Every weight loses this much, so that models which hardly count need not be computed.
NEGLIGIBLE_WEIGHT = 0.01
# The information criterion's price of one free entry of F, in −2 log-likelihood.
PRICE = 3.0
# For the β that is reported, the loadings' standard deviation is this many times as large.
FLAT = 30.0
# Corrections are kept up to this many numbers, and beyond that computed again when needed.
KEPT_CELLS = 5_000_000


@dataclass(frozen=True)
class Blend:
    """The path models whose forecasts are averaged.

    Attributes:
        weights: Those of the average.
        errors: Each one's mean squared error for donors that its regression leaves out.
        described: The position of the model whose β and factors are reported.
        shares: Of its variance within units: factors, noise, passing shocks, lasting shocks.
        persistence: About the first autocorrelation of what its factors leave.
    """

    models: tuple[PathModel, ...]
    weights: Array
    errors: Array
    described: int
    shares: Array
    persistence: float


class Forecast:
    """One model's mean by generalised least squares, and its conditional means.

    Attributes:
        residuals: (N, T). The outcome less that mean.
        completed: (N, T). The same with conditional means in the cells that are not fitted.
        pulls: (N, T). Each unit's precision times its residuals.
    """

    def __init__(self, paths: Paths, model: PathModel) -> None:
        self.paths, self.model, self.precision = paths, model, model.precision(paths)
        self.given = paths.conditioning(self.precision)
        self.mean_fit = MeanFit(paths, self.given, paths.weights)
        self.residuals = paths.residuals(self.mean_fit.mean)
        self.completed = self.given.completed(self.residuals * paths.seen)
        self.pulls = self.completed @ self.precision * paths.seen

    def correction(self, cohort: Cohort) -> Correction:
        factors = self.model.factors * self.model.scale
        return Correction(cohort, self.precision, factors, self.completed)

    def gaps(self) -> Array:
        """Before the correction. A fitted cell is predicted from the unit's other ones."""
        diagonals = self.given.diagonals
        is_told = self.paths.seen & (diagonals > 1e-9 * self.precision.diagonal())
        others = self.pulls / np.where(is_told, diagonals, np.inf)
        return np.where(self.paths.seen, others, self.residuals - self.completed)


def _description(paths: Paths, model: PathModel) -> tuple[Array, float]:
    """The variance's shares and the persistence, about each unit's mean or its own columns."""
    stationary, changes = paths.shocks.terms(model.shocks)
    terms = [paths.shocks.matrix(stationary[at], changes[at]) for at in range(4)]
    size = len(paths.own)
    within = paths.contrasts @ paths.contrasts.T if paths.own.size else np.eye(size) - 1 / size
    parts = model.factors @ model.factors.T, terms[0], terms[1], terms[2] + terms[3]
    sizes = np.array([np.vdot(within, part) for part in parts]) / np.trace(within)
    steps = np.diff(within, axis=0)
    change = np.vdot(steps @ sum(terms), steps) / np.vdot(steps, steps)
    return sizes / sizes.sum(), float(max(1 - change / sizes[1:].sum(), 0))


def _log_odds(paths: Paths, models: Sequence[PathModel]) -> Array:
    """Those of models with R = 0, 1, …, before their errors for the donors are known."""
    odds = np.array([0.0] + [-FLATTERY * _description(paths, model)[1] for model in models[1:]])
    gains = -np.diff([model.loss for model in models]) / paths.contrasts.shape[1]
    gains = np.maximum(gains, NOISE_GAIN * paths.design_effect)
    for count, gap in enumerate(gains[:-1] / gains[1:], start=1):
        odds[:count] -= GAP_POWER * np.log(max(gap / CLEAR_GAP, 1))
    return odds


def _candidates(paths: Paths, most: int, maxiter: int) -> Iterator[PathModel]:
    """R = 0, 1, …, as far as the units and periods can carry."""
    size = paths.contrasts.shape[1]
    count = len(paths.weights) / paths.design_effect - paths.common.shape[1]
    most, last = min(most, (size - 1) // 2, int(count / 3)), np.inf
    for model in path_likelihood.models(paths, maxiter):
        yield model
        is_strong = (last - model.loss) / paths.design_effect > STRONG * size * max(1, count / 50)
        if model.n_factors >= most or (model.n_factors >= USUAL_FACTORS and not is_strong):
            return
        last = model.loss


class Forecasts:
    """Several models on one split.

    Attributes:
        block: The units and periods that have fitted cells, as an index of the whole grid.
        wanted: The cells of that block that are observed and can be imputed, but are not fitted.
    """

    def __init__(self, split: Split, positions: Array, weights: Array) -> None:
        problem, units = split.problem, split.training.any(axis=1)
        self.split, self.positions, self.weights = split, positions, weights
        self.block = block = np.ix_(units, split.periods)
        self.paths = Paths(
            data=np.array([problem.unscaled(grid)[block] for grid in problem.data]),
            seen=split.training[block],
            weights=weights[units] / weights[units].mean(),
            own=problem.known_factors[split.periods],
            common=problem.unscaled(problem.known_loadings)[units],
            positions=positions[split.periods],
        )
        self.wanted = (problem.mask & split.imputable & ~split.training)[block]
        self.cohorts = donors.cohorts(self.paths, self.wanted)
        self._kept: dict[tuple[Forecast, Cohort], Correction] = {}

    def correction(self, forecast: Forecast, cohort: Cohort) -> Correction:
        found = self._kept.get((forecast, cohort)) or forecast.correction(cohort)
        if len(self._kept) * self.wanted.size < KEPT_CELLS:
            self._kept[forecast, cohort] = found
        return found

    def scores(self, members: Sequence[Forecast]) -> tuple[Array, Array]:
        """Each member's weight, and its mean squared error, over the cohorts' own horizons."""
        logs, sizes, counts = [], [], []
        for cohort in (cohort for cohort in self.cohorts if cohort.is_corrected):
            found = [self.correction(member, cohort) for member in members]
            squares = [cohort.means(each.left_out) ** 2 for each in found]
            errors = np.average(squares, axis=1, weights=found[0].weights)
            logs.append(np.log(np.maximum(errors, 1e-300)))
            sizes.append(self.paths.weights[cohort.units] @ self.wanted[cohort.units].sum(axis=1))
            counts.append(cohort.shares.sum())
        evidence, errors = np.zeros(len(members)), np.full(len(members), np.nan)
        if sum(sizes):
            evidence = -SHARPNESS * np.average(np.transpose(logs) * counts, axis=1, weights=sizes)
            errors = np.exp(np.average(logs, axis=0, weights=sizes))
        evidence += _log_odds(self.paths, [member.model for member in members])
        odds = np.exp(evidence - evidence.max())
        odds = np.maximum(odds / odds.sum() - NEGLIGIBLE_WEIGHT, 0)
        return odds / odds.sum(), errors

    def on_grid(self, values: Array) -> Array:
        grid = np.zeros(self.split.training.shape)
        grid[self.block] = values
        return grid


@dataclass(frozen=True, kw_only=True)
class ForecastImputation(Imputation):
    """The weighted mean of a blend's corrected forecasts.

    Attributes:
        rank: R, or the most factors that are averaged over.
        members: One for each of the blend's models that has weight or is described.
        reported: The described one, with loadings so free that they may be related to regressors.
    """

    forecasts: Forecasts
    blend: Blend
    members: dict[int, Forecast]
    reported: Forecast
    rank: int
    is_averaged: bool

    @classmethod
    def estimate(cls, forecasts: Forecasts, rank: int, is_averaged: bool, maxiter: int) -> Self:
        paths = forecasts.paths
        if is_averaged:
            models = tuple(_candidates(paths, rank, maxiter))
        else:
            fits = path_likelihood.models(paths, maxiter)
            models = (next(model for model in fits if model.n_factors == rank),)
        members = [Forecast(paths, model) for model in models]
        weights, errors = forecasts.scores(members)
        counts = np.array([model.n_factors for model in models])
        entries = counts * paths.contrasts.shape[1] - counts * (counts - 1) / 2
        losses = np.array([model.loss for model in models]) / paths.design_effect
        described = int(np.argmin(2 * losses + PRICE * entries))
        shares, persistence = _description(paths, models[described])
        blend = Blend(
            models=models,
            weights=weights,
            errors=errors,
            described=described,
            shares=shares,
            persistence=persistence,
        )
        return cls.of(forecasts, blend, rank, is_averaged, maxiter, members)

    @classmethod
    def of(
        cls,
        forecasts: Forecasts,
        blend: Blend,
        rank: int,
        is_averaged: bool,
        maxiter: int,
        ready: Sequence[Forecast] = (),
    ) -> Self:
        """With the covariances and the weights held. The mean and the donors' part are fitted."""
        paths, split = forecasts.paths, forecasts.split
        used = sorted({*np.flatnonzero(blend.weights).tolist(), blend.described})
        members = {at: ready[at] if ready else Forecast(paths, blend.models[at]) for at in used}
        shown = members[blend.described]
        reported = shown
        if len(paths.data) > 1 and shown.model.n_factors:
            reported = Forecast(paths, replace(shown.model, factors=FLAT * shown.model.factors))
        params, by_period = paths.split_mean(reported.mean_fit.mean)
        side = np.vstack([shown.model.factors.T * shown.model.scale, by_period])
        return cls(
            split=split,
            params=params,
            period_side=on_periods(side, split.periods),
            penalty=0.0,
            maxiter=maxiter,
            converged=all(member.model.converged for member in members.values()),
            iterations=sum(model.iterations for model in blend.models),
            forecasts=forecasts,
            blend=blend,
            members=members,
            reported=reported,
            rank=rank,
            is_averaged=is_averaged,
        )

    def held(self, forecasts: Forecasts) -> Self:
        """On fewer cells, with the same covariances and weights."""
        kept = forecasts.split.periods
        models = tuple(
            replace(model, factors=model.factors[kept[self.split.periods]])
            for model in self.blend.models
        )
        blend = replace(self.blend, models=models)
        return self.of(forecasts, blend, self.rank, self.is_averaged, self.maxiter)

    @property
    def weighted_members(self) -> list[tuple[float, Forecast]]:
        weights = self.blend.weights
        return [(weights[at], member) for at, member in self.members.items() if weights[at]]

    @cached_property
    def gaps(self) -> Array:
        forecasts, total = self.forecasts, np.zeros(self.forecasts.wanted.shape)
        for weight, member in self.weighted_members:
            total += weight * member.gaps()
            for cohort in (cohort for cohort in forecasts.cohorts if cohort.is_corrected):
                found, units = forecasts.correction(member, cohort), cohort.units
                total[units] -= weight * (found.explained[units] + found.shifts[units])
        return forecasts.on_grid(total)

    def parts(self) -> tuple[Array, Array]:
        """The described model's loadings and own coefficients, (N, R + P); and the rest, (N, T).

        The rest is what the prediction has beyond these, the regressors and the period effects.
        """
        forecasts, shown = self.forecasts, self.members[self.blend.described]
        paths, factors = forecasts.paths, shown.model.factors * shown.model.scale
        residuals = self.reported.residuals
        completed = shown.given.completed(residuals * paths.seen)
        loadings = completed @ shown.precision @ factors
        is_observed = self.split.problem.mask[forecasts.block]
        rest = np.where(is_observed, residuals - self.gaps[forecasts.block], completed)
        rest -= loadings @ factors.T
        own = RowRegression(paths.seen * 1.0, paths.own).coefficients(rest * paths.seen)
        unit_side = np.zeros((len(self.gaps), loadings.shape[1] + own.shape[1]))
        unit_side[forecasts.block[0].ravel()] = np.hstack([loadings, own])
        return unit_side, forecasts.on_grid(rest - own @ paths.own.T)

    def variance(self, units: Array, n_own: int | None = None) -> float:
        return super().variance(units, 0)

    def leverage(self, cells: Array) -> float:
        """Loadings are shrunk, so no prediction is carried further than its data allow."""
        return np.nan

    def refit(self, counts: Array, errors: Array | None = None) -> Refits:
        """Everything is estimated again in each draw."""
        split, whole = self.split, self.forecasts
        settings = self.rank, self.is_averaged, self.maxiter
        fits = (
            self.estimate(Forecasts(split, whole.positions, whole.weights * count), *settings)
            for count in counts
        )
        found = zip(*((fit.params, fit.gaps, fit.converged) for fit in fits), strict=True)
        params, gaps, converged = map(np.array, found)
        drawn = split.problem, split.training, counts * split.sources > 0, split.needs
        imputable = split.imputable & predictable_cells.in_draws(*drawn, split.cells)
        return Refits(params=params, gaps=gaps, imputable=imputable, converged=converged)
