"""The results that every model has: coefficients, tests, reports and saving."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, Self, cast

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ife.analysis import criteria, describe, effects, hypotheses
from ife.analysis.frames import bounds, coefficient_frame
from ife.analysis.inverted import InvertedContrasts
from ife.analysis.notes import all_notes
from ife.errors import OptionError
from ife.estimators.shared.fit import AnyFit
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Source
from ife.inputs.specification import Recipe
from ife.models import absent
from ife.panel.table import Table
from ife.report import plots
from ife.report.plots import Axes
from ife.report.summary import Summary, Summary2
from ife.solvers.problem import Array


class FittedModel(Protocol):
    """What results ask of their model."""

    endog: Any
    data: Any
    _recipe: Recipe
    _source: Source | None

    @property
    def _index(self) -> pd.Index: ...
    @property
    def _table(self) -> Table: ...
    def _derive(self, prepared: Prepared | None) -> Self: ...
    def _results_from(self, fit: AnyFit) -> Any: ...
    def _reduce(self, fit: AnyFit | None) -> tuple[Any, ...]: ...
    def plot_missing(self, ax: "Axes | None" = None) -> "Axes": ...


class WithLikelihood:
    """The information criteria of results that have `llf`."""

    _fit: AnyFit
    llf: Any

    @property
    def aic(self) -> float:
        """−2 `llf` + 2k, where k counts effects, loadings and factors too. It cannot choose R."""
        return criteria.information(self._fit, self.llf, 2)

    @property
    def bic(self) -> float:
        """−2 `llf` + k log n, with the k of `aic`."""
        return criteria.information(self._fit, self.llf, math.log(self._fit.facts.nobs))

    bic_llf = bic


class WithFactors:
    """The unobserved part of results that have one, and the residuals."""

    _fit: AnyFit
    model: FittedModel

    @property
    def factors(self) -> pd.DataFrame:
        """F by period, with F′F/T = I and each factor's largest entry positive."""
        periods = self._fit.facts.calendar.labels.rename(self._fit.spec.time)
        return describe.by_factor(self._fit.structure.factors, periods)

    @property
    def loadings(self) -> pd.DataFrame:
        """Λ by unit, with Λ′Λ diagonal and falling."""
        return describe.by_factor(self._fit.structure.loadings, self._fit.facts.unit_labels)

    @property
    def effects(self) -> pd.DataFrame:
        """The additive effects: `effects.loc["country"]` has a column `effect`, and any slopes."""
        return describe.effects_frame(self._fit)

    @property
    def resid(self) -> pd.Series | None:
        """The outcome less `fittedvalues`. In `IFECT`'s treated rows that is the effect."""
        fitted = self.fittedvalues  # type: ignore[attr-defined]
        return None if fitted is None else self.model.endog - fitted


class Results(LikelihoodModelResults):
    """A fit of any model. Beside statsmodels' usual members it has these.

    Attributes:
        converged: Whether every loop ended before its limit.
        n_units: N.
        n_periods: T.
        ssr: The sum of squared residuals at the uncorrected estimate.
    """

    model: FittedModel

    def __init__(self, model: FittedModel, fit: AnyFit) -> None:
        self._fit = fit
        super().__init__(model, fit.params, fit.covariance.matrix)
        self.cov_type = fit.options.covariance.kind
        self.cov_kwds = {"description": f"The covariance is {fit.covariance.words}."}
        self.nobs, self.df_resid = fit.facts.nobs, fit.facts.df_resid
        self.df_model = len(fit.params)
        self.n_units, self.n_periods = fit.facts.shape
        self.use_t, self.df_resid_inference = fit.options.use_t, fit.df_inference
        self.converged, self.ssr = fit.converged, fit.ssr

    @property
    def record(self) -> AnyFit:
        """The record behind these results, for this package's own functions. It may change."""
        return self._fit

    if not TYPE_CHECKING:  # where it would let every misspelt name pass

        def __getattr__(self, name: str) -> Any:
            absent.refuse_if_known(type(self), name)
            return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.model._reduce(self._fit)

    def remove_data(self) -> None:
        """Drop everything as long as the data. The summary, tests and effects remain.

        The model that was fitted keeps its data; these results get a copy without any.
        """
        self.model = self.model._derive(None)
        self._fit = replace(self._fit, sample=None, options=self._fit.options.without_data())

    @property
    def dropped(self) -> pd.Series:
        """How many of the data's rows were left out, by reason."""
        return pd.Series(self._fit.facts.dropped, dtype=int, name="rows").rename_axis("reason")

    @property
    def dropped_rows(self) -> pd.Series:
        """The reason for each row that was left out, on the data's index."""
        return describe.dropped_rows(self._fit, self.model._index)

    @property
    def dropped_terms(self) -> pd.Series:
        """The reason for each regressor that was left out."""
        return pd.Series(dict(self._fit.spec.removed), dtype=object, name="reason")

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values of `tvalues`."""
        return coefficient_frame(self._fit, 0.05)["p_value"].to_numpy(copy=True)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Array:
        """Confidence intervals for the coefficients: normal or t ones, or inverted score tests."""
        ends = bounds(coefficient_frame(self._fit, alpha)).to_numpy()
        return ends[slice(None) if cols is None else cols]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each term, with its estimate, standard error, test and interval.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> res = ife.IFE.from_formula("y ~ D + tradewb | country + year", data).fit()
            >>> list(res.tidy().columns)
            ['estimate', 'std_err', 'z', 'p_value', 'ci_lower', 'ci_upper']
        """
        return coefficient_frame(self._fit, alpha).rename_axis("term")

    # Tests

    @property
    def fvalue(self) -> float:
        """The F statistic for all of `params` being zero. Effects and factors are not tested."""
        return criteria.overall_test(self._fit)[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`, on the degrees of freedom of `f_test`."""
        return criteria.overall_test(self._fit)[1]

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear restriction on its own, as in `"D = 0.5, L(y,1) + L(y,2) = 1"`.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> bool(res.t_test("D = 0").pvalue < 0.05)
            True
        """
        restrictions = hypotheses.restrictions(r_matrix, self._fit.spec.names)
        found = super().t_test(restrictions, cov_p, use_t)
        if self._fit.curve is None or cov_p is not None:
            return hypotheses.on_own_degrees(found, self._fit, restrictions[0])
        return InvertedContrasts(found, self._fit, *restrictions)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear restrictions jointly. The statistic does not depend on the units.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> bool(res.wald_test("L(y,1) = 0, L(y,2) = 0").pvalue < 0.05)
            True
        """
        return hypotheses.wald_test(
            self._fit, r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula as a whole, `L(y,1:4)` and `C(group)` among them."""
        matrices = hypotheses.term_matrices(self._fit.spec, skip_single, combine_terms or ())
        tests = {
            name: self.wald_test(restriction, scalar=scalar)
            for name, restriction in [*matrices.items(), *(extra_constraints or ())]
        }
        counts = [int(test.df_num if self.use_t else test.df_denom) for test in tests.values()]
        rows = [(test.statistic, test.pvalue * 1.0) for test in tests.values()]
        table = pd.DataFrame(rows, list(tests), ["statistic", "pvalue"]).assign(
            df_constraint=counts
        )
        if self.use_t:
            table["df_denom"] = [test.df_denom for test in tests.values()]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise OptionError(
            'Pairwise tests are not offered. Write each one: t_test("g[T.b] = g[T.c]").'
        )

    def delta_method(self, func: Callable[[pd.Series], Any], alpha: float = 0.05) -> pd.DataFrame:
        """Inference on a smooth function of the coefficients, which it gets as a named Series.

        The function returns a number, a sequence, a Series or a dictionary.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> list(res.delta_method(lambda b: {"ratio": b["D"] / b["L(y,1)"]}).index)
            ['ratio']
        """
        return effects.delta_method(self._fit, func, alpha)

    # Reports

    @property
    def notes(self) -> list[str]:
        """The summary's doubts, each with its remedy. A sound fit has none."""
        return [note.text for note in all_notes(self._fit)]

    @property
    def note_codes(self) -> list[str]:
        """A short, stable code for each of `notes`, such as `"few_clusters"`."""
        return [note.code for note in all_notes(self._fit)]

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit as a table, with `as_text()`, `as_html()` and `as_latex()`.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> latex = res.summary().as_latex()
        """
        return cast(Summary, describe.summary(self._fit, yname, xname, title, alpha, False))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary2:
        """The same, with frames in its `tables`."""
        return cast(Summary2, describe.summary(self._fit, yname, xname, title, alpha, True))

    def to_maketables(self) -> SimpleNamespace:
        """An object for `maketables.ETable` that also carries the fixed effects and R."""
        return describe.for_maketables(self._fit)

    def plot_missing(self, ax: "Axes | None" = None) -> "Axes":
        """Plot which cells of the panel are observed."""
        return self.model.plot_missing(ax)

    def plot_coefficients(self, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
        """Plot the coefficients with their intervals."""
        return plots.coefficients(coefficient_frame(self._fit, alpha), ax)
