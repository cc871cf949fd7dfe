"""Least squares with interactive effects, as the linear and the IV estimator both use it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeVar

import numpy as np

from ife.errors import OptionError, listing
from ife.estimators.shared import factor
from ife.estimators.shared.factor import ExtrasT, FactorEstimator
from ife.estimators.shared.fit import AnyFit, Description, Signs, Tick, no_tick
from ife.estimators.shared.note import Note
from ife.estimators.shared.options import FactorOptions, is_auto, is_choice, is_default, read_terms
from ife.estimators.shared.structure import Structure, build_structure
from ife.inference import identification
from ife.inference.absorption import Absorption
from ife.inference.bias import TERMS, bias_sums, exact_sums, share_kept
from ife.inference.covariance import Sandwich
from ife.inference.linearised import Linearised, invert
from ife.inference.serial import serial_bias, weakest_over_persistent_noise
from ife.inputs.arguments import one_of
from ife.inputs.prepared import Prepared
from ife.panel.table import Table
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.projection import project
from ife.solvers.least_squares import newton
from ife.solvers.least_squares.starts import nuclear_start
from ife.solvers.problem import Array, Problem, Solution

Additive = Literal["project", "joint"]
Serial = Literal["kernel", "ar1"]
Xi = Literal["published", "local", "exact"]

# Errors rival a factor that explains under this many times what they would.
RIVALLED = 1.5
# A projected fit gets a note at this many standard errors from the joint one, and a warning at the
# second number. One Gauss–Newton step must be as long as the third for the joint fit to be made.
FAR_OFF, GROSSLY_OFF, WORTH_COMPARING = 3.0, 15.0, 1.5

JOINT_NEEDS = 'additive="joint" needs method="newton" and xi="local" or "exact".'
CELL_WEIGHTS = (
    'Weights that vary within units need method="newton" and feedback="kernel", and do not go '
    'with the bias term "serial". Use those, or one weight for each unit.'
)


@dataclass(frozen=True, kw_only=True)
class LeastSquaresOptions(FactorOptions):
    additive: str = "project"
    xi: str = "published"
    penalty: float | str | None = None
    serial: str = "kernel"

    @property
    def kernel_terms(self) -> tuple[str, ...]:
        return tuple(t for t in super().kernel_terms if t != "serial" or self.serial == "kernel")

    def with_default_solver(self) -> Self:
        return self


OptionsT = TypeVar("OptionsT", bound=LeastSquaresOptions)


def read_shared(
    prepared: Prepared, table: Table, given: Mapping[str, Any], penalty: float | str | None
) -> LeastSquaresOptions:
    additive = one_of("additive", given["additive"], Additive)
    xi = one_of("xi", given["xi"] or ("local" if additive == "joint" else "published"), Xi)
    if additive == "joint" and xi == "published":
        raise OptionError(JOINT_NEEDS)
    options = factor.read_shared(prepared, table, given)
    serial = one_of("serial", given["serial"], Serial)
    if serial == "ar1" and "serial" not in options.terms:
        raise OptionError(
            'serial="ar1" is a form of the bias term "serial". Ask for that too: '
            'debias=("b2", "b3", "serial").'
        )
    return LeastSquaresOptions(
        **vars(options), additive=additive, xi=xi, penalty=penalty, serial=serial
    )


def is_distorted_by_projection(fit: AnyFit) -> bool:
    # Demeaning leaves a factor structure of the same rank only where each unit and each period is
    # averaged over the same cells with the same weights; an overall mean never does.
    spec, is_uneven = fit.spec, fit.facts.missing_share or fit.facts.weighted_by_cell
    return bool(spec.has_effects and fit.n_factors and spec.names and (is_uneven or spec.mean))


def log_likelihood(fit: AnyFit) -> float:
    """The Gaussian one, with variances in inverse proportion to any weights."""
    facts, nobs = fit.facts, fit.facts.nobs
    if facts.weighted and facts.log_weights is None:
        facts = fit.prepared.facts
    misfit = nobs * (1 + np.log(2 * np.pi * max(fit.ssr, 1e-300) / nobs))
    return float((facts.log_weights or 0.0) - misfit) / 2


def rsquared(fit: AnyFit, within: bool = False) -> float:
    total = fit.facts.within_ss if within else fit.facts.total_ss
    return 1 - fit.ssr / total if total else float("nan")


class LeastSquaresEstimator(FactorEstimator[OptionsT, ExtrasT]):
    def __init__(self, prepared: Prepared, options: OptionsT, tick: Tick = no_tick) -> None:
        super().__init__(prepared, options, tick)
        self._latest: Linearised | None = None
        if prepared.facts.weighted_by_cell and "serial" in options.terms:
            raise OptionError(CELL_WEIGHTS)
        if options.serial == "ar1":
            prepared.sample.calendar.require('serial="ar1"')

    @classmethod
    def robust_choices(cls, prepared: Prepared, given: Mapping[str, Any]) -> dict[str, Any]:
        choices, spec = super().robust_choices(prepared, given), prepared.spec
        if spec.has_effects and not is_choice(given["xi"], "published"):
            choices["additive"] = "joint"
        if spec.has_feedback:
            return choices
        choices["xi"] = "exact"
        if prepared.facts.weighted_by_cell or prepared.sample.calendar.doubt:
            return choices
        terms = TERMS[1:] if is_auto(given["bandwidth"]) else TERMS
        if "serial" in (terms if is_default(given["debias"]) else read_terms(given["debias"])):
            choices |= {"debias": terms, "serial": "ar1"}
        return choices

    @property
    def is_joint(self) -> bool:
        return self.options.additive == "joint" or not self.n_factors

    def at(self, solution: Solution) -> Linearised:
        """Only the latest is kept, since each holds several grids."""
        if self._latest is None or self._latest.solution is not solution:
            self._latest = Linearised(self.problem, solution)
        return self._latest

    def error_variance(self, fit: Linearised) -> float:
        """Never quite zero, so that it can divide."""
        return fit.ssr / self.prepared.df_resid + 1e-14 * self.prepared.facts.within_ss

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
        problem, start = self.problem, self.options.start_params
        if start is None:
            return self.minimum(problem, self.starts(problem.n_regressors))
        return self.minimum(problem, [self.padded(start)])

    def refit(self, solution: Solution, params: Array) -> Solution:
        if not self.n_factors:
            return replace(solution, params=params)
        return newton.refit_factors(self.problem, solution, params, self.control)

    def bias_sums(self, fit: Linearised) -> Array:
        options = self.options
        kept = share_kept(self.prepared.problem) if fit.n_factors else None
        settings = options.xi, self.positions, self.bandwidth, kept
        if options.serial == "kernel" or "serial" not in options.terms or not fit.n_factors:
            return bias_sums(fit, options.terms, *settings)
        others = [term for term in options.terms if term != "serial"]
        sums = bias_sums(fit, others, *settings)
        found = serial_bias(fit, self.prepared.problem.known_factors, self.positions)
        sums[:, 3] = found.sums
        if "b3" in options.terms:
            sums[:, 3] -= exact_sums(fit, found.squares)[:, 1]
        return sums

    def sandwich_of(self, fit: Linearised, bread: Array, residuals: Array) -> Sandwich:
        scores = self.problem.weigh(residuals)
        variance = np.einsum("nt,nt->", scores, residuals) / self.prepared.df_resid
        periods, factors, whole = fit.periods, fit.factors, self.prepared.problem
        if not self.is_joint:
            factors = np.hstack([factors, whole.known_factors])
            if self.spec.period_terms:  # small groups have much leverage
                periods = fit.units.other_side(np.hstack([fit.loadings, whole.known_loadings]))
        design, classical = fit.regressors, variance * fit.information
        return Sandwich(bread, design, scores, classical, periods, factors)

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

    def absorption(self, solution: Solution) -> Absorption:
        fit = self.at(solution)
        if self.n_factors and not fit.projection.converged:
            self.note_limit("Projecting the factors out of the regressors stopped at its limit.")
        self._warn_of_stand_ins(fit)
        whole = self.prepared.problem
        if self.is_joint or not whole.has_effects or (whole.balanced and not whole.weighted):
            return fit.absorption
        # Projecting first leaves a remainder, which would pass for identifying variation.
        if self.n_params < 3 and not (fit.absorption.shares < 0.05).any():
            return fit.absorption
        return Linearised(replace(whole, data=self.problem.data), solution).absorption

    def own_regressions(self, solution: Solution) -> RowRegression:
        factors = np.hstack([solution.factors, self.prepared.problem.known_factors])
        return RowRegression(self.problem.weights, factors, self.problem.patterns)

    def signs(self, final: Solution) -> Signs:
        found = super().signs(final)
        if found.autocorrelation <= 0 or not self.n_factors or self.spec.has_feedback:
            return found
        known = self.prepared.problem.known_factors
        strength = weakest_over_persistent_noise(self.at(final), known, self.positions)
        return replace(found, rivals_factors=strength < RIVALLED)

    @classmethod
    def compared(cls, fit: Any) -> Any:
        is_open = fit.options.additive == "project" and fit.uncorrected.converged
        if not (is_open and is_distorted_by_projection(fit)):
            return fit
        options = replace(fit.options.with_default_solver(), additive="joint", start_params=None)
        joint, errors = cls(fit.prepared, options.uncorrected()), np.maximum(fit.errors, 1e-300)
        if not fit.spec.mean:  # there the joint minimum can lie in another valley altogether
            near = Linearised(joint.problem, fit.uncorrected)
            if not (
                np.abs(invert(near.information) @ near.score_sums) > WORTH_COMPARING * errors
            ).any():
                return fit
        params = joint.solve().params[: len(errors)]
        gaps = np.abs(params - fit.params_uncorrected) / errors
        if not gaps.max() > FAR_OFF:
            return fit
        at = gaps.argmax()
        message = (
            "Projecting the additive effects out first puts this fit far off: least squares gives "
            f"{fit.params_uncorrected[at]:.3g} for {fit.spec.names[at]!r}, and {params[at]:.3g} "
            f"when they are estimated jointly, {gaps[at]:.1f} standard errors away. Use "
            'fit(procedure="robust"), or additive="joint".'
        )
        note = Note("projection_far_off", message, warns=bool(gaps[at] > GROSSLY_OFF))
        return replace(fit, notes=(*fit.notes, note))

    def _warn_of_stand_ins(self, fit: Linearised) -> None:
        """A regressor that is itself a factor structure can take a factor's place unnoticed."""
        variance = fit.ssr / self.prepared.df_resid
        if not self.n_factors or not identification.has_idle_factor(fit, variance):
            return
        # Treatment dummies are of low rank by design.
        values = self.prepared.sample.values[1 : 1 + self.n_params]
        candidates = np.flatnonzero([not np.isin(column, (0, 1)).all() for column in values])
        found = identification.stand_ins(self.problem, candidates, self.n_factors)
        names = [self.spec.names[at] for at in found]
        if names:
            self.warn_of(
                "factor_stand_in",
                f"The factors all but absorb {listing(names)}, or the reverse: alone or combined, "
                "it has the form of a factor structure, and one estimated factor is no stronger "
                "than noise. Its coefficient may hold a factor's effect.",
            )

    @classmethod
    def corrections(cls, fit: Any) -> list[str]:
        is_ar1 = fit.options.serial == "ar1"
        applies = {
            "b1": (fit.n_factors or fit.spec.unit_effects) and fit.bandwidth,
            "b2": fit.n_factors,
            "b3": fit.n_factors,
            "serial": fit.n_factors and (fit.bandwidth or is_ar1),
        }
        terms = [term for term in fit.options.terms if applies[term] and fit.spec.names]
        return ["serial (AR1)" if is_ar1 and term == "serial" else term for term in terms]

    @classmethod
    def risks(cls, fit: Any) -> dict[str, str]:
        """Where the paper's defaults are known to over-reject: each cause, with its remedy."""
        spec = fit.spec
        misses_feedback = spec.has_effects and fit.n_factors and spec.has_feedback
        if fit.options.additive == "project" and (
            misses_feedback or is_distorted_by_projection(fit)
        ):
            return {"projected effects": 'additive="joint"'}
        return {}

    @classmethod
    def describe(cls, fit: Any) -> Description:
        found = super().describe(fit)
        if fit.options.additive == "joint" and fit.spec.has_effects:
            found.settings["Additive effects"] += " (joint)"
        within, overall = rsquared(fit, within=True), rsquared(fit)
        found.statistics["R-squared (within)"] = f"{within:.4f}"
        found.statistics["R-squared (overall)"] = f"{overall:.4f}"
        found.rows.update(rsquared=overall, rsquared_within=within)
        facts, is_robust = fit.facts, fit.options.procedure == "robust"
        is_static = is_robust and fit.n_factors and not fit.spec.has_feedback
        if is_static and (facts.weighted_by_cell or facts.calendar.doubt):
            need = "one weight for each unit" if facts.weighted_by_cell else "a time_step"
            remark = f"The estimate is not corrected for serial correlation, which needs {need}."
            found.remarks.append(remark)
        return found

    @classmethod
    def doubts(cls, fit: Any) -> list[Note]:
        if not (risks := cls.risks(fit)):
            return super().doubts(fit)
        advice = (
            f"Estimates can be biased, and tests over-reject, with {' and '.join(risks)}: "
            f"compare fit({', '.join(risks.values())})."
        )
        if fit.options.procedure != "robust":
            advice += ' For new work use fit(procedure="robust").'
        return [Note("paper_procedure", advice), *super().doubts(fit)]
