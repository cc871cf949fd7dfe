"""Minimum distance with interactive effects: both steps, and their inference."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ife.errors import OptionError
from ife.estimators import covariances
from ife.estimators.base import Estimate
from ife.estimators.linear import LinearEstimator
from ife.inference.covariance import Sandwich
from ife.inference.delta import wald
from ife.inference.instruments import FirstStage
from ife.inference.linearised import Linearised, invert
from ife.solvers import minimum_distance
from ife.solvers.minimum_distance import Equation
from ife.solvers.problem import Array, Problem, Solution
from ife.solvers.projection import project

# Staiger and Stock's rule of thumb for the first stage's F statistic.
WEAK = 10.0


class IVEstimator(LinearEstimator):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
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
        return covariances.compute(sandwich, self.options.covariance, self.prepared)[0]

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
            variance = (
                stage.fit.ssr / self.prepared.df_resid + 1e-14 * self.prepared.facts.within_ss
            )
            noise = np.sqrt(
                variance * np.trace(root @ stage.partial[:, len(self.exogenous) :] @ root.T)
            )
            endogenous, auxiliary = minimum_distance.minimise(
                self.equation, endogenous, auxiliary, root, noise, self.control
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

    def with_covariance(self, estimate: Estimate) -> Estimate:
        if isinstance(self.options.weighting, str) and self.options.weighting == "efficient":
            raise OptionError(
                'With weighting="efficient" the estimate itself depends on the covariance. Fit '
                "again with the other cov_type."
            )
        extras = self.extras(estimate.uncorrected, estimate.final)
        return replace(super().with_covariance(estimate), extras=extras)

    def _strength(self, stage: FirstStage, combination: Array) -> tuple[float, float]:
        """The first stage's F statistic and partial R²."""
        slopes, residuals = stage.regress(combination)
        explained = slopes @ stage.two_stage_weighting() @ slopes
        left = np.vdot(self.problem.weigh(residuals), residuals)
        if left <= 1e-16 * explained:
            return np.inf, 1.0
        statistic = wald(slopes, self._instrument_covariance(stage, residuals))[0]
        return statistic / (self.n_instruments - len(self.endogenous) + 1), explained / (
            explained + left
        )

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

    def extras(self, uncorrected: Solution, final: Solution) -> dict[str, Any]:
        stage = self.first_stage(uncorrected)
        spare = self.n_instruments - len(self.endogenous)
        strengths = [self._weaker_strength(stage, at) for at in range(len(self.endogenous))]
        statistic = np.nan
        if spare:
            covariance = self._instrument_covariance(stage, stage.fit.residuals)
            statistic = stage.overidentification(self.bias_sums(stage.fit).sum(axis=1), covariance)
        return {"first_stage": np.array(strengths), "overidentification": statistic, "spare": spare}

    def anderson_rubin(self, value: float) -> float:
        """The corrected Wald statistic for π = 0, given the endogenous coefficient; χ²(M)."""
        problem = self.equation.auxiliary(np.array([value]))
        fit = Linearised(problem, self._least_squares(problem))
        partial = invert(fit.information)[len(self.exogenous) :]
        gaps = fit.solution.params[len(self.exogenous) :] + partial @ self.bias_sums(fit).sum(
            axis=1
        )
        sandwich = self.sandwich_of(fit, partial, fit.residuals)
        return wald(gaps, covariances.compute(sandwich, self.options.covariance, self.prepared)[0])[
            0
        ]
