"""The ways to predict a panel's treated cells from its untreated ones."""

from typing import Any, ClassVar, Self

import numpy as np

from ife.errors import DataError, OptionError, warn
from ife.estimators.counterfactual import analytic, inference
from ife.estimators.counterfactual.inference import FEW_EQUAL, Inference
from ife.estimators.counterfactual.treated_panel import FEW, LEAST_UNTREATED, TreatedPanel
from ife.estimators.counting import cross_validation
from ife.estimators.counting.cross_validation import Validation
from ife.estimators.shared.fit import Fit, Tick
from ife.estimators.shared.note import Note, warning
from ife.estimators.shared.structure import Structure, build_structure
from ife.inference.absorption import Absorption
from ife.inference.linearised import Linearised
from ife.solvers.counterfactual.forecasts import Blend
from ife.solvers.counterfactual.predictable_cells import Needs
from ife.solvers.counterfactual.shrinkage import ShrunkImputation
from ife.solvers.counterfactual.untreated_fit import Imputation, Split
from ife.solvers.problem import Array, Solution

KINDS = {
    kind.name: kind
    for kind in (
        inference.Bootstrap,
        inference.Jackknife,
        inference.Parametric,
        inference.Placebos,
        analytic.Sandwich,
        analytic.Pooled,
        Inference,
    )
}


class Method(TreatedPanel):
    """A panel as one method fits it. By itself that is least squares on all untreated cells.

    Attributes:
        in_tables: Its name in `ife.table`.
        counts_factors: Whether R is given or chosen, and so can be varied.
        for_few: The kind of inference for few treated units.
        for_many: That for many.
        for_unequal: That for a few large clusters among them.
    """

    in_tables, counts_factors = "IFECT", True
    for_few: ClassVar[type[Inference]] = inference.Parametric
    for_many: ClassVar[type[Inference]] = inference.Bootstrap
    for_unequal: ClassVar[type[Inference]] = inference.Jackknife
    solver: ClassVar[type[Imputation]] = Imputation

    def settled(self, tick: Tick) -> tuple[Self, Validation | None]:
        """The panel that is fitted, with R or λ chosen where they were left open."""
        if not isinstance(rank := self.prepared.spec.n_factors, str):
            return self.imputable_part(rank), None
        panel = self.imputable_part(0)
        panel.checked_split(0)
        counts = range(cross_validation.most_factors(panel), 0, -1)
        chosen = panel.choose_factors(next(filter(panel.can_answer, counts), 0), tick)
        return self.imputable_part(chosen.chosen), chosen

    def can_answer(self, n_factors: int) -> bool:
        """Whether this many factors give an estimate, and standard errors where this panel does."""
        name = self.options.covariance.kind
        try:
            (part := self.imputable_part(n_factors)).checked_split(n_factors)
            kind = part.choose_inference(name)[0]
        except (DataError, OptionError):
            return False
        return kind is not Inference or self.choose_inference(name)[0] is Inference

    def choose_factors(self, bound: int, tick: Tick) -> Validation:
        return cross_validation.choose_factors(self, bound, tick)

    def impute(self, split: Split) -> Imputation:
        options = self.options
        return self.solver.fit(split, self.prepared.n_factors, options.penalty, options.maxiter)

    def impute_near(self, whole: Imputation, split: Split) -> Imputation:
        """`impute` on nearly the cells of the whole fit, from which least squares sets out."""
        if type(whole) is Imputation:
            return whole.moved_to(split, self.options.penalty)
        return self.impute(split)

    def reopened(self, fit: Fit[Any, Any, Any]) -> Imputation:
        """What `impute` gave, from what the fit has kept."""
        return self.solver(
            split=self.split(self.prepared.n_factors),
            params=fit.extras.params,
            period_side=fit.extras.period_side,
            penalty=fit.final.penalty * self.penalty_unit,
            maxiter=self.options.maxiter,
        )

    def blend(self, imputation: Imputation) -> Blend | None:
        """What `reopened` needs beyond β and the period coefficients."""
        return None

    def structure(self, imputation: Imputation) -> Structure:
        return self._structure(imputation, imputation.fitted.unit_side[0].T.copy())

    def _structure(self, imputation: Imputation, unit_side: Array) -> Structure:
        split, rank, size = imputation.split, imputation.n_factors, len(self.prepared.spec.names)
        combination, period_side = np.append(1.0, -imputation.params), imputation.period_side.T
        unit_side[:, rank:] += np.tensordot(combination, split.by_unit, 1)
        unit_side = self.prepared.problem.scaled(split.problem.unscaled(unit_side))
        by_period = np.tensordot(combination, split.by_period, 1) + period_side[:, rank:]
        extra = unit_side[:, rank:], by_period, float(imputation.params[size - 1 :].sum())
        sides = unit_side[:, :rank], period_side[:, :rank]
        return build_structure(self.prepared, np.insert(combination[:size], 1, 0.0), *sides, extra)

    def absorption(self, imputation: Imputation) -> Absorption | None:
        """What the factors leave of the covariates on the fitted cells, if they can absorb any."""
        split, rank = imputation.split, self.prepared.n_factors
        if not rank or len(self.prepared.spec.names) == 1:
            return None
        loadings = imputation.fitted.unit_side[0].T[split.sources, :rank]
        factors = imputation.period_side.T[split.periods, :rank]
        return Linearised(split.core, Solution(imputation.params, loadings, factors)).absorption

    def obstacle(self, kind: type[Inference]) -> str:
        """Why that kind of inference cannot be used; empty where it can."""
        return kind.obstacle(self)

    def _default_inference(self) -> tuple[str, list[Note]]:
        """The kind that suits the effective counts; and why, where the head counts do not say."""
        count, can_simulate = self.n_treated_clusters, not self.obstacle(self.for_few)
        if count < FEW and can_simulate:
            return self.for_few.name, []
        treated, controls = self.behind.treated[0], self.behind.controls[0]
        if treated < FEW_EQUAL / FEW * min(count, FEW) and not can_simulate:
            # The bootstrap understates what one large cluster adds to the variance.
            return self.for_unequal.name, []
        if can_simulate and treated < FEW_EQUAL:
            code, why = "few_treated", f"The treated units count as only {treated:.1f} equal ones"
        elif (
            can_simulate
            and self.behind.rests_on_controls[0]
            and controls < FEW_EQUAL
            and self.n_controls >= FEW
        ):
            code, why = "few_controls", f"The controls count as only {controls:.1f} equal ones"
        else:
            return self.for_many.name, []
        text = (
            f"{why}, by their shares in the estimate. That is too few to resample, so the default "
            f'is cov_type="{self.for_few.name}".'
        )
        return self.for_few.name, [Note(code, text)]

    def choose_inference(self, name: str) -> tuple[type[Inference], list[Note]]:
        """The kind that `cov_type` asks for, with any warnings."""
        count, for_few, notes = self.n_treated_clusters, self.for_few, list[Note]()
        what = "unit" if self.cluster_name == self.prepared.spec.unit else "cluster"
        obstacle = self.obstacle(for_few)
        refusal = f'cov_type="{for_few.name}" cannot be used: {obstacle}.'
        if name == "auto" and count == 1 and obstacle:
            text = f"One treated {what} gives no standard errors, and {refusal}"
            return Inference, [warning("few_treated", text)]
        if name == "auto":
            name, notes = self._default_inference()
        if why := self.obstacle(kind := KINDS[name]):
            raise OptionError(
                f'cov_type="{name}" cannot be used: {why}.{self.lost} Leave cov_type at "auto".'
            )
        if not kind.resamples or (count >= FEW and self.behind.treated[0] >= FEW_EQUAL):
            return kind, notes
        remedy = refusal if obstacle else f'Use cov_type="{for_few.name}".'
        if count == 1:
            raise OptionError(
                f"The {name} cannot vary the errors of one treated {what}.{self.lost} {remedy}"
            )
        few = f"only {count} treated {what}s"
        if (equal := self.behind.treated[0]) < FEW_EQUAL / FEW * min(count, FEW):
            few += f", which count as {equal:.1f} equal ones"
        return kind, [warning("few_treated", f"With {few}, the {name} is unreliable. {remedy}")]

    def doubts(self, whole: Imputation, kind: Inference) -> list[Note]:
        """The method's own."""
        return []

    @classmethod
    def statistics(cls, fit: Fit[Any, Any, Any]) -> dict[str, str]:
        """For the head of the summary."""
        return {}

    @classmethod
    def remarks(cls, fit: Fit[Any, Any, Any]) -> list[str]:
        """For the summary, which must work without the data."""
        scores = fit.extras.validation
        if not scores or (best := scores.errors.argmin()) <= scores.chosen:
            return []
        return [
            f"R = {best} predicts better than R = {scores.chosen}, but by under a standard "
            "error. Too few factors bias the effect: compare factor_sensitivity()."
        ]


class Synthetic(Method):
    """Least squares on the never-treated units, whose factors each treated unit is regressed on."""

    in_tables, fitted_rows = "synthetic", "never-treated units"

    @property
    def sources(self) -> Array:
        return ~self.exposed

    def settled(self, tick: Tick) -> tuple[Self, Validation | None]:
        if (reversed_rows := ~self.treated & ~self.before_treatment).any():
            unit = self.sample.unit_labels[self.sample.units[reversed_rows.argmax()]]
            raise DataError(
                f'method="synthetic" needs a treatment that stays on, but it ends for {unit}. Use '
                'method="ife".'
            )
        if self.exposed.all():
            raise DataError(
                'method="synthetic" fits the factors on never-treated units, and there are '
                f'none.{self.lost} Use method="ife", which also learns from units that are not yet '
                "treated."
            )
        return super().settled(tick)

    def choose_factors(self, bound: int, tick: Tick) -> Validation:
        return cross_validation.leave_one_out(self, bound, tick)


class MatrixCompletion(Method):
    """The factors are shrunk in place of being counted."""

    in_tables, counts_factors = "completion", False
    for_few, solver = inference.Placebos, ShrunkImputation

    def needs(self, n_factors: int) -> Needs:
        return Needs(0, self.options.min_untreated or LEAST_UNTREATED, shrunk=True)

    @property
    def penalty_unit(self) -> float:
        return self.split(0).mean_weight ** 0.5

    def impute(self, split: Split) -> Imputation:
        penalty = (self.options.penalty or 0) * split.mean_weight**0.5
        return self.solver.fit(split, 0, penalty, self.options.maxiter)

    def reopened(self, fit: Fit[Any, Any, Any]) -> Imputation:
        found = super().reopened(fit)
        if np.isclose(found.ssr, fit.ssr, rtol=1e-8, atol=0):
            return found
        warn(
            "This result was saved by a release that weighted matrix completion otherwise. What "
            "follows is from the corrected fit, and so differs from params. Fit the model again."
        )
        return self.impute(found.split)

    def settled(self, tick: Tick) -> tuple[Self, Validation | None]:
        panel = self.imputable_part(0)
        if self.options.penalty is not None:
            return panel, None
        panel.checked_split(0)
        chosen = cross_validation.choose_shrinkage(panel, tick)
        return panel.with_options(penalty=float(chosen.candidates[chosen.chosen])), chosen

    def obstacle(self, kind: type[Inference]) -> str:
        if kind is inference.Parametric and not self.options.covariance.groups:
            remedy = 'unlike cov_type="placebo"'
            return f"the residuals of matrix completion understate its errors, {remedy}"
        return super().obstacle(kind)

    @classmethod
    def remarks(cls, fit: Fit[Any, Any, Any]) -> list[str]:
        how = f", chosen by {fit.extras.validation.rule}" if fit.extras.validation else ""
        return [
            f"The rank follows from λ = {fit.final.penalty:.4g}{how}, not from the formula. "
            "Shrinkage leaves part of the factors in the estimate."
        ]
