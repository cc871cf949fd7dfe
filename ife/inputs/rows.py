"""Which rows can be used, and the weights and offsets that go with them."""

import ast
import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, FormulaError, listing, warn
from ife.formula import design as designs
from ife.formula.evaluate import Evaluator
from ife.formula.syntax import STRING
from ife.formula.terms import display
from ife.formula.values import plain, refuse_numbers_as_text, refuse_other_type
from ife.panel.index import PanelIndex
from ife.panel.table import Table


def numbers_from(column: pd.Series, name: str) -> np.ndarray:
    column = plain(column)
    if column.dtype.kind not in "iuf":
        refuse_numbers_as_text(column, name)
        raise DataError(f"{name!r} must hold numbers, not {listing(column.dropna()[:2])}.")
    return column.to_numpy(float)


def read_offset(table: Table, offsets: Mapping[str, Any]) -> np.ndarray | None:
    """The offset plus the logarithm of the exposure."""
    total = None
    for option, values in offsets.items():
        column = numbers_from(table.resolve(values, option), option)
        if option == "exposure":
            if (column <= 0).any():
                raise DataError(
                    f"The exposure must be positive, but row {table.label(np.argmax(column <= 0))} "
                    "is not. Leave such rows out with subset=."
                )
            column = np.log(column)
        total = column if total is None else total + column
    return total


def read_weights(table: Table, weights: Any, chosen: np.ndarray) -> np.ndarray | None:
    if weights is None:
        return None
    values = numbers_from(table.resolve(weights, "weights"), "weights")
    if (negative := chosen & (values < 0)).any():
        row = int(negative.argmax())
        raise DataError(
            f"Weights cannot be negative, but row {table.label(row)} has {values[row]:g}. "
            "Correct it, or set it to zero to leave the row out."
        )
    return values


def _comparisons(query: str, context: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Each name in a pandas query with the constant that it is compared with."""
    ticked: dict[str, str] = {}

    def as_python(match: re.Match[str]) -> str:
        if match["name"] is None:
            return {"&": " and ", "|": " or ", "@": "_outside_."}.get(match[0], match[0])
        ticked[alias := f"_quoted{len(ticked)}_"] = match["name"]
        return alias

    try:
        root = ast.parse(re.sub(rf"{STRING}|`(?P<name>[^`]*)`|[&|@]", as_python, query).strip())
    except (SyntaxError, ValueError):
        return []
    pairs: list[tuple[ast.expr, ast.expr]] = []
    for node in ast.walk(root):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            pairs += [*itertools.pairwise(sides), *itertools.pairwise(sides[::-1])]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("isin", "eq", "ne"):
            pairs += [(node.func.value, other) for other in node.args]  # type: ignore[attr-defined]
    found = []
    for name, other in pairs:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            is_outside = isinstance(other, ast.Attribute) and "_outside_." in ast.unparse(other)
            value = context[getattr(other, "attr", "")] if is_outside else ast.literal_eval(other)
            if isinstance(name, ast.Name):
                found.append((ticked.get(name.id, name.id), value))
    return found


def read_subset(table: Table, subset: Any, context: Mapping[str, Any]) -> np.ndarray:
    for name, value in _comparisons(subset, context) if isinstance(subset, str) else ():
        if name in table:
            refuse_other_type(table[name], value, f"In subset={subset!r}, {name!r}")
    return table.chosen_rows(subset, context)


def refuse_unplaced(table: Table, index: PanelIndex, evaluate: Evaluator, rows: np.ndarray) -> None:
    """Raise where one of the flagged rows has data but no unit or no period."""
    unplaced = np.flatnonzero(rows & ~index.placed)
    identifiers = (index.unit_labels.name, index.calendar.name)
    for name, column in evaluate.used_columns.items():
        filled = unplaced[column.iloc[unplaced].notna().to_numpy()]
        if len(filled) and name not in identifiers:
            absent = identifiers[int(index.units[filled[0]] >= 0)]
            raise DataError(
                f"{len(filled):,} rows have data but no {absent!r}, "
                f"such as row {table.label(filled[0])}. Fill it in, or drop those rows. Note that "
                'pd.read_csv reads the code "NA" as missing unless keep_default_na=False.'
            )


@contextlib.contextmanager
def naming_dropped(dropped: Mapping[str, np.ndarray]) -> Iterator[None]:
    """Add to a refusal which rows were left out, since it may be their doing."""
    try:
        yield
    except (DataError, FormulaError) as error:
        if dropped and not any(f"{reason}: " in str(error) for reason in dropped):
            counts = "; ".join(f"{reason}: {len(rows):,}" for reason, rows in dropped.items())
            error.args = (f"{error} Rows were left out before this check ({counts}).",)
        raise


def complete_rows(
    evaluate: Evaluator,
    codes: list[str],
    index: PanelIndex,
    chosen: np.ndarray,
    extras: dict[str, np.ndarray],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which rows can be used, and the others by reason. Each row has one reason, the first."""
    missing, infinite = designs.unusable_rows(evaluate, codes)
    undefined = {
        display(code, evaluate.aliases): evaluate.undefined[code]
        for code in codes
        if code in evaluate.undefined
    }
    if undefined:
        missing = np.any([evaluate.absent(code) for code in codes], axis=0)
    own_missing = np.zeros_like(missing)
    for name, values in extras.items():
        own_missing |= np.isnan(values)
        if np.isinf(values).any():
            infinite[name] = np.isinf(values)
    if index.used_lags:
        for column in evaluate.used_columns.values():
            own_missing |= missing & column.isna().to_numpy()
    reasons = {
        "outside the subset": ~chosen,
        "missing value": ~index.placed | own_missing | (missing & (not index.used_lags)),
        "missing lag or value": missing,
        "infinite value": np.any([np.zeros_like(missing), *infinite.values()], axis=0),
        "undefined value": np.any([np.zeros_like(missing), *undefined.values()], axis=0),
        "zero weight": extras["weights"] == 0 if "weights" in extras else np.zeros_like(missing),
    }
    usable, dropped = np.ones_like(missing), {}
    for reason, flagged in reasons.items():
        if (hit := flagged & usable).any():
            dropped[reason] = np.flatnonzero(hit)
            usable &= ~hit
    for kind, terms, cause in (
        ("infinite", infinite, "zero"),
        ("undefined", undefined, "a negative number"),
    ):
        if (rows := dropped.get(f"{kind} value")) is not None:
            warn(
                f"{len(rows):,} rows with {kind} values in "
                f"{listing(name for name in terms if terms[name][rows].any())} are left out. "
                f"The logarithm of {cause} is a common cause. See them in dropped_rows; to leave "
                "them out on purpose, use subset=."
            )
    if not usable.any():
        counts = ", ".join(f"{reason}: {len(rows):,}" for reason, rows in dropped.items())
        empty = [c for c in codes if designs.unusable_rows(evaluate, [c])[0].all()]
        hint = f" `{display(empty[0], evaluate.aliases)}` is missing in every row." if empty else ""
        step = f" A lag of one goes back {index.calendar.step}." if index.used_lags else ""
        raise DataError(
            f"The sample is empty ({counts or 'no rows'}).{hint}{step} Check the columns, the "
            "subset and time_step, or use fewer lags."
        )
    return usable, dropped
