"""The rows that enter a fit, and their place on the N × T grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ife.panel.calendar import Calendar
from ife.panel.period_terms import PeriodTerm


@dataclass(frozen=True)
class Sample:
    """Complete observations, in the order of the user's rows.

    Attributes:
        values: (1 + K, n). The outcome, then the regressors.
        units: (n,). Positions in `unit_labels`.
        periods: (n,). Positions in the calendar.
        rows: (n,). Positions in the user's frame.
        slopes: (T, S). The variables on which each unit has its own slope.
        dropped: The rows that were left out, by reason.
        period_terms: The period effects, where they go by group or have slopes.
    """

    values: np.ndarray
    units: np.ndarray
    periods: np.ndarray
    rows: np.ndarray
    unit_labels: pd.Index
    calendar: Calendar
    slopes: np.ndarray
    dropped: dict[str, np.ndarray]
    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    period_terms: tuple[PeriodTerm, ...] = ()

    @property
    def size(self) -> int:
        return len(self.units)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.unit_labels), len(self.calendar.labels)

    @cached_property
    def cells(self) -> np.ndarray:
        return self.units * self.shape[1] + self.periods

    @cached_property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Observations of each unit, and of each period."""
        n_units, n_periods = self.shape
        return (
            np.bincount(self.units, minlength=n_units),
            np.bincount(self.periods, minlength=n_periods),
        )

    @cached_property
    def mask(self) -> np.ndarray:
        mask = np.zeros(self.shape, dtype=bool)
        mask.reshape(-1)[self.cells] = True
        return mask

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """A place to keep what is costly to work out from this sample."""
        return {}

    def period_cells(self) -> dict[str, np.ndarray]:
        """For each term with groups, a code for every observation's group and period."""
        return {t.name: t.cells(self.units, self.periods) for t in self.period_terms if t.by}

    def observations(self) -> np.ndarray:
        """Which observation each observed cell holds, (N, T)."""
        numbers = np.zeros(self.shape, dtype=np.int32)
        numbers.reshape(-1)[self.cells] = np.arange(self.size, dtype=np.int32)
        return numbers

    def grid(self, values: np.ndarray) -> np.ndarray:
        """(..., n) as (..., N, T), zero on missing cells."""
        columns = np.atleast_2d(values)
        grids = np.zeros((len(columns), self.mask.size))
        for grid, column in zip(grids, columns, strict=True):
            grid[self.cells] = column
        return grids.reshape(values.shape[:-1] + self.shape)

    def _rows(self, chosen: np.ndarray) -> "Sample":
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return replace(
            self,
            values=self.values.take(chosen, axis=1),
            units=self.units[chosen],
            periods=self.periods[chosen],
            rows=self.rows[chosen],
            weights=None if self.weights is None else self.weights[chosen],
            offset=None if self.offset is None else self.offset[chosen],
        )

    def take(self, chosen: np.ndarray) -> "Sample":
        """The given observations, on a grid without empty units or periods."""
        return self._rows(chosen).compact()

    def compact(self) -> "Sample":
        """The same observations, on a grid without empty units or periods."""
        units, periods = (counts > 0 for counts in self.counts)
        if units.all() and periods.all():
            return self
        return replace(
            self,
            units=(np.cumsum(units) - 1)[self.units],
            periods=(np.cumsum(periods) - 1)[self.periods],
            unit_labels=self.unit_labels[units],
            calendar=self.calendar.take(periods),
            slopes=self.slopes[periods],
            period_terms=tuple(term.take(units) for term in self.period_terms),
        )

    def drop(self, flagged: np.ndarray, reason: str) -> "Sample":
        """The sample without the flagged observations, which are counted under `reason`."""
        if not flagged.any():
            return self
        earlier = self.dropped.get(reason, self.rows[:0])
        dropped = self.dropped | {reason: np.concatenate([earlier, self.rows[flagged]])}
        return replace(self, dropped=dropped).take(~flagged)

    def trimmed(self, n_factors: int, unit_effects: int, period_effects: int) -> "Sample":
        """Without singletons, and without units or periods that cannot fit their own parameters.

        The last two arguments count each unit's and each period's additive parameters.
        """
        sample, size = self, -1
        while sample.size != size:
            size = sample.size
            for side, (name, effects) in enumerate(
                [("unit", unit_effects), ("period", period_effects)]
            ):
                for least, reason in [
                    (2 if effects else 0, f"singleton {name}"),
                    (n_factors + effects, f"{name} with too few observations"),
                ]:
                    short = sample.counts[side] < least
                    if short.any():
                        sample = sample.drop(
                            short[sample.periods if side else sample.units], reason
                        )
            for at in range(len(sample.period_terms)):
                if (term := sample.period_terms[at]).by:
                    cells = term.cells(sample.units, sample.periods)
                    sample = sample.drop(np.bincount(cells)[cells] == 1, f"singleton {term.name}")
        return sample

    def without_constant_outcomes(
        self, binary: bool, units: np.ndarray | bool, periods: np.ndarray | bool
    ) -> "Sample":
        """Without those flagged units and periods whose outcome is always 0, or always 1.

        Groups that have their own effect in a period go likewise.
        """
        for name, flagged, members in (
            ("unit", units, self.units),
            ("period", periods, self.periods),
            *((name, True, cells) for name, cells in self.period_cells().items()),
        ):
            counts, totals = np.bincount(members), np.bincount(members, self.values[0])
            constant = flagged & ((totals == 0) | (binary & (totals == counts)))
            if constant[members].any():
                return self.drop(constant[members], f"{name} with a perfectly predicted outcome")
        return self

    def with_units(self, drawn: np.ndarray, clusters: np.ndarray | None = None) -> "Sample":
        """A panel of the drawn units, in which each repeat is a unit of its own.

        So is each repeat of a group that lies within one of the units' `clusters`.
        """
        chosen = self.observations()[drawn][self.mask[drawn]]
        return replace(
            self._rows(chosen),
            units=np.arange(len(drawn)).repeat(self.counts[0][drawn]),
            unit_labels=pd.RangeIndex(len(drawn)),
            period_terms=tuple(term.resampled(drawn, clusters) for term in self.period_terms),
        ).compact()
