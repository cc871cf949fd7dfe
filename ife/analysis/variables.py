"""The variables behind a formula's terms, and the regressors when one of them is changed.

A variable is a column of the data at one lag. An expression such as `log(x)` takes its place where
the column enters through that expression alone.
"""

import ast
import copy
from collections import ChainMap, Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ife.errors import FormulaError
from ife.formula import design as designs
from ife.formula.evaluate import Evaluator
from ife.formula.scopes import free_names
from ife.formula.terms import Term, display, lag_call, split_lag, tree
from ife.formula.values import columns_of, unwrap
from ife.inputs.specification import Recipe, Specification
from ife.panel.index import PanelIndex


@dataclass(frozen=True)
class FormulaData:
    """What the regressors were computed from. `columns` may lack some, after loading."""

    recipe: Recipe
    columns: Mapping[str, pd.Series]
    n_rows: int
    context: Mapping[str, Any]


class Variable(NamedTuple):
    """A column's identifier in the formula, `order` periods earlier."""

    identifier: str
    order: int

    @property
    def code(self) -> str:
        return f"L({self.identifier}, {self.order})" if self.order else self.identifier


def _uses(
    code: str, is_column: Callable[[str], bool], inner: str = ""
) -> dict[Variable, set[bool]]:
    """The variables in a factor, each with whether it stands inside `inner`, outside it or both."""
    root, found = tree(code), dict[Variable, set[bool]]()
    free = set(free_names(root))

    def walk(node: ast.AST, order: int, inside: bool) -> None:
        inside = inside or bool(inner and ast.unparse(node) == inner)
        if isinstance(node, ast.Call) and lag_call(node):
            if lag_call(node) == "diff":
                walk(node.args[0], order, inside)
            walk(node.args[0], order + ast.literal_eval(node.args[1]), inside)
        elif isinstance(node, ast.Name) and node in free and is_column(node.id):
            found.setdefault(Variable(node.id, order), set()).add(inside)
        else:
            for child in ast.iter_child_nodes(node):
                if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
                    walk(child, order, inside)

    walk(root, 0, False)
    return found


def _is_product(code: str, is_column: Callable[[str], bool]) -> bool:
    """Whether an expression is a power or a product of variables, or a sum with one."""

    def varies(node: ast.AST) -> bool:
        return bool(_uses(ast.unparse(node), is_column))

    def check(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func).rpartition(".")[2]
            passes = name in ("I", "L") and bool(node.args)
            return name in ("square", "power", "pow") or (passes and check(node.args[0]))
        if not isinstance(node, ast.BinOp):
            return isinstance(node, ast.UnaryOp) and check(node.operand)
        is_product = isinstance(node.op, ast.Mult) and varies(node.right)
        is_power = isinstance(node.op, ast.Pow)
        return ((is_product or is_power) and varies(node.left)) or any(
            map(check, (node.left, node.right))
        )

    return check(tree(code))


def _core(code: str) -> str:
    """A factor without its lags and its C()."""
    node = tree(split_lag(code)[0])
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args:
        node = node.args[0]
    return split_lag(ast.unparse(node))[0]


def entangled_terms(spec: Specification, recipe: Recipe) -> list[Term]:
    """The terms whose columns are not each a variable, or a level against the omitted one."""
    read = {name for column in spec.regressors for name in column.reads}
    names = [*spec.names, *(name for name, _ in spec.removed)]

    def is_column(identifier: str) -> bool:
        return recipe.aliases.get(identifier, identifier) in read

    uses = [{v for code in t.factors for v in _uses(code, is_column)} for t in recipe.terms]
    shared = {v for v, count in Counter(v for own in uses for v in own).items() if count > 1}

    def stands_alone(code: str) -> bool:
        shown = display(code, recipe.aliases)
        if code in recipe.levels:
            return any(name.startswith(f"{shown}[T.") for name in names)
        return shown in names and not _is_product(code, is_column)

    return [
        term
        for term, own in zip(recipe.terms, uses, strict=True)
        if own and (own & shared or len(term.factors) > 1 or not stands_alone(term.factors[0]))
    ]


def is_dummy(values: Any) -> bool:
    return bool(np.isin(values, (0, 1)).all())


class _Changed(Evaluator):
    """Evaluates factors with other values in one column, wherever it stands at one lag."""

    def __init__(self, base: Evaluator, variable: Variable, values: pd.Series) -> None:
        name = base.aliases.get(variable.identifier, variable.identifier)
        columns = ChainMap({} if variable.order else {name: values}, base.columns)  # type: ignore[arg-type]
        super().__init__(
            columns, base.n_rows, base.lag_rows, base.aliases, base.context, base.state
        )
        self.base, self.variable, self.values = base, variable, values

    def __call__(self, code: str) -> Any:
        if self.variable not in _uses(code, self.variable.identifier.__eq__):
            return self.base(code)
        node = tree(code)
        if not (isinstance(node, ast.Call) and lag_call(node)):
            return super().__call__(code)
        inner, order = ast.unparse(node.args[0]), ast.literal_eval(node.args[1])
        if lag_call(node) == "diff":
            return unwrap(self(inner)) - unwrap(self(f"L({inner}, {order})"))
        earlier = self.variable._replace(order=self.variable.order - order)
        return Evaluator.__call__(_Changed(self.base, earlier, self.values), code)


class _Translated:
    """An evaluator that is asked in the formula's own words."""

    def __init__(self, evaluate: Evaluator, codes: Mapping[str, str]) -> None:
        self._evaluate, self._codes = evaluate, codes

    def __call__(self, code: str) -> Any:
        return self._evaluate(self._codes[code])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._evaluate, name)


class Variables:
    """A fitted formula as a function of its variables.

    Args:
        data: With the data's columns, on all its rows.
        rows: The positions of the rows that were fitted.

    Attributes:
        expressions: The expressions that count as variables, by the identifier they were given.
    """

    def __init__(self, spec: Specification, data: FormulaData, rows: np.ndarray) -> None:
        recipe, columns = data.recipe, data.columns
        self.spec, self.recipe, self.rows, self.columns = spec, recipe, rows, dict(columns)

        @cache
        def panel() -> PanelIndex:
            names = spec.unit, spec.time
            return PanelIndex(columns[spec.unit], columns[spec.time], names, recipe.time_step)

        self.evaluate = Evaluator(
            self.columns,
            data.n_rows,
            cache(lambda order: [panel().lag_rows(order)]),
            recipe.aliases,
            ChainMap(recipe.context, data.context),  # type: ignore[arg-type]
            copy.deepcopy(recipe.state),
        )
        codes = list(dict.fromkeys(code for term in recipe.terms for code in term.factors))
        own = [core for core in dict.fromkeys(map(_core, codes)) if self._is_variable(core, codes)]
        self.expressions = {f"_variable{at}_": core for at, core in enumerate(own)}
        for identifier, core in self.expressions.items():
            self.columns[identifier] = pd.Series(columns_of(self.evaluate(core))[0])
        self.codes = {code: self._translate(code) for code in codes}

    def _is_column(self, identifier: str) -> bool:
        return self.recipe.aliases.get(identifier, identifier) in self.columns

    def _is_variable(self, core: str, codes: Collection[str]) -> bool:
        if isinstance(tree(core), ast.Name):
            return False
        value, read = self.evaluate(core), _uses(core, self._is_column)
        if getattr(unwrap(value), "ndim", 2) > 1:
            return False
        if any(pooled in core for pooled in self.recipe.pooled):
            return True  # no row can change alone

        def is_discrete(code: str) -> bool:
            found = self.evaluate(code)
            return (
                designs.is_categorical(found)
                or any(_core(factor) == code for factor in self.recipe.levels)
                or is_dummy(pd.Series(columns_of(found)[0]).dropna())
            )

        if is_discrete(core) and not all(is_discrete(v.identifier) for v in read):
            return True  # a step, which no derivative shows
        places: dict[Variable, set[bool]] = {}
        for code in codes:
            for variable, inside in _uses(code, self._is_column, core).items():
                places.setdefault(variable, set()).update(inside)
        is_private = all(len(inside) == 1 for inside in places.values())
        return is_private and not _is_product(core, self._is_column)

    def _translate(self, code: str) -> str:
        identifiers = {core: identifier for identifier, core in self.expressions.items()}

        class Translator(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST:
                identifier = identifiers.get(ast.unparse(node))
                return ast.Name(identifier) if identifier else self.generic_visit(node)

        return ast.unparse(Translator().visit(tree(code)))

    def in_term(self, term: Term) -> Iterator[Variable]:
        for code in term.factors:
            if any(pooled in self.codes[code] for pooled in self.recipe.pooled):
                raise FormulaError(f"`{term.label}` depends on the other rows.")
            yield from _uses(self.codes[code], self._is_column)

    def written(self, variable: Variable) -> str:
        """A variable's code in the formula's own words."""
        core = self.expressions.get(variable.identifier, variable.identifier)
        return variable._replace(identifier=core).code

    def reads(self, variable: Variable) -> set[Variable]:
        """The data's columns behind a variable."""
        return set(_uses(self.written(variable), self._is_column))

    def category(self, variable: Variable) -> str | None:
        """The categorical factor that holds a variable's levels, if there is one."""
        for code, own in self.codes.items():
            is_own = _core(own) == variable.identifier and variable in _uses(own, self._is_column)
            if code in self.recipe.levels and is_own:
                return code
        return None

    def column(self, variable: Variable) -> pd.Series:
        """Its column before the lag is taken, on all rows."""
        return self.evaluate(variable.identifier)

    def fitted(self, variable: Variable) -> pd.Series:
        """Its values on the rows that were fitted."""
        return self.evaluate(variable.code).iloc[self.rows]

    def design(self, variable: Variable | None = None, values: Any = None) -> designs.Design:
        """The columns on the fitted rows; with a variable, when its `column` holds `values`."""
        evaluate = self.evaluate if variable is None else _Changed(self.evaluate, variable, values)
        levels = {code: found for code, found in self.recipe.levels.items() if code in self.codes}
        translated: Any = _Translated(evaluate, self.codes)
        return designs.encode(
            translated, self.recipe.terms, levels, self.rows, self.spec.has_effects
        )
