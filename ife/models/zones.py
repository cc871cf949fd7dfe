"""Time zones in a form that needs no library to load, and that every pandas reads."""

import datetime
import re
from typing import Any


def portable(zone: Any) -> Any:
    """A zone's name, or a fixed offset from the standard library. One with neither stays."""
    if zone is None or isinstance(zone, str):
        return zone
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return name
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([A-Z][\w/+-]*)'\)", repr(zone)):  # dateutil
        return file[1]
    offset = zone.utcoffset(None)
    return zone if offset is None else datetime.timezone(offset)


def has_zone(value: Any) -> bool:
    """Whether a label is a moment in a time zone, or an interval between two."""
    return getattr(getattr(value, "left", value), "tzinfo", None) is not None
