"""The estimator behind `IFE`: corrected least squares, or the fixed-T equations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ife.errors import DataError, OptionError, warn
from ife.estimators.least_squares import fixed_t
from ife.estimators.least_squares.fixed_t import NAME, FixedT
from ife.estimators.least_squares.linear import (
    LinearEstimator,
    LinearExtras,
    LinearFit,
    LinearOptions,
)
from ife.estimators.shared import covariances
from ife.estimators.shared.covariances import CovarianceEstimate
from ife.estimators.shared.fit import Description, Fit, Signs, Tick, no_tick
from ife.estimators.shared.note import Note, warning
from ife.estimators.shared.options import is_default, read_terms
from ife.inference.bias import TERMS
from ife.inference.linearised import invert
from ife.inputs.prepared import Prepared
from ife.panel.table import Table
from ife.solvers.least_squares.surface import imputed_ratio
from ife.solvers.problem import Array, Solution

IMPLIED = 'feedback="implied"'
# With fewer units than this, tests take the t law by default.
MANY_UNITS = 50
# `factors(auto)` adds a factor while the tests for a missing one reject at this level.
COUNT_LEVEL = 0.1


def _unsuited(options: LinearOptions, given: Mapping[str, Any]) -> list[str]:
    """The user's own arguments that have no meaning beside the fixed-T equations."""
    is_chosen = 'curvature="observed"' in options.chosen
    is_set = {
        "method": options.method != "newton",
        "debias": options.terms != read_terms(True),
        "bandwidth": options.bandwidth is not None,
        "additive": options.additive == "project" and not is_default(given["additive"]),
        "xi": given["xi"] is not None,
        "curvature": options.curvature == "observed" and not is_chosen,
        "leverage": bool((given["cov_kwds"] or {}).get("leverage")),
    }
    return [name for name, is_given in is_set.items() if is_given]


def _as_fixed_t(options: LinearOptions, use_t: bool | None, n_units: int) -> LinearOptions:
    """The options without what the robust procedure chose for a correction of least squares."""
    kept = [text for text in options.chosen if text.startswith(("cov_type", "feedback"))]
    has_few = options.covariance.kind == "cluster" or n_units < MANY_UNITS
    return replace(
        options,
        feedback="fixed-t",
        additive="joint",
        xi="local",
        curvature="expected",
        covariance=replace(options.covariance, leverage=False),
        use_t=has_few if use_t is None else options.use_t,
        chosen=tuple(NAME if text == IMPLIED else text for text in kept),
    )


def _as_implied(options: LinearOptions) -> LinearOptions:
    chosen = tuple(IMPLIED if text == NAME else text for text in options.chosen)
    return replace(options, feedback="implied", curvature="observed", chosen=chosen)


class AnyLengthEstimator(LinearEstimator):
    """Least squares is the equations' start, and remains the fit's uncorrected estimate."""

    def __init__(self, prepared: Prepared, options: LinearOptions, tick: Tick = no_tick) -> None:
        self.is_fixed_t = options.feedback == "fixed-t"
        if self.is_fixed_t:
            if reason := fixed_t.obstacle(prepared, options.covariance):
                raise OptionError(f"{NAME} {reason}.")
            prepared.sample.calendar.require(NAME)
        super().__init__(prepared, options, tick)
        self._solved: FixedT | None = None

    @classmethod
    def read_options(cls, prepared: Prepared, table: Table, **given: Any) -> LinearOptions:
        options = super().read_options(prepared, table, **given)
        unsuited, is_named = _unsuited(options, given), options.feedback == "fixed-t"
        if is_named and unsuited:
            raise OptionError(
                f"{NAME} solves equations of its own, with the effects among them, so "
                f"`{unsuited[0]}` has no meaning beside it. Leave that at its default."
            )
        is_open = IMPLIED in options.chosen and not unsuited
        if is_named or (is_open and fixed_t.is_wanted(prepared, options.covariance)):
            return _as_fixed_t(options, given["use_t"], prepared.sample.shape[0])
        return options

    @classmethod
    def fit(
        cls, prepared: Prepared, options: LinearOptions, tick: Tick = no_tick
    ) -> Fit[Self, LinearOptions, LinearExtras]:
        try:
            return super().fit(prepared, options, tick)
        except fixed_t.Unsolved:
            if NAME not in options.chosen:
                raise
        fit = super().fit(prepared, _as_implied(options), tick)
        text = f"The equations of {NAME} could not be solved, so this is the implied correction."
        return replace(fit, notes=(*fit.notes, warning("fixed_t_unsolved", text)))

    @classmethod
    def second_choice(cls, fit: LinearFit, refusal: OptionError) -> LinearFit:
        if NAME not in fit.options.chosen or NAME not in str(refusal):
            raise refusal
        warn(
            f"The robust procedure chose {NAME}, which does not allow this. So this is from the "
            "implied correction, whose estimates differ, and are biased on so short a panel."
        )
        return cls.fit(fit.prepared, _as_implied(fit.options))

    @classmethod
    def fit_with_own_count(
        cls, prepared: Prepared, options: LinearOptions, tick: Tick
    ) -> LinearFit | None:
        if options.feedback != "fixed-t":
            return None
        bound, estimator = fixed_t.factor_bound(prepared), cls(prepared, options, tick)
        solved = estimator.solved(estimator.solve())
        while solved.enough_factors < COUNT_LEVEL and estimator.n_factors < bound:
            try:
                larger = cls(prepared.with_factors(estimator.n_factors + 1), options, tick)
                solved, estimator = larger.solved(larger.solve()), larger
            except (DataError, OptionError):
                break
        if solved.enough_factors < fixed_t.NOTE_LEVEL and not solved.is_empty:
            estimator.warn_of(
                "count_at_bound",
                f"With R = {estimator.n_factors} the errors are still correlated over time, and "
                "factors(auto) can take no more here. The estimates may be biased. Add a lag of "
                "the outcome, or regressors.",
            )
        words = f"tests for a missing one at the {COUNT_LEVEL:.0%} level, from 0 to {bound}"
        return replace(estimator.run(solved.start), criterion="auto", selection=words)

    @classmethod
    def reads_copies(cls, options: LinearOptions) -> bool:
        return options.feedback != "fixed-t" and super().reads_copies(options)

    def solved(self, start: Solution) -> FixedT:
        if self._solved is None or self._solved.start is not start:
            tick = self.control.tick
            self._solved = FixedT(self.prepared, self.problem, start, self.options, tick)
        return self._solved

    def bias_terms(self, solution: Solution) -> Array:
        if not self.is_fixed_t:
            return super().bias_terms(solution)
        terms = np.zeros((len(solution.params), len(TERMS)))
        terms[:, 0] = self.solved(solution).params - solution.params
        return terms

    def refit(self, solution: Solution, params: Array) -> Solution:
        if not self.is_fixed_t:
            return super().refit(solution, params)
        return self.solved(solution).solution()

    def covariance(self, uncorrected: Solution, final: Solution) -> CovarianceEstimate:
        if not self.is_fixed_t:
            return super().covariance(uncorrected, final)
        found = self.solved(uncorrected).covariance()
        # A score test stands few clusters as well as adjusted scores do.
        choice, fit = replace(self.options.covariance, leverage=True), self.at(uncorrected)
        sandwich = self.sandwich_of(fit, invert(fit.information)[: self.n_params], fit.residuals)
        self.notes += covariances.notes_on(found, sandwich, choice, self.prepared)
        return found

    def with_covariance(self, fit: LinearFit) -> LinearFit:
        if not self.is_fixed_t:
            return super().with_covariance(fit)
        self.notes += [note for note in fit.notes if note.code == "count_at_bound"]
        return replace(self.run(fit.uncorrected), criterion=fit.criterion, selection=fit.selection)

    def signs(self, final: Solution) -> Signs:
        return Signs() if self.is_fixed_t else super().signs(final)

    def run(self, solution: Solution | None = None) -> Fit[Self, LinearOptions, LinearExtras]:
        fit = super().run(solution)
        if not self.is_fixed_t:
            return fit
        solved, final = self.solved(fit.uncorrected), fit.final
        return replace(
            fit,
            curve=solved.curve,
            extras=LinearExtras(solved.has_root),
            imputed_ratio=imputed_ratio(self.problem.mask, final.loadings, final.factors),
            notes=(*fit.notes, *solved.notes()),
        )

    @classmethod
    def corrections(cls, fit: LinearFit) -> list[str]:
        return super().corrections(fit) if fit.curve is None else ["fixed-T equations"]

    @classmethod
    def doubts(cls, fit: LinearFit) -> list[Note]:
        if fit.curve is not None:
            return list(fixed_t.doubts(fit))
        has_bias = fit.n_factors or fit.spec.unit_effects
        if not (IMPLIED in fit.options.chosen and has_bias and fixed_t.is_short(fit.facts)):
            return super().doubts(fit)
        text = (
            "On a panel of this shape the implied correction leaves a bias, and tests over-reject. "
            "The model, its size or its options kept the robust procedure from the remedy: "
            f"fit({NAME}) takes it, or says why it cannot."
        )
        return [Note("implied_on_short_panel", text), *super().doubts(fit)]

    @classmethod
    def describe(cls, fit: LinearFit) -> Description:
        found = super().describe(fit)
        if fit.curve is not None:
            found.remarks.extend(fixed_t.remarks(fit))
        return found
