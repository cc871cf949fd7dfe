"""The steps that factor regressions share: solve, correct, refit, take the covariance."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from ife.errors import OptionError, listing
from ife.estimators.counting.search import Count, Gain, Search, choose
from ife.estimators.shared import covariances, unidentified
from ife.estimators.shared.covariances import CovarianceEstimate
from ife.estimators.shared.fit import Description, Estimator, Fit, Signs, Tick, no_tick
from ife.estimators.shared.note import Note, if_exact, limit, of_projection, warning
from ife.estimators.shared.options import (
    FactorOptions,
    Procedure,
    is_auto,
    is_default,
    read_start,
    read_terms,
)
from ife.estimators.shared.structure import Structure
from ife.inference.absorption import NEARLY_ABSORBED, Absorption
from ife.inference.bias import TERMS, default_bandwidth
from ife.inference.covariance import Sandwich
from ife.inference.linearised import Linearised
from ife.inference.nonlinear import LinearisedIndex
from ife.inference.serial import excess_autocorrelation
from ife.inputs.arguments import flag, one_of, read_seed, whole_number
from ife.inputs.prepared import Prepared
from ife.panel.table import Table
from ife.solvers.grids.grams import RowRegression
from ife.solvers.least_squares.surface import imputed_ratio
from ife.solvers.problem import Array, Control, Problem, Solution

# Serial correlation is noted from this size, and this many standard errors.
NOTABLE_AUTOCORRELATION, CLEAR = 0.1, 3.0

OptionsT = TypeVar("OptionsT", bound=FactorOptions)
ExtrasT = TypeVar("ExtrasT")
FactorFit = Fit["FactorEstimator[Any, Any]", FactorOptions, object]


def read_shared(prepared: Prepared, table: Table, given: Mapping[str, Any]) -> FactorOptions:
    use_t, bandwidth, maxiter = given["use_t"], given["bandwidth"], given["maxiter"]
    covariance = covariances.read_covariance(
        given["cov_type"], given["cov_kwds"], prepared, table, given["procedure"] == "robust"
    )
    return FactorOptions(
        procedure=given["procedure"],
        chosen=given["chosen"],
        covariance=covariance,
        use_t=covariance.leverage if use_t is None else flag("use_t", use_t),
        terms=read_terms(given["debias"]),
        bandwidth=None if is_auto(bandwidth) else whole_number("bandwidth", bandwidth),
        start_params=read_start(given["start_params"], prepared.spec.names),
        maxiter=None if maxiter is None else whole_number("maxiter", maxiter, 1),
        seed=read_seed(given["seed"]),
        progress=bool(given["progress"]),
    )


class FactorEstimator(Estimator, Generic[OptionsT, ExtrasT]):
    """One model on one prepared sample, with one set of options."""

    title: ClassVar[str]
    default_maxiter = 500

    def __init__(self, prepared: Prepared, options: OptionsT, tick: Tick = no_tick) -> None:
        self.prepared, self.options, self.spec = prepared, options, prepared.spec
        self.n_factors, self.n_params = prepared.n_factors, len(prepared.spec.regressors)
        self.positions = prepared.sample.calendar.positions
        self.control = Control(options.maxiter or self.default_maxiter, tick)
        self.notes: list[Note] = []
        self.bandwidth = self._bandwidth()

    @classmethod
    def robust_choices(cls, prepared: Prepared, given: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that suit this model and go with those that the user gave."""
        keywords = given["cov_kwds"]
        has_groups = isinstance(keywords, Mapping) and "groups" in keywords
        # One-step feedback is consistent only with uncorrelated errors, which need no clusters.
        is_one_step = prepared.spec.has_feedback and not prepared.spec.is_projection
        return {"cov_type": "cluster"} if has_groups or not is_one_step else {}

    @classmethod
    def with_procedure(cls, prepared: Prepared, given: Mapping[str, Any]) -> dict[str, Any]:
        """`fit`'s arguments, with the procedure's choices in place of the defaults."""
        procedure = one_of("procedure", given["procedure"], Procedure)
        choices = cls.robust_choices(prepared, given) if procedure == "robust" else {}
        choices = {name: value for name, value in choices.items() if is_default(given[name])}
        chosen = tuple(f"{name}={value!r}".replace("'", '"') for name, value in choices.items())
        return {**given, **choices, "procedure": procedure, "chosen": chosen}

    def _bandwidth(self) -> int:
        options, sample = self.options, self.prepared.sample
        if "serial" in options.terms and self.spec.has_feedback:
            raise OptionError(
                'The bias term "serial" needs strictly exogenous regressors. With a lagged outcome '
                "and serially correlated errors no correction helps: add lags instead."
            )
        if not options.kernel_terms:
            return 0
        bandwidth = options.bandwidth
        if bandwidth is None:
            needed = self.spec.has_feedback or "serial" in options.kernel_terms
            bandwidth = default_bandwidth(sample.size, sample.shape[0]) if needed else 0
        covariances.refuse_long_bandwidth("bandwidth", bandwidth, self.prepared)
        return bandwidth

    @property
    @abstractmethod
    def is_joint(self) -> bool:
        """Whether the additive effects are estimated with the rest, rather than projected out."""

    @property
    def fits_constant(self) -> bool:
        """Whether an overall mean needs a coefficient, or centring the data has dealt with it."""
        return bool(self.n_factors)

    @cached_property
    def problem(self) -> Problem:
        """The outcome and the regressors, with the effects as known columns if they are joint."""
        problem = self.prepared.problem
        data = problem.data[: 1 + self.n_params]
        if not self.is_joint:
            factors, loadings = problem.known_factors[:, :0], problem.known_loadings[:, :0]
            return replace(problem, data=data, known_factors=factors, known_loadings=loadings)
        problem = problem.with_data(data)
        return problem.with_constant() if self.spec.mean and self.fits_constant else problem

    def padded(self, params: Array) -> Array:
        """The user's coefficients, with a zero for a constant that is estimated jointly."""
        return np.concatenate([params, np.zeros(self.problem.n_regressors - len(params))])

    @abstractmethod
    def at(self, solution: Solution) -> Linearised | LinearisedIndex:
        """The scores and projections at a solution."""

    @abstractmethod
    def solve(self) -> Solution:
        """β̂, with its factors and loadings."""

    @abstractmethod
    def bias_terms(self, solution: Solution) -> Array:
        """Each of `TERMS`' share of the correction, (K, 4)."""

    @abstractmethod
    def refit(self, solution: Solution, params: Array) -> Solution:
        """The factors and loadings at other coefficients."""

    @abstractmethod
    def sandwich(self, uncorrected: Solution, final: Solution) -> Sandwich: ...

    @abstractmethod
    def structure(self, final: Solution) -> Structure: ...

    @abstractmethod
    def ssr(self, solution: Solution) -> float: ...

    @abstractmethod
    def factor_grid(self, solution: Solution) -> Array:
        """The grid in which factors are counted, zero on missing cells."""

    @abstractmethod
    def extras(self, uncorrected: Solution, final: Solution) -> ExtrasT: ...

    @classmethod
    @abstractmethod
    def gains(cls, search: Search, criterion: str, options: OptionsT) -> Iterable[Gain]:
        """What each further factor gains, by `ic_observed` or `ic_whitened`."""

    @classmethod
    @abstractmethod
    def corrections(cls, fit: Any) -> list[str]:
        """The bias terms that apply to a fit, among those asked for, in words."""

    @classmethod
    def fit(
        cls, prepared: Prepared, options: OptionsT, tick: Tick = no_tick
    ) -> Fit[Self, OptionsT, ExtrasT]:
        return cls(prepared, options, tick).run()

    @classmethod
    def count(cls, search: Search, criterion: str, options: OptionsT) -> Count:
        if not search.bound:
            return Count(n_factors=0, bound=0)
        return choose(
            cls.gains(search, criterion, options.uncorrected()), search.bound_of(criterion)
        )

    @classmethod
    def fit_with_own_count(cls, prepared: Prepared, options: OptionsT, tick: Tick) -> Any:
        """The fit for `factors(auto)`, where these options have a count of their own; or None."""
        return None

    @classmethod
    def second_choice(cls, fit: Any, refusal: OptionError) -> Any:
        """Another fit, where the procedure's own choice and not the user's caused a refusal."""
        raise refusal

    @classmethod
    def candidate(cls, search: Search, n_factors: int, options: OptionsT) -> tuple[Self, Solution]:
        estimator = cls(search.prepared(n_factors), options, search.tick)
        return estimator, search.checked(estimator.solve())

    @classmethod
    def spectrum_grid(cls, search: Search, options: OptionsT) -> Array:
        """The grid whose eigenvalues the spectral criteria read."""
        estimator, solution = cls.candidate(search, search.bound, options)
        return estimator.factor_grid(solution)

    @classmethod
    def describe(cls, fit: Any) -> Description:
        found = Description(
            title=cls.title,
            settings={
                "Additive effects": fit.spec.effects_in_words,
                "Bias corrections": ", ".join(cls.corrections(fit)) or "none",
                "Covariance": fit.covariance_words,
                "Method": "newton",
            },
            statistics={
                "Factors (R)": f"{fit.n_factors}",
                "Bandwidth": f"{fit.bandwidth}",
                "Df residuals": f"{fit.facts.df_resid}",
            },
            rows={"n_factors": fit.n_factors, "bandwidth": fit.bandwidth, "method": "newton"},
        )
        if fit.options.procedure == "robust":
            chosen = list(fit.options.chosen)
            if fit.options.covariance.leverage:
                chosen.append("leverage-adjusted scores")
            if fit.options.use_t:
                chosen.append(f"t tests on {fit.df_inference:,} degrees of freedom")
            if fit.options.use_t and (own := fit.covariance.degrees) is not None:
                chosen[-1] += f" ({own.min():.0f} for {fit.spec.names[own.argmin()]!r})"
            words = ", ".join(chosen) or "the defaults"
            found.remarks.append(f"The robust procedure chose {words}.")
        return found

    @classmethod
    def corrects_projection(cls, fit: Any) -> bool:
        return False

    @classmethod
    def doubts(cls, fit: Any) -> list[Note]:
        has_own = fit.n_factors or fit.spec.unit_effects
        if not (fit.spec.is_projection and has_own) or cls.corrects_projection(fit):
            return []
        # One step ahead and without feedback, it is as sound as the same model in lags.
        is_grave = fit.spec.steps_ahead > 1 or fit.spec.has_feedback
        return [of_projection(warns=is_grave and fit.options.procedure == "robust")]

    @classmethod
    def reads_copies(cls, options: OptionsT) -> bool:
        """Whether `corrected` allows for rows that stand for several units: `Problem.copies`."""
        return False

    def failure(self, solution: Solution) -> str:
        """Why a solution cannot stand as a resampled estimate; empty where it can."""
        return "" if solution.converged else "the solver did not converge"

    def lacks_optimum(self, solution: Solution) -> bool:
        """Whether the factors run away so badly that a count must not choose them."""
        return False

    def correction(self, solution: Solution) -> Array:
        if self.options.terms and len(solution.params):
            return self.bias_terms(solution)
        return np.zeros((len(solution.params), len(TERMS)))

    def absorption(self, solution: Solution) -> Absorption:
        """What the effects and the factors leave of the regressors."""
        return self.at(solution).absorption

    def covariance(self, uncorrected: Solution, final: Solution) -> CovarianceEstimate:
        sandwich = self.sandwich(uncorrected, final)
        sandwich = replace(sandwich, bread=sandwich.bread[: self.n_params])
        found = covariances.compute(sandwich, self.options.covariance, self.prepared)
        self.notes += covariances.notes_on(found, sandwich, self.options.covariance, self.prepared)
        return found

    def with_covariance(self, fit: Fit[Any, OptionsT, ExtrasT]) -> Fit[Any, OptionsT, ExtrasT]:
        """The same estimate under this estimator's choice of covariance."""
        absorption = self.absorption(fit.uncorrected)
        covariance = self._widened_covariance(fit.uncorrected, fit.final, absorption)
        notes = [note for note in fit.notes if note.code not in covariances.CODES]
        notes += [note for note in self.notes if note.code in covariances.CODES]
        return replace(fit, options=self.options, covariance=covariance, notes=tuple(notes))

    def _widened_covariance(
        self, uncorrected: Solution, final: Solution, absorption: Absorption
    ) -> CovarianceEstimate:
        found, params = self.covariance(uncorrected, final), final.params[: self.n_params]
        variance = max(self.prepared.facts.within_ss, 1e-300)
        return replace(found, matrix=absorption.widened(found.matrix, params, variance))

    def own_regressions(self, solution: Solution) -> RowRegression:
        """Each unit's regression on the factors and on all its additive terms."""
        return self.at(solution).units

    def signs(self, final: Solution) -> Signs:
        if self.prepared.sample.calendar.doubt or not self.n_params:
            return Signs()
        scores, units = self.at(final).scores, self.own_regressions(final)
        size, statistic = excess_autocorrelation(scores, units, self.positions)
        return Signs(
            size if abs(size) > NOTABLE_AUTOCORRELATION and abs(statistic) > CLEAR else 0.0
        )

    def corrected(self) -> tuple[Solution, Array]:
        """β̂'s solution and the corrected coefficients, with nothing else that a fit finds."""
        solution = self.solve()
        return solution, (solution.params + self.correction(solution).sum(axis=1))[: self.n_params]

    @classmethod
    def compared(cls, fit: Any) -> Any:
        """The fit, with a warning where another, sounder fit of the same model contradicts it."""
        return fit

    def natural_starts(self) -> dict[str, Array | None]:
        """The starts that `check_starts` always tries."""
        return {"zero": np.zeros(self.n_params)}

    def run(self, solution: Solution | None = None) -> Fit[Self, OptionsT, ExtrasT]:
        """The whole fit, or the rest of it where β̂ is given."""
        solution = self.solve() if solution is None else solution
        terms, ssr = self.correction(solution), self.ssr(solution)
        absorption = self.absorption(solution)
        final = (
            self.refit(solution, solution.params + terms.sum(axis=1)) if terms.any() else solution
        )
        covariance = self._widened_covariance(solution, final, absorption)
        extras = self.extras(solution, final)
        self._note_limits(solution, final)
        lost = unidentified.lost_terms(absorption, self.spec.names)
        self.notes += unidentified.warnings_of(lost, self.spec)
        self._note_near_absorption(absorption)
        self._note_doubts(ssr, final.params, covariance.matrix)
        return Fit(
            estimator=type(self),
            options=self.options,
            spec=self.spec,
            facts=self.prepared.facts,
            sample=self.prepared,
            params=final.params[: self.n_params],
            covariance=covariance,
            uncorrected=solution,
            final=final,
            bias_terms=terms[: self.n_params],
            bandwidth=self.bandwidth,
            structure=self.structure(final),
            ssr=ssr,
            imputed_ratio=imputed_ratio(self.problem.mask, solution.loadings, solution.factors),
            notes=tuple(dict.fromkeys(self.notes)),
            unidentified=lost,
            extras=extras,
            signs=self.signs(final),
        )

    def warn_of(self, code: str, text: str) -> None:
        self.notes.append(warning(code, text))

    def note_limit(self, text: str) -> None:
        self.notes.append(limit(text))

    def _note_limits(self, solution: Solution, final: Solution) -> None:
        if not self.prepared.additive.converged:
            self.note_limit("Projecting out the additive effects stopped at its limit.")
        if not solution.converged:
            self.note_limit(
                f"The solver did not converge (maxiter={self.control.maxiter}). Raise maxiter, "
                "use fewer factors, or keep the default method and penalty."
            )
        elif not final.converged:
            self.note_limit("Fitting the factors at the corrected estimate did not converge.")

    def _note_near_absorption(self, absorption: Absorption) -> None:
        totals = self.problem.weighted_regressors.sum(axis=(1, 2))
        centred = absorption.around_means(totals / np.sqrt(self.problem.weights.sum()))
        weak = centred.involved(NEARLY_ABSORBED, 0.1) & ~absorption.lost
        if names := np.compress(weak[: self.n_params], self.spec.names).tolist():
            what = listing(names) if len(names) == 1 else f"a combination of {listing(names)}"
            self.warn_of(
                "nearly_absorbed",
                f"The factors all but absorb {what}: under {NEARLY_ABSORBED:.2%} of the "
                "variation is left. The coefficient is weakly identified; see check_starts().",
            )

    def _note_doubts(self, ssr: float, params: Array, covariance: Array) -> None:
        if exact := if_exact(ssr, self.prepared.facts.within_ss):
            self.notes += exact
        elif not (np.isfinite(params).all() and np.isfinite(covariance).all()):
            self.warn_of(
                "not_finite",
                "Some estimates are not finite: the computation overflowed. Rescale the variables "
                "or use fewer factors.",
            )
