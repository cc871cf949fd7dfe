"""Operators and calls on columns of their own types, without overflow or loss of precision."""

import contextlib
import operator
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import FormulaError
from ife.formula.values import plain

OPERATORS = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "MatMult": operator.matmul,
    "LShift": operator.lshift,
    "RShift": operator.rshift,
}
GROWING_METHODS = ("pow", "rpow", "mul", "rmul", "multiply", "prod", "dot")


def kind(value: Any) -> str:
    """NumPy's letter for the type of a column or a number; empty for anything else."""
    if isinstance(value, bool | int | float):
        return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else "f"
    return getattr(getattr(value, "dtype", None), "kind", "")


def _is_column(value: Any, kinds: str) -> bool:
    return isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in kinds


def is_nullable(value: Any) -> bool:
    return _is_column(value, "biuf") and not isinstance(value.dtype, np.dtype)


def as_floats(value: Any) -> Any:
    if is_nullable(value):
        return pd.Series(value.to_numpy(float, na_value=np.nan), value.index)
    return value.astype(float) if _is_column(value, "biuf") and value.dtype != float else value


def without_na(value: Any) -> Any:
    """NumPy and comparisons cannot take pandas' NA."""
    return as_floats(value) if is_nullable(value) else value


def _as_integers(value: Any) -> Any:
    if is_nullable(value):
        return value.astype("Int64").fillna(1).astype(np.int64)
    return value.astype(np.int64) if _is_column(value, "bi") else value


def signed(value: Any) -> Any:
    """The operand of a minus sign."""
    if not _is_column(value, "bu"):
        return value
    return value.astype("Int64") if is_nullable(value) else value.astype(np.int64)


def flag(value: Any) -> Any:
    """The operand of `&` or `|`: zeros and ones, with gaps or without, are flags."""
    value = without_na(
        plain(value) if isinstance(value, pd.Series) and kind(value) == "O" else value
    )
    is_flag = kind(value) == "f" and np.isin(np.nan_to_num(value), (0, 1)).all()
    return value == 1 if is_flag else value


def negated(value: Any) -> Any:
    """The operand of `~`, which would turn the integers 0 and 1 into −1 and −2."""
    return value == 1 if _is_column(value := flag(value), "iu") and _is_binary(value) else value


def _is_binary(value: Any) -> bool:
    return bool(np.isin(value, (0, 1)).all())


def exclusive(value: Any) -> Any:
    """The operand of `^`."""
    if not _is_binary(value := flag(value)):
        raise FormulaError("Inside a function or I(…), ^ is no power. Write ** instead: I(x**z).")
    return value


def _exactly(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result in double precision; but as integers, where integers give it and can hold it."""
    if not all(kind(argument) in tuple("biuf") for argument in arguments):
        return function(*arguments)
    if not any(map(np.ndim, arguments)):
        return function(*arguments)
    try:
        result = function(*map(as_floats, arguments))
    except TypeError:  # an operation on bits
        return function(*arguments)
    if kind(result) != "f" or "f" in map(kind, arguments):
        return result
    gaps = np.isnan(result)
    if np.abs(np.asarray(result)[~gaps]).max(initial=0) >= 2**63 - 1024:
        return result
    with contextlib.suppress(ValueError, OverflowError):  # as for a negative power
        whole = function(*map(_as_integers, arguments))
        if function is operator.mul and set(map(kind, arguments)) == {"b"}:
            whole = whole.astype(bool)
        if kind(whole) in tuple("biu") and not gaps.any():
            return whole
        if kind(whole) in tuple("biu") and isinstance(whole, pd.Series):
            return whole.convert_dtypes().mask(gaps)
    return result


def chain(value: Any, *steps: Any) -> Any:
    """`a + b - c` as chain(a, "Add", b, "Sub", c), which stays flat however long it is."""
    for name, other in zip(steps[::2], steps[1::2], strict=True):
        if isinstance(value, pd.Series) and isinstance(other, pd.Series):
            mine, theirs = value.index, other.index
            if not mine.equals(theirs) and len(mine.symmetric_difference(theirs)):
                raise ValueError("it combines Series that have different rows")
        value = _exactly(OPERATORS[name], value, other)
    return value


def _differ(first: Any, second: Any) -> bool:
    first, second = (np.asarray(as_floats(value), dtype=float) for value in (first, second))
    return not np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


def _unless_overflowing(function: Callable[..., Any], *arguments: Any) -> Any:
    """The user's function on integers, unless floats give another result for large ones only."""
    result = function(*arguments)
    sizes = [np.abs(as_floats(a)).max() for a in arguments if _is_column(a, "iu") and len(a)]
    if sizes and 3 < max(sizes) <= 2**53 and kind(result) in tuple("iuf"):
        with contextlib.suppress(Exception):  # it may take integers only
            if _differ(result, safe := function(*map(as_floats, arguments))):
                small = [a % 3 + 1 if _is_column(a, "iu") else a for a in arguments]
                if not _differ(function(*small), function(*map(as_floats, small))):
                    return safe
    return result


def careful(function: Any) -> Any:
    """The function, with its arguments in the form in which it computes rightly."""
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if isinstance(owner, pd.Series):
        if name in ("map", "apply") and is_nullable(owner):  # pandas would hand over floats
            return getattr(owner.astype(object).where(owner.notna(), np.nan), name)
        return getattr(as_floats(owner), name) if name in GROWING_METHODS else function
    package = str(getattr(function, "__module__", "")).partition(".")[0]

    def call(*arguments: Any, **keywords: Any) -> Any:
        def bound(*values: Any) -> Any:
            return function(*values, **keywords)

        if isinstance(function, np.ufunc):
            return _exactly(bound, *arguments)
        wide = [as_floats(a) if kind(a) == "f" else a for a in arguments]
        if package == "numpy":
            return bound(*map(without_na, wide))
        if isinstance(function, types.FunctionType) and package not in ("ife", "formulaic"):
            return _unless_overflowing(bound, *wide)
        return bound(*arguments)

    return call
