"""Predictions with their standard errors, as statsmodels' own records."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import PredictionResultsMean
from statsmodels.regression.linear_model import PredictionResults

from ife import runtime
from ife.analysis.prediction import Predictor, fitted_index
from ife.errors import DataError, OptionError, warn
from ife.estimators.shared.fit import AnyFit
from ife.estimators.shared.unidentified import caution
from ife.inference.cell_variances import CellVariances
from ife.panel.period_terms import PeriodTerm
from ife.panel.table import Table
from ife.solvers.likelihoods.families import Family
from ife.solvers.problem import Array

# The side of the largest matrix that is decomposed.
MOST_SHARED = 6000
LINKS = {
    "logit": families.links.Logit,
    "probit": families.links.Probit,
    "poisson": families.links.Log,
}


class Rows(NamedTuple):
    """Regressors (K, rows), and each row's unit and period among the fit's.

    Attributes:
        later: The unit slopes' variables in further periods, which follow the fit's.
    """

    regressors: Array
    units: Array
    periods: Array
    later: Array | None = None


def fitted_rows(fit: AnyFit) -> Rows:
    sample = fit.prepared.sample
    return Rows(sample.values[1 : 1 + len(fit.params)], sample.units, sample.periods)


def _traits(terms: Sequence[PeriodTerm]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([c for term in terms for c in (term.groups, *term.slopes.T)])


def new_rows(fit: AnyFit, predictor: Predictor, new: Table, context: Mapping[str, Any]) -> Rows:
    """Rows that have been predicted already, so that nothing needs a second warning."""
    if not new.n_rows:
        return Rows(np.empty((len(fit.params), 0)), np.empty(0, int), np.empty(0, int))
    with runtime.ignoring():
        regressors = predictor.regressors(new, context)[1]
        units, periods, terms = predictor.cells(new, context)
        slopes = predictor.unit_slopes(new, periods, context)
    if fit.spec.slopes and not predictor.has_period_parameters:
        later, periods = np.unique(np.nan_to_num(slopes), axis=0, return_inverse=True)
        return Rows(regressors, units, fit.facts.shape[1] + periods.ravel(), later)
    if terms and not (fit.n_factors or fit.spec.unit_effects):
        # Such a row need not be one of a fitted unit. Any with the same traits can stand in.
        known = _traits(fit.structure.terms)
        first = np.flatnonzero(~known.duplicated())
        units = np.append(first, -1)[known[first].get_indexer(_traits(terms))]
    return Rows(regressors, units, periods)


def _curvature_and_noise(fit: AnyFit) -> tuple[Array, Array]:
    """Each observation's weight in the fit, and the variance of its score."""
    sample, index, kind = fit.prepared.sample, fitted_index(fit), fit.options.covariance.kind
    weights = np.ones(sample.size) if sample.weights is None else sample.weights
    factor = 1.0 if kind == "HC0" else sample.size / fit.facts.df_resid
    if not fit.spec.family:
        if kind == "nonrobust":
            return weights, weights * fit.ssr / fit.facts.df_resid
        return weights, factor * (weights * (sample.values[0] - index)) ** 2
    family = Family(fit.spec.family)
    curvature = weights * family.score_factor(index)[0] * family.derivatives(index)[0]
    if kind == "nonrobust":
        return curvature, curvature
    if family.is_binary:  # its mean settles its variance
        return curvature, weights * curvature
    return curvature, factor * (weights * (sample.values[0] - family.mean(index))) ** 2


def _warn_if_correlated(fit: AnyFit) -> None:
    kind = fit.options.covariance.kind
    if fit.signs.autocorrelation:
        cause = f"the residuals are serially correlated ({fit.signs.autocorrelation:.2f})"
    elif kind not in ("robust", "HC0", "nonrobust"):
        cause = f"cov_type={kind!r} applies to the coefficients alone"
    else:
        return
    warn(
        "For the effects and factors, the intervals take the errors as uncorrelated, but "
        f"{cause}. They can be far too narrow. Lags of the outcome remove serial correlation."
    )


def _index_variances(fit: AnyFit, rows: Rows) -> Array:
    prepared, spec = fit.prepared, fit.spec
    sample, known = prepared.sample, prepared.known_columns()
    factors = np.hstack([fit.structure.factors, known[0]])
    loadings = np.hstack([fit.structure.loadings, known[1]])
    size = min(len(factors) * loadings.shape[1], len(loadings) * factors.shape[1])
    if size > MOST_SHARED:
        raise DataError(
            f"Intervals for predictions would need the joint covariance of {size:,} effects and "
            f"factors, and the limit is {MOST_SHARED:,}. Use predict() for the values alone."
        )
    if spec.has_effects or fit.n_factors:
        _warn_if_correlated(fit)
    is_sandwich = fit.options.covariance.kind in ("robust", "HC0") and not spec.named("instrument")
    weights, noise = map(sample.grid, _curvature_and_noise(fit))
    regressors = sample.grid(fitted_rows(fit).regressors)
    if rows.later is not None:
        variables = np.column_stack([np.ones(len(rows.later)), rows.later])
        factors = np.vstack([factors, variables @ prepared.slope_basis.to_slopes])
        regressors, weights, noise = (
            np.concatenate([grid, np.zeros((*grid.shape[:-1], len(variables)))], axis=-1)
            for grid in (regressors, weights, noise)
        )
    with runtime.blas_threads(sample.mask.size):
        cells = regressors, weights, noise, factors, loadings
        return CellVariances(*cells, fit.covariance.matrix, spec.mean, is_sandwich).at(*rows[:3])


def of_index(
    fit: AnyFit, index: pd.Series, rows: Rows, error_variance: Any = np.nan
) -> PredictionResults:
    caution(fit, "the standard errors of predictions")
    variances = np.where(index.isna(), np.nan, _index_variances(fit, rows))
    if fit.structure.terms and (unlike := (rows.units < 0) & index.notna().to_numpy()).any():
        variances[unlike] = np.nan
        warn(
            f"{unlike.sum():,} predictions have no standard error: no unit of the fit has their "
            f"groups and slope variables in {fit.spec.effects_in_words}."
        )
    law = "t" if fit.options.use_t else "norm"
    return PredictionResults(
        index.to_numpy(), variances, error_variance, fit.df_inference, law, index.index
    )


def of_outcome(fit: AnyFit, index: pd.Series, rows: Rows, weights: Any) -> PredictionResults:
    """For least squares. A new observation's variance is σ² over its weight."""
    try:
        weights = np.broadcast_to(np.asarray(weights, dtype=float), len(index))
    except (TypeError, ValueError):
        weights = np.zeros(1)
    if (weights <= 0).any():
        raise OptionError(f"`weights` must be one positive number, or {len(index):,} of them.")
    return of_index(fit, index, rows, fit.ssr / fit.facts.df_resid / weights)


def of_mean(fit: AnyFit, index: pd.Series, rows: Rows) -> PredictionResultsMean:
    """For a likelihood. The interval is the index's, taken through the link."""
    linear, family = of_index(fit, index, rows), Family(fit.spec.family)
    with np.errstate(invalid="ignore"):
        variances = family.derivatives(linear.predicted)[0] ** 2 * linear.var_pred
    return PredictionResultsMean(
        family.mean(linear.predicted),
        variances,
        df=linear.df,
        dist="t" if fit.options.use_t else "norm",
        row_labels=index.index,
        linpred=linear,
        link=LINKS[fit.spec.family](),
    )
