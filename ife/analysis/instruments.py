"""The strength and validity of instruments, and inference that survives weak ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ife import runtime
from ife.analysis.frames import check_alpha
from ife.analysis.hypotheses import find_name
from ife.errors import OptionError, listing, warn
from ife.estimators.least_squares.iv import IVEstimator, IVFit
from ife.inference.instruments import accepted_intervals
from ife.report.noted import PValueFrame, PValueSeries
from ife.solvers.problem import Array


def _chi_squared(statistic: float, df: int) -> pd.Series:
    return PValueSeries({"statistic": statistic, "df": df, "p_value": stats.chi2.sf(statistic, df)})


def first_stage(fit: IVFit) -> pd.DataFrame:
    extras = fit.extras
    frame = PValueFrame(extras.first_stage, fit.spec.named("endogenous"), ["f_stat", "partial_r2"])
    df = extras.spare + 1
    return frame.assign(df=df, p_value=stats.chi2.sf(df * frame["f_stat"], df))


def overidentification(fit: IVFit) -> pd.Series:
    statistic, df = fit.extras.overidentification, fit.extras.spare
    if not df:
        raise OptionError(
            "The model is exactly identified, so there is nothing to test. That needs more "
            "instruments than endogenous regressors."
        )
    return _chi_squared(statistic, df)


def _hypothesis(value: Any, fit: IVFit) -> Array:
    """One value for each endogenous coefficient, in the model's order."""
    names, given = fit.spec.named("endogenous"), value
    if isinstance(value, pd.Series) and all(isinstance(key, str) for key in value.index):
        value = value.to_dict()
    if isinstance(value, Mapping):
        by_name = {fit.spec.names[find_name(key, fit.spec.names)]: v for key, v in value.items()}
        value = [by_name[name] for name in names] if by_name.keys() == set(names) else []
    try:
        values = (
            np.full(len(names), value, float) if np.ndim(value) == 0 else np.array(value, float)
        )
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise OptionError(
            f"The Anderson–Rubin test needs a number for each endogenous regressor and for no "
            f"other, not {given!r}. Write anderson_rubin_test({dict.fromkeys(names, 0)})."
        )
    return values


def anderson_rubin_test(fit: IVFit, value: Any) -> pd.Series:
    values, estimator = _hypothesis(value, fit), IVEstimator(fit.prepared, fit.options)
    with runtime.blas_threads(fit.prepared.sample.mask.size):
        return _chi_squared(estimator.anderson_rubin(values), estimator.n_instruments)


def anderson_rubin(fit: IVFit, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    name, *others = names = fit.spec.named("endogenous")
    if others:
        raise OptionError(
            f"For {listing(names)} together, the Anderson–Rubin set is a region and no interval. "
            f"Test its points with anderson_rubin_test({dict.fromkeys(names, 0)})."
        )
    estimator = IVEstimator(fit.prepared, fit.options)
    at, critical = fit.spec.names.index(name), stats.chi2.isf(alpha, estimator.n_instruments)
    with runtime.blas_threads(fit.prepared.sample.mask.size):
        intervals = accepted_intervals(
            lambda value: estimator.anderson_rubin(np.array([value])) - critical,
            fit.params[at],
            fit.errors[at],
        )
    if not intervals:
        warn("The Anderson–Rubin set is empty: no coefficient makes the instruments valid.")
    return pd.DataFrame(intervals, [name] * len(intervals), ["ci_lower", "ci_upper"], float)
