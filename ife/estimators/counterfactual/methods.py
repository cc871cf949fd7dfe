"""The ways to predict a panel's treated cells from its untreated ones."""

from typing import Any, ClassVar, Self

import numpy as np

from ife.errors import DataError, OptionError
from ife.estimators.counterfactual import inference
from ife.estimators.counterfactual.inference import FEW, Inference
from ife.estimators.counterfactual.treated_panel import LEAST_UNTREATED, TreatedPanel
from ife.estimators.counting import cross_validation
from ife.estimators.counting.cross_validation import Validation
from ife.estimators.shared.fit import Fit, Tick
from ife.estimators.shared.note import Note, warning
from ife.estimators.shared.structure import Structure, build_structure
from ife.inference.absorption import Absorption
from ife.inference.linearised import Linearised
from ife.solvers.counterfactual.predictable_cells import Needs
from ife.solvers.counterfactual.shrinkage import ShrunkImputation
from ife.solvers.counterfactual.untreated_fit import Imputation, Split
from ife.solvers.problem import Array, Solution


class Method(TreatedPanel):
    """A panel as one method fits it. By itself that is least squares on all untreated cells.

    Attributes:
        in_tables: Its name in `ife.table`.
        counts_factors: Whether R is given or chosen, and so can be varied.
        for_few: The kind of inference for few treated units.
    """

    in_tables, counts_factors = "IFECT", True
    for_few: ClassVar[type[Inference]] = inference.Parametric
    solver: ClassVar[type[Imputation]] = Imputation

    def settled(self, tick: Tick) -> tuple[Self, Validation | None]:
        """The panel that is fitted, with R or λ chosen where they were left open."""
        if not isinstance(rank := self.prepared.spec.n_factors, str):
            return self.imputable_part(rank), None
        # The units in the average are then the same, whichever R is chosen.
        least = self.options.min_untreated or LEAST_UNTREATED
        panel = self.with_options(min_untreated=least).imputable_part(0)
        panel.checked_split(0)
        chosen = panel.choose_factors(tick)
        return panel.imputable_part(chosen.chosen), chosen

    def choose_factors(self, tick: Tick) -> Validation:
        return cross_validation.choose_factors(self, tick)

    def impute(self, split: Split) -> Imputation:
        penalty = self.options.penalty and self.options.penalty * self.penalty_unit
        return self.solver.fit(split, self.prepared.n_factors, penalty, self.options.maxiter)

    def reopened(self, fit: Fit[Any, Any, Any]) -> Imputation:
        """What `impute` gave, from what the fit has kept."""
        return self.solver(
            split=self.split(self.prepared.n_factors),
            params=fit.extras.params,
            period_side=fit.extras.period_side,
            penalty=fit.final.penalty * self.penalty_unit,
            maxiter=self.options.maxiter,
        )

    def structure(self, imputation: Imputation) -> Structure:
        split, rank, size = imputation.split, imputation.n_factors, len(self.prepared.spec.names)
        unit_side, period_side = imputation.fitted.unit_side[0].T, imputation.period_side.T
        combination = np.append(1.0, -imputation.params)
        extra = (
            np.tensordot(combination, split.by_unit, 1) + unit_side[:, rank:],
            np.tensordot(combination, split.by_period, 1) + period_side[:, rank:],
            float(imputation.params[size - 1 :].sum()),
        )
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

    def choose_inference(self, name: str) -> tuple[type[Inference], list[Note]]:
        """The kind that `cov_type` asks for, with any warnings."""
        count, for_few = self.n_treated_clusters, self.for_few
        what = "cluster" if self.options.covariance.groups else "unit"
        obstacle = self.obstacle(for_few)
        refusal = f'cov_type="{for_few.name}" cannot be used: {obstacle}.'
        if name == "auto" and count == 1 and obstacle:
            text = f"One treated {what} gives no standard errors, and {refusal}"
            return Inference, [warning("few_treated", text)]
        if name == "auto":
            name = "bootstrap" if count >= FEW or obstacle else for_few.name
        if why := self.obstacle(kind := inference.KINDS[name]):
            raise OptionError(f'cov_type="{name}" cannot be used: {why}. Leave cov_type at "auto".')
        if count >= FEW or not kind.resamples:
            return kind, []
        remedy = refusal if obstacle else f'Use cov_type="{for_few.name}".'
        if count == 1:
            raise OptionError(f"The {name} cannot vary the errors of one treated {what}. {remedy}")
        text = f"With only {count} treated {what}s, the {name} is unreliable. {remedy}"
        return kind, [warning("few_treated", text)]

    @classmethod
    def remarks(cls, fit: Fit[Any, Any, Any]) -> list[str]:
        """For the summary, which must work without the data."""
        scores = fit.extras.validation
        if not scores or (best := scores.errors.argmin()) == scores.chosen:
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
                'method="synthetic" fits the factors on never-treated units, and there are none. '
                'Use method="ife", which also learns from units that are not yet treated.'
            )
        return super().settled(tick)

    def choose_factors(self, tick: Tick) -> Validation:
        return cross_validation.leave_one_out(self, tick)


class MatrixCompletion(Method):
    """The factors are shrunk in place of being counted."""

    in_tables, counts_factors = "completion", False
    for_few, solver = inference.Placebos, ShrunkImputation

    def needs(self, n_factors: int) -> Needs:
        return Needs(0, self.options.min_untreated or LEAST_UNTREATED, shrunk=True)

    @property
    def penalty_unit(self) -> float:
        return float(self.weights.mean() ** (1 if self.problem.weighted else 0.5))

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


METHODS = {"ife": Method, "synthetic": Synthetic, "matrix-completion": MatrixCompletion}
