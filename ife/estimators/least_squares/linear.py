"""The linear model: choosing the solver, and the paper's inference."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from ife.errors import OptionError
from ife.estimators.counting import whitening
from ife.estimators.counting.search import WHITENED, Gain, Search
from ife.estimators.least_squares import base, projections
from ife.estimators.least_squares.base import LeastSquaresEstimator, LeastSquaresOptions
from ife.estimators.shared.fit import Description, Fit, Tick, no_tick
from ife.estimators.shared.options import (
    is_auto,
    is_choice,
    is_default,
    read_penalty,
    read_terms,
    read_threshold,
)
from ife.inference import implied
from ife.inference.covariance import Sandwich, allowing_for_flatness
from ife.inference.linearised import invert
from ife.inference.recursive import Recursive
from ife.inputs.arguments import one_of
from ife.inputs.prepared import Prepared
from ife.panel.table import Table
from ife.solvers.least_squares import newton
from ife.solvers.least_squares.starts import nuclear_start
from ife.solvers.paper import alternating, nuclear, profile, threshold
from ife.solvers.problem import Array, Solution, inner

Method = Literal["newton", "em", "soft-impute", "alternating", "nuclear"]
Completion = Literal["em", "soft-impute"]
Feedback = Literal["kernel", "implied", "fixed-t", "recursive"]
Curvature = Literal["expected", "observed"]

COMPLETING_SOLVERS = {
    "em": profile.solve,
    "soft-impute": profile.solve,
    "alternating": alternating.solve,
    "nuclear": nuclear.solve,
}
DEFAULT_MAXITER = {"alternating": 5000, "nuclear": 100}
# A solver that stalls further than this many standard errors from a zero gradient has failed.
STALLED = 1.0
# Where the kernel correction's tests over-reject in the simulations: at this persistence, at the
# lower one beside unit effects, and at any with at most this many periods per unit.
HIGH_PERSISTENCE = 0.8
HIGH_BESIDE_UNIT_EFFECTS = 0.5
FEW_PERIODS = 20


@dataclass(frozen=True, kw_only=True)
class LinearOptions(LeastSquaresOptions):
    method: str = "newton"
    completion: str = "em"
    feedback: str = "kernel"
    curvature: str = "expected"

    @property
    def kernel_terms(self) -> tuple[str, ...]:
        return super().kernel_terms if self.feedback == "kernel" else ()

    def uncorrected(self) -> Self:
        return replace(self, terms=(), feedback="kernel")

    def with_default_solver(self) -> Self:
        if self.method == "newton":
            return self
        return replace(self, method="newton", penalty=None, completion="em")


@dataclass(frozen=True)
class LinearExtras:
    """`has_root` is False where the feedback correction has none, and takes the closest point."""

    has_root: bool = True


LinearFit = Fit["LinearEstimator", LinearOptions, LinearExtras]


def can_imply(prepared: Prepared) -> bool:
    """Whether the lag polynomial gives the feedback bias."""
    is_plain = not (prepared.facts.weighted_by_cell or prepared.sample.calendar.doubt)
    return is_plain and bool(prepared.spec.outcome_lags)


def _read_penalty(penalty: Any, method: str, completion: str) -> float | str | None:
    is_default = penalty is None or is_auto(penalty)
    if completion == "soft-impute":
        return "plug-in" if is_default else read_threshold(penalty)
    if method != "newton" and not is_default:
        raise OptionError(
            f"`penalty` has no meaning for method={method!r} with EM completion. It is τ for "
            'method="newton", and the threshold ν for soft-impute.'
        )
    return read_penalty(penalty)


class LinearEstimator(LeastSquaresEstimator[LinearOptions, LinearExtras]):
    title = "Interactive Fixed Effects Regression"

    def __init__(self, prepared: Prepared, options: LinearOptions, tick: Tick = no_tick) -> None:
        super().__init__(prepared, options, tick)
        maxiter = options.maxiter or DEFAULT_MAXITER.get(options.method, self.default_maxiter)
        self.control = replace(self.control, maxiter=maxiter)
        self._implied: implied.ImpliedCorrection | None = None
        self._recursive: tuple[Solution, Recursive] | None = None
        needs_unit_weights = options.method != "newton" or options.feedback == "implied"
        if needs_unit_weights and prepared.facts.weighted_by_cell:
            raise OptionError(base.CELL_WEIGHTS)
        if options.feedback == "implied":
            self._refuse_unless_autoregressive()
        if options.feedback == "recursive":
            prepared.sample.calendar.require('feedback="recursive"')

    @classmethod
    def read_options(cls, prepared: Prepared, table: Table, **given: Any) -> LinearOptions:
        method, completion = one_of("method", given["method"], Method), given["completion"]
        if completion is not None and method not in ("alternating", "nuclear", completion):
            raise OptionError('`completion` goes with method="alternating" or method="nuclear".')
        if method == "soft-impute":
            completion = method
        completion = one_of("completion", completion or "em", Completion)
        penalty = _read_penalty(given["penalty"], method, completion)
        options = LinearOptions(
            **vars(base.read_shared(prepared, table, given, penalty)),
            method=method,
            completion=completion,
            feedback=one_of("feedback", given["feedback"], Feedback),
            curvature=one_of("curvature", given["curvature"], Curvature),
        )
        if options.additive == "joint" and method != "newton":
            raise OptionError(base.JOINT_NEEDS)
        if options.curvature == "observed" and method != "newton":
            raise OptionError('curvature="observed" needs method="newton".')
        if options.curvature == "observed" and options.feedback == "recursive":
            raise OptionError(
                'feedback="recursive" minimises nothing, so it has no curvature. Leave that out.'
            )
        if options.feedback in ("implied", "recursive") and (
            "b1" not in options.terms or options.bandwidth is not None
        ):
            raise OptionError(
                f'feedback="{options.feedback}" is a form of the bias term b1, and has no '
                "bandwidth. Leave `debias` and `bandwidth` at their defaults."
            )
        return options

    @classmethod
    def robust_choices(cls, prepared: Prepared, given: Mapping[str, Any]) -> dict[str, Any]:
        choices = super().robust_choices(prepared, given)
        if is_choice(given["method"], "newton"):
            choices["curvature"] = "observed"
        else:
            choices.pop("additive", None)
        wants_b1 = "b1" in read_terms(given["debias"]) and is_auto(given["bandwidth"])
        if prepared.spec.is_projection:
            has_lags = any(column.feedback == "outcome" for column in prepared.spec.columns)
            is_open = wants_b1 and not is_choice(given["curvature"], "observed")
            if is_open and has_lags and not prepared.sample.calendar.doubt:
                choices["feedback"] = "recursive"
        elif wants_b1 and can_imply(prepared):
            choices["feedback"] = "implied"
        feedback = choices.get("feedback") if is_default(given["feedback"]) else given["feedback"]
        if is_choice(feedback, "recursive"):
            choices.pop("curvature", None)
        return choices

    def _refuse_unless_autoregressive(self) -> None:
        spec = self.spec
        if not spec.outcome_lags:
            raise OptionError(
                'feedback="implied" works from the lags of the outcome, but '
                f'{spec.why_not_autoregressive()}, or use feedback="kernel".'
            )
        self.prepared.sample.calendar.require('feedback="implied"')

    def solve(self) -> Solution:
        problem, options = self.problem, self.options
        if not self.n_factors or options.method == "newton":
            return super().solve()

        start = None if options.start_params is None else self.padded(options.start_params)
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
                self.note_limit(threshold.UNSETTLED)
        solution = COMPLETING_SOLVERS[options.method](
            problem, self.n_factors, start, nu, self.control
        )
        if literal and solution.converged and self._distance_left(solution) > STALLED:
            self.note_limit(
                "BFGS stalled more than a standard error away from a zero gradient. Compare with "
                'method="newton".'
            )
        return solution

    def _distance_left(self, solution: Solution) -> float:
        """The length of a Gauss–Newton step, in standard errors."""
        fit = self.at(solution)
        gradient, variance = fit.score_sums, self.error_variance(fit)
        return float(np.sqrt(gradient @ invert(fit.information) @ gradient / variance))

    @classmethod
    def reads_copies(cls, options: LinearOptions) -> bool:
        return options.method == "newton" and options.feedback != "recursive"

    def recursive(self, solution: Solution) -> Recursive:
        if self._recursive is None or self._recursive[0] is not solution:
            found = Recursive.of(self.at(solution), self.prepared.problem, self.positions)
            self._recursive = solution, found
        return self._recursive[1]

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
                self.prepared.df_resid + self.prepared.n_added,
                self.problem.copies,
            )
            lags = self.spec.outcome_lags
            self._implied = implied.correct(start, fit.information, lags, weights)
            terms[:, 0] = self._implied.params - start
        if self.options.feedback == "recursive":
            terms[:, 0] = self.recursive(solution).shift
        return terms

    def extras(self, uncorrected: Solution, final: Solution) -> LinearExtras:
        if self._recursive:
            self.notes += projections.notes_on(self._recursive[1], self.spec)
        if self._implied is None:
            return LinearExtras()
        if not self._implied.has_root:
            self.warn_of(
                "no_root",
                "The implied feedback correction has no root, as happens near a unit root. The "
                "estimate is the closest point, and its standard errors are only a rough guide.",
            )
        return LinearExtras(self._implied.has_root)

    def refit(self, solution: Solution, params: Array) -> Solution:
        if not self.n_factors or self.options.method == "newton":
            return super().refit(solution, params)
        nu = solution.penalty if self.options.completion == "soft-impute" else None
        return profile.factors_at(self.problem, params, self.n_factors, nu)

    def sandwich(self, uncorrected: Solution, final: Solution) -> Sandwich:
        if self.options.feedback == "recursive":
            found = self.recursive(uncorrected)
            plain = self.sandwich_of(self.at(uncorrected), found.bread, found.residuals)
            variance = np.vdot(plain.scores, found.residuals) / self.prepared.df_resid
            gram = inner(self.problem.weigh(found.instruments), found.instruments)
            return replace(plain, design=found.instruments, classical=variance * gram)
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

    def _note_limits(self, solution: Solution, final: Solution) -> None:
        super()._note_limits(solution, final)
        if not (solution.completion_converged and final.completion_converged):
            name = "EM" if self.options.completion == "em" else "Soft-impute"
            self.note_limit(
                f"{name} stopped at its limit of 1,000 steps, so the estimates depend on that "
                'limit. The least-squares minimum may not exist; method="newton" always has one.'
            )

    @classmethod
    def gains(cls, search: Search, criterion: str, options: LinearOptions) -> Iterator[Gain]:
        if criterion == WHITENED:
            return whitening.gains(search.largest, search.tick)
        # Only the minimum matters here, and the default solver is the one that reaches it.
        options = options.with_default_solver()
        fits = (cls.candidate(search, r, options) for r in range(search.bound + 1))
        return search.observed_gains(estimator.ssr(solution) for estimator, solution in fits)

    @classmethod
    def corrections(cls, fit: LinearFit) -> list[str]:
        has_own = fit.n_factors or fit.spec.unit_effects
        if fit.options.feedback in ("implied", "recursive") and has_own:
            return [f"b1 ({fit.options.feedback})", *super().corrections(fit)]
        return super().corrections(fit)

    @classmethod
    def corrects_projection(cls, fit: LinearFit) -> bool:
        return fit.options.feedback == "recursive"

    @classmethod
    def risks(cls, fit: LinearFit) -> dict[str, str]:
        spec, risks = fit.spec, super().risks(fit)
        if "b1" in cls.corrections(fit) and spec.outcome_lags and not spec.is_projection:
            high = HIGH_BESIDE_UNIT_EFFECTS if spec.unit_effects else HIGH_PERSISTENCE
            remedy = 'feedback="implied"'
            if fit.facts.weighted_by_cell:  # which the implied correction cannot take
                remedy = f"bandwidth={2 * fit.bandwidth}"
            if spec.persistence(fit.params) >= high:
                risks["high persistence"] = remedy
            elif fit.facts.nobs <= FEW_PERIODS * fit.facts.shape[0]:
                risks["a lagged outcome on a short panel"] = remedy
        return risks

    @classmethod
    def describe(cls, fit: LinearFit) -> Description:
        found, options = super().describe(fit), fit.options
        found.settings["Method"] = found.rows["method"] = options.method
        if options.completion == "soft-impute" and fit.n_factors:
            found.settings["Method"] += f" (ν = {fit.uncorrected.penalty:.4g})"
        if options.curvature == "observed":
            weighted = ", weighted" if fit.facts.weighted else ""
            found.settings["Covariance"] = f"{fit.covariance.words}, observed curvature{weighted}"
        if options.feedback != "kernel":
            found.statistics["Bandwidth"], found.rows["bandwidth"] = "none", options.feedback
        return found
