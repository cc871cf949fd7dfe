"""Information criteria, and the test of all coefficients."""

import numpy as np
from scipy import stats

from ife.analysis import inverted
from ife.analysis.hypotheses import degrees_of
from ife.errors import warn
from ife.estimators.shared.fit import AnyFit
from ife.inference.delta import wald


def free_parameters(fit: AnyFit) -> int:
    """Coefficients, effects, loadings and factors, less those that a normalisation fixes."""
    spec, n_factors = fit.spec, fit.n_factors
    rotations = (n_factors + spec.n_unit_effects) * (n_factors + spec.period_effects)
    return fit.facts.nobs - fit.facts.df_resid + spec.mean - rotations


def information(fit: AnyFit, log_likelihood: float, price: float) -> float:
    return float(price * free_parameters(fit) - 2 * log_likelihood)


def overall_test(fit: AnyFit) -> tuple[float, float]:
    """The F statistic for β = 0, and its p-value. They are NaN where there is nothing to test."""
    count, covariance = len(fit.params), fit.covariance.matrix
    if not count or not np.isfinite(covariance).all():
        return np.nan, np.nan
    statistic, rank = wald(fit.params, covariance)
    if rank < count:
        warn(
            f"The covariance has rank {rank}, so the {count} coefficients cannot be tested "
            "together. Too few clusters are the usual cause. Test fewer with f_test()."
        )
        return np.nan, np.nan
    if fit.curve is not None:
        statistic = inverted.chi_squared(fit, np.eye(count), np.zeros(count), count)
    df = degrees_of(fit, np.eye(count)).min()
    return statistic / count, float(stats.f.sf(statistic / count, count, df))
