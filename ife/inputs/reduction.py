"""Reducing the outcome and each regressor, as written, to a mix of variables and their lags."""

import ast
import math
import numbers
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ife.formula.design import Design
from ife.formula.evaluate import Evaluator
from ife.formula.syntax import quoted
from ife.formula.terms import display, lag_call, split_lag, tree, variables
from ife.inputs import lag_algebra
from ife.inputs.lag_algebra import Mix

CONSTANT = ("", 0)


class Piece(NamedTuple):
    """One factor of a product. `level` names its column, if it has several."""

    mix: Mix
    written: str
    level: str


def _called(node: ast.AST) -> str:
    return (
        re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func)) if isinstance(node, ast.Call) else ""
    )


def _wraps(node: ast.AST, *functions: str) -> ast.expr | None:
    is_plain = isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords
    return (
        node.args[0]
        if isinstance(node, ast.Call) and is_plain and _called(node) in functions
        else None
    )


class Reducer:
    """Reads expressions. What is not linear, such as `log(x)`, is a variable of its own."""

    def __init__(self, evaluate: Evaluator) -> None:
        self.evaluate = evaluate
        # The data's columns behind each variable.
        self.reads: dict[str, set[str]] = {}

    def columns_in(self, *nodes: ast.AST) -> set[str]:
        aliases = self.evaluate.aliases
        read = ([node.id] if isinstance(node, ast.Name) else variables(node) for node in nodes)
        names = {aliases.get(name, name) for each in read for name in each}
        return names & self.evaluate.used_columns.keys()

    def _leaves(self, node: ast.AST) -> Iterator[ast.AST | None]:
        """The columns and lags that a row's value is made of; None for what may read other rows."""
        name = _called(node)
        if lag_call(node) or (isinstance(node, ast.Name) and self.columns_in(node)):
            yield node
        elif not self.columns_in(node):
            if isinstance(node, ast.Name) and self._number(node) is None:  # an array
                yield None
        elif isinstance(node, ast.Call):
            if name in ("I", "C", "where") or isinstance(getattr(np, name, None), np.ufunc):
                for argument in [*node.args, *node.keywords]:
                    yield from self._leaves(argument)
            else:
                yield None
        elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
            for child in ast.iter_child_nodes(node):
                yield from self._leaves(child)
        else:
            yield None

    def _number(self, node: ast.AST) -> float | None:
        value = node.value if isinstance(node, ast.Constant) else None
        if isinstance(node, ast.Name) and not self.columns_in(node):
            value = self.evaluate.used_context.get(node.id)
        return float(value) if isinstance(value, numbers.Real) else None

    def variable(self, node: ast.expr, level: str = "") -> Mix:
        """The expression as one variable at one order: `log(L(x))` is `log(x)` at order 1."""
        if isinstance(node, ast.Name):
            name = quoted(self.evaluate.aliases.get(node.id, node.id)) + level
            self.reads[name] = self.columns_in(node)
            return {(name, 0): 1.0}
        code, order = split_lag(ast.unparse(node))
        root = tree(code)
        leaves = list(self._leaves(root))
        if leaves and None not in leaves:
            lags = {leaf: split_lag(ast.unparse(leaf)) for leaf in leaves if leaf}
            common = min(own for _, own in lags.values())

            class Unlagger(ast.NodeTransformer):
                def visit(self, node: ast.AST) -> ast.AST:
                    if node in lags:
                        base, own = lags[node]
                        return tree(base if own == common else f"L({base}, {own - common})")
                    if isinstance(node, ast.Call) and _called(node) in vars(np):
                        node.func = ast.Name(_called(node))
                    return self.generic_visit(node)

            root, order = tree(ast.unparse(Unlagger().visit(root))), order + common
        root = _wraps(root, "I") or root
        name = display(ast.unparse(root), self.evaluate.aliases)
        name = (name if isinstance(root, ast.Name | ast.Call) else f"I({name})") + level
        self.reads[name] = self.columns_in(root)
        return {(name, order): 1.0}

    def _affine(self, node: ast.expr) -> Mix:
        if (number := self._number(node)) is not None:
            return {CONSTANT: number}
        if inner := _wraps(node, "I"):
            return self._affine(inner)
        if inner := _wraps(node, "center"):
            return self._affine(inner) | {CONSTANT: math.pi}  # any constant but zero will do
        if isinstance(node, ast.Call) and lag_call(node):
            now = self._affine(node.args[0])
            before = lag_algebra.lagged(now, ast.literal_eval(node.args[1]))
            before = {key if key[0] else CONSTANT: weight for key, weight in before.items()}
            if lag_call(node) == "L":
                return before
            return lag_algebra.total([now, lag_algebra.lagged(before, 0, -1)])
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            sign = -1 if isinstance(node.op, ast.USub) else 1
            return lag_algebra.lagged(self._affine(node.operand), 0, sign)
        if isinstance(node, ast.BinOp):
            left, right = self._affine(node.left), self._affine(node.right)
            a, b = (side.get(CONSTANT) if len(side) == 1 else None for side in (left, right))
            if isinstance(node.op, ast.Add | ast.Sub):
                sign = -1 if isinstance(node.op, ast.Sub) else 1
                return lag_algebra.total([left, lag_algebra.lagged(right, 0, sign)])
            if isinstance(node.op, ast.Mult) and a:
                return lag_algebra.lagged(right, 0, a)
            if isinstance(node.op, ast.Mult | ast.Div) and b:
                return lag_algebra.lagged(left, 0, b if isinstance(node.op, ast.Mult) else 1 / b)
            if isinstance(node.op, ast.Pow) and a and b and a > 0:
                return {CONSTANT: float(np.power(a, b))}
        return self.variable(node)

    def mix(self, node: ast.expr) -> Mix:
        """The expression's linear part."""
        found = {key: weight for key, weight in self._affine(node).items() if key != CONSTANT}
        return found or self.variable(node)

    def _multiplied(self, node: ast.expr) -> list[ast.expr]:
        """The factors of `I(a * b)`, which is `a:b` by another name."""
        if inner := _wraps(node, "I"):
            return self._multiplied(inner)
        if isinstance(node, ast.Call) and lag_call(node) == "L":
            return [
                ast.Call(node.func, [f, node.args[1]], []) for f in self._multiplied(node.args[0])
            ]
        is_product = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        if (
            isinstance(node, ast.BinOp)
            and is_product
            and self.columns_in(node.left)
            and self.columns_in(node.right)
        ):
            return self._multiplied(node.left) + self._multiplied(node.right)
        return [node]

    def pieces(self, name: str, codes: tuple[str, ...]) -> list[Piece]:
        """The factors of the column `name`, each a mix of one variable."""
        shown = [re.escape(display(code, self.evaluate.aliases)) for code in codes]
        match = re.fullmatch(":".join(rf"{text}(\[.*?\]|)" for text in shown), name, re.S)
        found = []
        for code, level in zip(codes, match.groups(), strict=True) if match else ():
            for node in [tree(code)] if level else self._multiplied(tree(code)):
                mix = {} if level else self._affine(node)
                if CONSTANT in mix or len(lag_algebra.sources(mix)) != 1:
                    mix = self.variable(node, level)
                written = display(split_lag(ast.unparse(node))[0], self.evaluate.aliases)
                found.append(Piece(mix, written + level, level))
        return found


def _product(pieces: list[Piece], moving: str, order: list[str]) -> Mix:
    """The lags of `moving` times the other factors, which are taken to stay as they are."""
    by_variable = {lag_algebra.sources(piece.mix)[0]: piece for piece in pieces}
    names, scale = {moving: moving}, 1.0
    for variable, piece in by_variable.items():
        if variable != moving:
            is_single = len(piece.mix) == 1
            names[variable] = variable if is_single else piece.written
            scale *= sum(piece.mix.values()) if is_single else 1
    source = ":".join(names[variable] for variable in order)
    return {(source, own): scale * weight for (_, own), weight in by_variable[moving].mix.items()}


def _moving(products: list[list[Piece]]) -> str:
    """The variable whose lags a set of products spreads over: `x` in `L(x,0:1):post`."""
    seen: dict[str, list[Piece]] = {}
    for piece in (piece for pieces in products for piece in pieces):
        seen.setdefault(lag_algebra.sources(piece.mix)[0], []).append(piece)

    def claim(variable: str) -> tuple[int, bool, bool]:
        shapes = {frozenset(order for _, order in piece.mix) for piece in seen[variable]}
        return len(shapes), not seen[variable][0].level, shapes != {frozenset([0])}

    return max(seen, key=claim)


def reduce_columns(reducer: Reducer, design: Design, outcome: Mix) -> list[Mix]:
    """Each column's mix. Products of the same variables make one variable, such as `x:post`."""
    found: list[Mix] = []
    groups: dict[frozenset[str], dict[int, list[Piece]]] = {}
    for at, (name, term) in enumerate(zip(design.names, design.terms, strict=True)):
        code, *others = term.factors
        if not others and "*" not in code and name == display(code, reducer.evaluate.aliases):
            found.append(reducer.mix(tree(code)))  # it has neither levels nor a product
            continue
        pieces = reducer.pieces(name, term.factors)
        mix = {(name, 0): 1.0}
        if pieces and not others:
            mix = pieces[0].mix if pieces[0].level else reducer.mix(tree(code))
        found.append(mix)
        variables = frozenset(lag_algebra.sources(piece.mix)[0] for piece in pieces)
        if 1 < len(pieces) == len(variables) and not lag_algebra.only(
            mix, lag_algebra.sources(outcome)
        ):
            groups.setdefault(variables, {})[at] = pieces
    for products in groups.values():
        moving = _moving(list(products.values()))
        order = [lag_algebra.sources(piece.mix)[0] for piece in next(iter(products.values()))]
        for at, pieces in products.items():
            found[at] = _product(pieces, moving, order)
    return found
