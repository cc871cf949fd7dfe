"""The results that all models share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife.analysis import describe, effects, hypotheses, resampling, sensitivity
from ife.analysis.prediction import Predictor
from ife.errors import DataError, FormulaError, OptionError, warn
from ife.estimators.base import Estimate
from ife.estimators.covariances import read_covariance
from ife.estimators.options import Options
from ife.inference import delta, dynamics
from ife.inference.bias import TERMS
from ife.inputs import arrays
from ife.inputs.arguments import whole_number
from ife.inputs.prepared import Facts
from ife.inputs.reading import callers_variables
from ife.models import storage
from ife.panel.table import Table
from ife.report import plots
from ife.report.sensitivity import Sensitivity
from ife.solvers.problem import Array

if TYPE_CHECKING:
    from ife.models.base import PanelModel


class PanelResults(LikelihoodModelResults):
    """A fit. Beside statsmodels' usual members it has these.

    Attributes:
        converged: Whether every loop ended before its limit.
        n_factors: R, as given or as chosen.
        bandwidth: L, the longest distance in the feedback bias.
        ssr: The sum of squared residuals at the uncorrected estimate.
        penalty: The τ of the default solver, or soft-impute's ν.
        imputed_ratio: The root mean square of λ′f on missing cells over that on observed cells.
    """

    model: "PanelModel"
    _title = "Interactive Fixed Effects Regression"

    def __init__(
        self,
        model: "PanelModel",
        facts: Facts,
        options: Options,
        estimate: Estimate,
        selection: str = "",
    ) -> None:
        self._spec = spec = model._spec
        super().__init__(model, estimate.final.params[: len(spec.names)], estimate.covariance)
        self._facts, self._options, self._estimate = facts, options, estimate
        self._selection = selection
        self.cov_type = options.covariance.kind
        self.cov_kwds = {"description": f"The covariance is {estimate.covariance_words}."}
        self.nobs, self.df_resid, self.df_model = facts.nobs, facts.df_resid, len(spec.names)
        self.n_units, self.n_periods = facts.shape
        self.n_factors, self.bandwidth = estimate.final.n_factors, estimate.bandwidth
        self.converged, self.iterations = not estimate.limits, estimate.uncorrected.iterations
        self.ssr, self.penalty = estimate.ssr, estimate.uncorrected.penalty
        self.imputed_ratio, self.method = estimate.imputed_ratio, options.method

    def _warn(self) -> None:
        for message in self._estimate.limits:
            warn(message, ConvergenceWarning)
        for message in self._estimate.warnings + self._estimate.covariance_warnings:
            warn(message)

    def _fields(self) -> dict[str, Any]:
        names = ("facts", "options", "estimate", "selection")
        return {name: getattr(self, f"_{name}") for name in names}

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self.model._kind, self.model._state(), self._fields())

    def remove_data(self) -> None:
        """Drop everything as long as the data. The summary, tests and effects remain.

        The model that was fitted keeps its data; these results get a copy without any.
        """
        self.model = self.model._derive(None)
        choice = self._options.covariance
        groups = {name: codes[:0].copy() for name, codes in choice.groups.items()}
        self._options = replace(self._options, covariance=replace(choice, groups=groups))
        self.__dict__.pop("_index", None)

    # Estimates

    @property
    def params_uncorrected(self) -> pd.Series:
        """β̂, before the bias correction."""
        return pd.Series(self._estimate.uncorrected.params[: self.df_model], self._spec.names)

    @property
    def bias_terms(self) -> pd.DataFrame:
        """Each term's share of `params − params_uncorrected`."""
        frame = pd.DataFrame(self._estimate.bias_terms, self._spec.names, list(TERMS))
        return frame if "serial" in self._options.terms else frame.drop(columns="serial")

    def _by_factor(self, values: Array, labels: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, labels, [f"factor{r + 1}" for r in range(self.n_factors)])

    @property
    def factors(self) -> pd.DataFrame:
        """F by period, with F′F/T = I and each factor's largest entry positive."""
        labels = self._facts.calendar.labels.rename(self._spec.time)
        return self._by_factor(self._estimate.structure.factors.copy(), labels)

    @property
    def loadings(self) -> pd.DataFrame:
        """Λ by unit, with Λ′Λ diagonal and falling."""
        return self._by_factor(self._estimate.structure.loadings.copy(), self._facts.unit_labels)

    @property
    def effects(self) -> pd.DataFrame:
        """The additive effects: `effects.loc["country"]` has a column `effect`, and any slopes."""
        return describe.effects_frame(self._spec, self._facts, self._estimate.structure)

    @property
    def dropped(self) -> pd.Series:
        """How many of the data's rows were left out, by reason."""
        return pd.Series(self._facts.dropped, dtype=int, name="rows").rename_axis("reason")

    @property
    def dropped_rows(self) -> pd.Series:
        """The reason for each row that was left out, on the data's index."""
        reasons = np.full(len(self.model._index), "", dtype=object)
        for reason, rows in self.model._prepared.sample.dropped.items():
            reasons[rows] = reason
        return pd.Series(reasons, self.model._index, name="reason")[reasons != ""]

    @property
    def dropped_terms(self) -> pd.Series:
        """The reason for each regressor that was left out."""
        return pd.Series(dict(self._spec.removed), dtype=object, name="reason")

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Array:
        """Normal confidence intervals for the coefficients."""
        frame = effects.inference_frame(self.params, self.bse, None, alpha)
        return frame[["ci_lower", "ci_upper"]].to_numpy()[slice(None) if cols is None else cols]

    def get_robustcov_results(
        self, cov_type: str = "robust", cov_kwds: Any = None, **keywords: Any
    ) -> Any:
        """The same estimates with another covariance. Nothing is fitted again."""
        prepared, estimate = self.model._prepared, self._estimate
        given = {**(cov_kwds or {}), **keywords}
        choice = read_covariance(cov_type, given, prepared, self.model._table)
        options = replace(self._options, covariance=choice)
        estimate = self.model._estimator(prepared, options).with_covariance(estimate)
        for message in estimate.covariance_warnings:
            warn(message)
        return self.model._results_from(
            **self._fields() | {"options": options, "estimate": estimate}
        )

    # Fitted values

    def _mean(self, index: Array) -> Array:
        return index

    @cached_property
    def _index(self) -> Array:
        sample = self.model._prepared.sample
        index = self.params @ sample.values[1 : 1 + self.df_model]
        index += self._estimate.structure.at(sample.units, sample.periods, sample.slopes)
        return index if sample.offset is None else index + sample.offset

    @property
    def fittedvalues(self) -> pd.Series | None:
        """The outcome's fitted mean at `params`, effects included, on the rows that were used."""
        if self.model.endog is None:
            return None
        return pd.Series(self._mean(self._index), self.model.data.row_labels, copy=True)

    @property
    def resid(self) -> pd.Series | None:
        """The outcome less `fittedvalues`."""
        return None if self.model.endog is None else self.model.endog - self.fittedvalues

    def _predict_index(self, exog: Any, unit: Any, time: Any, **offsets: Any) -> pd.Series:
        if exog is None and unit is None:
            return pd.Series(self._index, self.model.data.row_labels, copy=True)
        spec, source = self._spec, self.model._source
        if unit is not None or time is not None:
            exog = arrays.new_rows(spec, self.model._recipe, exog, unit, time)
        new, history = Table(exog), source.history if source else {}
        predictor = Predictor(
            spec, self.model._recipe, history, self._facts, self.params, self._estimate.structure
        )
        return pd.Series(predictor.index(new, offsets, callers_variables()), new.frame.index)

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
        """
        return self._predict_index(exog, unit, time)

    # Tests

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear restriction on its own, as in `"D = 0.5, L(y,1) + L(y,2) = 1"`."""
        return super().t_test(hypotheses.restrictions(r_matrix, self._spec.names), cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear restrictions jointly. The statistic does not depend on the units."""
        matrix, values = hypotheses.restrictions(r_matrix, self._spec.names)
        gaps = matrix @ self.params - values
        covariance = np.asarray(self.cov_params(r_matrix=matrix, cov_p=cov_p))
        statistic, rank = delta.wald(gaps, covariance)
        if invcov is not None:
            statistic, rank = float(gaps @ invcov @ gaps), len(gaps)
        if not rank:
            raise FormulaError("The hypothesis restricts nothing that has a variance.")
        if rank < len(gaps):
            warn(f"Only {rank} of the {len(gaps)} restrictions are independent; those are tested.")
        rank = df_constraints or rank
        shaped: Any = statistic if scalar else np.array([[statistic]])
        if use_f:
            return ContrastResults(F=shaped / rank, df_denom=self.df_resid, df_num=rank)
        return ContrastResults(
            chi2=shaped, df_denom=rank, statistic=shaped, distribution="chi2", distargs=(rank,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula as a whole, `L(y,1:4)` and `C(group)` among them."""
        matrices = hypotheses.term_matrices(self._spec, skip_single, combine_terms or ())
        tests = {
            name: self.wald_test(restriction, scalar=scalar)
            for name, restriction in [*matrices.items(), *(extra_constraints or ())]
        }
        rows = [(test.statistic, test.pvalue * 1.0, int(test.df_denom)) for test in tests.values()]
        table = pd.DataFrame(rows, list(tests), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise OptionError(
            'Pairwise tests are not offered. Write each one: t_test("g[T.b] = g[T.c]").'
        )

    # Functions of the coefficients

    def long_run(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """The short-run effect θ, the persistence Σγ, and the long-run effect Σθ / (1 − Σγ).

        Lags of the named regressor add to the numerator.
        """
        return effects.long_run_frame(self._spec, self.params, self.cov_params(), name, alpha)

    def impulse_response(
        self, name: str, horizon: int = 20, alpha: float = 0.05, *, permanent: bool = True
    ) -> pd.DataFrame:
        """The outcome's path from period 0 to `horizon` after the regressor rises by one.

        A permanent rise leads to the long-run effect. With `permanent=False` the regressor falls
        back after one period.
        """
        own, outcome, first = effects.lags_for(self._spec, name)
        effects.warn_if_entangled(self._spec, own)
        start, horizon = min(first, 0), whole_number("horizon", horizon)
        own = [lag._replace(order=lag.order + first - start) for lag in own]
        path = dynamics.impulse_response(self.params, own, outcome, horizon - start, permanent)
        index = pd.RangeIndex(start, horizon + 1, name="horizon")
        return effects.delta_frame(*path, self.cov_params(), index, alpha)

    def delta_method(self, func: Callable[[pd.Series], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Inference on a smooth function of the coefficients, which it gets as a named Series.

        The function returns a number, a sequence, a Series or a dictionary.
        """

        def values(params: Array) -> pd.Series:
            return pd.Series(func(pd.Series(params, self._spec.names, copy=True)), dtype=float)

        estimates, covariance = values(self.params), self.cov_params()
        jacobian = delta.numerical_jacobian(lambda p: values(p).to_numpy(), self.params, covariance)
        if not np.isfinite(jacobian).all():
            warn("The function is not finite around the estimates, so it has no standard error.")
        return effects.delta_frame(
            estimates.to_numpy(), jacobian, covariance, estimates.index, alpha
        )

    # Robustness

    def bandwidth_sensitivity(self, values: Iterable[int] = range(1, 9)) -> Sensitivity:
        """The corrected estimates for each bandwidth. β̂ is not estimated again."""
        return sensitivity.by_bandwidth(self, values)

    def factor_sensitivity(self, values: Iterable[int] = range(1, 6)) -> Sensitivity:
        """The corrected estimates for each number of factors, on one common sample."""
        return sensitivity.by_factors(self, values)

    def check_starts(self, starts: Any = None, n_random: int = 3, seed: int = 0) -> pd.DataFrame:
        """The uncorrected minima reached from several starts, beside the reported one.

        With lagged outcomes, a lower minimum of much lower persistence is usually the wrong one:
        there the factors have absorbed the dynamics.

        Args:
            starts: Further starts: a list, or a dictionary by name.
            n_random: How many random starts to add to zero, least squares and the nuclear norm.
            seed: For the random starts.
        """
        return sensitivity.by_start(self, starts, n_random, seed)

    def bootstrap(
        self, reps: int = 999, seed: int = 0, n_jobs: int | None = None, progress: bool = True
    ) -> "resampling.Bootstrap":
        """Fit again on `reps` panels of units drawn with replacement, correction included.

        The draws depend on `seed` alone, whatever `n_jobs` and the joblib backend.
        """
        return resampling.bootstrap(self, reps, seed, n_jobs, progress)

    def jackknife(
        self, splits: int = 10, seed: int = 0, n_jobs: int | None = None, progress: bool = True
    ) -> "resampling.Jackknife":
        """The split-panel correction of β̂, from halves of the periods and of the units.

        The units are halved at random, `splits` times.
        """
        return resampling.jackknife(self, splits, seed, n_jobs, progress)

    # Reports

    def _fit_statistics(self) -> dict[str, str]:
        return {}

    def _own_notes(self) -> list[str]:
        return []

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """The fit as a table, with `as_text()`, `as_html()` and `as_latex()`."""
        return describe.summary(self, yname, xname, title, alpha, with_frames=False)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """The same, with frames in its `tables`."""
        return describe.summary(self, yname, xname, title, alpha, with_frames=True)

    def to_maketables(self) -> Any:
        """An object for `maketables.ETable` that also carries the fixed effects and R."""
        return describe.for_maketables(self)

    def _require_factors(self) -> None:
        if not self.n_factors:
            raise DataError("The model has no factors to plot. Fit it with factors(1) or more.")

    def plot_missing(self, ax: Any = None) -> Any:
        """Plot which cells of the panel are observed."""
        return self.model.plot_missing(ax)

    def plot_factors(self, ax: Any = None) -> Any:
        """Plot the factors over time."""
        self._require_factors()
        return plots.factors(self.factors, ax)

    def plot_loadings(self, ax: Any = None) -> Any:
        """Plot the units' loadings."""
        self._require_factors()
        return plots.loadings(self.loadings, ax)

    def plot_coefficients(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot the coefficients with their intervals."""
        frame = effects.inference_frame(self.params, self.bse, self._spec.names, alpha)
        return plots.coefficients(frame, ax)

    def plot_impulse_response(
        self,
        name: str,
        horizon: int = 20,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        permanent: bool = True,
    ) -> Any:
        """Plot `impulse_response` with a pointwise band."""
        frame = self.impulse_response(name, horizon, alpha, permanent=permanent)
        rise = "permanent" if permanent else "one-period"
        return plots.band(frame, f"Effect on {self._spec.outcome} of a {rise} rise in {name}", ax)
