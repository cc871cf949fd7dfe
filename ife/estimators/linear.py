"""Least squares with interactive effects: choosing the solver, and the paper's inference."""

from dataclasses import replace
from typing import Any

import numpy as np

from ife.errors import OptionError, listing
from ife.estimators.base import Estimator
from ife.estimators.structure import Structure, build_structure
from ife.inference import identification, implied
from ife.inference.bias import bias_sums
from ife.inference.covariance import Sandwich, allowing_for_flatness
from ife.inference.linearised import Linearised, invert
from ife.solvers import alternating, newton, nuclear, profile, threshold
from ife.solvers.problem import Array, Problem, Solution
from ife.solvers.projection import project
from ife.solvers.starts import nuclear_start

COMPLETING_SOLVERS = {
    "em": profile.solve,
    "soft-impute": profile.solve,
    "alternating": alternating.solve,
    "nuclear": nuclear.solve,
}
DEFAULT_MAXITER = {"alternating": 5000, "nuclear": 100}
# A solver that stalls further than this many standard errors from a zero gradient has failed.
STALLED = 1.0


class LinearEstimator(Estimator):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        options = self.options
        maxiter = options.maxiter or DEFAULT_MAXITER.get(options.method, self.default_maxiter)
        self.control = replace(self.control, maxiter=maxiter)
        self._latest: Linearised | None = None
        self._implied: implied.ImpliedCorrection | None = None
        if self.problem.weighted and (
            options.method != "newton" or options.feedback == "implied" or "serial" in options.terms
        ):
            raise OptionError(
                'Weights that vary within units need method="newton" and feedback="kernel", and '
                'do not go with the bias term "serial". Use those, or one weight for each unit.'
            )
        if options.feedback == "implied":
            self._refuse_unless_autoregressive()

    def _refuse_unless_autoregressive(self) -> None:
        spec = self.spec
        others = spec.irregular_feedback
        if others or not spec.lags_of(spec.outcome):
            cause = f"{listing(others)} is not a plain lag" if others else "no regressor is a lag"
            raise OptionError(
                f'feedback="implied" works from the lags of the outcome, but {cause} of '
                f'`{spec.outcome}`. Add L({spec.outcome}), or use feedback="kernel".'
            )
        self.prepared.sample.calendar.require('feedback="implied"')

    def at(self, solution: Solution) -> Linearised:
        """Only the latest is kept, since each holds several grids."""
        if self._latest is None or self._latest.solution is not solution:
            self._latest = Linearised(self.problem, solution)
        return self._latest

    def minimum(self, problem: Problem, starts: list[Array | None]) -> Solution:
        """Least squares by the default solver."""
        if not self.n_factors:
            n_units, n_periods = problem.weights.shape
            return Solution(
                problem.least_squares(), np.empty((n_units, 0)), np.empty((n_periods, 0))
            )
        penalty = self.options.penalty if isinstance(self.options.penalty, float) else None
        return newton.solve(problem, self.n_factors, starts, penalty, self.control)

    def starts(self, n_regressors: int) -> list[Array | None]:
        """With lagged outcomes, a start at zero lets the factors absorb the dynamics."""
        alone = self.spec.has_feedback or not n_regressors
        return [None] if alone else [None, np.zeros(n_regressors)]

    def natural_starts(self) -> dict[str, Array | None]:
        starts = {
            "nuclear norm": nuclear_start(self.problem),
            "least squares": self.problem.least_squares(),
        }
        found = {name: start[: self.n_params] for name, start in starts.items()}
        return {**found, **super().natural_starts()}

    def solve(self) -> Solution:
        problem, options = self.problem, self.options
        start = None if options.start_params is None else self.padded(options.start_params)
        if not self.n_factors or options.method == "newton":
            return self.minimum(
                problem, self.starts(problem.n_regressors) if start is None else [start]
            )

        literal = options.method in ("em", "soft-impute")
        if start is None:
            start = profile.convex_start(problem) if literal else nuclear_start(problem, 1e-7)
        nu = None
        if options.completion == "soft-impute" and options.penalty is not None:
            gamma = problem.gamma(start)
            nu, settled = threshold.choose(
                options.penalty, gamma, problem.mask, self.n_factors, options.seed
            )
            if not settled:
                self.limits.append(threshold.UNSETTLED)
        solution = COMPLETING_SOLVERS[options.method](
            problem, self.n_factors, start, nu, self.control
        )
        if literal and solution.converged and self._distance_left(solution) > STALLED:
            self.limits.append(
                "BFGS stalled more than a standard error away from a zero gradient. Compare with "
                'method="newton".'
            )
        return solution

    def _distance_left(self, solution: Solution) -> float:
        """The length of a Gauss–Newton step, in standard errors."""
        fit = self.at(solution)
        gradient = fit.score_sums
        variance = fit.ssr / self.prepared.df_resid + 1e-14 * self.prepared.facts.within_ss
        return float(np.sqrt(gradient @ invert(fit.information) @ gradient / variance))

    def bias_sums(self, fit: Linearised) -> Array:
        options = self.options
        return bias_sums(fit, options.terms, options.xi, self.positions, self.bandwidth)

    def bias_terms(self, solution: Solution) -> Array:
        fit = self.at(solution)
        terms = invert(fit.information) @ self.bias_sums(fit)
        if self.options.feedback == "implied":
            start = solution.params + terms.sum(axis=1)
            # Projected unit effects cause feedback bias too, so they count among the factors here.
            known = self.prepared.problem.known_factors
            weights = implied.distance_weights(
                fit.residuals,
                self.problem.weights,
                np.hstack([solution.factors, known]),
                self.positions,
                self.prepared.df_resid,
            )
            lags = self.spec.lags_of(self.spec.outcome)
            self._implied = implied.correct(start, fit.information, lags, weights)
            terms[:, 0] = self._implied.params - start
        return terms

    def extras(self, uncorrected: Solution, final: Solution) -> dict[str, Any]:
        if self._implied is None:
            return {}
        if not self._implied.has_root:
            self.warnings.append(
                "The implied feedback correction has no root, as happens near a unit root. The "
                "estimate is the closest point, and its standard errors are only a rough guide."
            )
        return {"has_root": self._implied.has_root}

    def refit(self, solution: Solution, params: Array) -> Solution:
        if not self.n_factors:
            return replace(solution, params=params)
        if self.options.method == "newton":
            return newton.refit_factors(self.problem, solution, params, self.control)
        nu = solution.penalty if self.options.completion == "soft-impute" else None
        return profile.factors_at(self.problem, params, self.n_factors, nu)

    def sandwich(self, uncorrected: Solution, final: Solution) -> Sandwich:
        # Only the paper's own procedure takes the covariance at the corrected estimate.
        is_implied = self.options.feedback == "implied"
        fit = self.at(uncorrected if is_implied or self.is_joint else final)
        bread = invert(fit.information)
        if is_implied:
            if self._implied is None:
                self.bias_terms(uncorrected)
            assert self._implied is not None
            bread = self._implied.amplification @ bread
        if self.options.curvature == "observed" and self.n_factors and len(bread):
            bread = allowing_for_flatness(bread, newton.profile_hessian(self.problem, fit.solution))
        return self.sandwich_of(fit, bread, fit.residuals)

    def sandwich_of(self, fit: Linearised, bread: Array, residuals: Array) -> Sandwich:
        scores = self.problem.weigh(residuals)
        variance = np.einsum("nt,nt->", scores, residuals) / self.prepared.df_resid
        return Sandwich(bread, fit.regressors, scores, variance * fit.information)

    def structure(self, final: Solution) -> Structure:
        problem, params = self.problem, final.params
        extra: tuple[Any, Any, float] = (0.0, 0.0, float(params[self.n_params :].sum()))
        if self.n_factors and problem.has_effects:
            component = Linearised(problem, final).component
            shared = project(
                component[None], problem.weights, problem.known_factors, problem.known_loadings
            )
            extra = (-shared.unit_coefficients[0], -shared.period_coefficients[0], 0.0)
        combination = np.concatenate([[1.0], -params[: self.n_params]])
        return build_structure(self.prepared, combination, final.loadings, final.factors, extra)

    def factor_grid(self, solution: Solution) -> Array:
        return self.problem.gamma(solution.params)

    def ssr(self, solution: Solution) -> float:
        return self.at(solution).ssr

    def unabsorbed(self, solution: Solution) -> Array:
        fit = self.at(solution)
        if self.n_factors and not fit.projection.converged:
            self.limits.append("Projecting the factors out of the regressors stopped at its limit.")
        self._warn_of_stand_ins(fit)
        return np.diag(fit.information)

    def _warn_of_stand_ins(self, fit: Linearised) -> None:
        """A regressor that is itself a factor structure can take a factor's place unnoticed."""
        variance = fit.ssr / self.prepared.df_resid
        if not self.n_factors or not identification.has_idle_factor(fit, variance):
            return
        flags = identification.is_low_rank(self.problem, self.n_factors)[: self.n_params]
        values = self.prepared.sample.values[1:]
        names = [
            name
            for name, flag, column in zip(self.spec.names, flags, values, strict=False)
            if flag and not np.isin(column, (0, 1)).all()
        ]
        if names:
            self.warnings.append(
                f"The factors all but absorb {listing(names)}, or the reverse: it has the form of "
                "a factor structure itself, and one estimated factor is no stronger than noise. "
                "Its coefficient may hold a factor's effect."
            )
