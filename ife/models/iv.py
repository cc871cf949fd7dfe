"""Endogenous regressors with interactive fixed effects."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from ife import runtime
from ife.analysis import effects
from ife.errors import DataError, OptionError, listing, warn
from ife.estimators.iv import WEAK, IVEstimator
from ife.estimators.options import Additive, CovType, Weighting, Xi
from ife.inference.instruments import accepted_intervals
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Request
from ife.models.base import PanelModel
from ife.models.linear import LeastSquaresResults


def _chi_squared(statistic: float, df: int) -> pd.Series:
    return pd.Series({"statistic": statistic, "df": df, "p_value": stats.chi2.sf(statistic, df)})


class IFEIVResults(LeastSquaresResults):
    """The results of `IFEIV.fit`."""

    _title = "Interactive Fixed Effects IV Regression"

    def _named(self, role: str) -> list[str]:
        return [column.name for column in self._spec.columns if column.role == role]

    @property
    def first_stage(self) -> pd.DataFrame:
        """The instruments' strength for each endogenous regressor, after effects and factors.

        With several, each is conditional on the others (Sanderson and Windmeijer). The F statistic
        uses the fit's covariance.
        """
        extras = self._estimate.extras
        frame = pd.DataFrame(
            extras["first_stage"], self._named("endogenous"), ["f_stat", "partial_r2"]
        )
        df = extras["spare"] + 1
        return frame.assign(df=df, p_value=stats.chi2.sf(df * frame["f_stat"], df))

    def overidentification(self) -> pd.Series:
        """Hansen's test that all instruments are valid, with the bias taken out of the moments."""
        statistic, df = self._estimate.extras["overidentification"], self._estimate.extras["spare"]
        if not df:
            raise OptionError(
                "The model is exactly identified, so there is nothing to test. That needs more "
                "instruments than endogenous regressors."
            )
        return _chi_squared(statistic, df)

    def _single_endogenous(self) -> tuple[IVEstimator, str]:
        names = self._named("endogenous")
        if len(names) != 1:
            raise OptionError(
                f"Anderson–Rubin is for one endogenous regressor, not {listing(names)}."
            )
        return IVEstimator(self.model._prepared, self._options), names[0]

    def anderson_rubin_test(self, value: float = 0.0) -> pd.Series:
        """Test that the single endogenous coefficient is `value`, however weak the instruments."""
        estimator = self._single_endogenous()[0]
        return _chi_squared(estimator.anderson_rubin(value), estimator.n_instruments)

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence set for a single endogenous coefficient that survives weak instruments.

        It has one row for each interval: usually one. Weak instruments can make it unbounded, and
        invalid ones empty.
        """
        effects.check_alpha(alpha)
        estimator, name = self._single_endogenous()
        at, critical = self._spec.names.index(name), stats.chi2.isf(alpha, estimator.n_instruments)
        with runtime.blas_threads(self.n_units * self.n_periods):
            intervals = accepted_intervals(
                lambda value: estimator.anderson_rubin(value) - critical,
                self.params[at],
                self.bse[at],
            )
        if not intervals:
            warn("The Anderson–Rubin set is empty: no coefficient makes the instruments valid.")
        return pd.DataFrame(intervals, [name] * len(intervals), ["ci_lower", "ci_upper"], float)

    def _weak_instruments(self) -> list[str]:
        weak = self.first_stage["f_stat"].loc[lambda f: ~(f >= WEAK)]
        return [
            f"The instruments are weak for {name} (F = {statistic:.1f}, under {WEAK:g}), so the "
            "tests are unreliable. Use anderson_rubin(), or stronger instruments."
            for name, statistic in weak.items()
        ]

    def _warn(self) -> None:
        super()._warn()
        for message in self._weak_instruments():
            warn(message)

    def _own_notes(self) -> list[str]:
        rule = self._options.weighting
        strengths = ", ".join(f"{n} {f:,.1f}" for n, f in self.first_stage["f_stat"].items())
        notes = [
            f"Instruments: {', '.join(self._named('instrument'))}. Weighting: "
            f"{'as given' if isinstance(rule, np.ndarray) else rule}. First-stage F: {strengths}."
        ]
        if self._estimate.extras["spare"]:
            statistic, df, p_value = self.overidentification()
            notes.append(f"Over-identification: chi2({df:g}) = {statistic:.2f}, p = {p_value:.3f}.")
        return notes + self._weak_instruments()


class IFEIV(PanelModel):
    """The linear model with endogenous regressors, by minimum distance.

    The formula is `y ~ x + [w ~ z1 + z2] | unit + time | factors(1)`. The constructor's arguments
    are those of `IFE`, and these.

    Args:
        endogenous: The endogenous regressors, (n, J).
        instruments: The excluded instruments, (n, M), with M ≥ J.

    References:
        Moon and Weidner (2017), Econometric Theory 33(1); Moon, Shum and Weidner (2018), Journal of
        Econometrics 206(2).
    """

    _kind = "IFEIV"
    _estimator = IVEstimator
    _results_class = IFEIVResults
    _takes_instruments = True

    def __init__(
        self,
        endog: Any,
        exog: Any,
        unit: Any,
        time: Any,
        n_factors: int | Literal["auto"] = 0,
        effects: str = "none",
        *,
        endogenous: Any,
        instruments: Any,
        time_step: Any = None,
        weights: Any = None,
    ) -> None:
        columns = {"endog": endog, "exog": exog, "unit": unit, "time": time}
        columns |= {"endogenous": endogenous, "instruments": instruments}
        self._read_arrays(
            columns, n_factors, effects, Request(time_step=time_step, weights=weights)
        )

    def _check_prepared(self, prepared: Prepared) -> None:
        endogenous, instruments = (
            [column.name for column in prepared.spec.columns if column.role == role]
            for role in ("endogenous", "instrument")
        )
        if not endogenous:
            raise DataError("No endogenous regressor is left. Check its column, or use IFE.")
        if len(instruments) < len(endogenous):
            raise DataError(
                f"Too few instruments: {len(instruments)} usable ({listing(instruments)}) "
                f"for {len(endogenous)} endogenous regressors ({listing(endogenous)}). Add "
                "instruments that vary apart from the effects and the other regressors."
            )

    def fit(
        self,
        *,
        weighting: Weighting | Any = "2sls",
        debias: bool | str | Iterable[str] = True,
        bandwidth: int | Literal["auto"] = "auto",
        additive: Additive = "project",
        xi: Xi | None = None,
        penalty: float | str = "auto",
        cov_type: CovType = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        seed: int = 0,
        progress: bool = True,
        **unknown: Any,
    ) -> IFEIVResults:
        """Estimate in two steps, and correct the bias. The other options are those of `IFE.fit`.

        Args:
            weighting: The metric Σ for the instruments' coefficients. "2sls" gives two-stage least
                squares without factors; "efficient" is the inverse of their covariance under
                `cov_type`; "identity"; or an M × M matrix.
        """
        return self._fit(self._options(locals()))
