"""Minimum distance with interactive effects: both steps, and their inference."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import tee
from typing import Any, Literal

import numpy as np
from scipy import linalg, stats

from ife.errors import OptionError
from ife.estimators.counting import whitening
from ife.estimators.counting.search import WHITENED, Gain, Search, choose, misfits
from ife.estimators.least_squares import base
from ife.estimators.least_squares.base import LeastSquaresEstimator, LeastSquaresOptions
from ife.estimators.least_squares.linear import LinearEstimator, LinearOptions
from ife.estimators.shared import covariances
from ife.estimators.shared.fit import Description, Fit, Tick, no_tick
from ife.estimators.shared.note import Note, warning
from ife.estimators.shared.options import read_penalty
from ife.inference.covariance import Sandwich
from ife.inference.delta import wald
from ife.inference.instruments import FirstStage
from ife.inference.linearised import Linearised, invert
from ife.inputs.arguments import one_of
from ife.inputs.prepared import Prepared
from ife.panel.table import Table
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import minimum_distance
from ife.solvers.least_squares.minimum_distance import Equation
from ife.solvers.problem import Array, Problem, Solution

Weighting = Literal["2sls", "efficient", "identity"]

# Staiger and Stock's rule of thumb for the first stage's F statistic.
WEAK = 10.0


@dataclass(frozen=True, kw_only=True)
class IVOptions(LeastSquaresOptions):
    weighting: str | np.ndarray = "2sls"

    def for_least_squares(self) -> LinearOptions:
        return LinearOptions(**{f.name: getattr(self, f.name) for f in fields(LeastSquaresOptions)})


@dataclass(frozen=True)
class IVExtras:
    """The instruments' strength and validity.

    Attributes:
        first_stage: (J, 2). Each endogenous regressor's F statistic and partial R².
        overidentification: Hansen's statistic; NaN where there is no spare instrument.
        spare: How many more instruments there are than endogenous regressors.
    """

    first_stage: Array
    overidentification: float
    spare: int


IVFit = Fit["IVEstimator", IVOptions, IVExtras]


def _strengths(fit: IVFit) -> dict[str, float]:
    return dict(zip(fit.spec.named("endogenous"), fit.extras.first_stage[:, 0], strict=True))


class IVEstimator(LeastSquaresEstimator[IVOptions, IVExtras]):
    title = "Interactive Fixed Effects IV Regression"

    def __init__(self, prepared: Prepared, options: IVOptions, tick: Tick = no_tick) -> None:
        super().__init__(prepared, options, tick)
        roles = [column.role for column in self.spec.regressors]
        self.endogenous = [at for at, role in enumerate(roles) if role == "endogenous"]
        self.exogenous = [
            at for at in range(self.problem.n_regressors) if at not in self.endogenous
        ]
        self.n_instruments = len(self.spec.columns) - self.n_params
        self._stage: tuple[Solution, FirstStage] | None = None
        weighting = self.options.weighting
        if isinstance(weighting, np.ndarray) and not (
            weighting.shape == (self.n_instruments,) * 2
            and np.allclose(weighting, weighting.T, rtol=1e-8, atol=0)
            and not linalg.lapack.dpotrf(weighting)[1]
        ):
            raise OptionError(
                f"`weighting` must be a symmetric positive definite {self.n_instruments} × "
                f'{self.n_instruments} matrix, or one of "2sls", "efficient" and "identity".'
            )

    @classmethod
    def read_options(cls, prepared: Prepared, table: Table, **given: Any) -> IVOptions:
        options = base.read_shared(prepared, table, given, read_penalty(given["penalty"]))
        if isinstance(weighting := given["weighting"], str):
            return IVOptions(**vars(options), weighting=one_of("weighting", weighting, Weighting))
        return IVOptions(**vars(options), weighting=np.array(weighting, dtype=float, ndmin=2))

    @cached_property
    def equation(self) -> Equation:
        own, instruments = self.problem.regressors, self.prepared.problem.data[1 + self.n_params :]
        columns = [self.problem.data[:1], own[self.exogenous], instruments, own[self.endogenous]]
        problem = replace(self.problem, data=np.concatenate(columns))
        return Equation(problem, len(self.exogenous), self.n_instruments)

    def _first_stage(self, problem: Problem, solution: Solution) -> FirstStage:
        fit = Linearised(problem, solution)
        grids = self.problem.regressors[self.endogenous]
        projected = project(grids, self.problem.weights, fit.factors, fit.loadings).residuals
        return FirstStage(fit, np.ascontiguousarray(projected), len(self.exogenous))

    def first_stage(self, solution: Solution) -> FirstStage:
        """At a solution of the outcome's own equation, in which the instruments have no part."""
        if self._stage is None or self._stage[0] is not solution:
            params = np.pad(solution.params[self.exogenous], (0, self.n_instruments))
            problem = self.equation.auxiliary(solution.params[self.endogenous])
            self._stage = solution, self._first_stage(problem, replace(solution, params=params))
        return self._stage[1]

    def _instrument_covariance(self, stage: FirstStage, residuals: Array) -> Array:
        """The covariance of the instruments' coefficients in a regression on Q."""
        sandwich = self.sandwich_of(stage.fit, stage.partial, residuals)
        return covariances.compute(sandwich, self.options.covariance, self.prepared).matrix

    def _weighting(self, stage: FirstStage, rule: str | Array) -> Array:
        if not isinstance(rule, str):
            return rule
        if rule == "efficient":
            return invert(self._instrument_covariance(stage, stage.fit.residuals))
        return stage.two_stage_weighting() if rule == "2sls" else np.eye(self.n_instruments)

    def _least_squares(self, problem: Problem) -> Solution:
        return self.minimum(problem, self.starts(problem.n_regressors))

    def _with_exogenous(self, endogenous: Array) -> Solution:
        """The second step."""
        auxiliary = self.equation.auxiliary(endogenous)
        fit = self._least_squares(
            replace(auxiliary, data=auxiliary.data[: 1 + len(self.exogenous)])
        )
        params = np.empty(self.problem.n_regressors)
        params[self.exogenous], params[self.endogenous] = fit.params, endogenous
        return replace(fit, params=params)

    def solve(self) -> Solution:
        # Least squares has nearly the right factors, despite its bias; given those, 2SLS is linear.
        solution = super().solve()
        endogenous, stage = solution.params[self.endogenous], self.first_stage(solution)
        shift = stage.bread(stage.two_stage_weighting()) @ stage.fit.score_sums
        endogenous = endogenous + shift[len(self.exogenous) :]
        if self.options.start_params is not None:
            endogenous = self.options.start_params[self.endogenous]

        # Σ depends on the factors and residuals, so it is taken again at the first round's end.
        converged, steps, rule = True, 0, self.options.weighting
        for last in (False, True):
            auxiliary = self._least_squares(self.equation.auxiliary(endogenous))
            stage = self.first_stage(self._with_exogenous(endogenous) if last else solution)
            is_premature = not last and isinstance(rule, str) and rule == "efficient"
            root = linalg.cholesky(self._weighting(stage, "2sls" if is_premature else rule))
            variance = self.error_variance(stage.fit)
            spread = np.trace(root @ stage.partial[:, len(self.exogenous) :] @ root.T)
            endogenous, auxiliary = minimum_distance.minimise(
                self.equation, endogenous, auxiliary, root, np.sqrt(variance * spread), self.control
            )
            converged, steps = auxiliary.converged, steps + auxiliary.iterations
        solution = self._with_exogenous(endogenous)
        return replace(solution, converged=converged and solution.converged, iterations=steps)

    def _bread(self, stage: FirstStage) -> Array:
        """A, with its rows in the order of the coefficients."""
        bread = stage.bread(self._weighting(stage, self.options.weighting))
        return bread[np.argsort(self.exogenous + self.endogenous)]

    def bias_terms(self, solution: Solution) -> Array:
        stage = self.first_stage(solution)
        return self._bread(stage) @ self.bias_sums(stage.fit)

    def sandwich(self, uncorrected: Solution, final: Solution) -> Sandwich:
        stage = self.first_stage(uncorrected if self.is_joint else final)
        return self.sandwich_of(stage.fit, self._bread(stage), stage.fit.residuals)

    def with_covariance(self, fit: IVFit) -> IVFit:
        if isinstance(self.options.weighting, str) and self.options.weighting == "efficient":
            raise OptionError(
                'With weighting="efficient" the estimate itself depends on the covariance. Fit '
                "again with the other cov_type."
            )
        extras = self.extras(fit.uncorrected, fit.final)
        return replace(super().with_covariance(fit), extras=extras)

    def _strength(self, stage: FirstStage, combination: Array) -> tuple[float, float]:
        """The first stage's F statistic and partial R²."""
        slopes, residuals = stage.regress(combination)
        explained = slopes @ stage.two_stage_weighting() @ slopes
        left = np.vdot(self.problem.weigh(residuals), residuals)
        if left <= 1e-16 * explained:
            return np.inf, 1.0
        statistic = wald(slopes, self._instrument_covariance(stage, residuals))[0]
        df = self.n_instruments - len(self.endogenous) + 1
        return statistic / df, explained / (explained + left)

    def _weaker_strength(self, stage: FirstStage, target: int) -> tuple[float, float]:
        """The lower of the strengths after the outcome's factors and after the regressor's own.

        At a wild estimate the factors can cancel from y − w′β. They then stay in w and the
        instruments, and would pass for strength.
        """
        combination = stage.conditional_combination(target)
        strength = self._strength(stage, combination)
        if not self.n_factors or np.isinf(strength[0]):
            return strength
        data = stage.fit.problem.data.copy()
        data[0] = np.tensordot(combination, self.problem.regressors[self.endogenous], axes=1)
        own = self.problem.with_data(data)
        return min(
            strength, self._strength(self._first_stage(own, self._least_squares(own)), combination)
        )

    def extras(self, uncorrected: Solution, final: Solution) -> IVExtras:
        stage = self.first_stage(uncorrected)
        spare = self.n_instruments - len(self.endogenous)
        strengths = [self._weaker_strength(stage, at) for at in range(len(self.endogenous))]
        statistic = np.nan
        if spare:
            covariance = self._instrument_covariance(stage, stage.fit.residuals)
            statistic = stage.overidentification(self.bias_sums(stage.fit).sum(axis=1), covariance)
        return IVExtras(np.array(strengths), statistic, spare)

    def anderson_rubin(self, endogenous: Array) -> float:
        """The corrected Wald statistic for π = 0, given the endogenous coefficients; χ²(M)."""
        problem = self.equation.auxiliary(endogenous)
        fit = Linearised(problem, self._least_squares(problem))
        partial = invert(fit.information)[len(self.exogenous) :]
        bias = partial @ self.bias_sums(fit).sum(axis=1)
        sandwich = self.sandwich_of(fit, partial, fit.residuals)
        covariance = covariances.compute(sandwich, self.options.covariance, self.prepared)
        return wald(fit.solution.params[len(self.exogenous) :] + bias, covariance.matrix)[0]

    @classmethod
    def gains(cls, search: Search, criterion: str, options: IVOptions) -> Iterator[Gain]:
        """The gains at the β̂ of a fit with a factor to spare.

        Minimum distance does not minimise the SSR, so its own sums cannot be compared across R.
        """
        if criterion == WHITENED:
            count, options = 1, replace(options, additive="joint")
        else:
            count = LinearEstimator.count(search, criterion, options.for_least_squares()).n_factors
        while True:
            estimator, solution = cls.candidate(search, min(count + 1, search.bound), options)
            if criterion == WHITENED:
                gains = whitening.gains(estimator._less_endogenous(solution.params), search.tick)
            else:
                gamma = estimator.problem.holding(solution.params)
                gains = search.observed_gains(misfits(gamma, search.bound))
            gains, trial = tee(gains)
            count = choose(trial, search.bound_of(criterion)).n_factors
            if count < estimator.n_factors or estimator.n_factors == search.bound:
                return gains

    def _less_endogenous(self, params: Array) -> Prepared:
        """The regression of y − w′β on the exogenous regressors."""
        sample, own = self.prepared.sample, [at for at in self.exogenous if at < self.n_params]
        regressors = sample.values[1:]
        outcome = sample.values[0] - params[self.endogenous] @ regressors[self.endogenous]
        spec = replace(self.spec, columns=tuple(self.spec.columns[at] for at in own))
        return Prepared(spec, replace(sample, values=np.vstack([outcome, regressors[own]])))

    @classmethod
    def describe(cls, fit: IVFit) -> Description:
        spec, extras, rule = fit.spec, fit.extras, fit.options.weighting
        listed = ", ".join(f"{name} {f:,.1f}" for name, f in _strengths(fit).items())
        found = super().describe(fit)
        found.remarks.append(
            f"Instruments: {', '.join(spec.named('instrument'))}. Weighting: "
            f"{'as given' if isinstance(rule, np.ndarray) else rule}. First-stage F: {listed}."
        )
        if df := extras.spare:
            statistic = extras.overidentification
            p_value = stats.chi2.sf(statistic, df)
            text = f"Over-identification: chi2({df}) = {statistic:.2f}, p = {p_value:.3f}."
            found.remarks.append(text)
        return found

    @classmethod
    def doubts(cls, fit: IVFit) -> list[Note]:
        strengths = _strengths(fit)
        remedy = "anderson_rubin()" if len(strengths) == 1 else "anderson_rubin_test(values)"
        weak = (
            f"The instruments are weak for {name} (F = {f:.1f}, under {WEAK:g}), so the "
            f"tests are unreliable. Use {remedy}, or stronger instruments."
            for name, f in strengths.items()
            if not f >= WEAK
        )
        return [warning("weak_instruments", text) for text in weak] + super().doubts(fit)
