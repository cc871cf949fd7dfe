"""Saved results name their time zones, whichever library the data took them from."""

import datetime
import pickle
import zoneinfo

import pandas as pd
import pytest
import pytz
from dateutil import tz
from numpy.testing import assert_allclose
from support import EXTENDED, two_way

from ife.models import storage

BERLIN = "Europe/Berlin"
ZONES = {
    "pytz": pytz.timezone(BERLIN),
    "zoneinfo": zoneinfo.ZoneInfo(BERLIN),
    "pytz UTC": pytz.UTC,
    "pytz offset": pytz.FixedOffset(90),
    "dateutil offset": tz.tzoffset(None, -3600),
    "standard offset": datetime.timezone(datetime.timedelta(hours=2)),
}


def dated(zone):
    """Days across the start of summer time; and such days as categories, and as intervals."""
    days = pd.date_range("2020-03-15", periods=40, tz=zone)
    spans = pd.IntervalIndex.from_breaks(days[::12])
    return EXTENDED.assign(
        period=days[EXTENDED["period"]],
        day=days[10 * EXTENDED["b"] + 10],
        span=pd.Categorical.from_codes(EXTENDED["c"], spans),
    )


def later(data):
    return data[data.groupby("unit").cumcount().to_numpy() > 0]


@pytest.mark.parametrize("zone", ZONES.values(), ids=ZONES)
def test_no_library_object_is_saved_for_a_zone(zone):
    data = dated(zone).set_index("period", drop=False).rename_axis(None)
    results = two_way("L(x1) + C(day) + C(span)", data)
    saved = pickle.dumps(results)
    assert not [name for name in (b"pytz", b"dateutil", b"zoneinfo", b"pandas") if name in saved]
    loaded = pickle.loads(saved)
    assert list(map(str, loaded.resid.index)) == list(map(str, results.resid.index))
    assert_allclose(loaded.predict(later(data)), results.predict(later(data)))


def test_dateutil_zones_are_named_too():
    assert storage.portable(tz.gettz(BERLIN)) == BERLIN  # pandas 2.2 cannot always use these


def test_files_that_hold_a_pytz_zone_open_and_are_saved_again_by_name(monkeypatch):
    data = dated(ZONES["pytz"])
    results = two_way("L(x1)", data)
    with monkeypatch.context() as as_released:
        as_released.setattr(storage, "portable", lambda zone: zone)
        saved = pickle.dumps(results)
    loaded = pickle.loads(saved)
    assert b"pytz" in saved and b"pytz" not in pickle.dumps(loaded)
    assert_allclose(loaded.predict(later(dated(BERLIN))), results.fittedvalues)
