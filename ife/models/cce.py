"""Pesaran's common correlated effects, pooled and by mean group."""

from typing import Any, Literal

import pandas as pd

from ife import runtime
from ife.analysis import cce
from ife.errors import FormulaError, OptionError
from ife.estimators.cce.doubts import unstable_units
from ife.estimators.cce.estimator import CCEEstimator, CCEFit
from ife.estimators.cce.regressions import CCEAverages, CCECovType, CCEMethod, averaged
from ife.estimators.shared.options import Procedure, default
from ife.formula.syntax import Parts
from ife.inputs.arguments import Missing
from ife.inputs.averages import with_averages
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Request
from ife.inputs.specification import Specification
from ife.models.base import PanelModel
from ife.models.common_results import FittedModel, Results
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.report import slopes
from ife.report.plots import Axes

ONLY_UNIT_EFFECTS = (
    "CCE's additive part is the unit alone, as in `y ~ x | unit`, or `unit[time]` for trends; pass "
    "the period's column as time=. Period effects are not needed: a shock common to all units is "
    "one more factor, which the averages take up. For other effects, use IFE."
)


class CCEResults(Results):
    """The results of `CCE.fit`. Beside the members of `Results` it has these.

    Attributes:
        method: "pooled" or "mean-group".
        average_lags: How many lags of the averages were used.
    """

    _fit: CCEFit

    def __init__(self, model: FittedModel, fit: CCEFit) -> None:
        super().__init__(model, fit)
        self.method, self.average_lags = fit.options.method, fit.options.average_lags

    @property
    def params_uncorrected(self) -> pd.Series:
        """The estimate before the jackknife."""
        return pd.Series(self._fit.params_uncorrected, self._fit.spec.names, copy=True)

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own slopes, whose mean is the mean-group estimate."""
        return cce.by_unit(self._fit, self._fit.extras.unit_params)

    @property
    def unit_bse(self) -> pd.DataFrame:
        """Their standard errors, for errors that are uncorrelated and of one variance by unit."""
        return cce.by_unit(self._fit, self._fit.extras.unit_errors)

    @property
    def dropped_units(self) -> pd.Series:
        """The reason for each unit that was left out."""
        return averaged(self._fit.spec).dropped_units.astype(object).rename("reason")

    @property
    def unstable_units(self) -> pd.Index:
        """The units whose own estimated dynamics do not die out."""
        return unstable_units(self._fit)

    @property
    def resid(self) -> pd.Series | None:
        """The residuals at the pooled slopes, or for the mean group at each unit's own."""
        return None if self.model.endog is None else self.model.endog - self.predict()

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The outcome less `resid`."""
        return None if self.model.endog is None else self.predict()

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """The fitted values. CCE does not predict new rows."""
        if exog is not None:
            raise OptionError(
                "CCE cannot predict new rows, whose outcomes would enter the averages. Call "
                "predict() without data for the fitted values, or use IFE."
            )
        return pd.Series(cce.fitted(self._fit), self.model.data.row_labels)

    def long_run(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """The short-run effect, the persistence, and the long-run effect Σθ / (1 − Σγ).

        For the mean group, each is the mean of the units' own. A unit near a unit root can
        dominate that mean, so the row `ratio_of_means` adds the effect at the mean slopes.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> model = ife.CCE.from_formula("y ~ tradewb + L(y) | country", data, time="year")
            >>> list(model.fit(average_lags=1).long_run("tradewb").index)
            ['short_run', 'persistence', 'long_run']
        """
        return cce.long_run(self._fit, name, alpha)

    def jackknife(self) -> "CCEResults":
        """This model with the half-panel jackknife, as `fit(jackknife=True)` gives it."""
        model: Any = self.model._derive(self._fit.prepared)
        if self._fit.options.jackknife:
            return model._results_from(self._fit)
        return model.fit(
            self.method,
            average_lags=self.average_lags,
            jackknife=True,
            cov_type=self.cov_type,
            use_t=self.use_t,
            averages=self._fit.options.averages,
        )

    def plot_unit_params(
        self, name: str | None = None, ax: "Axes | None" = None, alpha: float = 0.05
    ) -> "Axes":
        """Plot each unit's slope on a regressor, by default the first, with its interval.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> res = ife.CCE.from_formula("y ~ tradewb | country", data, time="year").fit()
            >>> res.plot_unit_params().get_ylabel()
            'Slope on tradewb'
        """
        return slopes.unit_slopes(*cce.unit_frame(self._fit, name, alpha), self.method, ax)


class CCE(PanelModel):
    """The model y_it = x_it′β_i + α_i + λ_i′f_t + e_it, with averages in place of the factors.

    Each unit is regressed on its regressors and on the period means of the outcome and the
    regressors. Most users start from `CCE.from_formula`, with `y ~ x1 + x2 | unit`, or
    `unit[time]` for trends. The constructor takes one row per observed cell.

    Args:
        endog: The outcome, (n,).
        exog: The regressors, (n, K), without a constant.
        unit: Each row's unit.
        time: Each row's period.
        time_step: As for `from_formula`.
        missing: Likewise.

    Examples:
        >>> import ife
        >>> data = ife.datasets.simulate_panel()
        >>> model = ife.CCE.from_formula("y ~ tradewb | country", data, time="year")
        >>> res = model.fit("mean-group")
        >>> list(res.unit_params.columns)
        ['tradewb']

    References:
        Pesaran (2006); Chudik and Pesaran (2015).
    """

    _estimator = CCEEstimator
    _results_class = CCEResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        unit: Any,
        time: Any,
        *,
        time_step: Any = None,
        missing: Missing = "drop",
    ) -> None:
        columns = {"endog": endog, "exog": exog, "unit": unit, "time": time}
        self._read_arrays(columns, 0, "unit", Request(time_step=time_step, missing=missing))

    def _read(
        self, formula: str, parts: Parts, table: Table, request: Request, family: str
    ) -> None:
        if parts.n_factors:
            raise FormulaError("CCE takes no number of factors. Drop the part `factors(…)`.")
        for effect in parts.effects:
            if effect.crossed:
                raise FormulaError(
                    f"CCE cannot absorb `{effect.name}`: its averages are over all units, not by "
                    "group. Use IFE, or fit each group apart with subset=."
                )
        if len(parts.effects) != 1:
            raise FormulaError(ONLY_UNIT_EFFECTS)
        if request.weights is not None:
            raise OptionError("CCE takes no weights. Leave them out, or use IFE.")
        super()._read(formula, parts, table, request, family)
        spec = with_averages(self.prepared, self._recipe, parts.outcome, table, request)
        with runtime.blas_threads(self.prepared.sample.mask.size):
            prepared = Prepared(spec, self.prepared.sample)
        self._attach(prepared.spec, self._recipe, prepared, self._source, table)

    def _check_sample(self, spec: Specification, sample: Sample, table: Table) -> None:
        if not spec.unit_effects:
            raise FormulaError(ONLY_UNIT_EFFECTS)

    def _check_prepared(self, prepared: Prepared) -> None:
        if prepared.problem.known_loadings.size:
            raise FormulaError(ONLY_UNIT_EFFECTS)
        if not prepared.spec.names:
            raise FormulaError("CCE needs a regressor that varies within units. Add one.")

    def fit(
        self,
        method: CCEMethod = "pooled",
        *,
        average_lags: int | Literal["auto"] = "auto",
        jackknife: bool = False,
        cov_type: CCECovType = "nonparametric",
        use_t: bool = False,
        procedure: Procedure = "paper",
        averages: CCEAverages = default("raw"),
        **unknown: Any,
    ) -> CCEResults:
        """Estimate the mean slopes. Units that have none of their own are left out, and listed.

        Args:
            method: "pooled" weights each unit by its regressors' variation; "mean-group" is the
                plain mean of the units' slopes.
            average_lags: How many lags of the averages to add. "auto" is ⌊T^⅓⌋ where a regressor
                is a lag of the outcome, and otherwise 0.
            jackknife: Remove the bias of order 1/T, from the two halves of the periods. A unit
                must then be long enough in each half.
            cov_type: "nonparametric" is Pesaran's, from the spread of the units' slopes. For the
                pooled method, "cluster" sums scores by unit; it needs no unit's own slopes, and so
                keeps more units.
            use_t: Take tests and intervals from the t law, on N − 1 degrees of freedom.
            procedure: "robust" takes averages="net", and otherwise the same defaults.
            averages: "raw" takes plain means by period, as other packages do. "net" takes the
                period effects of a fit with unit effects, which do not move when units enter or
                leave. On a balanced panel the two agree.
        """
        return self._fit(locals())
