"""The results that the factor regressions share."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self, TypeVar

import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from ife.analysis import describe, effects, intervals, prediction, resampling, sensitivity
from ife.analysis.placebo import Placebo, placebo
from ife.analysis.resampling import Bootstrap, Jackknife
from ife.errors import DataError, OptionError
from ife.estimators.shared.factor import FactorFit
from ife.inputs import arrays
from ife.inputs.arguments import whole_numbers
from ife.inputs.reading import callers_variables
from ife.models.common_results import FittedModel, Results, WithFactors
from ife.panel.table import Table
from ife.report import plots
from ife.report.plots import Axes
from ife.report.sensitivity import Sensitivity
from ife.solvers.problem import Array

T = TypeVar("T")


class PanelResults(WithFactors, Results):
    """A fit with estimated factors. Beside the members of `Results` it has these.

    Attributes:
        n_factors: R, as given or as chosen.
        bandwidth: L, the longest distance in the feedback bias.
        penalty: The τ of the default solver, or soft-impute's ν.
        imputed_ratio: The root mean square of λ′f on missing cells over that on observed cells.
    """

    _fit: FactorFit

    def __init__(self, model: FittedModel, fit: FactorFit) -> None:
        super().__init__(model, fit)
        self.n_factors, self.bandwidth = fit.n_factors, fit.bandwidth
        self.iterations, self.penalty = fit.uncorrected.iterations, fit.uncorrected.penalty
        self.imputed_ratio, self.method = fit.imputed_ratio, fit.description.rows["method"]

    def remove_data(self) -> None:
        super().remove_data()
        self.__dict__.pop("_index", None)

    def _derived(self, analysis: Callable[..., T], *arguments: Any) -> T:
        try:
            return analysis(self._fit, *arguments)
        except OptionError as refusal:
            other = self._fit.estimator.second_choice(self._fit, refusal)
        return analysis(other, *arguments)

    # Estimates

    @property
    def params_uncorrected(self) -> pd.Series:
        """β̂, before the bias correction."""
        return pd.Series(self._fit.params_uncorrected, self._fit.spec.names)

    @property
    def bias_terms(self) -> pd.DataFrame:
        """Each term's share of `params − params_uncorrected`."""
        return describe.bias_frame(self._fit)

    def get_robustcov_results(
        self,
        cov_type: str = "robust",
        cov_kwds: Any = None,
        *,
        use_t: bool | None = None,
        **keywords: Any,
    ) -> Self:
        """The same estimates with another covariance. Nothing is fitted again.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> res.get_robustcov_results("cluster", groups="country").cov_type
            'cluster'
        """
        given = {**(cov_kwds or {}), **keywords}
        return self.model._results_from(
            self._derived(sensitivity.by_covariance, cov_type, given, use_t, self.model._table)
        )

    # Fitted values

    def _mean(self, index: Array) -> Array:
        return index

    @cached_property
    def _index(self) -> Array:
        return prediction.fitted_index(self._fit)

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The outcome's fitted mean at `params`, effects included, on the rows that were used."""
        if self.model.endog is None:
            return None
        return pd.Series(self._mean(self._index), self.model.data.row_labels, copy=True)

    def _predict_index(self, exog: Any, unit: Any, time: Any, **offsets: Any) -> pd.Series:
        if exog is None and unit is None:
            return pd.Series(self._index, self.model.data.row_labels, copy=True)
        predictor, new = self._new(exog, unit, time)
        return predictor.index(new, offsets, callers_variables())

    def _new(self, exog: Any, unit: Any, time: Any) -> tuple[prediction.Predictor, Table]:
        recipe, source = self.model._recipe, self.model._source
        if unit is not None or time is not None:
            exog = arrays.new_rows(self._fit.spec, recipe, exog, unit, time)
        history = source.history if source else {}
        return prediction.Predictor(self._fit, recipe, history), Table(exog)

    def _rows(self, exog: Any, unit: Any, time: Any) -> intervals.Rows:
        if exog is None and unit is None:
            return intervals.fitted_rows(self._fit)
        return intervals.new_rows(self._fit, *self._new(exog, unit, time), callers_variables())

    def predict(
        self, exog: Any = None, transform: bool = True, *, unit: Any = None, time: Any = None
    ) -> pd.Series:
        """One prediction for each row of a frame; by default, the fitted values.

        Lags come from the new rows, and else from the data of the fit. The result is NaN where a
        regressor is missing, and, with a warning, for an unseen unit, period or category.

        Args:
            exog: A frame with the unit, the time and the regressors' columns.
            transform: statsmodels' flag. The formula is always applied.
            unit: With `time`, for a model built from arrays: `exog` is then an array too.
            time: See `unit`.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> treated = res.predict(data.assign(D=1).query("year > 1990"))
        """
        return self._predict_index(exog, unit, time)

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        unit: Any = None,
        time: Any = None,
        weights: Any = None,
    ) -> PredictionResults:
        """`predict`, with standard errors and intervals in `summary_frame()`.

        They cover the estimation of effects, loadings and factors too. For those the errors count
        as uncorrelated, whatever the covariance of the coefficients.

        Args:
            exog: As for `predict`, like `transform`, `unit` and `time`.
            weights: The rows' own, for the interval of an observation. By default they are the
                fit's on its rows, and one on new rows.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> list(res.get_prediction(data.tail()).summary_frame().columns[:2])
            ['mean', 'mean_se']
        """
        if weights is None and exog is None and unit is None:
            weights = self._fit.prepared.sample.weights
        index, rows = self._predict_index(exog, unit, time), self._rows(exog, unit, time)
        return intervals.of_outcome(self._fit, index, rows, 1.0 if weights is None else weights)

    # Functions of the coefficients

    def long_run(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """The short-run effect θ, the persistence Σγ, and the long-run effect Σθ / (1 − Σγ).

        Lags of the named regressor add to the numerator.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> list(res.long_run("D").index)
            ['short_run', 'persistence', 'long_run']
        """
        return effects.long_run_of_fit(self._fit, name, alpha)

    def impulse_response(
        self, name: str, horizon: int = 20, alpha: float = 0.05, *, permanent: bool = True
    ) -> pd.DataFrame:
        """The outcome's path from period 0 to `horizon` after the regressor rises by one.

        A permanent rise leads to the long-run effect. With `permanent=False` the regressor falls
        back after one period.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> len(res.impulse_response("D", 10))
            11
        """
        return effects.impulse_response(self._fit, name, horizon, alpha, permanent)

    # Robustness

    def bandwidth_sensitivity(self, values: Iterable[int] = range(1, 9)) -> Sensitivity:
        """The corrected estimates for each bandwidth. β̂ is not estimated again.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> list(res.bandwidth_sensitivity([2, 4]).frame.index)
            [2, 4]
        """
        return sensitivity.by_bandwidth(self._fit, values)

    def factor_sensitivity(self, values: Iterable[int] = range(1, 6)) -> Sensitivity:
        """The corrected estimates for each number of factors, on one common sample.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> list(res.factor_sensitivity(range(3)).frame.index)
            [0, 1, 2]
        """
        return self._derived(sensitivity.by_factors, whole_numbers("n_factors", values))

    def check_starts(self, starts: Any = None, n_random: int = 3, seed: int = 0) -> pd.DataFrame:
        """The uncorrected minima reached from several starts, beside the reported one.

        With lagged outcomes, a lower minimum of much lower persistence is usually the wrong one:
        there the factors have absorbed the dynamics.

        Args:
            starts: Further starts: a list, or a dictionary by name.
            n_random: How many random starts to add to zero, least squares and the nuclear norm.
            seed: For the random starts.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> bool(res.check_starts(n_random=0)["same_as_reported"].all())
            True
        """
        return sensitivity.by_start(self._fit, starts, n_random, seed)

    def bootstrap(
        self, reps: int = 999, seed: int = 0, n_jobs: int | None = None, progress: bool = True
    ) -> Bootstrap:
        """Fit again on `reps` panels of units drawn with replacement, correction included.

        Where the fit's clusters hold whole units, clusters are drawn.
        The draws depend on `seed` alone, whatever `n_jobs` and the joblib backend.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> res.bootstrap(19, seed=1).draws.shape
            (19, 3)
        """
        return resampling.bootstrap(self._fit, reps, seed, n_jobs, progress)

    def placebo(
        self,
        name: str,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        alpha: float = 0.05,
    ) -> Placebo:
        """Deal a regressor's paths out to other units, and repeat the whole procedure.

        `size` is how often such a placebo is significant, and `pvalue` ranks the actual statistic
        among theirs. That p-value assumes that any unit could as well have had any path. Clusters
        are dealt whole, and every column built from the regressor goes with it. Where a donor was
        not observed, its last value stands in, or else its first.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit(procedure="robust")
            >>> res.placebo("D", reps=19).pvalue
            0.05
        """
        return placebo(self._fit, name, reps, seed, alpha, n_jobs, progress)

    def jackknife(
        self, splits: int = 10, seed: int = 0, n_jobs: int | None = None, progress: bool = True
    ) -> Jackknife:
        """The split-panel correction of β̂, from halves of the periods and of the units.

        The units are halved at random, `splits` times.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> list(res.jackknife(splits=1).params.index)
            ['D', 'L(y,1)', 'L(y,2)']
        """
        return self._derived(resampling.jackknife, splits, seed, n_jobs, progress)

    # Plots

    def _require_factors(self) -> None:
        if not self.n_factors:
            raise DataError("The model has no factors to plot. Fit it with factors(1) or more.")

    def plot_factors(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the factors over time."""
        self._require_factors()
        return plots.factors(self.factors, ax)

    def plot_loadings(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the units' loadings."""
        self._require_factors()
        return plots.loadings(self.loadings, ax)

    def plot_impulse_response(
        self,
        name: str,
        horizon: int = 20,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        *,
        permanent: bool = True,
    ) -> "Axes":
        """Plot `impulse_response` with a pointwise band."""
        frame = self.impulse_response(name, horizon, alpha, permanent=permanent)
        rise = "permanent" if permanent else "one-period"
        return plots.band(
            frame, f"Effect on {self._fit.spec.outcome} of a {rise} rise in {name}", ax
        )
