"""Which averages, periods and units enter the regressions."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ife.estimators.shared.options import Options
from ife.inference.cce import UnitRegressions
from ife.inputs.averages import AveragedSpecification
from ife.inputs.prepared import Prepared
from ife.inputs.specification import Column, Specification
from ife.solvers.problem import Array

CCEMethod = Literal["pooled", "mean-group"]
CCECovType = Literal["nonparametric", "cluster"]
CCEAverages = Literal["raw", "net"]

NO_AVERAGE = "missing lag of the averages"
SHORT = "unit with too few observations"
COLLINEAR = "unit with unidentified slopes"


@dataclass(frozen=True, kw_only=True)
class CCEOptions(Options):
    method: str = "pooled"
    average_lags: int = 0
    jackknife: bool = False
    averages: str = "raw"

    @property
    def is_clustered(self) -> bool:
        return self.covariance.kind == "cluster"


@dataclass(frozen=True)
class CCEExtras:
    """Each unit's slopes and their errors, (N, K); NaN where a unit has none of its own."""

    unit_params: Array
    unit_errors: Array


def averaged(spec: Specification) -> AveragedSpecification:
    assert isinstance(spec, AveragedSpecification)
    return spec


def default_lags(n_periods: int) -> int:
    """⌊T^⅓⌋, which floating point would get wrong at 64."""
    root = round(n_periods ** (1 / 3))
    return root - 1 if root**3 > n_periods else root


def average_terms(spec: Specification, lags: int) -> list[tuple[str, int]]:
    """The name and the lag of each average in the regressions.

    A lag or a difference is covered by the lags of its variable's average where those reach it, and
    is otherwise averaged as it stands.
    """
    if not lags:
        return [(name, 0) for name in (spec.outcome, *spec.names)]
    outcome = Column(spec.outcome, "", "exogenous", spec.outcome, parts=spec.columns[0].left)
    columns, known, terms = [outcome, *spec.columns], averaged(spec).averages.means, []
    levels = {c.source for c in columns if c.mix.keys() == {(c.source, c.order)}} & known.keys()
    for source in dict.fromkeys(column.source for column in columns):
        members = [column for column in columns if column.source == source]
        if all(name in levels for name, _ in members[0].mix):
            terms += [(source, lag) for lag in range(lags + 1) if source in levels]
            reaches = [[order for _, order in column.mix] for column in members]
        else:
            first = min(members, key=lambda column: column.order)
            base, start = (source, 0) if source in known else (first.name, first.order)
            terms += [(base, lag) for lag in range(lags + 1)]
            reaches = [[column.order - start] for column in members]
        for column, orders in zip(members, reaches, strict=True):
            if not 0 <= min(orders) <= max(orders) <= lags:
                terms.append((column.name, 0))
    return terms


def averages_of(prepared: Prepared, options: CCEOptions) -> tuple[Array, Array]:
    """The means and their counts in the sample's periods, each (T, C)."""
    spec, calendar = averaged(prepared.spec), prepared.sample.calendar
    found = [
        spec.averages.at(name, lag, calendar, net=options.averages == "net")
        for name, lag in average_terms(spec, options.average_lags)
    ]
    means, counts = np.transpose(found, (1, 2, 0))
    return means, counts


def regressions(
    prepared: Prepared, options: CCEOptions, periods: Array | bool = True
) -> UnitRegressions:
    """Each unit's regression on the averages and the additive part, in the flagged periods."""
    sample = prepared.sample
    common = np.hstack([prepared.problem.known_factors[:, 1:], averages_of(prepared, options)[0]])
    return UnitRegressions.of(sample.grid(sample.values), sample.mask & periods, common)


def whole_and_halves(
    prepared: Prepared, options: CCEOptions, periods: Array
) -> list[UnitRegressions]:
    """The regressions on the flagged periods; and for the jackknife, on each half of them."""
    whole = regressions(prepared, options, periods)
    if not options.jackknife:
        return [whole]
    # Units that have no regression at all must not move the middle.
    usable = ~np.any(list(unusable_units([whole], options).values()), axis=0)
    positions = prepared.sample.calendar.positions
    spanned = positions[periods & prepared.sample.mask[usable].any(axis=0)]
    is_early = positions <= (spanned[0] + spanned[-1]) // 2 if len(spanned) else periods
    return [whole, *(regressions(prepared, options, periods & h) for h in (is_early, ~is_early))]


def unusable_units(parts: list[UnitRegressions], options: CCEOptions) -> dict[str, Array]:
    """The units to leave out, by reason. Clustered errors need no unit's own slopes."""
    if options.is_clustered:
        return {SHORT: np.any([part.df <= 0 for part in parts], axis=0)}
    short = np.any([part.is_short for part in parts], axis=0)
    lacking = np.any([np.isnan(part.slopes).any(axis=1) for part in parts], axis=0)
    return {SHORT: short, COLLINEAR: lacking & ~short}


def without(prepared: Prepared, periods: Array, units: dict[str, Array]) -> Prepared:
    """Only the flagged periods, and none of the flagged units."""
    spec, sample = averaged(prepared.spec), prepared.sample
    labels, reasons = sample.unit_labels, np.full(sample.shape[0], "", dtype=object)
    for reason, flags in units.items():
        reasons[flags] = reason
    if periods.all() and not reasons.any():
        return prepared
    sample = sample.drop(~periods[sample.periods], NO_AVERAGE)
    for reason, flags in units.items():
        sample = sample.drop(sample.unit_labels.isin(labels[flags])[sample.units], reason)
    listed = [spec.dropped_units, pd.Series(reasons, labels)[reasons != ""]]
    dropped = pd.concat([part for part in listed if len(part)] or listed[:1])
    return Prepared(replace(spec, dropped_units=dropped), sample)
