"""Running one Python expression on columns, without the traps of NumPy and pandas."""

import ast
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ife.formula import arithmetic, scopes
from ife.formula.arithmetic import kind
from ife.formula.values import columns_of, map_columns, plain, refuse_other_type, take, unwrap

__all__ = ["Expression", "columns_of", "map_columns", "take", "unwrap"]

# A value is missing wherever an input is, unless the expression handles that itself.
HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
HANDLES_MISSING |= {"nan_to_num", "fmax", "fmin", "combine_first"}
LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert)
PROBE_ROWS = 200


def _called(node: ast.AST) -> str:
    function = getattr(node, "func", None)
    return getattr(function, "attr", getattr(function, "id", ""))


def _mentions(root: ast.AST) -> set[str]:
    return {getattr(node, "attr", getattr(node, "id", "")) for node in ast.walk(root)}


def _required(root: ast.AST) -> set[str]:
    """The inputs whose missing values make the result missing."""
    names, pending = set(), [root]
    while pending:
        node = pending.pop()
        # What a lambda or a comprehension does about missing values, it does for its inputs.
        own: list[ast.AST] = [node] if isinstance(node, scopes.COMPREHENSIONS) else []
        if isinstance(node, ast.Call):
            own += [argument for argument in node.args if isinstance(argument, ast.Lambda)]
        if isinstance(node, ast.Name):
            names.add(node.id)
        elif isinstance(node, ast.Call) and _called(node) == "where" and node.args:
            pending.append(node.args[0])
        elif not HANDLES_MISSING & {_called(node)}.union(*map(_mentions, own)):
            pending.extend(ast.iter_child_nodes(node))
    return names


def _blanks_on_purpose(root: ast.AST) -> bool:
    """Whether the expression asks for missing values, as `x.where(x > 0)` does."""
    return bool(_mentions(root) & {"nan", "NA"}) or any(
        isinstance(node, ast.Call)
        and _called(node) in ("where", "mask")
        and len(node.args) + len(node.keywords) == 1
        for node in ast.walk(root)
    )


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _FloatGuards(ast.NodeTransformer):
    """Wraps operands, so that `&` sees flags, `+` sees numbers, and `>` shows what is missing.

    Saved results without column types find their transforms' state by this very text.
    """

    def _wrapped(self, guard: str, operand: ast.expr) -> ast.expr:
        return _call(guard, self.visit(operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        guard = "_flag_" if isinstance(node.op, LOGIC) else "_number_"
        return ast.BinOp(self._wrapped(guard, node.left), node.op, self._wrapped(guard, node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        guard = "_flag_" if isinstance(node.op, LOGIC) else "_number_"
        return ast.UnaryOp(node.op, self._wrapped(guard, node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        left, *rest = (self._wrapped("_compared_", side) for side in [node.left, *node.comparators])
        return ast.Compare(left, node.ops, rest)


class _Guards(_FloatGuards):
    """The same for columns of their own types. Saved results rest on this text too."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, LOGIC):
            guard = "_exclusive_" if isinstance(node.op, ast.BitXor) else "_flag_"
            left, right = self._wrapped(guard, node.left), self._wrapped(guard, node.right)
            return ast.BinOp(left, node.op, right)
        first: ast.expr = node
        steps: list[ast.expr] = []
        while isinstance(first, ast.BinOp) and not isinstance(first.op, LOGIC):
            steps[:0] = [ast.Constant(type(first.op).__name__), self.visit(first.right)]
            first = first.left
        return _call("_chain_", self.visit(first), *steps)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        guard = "_negated_" if isinstance(node.op, LOGIC) else "_signed_"
        return ast.UnaryOp(node.op, self._wrapped(guard, node.operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        guarded: Any = super().visit_Compare(node)
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            is_equal = ast.Constant(isinstance(node.ops[0], ast.Eq))
            return _call("_equal_", guarded.left, guarded.comparators[0], is_equal)
        return guarded


def _equal(left: Any, right: Any, is_equal: bool) -> Any:
    refuse_other_type(left, right)
    refuse_other_type(right, left)
    return left == right if is_equal else left != right


GUARDS = {
    "_flag_": arithmetic.flag,
    "_negated_": arithmetic.negated,
    "_exclusive_": arithmetic.exclusive,
    "_number_": arithmetic.as_floats,
    "_signed_": arithmetic.signed,
    "_chain_": arithmetic.chain,
    "_equal_": _equal,
}


def _compile(root: ast.expr) -> Any:
    """Each call goes through `_function_`, with the key to its state.

    A call within a lambda or a comprehension runs on many inputs, and so keeps no state.
    """
    calls = [
        (node, None if bound else ast.unparse(node))
        for node, bound in scopes.walk(root)
        if isinstance(node, ast.Call) and _called(node) not in (*GUARDS, "_compared_")
    ]
    for node, key in calls:
        node.func = _call("_function_", node.func, ast.Constant(key))
    return compile(ast.fix_missing_locations(ast.Expression(root)), "<formula>", "eval")


def _tidy(column: Any, missing: np.ndarray) -> Any:
    if np.ndim(column) == 0:
        column = np.full(len(missing), float(column))
    if len(column) != len(missing):
        raise ValueError(f"it has {len(column)} values for {len(missing)} rows")
    rows = pd.RangeIndex(len(missing))
    if isinstance(column, pd.Series | pd.DataFrame) and not column.index.equals(rows):
        if column.index.nlevels > 1 or not column.index.sort_values().equals(rows):
            raise ValueError("its index is not that of its inputs")
        column = column.sort_index()
    if np.ndim(column) == 2:
        return np.where(missing[:, None], np.nan, np.asarray(column, dtype=float))
    series = plain(pd.Series(column))
    return series.mask(missing) if missing.any() else series


def _agree(first: Any, second: Any) -> bool:
    if kind(first) == kind(second) == "f":
        noise = 1e-12 * np.abs(np.nan_to_num(second, posinf=0, neginf=0)).max(initial=0)
        return bool(np.allclose(first, second, rtol=1e-9, atol=noise, equal_nan=True))
    return bool(((first.astype(object) == second.astype(object)) | first.isna()).all())


class Expression:
    """An expression whose columns have been given the names of `inputs`.

    Args:
        scope: Its functions and other variables.
        state: What its stateful transforms have learnt; filled in where it is empty.
        typed: Whether the inputs have their own types, rather than all numbers being floats.
    """

    def __init__(
        self,
        node: ast.expr,
        inputs: Mapping[str, Any],
        scope: Mapping[str, Any],
        state: dict[str, Any],
        typed: bool,
    ) -> None:
        self.inputs, self.scope, self.state, self.typed = inputs, scope, state, typed
        self.required = _required(node) & inputs.keys()
        self.handles_missing = bool(HANDLES_MISSING & _mentions(node))
        self.blanks_on_purpose = _blanks_on_purpose(node)
        self.makes_text = bool(_mentions(node) & {"str", "format", "repr"}) or any(
            isinstance(part, ast.JoinedStr) or getattr(part, "value", 0) in ("str", "string")
            for part in ast.walk(node)
        )
        self.code = _compile((_Guards if typed else _FloatGuards)().visit(node))

    def _function(self, function: Any, key: str | None) -> Callable[..., Any]:
        if getattr(function, "__is_stateful_transform__", False) is True:
            state = {} if key is None else self.state.setdefault(key, {})
            return functools.partial(function, _state=state, _context=self.scope)
        if not self.typed:
            return function
        owner = getattr(function, "__self__", None)
        if isinstance(owner, pd.Series) and function.__name__ in ("isin", "eq", "ne"):

            def checked(*arguments: Any, **keywords: Any) -> Any:
                for other in (*arguments[:1], keywords.get("values"), keywords.get("other")):
                    refuse_other_type(owner, other)
                return function(*arguments, **keywords)

            return checked
        return arithmetic.careful(function)

    def _run(self, inputs: Mapping[str, Any], n_rows: int) -> Any:
        missing = np.zeros(n_rows, dtype=bool)

        def note_missing(value: Any) -> Any:
            raw = unwrap(value)
            if isinstance(raw, pd.Series | np.ndarray) and raw.shape == (n_rows,):
                missing[np.asarray(pd.isna(raw))] = True
            return value

        def compared(value: Any) -> Any:
            return arithmetic.without_na(value if self.handles_missing else note_missing(value))

        for name in self.required:
            note_missing(inputs[name])
        own = {"_compared_": compared, "_function_": self._function}
        # These are globals, since lambdas and comprehensions do not see the locals of `eval`.
        value = eval(self.code, {**self.scope, **inputs, **GUARDS, **own})
        return map_columns(value, lambda column: _tidy(column, missing))

    def _on(self, inputs: Mapping[str, Any], n_rows: int) -> Any:
        try:
            return self._run(inputs, n_rows)
        except (TypeError, ValueError):
            # Much that takes NaN refuses pandas' NA. As text, though, 1.0 is not 1.
            if self.makes_text or not any(map(arithmetic.is_nullable, inputs.values())):
                raise
        return self._run({name: arithmetic.without_na(v) for name, v in inputs.items()}, n_rows)

    def evaluate(self, n_rows: int) -> tuple[Any, bool]:
        """The value; and whether a row's value depends on other rows, as with `x - x.mean()`."""
        value = self._on(self.inputs, n_rows)
        rows = np.arange(n_rows)[n_rows // 2 :][:PROBE_ROWS]

        def some(whole: Any) -> Any:
            return map_columns(whole, lambda column: take(column, rows))

        try:
            alone = self._on({name: some(whole) for name, whole in self.inputs.items()}, len(rows))
        except Exception:
            return value, True
        return value, not all(map(_agree, columns_of(alone), columns_of(some(value))))
