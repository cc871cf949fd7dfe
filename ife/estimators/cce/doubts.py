"""Why units or a whole model cannot be fitted, and the notes on those that can."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, listing
from ife.estimators.cce.regressions import (
    COLLINEAR,
    SHORT,
    CCEExtras,
    CCEOptions,
    average_terms,
    averages_of,
)
from ife.estimators.shared.fit import Fit
from ife.estimators.shared.note import Note, warning
from ife.inference import cce, dynamics
from ife.inference.cce import UnitRegressions
from ife.inputs.prepared import Prepared
from ife.inputs.specification import Specification
from ife.solvers.problem import Array

_Fit = Fit[Any, CCEOptions, CCEExtras]
# An average of fewer units than this is mostly their own errors.
FEW_UNITS = 5
# Leaving out over this share of the units gets a warning, and not only a note.
MANY_DROPPED = 0.1
# Plain and net averages get a note this many standard errors apart.
APART = 1.0


def unstable_units(fit: _Fit) -> pd.Index:
    """The units whose own estimated dynamics do not die out."""
    lags = fit.spec.outcome_lags
    flags = [
        bool(lags) and np.isfinite(params).all() and not dynamics.is_stable(params, lags)
        for params in fit.extras.unit_params
    ]
    return fit.facts.unit_labels[np.array(flags, dtype=bool)]


def unstable_in_words(fit: _Fit) -> str:
    """Empty unless such units enter a mean of long-run effects."""
    if fit.options.method != "mean-group" or not len(units := unstable_units(fit)):
        return ""
    return (
        f"The dynamics of {len(units):,} of {fit.facts.shape[0]:,} units are not stable "
        f"({listing(units)}). They have no long run, and can dominate the mean of the long-run "
        "effects: compare the row ratio_of_means of long_run()."
    )


def culprit(spec: Specification, parts: list[UnitRegressions], units: Array) -> str:
    """The regressor that most often keeps the flagged units from having slopes."""
    found = [p.weakest()[units & ~p.is_short & np.isnan(p.slopes[:, 0])] for p in parts]
    return spec.names[np.bincount(np.concatenate(found), minlength=1).argmax()]


def unidentified(spec: Specification, name: str) -> DataError:
    return DataError(
        f"Within units, `{name}` is constant, or collinear with the averages and the other "
        "regressors, so CCE cannot tell its effect. A variable that varies by period only goes in "
        f"the additive part, `{spec.unit}[{name}]`. For a dummy that many units share or never "
        'switch, try cov_type="cluster" with the pooled method, or IFE.'
    )


def too_short(prepared: Prepared, options: CCEOptions) -> DataError:
    spec, lags = prepared.spec, options.average_lags
    slopes = 0 if options.is_clustered else len(spec.names)
    needed = spec.n_unit_effects + len(average_terms(spec, lags)) + slopes + 1
    remedies = ["fewer regressors"]
    if lags:
        remedies.append("a lower average_lags")
    if options.jackknife:
        remedies.append("no jackknife")
    if slopes:
        remedies.append('the pooled method with cov_type="cluster"')
    where = " in each half" if options.jackknife else ""
    return DataError(
        f"CCE needs two units with at least {needed} periods{where}, "
        f"after average_lags={lags}; the longest has {prepared.sample.counts[0].max()} in all. "
        f"Use {', '.join(remedies)}, or IFE."
    )


def notes_on_averages(prepared: Prepared, options: CCEOptions) -> Iterator[Note]:
    """What is wrong with the averages themselves."""
    (means, counts), spec = averages_of(prepared, options), prepared.spec
    if (thin := counts.min(axis=1) < FEW_UNITS).any():
        yield warning(
            "thin_averages",
            f"In {thin.sum():,} periods, such as {prepared.sample.calendar.labels[thin][0]}, an "
            f"average rests on under {FEW_UNITS} units, whose errors it absorbs. Leave such "
            "periods out with subset=.",
        )
    if means[:, 0].std() < 1e3 * cce.NEGLIGIBLE:
        yield warning(
            "constant_average",
            f"The average of `{spec.outcome}` is the same in every period, so it says nothing of "
            "the factors. Pass the data without removing period means.",
        )


def notes_on_units(
    prepared: Prepared, parts: list[UnitRegressions], unusable: dict[str, Array]
) -> Iterator[Note]:
    labels = prepared.sample.unit_labels
    if COLLINEAR in unusable and (collinear := unusable[COLLINEAR]).any():
        yield warning(
            "collinear_units",
            f"{collinear.sum():,} of {len(labels):,} units are left out, because "
            f"`{culprit(prepared.spec, parts, collinear)}` or another regressor is constant or "
            f"collinear within them: {listing(labels[collinear])}. The pooled method with "
            'cov_type="cluster" keeps them.',
        )
    if unusable[SHORT].mean() > MANY_DROPPED:
        yield warning(
            "short_units",
            f"{unusable[SHORT].sum():,} of {len(labels):,} units are left out, because they are "
            "too short for regressions of their own; see dropped_units. Fewer regressors and a "
            "lower average_lags keep more, and so does fitting without the jackknife.",
        )


def notes_on_composition(raw: _Fit, net: _Fit) -> Iterator[Note]:
    if raw.spec.names != net.spec.names:
        return
    gaps = np.abs(raw.params - net.params) / np.maximum(np.minimum(raw.errors, net.errors), 1e-300)
    if gaps[at := gaps.argmax()] > APART:
        text = (
            "The plain averages move with which units are present, so the estimates depend on "
            f"the units' levels. Averages net of unit effects take {raw.spec.names[at]!r} from "
            f"{raw.params[at]:.3g} to {net.params[at]:.3g}, by {gaps[at]:.1f} standard errors. Use "
            'fit(procedure="robust").'
        )
        yield Note("raw_averages", text)
