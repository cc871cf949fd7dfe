"""Running the specification tests on a linear fit."""

import textwrap
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ife import runtime
from ife.errors import DataError, IFEError, listing
from ife.estimators.linear import LinearEstimator, LinearFit, LinearOptions
from ife.inference import diagnostics as tests
from ife.inference.bias import pairs_apart
from ife.inference.dynamics import lag_polynomial
from ife.inference.linearised import Linearised
from ife.inputs.arguments import MOST_REPEATS, read_seed, whole_number
from ife.inputs.prepared import Prepared

POOLED_DRAWS = 30
NULLS = {
    "weighted_cd": "no cross-sectional dependence is left",
    "weighted_cd_pooled": "no cross-sectional dependence is left",
    "serial_correlation": "no first-order serial correlation",
    "additive_effects": "two-way additive effects suffice",
}


class Verdict(NamedTuple):
    statistic: float
    distribution: str
    p_value: float
    note: str = ""


class Verdicts(pd.DataFrame):
    """A frame that prints in full at 80 columns, where pandas would hide the p-values."""

    def __repr__(self) -> str:
        words = [column for column in ("null", "note") if column in self]
        notes = [
            textwrap.fill(f"{test}: {note}", 80, subsequent_indent="  ")
            for test, note in (self["note"].items() if "note" in words else ())
            if note
        ]
        blocks = [self.drop(columns=words).to_string(line_width=80)]
        blocks += [self[["null"]].to_string()] if "null" in words else []
        return "\n\n".join(blocks + notes)


def _normal(statistic: float) -> Verdict:
    return Verdict(statistic, "N(0, 1)", 2 * stats.norm.sf(abs(statistic)))


def _chi_squared(statistic: float, df: int) -> Verdict:
    return Verdict(statistic, f"chi2({df})", stats.chi2.sf(statistic, df))


def _least_biased(prepared: Prepared) -> Linearised:
    """The fit whose residuals are tested: any bias left in β would show as serial correlation."""
    spec = prepared.spec
    implied = spec.outcome_lags and not (
        prepared.problem.weighted or prepared.sample.calendar.doubt
    )
    options = LinearOptions(
        additive="joint", xi="local", feedback="implied" if implied else "kernel"
    )
    estimator = LinearEstimator(prepared, options)
    solution = estimator.solve()
    corrected = solution.params + estimator.correction(solution).sum(axis=1)
    return estimator.at(estimator.refit(solution, corrected))


def _contrast(prepared: Prepared) -> tuple[float, int]:
    estimator = LinearEstimator(prepared, LinearOptions(additive="joint", xi="local", terms=()))
    return tests.additive_effects(estimator.at(estimator.solve()))


def _contrasts_under_null(prepared: Prepared, reps: int, rng: np.random.Generator) -> list[float]:
    """A wild bootstrap from the fixed-effects fit, in which the lags follow the new errors."""
    spec, sample = prepared.spec, prepared.sample
    null = Prepared(replace(spec, n_factors=0), sample)
    fit, lags = _least_biased(null), spec.outcome_lags
    errors = fit.residuals / null.row_scales[:, None]
    polynomial, positions = lag_polynomial(fit.solution.params, lags), sample.calendar.positions
    found = []
    for _ in range(reps):
        flips = -2 * errors * (rng.random(errors.shape) < 0.5)
        moved = tests.carried_forward(flips, sample.mask, polynomial, positions)
        values = sample.values.copy()
        values[0] += moved.take(sample.cells)
        for lag in lags:
            earlier, later = pairs_apart(positions, lag.order)
            shifted = np.zeros_like(moved)
            shifted[:, later] = lag.scale * moved[:, earlier]
            if lag.column is None:
                values[0] -= shifted.take(sample.cells)
            else:
                values[1 + lag.column] += shifted.take(sample.cells)
        found.append(_contrast(Prepared(spec, replace(sample, values=values)))[0])
    return found


def _additive_effects(prepared: Prepared, reps: int, rng: np.random.Generator) -> Verdict:
    """The null is two-way effects, whichever the model has; the alternative adds its factors."""
    spec = replace(prepared.spec, unit_effects=True, period_effects=True, mean=False)
    prepared = Prepared(replace(spec, n_factors=max(prepared.n_factors, 1)), prepared.sample)
    if not prepared.spec.columns:
        raise DataError("It compares coefficients, and two-way effects leave none.")
    if irregular := prepared.spec.irregular_feedback:
        raise DataError(f"It cannot allow for the feedback through {listing(irregular)}.")
    statistic, df = _contrast(prepared)
    if not prepared.spec.has_feedback:
        return _chi_squared(statistic, df)
    # A spurious factor absorbs some of the dynamics, so the χ² law would reject half the time.
    larger = np.sum(np.array(_contrasts_under_null(prepared, reps, rng)) >= statistic)
    return Verdict(statistic, f"bootstrap({reps})", (larger + 1) / (reps + 1))


def diagnose(reported: LinearFit, seed: int, reps: int) -> pd.DataFrame:
    prepared, reps = reported.prepared, whole_number("reps", reps, 19, MOST_REPEATS)
    fit = _least_biased(prepared)
    rng, known = np.random.default_rng(read_seed(seed)), prepared.problem.known_factors
    calendar = prepared.sample.calendar
    weighted = tests.weighted_cd(fit, rng, POOLED_DRAWS)
    runs = [
        lambda: _normal(weighted[0]),
        lambda: _chi_squared(float(weighted @ weighted), POOLED_DRAWS),
        lambda: _normal(tests.serial_correlation(fit, known, calendar.require("This test"))),
        lambda: _additive_effects(prepared, reps, rng),
    ]
    verdicts = []
    with runtime.blas_threads(prepared.sample.mask.size):
        for run in runs:
            try:
                verdicts.append(run())
            except IFEError as error:
                verdicts.append(Verdict(np.nan, "", np.nan, f"Not computed. {error}"))
    frame = pd.DataFrame(verdicts, pd.Index(list(NULLS), name="test")).assign(null=NULLS.values())
    return Verdicts(frame if frame["note"].any() else frame.drop(columns="note"))
