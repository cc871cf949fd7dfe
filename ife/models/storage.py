"""Saving models and results in a form that outlives this release and pandas' own pickles.

A pickle holds one call, `restore(state)`, on builtins and NumPy arrays. That function's name and
place are part of the format, and so are the dataclasses' names and fields. A new field needs a
default. Any other change needs a new `FORMAT` and an entry in `MIGRATIONS`.
"""

import dataclasses
import datetime
import importlib
import pkgutil
import types
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ife._version import __version__
from ife.errors import IFEError
from ife.estimators.shared.fit import AnyFit
from ife.models import migrations
from ife.models.migrations import TAG
from ife.models.zones import has_zone, portable

FORMAT = 3
# Each takes a state of that format to the next one.
MIGRATIONS = {1: migrations.split_options, 2: migrations.gather_notes}

# A class of these folders is saved by its name alone, so it can move between them.
FOLDERS = ("formula", "panel", "solvers", "inference.fixed_t", "inputs", "estimators", "models")
PLAIN = (str, bytes, int, float, np.generic, np.ndarray, range, datetime.date, datetime.timedelta)


def own_classes() -> Iterator[type]:
    for folder in FOLDERS:
        package = importlib.import_module(f"ife.{folder}")
        for _, name, _ in pkgutil.walk_packages(package.__path__, f"ife.{folder}."):
            for key, item in vars(importlib.import_module(name)).items():
                if isinstance(item, type) and item.__module__ == name and key[0] != "_":
                    yield item


@cache
def _classes() -> dict[str, Any]:
    return {
        kind.__name__: kind
        for kind in own_classes()
        if dataclasses.is_dataclass(kind) or hasattr(kind, "from_saved")
    }


def _encode_index(index: pd.Index) -> dict[str, Any]:
    fields: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        fields = {"levels": list(index.levels), "codes": [np.asarray(c) for c in index.codes]}
        return {TAG: "multi-index", "names": list(index.names), **encode(fields)}
    if isinstance(index, pd.RangeIndex):
        fields = {"values": range(index.start, index.stop, index.step)}
    elif isinstance(index, pd.CategoricalIndex):
        fields = {"values": np.asarray(index.codes), "categories": index.categories}
        fields["ordered"] = index.ordered
    elif isinstance(index, pd.PeriodIndex):
        fields = {"values": index.asi8, "frequency": index.freqstr}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        fields = {"values": index.tz_convert(None).to_numpy(), "zone": portable(index.tz)}
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        fields = {"values": index.to_numpy()}
    else:
        values = np.array(index.astype(object), dtype=object)
        values[np.asarray(index.isna())] = None
        fields = {"values": values}
    zone = fields.pop("zone", None)
    return {TAG: "index", "name": index.name, "zone": zone, **encode(fields)}


def _decode_index(saved: dict[str, Any]) -> pd.Index:
    values = saved["values"]
    if "categories" in saved:
        values = pd.Categorical.from_codes(values, saved["categories"], saved["ordered"])
    elif "frequency" in saved:
        values = pd.PeriodIndex.from_ordinals(values, freq=saved["frequency"])
    elif saved["zone"] is not None:
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(portable(saved["zone"]))
    elif getattr(values, "dtype", None) == np.dtype(object):
        values = list(values)
    return pd.Index(values, name=saved["name"], tupleize_cols=False)


def _encode_zoned(value: Any) -> dict[str, Any]:
    if isinstance(value, pd.Interval):
        ends = {"left": value.left, "right": value.right}
        return {TAG: "interval", "closed": value.closed, **encode(ends)}
    moment = pd.Timestamp(value).tz_convert(None).to_numpy()
    return {TAG: "moment", "utc": moment, "zone": portable(value.tzinfo)}


def encode(value: Any) -> Any:
    """Builtins and arrays only. The caller's functions and objects are marked as left out."""
    if dataclasses.is_dataclass(value) and _classes().get(type(value).__name__) is type(value):
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {TAG: type(value).__name__, **fields}
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.Series):
        return {TAG: "series", "values": encode(pd.Index(value)), "index": encode(value.index)}
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(encode, value))
    if isinstance(value, datetime.datetime | pd.Interval) and has_zone(value):
        return _encode_zoned(value)
    if isinstance(value, np.ndarray) and value.dtype == object and any(map(has_zone, value.flat)):
        return {TAG: "objects", "values": encode(value.tolist())}
    if isinstance(value, types.ModuleType):
        return {TAG: "module", "name": value.__name__}
    if isinstance(value, pd.offsets.BaseOffset):
        return value.freqstr
    if value is None or isinstance(value, (*PLAIN, pd.Period, pd.Interval)):
        return value
    return {TAG: "left out"}


def decode(saved: Any) -> Any:
    if isinstance(saved, list | tuple):
        return type(saved)(map(decode, saved))
    if not isinstance(saved, dict):
        return saved
    kind = saved.get(TAG)
    decoded = {key: decode(item) for key, item in saved.items() if key != TAG}
    fields = {key: item for key, item in decoded.items() if item is not Ellipsis}
    if kind is None:
        return fields
    if kind == "index":
        return _decode_index(fields)
    if kind == "multi-index":
        return pd.MultiIndex(**fields)
    if kind == "series":
        return pd.Series(fields["values"].array, fields["index"])
    if kind == "moment":
        return pd.Timestamp(fields["utc"], tz="UTC").tz_convert(fields["zone"])
    if kind == "interval":
        return pd.Interval(**fields)
    if kind == "objects":
        return np.array(fields["values"], dtype=object)
    if kind in _classes():
        return _classes()[kind](**fields)
    try:
        return importlib.import_module(fields["name"]) if kind == "module" else Ellipsis
    except ImportError:
        return Ellipsis


def reduce(kind: type, model: dict[str, Any], fit: AnyFit | None) -> tuple[Any, ...]:
    """What `__reduce__` returns for a model, or for its results. A user's subclass is not kept."""
    name = next(c.__name__ for c in kind.__mro__ if _classes().get(c.__name__) is c)
    state = {"format": FORMAT, "written by": __version__, "kind": name}
    found = fit and {k: v for k, v in vars(fit).items() if k not in ("estimator", "sample")}
    return restore, (state | {"model": encode(model), "results": encode(found)},)


def restore(state: dict[str, Any]) -> Any:
    if state["format"] > FORMAT:
        raise IFEError(
            f"This result was saved by ife {state['written by']} in format {state['format']}, and "
            f"this is ife {__version__}, which reads formats up to {FORMAT}. Upgrade ife."
        )
    for older in range(state["format"], FORMAT):
        state = MIGRATIONS[older](state)
    return _classes()[state["kind"]].from_saved(decode(state["model"]), decode(state["results"]))
