"""Estimates with their tests and intervals, as frames."""

import numpy as np
import pandas as pd
from scipy import stats

from ife.analysis import inverted
from ife.errors import OptionError
from ife.estimators.shared.fit import AnyFit
from ife.inference.delta import standard_errors
from ife.inference.effective import combined_degrees
from ife.report.noted import PValueFrame
from ife.solvers.problem import Array

# One for all terms, or each term's own.
Degrees = float | Array


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")


def inference_frame(
    estimates: Array, errors: Array, index: object, alpha: float, df: Degrees = np.inf
) -> pd.DataFrame:
    """The law is t on `df`, which may differ by row; the column `z` holds its statistic too."""
    check_alpha(alpha)
    law, shape = (stats.norm, ()) if np.isinf(df).all() else (stats.t, (df,))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimates / errors
    half = law.isf(alpha / 2, *shape) * errors
    columns = {"estimate": estimates, "std_err": errors, "z": z}
    columns |= {"p_value": 2 * law.sf(np.abs(z), *shape)}
    return PValueFrame(
        columns | {"ci_lower": estimates - half, "ci_upper": estimates + half}, index
    )


def bounds(frame: pd.DataFrame) -> pd.DataFrame:
    """The intervals alone, labelled as statsmodels' `conf_int` labels them."""
    return pd.DataFrame(frame[["ci_lower", "ci_upper"]]).set_axis([0, 1], axis=1)


def coefficient_frame(fit: AnyFit, alpha: float) -> pd.DataFrame:
    frame = inference_frame(fit.params, fit.errors, fit.spec.names, alpha, fit.df_terms)
    if fit.curve is None:
        return frame
    return inverted.of_combinations(frame, fit, np.eye(len(frame)), alpha)


def function_frame(
    fit: AnyFit, function: inverted.Smooth, index: object, alpha: float
) -> pd.DataFrame:
    frame = delta_frame(*function(fit.params), fit.covariance.matrix, index, alpha, fit.df_terms)
    return frame if fit.curve is None else inverted.of_function(frame, fit, function, alpha)


def delta_frame(
    values: Array, jacobian: Array, covariance: Array, index: object, alpha: float, df: Degrees
) -> pd.DataFrame:
    if isinstance(df, np.ndarray):
        df = combined_degrees(jacobian, covariance, df)
    return inference_frame(values, standard_errors(jacobian, covariance), index, alpha, df)
