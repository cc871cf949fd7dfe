"""The strength and validity of instruments, and inference that survives weak ones."""

import pandas as pd
from scipy import stats

from ife import runtime
from ife.analysis.frames import check_alpha
from ife.errors import OptionError, listing, warn
from ife.estimators.iv import IVEstimator, IVFit
from ife.inference.instruments import accepted_intervals


def _chi_squared(statistic: float, df: int) -> pd.Series:
    return pd.Series({"statistic": statistic, "df": df, "p_value": stats.chi2.sf(statistic, df)})


def first_stage(fit: IVFit) -> pd.DataFrame:
    extras = fit.extras
    frame = pd.DataFrame(extras.first_stage, fit.spec.named("endogenous"), ["f_stat", "partial_r2"])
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


def _single_endogenous(fit: IVFit) -> tuple[IVEstimator, str]:
    names = fit.spec.named("endogenous")
    if len(names) != 1:
        raise OptionError(f"Anderson–Rubin is for one endogenous regressor, not {listing(names)}.")
    return IVEstimator(fit.prepared, fit.options), names[0]


def anderson_rubin_test(fit: IVFit, value: float) -> pd.Series:
    estimator = _single_endogenous(fit)[0]
    return _chi_squared(estimator.anderson_rubin(value), estimator.n_instruments)


def anderson_rubin(fit: IVFit, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    estimator, name = _single_endogenous(fit)
    at, critical = fit.spec.names.index(name), stats.chi2.isf(alpha, estimator.n_instruments)
    with runtime.blas_threads(fit.prepared.sample.mask.size):
        intervals = accepted_intervals(
            lambda value: estimator.anderson_rubin(value) - critical,
            fit.params[at],
            fit.errors[at],
        )
    if not intervals:
        warn("The Anderson–Rubin set is empty: no coefficient makes the instruments valid.")
    return pd.DataFrame(intervals, [name] * len(intervals), ["ci_lower", "ci_upper"], float)
