"""Fits and quoted figures as the columns of a side-by-side table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ife.analysis.frames import coefficient_frame, inference_frame
from ife.errors import OptionError
from ife.estimators.shared.fit import AnyFit
from ife.report.comparison import TableColumn
from ife.report.layout import number

STAT_LABELS = {
    "n_factors": "Factors (R)",
    "bandwidth": "Bandwidth",
    "n_units": "Units (N)",
    "n_periods": "Periods (T)",
    "nobs": "Observations",
    "rsquared": "R² (overall)",
    "rsquared_within": "R² (within)",
    "covariance": "Covariance",
    "method": "Method",
    "effects": "Effects",
}


def from_fit(
    fit: AnyFit, long_runs: Mapping[str, pd.DataFrame], alpha: float, digits: int
) -> TableColumn:
    """`long_runs` holds what `long_run` gives, by regressor."""
    spec, (n_units, n_periods) = fit.spec, fit.facts.shape
    figures = [coefficient_frame(fit, alpha)]
    for name, frame in long_runs.items():
        rows = ["persistence", "long_run"] if spec.outcome_lags else ["long_run"]
        figures.append(frame.loc[rows].rename({"long_run": f"long_run({name})"}))
    shared = {"n_units": n_units, "n_periods": n_periods, "nobs": fit.facts.nobs}
    words = {"effects": spec.effects_in_words, "covariance": fit.covariance.words}
    found = {**shared, **words, **fit.description.rows}
    facts = {key: number(value, digits) for key, value in found.items()}
    joined = pd.concat(figures)
    return TableColumn(joined[~joined.index.duplicated()], facts)


def from_quoted(quoted: Mapping[str, Any], alpha: float, digits: int) -> TableColumn:
    figures = {name: np.ravel(value) for name, value in quoted.items() if name not in STAT_LABELS}
    if not all(len(pair) in (1, 2) and pair.dtype.kind in "iuf" for pair in figures.values()):
        raise OptionError(
            'A quoted figure is a number, or an estimate and its error: {"D": (0.9, 0.4)}.'
        )
    pairs = np.reshape([np.append(pair, np.nan)[:2] for pair in figures.values()], (-1, 2))
    facts = {key: number(value, digits) for key, value in quoted.items() if key in STAT_LABELS}
    return TableColumn(inference_frame(pairs[:, 0], pairs[:, 1], list(figures), alpha), facts)


def footnotes(
    fits: list[AnyFit], levels: Sequence[float], intervals: bool, alpha: float
) -> list[str]:
    notes = [f"{100 * (1 - alpha):g}% confidence intervals in brackets."] if intervals else []
    notes = notes or ["Standard errors in parentheses."]
    if levels:
        notes[0] += " " + ", ".join(f"{'*' * at} p < {p:g}" for at, p in enumerate(levels, 1)) + "."
    if not intervals and any(fit.curve is not None for fit in fits):
        notes.append("Fixed-T fits have stars from a score test; their errors give no intervals.")
    if failures := sum(not fit.converged for fit in fits):
        notes.append(f"{failures} of the fits stopped at a step limit; see their summaries.")
    return notes
