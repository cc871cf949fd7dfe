"""Average partial effects in the nonlinear models."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ife.analysis.frames import Degrees, bounds, inference_frame
from ife.analysis.regressor_shifts import find_moves
from ife.analysis.variables import FormulaData
from ife.errors import IFEError, OptionError, warn
from ife.estimators.glm import GLMEstimator, GLMFit
from ife.estimators.shared import covariances
from ife.estimators.shared.unidentified import caution
from ife.inference.nonlinear import partial_effects
from ife.panel.sample import Sample
from ife.report.layout import Displayed, Layout, from_frame
from ife.solvers.problem import Array


@dataclass(frozen=True, repr=False)
class PartialEffects(Displayed):
    """Average partial effects, with the members of statsmodels' marginal effects.

    Attributes:
        margeff: The effects, corrected where the fit is.
        margeff_cov: Their covariance, given the sample's regressors, effects and factors.
        discrete: The effects of a change from 0 to 1, or from the reference level.
        nobs: How many rows the effects average over.
        notes: Which rows those are, and which variables have no effect, in words.
        df: The degrees of freedom of the tests; infinite for the normal law.
    """

    margeff: pd.Series
    margeff_cov: pd.DataFrame
    discrete: tuple[str, ...]
    nobs: int = 0
    notes: tuple[str, ...] = ()
    df: Degrees = np.inf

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
        return inference_frame(estimates, errors, self.margeff.index, alpha, self.df)

    def summary(self) -> Self:
        return self

    def layout(self) -> Layout:
        notes = [f"From 0 to 1: {', '.join(self.discrete)}."] if self.discrete else []
        return from_frame(self.summary_frame(), "Average partial effects", [*self.notes, *notes])


def _constant_rows(sample: Sample) -> Array:
    """The rows that were left out because their unit's or period's outcome is constant."""
    found = [rows for why, rows in sample.dropped.items() if why.endswith("predicted outcome")]
    return np.concatenate([sample.rows[:0], *found])


def _fitted_share(sample: Sample, constant: Array, weights: Array | None) -> float:
    if sample.weights is None or not len(constant):
        return sample.size / (sample.size + len(constant))
    if weights is None:
        raise IFEError(
            "These results were saved without the weights of the rows that were left out, so "
            'rows="all" cannot count them. Fit the model again.'
        )
    return float(sample.weights.sum() / (sample.weights.sum() + weights[constant].sum()))


def _rows_in_words(sample: Sample, n_constant: int, counts_constant: bool) -> str:
    words = "Averaged" if sample.weights is None else "Averaged, with the weights,"
    words += f" over the {sample.size:,} rows that were fitted"
    if not n_constant:
        return f"{words}."
    constant = f"{n_constant:,} rows dropped for a constant outcome"
    if counts_constant:
        return f"{words} and the {constant}, whose effects are zero."
    return f'{words}. rows="all" also counts the {constant}.'


def average_partial_effects(
    fit: GLMFit, data: FormulaData, weights: Array | None, dummy: bool, counts_constant: bool
) -> PartialEffects:
    """`weights` are those of all the data's rows, where they were kept."""
    prepared, options, sample = fit.prepared, fit.options, fit.prepared.sample
    if not fit.spec.names:
        raise OptionError("The model has no regressors, and so no partial effects.")
    estimator = GLMEstimator(prepared, options)
    index, constant = estimator.at(fit.final), _constant_rows(sample)
    share = _fitted_share(sample, constant, weights) if counts_constant else 1.0
    if len(index.solution.diverging):
        warn("A regressor predicts some outcomes perfectly; its effect has no valid test.")
    moves = find_moves(prepared, data, dummy)
    names, shifts = list(moves.by_name), list(moves.by_name.values())
    estimates, design = partial_effects(
        index, shifts, sample.cells, options.terms, estimator.positions, fit.bandwidth
    )
    sandwich = estimator.sandwich_of(index, np.eye(len(names)), design)
    covariance = covariances.compute(sandwich, options.covariance, prepared)
    notes = [_rows_in_words(sample, len(constant), counts_constant)]
    notes += caution(fit, "the partial effects")
    if moves.absorbed:
        notes.append(f"Held fixed, since the model absorbs them: {', '.join(moves.absorbed)}.")
    return PartialEffects(
        margeff=pd.Series(share * estimates, names),
        margeff_cov=pd.DataFrame(share**2 * covariance.matrix, names, names),
        discrete=tuple(name for name, move in moves.by_name.items() if move.start is not None),
        nobs=sample.size + len(constant) if counts_constant else sample.size,
        notes=tuple(notes),
        df=replace(fit, covariance=covariance).df_terms,
    )
