"""The counterfactual from a likelihood with factors and persistent errors, and its inference."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import stats

from ife.errors import OptionError
from ife.estimators.counterfactual.analytic import Pooled, Sandwich
from ife.estimators.counterfactual.inference import Inference, Parametric
from ife.estimators.counterfactual.methods import KINDS, Method
from ife.estimators.shared.fit import Fit, Tick
from ife.estimators.shared.note import Note, if_exact, warning
from ife.estimators.shared.structure import Structure
from ife.solvers.counterfactual.forecasts import Blend, ForecastImputation, Forecasts
from ife.solvers.counterfactual.path_covariance import distinct_rows
from ife.solvers.counterfactual.predictable_cells import Needs
from ife.solvers.counterfactual.untreated_fit import Imputation, Split
from ife.solvers.grids.ranks import row_ranks
from ife.solvers.problem import Array

# The most period coefficients, which are solved for together; and the most entries in the
# covariances of the cells that units lack.
MOST_COEFFICIENTS, MOST_ENTRIES = 2_500, 100_000_000
# Every fit forecasts this many periods before each spell, and warns below this p-value.
CHECKED_PERIODS, CHECK_LEVEL = 3, 0.01


class LastGap(NamedTuple):
    pvalue: float
    steps: int
    size: float


class Unsuited(OptionError):
    """The likelihood cannot take this model, though least squares may."""

    def __init__(self, why: str) -> None:
        super().__init__(f'method="likelihood" cannot be used: {why}. Use method="ife".')
        self.why = why

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.why,)


class Likelihood(Method):
    """Each unit's untreated path forecasts its treated cells, and donors correct the forecast."""

    in_tables, for_few, for_many, for_unequal = "likelihood", Pooled, Sandwich, Sandwich

    def needs(self, n_factors: int) -> Needs:
        """Loadings have a prior, so they ask for no cells."""
        return Needs(0, self.options.min_untreated or 1)

    def settled(self, tick: Tick) -> tuple[Self, None]:
        if why := self._unsuited_options():
            raise Unsuited(why)
        is_averaged = isinstance(self.prepared.spec.n_factors, str)
        panel = self.with_options(is_averaged=is_averaged).imputable_part(self.prepared.n_factors)
        if why := panel._unsuited_cells(panel.cells(panel.untreated)):
            raise Unsuited(why)
        return panel, None

    def _unsuited_options(self) -> str:
        if not self.problem.known_loadings.size:
            return "it takes units to be independent given period effects, which the formula lacks"
        if self.options.penalty is not None:
            return "it has no penalty to set"
        kind = KINDS.get(self.options.covariance.kind, Inference)
        if issubclass(kind, Parametric):
            return f'it has no cov_type="{kind.name}", and takes "pooled" for few treated units'
        return ""

    def _unsuited_cells(self, training: Array) -> str:
        if (count := self.problem.known_loadings.shape[1] * len(training.T)) > MOST_COEFFICIENTS:
            return f"it takes at most {MOST_COEFFICIENTS:,} period effects, and there are {count:,}"
        if (distinct_rows(~training)[0].sum(axis=1) ** 2).sum() > MOST_ENTRIES:
            return "the units lack too many cells, in too many patterns, to hold in memory"
        if (lacking := ~self._is_determined(training)).any():
            unit = self.sample.unit_labels[lacking.argmax()]
            return f"the untreated periods of {unit} do not determine all of its slopes"
        if training.sum(axis=1).max() <= self.problem.known_factors.shape[1]:
            return "no unit has more untreated periods than coefficients of its own"
        return ""

    def _is_determined(self, training: Array) -> Array:
        own = self.problem.known_factors
        return (row_ranks(training, own) == own.shape[1]) | ~training.any(axis=1)

    def _forecasts(self, split: Split) -> Forecasts:
        # Withholding cells may leave a unit's slopes open.
        while not (kept := self._is_determined(split.training)).all():
            split = Split.of(
                self.problem, split.training & kept[:, None], split.sources, split.needs
            )
        # A path is one observation, so it has one weight.
        weights = self.sample.grid(self.weights) * split.training
        weights = weights.sum(axis=1) / np.maximum(split.training.sum(axis=1), 1)
        return Forecasts(split, self.sample.calendar.positions, weights)

    @property
    def _settings(self) -> tuple[int, bool, int]:
        options = self.options
        rank = options.max_factors if options.is_averaged else self.prepared.n_factors
        return rank, options.is_averaged, options.maxiter

    def impute(self, split: Split) -> Imputation:
        return ForecastImputation.estimate(self._forecasts(split), *self._settings)

    def impute_near(self, whole: Imputation, split: Split) -> Imputation:
        assert isinstance(whole, ForecastImputation)
        return whole.held(self._forecasts(split))

    def reopened(self, fit: Fit[Any, Any, Any]) -> Imputation:
        forecasts = self._forecasts(self.split(self.prepared.n_factors))
        return ForecastImputation.of(forecasts, fit.extras.blend, *self._settings)

    def blend(self, imputation: Imputation) -> Blend:
        assert isinstance(imputation, ForecastImputation)
        return imputation.blend

    def structure(self, imputation: Imputation) -> Structure:
        assert isinstance(imputation, ForecastImputation)
        unit_side, rest = imputation.parts()
        found = self._structure(imputation, imputation.split.problem.scaled(unit_side))
        return replace(found, persistent=rest)

    def absorption(self, imputation: Imputation) -> None:
        """Shrunk loadings absorb no covariate."""

    def obstacle(self, kind: type[Inference]) -> str:
        if issubclass(kind, Parametric):
            return 'method="likelihood" takes "pooled" for few treated units'
        return kind.obstacle(self)

    def doubts(self, whole: Imputation, kind: Inference) -> list[Note]:
        return [*self._uneven_weights(), *self._unknown_step(), *self._moved_before(whole, kind)]

    def _uneven_weights(self) -> list[Note]:
        grid, cells = self.sample.grid(self.weights), self.cells(self.untreated)
        if (np.abs(grid / (grid * cells).max(axis=1, keepdims=True) - 1)[cells] < 1e-9).all():
            return []
        text = (
            "The weights vary within units. The likelihood gives each unit's path the mean of its "
            "untreated rows' weights; the averages take each row's own."
        )
        return [Note("unit_weights", text)]

    def _unknown_step(self) -> list[Note]:
        if not (doubt := self.sample.calendar.doubt):
            return []
        text = f"The likelihood takes the periods as evenly spaced, as the step is unclear: {doubt}"
        return [warning("unknown_step", text)]

    def _last_gaps(self, whole: Imputation, kind: Inference, last: int) -> Iterator[LastGap]:
        """The treated units' mean gap at that event time, forecast from one and from a few back."""
        times, fits = self.event_times, {1: whole}
        split = self.split(
            self.prepared.n_factors, (last - CHECKED_PERIODS < times) & (times <= last)
        )
        has_contrasts = split.training.sum(axis=1).max() > self.problem.known_factors.shape[1]
        if has_contrasts and not self.unidentified(split):
            fits[CHECKED_PERIODS] = self.impute_near(whole, split)
        for steps, imputation in fits.items():
            if imputation.split.imputable.take(self.sample.cells)[times == last].any():
                gap = kind.averages(imputation, [(times == last) - 1])[0]
                if (error := gap.errors[0]) > 0:
                    pvalue = 2 * stats.t.sf(abs(gap.estimates[0]) / error, gap.degrees[0])
                    yield LastGap(pvalue=pvalue, steps=steps, size=gap.estimates[0])

    def _moved_before(self, whole: Imputation, kind: Inference) -> list[Note]:
        """Whether the gap that the forecast carries forward is unusual."""
        is_exact = if_exact(whole.ssr, self.prepared.facts.within_ss)
        if self.sample.calendar.doubt or kind.name == "none" or is_exact:
            return []
        last = -1 - self.options.anticipation
        kind = kind if isinstance(kind, Pooled) else Sandwich(self, whole)
        found = [gap for gap in self._last_gaps(whole, kind, last) if gap.pvalue < CHECK_LEVEL]
        if not found:
            return []
        pvalue, steps, size = min(found)
        text = (
            f"At event time {last} the treated units lie {size:+.3g} off their forecast from "
            f"event time {last - steps} (p = {pvalue:.2g}). The likelihood carries such a gap "
            "forward, so anticipation or a passing dip would bias the effect. See pretrend_test(), "
            f"and compare fit(anticipation={steps - 1 - last})."
        )
        return [warning("moved_before_treatment", text)]

    @classmethod
    def statistics(cls, fit: Fit[Any, Any, Any]) -> dict[str, str]:
        blend = fit.extras.blend
        return {
            "Factors' share": f"{blend.shares[0]:.2f}",
            "Persistence": f"{blend.persistence:.2f}",
        }

    @classmethod
    def remarks(cls, fit: Fit[Any, Any, Any]) -> list[str]:
        blend, lines = fit.extras.blend, []
        if fit.options.is_averaged:
            weights = ", ".join(f"{weight:.2f}" for weight in blend.weights)
            lines.append(
                f"The counterfactual averages R = 0 to {len(blend.weights) - 1}, with weights "
                f"{weights} by how well each predicts the controls. Coefficients, factors and "
                f"variance shares are those of R = {fit.n_factors}, which the likelihood prefers."
            )
        if blend.weights[0] and not blend.models[0].n_factors:
            lines.append("With R = 0, controls with a like past correct each unit's forecast.")
        factors, noise, passing, lasting = blend.shares
        return [
            *lines,
            f"Of the variance within units, {factors:.0%} is factors, {lasting:.0%} lasting "
            f"shocks, {passing:.0%} passing shocks and {noise:.0%} noise. Beyond the factors, its "
            f"persistence is {blend.persistence:.2f} (0 is noise, and near 1 a random walk).",
            "The last untreated gaps are carried forward, so anticipation or a dip before "
            "treatment biases the effect: see pretrend_test() and fit(anticipation=).",
        ]
