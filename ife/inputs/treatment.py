"""Reading a treatment of 0 and 1, and placing each row in its unit's history of treatment."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, FormulaError, OptionError, listing
from ife.formula.syntax import Parts
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Source
from ife.inputs.specification import Specification
from ife.panel import events
from ife.panel.calendar import Calendar
from ife.panel.index import PanelIndex
from ife.panel.sample import Sample
from ife.panel.table import Table

OUTSIDE = "outside the subset"
# What `att_by` knows by these names, unless the data have a column of that name.
OWN_GROUPS = ("cohort", "event_time", "unit", "period", "time")


@dataclass(frozen=True)
class Spells:
    """The treatment in each of the user's rows, also in those that the sample leaves out.

    Attributes:
        units: Positions in `unit_labels`; −1 for a row that says nothing of its unit's history.
        periods: Positions in the calendar.
    """

    treated: np.ndarray
    units: np.ndarray
    periods: np.ndarray
    unit_labels: pd.Index
    calendar: Calendar

    def _onsets(self, is_on: np.ndarray) -> np.ndarray:
        known, found = np.flatnonzero(self.units >= 0), np.full(len(self.units), -1)
        onsets = events.nearest_onsets(self.units[known], self.periods[known], is_on[known])
        found[known] = np.where(onsets >= 0, self.periods[known][onsets], -1)
        return found

    def cohorts(self) -> np.ndarray:
        """The period in which each row's spell began, or the next begins; −1 for neither."""
        return self._onsets(self.treated)

    def event_times(self, from_exit: bool = False) -> np.ndarray:
        """Calendar steps since that period, or since the first one after a spell; or NaN."""
        positions, onsets = self.calendar.positions, self._onsets(self.treated ^ from_exit)
        return np.where(onsets >= 0, positions[self.periods] - positions[onsets], np.nan)

    def first_treated(self) -> np.ndarray:
        """For each row, its unit's first treated period; past the last one if there is none."""
        first = np.full(len(self.unit_labels), len(self.calendar.labels))
        np.minimum.at(first, self.units[self.treated], self.periods[self.treated])
        return first[self.units]

    def shift_of(self, rows: np.ndarray, is_on: np.ndarray) -> int:
        """The lag at which the treatment is `is_on` in these rows, by periods or by rows; or 0."""
        known, n_periods = np.flatnonzero(self.units >= 0), len(self.calendar.labels)
        status = np.full((len(self.unit_labels), n_periods), -1, dtype=np.int8)
        status[self.units[known], self.periods[known]] = self.treated[known]
        # A shift by rows passes over a unit's missing periods.
        places = np.cumsum(status >= 0, axis=1) - 1
        packed = np.take_along_axis(status, np.argsort(status < 0, axis=1, kind="stable"), axis=1)
        units, periods = self.units[rows], self.periods[rows]
        for grid, columns in ((status, periods), (packed, places[units, periods])):
            padded = np.pad(grid, ((0, 0), (n_periods, n_periods)), constant_values=-1)
            for order in (sign * size for size in range(1, n_periods) for sign in (1, -1)):
                then = padded[units, columns + n_periods - order]
                # Where the other row is missing, the column may have been filled with anything.
                is_same = ((then == is_on) | (then < 0)).all()
                if is_same and 2 * (then == 1).sum() >= is_on.sum() and (then[~is_on] == 0).any():
                    return order
        return 0

    def without_rows(self) -> "Spells":
        none = self.units[:0].copy()
        return replace(self, treated=none > 0, units=none, periods=none)


@dataclass(frozen=True)
class TreatedSource(Source):
    """With the treatment's history.

    Attributes:
        namesakes: The columns named as in `OWN_GROUPS`, which keep their meaning after loading.
    """

    spells: Spells
    namesakes: dict[str, pd.Series] = field(default_factory=dict)


def with_treatment(table: Table, treatment: Any) -> tuple[Table, str]:
    """A table that has the treatment as a column of numbers, and that column's name."""
    if treatment is None:
        raise OptionError('Name the column that is 1 in treated rows, as in treatment="D".')
    column = table.resolve(treatment, "treatment").astype(object)
    name = treatment if isinstance(treatment, str) else getattr(treatment, "name", None)
    name = "treatment" if name is None else str(name)
    # An expression such as `data.year > 1990` is named after a column that it must not replace.
    while not isinstance(treatment, str) and name in table:
        if table[name].astype(object).equals(column):
            break
        name = "treatment" if name != "treatment" and "treatment" not in table else f"{name}_"
    known = column.dropna()
    if (odd := known[~known.isin([0, 1])]).size:
        raise DataError(
            f"The treatment {name!r} must be 0 or 1, but {odd.size:,} rows are neither, such as "
            f"row {table.label(odd.index[0])} with {odd.iloc[0]!r}. Build a column that is 1 while "
            "a unit is treated. For a dose, use IFE with the dose as a regressor."
        )
    frame = table.frame.copy(deep=False)
    frame[name] = known.astype(float).reindex(column.index).to_numpy()
    return Table(frame), name


def with_treatment_first(parts: Parts, name: str) -> Parts:
    """The treatment is read as the first regressor, whether or not the formula lists it."""
    alias = next((key for key, value in parts.aliases.items() if value == name), None)
    alias = alias or (name if name.isidentifier() else f"_quoted{len(parts.aliases)}_")
    regressors = " + ".join(filter(None, [alias, parts.regressors.strip()]))
    aliases = parts.aliases if alias == name else parts.aliases | {alias: name}
    return replace(parts, regressors=regressors, aliases=aliases)


def _is_first(spec: Specification, name: str) -> bool:
    return bool(spec.columns) and spec.columns[0].name.strip("`") == name


def lost_rows(sample: Sample, treated: np.ndarray, known: np.ndarray) -> str:
    """For a refusal, a sentence on the treated and untreated rows that the sample leaves out."""
    parts = []
    for kind, flagged in (("treated", treated), ("untreated", known & ~treated)):
        counts = {why: n for why, rows in sample.dropped.items() if (n := flagged[rows].sum())}
        if counts:
            reasons = "; ".join(f"{why}: {count:,}" for why, count in counts.items())
            parts.append(
                f"{sum(counts.values()):,} of the {flagged.sum():,} {kind} rows ({reasons})"
            )
    return f" The sample leaves out {' and '.join(parts)}." if parts else ""


def _from_treatment(cause: str) -> FormulaError:
    return FormulaError(
        f"{cause}, so the counterfactual would hold part of the effect. Drop it. For an effect "
        "that lingers after a spell use fit(carryover=k), and for one that comes early "
        "fit(anticipation=k). To see how it differs, use event_study() or att_by()."
    )


def refuse_shifted_treatment(spec: Specification, sample: Sample, spells: Spells) -> None:
    """Raise where a covariate is a lag or a lead of the treatment that was built by hand."""
    is_exposed = spells.first_treated()[sample.rows] < len(spells.calendar.labels)
    for name, values in zip(spec.names[1:], sample.values[2:], strict=True):
        is_on = values != 0
        if is_on[~is_exposed].any() or np.unique(values[is_on]).size != 1:
            continue
        if order := spells.shift_of(sample.rows, is_on):
            kind = "lag" if order > 0 else "lead"
            raise _from_treatment(f"{name!r} is the {kind} of the treatment by {abs(order)}")


def check_treated_sample(spec: Specification, sample: Sample, table: Table, name: str) -> None:
    if not _is_first(spec, name):
        raise FormulaError(f"The formula removes the treatment {name!r}. Leave it unmentioned.")
    if isinstance(spec.n_factors, str) and spec.n_factors != "auto":
        raise FormulaError(
            f"factors({spec.n_factors}) is a count for IFE. IFECT chooses R by how well untreated "
            "cells are predicted: write factors(auto), or a number."
        )
    if lags := [column.name for column in spec.columns[1:] if column.feedback]:
        raise FormulaError(
            f"{listing(lags)} holds the outcome's past or future, which the treatment changes, so "
            "the counterfactual would hold part of the effect. Drop it; for a dynamic model use "
            "IFE, with the treatment as a regressor."
        )
    for column, values in zip(spec.columns[1:], sample.values[2:], strict=True):
        if name in column.reads:
            cause = f"{column.name!r} is built from the treatment {name!r}"
            if not values[sample.values[1] == 0].any():
                cause = f"{column.name!r} has no variation of its own outside the treated rows"
            raise _from_treatment(cause)
    unknown = table[name].isna() & table[spec.unit].notna() & table[spec.time].notna()
    unknown = np.array(unknown & table[spec.outcome].notna() if spec.outcome in table else unknown)
    unknown[sample.dropped.get(OUTSIDE, [])] = False
    if unknown.any():
        raise DataError(
            f"The treatment {name!r} is missing in {unknown.sum():,} rows, such as row "
            f"{table.label(unknown.argmax())}. Fill it in, or leave those rows out with "
            f"subset=data[{name!r}].notna()."
        )
    lost = lost_rows(sample, (table[name] == 1).to_numpy(), table[name].notna().to_numpy())
    if sample.values[1].all() or not sample.values[1].any():
        raise DataError(
            f"The treatment {name!r} is {sample.values[1, 0]:g} in every row of the sample.{lost} "
            "It must be 1 while a unit is treated, and 0 before and for the controls."
        )
    # `Prepared` would find these too, but only warn that it leaves the treatment out.
    sides = [sample.units] * spec.unit_effects + [sample.periods] * spec.period_effects
    for members in [*sides, *sample.period_cells().values()]:
        if not (np.bincount(members, sample.values[1]) % np.maximum(np.bincount(members), 1)).any():
            raise _absorbed(spec, name, lost)


def _absorbed(spec: Specification, name: str, lost: str) -> DataError:
    return DataError(
        f"The additive effects ({spec.effects_in_words}) absorb the treatment {name!r}, so no "
        f"treated cell can be imputed.{lost} It must be 0 before a unit's treatment begins, and "
        "some units must be untreated while others are treated."
    )


def refuse_if_absorbed(prepared: Prepared, name: str, table: Table) -> None:
    if not _is_first(prepared.spec, name):
        rows = (table[name] == 1).to_numpy(), table[name].notna().to_numpy()
        raise _absorbed(prepared.spec, name, lost_rows(prepared.sample, *rows))


def namesakes(spec: Specification, table: Table) -> dict[str, pd.Series]:
    """The columns that hide one of `OWN_GROUPS`."""
    columns = list(table.frame.columns)
    names = [n for n in OWN_GROUPS if n not in (spec.unit, spec.time) and columns.count(n) == 1]
    return {name: table.frame[name].reset_index(drop=True).copy() for name in names}


def read_spells(spec: Specification, sample: Sample, table: Table, time_step: Any) -> Spells:
    values, names = table[spec.columns[0].reads[0]], (spec.unit, spec.time)
    index = PanelIndex(table[spec.unit], table[spec.time], names, time_step)
    if index.calendar.doubt:  # a footer row may hold text where the period belongs
        index = PanelIndex(
            table[spec.unit], table[spec.time].where(values.notna()), names, time_step
        )
    known = index.placed & values.notna().to_numpy()
    if (outside := sample.dropped.get(OUTSIDE)) is not None:
        # A subset may pick one of several stacked panels, and then the others are no history.
        cells = pd.DataFrame({"unit": index.units, "period": index.periods, "on": values})[known]
        cells = cells.drop_duplicates()
        stacked = cells.loc[cells.duplicated(["unit", "period"]), "unit"]
        known[outside] &= ~np.isin(index.units[outside], stacked)
    treated, units = (values == 1).to_numpy() & known, np.where(known, index.units, -1)
    return Spells(treated, units, index.periods, index.unit_labels, index.calendar)
