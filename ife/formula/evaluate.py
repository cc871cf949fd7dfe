"""Evaluating factors on every row of the data, with lags by unit and calendar period."""

import ast
import builtins
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ife.errors import DataError, FormulaError, IFEError, suggest
from ife.formula.expressions import Expression
from ife.formula.scopes import free_names
from ife.formula.spellings import advice
from ife.formula.terms import display, lag_call, too_deep, tree, variables
from ife.formula.transforms import FUNCTIONS
from ife.formula.values import (
    columns_of,
    map_columns,
    number_type,
    plain,
    refuse_numbers_as_text,
    take,
    with_type,
)

# For a lag order: the rows that hold each row's lag, or −1. Later arrays fill earlier ones' gaps.
LagRows = Callable[[int], Sequence[np.ndarray]]
# Where the state keeps each column's `number_type`, so that new data are read as the fit's were.
# A state without this entry is of a fit in which all numbers were floats.
TYPES = "column types"


def new_state() -> dict[str, Any]:
    return {TYPES: {}}


def missing_rows(value: Any) -> np.ndarray:
    return np.any([np.asarray(pd.isna(column)) for column in columns_of(value)], axis=0)


class Evaluator:
    """Computes factors from the columns of one table.

    Args:
        columns: Series on a RangeIndex, by name.
        lag_rows: Where each row's lags are.
        aliases: The column behind each stand-in identifier.
        context: The caller's variables and functions.
        state: What transforms such as `center` have learnt; `new_state()` for a fit.
    """

    def __init__(
        self,
        columns: Mapping[str, pd.Series],
        n_rows: int,
        lag_rows: LagRows,
        aliases: Mapping[str, str],
        context: Mapping[str, Any],
        state: dict[str, Any],
    ) -> None:
        self.columns, self.n_rows, self.lag_rows = columns, n_rows, lag_rows
        self.aliases, self.context, self.state = aliases, context, state
        self.used_columns: dict[str, pd.Series] = {}
        self.used_context: dict[str, Any] = {}
        # The expressions whose value in a row depends on other rows.
        self.pooled: list[str] = []
        # For some factors, the rows that have all their inputs and yet no value, as in log(−1).
        self.undefined: dict[str, np.ndarray] = {}
        self.typed = TYPES in state
        self._cache: dict[str, Any] = {}

    def __call__(self, code: str) -> Any:
        """A Series, a matrix or a dictionary of columns, with one row per row of the data."""
        if code not in self._cache:
            try:
                with np.errstate(all="ignore"):
                    self._cache[code] = self._evaluate(tree(code), code)
            except RecursionError:
                raise too_deep(code) from None
        return self._cache[code]

    def absent(self, code: str) -> np.ndarray:
        """The rows where the factor is missing because data are."""
        missing = missing_rows(self(code))
        return missing & ~self.undefined[code] if code in self.undefined else missing

    def _note_undefined(self, code: str, value: Any, absent: Iterable[np.ndarray]) -> None:
        if (rows := missing_rows(value)).any():
            for explained in absent:
                rows &= ~explained
            if rows.any():
                self.undefined[code] = rows

    def _type_of(self, node: ast.expr) -> str:
        """The `number_type` of a column, or of its lag or difference."""
        if isinstance(node, ast.Call) and (function := lag_call(node)):
            inner = self._type_of(node.args[0])
            if function == "L":
                return inner
            return "integer" if inner in ("integer", "boolean") else ""
        if isinstance(node, ast.Name):
            return self.state.get(TYPES, {}).get(self.aliases.get(node.id, node.id), "")
        return "boolean" if self.typed and isinstance(node, ast.Compare) else ""

    def column(self, identifier: str) -> pd.Series | None:
        name = self.aliases.get(identifier, identifier)
        if name in self.columns and name not in self.used_columns:
            self.used_columns[name] = plain(self.columns[name])
            if self.typed:
                self.state[TYPES].setdefault(name, number_type(self.columns[name]))
        return self.used_columns.get(name)

    def _outside(self, identifier: str, called: bool) -> Any:
        """A name that is not a column."""
        if identifier in FUNCTIONS and (called or identifier not in self.context):
            return (FUNCTIONS if self.typed or identifier != "exp10" else TRANSFORMS)[identifier]
        if identifier in self.context:
            self.used_context[identifier] = self.context[identifier]
            return self.context[identifier]
        if hasattr(builtins, identifier):
            return getattr(builtins, identifier)
        if called:
            name, known = self.aliases.get(identifier, identifier), ["L", "diff", *FUNCTIONS]
            raise FormulaError(f"Unknown function {name!r}. {suggest(name, known)}")
        raise self._unknown_column(identifier)

    def _unknown_column(self, identifier: str) -> FormulaError:
        name = self.aliases.get(identifier, identifier)
        return FormulaError(f"The data have no column {name!r}. {suggest(name, self.columns)}")

    def _lag(self, call: ast.Call, code: str) -> Any:
        value = self(inner := ast.unparse(call.args[0]))
        candidates = self.lag_rows(ast.literal_eval(call.args[1]))

        def lagged(column: Any) -> Any:
            rows = candidates[0]
            for fallback in candidates[1:]:
                gaps = np.asarray(pd.isna(take(column, rows))).reshape(len(rows), -1).any(axis=1)
                rows = np.where(gaps, fallback, rows)
            if lag_call(call) == "L":
                return take(column, rows)
            if column.dtype.kind not in "iuf":
                self.refuse_text(code)
                raise DataError(f"`{display(code, self.aliases)}` needs numbers, not labels.")
            return column.astype(float) - take(column.astype(float), rows)

        result = map_columns(value, lagged)
        if inner in self.undefined or lag_call(call) == "diff":  # ∞ − ∞ is undefined too
            now = self.absent(inner)
            before = np.append(now, True)[candidates[0]]
            self._note_undefined(code, result, [before, now & (lag_call(call) == "diff")])
        return result

    def refuse_text(self, code: str) -> None:
        """Raise where a column that the factor reads holds numbers as text."""
        for identifier in variables(tree(code)):
            if (column := self.column(identifier)) is not None:
                refuse_numbers_as_text(column, self.aliases.get(identifier, identifier))

    def _evaluate(self, node: ast.expr, code: str) -> Any:
        if isinstance(node, ast.Call) and lag_call(node):
            return self._lag(node, code)
        if isinstance(node, ast.Name) and (column := self.column(node.id)) is not None:
            return column
        shown = display(code, self.aliases)
        try:
            if self._is_no_variable(node):
                raise self._unknown_column(ast.unparse(node))
            expression, sources = self._bind(node, self.state.setdefault(code, {}))
        except FormulaError as error:
            if not advice(shown) or " Write `" in str(error):
                raise
            raise FormulaError(f"Cannot read `{shown}`.{advice(shown)}") from None
        try:
            value, is_pooled = expression.evaluate(self.n_rows)
        except IFEError as error:
            raise type(error)(f"Cannot compute `{shown}`. {error}") from None
        except Exception as error:
            self.refuse_text(code)
            remedy = " Check the types of its columns, or build it as a column before the fit."
            # pandas' KeyError lists every value that it did not find.
            cause = "" if isinstance(error, KeyError) and len(str(error)) > 80 else f": {error}"
            message = f"Cannot compute `{shown}`{cause}.{advice(shown) or remedy}"
            raise FormulaError(message) from error
        if is_pooled:
            self.pooled.append(code)
        if not expression.blanks_on_purpose:
            self._note_undefined(code, value, map(self.absent, sources))
        return value

    def _is_no_variable(self, node: ast.expr) -> bool:
        """A name that holds no column; or Stata's `D.size`, which pandas would answer."""
        if isinstance(node, ast.Attribute):
            return getattr(node.value, "id", None) in self.columns and node.attr in self.columns
        if isinstance(node, ast.Name):
            return np.shape(self.context.get(node.id, 0))[:1] != (self.n_rows,)
        return False

    def _bind(self, root: ast.expr, state: dict[str, Any]) -> tuple[Expression, list[str]]:
        """Give columns and lags names of their own, lest one hide a function; and list them."""
        scope: dict[str, Any] = {}
        inputs: dict[str, Any] = {}
        sources: list[str] = []
        free, evaluator = set(free_names(root)), self

        def bound(node: ast.expr) -> ast.Name:
            sources.append(code := ast.unparse(node))
            inputs[name := f"_input{len(inputs)}_"] = with_type(self(code), self._type_of(node))
            return ast.Name(name, ast.Load())

        class Binder(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                if lag_call(node):
                    return bound(node)
                if not isinstance(node.func, ast.Name) or node.func not in free:
                    return self.generic_visit(node)
                scope[node.func.id] = evaluator._outside(node.func.id, called=True)
                node.args = [self.visit(argument) for argument in node.args]
                node.keywords = [self.visit(keyword) for keyword in node.keywords]
                return node

            def visit_Name(self, node: ast.Name) -> ast.AST:
                if node not in free:
                    return node
                if evaluator.column(node.id) is not None:
                    return bound(node)
                scope[node.id] = value = evaluator._outside(node.id, called=False)
                if isinstance(value, pd.Series | pd.DataFrame) and len(value) == evaluator.n_rows:
                    raise FormulaError(
                        f"{node.id!r} is a pandas object outside the data, so its rows may be in "
                        "another order. Make it a column of the data, and use that column's name."
                    )
                return node

        return Expression(Binder().visit(root), inputs, scope, state, self.typed), sources
