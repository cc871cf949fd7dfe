"""Running the specification tests on a linear fit."""

import textwrap
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ife import runtime
from ife.errors import DataError, IFEError, listing
from ife.estimators.least_squares import fixed_t
from ife.estimators.least_squares.linear import LinearEstimator, LinearFit, LinearOptions, can_imply
from ife.inference import diagnostics as tests
from ife.inference.bias import pairs_apart
from ife.inference.dynamics import lag_polynomial
from ife.inference.linearised import Linearised
from ife.inputs.arguments import MOST_REPEATS, read_seed, whole_number
from ife.inputs.prepared import Prepared
from ife.report.noted import PValueFrame
from ife.solvers.grids.projection import project
from ife.solvers.problem import Array, Problem

POOLED_DRAWS = 30
# The bootstrap makes the data of several draws together, up to this many cells.
CELLS_AT_ONCE = 300_000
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


class Verdicts(PValueFrame):
    """A frame that prints in full at 80 columns, where pandas would hide the p-values."""

    def __repr__(self) -> str:
        words = [column for column in ("null", "note") if column in self]
        notes = [
            textwrap.fill(f"{test}: {note}", 80, subsequent_indent="  ")
            for test, note in (self["note"].items() if "note" in words else ())
            if note
        ]
        blocks = [self._shown().drop(columns=words).to_string(line_width=80)]
        blocks += [self[["null"]].to_string()] if "null" in words else []
        return "\n\n".join(blocks + notes)


def _normal(statistic: float) -> Verdict:
    return Verdict(statistic, "N(0, 1)", 2 * stats.norm.sf(abs(statistic)))


def _chi_squared(statistic: float, df: int) -> Verdict:
    return Verdict(statistic, f"chi2({df})", stats.chi2.sf(statistic, df))


def _least_biased(prepared: Prepared) -> Linearised:
    """The fit whose residuals are tested: any bias left in β would show as serial correlation."""
    feedback = "implied" if can_imply(prepared) else "kernel"
    options = LinearOptions(additive="joint", xi="local", feedback=feedback)
    estimator = LinearEstimator(prepared, options)
    solution = estimator.solve()
    corrected = solution.params + estimator.correction(solution).sum(axis=1)
    return estimator.at(estimator.refit(solution, corrected))


def _joint(prepared: Prepared) -> LinearEstimator:
    return LinearEstimator(prepared, LinearOptions(additive="joint", xi="local", terms=()))


def _contrast(estimator: LinearEstimator, problem: Problem) -> tuple[float, int]:
    solution = estimator.minimum(problem, estimator.starts(problem.n_regressors))
    return tests.additive_effects(Linearised(problem, solution))


def _changes(prepared: Prepared, flips: Array, polynomial: Array) -> Array:
    """How each of (M, N, T) changes in the errors moves the variables: (M, 1 + K, N, T)."""
    problem, positions = prepared.problem, prepared.sample.calendar.positions
    moved = tests.carried_forward(flips, problem.mask, polynomial, positions)
    changes = np.zeros((len(flips), *problem.data.shape))
    changes[:, 0] = moved
    for lag in prepared.spec.outcome_lags:
        earlier, later = pairs_apart(positions, lag.order)
        at, scale = (0, -lag.scale) if lag.column is None else (1 + lag.column, lag.scale)
        changes[:, at][..., later] += scale * moved[..., earlier]
    changes *= problem.mask
    grids, known = changes.reshape(-1, *moved.shape[1:]), problem.known_loadings
    left = project(grids, problem.weights, problem.known_factors, known, overwrite=True).residuals
    return left.reshape(changes.shape)


def _contrasts_under_null(prepared: Prepared, reps: int, rng: np.random.Generator) -> list[float]:
    """A wild bootstrap from the fixed-effects fit, in which the lags follow the new errors."""
    problem, null = prepared.problem, _least_biased(prepared.with_factors(0))
    polynomial = lag_polynomial(null.solution.params, prepared.spec.outcome_lags)
    estimator, at_once, found = _joint(prepared), max(CELLS_AT_ONCE // problem.data.size, 1), []
    for done in range(0, reps, at_once):
        is_flipped = rng.random((min(at_once, reps - done), *problem.mask.shape)) < 0.5
        flips = np.where(is_flipped, -2 * null.residuals, 0.0)
        for change in _changes(prepared, flips, polynomial):
            found.append(_contrast(estimator, problem.with_data(problem.data + change))[0])
    return found


def _share_left(prepared: Prepared) -> float:
    """The share of the units that effects by group leave independent."""
    return prepared.df_resid / (prepared.df_resid + prepared.n_added)


def _additive_effects(prepared: Prepared, reps: int, rng: np.random.Generator) -> Verdict:
    """The null is two-way effects, whichever the model has; the alternative adds its factors."""
    spec = replace(prepared.spec, unit_effects=True, period_effects=True, mean=False)
    prepared = Prepared(replace(spec, n_factors=max(prepared.n_factors, 1)), prepared.sample)
    if not prepared.spec.columns:
        raise DataError("It compares coefficients, and two-way effects leave none.")
    if irregular := prepared.spec.irregular_feedback:
        raise DataError(f"It cannot allow for the feedback through {listing(irregular)}.")
    statistic, df = _contrast(_joint(prepared), prepared.problem)
    if not prepared.spec.has_feedback:
        return _chi_squared(statistic * _share_left(prepared), df)
    # A spurious factor absorbs some of the dynamics, so the χ² law would reject half the time.
    larger = sum(drawn >= statistic for drawn in _contrasts_under_null(prepared, reps, rng))
    return Verdict(statistic, f"bootstrap({reps})", (larger + 1) / (reps + 1))


def diagnose(reported: LinearFit, seed: int, reps: int) -> pd.DataFrame:
    prepared, reps = reported.prepared, whole_number("reps", reps, 19, MOST_REPEATS)
    fit = _least_biased(prepared)
    rng, known = np.random.default_rng(read_seed(seed)), prepared.problem.known_factors
    calendar = prepared.sample.calendar
    groupings = [term.groups for term in prepared.sample.period_terms if np.ptp(term.groups)]
    weighted = tests.weighted_cd(fit, rng, POOLED_DRAWS, groupings)
    runs = [
        lambda: _normal(weighted[0]),
        lambda: _chi_squared(float(weighted @ weighted), POOLED_DRAWS),
        lambda: _normal(
            tests.serial_correlation(fit, known, calendar.require("This test"))
            * np.sqrt(_share_left(prepared))
        ),
        lambda: _additive_effects(prepared, reps, rng),
    ]
    if reported.curve is not None:  # its own test holds at any T
        statistic, p_value = fixed_t.serial_test(reported)
        runs[2] = lambda: Verdict(statistic, "chi2(1)", p_value)
    verdicts = []
    with runtime.blas_threads(prepared.sample.mask.size):
        for run in runs:
            try:
                verdicts.append(run())
            except IFEError as error:
                verdicts.append(Verdict(np.nan, "", np.nan, f"Not computed. {error}"))
    frame = pd.DataFrame(verdicts, pd.Index(list(NULLS), name="test")).assign(null=NULLS.values())
    return Verdicts(frame if frame["note"].any() else frame.drop(columns="note"))
