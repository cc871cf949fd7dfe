"""Reading time labels of any type as numbers, dates or Periods, where their order is plain."""

import datetime
import numbers
import re
from decimal import Decimal

import numpy as np
import pandas as pd

ISO_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?"
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
PERIOD_PATTERNS = {
    "Q": r"(\d{4})[-: ]?[Qq]([1-4])",
    "M": r"(\d{4})(?:[-/]|[-: ]?[Mm])(0?[1-9]|1[0-2])",
}


def _from_text(texts: list[str]) -> pd.Index | None:
    if all(re.fullmatch(r"[-+]?\d+(\.0*)?", text) for text in texts):
        return pd.Index([int(text.partition(".")[0]) for text in texts])
    for frequency, pattern in PERIOD_PATTERNS.items():
        matches = [match for text in texts if (match := re.fullmatch(pattern, text))]
        if len(matches) == len(texts):
            per_year = 4 if frequency == "Q" else 12
            ordinals = [(int(m[1]) - 1970) * per_year + int(m[2]) - 1 for m in matches]
            return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
    if all(re.fullmatch(ISO_DATE, text) for text in texts):
        try:
            return _from_dates([pd.Timestamp(text) for text in texts])
        except ValueError:
            return None
    return None


def _from_dates(dates: list[pd.Timestamp]) -> pd.Index:
    """Dates whose offsets from UTC may differ, as they do across daylight saving."""
    if all(date.tzinfo == dates[0].tzinfo for date in dates):  # dateutil's cannot be hashed
        return pd.DatetimeIndex(dates)
    clock = pd.DatetimeIndex([date.tz_localize(None) for date in dates])
    same_hour = len(set(clock - clock.normalize())) == 1
    return clock if same_hour else pd.to_datetime(dates, utc=True)


def read_within_text(labels: pd.Index) -> pd.Index | None:
    """The times that labels such as "FY 2001", "wave 3" or "Jan 2001" hold, if they increase."""
    texts = [str(label).lower() for label in labels]
    years = [re.search(r"(?<!\d)\d{4}(?!\d)", text) for text in texts]
    candidates = []
    for mark, pattern in (("Q", r"(?<![a-z])q([1-4])(?!\d)"), ("M", rf"\b({'|'.join(MONTHS)})")):
        parts = [re.search(pattern, text) for text in texts]
        candidates.append(
            [
                f"{year[0]}{mark}{MONTHS.index(part[1]) + 1 if mark == 'M' else part[1]}"
                for year, part in zip(years, parts, strict=True)
                if year and part
            ]
        )
    candidates.append([match[0] for text in texts if (match := re.search(r"\d{1,15}", text))])
    for candidate in candidates:
        times = _from_text(candidate) if len(candidate) == len(texts) else None
        if times is not None and times.is_unique and times.is_monotonic_increasing:
            return times
    return None


def read_times(labels: pd.Index) -> pd.Index | None:
    """Distinct labels as numbers, a DatetimeIndex or a PeriodIndex; None if they are none."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return labels
    values = labels.tolist()
    if all(isinstance(value, numbers.Real | Decimal) for value in values):
        if all(np.isfinite(float(value)) and value == int(value) for value in values):
            return pd.Index([int(value) for value in values], dtype="int64")
        floats = pd.Index([float(value) for value in values])
        return floats if np.isfinite(floats).all() else None
    if all(isinstance(value, datetime.timedelta) for value in values):
        return pd.Index(pd.to_timedelta(values).total_seconds())
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        return _from_dates([pd.Timestamp(value) for value in values])
    texts = [str(value).strip().removesuffix(" 00:00:00") for value in values]
    if all(isinstance(value, pd.Period) for value in values):
        return pd.PeriodIndex(values) if len({value.freq for value in values}) == 1 else None
    return _from_text(texts)
