"""Placing periods on a calendar, so that a lag of one is one step back and gaps stay gaps."""

import contextlib
import datetime
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, OptionError, listing
from ife.panel.times import read_times, read_within_text

MONTHS = {"Y": 12, "A": 12, "Q": 3, "M": 1}
SECONDS = {"H": 3600, "MIN": 60, "S": 1}
# Here the case matters: "MS" is the start of a month.
FRACTIONS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Calendar:
    """The distinct periods, in order.

    Attributes:
        labels: As the user wrote them.
        positions: Whole steps since the first period; ranks where the step is in doubt.
        step: The step, in words.
        doubt: Why the step cannot be told, with the remedy; empty where it can.
        caveat: Why a step of one category may be wrong, with the remedy.
    """

    name: str
    labels: pd.Index
    positions: np.ndarray
    step: str
    doubt: str = ""
    caveat: str = ""

    def take(self, kept: np.ndarray) -> "Calendar":
        return replace(self, labels=self.labels[kept], positions=self.positions[kept])

    def require(self, purpose: str) -> np.ndarray:
        """The positions, for a purpose that needs real distances."""
        if self.doubt:
            raise DataError(
                f"{purpose} needs the distance between periods, but the step of {self.name!r} is "
                f"ambiguous: {self.doubt}"
            )
        return self.positions


class _Ambiguous(Exception):
    pass


def _packed_date(values: np.ndarray) -> str | None:
    """The format, where numbers look like a year with a quarter, month or day packed in."""
    layouts = [("yyyyq", 1, 10, 4), ("yyyymm", 1, 100, 12), ("yyyyww", 1, 100, 53)]
    layouts += [("yyyymmdd", 1, 10_000, 1231), ("yyyy.q", 10, 10, 4), ("yyyy.mm", 100, 100, 12)]
    for name, factor, base, most in layouts:
        scaled = values.astype(float) * factor
        years, parts = np.divmod(scaled.round(), base)
        if (
            np.abs(scaled - scaled.round()).max() < 0.02
            and (1500 <= years[0] <= years[-1] <= 2200 or (name == "yyyymm" and years[-1] < 100))
            and (years[0] < years[-1] or name == "yyyymmdd")
            and ((parts >= 1) & (parts <= most)).all()
        ):
            return name
    return None


def _infer_step(ticks: np.ndarray, labels: pd.Index) -> float:
    """The smallest distance, if the others are multiples of it and it is no rarity."""
    gaps = np.diff(ticks)
    if not len(gaps):
        return 1
    multiples = np.round(gaps / gaps.min())
    step = gaps.sum() / multiples.sum()
    slack = 0 if ticks.dtype.kind == "i" else 0.15 * step  # 2001.08, 2001.17: rounded months
    if np.abs(gaps - multiples * step).max() > slack or 2 * (multiples == 1).sum() < len(gaps):
        first = max(int(np.argmax(multiples * step != gaps[0])) - 1, 0)
        raise _Ambiguous(
            f"its periods are unevenly spaced ({listing(labels[first : first + 4])}). Pass the "
            'step as time_step=, or time_step="rank" to count the observed periods as consecutive.'
        )
    return float(step)


def _month_ticks(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(dates.year * 12 + dates.month - 1, dtype=np.int64)


def _date_ticks(dates: pd.DatetimeIndex, unit: str) -> np.ndarray:
    if unit == "month":
        return _month_ticks(dates)
    if unit == "second":
        seconds = np.asarray((dates - dates[0]).total_seconds())
        return seconds if (seconds % 1).any() else seconds.astype(np.int64)
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    return (days - days[0]).astype(np.int64) if unit == "day" else np.busday_count(days[0], days)


def _date_unit(dates: pd.DatetimeIndex) -> str:
    """The coarsest unit in which the dates are whole numbers."""
    days = np.diff(_date_ticks(dates, "day"))
    if not len(days):
        return "day"
    if not days.all():
        return "second"
    # A few days' play admits first and last business days, and third Fridays.
    play = min(np.ptp(dates.day), np.ptp(dates.days_in_month - dates.day))
    if play <= (6 if len(set(days)) > 1 else 4) and np.diff(_month_ticks(dates)).all():
        return "month"
    if (dates.day_of_week >= 5).any():
        return "day"
    working = np.diff(_date_ticks(dates, "business day"))
    return "business day" if (working > working.min()).sum() < (days > days.min()).sum() else "day"


def _read_date_step(time_step: Any) -> tuple[str, float]:
    if isinstance(time_step, datetime.timedelta | np.timedelta64):
        seconds = pd.Timedelta(time_step) / pd.Timedelta(seconds=1)
        if seconds > 0:
            return ("day", seconds / 86_400) if seconds % 86_400 == 0 else ("second", seconds)
    text = str(getattr(time_step, "freqstr", time_step))
    if match := re.fullmatch(rf"([1-9]\d*)?({'|'.join(FRACTIONS)})", text):
        return "second", int(match[1] or 1) * FRACTIONS[match[2]]
    match = re.fullmatch(
        r"([1-9]\d*)?(?:B?([YAQM])[SE]?|([WDB]|H|MIN|S))(-[A-Z]{3})?", text.upper()
    )
    if not match:
        raise OptionError(
            f"time_step={time_step!r} does not suit dates. Pass a frequency such as "
            '"Y", "5Y", "Q", "M", "W", "D", "B", "h" or "100ms", a Timedelta, or "rank".'
        )
    count = int(match[1] or 1)
    if match[2]:
        return "month", count * MONTHS[match[2]]
    if match[3] in SECONDS:
        return "second", count * SECONDS[match[3]]
    return "business day" if match[3] == "B" else "day", count * (7 if match[3] == "W" else 1)


def _in_words(step: float, unit: str) -> str:
    larger = {
        "month": [("year", 12), ("quarter", 3)],
        "day": [("week", 7)],
        "second": [("hour", 3600), ("minute", 60)],
    }
    for name, size in larger.get(unit, []):
        if step % size == 0:
            return _in_words(step / size, name)
    return f"{step:g} {unit}{'s' if unit and step != 1 else ''}".strip()


def _place(name: str, times: pd.Index, labels: pd.Index, time_step: Any) -> tuple[np.ndarray, str]:
    """Positions and the step in words, for distinct times in order."""
    step, unit = time_step, ""
    is_number = isinstance(step, numbers.Real) and not isinstance(step, bool | np.timedelta64)
    if isinstance(times, pd.PeriodIndex) and (is_number or (step is None and times.freqstr != "D")):
        names = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
        ticks, unit = times.asi8, names.get(times.freqstr[0], "period")
    elif isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        unit, step = (_date_unit(dates), None) if step is None else _read_date_step(step)
        ticks = _date_ticks(dates, unit)
    else:
        ticks = times.to_numpy()
        layout = _packed_date(ticks) if step is None else None
        if layout and np.ptp(np.diff(ticks)) > 0.01 * np.diff(ticks).min():
            raise _Ambiguous(
                f"values such as {listing(labels[:2])} look like {layout} codes, which jump at "
                "each new year. Convert them with pd.to_datetime or pd.PeriodIndex, or pass "
                'time_step="rank" if no period is absent.'
            )
    if step is None:
        step = _infer_step(ticks, labels)
        return np.append(0, np.round(np.diff(ticks) / step).cumsum()).astype(np.int64), _in_words(
            step, unit
        )
    if not isinstance(step, numbers.Real) or isinstance(step, bool) or not 0 < float(step) < np.inf:
        raise OptionError(
            f'time_step={step!r} does not suit {name!r}. Pass a positive number or "rank".'
        )
    steps = (ticks - ticks[0]) / step
    is_exact = ticks.dtype.kind == "i" or unit == "second"
    wrong = np.abs(steps - steps.round()) > (1e-9 + 1e-12 * steps if is_exact else 0.1)
    wrong[1:] |= np.diff(steps.round()) == 0
    if wrong.any():
        at = int(wrong.argmax())
        raise DataError(
            f"In {name!r}, {listing(labels[at - 1 : at + 1])} are not a whole number of steps "
            f"apart with time_step={time_step!r}. Pass a smaller step, or give each period one "
            "label, as with .dt.to_period()."
        )
    return steps.round().astype(np.int64), _in_words(float(step), unit)


def read_calendar(column: pd.Series, name: str, time_step: Any) -> tuple[np.ndarray, Calendar]:
    """Each row's period, or −1 where it has none; and the calendar."""
    codes, labels = factorize(column)
    times = read_times(labels) if len(labels) else None
    by_rank = isinstance(time_step, str) and time_step == "rank"
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    contradicted = ordered and times is not None and not times.is_monotonic_increasing
    if times is not None and not contradicted:
        merged, times = times.factorize(sort=True)  # "2001" and " 2001" are one period
        first = np.unique(merged, return_index=True)[1]
        if not np.array_equal(first, np.arange(len(labels))):
            codes, labels = np.append(merged, -1)[codes], labels[first]

    ranks = np.arange(len(labels))
    if not len(labels) or (by_rank and (ordered or times is not None)):
        return codes, Calendar(name, labels, ranks, "observed periods, by rank")
    try:
        if times is None or contradicted:
            raise _Ambiguous(_why_unordered(labels, contradicted))
        return codes, Calendar(name, labels, *_place(name, times, labels, time_step))
    except _Ambiguous as doubt:
        if ordered and not contradicted:
            return codes, _by_category(name, labels, column.cat.categories, time_step)
        return codes, Calendar(
            name=name, labels=labels, positions=ranks, step="not determined", doubt=str(doubt)
        )


def _around_numbers(labels: pd.Index, places: pd.Index) -> tuple[np.ndarray, bool] | None:
    """Positions where only some periods have a name, as in 2007, "crisis", 2009.

    They are sure unless a name lies between two numbers that leave it several places.
    """
    known = np.flatnonzero([isinstance(label, numbers.Real) for label in labels])
    if not 2 <= len(known) < len(labels):
        return None
    distances, counts = np.diff([float(labels[at]) for at in known]), np.diff(places[known])
    if (distances <= 0).any():
        return None
    absent = distances / (distances / counts).min() - counts
    steps = np.diff(places, prepend=places[0])
    steps[known[1:]] += absent.round().astype(np.int64)
    is_sure = np.allclose(absent, absent.round()) and not absent.round()[np.diff(known) > 1].any()
    return steps.cumsum(), bool(is_sure)


def _why_unplaced(labels: pd.Index) -> str:
    names = [label for label in labels if not isinstance(label, numbers.Real)]
    return (
        f"labels such as {listing(names[:2])} stand among numbers with gaps. Use numbers "
        "throughout; for a Stata file, pd.read_stata(…, convert_categoricals=False)."
    )


def _by_category(name: str, labels: pd.Index, categories: pd.Index, time_step: Any) -> Calendar:
    """Ordered categories, one step each; but by the times within their labels where those differ.

    Stata's value labels arrive as categories, without the periods that no row has.
    """
    places = pd.Index(categories.get_indexer(labels))
    times = read_within_text(labels)
    if times is not None:
        with contextlib.suppress(_Ambiguous):
            if time_step not in (None, 1):
                return Calendar(name, labels, *_place(name, times, labels, time_step))
            inferred = Calendar(name, labels, *_place(name, times, labels, None))
            if (np.diff(inferred.positions) > np.diff(places)).any():
                return inferred
            time_step = 1  # the labels confirm it
    elif time_step is None and (spread := _around_numbers(labels, places)) is not None:
        positions, is_sure = spread
        doubt = "" if is_sure else _why_unplaced(labels)
        return Calendar(name=name, labels=labels, positions=positions, step="1 period", doubt=doubt)
    positions, step = _place(name, places, labels, time_step or 1)
    caveat = ""
    if time_step is None and any(re.search(r"\d", str(label)) for label in labels):
        caveat = (
            f"Each category of {name!r}, such as {listing(labels[:3])}, counts as one step, since "
            "the labels give no even distances. A period that is not among them goes unnoticed. "
            'Pass time_step="rank" to confirm that, or use numbers or dates; for a Stata file, '
            "pd.read_stata(…, convert_categoricals=False)."
        )
    return Calendar(name, labels, positions, f"{step} category", caveat=caveat)


def _why_unordered(labels: pd.Index, contradicted: bool) -> str:
    if contradicted:
        return (
            f"its categories run {listing(labels[:4])}, which is not the order of their values. "
            'Convert the column to numbers or dates, or pass time_step="rank" to keep that order.'
        )
    unreadable = [
        labels[at] for at in range(len(labels))[-200:] if read_times(labels[[at]]) is None
    ]
    return (
        f"the order of labels such as {listing((unreadable or labels)[:2])} cannot be told. "
        "Convert them with pd.to_datetime(…, format=…), or to numbers or an ordered Categorical."
    )


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes, −1 where missing, and the labels in an order that does not depend on the rows'."""
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iu":
        column = column.astype(object)
    codes, labels = pd.factorize(column)
    blank = np.zeros(len(labels), dtype=bool)
    if labels.dtype.kind == "O":
        blank = np.array([isinstance(label, str) and not label.strip() for label in labels], bool)
    elif labels.dtype.kind == "f":
        blank = np.asarray(labels != labels, dtype=bool)  # NaN inside a nullable column
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
    order = order[~blank[order]]
    if not np.array_equal(order, np.arange(len(labels))):
        recoded = np.full(len(labels) + 1, -1)
        recoded[order] = np.arange(len(order))
        codes, labels = recoded[codes], labels[order]
    if isinstance(labels, pd.CategoricalIndex) and not labels.ordered:
        labels = labels.astype(labels.categories.dtype)
    return codes, labels.to_flat_index()
