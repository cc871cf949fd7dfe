"""Reading a column of any type as numbers or as labels, and handling a factor's columns."""

import numbers
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues

from ife.errors import DataError, listing

NUMBER = re.compile(r"[(<>]?[-+−]?[$€£]?\s*[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?\s*[%$€£)]?")
WITH_UNIT = re.compile(r"\D{0,4}\d[\d\s.,]*\D{0,5}")
MISSING_MARK = re.compile(r"[.\-–—:?]*|#?n\.?/?a\.?|nan|null|none|missing|[-+]?inf|#\w+/?0?!", re.I)
# A categorical column with more levels than this, all numbers as text, was not meant as one.
# With as many, numbers with a unit or a footnote mark count too.
MOST_NUMERIC_LEVELS = 50


def unwrap(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def map_columns(value: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function to a factor's rows, and keep what formulaic knows about the factor."""
    raw = unwrap(value)
    if isinstance(raw, dict):
        result = {k: v if str(k).startswith("__") else function(unwrap(v)) for k, v in raw.items()}
    else:
        result = function(raw)
    if isinstance(value, FactorValues):
        return FactorValues(result, metadata=value.__formulaic_metadata__)
    return result


def columns_of(value: Any) -> list[Any]:
    raw = unwrap(value)
    if isinstance(raw, dict):
        return [column for key, column in raw.items() if not str(key).startswith("__")]
    return list(raw.T) if raw.ndim == 2 else [raw]


def take(column: Any, rows: np.ndarray) -> Any:
    """The given rows of a column or matrix; missing where a row is −1."""
    if isinstance(column, pd.Series) and column.dtype != float:
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        return pd.Series(pd.api.extensions.take(values, rows, allow_fill=True))
    taken = np.asarray(column, dtype=float)[rows]
    taken[rows < 0] = np.nan
    return pd.Series(taken, copy=False) if taken.ndim == 1 else taken


def plain(column: pd.Series) -> pd.Series:
    """Numbers and booleans as float64 with NaN; anything else as categories or Python objects."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        return column.astype(object).astype("category")
    if column.dtype.kind in "mM":
        return column
    if column.dtype.kind not in "biuf":
        column = column.astype(object)
        present = column.dropna()
        kinds = set(map(type, present))
        if not all(issubclass(kind, numbers.Real | Decimal | np.bool_) for kind in kinds):
            return column.where(column.notna(), None)
        return present.astype(float).reindex(column.index)
    if (
        column.dtype.kind in "iu"
        and column.count()
        and max(int(column.max()), -int(column.min())) > 2**53
    ):
        return column  # identifiers, which floats would merge
    if isinstance(column.dtype, np.dtype):
        return column.astype(float)
    return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)


def number_type(column: pd.Series) -> str:
    """What `plain` hides about a column: "integer", "boolean", "single" or nothing."""
    if column.dtype.kind == "f":
        return "single" if getattr(column.dtype, "itemsize", 8) == 4 else ""
    inferred = pd.api.types.infer_dtype(column) if column.dtype == object else ""
    by_kind = {"i": "integer", "u": "integer", "b": "boolean"}
    return by_kind.get(column.dtype.kind, inferred if inferred in by_kind.values() else "")


def with_type(column: Any, wanted: str) -> Any:
    """A plain column in that `number_type`, where that changes no value.

    Integers have 64 bits, so that small types do not overflow.
    """
    if not wanted or not isinstance(column, pd.Series) or column.dtype != float:
        return column
    present = column.dropna().to_numpy()
    dtype, nullable = {"integer": ("int64", "Int64"), "boolean": ("bool", "boolean")}.get(
        wanted, ("float32", "float32")
    )
    if not (present.astype(dtype) == present).all():
        return column
    return column.astype(dtype if len(present) == len(column) else nullable)


def refuse_other_type(column: Any, compared: Any, name: str = "A column") -> None:
    """Raise where labels are compared with a number, or numbers with text: they never match."""
    if not isinstance(column, pd.Series) or column.dtype.kind not in "Obiuf":
        return
    is_list = isinstance(compared, list | tuple | set | range)
    for value in compared if is_list else [compared]:
        if not isinstance(value, str | numbers.Real) or value != value:
            continue
        if column.dtype.kind != "O":
            labels = [] if not isinstance(value, str) else list(column.dropna()[:1])
        else:
            is_coded = isinstance(column.dtype, pd.CategoricalDtype)
            labels = list(column.cat.categories if is_coded else column.dropna().unique())
            texts = [label for label in labels if isinstance(label, str)]
            matches = bool(texts) if isinstance(value, str) else not texts or value in labels
            is_dated = bool(labels) and not texts and not isinstance(labels[0], numbers.Real)
            labels = [] if matches or is_dated else texts or labels
        if labels and isinstance(value, str):
            raise DataError(
                f"{name} holds numbers, such as {labels[0]}, but is compared with the text "
                f"{value!r}. Leave the quotes out."
            )
        if labels:
            raise DataError(
                f"{name} holds labels, such as {listing(labels[:2])}, but is compared with the "
                f"number {value}. Compare it with a label. For the codes behind Stata's value "
                "labels, use pd.read_stata(…, convert_categoricals=False)."
            )


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    """Raise where a column of labels is really one of numbers."""
    if column.dtype.kind != "O":
        return
    levels = list(column.dropna().unique()[:2000])
    if isinstance(column.dtype, pd.CategoricalDtype):
        texts = [level for level in levels if isinstance(level, str)]
        if len(texts) <= MOST_NUMERIC_LEVELS and not any("," in t or "." in t for t in texts):
            return
    values = [level for level in levels if not MISSING_MARK.fullmatch(str(level).strip())]
    pattern = WITH_UNIT if len(values) > MOST_NUMERIC_LEVELS else NUMBER
    numeric = [v for v in values if NUMBER.fullmatch(str(v).strip()) or pattern.fullmatch(str(v))]
    if not numeric or 2 * len(numeric) <= len(values):
        return
    texts = pd.Series([level for level in levels if isinstance(level, str)], dtype=object)
    unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
    raise DataError(
        f"Column {name!r} holds numbers stored as text, such as "
        f"{listing(unreadable if len(unreadable) else numeric, 3)}. Convert it first: read the "
        "file with decimal=, thousands= and na_values=, or use pd.to_numeric. If the values are "
        f"categories, write C({name})."
    )
