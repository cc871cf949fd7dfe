"""The tests and intervals of a fit that inverts a score test."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.stats.contrast import ContrastResults

from ife.errors import OptionError
from ife.estimators.shared.fit import AnyFit
from ife.inference import dynamics
from ife.inference.fixed_t.inversion import Inversion, critical_value
from ife.solvers.problem import Array

# Gives a function's values at some coefficients, and its Jacobian.
Smooth = Callable[[Array], tuple[Array, Array]]


def _inversion(fit: AnyFit) -> Inversion:
    assert fit.curve is not None
    return Inversion(fit.curve)


def _is_rejected(fit: AnyFit, inversion: Inversion) -> bool:
    """Then every hypothesis is rejected, and a p-value would say nothing of its own."""
    return inversion.least > critical_value(0.05, fit.df_tests)


def _tested(
    frame: pd.DataFrame,
    fit: AnyFit,
    inversion: Inversion,
    along: tuple[Array, Array],
    alpha: float,
    long_runs: Array | None = None,
) -> pd.DataFrame:
    """The frame's estimates and errors, with the inverted test of zero and the interval."""
    df = fit.df_tests
    ends = inversion.intervals(*along, critical_value(alpha, df), long_runs)
    z = np.copysign(inversion.statistics(*along), frame["estimate"].to_numpy())
    if _is_rejected(fit, inversion):
        z[:] = np.nan
    tail = stats.norm.sf(np.abs(z)) if np.isinf(df) else stats.t.sf(np.abs(z), df)
    return frame.assign(z=z, p_value=2 * tail, ci_lower=ends[:, 0], ci_upper=ends[:, 1])


def of_function(frame: pd.DataFrame, fit: AnyFit, function: Smooth, alpha: float) -> pd.DataFrame:
    inversion = _inversion(fit)
    return _tested(frame, fit, inversion, inversion.smooth(function), alpha)


def of_combinations(frame: pd.DataFrame, fit: AnyFit, matrix: Array, alpha: float) -> pd.DataFrame:
    inversion = _inversion(fit)
    return _tested(frame, fit, inversion, inversion.linear(matrix), alpha)


def of_effects(
    frame: pd.DataFrame, fit: AnyFit, matrix: Array, long_runs: Array, alpha: float
) -> pd.DataFrame:
    """For coefficients, the persistence, and in the rows `long_runs` for long-run effects.

    There `matrix` gives the numerator. From a unit root on, the effect is infinite.
    """
    inversion = _inversion(fit)
    values, variances = inversion.linear(matrix)
    # The persistence may have a fixed part, as in an error-correction form.
    values += np.where(long_runs, 0.0, frame["estimate"].to_numpy() - matrix @ fit.params)
    if fit.spec.persistence(fit.params) >= 1:
        frame = frame.copy()
        frame.loc[long_runs, "estimate"] = np.copysign(np.inf, matrix[long_runs] @ fit.params)
        frame.loc[long_runs, "std_err"] = np.inf
    return _tested(frame, fit, inversion, (values, variances), alpha, long_runs)


def numerator(fit: AnyFit, lags: list[dynamics.Lag]) -> Array:
    """The combination of the coefficients that a long-run effect divides by 1 − ρ."""
    return dynamics.long_run(fit.params, lags, [])[1][2]


def chi_squared(fit: AnyFit, matrix: Array, nulls: Array, rank: int) -> float:
    """The statistic of linear restrictions, of which `rank` are independent."""
    inversion = _inversion(fit)
    if _is_rejected(fit, inversion):
        return np.nan
    scaled = matrix * fit.errors
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    kept = linalg.qr(scaled.T, mode="r", pivoting=True)[1][:rank]
    if rank > 1:
        return inversion.joint(matrix[kept], nulls[kept])
    values, variances = inversion.linear(matrix[kept])
    return float(inversion.statistics(values - nulls[kept], variances)[0] ** 2)


def score_curve(fit: AnyFit, alpha: float) -> tuple[pd.Series, float, float, Array]:
    """z by persistence, the critical value, the estimate, and its interval."""
    if fit.curve is None:
        raise OptionError('This fit has no score test to plot. Fit with feedback="fixed-t".')
    inversion, critical = _inversion(fit), critical_value(alpha, fit.df_tests)
    along = inversion.persistence[:, None]
    ends = inversion.intervals(along, 0 * along, critical)[0]
    z = pd.Series(fit.curve.z, fit.curve.persistence)
    return z, critical, fit.spec.persistence(fit.params), ends


class InvertedContrasts(ContrastResults):
    """What `t_test` returns: statsmodels' record, with the inverted tests and intervals."""

    def __init__(self, plain: Any, fit: AnyFit, matrix: Array, nulls: Array) -> None:
        self.__dict__.update(vars(plain))
        inversion = self._inversion = _inversion(fit)
        values, variances = self._along = inversion.linear(matrix)
        self._df = np.inf if plain.distribution == "norm" else plain.df_denom
        z = np.copysign(
            inversion.statistics(values - nulls, variances), matrix @ fit.params - nulls
        )
        if _is_rejected(fit, inversion):
            z[:] = np.nan
        self.statistic = self.tvalue = z.reshape(np.shape(plain.statistic))
        tail = stats.norm.sf(np.abs(z)) if np.isinf(self._df) else stats.t.sf(np.abs(z), self._df)
        self.pvalue = (2 * tail).reshape(np.shape(plain.pvalue))

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._inversion.intervals(*self._along, critical_value(alpha, self._df))
