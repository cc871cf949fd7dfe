"""Treatment effects by counterfactual."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

import pandas as pd

from ife.analysis import prediction, treatment
from ife.estimators.counterfactual.estimator import CounterfactualEstimator, CounterfactualFit
from ife.estimators.counterfactual.treated_panel import MeanGaps, TreatmentCovType, TreatmentMethod
from ife.formula.syntax import Parts, parse
from ife.inputs import arrays
from ife.inputs import treatment as treatments
from ife.inputs.arguments import Missing, refuse_unknown
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Request, callers_variables
from ife.inputs.specification import Specification
from ife.inputs.treatment import Spells, TreatedSource
from ife.models.base import PanelModel
from ife.models.common_results import FittedModel, Results, WithFactors
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.report import treatment as reports
from ife.report.plots import Axes
from ife.report.sensitivity import Sensitivity
from ife.report.treatment import WithheldTest
from ife.solvers.problem import Array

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
        self._studies: dict[object, tuple[Array, MeanGaps, bool]] = {}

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

    def event_study(
        self, window: Window = None, alpha: float = 0.05, *, in_sample: bool = False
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

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_treatment()
            >>> formula = "y ~ x1 | unit + period | factors(2)"
            >>> res = ife.IFECT.from_formula(formula, data, treatment="D").fit(reps=50)
            >>> list(res.event_study((-2, 1)).index)
            [-2, -1, 0, 1]
        """
        key = treatment.read_window(window), bool(in_sample)
        if key not in self._studies:
            self._studies[key] = treatment.event_averages(self._fit, *key)
        return treatment.event_frame(*self._studies[key], alpha, self._fit.options.seed)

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
    ) -> "Axes":
        """Plot `event_study`, with its intervals, its band and its counts."""
        frame = self.event_study(window, alpha, in_sample=in_sample)
        return reports.event_study(frame, self._fit.spec.outcome, alpha, ax)

    def plot_counterfactual(self, unit: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the observed against the counterfactual outcome, of one unit or the treated mean.

        Where spells begin in different periods, the mean is by event time.
        """
        title = "Mean of the treated units" if unit is None else f"{self._fit.spec.unit} {unit}"
        return reports.paths(treatment.paths(self._fit, unit), self._fit.spec.outcome, title, ax)

    def plot_treatment(self, ax: "Axes | None" = None) -> "Axes":
        """Plot which cells are treated, and which of them the fit leaves out."""
        fit = self._fit
        return reports.statuses(treatment.statuses(fit.options.spells, fit.prepared), ax)


class IFECT(PanelModel):
    """The effect of a treatment of 0 or 1, as the outcome less an imputed counterfactual.

    The model y_it = x_it′β + additive effects + λ_i′f_t + e_it is fitted on untreated cells only,
    so effects may differ freely between units and over time. Most users start from
    `IFECT.from_formula`. The constructor takes `IFE`'s arguments, and the treatment of each row.

    Examples:
        >>> import ife
        >>> data = ife.datasets.simulate_treatment()
        >>> formula = "y ~ x1 | unit + period | factors(2)"
        >>> res = ife.IFECT.from_formula(formula, data, treatment="D").fit()
        >>> list(res.params.index), res.cov_type
        (['D', 'x1'], 'bootstrap')

    References:
        Liu, Wang and Xu (2024); Xu (2017); Athey, Bayati, Doudchenko, Imbens and Khosravi (2021).
    """

    _estimator = CounterfactualEstimator
    _results_class = IFECTResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        unit: Any,
        time: Any,
        n_factors: int | Literal["auto"] = 0,
        effects: str = "both",
        *,
        treatment: Any = None,
        time_step: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
    ) -> None:
        table, names = arrays.gather({"endog": endog, "exog": exog, "unit": unit, "time": time})
        request = Request(
            names["unit"][0], names["time"][0], time_step, weights=weights, missing=missing
        )
        table, name = treatments.with_treatment(table, treatment)
        self._read_treated(*arrays.as_formula(names, n_factors, effects), table, request, name)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        treatment: Any = None,
        unit: str | None = None,
        time: str | None = None,
        time_step: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
        **unknown: Any,
    ) -> Self:
        """Build the model from `outcome ~ covariates | additive effects | factors(R)`.

        Write `y ~ 1 | …` for no covariates. A formula runs Python code, so take none from a source
        that you do not trust.

        Args:
            formula: Such as `y ~ x1 | unit + period | factors(auto)`. It takes no lag of y.
            data: A pandas or polars frame with one row per unit and period. It is not changed.
            subset: As for `IFE.from_formula`, like `unit`, `time` and `time_step`.
            treatment: The column that is 1 while a unit is treated and else 0, or its values.
            weights: A column's name, or one weight per row. They weight the fit and the averages.
            missing: As for `IFE.from_formula`.
        """
        refuse_unknown(unknown, cls._arguments(cls.from_formula), "from_formula")
        table, name = treatments.with_treatment(Table(data), treatment)
        request = Request(
            unit, time, time_step, subset, weights, context=callers_variables(), missing=missing
        )
        model = cls.__new__(cls)
        model._read_treated(formula, parse(formula, table), table, request, name)
        return model

    def _read_treated(
        self, formula: str, parts: Parts, table: Table, request: Request, name: str
    ) -> None:
        self._treatment = name
        self._read(formula, treatments.with_treatment_first(parts, name), table, request, "")
        assert self._source
        spells = treatments.read_spells(self._spec, self.prepared.sample, table, request.time_step)
        self._source = TreatedSource(**vars(self._source), spells=spells)

    def _check_sample(self, spec: Specification, sample: Sample, table: Table) -> None:
        treatments.check_treated_sample(spec, sample, table, self._treatment)

    def _check_prepared(self, prepared: Prepared) -> None:
        treatments.refuse_if_absorbed(prepared.spec, self._treatment)

    @property
    def _spells(self) -> Spells:
        assert self.prepared and isinstance(self._source, TreatedSource)
        return self._source.spells

    def _settled(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return arguments | {"spells": self._spells}

    def fit(
        self,
        method: TreatmentMethod = "ife",
        *,
        cov_type: TreatmentCovType = "auto",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = True,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int | None = None,
        penalty: float | str = "auto",
        max_factors: int = 5,
        min_untreated: int | None = None,
        carryover: int = 0,
        maxiter: int = 500,
        progress: bool = True,
        **unknown: Any,
    ) -> IFECTResults:
        """Fit the untreated cells, impute the treated ones, and average the gaps.

        Args:
            method: "ife" fits all untreated cells. "synthetic" takes β and the factors from the
                never-treated units alone. "matrix-completion" shrinks the factors in place of
                counting them.
            cov_type: "bootstrap", "jackknife", "parametric", "placebo" or "none". "auto" is the
                bootstrap from ten treated units on. With fewer it is "parametric", or for matrix
                completion "placebo".
            cov_kwds: `groups`, a column of clusters that are resampled in place of units.
            use_t: Whether tests and intervals take the t law, with one degree of freedom fewer than
                the units from which the variance is learnt: in resampling, the treated ones or
                their controls, whichever are fewer. False takes the normal law.
            reps: The number of draws.
            seed: For the draws and the cross-validation.
            n_jobs: How many processes share the draws. The results do not depend on it.
            penalty: The weight τ on the imputed cells; 0 is plain least squares. For matrix
                completion λ, where singular values lose λNT; "auto" cross-validates it.
            max_factors: The upper bound of `factors(auto)`.
            min_untreated: Units with fewer untreated periods are left out. By default 5 with
                factors, and else as many as a unit's own coefficients.
            carryover: How many periods after each spell to keep out of the fit.
            maxiter: The solver's step limit.
            progress: Whether to show a progress bar once a fit has run for three seconds.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_treatment(n_treated=1)
            >>> formula = "y ~ x1 | unit + period | factors(2)"
            >>> ife.IFECT.from_formula(formula, data, treatment="D").fit("synthetic").cov_type
            'parametric'
        """
        return self._fit(locals())

    def plot_treatment(self, ax: "Axes | None" = None) -> "Axes":
        """Plot which cells are treated; takes and returns matplotlib axes."""
        return reports.statuses(treatment.statuses(self._spells, self.prepared), ax)
