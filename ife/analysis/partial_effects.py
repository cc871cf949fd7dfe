"""Average partial effects in the nonlinear models."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ife.analysis.frames import bounds, inference_frame
from ife.errors import OptionError, warn
from ife.estimators import covariances
from ife.estimators.glm import GLMEstimator, GLMFit
from ife.inference.nonlinear import partial_effects
from ife.inputs.specification import Specification
from ife.report.layout import Displayed, Layout, from_frame


@dataclass(frozen=True, repr=False)
class PartialEffects(Displayed):
    """Average partial effects, with the members of statsmodels' marginal effects.

    Attributes:
        margeff: The effects, corrected where the fit is.
        margeff_cov: Their covariance, given the sample's regressors, effects and factors.
        discrete: The regressors that were moved from 0 to 1.
    """

    margeff: pd.Series
    margeff_cov: pd.DataFrame
    discrete: tuple[str, ...]

    @property
    def margeff_se(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.margeff_cov)), self.margeff.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.summary_frame()["z"]

    @property
    def pvalues(self) -> pd.Series:
        return self.summary_frame()["p_value"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return bounds(self.summary_frame(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals."""
        estimates, errors = self.margeff.to_numpy(), self.margeff_se.to_numpy()
        return inference_frame(estimates, errors, self.margeff.index, alpha)

    def summary(self) -> Self:
        return self

    def layout(self) -> Layout:
        notes = [f"From 0 to 1: {', '.join(self.discrete)}."] * bool(self.discrete)
        return from_frame(self.summary_frame(), "Average partial effects", notes)


def _warn_if_columns_share_data(spec: Specification) -> None:
    """Partial effects move one column at a time, which x and x² cannot do."""
    for first, second in itertools.combinations(spec.regressors, 2):
        is_apart = first.source != second.source and first.order == second.order
        if is_apart and set(first.reads) & set(second.reads) and first.term != second.term:
            warn(
                f"`{first.name}` and `{second.name}` are computed from the same data, but each "
                "partial effect holds the other columns fixed. Compare predict() on changed data "
                "for the whole effect."
            )
            return


def average_partial_effects(fit: GLMFit, dummy: bool) -> PartialEffects:
    prepared, names, options = fit.prepared, fit.spec.names, fit.options
    if not names:
        raise OptionError("The model has no regressors, and so no partial effects.")
    estimator = GLMEstimator(prepared, options)
    index, values = estimator.at(fit.final), prepared.sample.values[1:]
    is_discrete = np.array([dummy and np.isin(column, (0, 1)).all() for column in values])
    terms, families = np.array([column.term for column in fit.spec.regressors]), []
    for own, term in enumerate(terms):
        siblings = np.flatnonzero((terms == term) & is_discrete).tolist()
        exclusive = values[siblings].sum(axis=0).max() <= 1
        families.append((siblings if exclusive else [own]) if is_discrete[own] else [])
    if len(index.solution.diverging):
        warn("A regressor predicts some outcomes perfectly; its effect has no valid test.")
    _warn_if_columns_share_data(fit.spec)
    estimates, design = partial_effects(
        index,
        prepared.sample.grid(values),
        families,
        options.terms,
        estimator.positions,
        fit.bandwidth,
    )
    sandwich = estimator.sandwich_of(index, np.eye(len(names)), design)
    covariance = covariances.compute(sandwich, options.covariance, prepared).matrix
    discrete = tuple(np.compress(is_discrete, names).tolist())
    return PartialEffects(
        pd.Series(estimates, names), pd.DataFrame(covariance, names, names), discrete
    )
