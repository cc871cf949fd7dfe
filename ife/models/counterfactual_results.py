"""What `IFECT.fit` returns."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from ife.analysis import event_study, paths, prediction, stand_ins, treatment
from ife.analysis.event_study import EventMeans, Question
from ife.estimators.counterfactual.estimator import CounterfactualFit
from ife.estimators.counterfactual.treated_panel import TreatmentCovType
from ife.inputs import treatment as treatments
from ife.inputs.arguments import flag
from ife.inputs.reading import callers_variables
from ife.models.common_results import FittedModel, Results, WithFactors
from ife.panel.table import Table
from ife.report import treatment as reports
from ife.report.plots import Axes
from ife.report.sensitivity import Sensitivity
from ife.report.stand_ins import StandIns
from ife.report.treatment import WithheldTest

Window = tuple[int, int] | None


class IFECTResults(WithFactors, Results):
    """The results of `IFECT.fit`. `params` starts with the average effect on the treated.

    Attributes:
        n_factors: R, as given or as chosen; for matrix completion, the rank that λ leaves.
        penalty: τ, or for matrix completion λ.
        cov_type: The kind of inference that was taken.
        n_treated_units: The units in the average.
        n_treated_rows: Their treated rows.
    """

    _fit: CounterfactualFit

    def __init__(self, model: FittedModel, fit: CounterfactualFit) -> None:
        super().__init__(model, fit)
        self.n_factors, self.penalty = fit.n_factors, fit.final.penalty
        self.method, self.n_treated_units = fit.options.method, fit.extras.n_treated_units
        self.n_treated_rows = fit.extras.n_treated_cells
        self._studies: dict[Question, EventMeans] = {}

    # Estimates

    @property
    def not_imputed(self) -> pd.Series:
        """How many treated rows are in no average, by reason."""
        return pd.Series(self._fit.extras.not_imputed, dtype=int, name="rows").rename_axis("reason")

    @property
    def cross_validation(self) -> pd.DataFrame | None:
        """Each candidate's mean squared prediction error, where R or λ was chosen."""
        return treatment.validation_frame(self._fit)

    @property
    def counterfactual(self) -> pd.Series:
        """The outcome without treatment, for every row of the data; NaN where one was left out."""
        values = pd.Series(treatment.counterfactuals(self._fit), self._fit.prepared.sample.rows)
        index = self.model._index
        return values.reindex(range(len(index))).set_axis(index).rename("counterfactual")

    @property
    def fittedvalues(self) -> pd.Series | None:
        """`counterfactual`, on the rows that were used."""
        if self.model.endog is None:
            return None
        return pd.Series(treatment.counterfactuals(self._fit), self.model.data.row_labels)

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """The outcome without treatment for each row of a frame; by default, `counterfactual`."""
        if exog is None:
            return self.counterfactual
        source, name = self.model._source, self._fit.spec.columns[0].reads[0]
        new = Table(exog)
        new = new if name in new else Table(new.frame.assign(**{name: 0.0}))
        fit, history = treatment.untreated(self._fit), source.history if source else {}
        new = treatments.with_treatment(new, name)[0]
        predictor = prediction.Predictor(fit, self.model._recipe, history)
        return predictor.index(new, {}, callers_variables())

    def _event_means(self, *arguments: Any) -> EventMeans:
        if (question := event_study.read_question(*arguments)) not in self._studies:
            self._studies[question] = event_study.event_means(self._fit, question)
        return self._studies[question]

    def event_study(
        self,
        window: Window = None,
        alpha: float = 0.05,
        *,
        in_sample: bool = False,
        cumulative: bool = False,
        balanced: bool = False,
    ) -> pd.DataFrame:
        """The effect by calendar steps since a spell began; 0 is its first treated period.

        Beside the pointwise intervals, `band_lower` and `band_upper` cover all rows at once.
        `count` and `units` say what each row rests on.

        Args:
            window: The first and the last event time to show.
            alpha: One less the level of the intervals and the band.
            in_sample: By default each period before treatment is left out of the fit in turn,
                which takes one more set of draws each. True shows the fit's own residuals there,
                which are too close to zero.
            cumulative: Show the sum of the effects from event time 0 to each row, and no rows
                before treatment.
            balanced: Average only the spells that are seen throughout the window. Without a
                window, it takes the one that all spells reach.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_treatment()
            >>> formula = "y ~ x1 | unit + period | factors(2)"
            >>> res = ife.IFECT.from_formula(formula, data, treatment="D").fit(reps=50)
            >>> list(res.event_study((-2, 1)).index)
            [-2, -1, 0, 1]
        """
        means = self._event_means(window, in_sample, cumulative, balanced)
        return event_study.event_frame(self._fit, means, alpha)

    def event_study_cov(
        self,
        window: Window = None,
        *,
        in_sample: bool = False,
        cumulative: bool = False,
        balanced: bool = False,
    ) -> pd.DataFrame:
        """The joint covariance of `event_study`'s estimates, with the same arguments and draws.

        An event time without a standard error has NaN in its row and column.
        """
        return event_study.event_covariance(
            self._event_means(window, in_sample, cumulative, balanced)
        )

    def anticipation_effect(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean gap in the periods of `fit(anticipation=k)`. `event_study` has each one's."""
        return treatment.anticipation_frame(self._fit, alpha)

    def counterfactual_path(
        self, unit: Any = None, alpha: float = 0.05, *, adjust: bool = True
    ) -> pd.DataFrame:
        """The observed and the counterfactual outcome over time, of one unit or the treated mean.

        Where spells begin in different periods, the mean is by event time. At the points that are
        predicted, the interval is the observed outcome less that of the effect.

        Args:
            unit: Its label.
            alpha: One less the level of the pointwise intervals.
            adjust: Where units come and go, take their own levels out of both lines alike.
                `composition` holds what was taken off. False gives the plain means.
        """
        return paths.paths(self._fit, unit, alpha, flag("adjust", adjust))

    def att_by(
        self, column: Any, alpha: float = 0.05, *, cov_type: TreatmentCovType | None = None
    ) -> pd.DataFrame:
        """The average effect in each group of treated rows.

        Resampling gives no standard error to a group of one unit. Where all groups are such, the
        kind for few treated units takes over. `attrs["cov_type"]` says which was used.

        Args:
            column: "cohort" (the period in which a spell began), "event_time", the unit, the time
                or any other column's name; a list of such names; or one label per row.
            alpha: One less the intervals' level.
            cov_type: Another kind of inference than the fit's.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_treatment()
            >>> formula = "y ~ x1 | unit + period | factors(2)"
            >>> res = ife.IFECT.from_formula(formula, data, treatment="D").fit(reps=50)
            >>> res.att_by("cohort")["units"].tolist()
            [5, 5, 5, 5]
        """
        return treatment.att_by(self._fit, column, self.model._table, alpha, cov_type)

    # Checks

    def pretrend_test(
        self, periods: int = 3, *, margin: float | None = None, alpha: float = 0.05
    ) -> WithheldTest:
        """Fit without the last `periods` before each spell, and test for an effect there.

        Args:
            periods: How many to withhold.
            margin: For the equivalence test, in the outcome's units. By default 0.36 times the
                residuals' standard deviation without factors.
            alpha: For the intervals in `frame`.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_treatment()
            >>> formula = "y ~ x1 | unit + period | factors(2)"
            >>> res = ife.IFECT.from_formula(formula, data, treatment="D").fit(reps=50)
            >>> list(res.pretrend_test().frame.index)
            [-3, -2, -1]
        """
        return treatment.withheld_test(self._fit, periods, False, margin, alpha)

    def carryover_test(
        self, periods: int = 2, *, margin: float | None = None, alpha: float = 0.05
    ) -> WithheldTest:
        """The same for the first `periods` after each spell, past those of `fit(carryover=)`.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_treatment(duration=3)
            >>> formula = "y ~ x1 | unit + period | factors(2)"
            >>> res = ife.IFECT.from_formula(formula, data, treatment="D").fit(reps=50)
            >>> list(res.carryover_test().frame.index)
            [0, 1]
        """
        return treatment.withheld_test(self._fit, periods, True, margin, alpha)

    def placebo(
        self,
        reps: int | None = None,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> StandIns:
        """Let never-treated units stand in for the treated ones, and rank the gaps.

        Each placebo is a fit with the same method, and the same R or λ, in which the stand-ins
        take the treated units' dates. With clusters, whole clusters stand in.

        Args:
            reps: The most placebos. By default each control in turn for one treated unit, and 99
                random sets of controls for several.
            seed: For those sets.
            n_jobs: How many processes share the fits.
            progress: Whether to show a progress bar.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_treatment(20, n_treated=1, effect=8)
            >>> formula = "y ~ x1 | unit + period | factors(2)"
            >>> res = ife.IFECT.from_formula(formula, data, treatment="D").fit(reps=50)
            >>> res.placebo().pvalue
            0.05
        """
        return stand_ins.placebo(self._fit, reps, seed, n_jobs, progress)

    def factor_sensitivity(self, values: Iterable[int] | None = None) -> Sensitivity:
        """The effect for each number of factors, on one common sample; by default from 0 to 5.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_treatment()
            >>> formula = "y ~ x1 | unit + period | factors(2)"
            >>> res = ife.IFECT.from_formula(formula, data, treatment="D").fit(reps=50)
            >>> list(res.factor_sensitivity(range(3)).frame.index)
            [0, 1, 2]
        """
        return treatment.by_factors(self._fit, values)

    # Plots

    def plot_event_study(
        self,
        window: Window = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        *,
        in_sample: bool = False,
        cumulative: bool = False,
        balanced: bool = False,
    ) -> "Axes":
        """Plot `event_study`, with its intervals, its band and its counts."""
        frame = self.event_study(
            window, alpha, in_sample=in_sample, cumulative=cumulative, balanced=balanced
        )
        effect = "Cumulative effect" if cumulative else "Effect"
        return reports.event_study(frame, f"{effect} on {self._fit.spec.outcome}", alpha, ax)

    def plot_counterfactual(
        self,
        unit: Any = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        *,
        adjust: bool = True,
    ) -> "Axes":
        """Plot `counterfactual_path`, with its band and, where units come and go, their number."""
        frame, spec = self.counterfactual_path(unit, alpha, adjust=adjust), self._fit.spec
        title = "Mean of the treated units" if unit is None else f"{spec.unit} {unit}"
        return reports.paths(frame, spec.outcome, title, alpha, ax)

    def plot_treatment(self, ax: "Axes | None" = None) -> "Axes":
        """Plot which cells are treated, and which of them the fit leaves out."""
        fit = self._fit
        return reports.statuses(treatment.statuses(fit.options.spells, fit.prepared), ax)
