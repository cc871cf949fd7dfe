"""Treatment effects by counterfactual."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import pandas as pd

from ife.analysis import treatment
from ife.estimators.counterfactual.estimator import CounterfactualEstimator
from ife.estimators.counterfactual.treated_panel import TreatmentCovType, TreatmentMethod
from ife.estimators.shared.options import Procedure, default
from ife.formula.syntax import Parts, parse
from ife.inputs import arrays
from ife.inputs import treatment as treatments
from ife.inputs.arguments import Missing, refuse_unknown
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Request, callers_variables
from ife.inputs.specification import Specification
from ife.inputs.treatment import Spells, TreatedSource
from ife.models.base import PanelModel
from ife.models.counterfactual_results import IFECTResults
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.report import treatment as reports
from ife.report.plots import Axes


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
        treatments.refuse_shifted_treatment(self._spec, self.prepared.sample, spells)
        namesakes = treatments.namesakes(self._spec, table)
        self._source = TreatedSource(**vars(self._source), spells=spells, namesakes=namesakes)

    @property
    def _table(self) -> Table:
        if self._table_or_none is not None or not isinstance(self._source, TreatedSource):
            return super()._table
        kept = {name: column.array for name, column in self._source.namesakes.items()}
        return Table(pd.DataFrame(kept, self._index))

    def _check_sample(self, spec: Specification, sample: Sample, table: Table) -> None:
        treatments.check_treated_sample(spec, sample, table, self._treatment)

    def _check_prepared(self, prepared: Prepared) -> None:
        treatments.refuse_if_absorbed(prepared, self._treatment, self._table)

    @property
    def _spells(self) -> Spells:
        assert self.prepared and isinstance(self._source, TreatedSource)
        return self._source.spells

    def _settled(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return arguments | {"spells": self._spells}

    def fit(
        self,
        method: TreatmentMethod = default("ife"),
        *,
        procedure: Procedure = "paper",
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
        anticipation: int = 0,
        maxiter: int = 500,
        progress: bool = True,
        **unknown: Any,
    ) -> IFECTResults:
        """Fit the untreated cells, impute the treated ones, and average the gaps.

        Args:
            method: "ife" fits all untreated cells. "synthetic" takes β and the factors from the
                never-treated units alone. "matrix-completion" shrinks the factors in place of
                counting them. "likelihood" fits factors and persistent errors together, and is the
                most accurate on real panels; with `factors(auto)` it averages over R.
            procedure: "robust" takes the likelihood, unless `method` is given. Where that cannot
                take the model, it takes "ife" and says why.
            cov_type: "bootstrap", "jackknife", "parametric", "placebo" or "none". "auto" is the
                bootstrap from ten treated units on. With fewer, or where a few units carry most of
                the estimate, it is "parametric", or for matrix completion "placebo". The likelihood
                takes "sandwich" and "pooled" in their place, which need no draws.
            cov_kwds: `groups`, a column of clusters that are resampled in place of units.
            use_t: Whether tests and intervals take the t law. Its degrees of freedom follow from
                the units' shares in each estimate. False takes the normal law.
            reps: The number of draws.
            seed: For the draws.
            n_jobs: How many processes share the draws. The results do not depend on it.
            penalty: The weight τ on the imputed cells; 0 is plain least squares. For matrix
                completion λ, where singular values lose λNT; "auto" cross-validates it.
            max_factors: The upper bound of `factors(auto)`.
            min_untreated: Units with fewer untreated periods are left out. By default 5 with
                factors, and else as many as a unit's own coefficients.
            carryover: How many periods after each spell to keep out of the fit.
            anticipation: How many periods before each spell to keep out of the fit. Their gaps are
                reported apart, and are not in the average effect.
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
