"""From the text of the regressors to terms, with every lag range written out.

A factor, in formulaic's sense, is kept as Python code in one canonical form: each lag is a call
`L(expression, order)` with a single literal order.
"""

import ast
import itertools
import math
import numbers
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ife.errors import FormulaError
from ife.formula import scopes
from ife.formula.algebra import MOST_TERMS, Product, expand
from ife.formula.spellings import advice
from ife.formula.syntax import is_plain_name, malformed, quoted, readable, scan

LAG_FUNCTIONS = ("L", "lag", "diff")
MOST_LAGS = 1000
LONGEST_LAG = 1_000_000
DEEPEST = 250
# The names that other packages give to the distance. A difference's "order" or "n" is not that.
ORDER_KEYWORDS = {
    "L": ("k", "n", "lag", "lags", "offset", "order", "periods"),
    "diff": ("lag", "lags", "periods"),
}
# These pandas methods run down the rows of the frame, across units.
ROW_METHODS: tuple[str, ...] = (
    "shift",
    "diff",
    "pct_change",
    "rolling",
    "expanding",
    "ffill",
    "bfill",
    "cumsum",
)
ROW_METHODS += ("cumprod", "cummax", "cummin", "ewm", "interpolate", "roll", "gradient")


@dataclass(frozen=True)
class Term:
    """A product of factors.

    Attributes:
        label: The term as written, before lag ranges were spread out.
        also: Further written terms whose lags overlap with it.
    """

    factors: tuple[str, ...]
    label: str
    also: tuple[str, ...] = ()


def tree(code: str) -> ast.expr:
    return ast.parse(code.strip(), mode="eval").body


def lag_call(node: ast.AST) -> str | None:
    """ "L" or "diff" where the node calls one of them."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) in LAG_FUNCTIONS:
        return "diff" if ast.unparse(node.func) == "diff" else "L"
    return None


def split_lag(code: str) -> tuple[str, int]:
    """A factor as (variable, order): `L(L(x, 1), 2)` is x at order 3."""
    node, order = tree(code), 0
    while isinstance(node, ast.Call) and lag_call(node) == "L":
        order += ast.literal_eval(node.args[1])
        node = node.args[0]
    return ast.unparse(node), order


def variables(node: ast.AST) -> list[str]:
    """The names that an expression reads, without those that it calls."""
    called = {id(call.func) for call in ast.walk(node) if isinstance(call, ast.Call)}
    return list(dict.fromkeys(n.id for n in scopes.free_names(node) if id(n) not in called))


def current_variables(node: ast.AST) -> set[str]:
    """The names that an expression reads in the row's own period."""
    lagged = {part for call in ast.walk(node) if lag_call(call) == "L" for part in ast.walk(call)}
    return {name.id for name in scopes.free_names(node) if name not in lagged} & {*variables(node)}


def too_deep(code: str) -> FormulaError:
    return FormulaError(
        f"`{code[:40]}…` is too long a calculation: the limit is {DEEPEST} operations in a row. "
        "Group them in parentheses, or build it as a column before the fit."
    )


def display(code: str, aliases: Mapping[str, str]) -> str:
    """A factor's name in the results, such as `L(y,1)`."""

    class Namer(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            return ast.Name(quoted(aliases.get(node.id, node.id)))

        def visit_Call(self, node: ast.Call) -> ast.AST:
            function = lag_call(node)
            if not function:
                return self.generic_visit(node)
            orders = ast.literal_eval(node.args[1])
            text = f",{orders}".replace(" ", "")
            if isinstance(orders, list) and orders == list(range(orders[0], orders[-1] + 1)):
                text = f",{orders[0]}:{orders[-1]}"
            elif function == "diff" and orders == 1:
                text = ""
            return ast.Name(f"{function}({ast.unparse(self.visit(node.args[0]))}{text})")

    return aliases[code] if code in aliases else ast.unparse(Namer().visit(tree(code)))


def _rewrite_ranges(text: str) -> str:
    """Turn `1:4` inside a lag into Python."""
    colons, past_variable = set(), set()
    for at, character, opened in scan(text):
        calls = [start for start in opened if text[start] == "("]
        if not calls or not re.search(
            r"\b(L|lag|diff)\s*$", text[max(calls[-1] - 20, 0) : calls[-1]]
        ):
            continue
        if character == "," and opened[-1] == calls[-1]:
            past_variable.add(calls[-1])
        elif character == ":" and calls[-1] in past_variable:
            colons.add(at)
        elif character == ":" and opened[-1] == calls[-1]:
            raise malformed("Inside a lag, write a product as a * b, not a:b.")
    return re.sub(
        r"([-+]?\s*[\w.]+)\s*(:)\s*([-+]?\s*[\w.]+)",
        lambda m: f"_through_({m[1]}, {m[3]})" if m.start(2) in colons else m[0],
        text,
    )


def _orders(node: ast.expr, aliases: dict[str, str], context: Mapping[str, Any]) -> list[int]:
    """The orders that a lag's second argument stands for."""

    def flatten(value: Any) -> Iterable[Any]:
        if isinstance(value, Iterable) and not isinstance(value, str):
            for item in value:
                yield from flatten(item)
        else:
            yield value

    def through(first: int, last: int) -> range:
        return range(first, last + 1) if first <= last else range(first, last - 1, -1)

    shown = re.sub(r"_through_\((.*?), (.*?)\)", r"\1:\2", readable(ast.unparse(node), aliases))
    try:
        value = eval(ast.unparse(node), {**context, "_through_": through})
        orders = list(itertools.islice(flatten(value), MOST_LAGS + 1))
    except Exception:
        orders = []
    if not orders or any(
        isinstance(o, bool) or not isinstance(o, numbers.Integral) for o in orders
    ):
        raise FormulaError(
            f"Cannot read `{shown}` as lags. Use whole numbers: L(x,2), L(x,1:4) or L(x,[1,4])."
            + advice(shown)
        )
    if len(orders) > MOST_LAGS or max(map(abs, orders)) > LONGEST_LAG:
        raise FormulaError(
            f"The lags `{shown}` are too many or too long: the limits are {MOST_LAGS:,} lags and "
            f"{LONGEST_LAG:,} periods. Lags count periods, as in L(x,1:4), not dates."
        )
    return list(dict.fromkeys(map(int, orders)))


def _order_argument(call: ast.Call, function: str, shown: str) -> ast.expr:
    for keyword in call.keywords:
        if keyword.arg not in ORDER_KEYWORDS[function]:
            raise FormulaError(
                f"In `{shown}`, {function}() has no keyword {keyword.arg!r}. Write L(x,2) for a "
                "lag, L(x,-1) for a lead, diff(x,4) for x less its fourth lag, diff(diff(x)) for "
                "a second difference, and L(x).fillna(0) to fill gaps. Lags go by unit and time."
            )
    orders = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    if not call.args or len(orders) > 1:
        raise malformed(f"{function}() takes a variable and, optionally, its lags.")
    return orders[0] if orders else ast.Constant(1)


def _is_quoting(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q"


def _is_number(node: ast.expr) -> bool:
    """Whether arithmetic starts with a number, as what follows ^ in `x^2 + z` does."""
    while isinstance(node, ast.BinOp | ast.UnaryOp):
        node = node.left if isinstance(node, ast.BinOp) else node.operand
    return isinstance(node, ast.Constant) and not isinstance(node.value, bool)


def _parse(code: str, aliases: dict[str, str]) -> ast.expr:
    shown = readable(code, aliases)
    try:
        root = tree(_rewrite_ranges(code))
    except (RecursionError, MemoryError):
        raise too_deep(shown) from None
    except FormulaError:
        raise
    except (SyntaxError, ValueError):
        root = None
    if root is None or any(character == "#" for _, character, _ in scan(code)):
        raise malformed(f"Cannot read the term `{shown}`.{advice(shown)}")
    level: list[ast.AST] = [root]
    for _ in range(DEEPEST + 5):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep(shown)
    for node in ast.walk(root):
        is_xor = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        if is_xor and any(map(_is_number, (node.left, node.right))):  # type: ignore[attr-defined]
            raise FormulaError(
                f"In `{shown}`, ^ is Python's exclusive or. For a power write "
                f"`{shown.replace('^', '**')}`."
            )
    return root


def _canonical(code: str, aliases: dict[str, str], context: Mapping[str, Any]) -> ast.expr:
    """A factor whose lags have a literal order, or a literal list of them."""
    shown = readable(code, aliases)

    class Rewriter(ast.NodeTransformer):
        def __init__(self, counters: dict[str, int]) -> None:
            self.counters = counters

        def visit_Name(self, node: ast.Name) -> ast.AST:
            if node.id in self.counters:
                return tree(str(self.counters[node.id]))
            name = aliases.get(node.id, "")  # `x` and x are one factor
            return ast.Name(name) if is_plain_name(name) and name not in aliases else node

        def visit_ListComp(self, node: ast.ListComp | ast.GeneratorExp) -> ast.AST:
            """Lags that depend on the loop, as in `L(x, k) for k in range(4)`, are written out."""
            loop, lags = node.generators[0], filter(lag_call, ast.walk(node.elt))
            counter = getattr(loop.target, "id", "")
            if loop.ifs or node.generators[1:] or not any(counter in variables(c) for c in lags):
                return self.generic_visit(node)
            orders = _orders(self.visit(loop.iter), aliases, context)
            copies = (
                (Rewriter(self.counters | {counter: k}), ast.unparse(node.elt)) for k in orders
            )
            return ast.List([rewriter.visit(tree(text)) for rewriter, text in copies])

        visit_GeneratorExp = visit_ListComp

        def visit_Call(self, node: ast.Call) -> ast.AST:
            if isinstance(node.func, ast.Attribute) and node.func.attr in ROW_METHODS:
                raise FormulaError(
                    f"`{readable(ast.unparse(node), aliases)}` runs down the rows and across "
                    "units. Use L(x) or diff(x), or build the column by unit before the fit."
                )
            text = node.args[0] if _is_quoting(node) and node.args else None
            if isinstance(text, ast.Constant):
                return self.visit(ast.Name(_alias(str(text.value), aliases)))
            function = lag_call(node)
            if not function:
                return self.generic_visit(node)
            argument = self.visit(_order_argument(node, function, shown))
            if not variables(node.args[0]) and not any(map(_is_quoting, ast.walk(node))):
                raise malformed(f"In `{shown}`, {function}() has no variable.{advice(shown)}")
            written[id(node)] = variables(argument)
            orders = _orders(argument, aliases, context)
            literal = tree(str(orders if len(orders) > 1 else orders[0]))
            node.func, node.keywords = ast.Name(function), []
            node.args = [self.visit(node.args[0]), literal]
            return node

    written: dict[int, list[str]] = {}
    root = Rewriter({}).visit(_parse(code, aliases))
    for node, bound in scopes.walk(root):
        if lag_call(node) and bound & {*variables(node), *written[id(node)]}:
            raise FormulaError(
                f"In `{shown}`, a lag reads a variable of the lambda or comprehension around it. "
                "Lag the column first, as in L(x).map(…), or the whole expression."
            )
    return root


def _alias(name: str, aliases: dict[str, str]) -> str:
    alias = next((a for a, known in aliases.items() if known == name), f"_quoted{len(aliases)}_")
    aliases[alias] = name
    return alias


def _ranges(node: ast.AST) -> list[ast.Call]:
    calls = [call for call in ast.walk(node) if isinstance(call, ast.Call) and lag_call(call)]
    return [call for call in calls if isinstance(call.args[1], ast.List)]


def _spread(factor: ast.expr, label: str) -> Iterator[str]:
    """The factor once for each combination of its lags."""
    calls = _ranges(factor)
    choices = [ast.literal_eval(call.args[1]) for call in calls]
    if math.prod(map(len, choices)) > MOST_TERMS:
        raise FormulaError(f"`{label}` makes over {MOST_TERMS:,} regressors. Use fewer lags.")
    for orders in itertools.product(*choices):
        for call, order in zip(calls, orders, strict=True):
            call.args[1] = tree(str(order))
        yield ast.unparse(factor)


def read_terms(
    text: str,
    aliases: dict[str, str],
    context: Mapping[str, Any],
    columns: Sequence[str] = (),
    taken: Collection[str] = (),
) -> tuple[list[Term], bool]:
    """The terms of a right-hand side, in order and without repeats; and whether it holds `1`.

    `.` stands for the `columns` that are not `taken`.
    """
    if not text:
        return [], False

    def named(name: str) -> list[Product]:
        return read(_alias(name, aliases))

    def read(code: str) -> list[Product]:
        if code == ".":
            return [product for name in columns if name not in taken for product in named(name)]
        try:
            factor = _canonical(code, aliases, context)
            label = display(ast.unparse(factor), aliases)
            return [Product((spread,), ((label,),)) for spread in _spread(factor, label)]
        except RecursionError:
            raise too_deep(readable(code, aliases)) from None

    spared = {name for name in taken if is_plain_name(name)}
    spared |= {alias for alias, name in aliases.items() if name in taken}
    products = expand(text, read, lambda code: readable(code, aliases), spared)
    terms = []
    for product in products:
        if codes := product.factors:
            ways = [":".join(way) for way in product.written if len(way) == len(codes)]
            label, *also = ways or [":".join(display(code, aliases) for code in codes)]
            terms.append(Term(codes, label, tuple(also)))
    return terms, len(terms) < len(products)


def read_outcome(text: str, aliases: dict[str, str], context: Mapping[str, Any]) -> str:
    """The outcome's code. It is one column or one function call."""
    shown = readable(text, aliases)
    braced = text[0] == "{" and text[-1] == "}"
    node = _canonical(text[1:-1] if braced else text, aliases, context)
    if isinstance(node, ast.Attribute) and advice(shown):
        raise FormulaError(f"Cannot read `{shown}`.{advice(shown)}")
    if not (braced or isinstance(node, ast.Name | ast.Call)):
        raise FormulaError(
            f"The left side `{shown}` is not one variable: in a formula, + - * and / combine "
            f"terms. For arithmetic write I({shown}); for a first difference, diff(y)."
        )
    if _ranges(node):
        raise FormulaError(f"The left side `{shown}` is several variables. Give it a single lag.")
    return ast.unparse(node)
