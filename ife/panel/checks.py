"""Limits on the grid, and signs that a panel is not what the user takes it for."""

import re

import numpy as np
import pandas as pd

from ife.errors import DataError, FormulaError, listing, warn
from ife.panel.calendar import Calendar, factorize
from ife.panel.times import read_times

MOST_CELLS = 100_000_000
# Cells times variables: 4 GB for one copy of the data.
MOST_VALUES = 500_000_000
# A grid of over SMALL_GRID cells must have this share observed.
LEAST_SHARE = 0.01
SMALL_GRID = 1_000_000
MANY_GAPS = 0.15
TIME_NAMES = {"year", "yr", "time", "period", "date", "month", "quarter", "week", "wave", "t"}
# Stata's customary names for dates, which it stores as small counts.
TIME_NAMES |= {"qdate", "mdate", "wdate", "ydate", "yq", "ym", "qtr", "fyear", "day"}
UNIT_NAME = re.compile(r"(.*_)?id|i|unit|entity|firm|country|state|county|individual", re.I)


def refuse_huge_grid(n_rows: int, units: pd.Index, calendar: Calendar, n_variables: int) -> None:
    """Raise, before anything of that size is allocated, where the grid is too large or empty."""
    cells = len(units) * len(calendar.labels)
    size = (
        f"{len(units):,} values of {units.name!r} by {len(calendar.labels):,} values of "
        f"{calendar.name!r}, such as {listing(calendar.labels[:2])}, make {cells:,} cells"
    )
    if cells > SMALL_GRID and n_rows < LEAST_SHARE * cells:
        raise DataError(
            f"The panel is too empty: {size}, of which {n_rows / cells:.3%} are observed; the "
            f"limit is {LEAST_SHARE:.0%}. If {calendar.name!r} is a timestamp, round it to a "
            'period that units share, as with .dt.to_period("M").'
        )
    if cells > MOST_CELLS or cells * n_variables > MOST_VALUES:
        raise DataError(
            f"The panel is too large: {size}, for each of {n_variables:,} variables. The limits "
            f"are {MOST_CELLS:,} cells and {MOST_VALUES:,} values. Use coarser periods, a sample "
            "of the units, or fewer regressors."
        )


def _looks_like_time(name: str, labels: pd.Index) -> bool:
    if name.lower() in TIME_NAMES:
        return True
    times = read_times(labels[:: max(len(labels) // 50, 1)])
    if times is None or not len(times):
        return False
    return times.dtype.kind not in "if" or bool(times.min() >= 1800 and times.max() <= 2100)


def _look_in_order(unit: str, units: pd.Index, time: str, times: pd.Index) -> bool:
    """Whether names or values suggest that these are the unit and the time, and not the reverse."""
    as_time = _looks_like_time(time, times), _looks_like_time(unit, units)
    if as_time[0] != as_time[1]:
        return as_time[0]
    return bool(UNIT_NAME.fullmatch(unit)) and not UNIT_NAME.fullmatch(time)


def refuse_contrary_index(
    first: pd.Series, second: pd.Series, levels: list[str], effects: list[str]
) -> None:
    """The effects start with the index's second level. Raise unless that is plainly the time."""
    one, other = (levels[0], factorize(first)[1]), (levels[1], factorize(second)[1])
    if _look_in_order(*other, *one) or (len(effects) == 2 and not _look_in_order(*one, *other)):
        raise FormulaError(
            f"The index has the order ({levels[0]}, {levels[1]}), which makes {levels[0]!r} the "
            f"unit, but the effects `{' + '.join(effects)}` suggest that {levels[1]!r} is. Say "
            f"which, as in unit={levels[1]!r}, time={levels[0]!r}."
        )


def warn_if_swapped(units: pd.Index, calendar: Calendar) -> None:
    if _look_in_order(calendar.name, calendar.labels, units.name, units):
        warn(
            f"Unit and time look swapped: {units.name!r} is taken as the unit and "
            f"{calendar.name!r} as the time. If so, pass unit={calendar.name!r}, "
            f"time={units.name!r}."
        )


def warn_if_many_gaps(calendar: Calendar) -> None:
    """An inferred step that leaves many periods without a lag may not be the panel's step."""
    after_gap = calendar.labels[1:][np.diff(calendar.positions) > 1]
    if len(after_gap) >= max(3, MANY_GAPS * len(calendar.labels)):
        warn(
            f"The periods of {calendar.name!r} are uneven: with the inferred step of "
            f"{calendar.step}, {len(after_gap):,} of {len(calendar.labels):,} have no predecessor "
            f"and lose their lags, such as {listing(after_gap[:2])}. Pass time_step= to confirm "
            'the step, or time_step="rank".'
        )


def warn_if_labels_clash(units: pd.Index) -> None:
    if units.dtype.kind != "O":
        return
    seen: dict[str, object] = {}
    for label in units:
        other = seen.setdefault("".join(str(label).split()).casefold(), label)
        if other is not label:
            warn(
                f"Labels of {units.name!r} such as {other!r} and {label!r} differ only in case, "
                "spaces or type, and count as different units. If they are one, clean the column "
                "with .astype(str).str.strip().str.lower()."
            )
            return


def count_blocks(mask: np.ndarray) -> int:
    """Into how many groups of units the panel splits that share no period."""
    blocks, unreached = 0, np.ones(mask.shape[1], dtype=bool)
    while unreached.any():
        blocks += 1
        frontier = np.flatnonzero(unreached)[:1]
        while len(frontier) and unreached.any():
            reached = mask[mask[:, frontier].any(axis=1)].any(axis=0) & unreached
            unreached &= ~reached
            frontier = np.flatnonzero(reached)
    return blocks
