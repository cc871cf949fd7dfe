"""Logit, probit and Poisson with interactive effects: solving and inference."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import special

from ife.errors import OptionError, listing
from ife.estimators.counting import residuals
from ife.estimators.counting.search import OBSERVED, SHORT, Gain, Search, per_parameter
from ife.estimators.shared.covariances import CovarianceEstimate
from ife.estimators.shared.factor import FactorEstimator, read_shared
from ife.estimators.shared.fit import Description, Fit, Tick, no_tick
from ife.estimators.shared.note import Note
from ife.estimators.shared.options import FactorOptions
from ife.estimators.shared.structure import Structure, build_structure
from ife.inference.covariance import Sandwich
from ife.inference.linearised import invert
from ife.inference.nonlinear import LinearisedIndex
from ife.inputs.prepared import Prepared
from ife.panel.table import Table
from ife.solvers.likelihoods import likelihood
from ife.solvers.likelihoods.families import Family
from ife.solvers.likelihoods.likelihood import IndexSolution, Likelihood
from ife.solvers.problem import Array, Solution, inner

# On a short panel, a Poisson count is lowered where the index diverges in this share of the rows.
RUNNING = 0.1
# With fewer observations per parameter, tests on a binary outcome with factors reject too often.
ENOUGH_PER_PARAMETER = 20


@dataclass(frozen=True, kw_only=True)
class GLMOptions(FactorOptions):
    """The effects are always joint, and there is one solver."""


@dataclass(frozen=True)
class GLMExtras:
    """Whether the likelihood has no maximum; and the log-likelihood of a perfect fit."""

    separated: bool
    saturated: float


GLMFit = Fit["GLMEstimator", GLMOptions, GLMExtras]


def log_likelihood(fit: GLMFit) -> float:
    return fit.extras.saturated - fit.ssr / 2


class GLMEstimator(FactorEstimator[GLMOptions, GLMExtras]):
    title = "Interactive Fixed Effects GLM"

    def __init__(self, prepared: Prepared, options: GLMOptions, tick: Tick = no_tick) -> None:
        super().__init__(prepared, options, tick)
        self._latest: LinearisedIndex | None = None
        if "serial" in self.options.terms:
            raise OptionError('The bias term "serial" is for linear models. Leave it out.')

    @classmethod
    def read_options(cls, prepared: Prepared, table: Table, **given: Any) -> GLMOptions:
        return GLMOptions(**vars(read_shared(prepared, table, given)))

    @property
    def is_joint(self) -> bool:
        return True

    @property
    def fits_constant(self) -> bool:
        return True

    @cached_property
    def likelihood(self) -> Likelihood:
        """The regressors stay projected, which only renames the effects. The outcome does not."""
        sample, problem = self.prepared.sample, self.problem
        data = np.concatenate([[sample.grid(sample.values[0])], problem.regressors])
        offset = np.zeros(sample.shape) if sample.offset is None else sample.grid(sample.offset)
        return Likelihood(replace(problem, data=data), Family(self.spec.family), offset)

    def at(self, solution: Solution) -> LinearisedIndex:
        assert isinstance(solution, IndexSolution)
        if self._latest is None or self._latest.solution is not solution:
            self._latest = LinearisedIndex(self.likelihood, solution)
        return self._latest

    def solve(self) -> IndexSolution:
        start = self.options.start_params
        if start is not None and self.spec.mean:
            start = np.append(start, self.likelihood.centre()[0])
        return likelihood.solve(self.likelihood, self.n_factors, start, self.control)

    @classmethod
    def fit(
        cls, prepared: Prepared, options: GLMOptions, tick: Tick = no_tick
    ) -> Fit[Self, GLMOptions, GLMExtras]:
        """Without additive effects, only the fit can tell whether the factors predict a constant
        outcome perfectly. Such units and periods are dropped, and the fit is repeated."""
        while True:
            estimator = cls(prepared, options, tick)
            solution, sample = estimator.solve(), prepared.sample
            running = estimator.running_cells(solution)
            units, periods = (2 * running.sum(axis=1 - s) > sample.counts[s] for s in (0, 1))
            kept = sample.without_constant_outcomes(
                prepared.spec.family != "poisson", units, periods
            )
            if kept is sample or not prepared.n_factors:
                return estimator.run(solution)
            prepared = Prepared(prepared.spec, kept)

    def running_cells(self, solution: IndexSolution) -> Array:
        """The observed cells whose index has no finite limit."""
        running = np.zeros_like(self.problem.mask)
        running.flat[solution.running] = True
        return running & self.problem.mask

    def bias_terms(self, solution: Solution) -> Array:
        fit = self.at(solution)
        sums = fit.bias_sums(fit.projection, self.options.terms, self.positions, self.bandwidth)
        # A coefficient without a limit has no bias to correct.
        finite, terms = np.delete(np.arange(len(sums)), fit.solution.diverging), np.zeros_like(sums)
        terms[finite] = invert(fit.information[np.ix_(finite, finite)]) @ sums[finite]
        return terms

    def refit(self, solution: Solution, params: Array) -> Solution:
        assert isinstance(solution, IndexSolution)
        return likelihood.refit(self.likelihood, solution, params, self.control)

    def sandwich_of(self, fit: LinearisedIndex, bread: Array, design: Array) -> Sandwich:
        scores = fit.scores
        if self.n_factors and not (fit.family.is_binary or self.options.covariance.leverage):
            # The largest flows carry most of the variance, and the factors fit them most closely.
            # So each score is inflated by its own leverage, in place of the common factor n/df.
            # The cluster jackknife allows for leverage itself.
            average = self.prepared.df_resid / self.prepared.sample.size
            left = np.maximum(1 - fit.curvature * sum(fit.leverages), 0.1)
            scores = scores * np.sqrt(average / left)
        classical = inner(design * fit.curvature * self.problem.weights, design)
        return Sandwich(bread, design, scores, classical, fit.periods, fit.units.basis)

    def sandwich(self, uncorrected: Solution, final: Solution) -> Sandwich:
        fit = self.at(final)
        return self.sandwich_of(fit, invert(fit.information), fit.regressors)

    def covariance(self, uncorrected: Solution, final: Solution) -> CovarianceEstimate:
        """Perfectly predicted cells have no residual, which would make a diverging coefficient
        look precise. Its variance is raised so that its interval covers zero."""
        found, fit = super().covariance(uncorrected, final), self.at(final)
        diverging = fit.solution.diverging[fit.solution.diverging < self.n_params]
        found.matrix[diverging, diverging] += (10 * final.params[diverging]) ** 2
        return found

    def structure(self, final: Solution) -> Structure:
        assert isinstance(final, IndexSolution)
        # What the factor structure shares with the additive effects is moved to those.
        known_factors, known_loadings = self.problem.known_factors, self.problem.known_loadings
        on_factors = np.linalg.pinv(known_factors) @ final.factors
        factors = final.factors - known_factors @ on_factors
        on_loadings = np.linalg.pinv(known_loadings) @ final.loadings
        extra = (
            final.unit_effects + final.loadings @ on_factors.T,
            final.period_effects + factors @ on_loadings.T,
            float(final.params[self.n_params :].sum()),
        )
        combination = np.concatenate([[0.0], -final.params[: self.n_params]])
        loadings = final.loadings - known_loadings @ on_loadings
        return build_structure(self.prepared, combination, loadings, factors, extra)

    def ssr(self, solution: Solution) -> float:
        """The deviance."""
        return 2 * self.at(solution).half_deviance

    def factor_grid(self, solution: Solution) -> Array:
        return residuals.standardised_residuals(self.likelihood, self.at(solution).index)

    def extras(self, uncorrected: Solution, final: Solution) -> GLMExtras:
        assert isinstance(uncorrected, IndexSolution)
        running = self.running_cells(uncorrected)
        causes = likelihood.separating(self.likelihood, uncorrected, self.control)
        names = [self.spec.names[at] for at in causes if at < self.n_params]
        if names:
            followers = [at for at in uncorrected.diverging if at not in causes]
            text = (
                f"Separation: {listing(names)} predicts outcomes perfectly, so its coefficient "
                "is infinite. A ridge of order 1/n keeps it finite, but its size means nothing and "
                "its standard error is set to ten times that. Drop it, with the rows it predicts."
            )
            if any(at < self.n_params for at in followers):
                text += " Other coefficients grow with it, and are treated alike."
            self.warn_of("separating_regressor", text)
        elif running.any():
            units = self.prepared.sample.unit_labels[np.argsort(-running.sum(axis=1))[:1]]
            text = (
                f"Separation: the likelihood has no maximum, since the index of {running.sum():,} "
                f"observations diverges, most often in {self.spec.unit} {listing(units)}. A ridge "
                "of order 1/n keeps the estimate finite; the effects or factors there mean nothing."
            )
            if uncorrected.drifting:
                text += (
                    " The factors are the cause, but some coefficients follow them, and so depend "
                    "on the ridge. Use fewer factors."
                )
            self.warn_of("separation", text)
        elif len(uncorrected.running):
            self.warn_of(
                "diverging_imputed",
                "The factors diverge on missing cells, so the likelihood has no maximum. A ridge "
                "of order 1/n keeps the estimate finite. Do not rely on imputed values.",
            )
        outcome = self.likelihood.problem.data[0]
        perfect = special.xlogy(outcome, outcome) - outcome - special.gammaln(outcome + 1)
        is_binary = self.likelihood.family.is_binary
        saturated = 0.0 if is_binary else np.vdot(perfect, self.problem.weights)
        return GLMExtras(bool(len(uncorrected.running)), float(saturated))

    def lacks_optimum(self, solution: Solution) -> bool:
        """In a large binary panel some unit is nearly always separated, which leaves β sound."""
        assert isinstance(solution, IndexSolution)
        if len(solution.diverging):  # a regressor is the cause, with any number of factors
            return False
        harmless = 0 if self.likelihood.family.is_binary else RUNNING * self.prepared.sample.size
        is_separated = bool(self.running_cells(solution).sum() > harmless)
        return solution.drifting or (is_separated and per_parameter(self.prepared) < SHORT)

    def _note_limits(self, solution: Solution, final: Solution) -> None:
        super()._note_limits(solution, final)
        is_small = per_parameter(self.prepared) < ENOUGH_PER_PARAMETER
        if self.n_factors and self.likelihood.family.is_binary and is_small:
            text = (
                "The panel is small for a binary outcome with factors, so some bias outlasts the "
                "correction, and 5% tests can reject 10% to 20% of the time. Trust only estimates "
                "that are several standard errors from zero."
            )
            self.notes.append(Note("small_binary_panel", text))

    def failure(self, solution: Solution) -> str:
        assert isinstance(solution, IndexSolution)
        if len(solution.diverging):
            return "a regressor predicts outcomes perfectly"
        return super().failure(solution)

    @classmethod
    def spectrum_grid(cls, search: Search, options: GLMOptions) -> Array:
        """Spare factors would separate the outcomes, so this is from a fit without any."""
        estimator, solution = cls.candidate(search, 0, options)
        return estimator.factor_grid(solution)

    @classmethod
    def gains(cls, search: Search, criterion: str, options: GLMOptions) -> Iterator[Gain]:
        """Add a factor for as long as one would pay in a linear fit to the residuals."""
        estimator = cls(search.prepared(0), options, search.tick)
        whitened = partial(residuals.whitened_gain, calendar=search.largest.sample.calendar)
        gain = residuals.observed_gain if criterion == OBSERVED else whitened
        indices = likelihood.rough_indices(estimator.likelihood, estimator.control)
        return residuals.gains(estimator.likelihood, indices, gain)

    @classmethod
    def corrections(cls, fit: GLMFit) -> list[str]:
        has_own = fit.n_factors or fit.spec.unit_effects
        applies = {
            "b1": has_own and fit.bandwidth,
            "b2": fit.n_factors or fit.spec.period_effects,
            "b3": has_own,
        }
        return [term for term in fit.options.terms if applies[term] and fit.spec.names]

    @classmethod
    def describe(cls, fit: GLMFit) -> Description:
        found = super().describe(fit)
        found.statistics["Family"] = fit.spec.family
        found.statistics["Log-likelihood"] = f"{log_likelihood(fit):.2f}"
        return found
