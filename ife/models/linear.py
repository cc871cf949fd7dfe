"""Linear regression with interactive fixed effects."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import pandas as pd

from ife.analysis import diagnostics, inverted
from ife.analysis.frames import coefficient_frame
from ife.analysis.weak_factors import weak_factor_intervals
from ife.estimators.least_squares.any_length import AnyLengthEstimator
from ife.estimators.least_squares.base import Additive, Serial, Xi, log_likelihood, rsquared
from ife.estimators.least_squares.linear import (
    Completion,
    Curvature,
    Feedback,
    LinearFit,
    Method,
)
from ife.estimators.shared.options import CovType, Procedure, default
from ife.inputs.arguments import Missing
from ife.inputs.reading import Request
from ife.models.base import FactorModel
from ife.models.common_results import WithLikelihood
from ife.models.results import PanelResults
from ife.report import plots
from ife.report.plots import Axes
from ife.solvers.problem import Array


class LeastSquaresResults(PanelResults):
    """Results that have an R². Like `ssr`, it belongs to the uncorrected estimate."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.scale = self.ssr / self.df_resid
        self.cov_params_default = self._fit.covariance.matrix
        self.normalized_cov_params = self._fit.covariance.matrix / (self.scale or 1.0)

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood. Weights are inverse variances, as in statsmodels' WLS."""
        return log_likelihood(self._fit)

    @property
    def rsquared(self) -> float:
        """The share of the outcome's variance that regressors, effects and factors explain."""
        return rsquared(self._fit)

    @property
    def rsquared_within(self) -> float:
        """The share that regressors and factors explain of what the additive effects leave."""
        return rsquared(self._fit, within=True)

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for all parameters, the incidental ones included."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid


class IFEResults(WithLikelihood, LeastSquaresResults):
    """The results of `IFE.fit`."""

    _fit: LinearFit

    @property
    def has_root(self) -> bool:
        """False where the implied or fixed-T equations have no root, only a closest point."""
        return self._fit.extras.has_root

    @property
    def tvalues(self) -> Array:
        """Each test of zero: the estimate over its error, or the inverted test's signed root."""
        return coefficient_frame(self._fit, 0.05)["z"].to_numpy(copy=True)

    def plot_score(self, ax: Axes | None = None, alpha: float = 0.05) -> Axes:
        """Plot z of `feedback="fixed-t"` against the persistence, with its interval marked."""
        return plots.score(*inverted.score_curve(self._fit, alpha), ax)

    def weak_factor_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that hold even if some of the R factors are too weak to be estimated.

        There is a row for each term and each number of weak factors, from 0 to R. The estimator is
        Armstrong, Weidner and Zeleneev's, and is clustered where the fit is. On an unbalanced panel
        it is our own, unproved extension. Lags of the outcome are refused.

        Examples:
            >>> import ife
            >>> data = ife.simulation.Static(60, 30).draw()
            >>> res = ife.IFE.from_formula("y ~ x | unit + period | factors(2)", data).fit()
            >>> list(res.weak_factor_intervals().loc["x"].index)
            [0, 1, 2]
        """
        return weak_factor_intervals(self._fit, alpha)

    def diagnostics(self, seed: int = 0, reps: int = 99) -> pd.DataFrame:
        """Tests of cross-sectional dependence, of serial correlation, and of additive effects.

        Small p-values speak, in that order, for more factors; for more lags or a clustered
        covariance; and for factors over two-way fixed effects alone. They test the model,
        so they take the residuals of a joint and implied fit, whatever this one's options.

        Args:
            seed: For the random signs of the first test, and for the bootstrap.
            reps: With lagged outcomes, the last test takes this many bootstrap fits.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
            >>> res = ife.IFE.from_formula(formula, data).fit()
            >>> res.diagnostics(reps=19).index[2]
            'serial_correlation'
        """
        return diagnostics.diagnose(self._fit, seed, reps)


class IFE(FactorModel):
    """The model y_it = x_it′β + additive effects + λ_i′f_t + e_it, on any panel.

    Most users start from `IFE.from_formula`. The constructor takes one row per observed cell.

    Args:
        endog: The outcome, (n,).
        exog: The regressors, (n, K), without a constant; or None for a pure factor model.
        unit: Each row's unit.
        time: Each row's period.
        n_factors: R, or "auto".
        effects: "none", "mean", "unit", "period" or "both".
        time_step: As for `from_formula`.
        weights: One weight per row.
        missing: As for `from_formula`.

    Examples:
        >>> import ife
        >>> data = ife.datasets.simulate_panel()
        >>> formula = "y ~ D + L(y,1:2) | country + year | factors(1)"
        >>> res = ife.IFE.from_formula(formula, data).fit()
        >>> list(res.params.index)
        ['D', 'L(y,1)', 'L(y,2)']

    References:
        Czarnowske and Stammann, arXiv:2004.03414; Bai (2009); Moon and Weidner (2017).
    """

    _estimator = AnyLengthEstimator
    _results_class = IFEResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        unit: Any,
        time: Any,
        n_factors: int | Literal["auto"] = 0,
        effects: str = "none",
        *,
        time_step: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
    ) -> None:
        columns = {"endog": endog, "exog": exog, "unit": unit, "time": time}
        request = Request(time_step=time_step, weights=weights, missing=missing)
        self._read_arrays(columns, n_factors, effects, request)

    def fit(
        self,
        method: Method = "newton",
        *,
        procedure: Procedure = "paper",
        debias: bool | str | Iterable[str] = True,
        bandwidth: int | Literal["auto"] = "auto",
        additive: Additive = default("project"),
        feedback: Feedback = default("kernel"),
        serial: Serial = default("kernel"),
        xi: Xi | None = None,
        penalty: float | str = "auto",
        completion: Completion | None = None,
        cov_type: CovType = default("robust"),
        cov_kwds: Mapping[str, Any] | None = None,
        curvature: Curvature = default("expected"),
        use_t: bool | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        seed: int = 0,
        progress: bool = True,
        **unknown: Any,
    ) -> IFEResults:
        """Estimate β, and correct it to β̃ = β̂ + W⁻¹(b₁ + b₂ + b₃). The defaults are the paper's.

        Args:
            procedure: "robust" sets the options that suit the model, so that tests hold their
                size on real panels. The summary lists them, and any option given beside it wins.
            method: "newton" always has a minimum and is the fastest. "em" is the paper's solver,
                literally; "soft-impute", "alternating" and "nuclear" are its alternatives.
            debias: True, False, or some of "b1" (feedback), "b2" (heteroskedasticity across
                units), "b3" (over time) and "serial" (serially correlated errors).
            bandwidth: The longest distance in b₁. "auto" is round(0.75 √⌈n/N⌉) where a regressor
                is a lag of the outcome or "serial" is asked for, and otherwise 0.
            additive: "project" removes the additive effects first; "joint" estimates them with
                the factors, which keeps tests valid on unbalanced and dynamic panels.
            feedback: "kernel" estimates b₁ from residuals; "implied" computes it from the lag
                polynomial, which works better at high persistence. "fixed-t" solves equations that
                are unbiased on short panels too, and inverts their score test for intervals.
                "recursive" takes instruments from each unit's past, for local projections.
            serial: The form of the term "serial": "kernel" sums products of residuals up to the
                bandwidth; "ar1" takes the errors as AR(1), and needs none.
            xi: The weights in b₂ and b₃: "published" (the default with projected effects) or
                "local" (the default with joint ones). "exact" takes each cell's own variance, so
                that missing cells alone cause no correction.
            penalty: For "newton", the weight τ on the imputed cells; 0 is plain least squares.
                For soft-impute, the threshold ν: a number, "plug-in" (the default) or "cv".
            completion: For "alternating" and "nuclear": "em" (the default) or "soft-impute".
            cov_type: "robust", "HC0", "nonrobust", "cluster", "HAC", or "hac-groupsum" for
                Driscoll and Kraay's.
            cov_kwds: For clusters, `groups`: one or two columns, by default the unit; and
                `leverage=True` for the cluster jackknife's scores. For the last two types,
                `maxlags` and `kernel` ("bartlett" or "uniform").
            use_t: Take tests and intervals from the t law. By default that goes with `leverage`.
            curvature: "observed" widens the covariance where the objective is flatter than W
                says, as it is when the factors are weak or the panel is short.
            start_params: Start from here only.
            maxiter: The solver's step limit.
            seed: For the choice of ν and for parallel analysis.
            progress: Whether to show a progress bar once a fit has run for three seconds.
        """
        return self._fit(locals())
