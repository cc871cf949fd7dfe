"""The notes under a summary: what was done, and what the data give reason to doubt."""

import re

import numpy as np

from ife.analysis.effects import NO_LONG_RUN, is_explosive
from ife.errors import listing
from ife.estimators.shared.fit import AnyFit
from ife.estimators.shared.note import Note
from ife.formula.syntax import alias_names, readable, split
from ife.solvers.least_squares.newton import STILL_GROWING

# Imputed cells this much larger than observed ones are suspect: where they still grow as τ falls,
# and where τ was not followed down.
LARGE_AND_GROWING, LARGE_IMPUTED = 1.5, 3.0
# An estimate has moved when it moves by this many standard errors.
SEVERAL = 3.0
# An estimate, or a gap between two, is clear of zero from this many.
CLEAR = 1.96
# Two estimates tell different stories where one is this many times the other.
OTHER_SIZE = 3.0
# A panel is short where units' or periods' own parameters take this share of their observations.
# With feedback, it is too short at the second share however little the correction moves.
CROWDED, OVERCROWDED = 0.18, 0.4


def remarks(fit: AnyFit) -> list[str]:
    """What was done."""
    lines = []
    if fit.facts.dropped:
        counts = "; ".join(f"{why}: {count:,}" for why, count in fit.facts.dropped.items())
        lines.append(f"Rows left out. {counts[0].upper()}{counts[1:]}.")
    lines += fit.spec.removals_in_words()
    if fit.selection:
        lines.append(f"The number of factors was chosen by {fit.selection}.")
    return [*lines, *fit.description.remarks]


def _imputed(fit: AnyFit) -> str:
    growth = fit.uncorrected.imputed_growth
    is_growing = growth > STILL_GROWING and fit.imputed_ratio > LARGE_AND_GROWING
    if is_growing or (growth == 1 and fit.imputed_ratio > LARGE_IMPUTED):
        return (
            "The factors are poorly pinned down on the missing cells, where the fitted factor "
            f"structure is {fit.imputed_ratio:,.1f} times its size on observed cells. Do not "
            "rely on imputed values."
        )
    return ""


def _unstable(fit: AnyFit) -> str:
    is_step = not (fit.spec.outcome_is_lead and fit.spec.steps_ahead > 1)
    return NO_LONG_RUN if is_step and is_explosive(fit.spec, fit.params) else ""


def _serial(fit: AnyFit) -> str:
    if not (autocorrelation := fit.signs.autocorrelation):
        return ""
    found = f"The residuals are serially correlated ({autocorrelation:.2f} at one period)"
    has_lags = any(column.feedback == "outcome" for column in fit.spec.regressors)
    if has_lags and not fit.spec.is_projection:
        return f"{found}, which biases a model with lags of the outcome. Add further lags."
    if fit.covariance.allows_serial:
        return ""
    return (
        f"{found}, and this covariance ignores that, so the standard errors can be far too small. "
        'Use fit(procedure="robust") with its own covariance, which is cov_type="cluster".'
    )


def dynamic_formula(formula: str) -> str:
    """The formula with a lag of the outcome, and of each regressor that is a plain term."""
    text, aliases = alias_names(formula, ())
    outcome, right = split(text, "~")
    regressors, *rest = split(right, "|")
    terms = [term for term in split(regressors, "+") if term != "0"]
    plain = [t for t in terms if re.fullmatch(r"(?!L\(|C\()[^\W\d][\w.]*(\([^,]*\))?", t)]
    lags = [f"L({term.strip('{}')})" for term in [*plain, outcome]]
    return readable(" | ".join([f"{outcome} ~ {' + '.join([*terms, *lags])}", *rest]), aliases)


def _rivalled(fit: AnyFit) -> str:
    if not fit.signs.rivals_factors:
        return ""
    return (
        "The errors are persistent enough to rival the weakest factor, so the factors may be "
        "fitting them, and the estimates be biased. Compare the dynamic model "
        f'`{dynamic_formula(fit.spec.formula)}`, with procedure="robust".'
    )


def _largest_move(fit: AnyFit, other: np.ndarray) -> tuple[int, float]:
    """The coefficient that is furthest from `other`, and by how many standard errors."""
    moves = np.divide(
        np.abs(fit.params - other), fit.errors, out=np.zeros(len(other)), where=fit.errors > 0
    )
    return (int(moves.argmax()), float(moves.max())) if len(moves) else (0, 0.0)


def _too_short(fit: AnyFit) -> str:
    if fit.curve is not None or fit.spec.is_projection:
        return ""
    (n_units, n_periods), spec = fit.facts.shape, fit.spec
    # Effects by group bias a likelihood's estimate, but not that of least squares.
    added = round(fit.facts.n_added / n_periods) if spec.family else 0
    at, move = _largest_move(fit, fit.params_uncorrected)
    for size, own, what in (
        (n_units, fit.n_factors + spec.n_unit_effects, "periods for each unit"),
        (n_periods, fit.n_factors + spec.period_effects + added, "units in each period"),
    ):
        share = size * own / fit.facts.nobs
        if (move > SEVERAL and share >= CROWDED) or (
            move and spec.has_feedback and share >= OVERCROWDED
        ):
            remedy = 'feedback="fixed-t", ' if spec.outcome_lags else ""
            return (
                f"The panel is too short for its bias correction, with {fit.facts.nobs / size:.1f} "
                f"{what} and {own} parameters. It moves {spec.names[at]!r} from "
                f"{fit.params_uncorrected[at]:.3g} to {fit.params[at]:.3g}, by {move:.1f} standard "
                f"errors, and much bias may remain. Use fewer factors, {remedy}or an estimator for "
                "short panels such as Arellano and Bond's."
            )
    return ""


def _one_more_factor(fit: AnyFit) -> str:
    if (other := fit.signs.with_spare_factor) is None:
        return ""
    # A spare factor takes up the dynamics even where the count is right.
    is_lag = [column.feedback == "outcome" for column in fit.spec.regressors]
    other = np.where(is_lag, fit.params, other)
    at, move = _largest_move(fit, other)
    if not move > SEVERAL:
        return ""
    return (
        f"With one more factor, {listing([fit.spec.names[at]])} moves from {fit.params[at]:.3g} to "
        f"{other[at]:.3g}, by {move:.1f} standard errors. The estimate depends on R: report "
        "factor_sensitivity()."
    )


def _other_conclusion(fit: AnyFit) -> str:
    """Where the factors reverse a finding, or make, unmake or dwarf it beyond noise."""
    if fit.signs.without_factors is None:
        return ""
    (plain, plain_errors), params, errors = fit.signs.without_factors, fit.params, fit.errors
    verdict = np.sign(params) * (np.abs(params) > CLEAR * errors)
    plain_verdict = np.sign(plain) * (np.abs(plain) > CLEAR * plain_errors)
    is_beyond_noise = np.abs(params - plain) > CLEAR * np.maximum(errors, plain_errors)
    smaller, larger = np.sort(np.abs([params, plain]), axis=0)
    changed = is_beyond_noise & ((verdict != plain_verdict) | (larger > OTHER_SIZE * smaller))
    changed |= verdict * plain < 0
    if not changed.any():
        return ""
    at = changed.argmax()
    return (
        f"The factors change the conclusion: {listing([fit.spec.names[at]])} is {params[at]:.3g} "
        f"(standard error {errors[at]:.2g}) with R = {fit.n_factors}, and {plain[at]:.3g} "
        f"({plain_errors[at]:.2g}) without factors. Report factor_sensitivity()."
    )


CHECKS = {
    "large_imputed": _imputed,
    "unstable_dynamics": _unstable,
    "serial_correlation": _serial,
    "persistent_errors": _rivalled,
    "short_panel": _too_short,
    "factors_change_conclusion": _other_conclusion,
    "depends_on_count": _one_more_factor,
}


def all_notes(fit: AnyFit) -> list[Note]:
    """What calls for care: loops that reached their limit, then other warnings, then the rest."""
    checked = [Note(code, text) for code, check in CHECKS.items() if (text := check(fit))]
    notes = [*fit.notes, *checked, *fit.estimator.doubts(fit)]
    return sorted(notes, key=lambda note: (not note.is_limit, not note.warns))
