"""Endogenous regressors with interactive fixed effects."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from ife.analysis import instruments as instrumented
from ife.errors import DataError, listing
from ife.estimators.least_squares.base import Additive, Serial, Xi
from ife.estimators.least_squares.iv import IVEstimator, IVFit, Weighting
from ife.estimators.shared.options import CovType, Procedure, default
from ife.inputs.arguments import Missing
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Request
from ife.models.base import FactorModel
from ife.models.linear import LeastSquaresResults


class IFEIVResults(LeastSquaresResults):
    """The results of `IFEIV.fit`."""

    _fit: IVFit

    @property
    def first_stage(self) -> pd.DataFrame:
        """The instruments' strength for each endogenous regressor, after effects and factors.

        With several, each is conditional on the others (Sanderson and Windmeijer). The F statistic
        uses the fit's covariance.
        """
        return instrumented.first_stage(self._fit)

    def overidentification(self) -> pd.Series:
        """Hansen's test that all instruments are valid, with the bias taken out of the moments."""
        return instrumented.overidentification(self._fit)

    def anderson_rubin_test(
        self, value: float | Sequence[float] | Mapping[str, float] | pd.Series = 0.0
    ) -> pd.Series:
        """Test all endogenous coefficients jointly, however weak the instruments.

        Args:
            value: Their values under the null: by name, in the formula's order, or one for all.

        Examples:
            >>> import ife
            >>> data = ife.simulation.Instrumented(n_units=50, n_periods=30).draw()
            >>> formula = "y ~ x + [w ~ z1 + z2] | unit + period | factors(1)"
            >>> res = ife.IFEIV.from_formula(formula, data).fit()
            >>> bool(res.anderson_rubin_test({"w": 0})["p_value"] < 0.05)
            True
        """
        return instrumented.anderson_rubin_test(self._fit, value)

    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """The confidence set for a single endogenous coefficient that survives weak instruments.

        It has one row for each interval: usually one. Weak instruments can make it unbounded, and
        invalid ones empty.

        Examples:
            >>> import ife
            >>> data = ife.simulation.Instrumented(n_units=50, n_periods=30).draw()
            >>> formula = "y ~ x + [w ~ z1 + z2] | unit + period | factors(1)"
            >>> res = ife.IFEIV.from_formula(formula, data).fit()
            >>> list(res.anderson_rubin().columns)
            ['ci_lower', 'ci_upper']
        """
        return instrumented.anderson_rubin(self._fit, alpha)


class IFEIV(FactorModel):
    """The linear model with endogenous regressors, by minimum distance.

    The formula is `y ~ x + [w ~ z1 + z2] | unit + time | factors(1)`. The constructor's arguments
    are those of `IFE`, and these.

    Args:
        endogenous: The endogenous regressors, (n, J).
        instruments: The excluded instruments, (n, M), with M ≥ J.

    Examples:
        >>> import ife
        >>> data = ife.simulation.Instrumented(n_units=50, n_periods=30).draw()
        >>> formula = "y ~ x + [w ~ z1 + z2] | unit + period | factors(1)"
        >>> res = ife.IFEIV.from_formula(formula, data).fit()
        >>> list(res.first_stage.index)
        ['w']

    References:
        Moon and Weidner (2017), Econometric Theory 33(1); Moon, Shum and Weidner (2018), Journal of
        Econometrics 206(2).
    """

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
        missing: Missing = "drop",
    ) -> None:
        columns = {"endog": endog, "exog": exog, "unit": unit, "time": time}
        columns |= {"endogenous": endogenous, "instruments": instruments}
        request = Request(time_step=time_step, weights=weights, missing=missing)
        self._read_arrays(columns, n_factors, effects, request)

    def _check_prepared(self, prepared: Prepared) -> None:
        endogenous, excluded = prepared.spec.named("endogenous"), prepared.spec.named("instrument")
        if not endogenous:
            raise DataError("No endogenous regressor is left. Check its column, or use IFE.")
        if len(excluded) < len(endogenous):
            raise DataError(
                f"Too few instruments: {len(excluded)} usable ({listing(excluded)}) "
                f"for {len(endogenous)} endogenous regressors ({listing(endogenous)}). Add "
                "instruments that vary apart from the effects and the other regressors."
            )

    def fit(
        self,
        *,
        procedure: Procedure = "paper",
        weighting: Weighting | Any = "2sls",
        debias: bool | str | Iterable[str] = True,
        bandwidth: int | Literal["auto"] = "auto",
        additive: Additive = default("project"),
        serial: Serial = default("kernel"),
        xi: Xi | None = None,
        penalty: float | str = "auto",
        cov_type: CovType = default("robust"),
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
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
        return self._fit(locals())
