"""Choosing the counterfactual's number of factors, or its shrinkage."""

from dataclasses import dataclass

import numpy as np

from ife.errors import DataError
from ife.estimators.counterfactual.treated_panel import LEAST_UNTREATED, TreatedPanel
from ife.estimators.shared.fit import Tick
from ife.inference import validation
from ife.solvers.counterfactual.untreated_fit import Imputation
from ife.solvers.problem import Array

# A candidate must leave at least this share of the untreated rows usable.
LEAST_SHARE = 0.5


@dataclass(frozen=True)
class Validation:
    """The mean squared prediction error of each candidate, with its standard error.

    Attributes:
        name: "n_factors" or "penalty".
        rule: How the choice was made, in words.
    """

    name: str
    candidates: Array
    errors: Array
    spreads: Array
    chosen: int
    rule: str


def _too_short(least: int, remedy: str) -> DataError:
    return DataError(
        f"Cross-validation needs units with at least {least} periods before any treatment, and "
        f"this panel has too few. {remedy}"
    )


def _usable(panel: TreatedPanel, n_factors: int) -> Array | None:
    """The rows that could be fitted with this many factors; None if they are too few."""
    found = panel.obstacles(n_factors) == 0
    rows = found & panel.untreated
    is_enough = rows.sum() >= LEAST_SHARE * panel.untreated.sum() and found[panel.treated].any()
    return rows if is_enough and panel.carries(n_factors, panel.cells(rows)) else None


def most_factors(panel: TreatedPanel) -> int:
    """The most, up to `max_factors`, that the untreated cells can carry."""
    counts = range(panel.options.max_factors, 0, -1)
    return next((count for count in counts if _usable(panel, count) is not None), 0)


def _least_kept(panel: TreatedPanel, n_factors: int) -> int:
    own = n_factors + panel.problem.known_factors.shape[1]
    return max((panel.options.min_untreated or LEAST_UNTREATED) - 1, own, 1)


def _rolling(panel: TreatedPanel, tick: Tick) -> Validation:
    for bound in range(panel.options.max_factors, 0, -1):
        rows, least = _usable(panel, bound), _least_kept(panel, bound)
        if rows is None:
            continue
        candidates = panel.cells(rows & panel.before_treatment)
        if len(validation.eligible_units(candidates, least)) > 1:
            split, needs, seed = panel.split(bound), panel.needs(bound), panel.options.seed
            folds = validation.rolling_folds(split, candidates, needs, least, seed)
            errors = validation.factor_errors(folds, bound, tick)
            if np.isfinite(errors).all(axis=1).sum() > 1:
                chosen, means, spreads = validation.within_one_error(errors)
                rule = f"rolling cross-validation, from 0 to {bound}"
                return Validation("n_factors", np.arange(bound + 1), means, spreads, chosen, rule)
    raise _too_short(_least_kept(panel, 1) + 1 + validation.SCORED, "Give R, as in factors(1).")


def _leave_one_out(panel: TreatedPanel, tick: Tick) -> Validation:
    """Xu's rule. Every candidate leaves each treated unit a spare period, and loses no cell."""
    panel = panel.imputable_part(0)
    treated = panel.units_with(panel.treated)
    shortest = np.bincount(panel.sample.units, panel.untreated)[treated].min()
    bound = min(panel.options.max_factors, int(shortest) - panel.problem.known_factors.shape[1] - 1)
    if bound < 1:
        raise _too_short(LEAST_UNTREATED, "Raise min_untreated, or give R, as in factors(1).")
    while bound and (_usable(panel, bound) is None or panel.obstacles(bound)[panel.treated].any()):
        bound -= 1
    split, errors = panel.split(bound), np.empty(bound + 1)
    for rank in range(bound + 1):
        tick()
        errors[rank] = validation.leave_one_out_error(
            Imputation.fit(split, panel.rule(rank)), treated
        )
    rule = f"leaving out each untreated period of the treated units, from 0 to {bound}"
    return Validation(
        "n_factors", np.arange(bound + 1), errors, errors * np.nan, int(errors.argmin()), rule
    )


def choose_factors(panel: TreatedPanel, tick: Tick) -> Validation:
    return (_leave_one_out if panel.options.method == "synthetic" else _rolling)(panel, tick)


def choose_shrinkage(panel: TreatedPanel, tick: Tick) -> Validation:
    split, least = panel.split(0), _least_kept(panel, 0)
    candidates = split.training & panel.cells(panel.before_treatment)
    if len(validation.eligible_units(candidates, least)) > 1:
        values = validation.thresholds(split)
        folds = validation.rolling_folds(
            split, candidates, panel.needs(0), least, panel.options.seed
        )
        errors = validation.threshold_errors(folds, values, tick)
        if np.isfinite(errors).all(axis=1).sum() > 1:
            chosen, means, spreads = validation.within_one_error(errors)
            values = values / panel.penalty_unit
            return Validation("penalty", values, means, spreads, chosen, "rolling cross-validation")
    raise _too_short(least + 1 + validation.SCORED, "Give λ, as in penalty=0.01.")
