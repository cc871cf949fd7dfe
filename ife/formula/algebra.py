"""Expanding `+ - * : / ^` into products of factors, without losing one and within a limit."""

import ast
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from ife.errors import FormulaError, warn
from ife.formula.spellings import advice
from ife.formula.syntax import STRING, malformed, scan

MOST_TERMS = 2000
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "in": 2, ":": 3, "**": 4, "^": 4}
INTERCEPT: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Product:
    """Factors, and each way in which they were written, as with a lag range."""

    factors: tuple[str, ...]
    written: tuple[tuple[str, ...], ...]

    def __mul__(self, other: "Product") -> "Product":
        ways = (tuple(dict.fromkeys(a + b)) for a in self.written for b in other.written)
        return Product(tuple(dict.fromkeys(self.factors + other.factors)), tuple(ways))


@dataclass(frozen=True)
class _Sum:
    """A part of the formula. `dotted` says whether it holds `.`, whose columns nobody listed."""

    products: dict[frozenset[str], Product]
    text: str
    binding: int = 5
    dotted: bool = False

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def _collect(products: Iterable[Product], text: str) -> dict[frozenset[str], Product]:
    found: dict[frozenset[str], Product] = {}
    for product in products:
        first = found.setdefault(key := frozenset(product.factors), product)
        if first is not product:
            ways = {frozenset(way): way for way in (*product.written, *first.written)}
            order = dict.fromkeys(map(frozenset, (*first.written, *product.written)))
            found[key] = Product(first.factors, tuple(ways[way] for way in order))
        if len(found) > MOST_TERMS + (INTERCEPT in found):
            shown = text if len(text) < 80 else f"{text[:40]} … {text[-30:]}"
            raise FormulaError(
                f"`{shown}` makes over {MOST_TERMS:,} regressors. Use fewer terms, lags or "
                "interactions."
            )
    return found


def _crossed(left: Iterable[Product], right: Iterable[Product]) -> Iterator[Product]:
    return (a * b for a, b in itertools.product(left, right))


def _power(base: _Sum, exponent: _Sum, text: str) -> dict[frozenset[str], Product]:
    terms = list(base.products.values())
    as_written = {product.written[0] for product in terms if product.factors}
    if not re.fullmatch(r"[1-9]\d*", exponent.text) or (
        len(as_written) < 2 and exponent.text != "1"
    ):
        in_python = re.sub(r"(?<!\d):|:(?![-\d])", " * ", base.within(5))  # but for L(x,1:2)
        raise FormulaError(
            f"`{text}` is no power: in a formula, ^ and ** cross the terms of a sum. Write "
            f"I({in_python}**{exponent.within(4)})."
        )
    found = base.products
    for _ in range(min(int(exponent.text), len(terms)) - 1):
        found = _collect(_crossed(found.values(), terms), text)
    return found


def _combine(
    symbol: str, left: _Sum, right: _Sum, name: Callable[[str], str], spared: set[str]
) -> _Sum:
    binding = BINDING[symbol]
    sign = {"+": " + ", "-": " - ", "in": " %in% "}.get(symbol, symbol)
    text = (left.within(binding) + sign + right.within(binding + 1)).strip()
    if not left.text:
        text = right.text if symbol == "+" else f"-{right.within(2)}"
    dotted = left.dotted or right.dotted
    if symbol in ("^", "**"):
        return _Sum(_power(left, right, text), text, binding, dotted)
    if symbol != ":" and (left.text or symbol == "+"):
        for side in (left, right):
            if re.fullmatch(NUMBER, side.text) and (side.text != "1" or binding > 1):
                raise FormulaError(
                    f"In `{text}`, {sign.strip()} combines terms, and the number {side.text} is "
                    "none. Put arithmetic inside I(…), as in I(x / 100)."
                )
    if symbol == "-":
        absent = right.products.keys() - left.products.keys() - {INTERCEPT}
        absent -= {frozenset([code]) for code in spared if dotted}
        if absent and len(absent) == len(right.products):
            warn(
                f"In `{text}`, - removes a term, and `{right.text}` is not among those before it, "
                "so it has no effect. For a difference, write I(a - b)."
            )
        kept = {key: p for key, p in left.products.items() if key not in right.products}
        return _Sum(kept, text, binding, dotted)
    if symbol == "in":
        left, right = right, left
    first, second = list(left.products.values()), list(right.products.values())
    if symbol != "+" and not dotted:
        theirs = set().union(*right.products)
        for code in (code for product in first for code in product.factors if code in theirs):
            if not code.startswith("C("):  # dummies are their own squares
                is_whole = isinstance(ast.parse(code, mode="eval").body, ast.Name | ast.Call)
                shown = name(code) if is_whole else f"({name(code)})"
                raise FormulaError(
                    f"`{text}` multiplies `{shown}` by itself, which in a formula leaves it "
                    f"as it is. For its square write I({shown}**2); or else name it once."
                )
    parts: list[Iterable[Product]] = [first, second]
    if symbol in (":", "*"):
        parts = [*parts, _crossed(first, second)] if symbol == "*" else [_crossed(first, second)]
    elif symbol != "+":
        common = Product((), ((),))
        for product in first:
            common *= Product(product.factors, product.written[:1])
        parts = [first, _crossed([common], second)]
    return _Sum(_collect(itertools.chain(*parts), text), text, binding, dotted)


def _stand_ins(text: str) -> tuple[str, dict[str, str]]:
    """The text with a plain name for each factor, and the code behind those names."""
    ends, starts = {}, []
    for at, character, _ in scan(text):
        if character in "([{":
            starts.append(at)
        elif character in ")]}":
            ends[starts.pop()] = at + 1
    token = re.compile(rf"%in%|{NUMBER}(?![\w.])|(?P<code>[\w.]+|\{{)|{STRING}|.", re.DOTALL)
    trailer = re.compile(r"\s*[(\[]|\.[\w.]+")
    codes: dict[str, str] = {}
    pieces, at = [], 0
    while match := token.match(text, at):
        at = ends[at] if match[0] == "{" else match.end()
        if not match["code"]:
            pieces.append(match[0])
            continue
        while more := trailer.match(text, at):
            at = ends.get(more.end() - 1, more.end())
        code = text[match.start() : at]
        codes[name := f"_term{len(codes)}_"] = (
            f"({code[1:-1]})" if code[0] + code[-1] == "{}" else code
        )
        pieces.append(f" {name} ")
    return "".join(pieces), codes


def expand(
    text: str, read: Callable[[str], list[Product]], name: Callable[[str], str], spared: set[str]
) -> list[Product]:
    """The products of a right-hand side, in order. The intercept is the one without factors.

    Args:
        read: The products that a factor's text stands for.
        name: How to show the text of a factor, or of several.
        spared: The factors that `.` leaves out, so that `. - y` is no mistake.
    """
    masked, codes = _stand_ins(text)
    try:
        root: Any = DefaultFormulaParser(include_intercept=False).get_ast(masked)
    except Exception:
        root = None
    unreadable = malformed(f"Cannot read `{name(text)}`.{advice(name(text))}")

    def leaf(token: str) -> _Sum:
        if token in codes:
            shown = name(codes[token])
            return _Sum(_collect(read(codes[token]), shown), shown, dotted=codes[token] == ".")
        if not re.fullmatch(NUMBER, token):
            raise unreadable
        factors = () if token == "1" else (token,)
        return _Sum({frozenset(factors): Product(factors, (factors,))}, token)

    # A long sum is a deep tree, so it is walked without recursion.
    nodes, pending = [], [root]
    while pending:
        nodes.append(node := pending.pop())
        pending.extend(getattr(node, "args", ()))
    values: list[_Sum] = []
    for node in reversed(nodes):
        if not isinstance(node, ASTNode):
            values.append(leaf(getattr(node, "token", "")))
        elif node.operator.symbol not in BINDING:
            raise unreadable
        else:
            right = values.pop()
            left = values.pop() if node.operator.arity == 2 else _Sum({}, "")
            values.append(_combine(node.operator.symbol, left, right, name, spared))
    products = list(values[0].products.values())
    if any(p.factors and all(re.fullmatch(NUMBER, f) for f in p.factors) for p in products):
        raise malformed(f"In `{name(text)}`, a number other than 0 or 1 stands as a term.")
    return products
