"""From evaluated factors to a named design matrix, through formulaic."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm

from ife.errors import DataError, FormulaError, listing
from ife.formula.algebra import MOST_TERMS
from ife.formula.evaluate import Evaluator
from ife.formula.terms import Term, display, split_lag, tree
from ife.formula.transforms import coding_of
from ife.formula.values import columns_of, map_columns, unwrap


@dataclass(frozen=True)
class Design:
    """Columns of numbers, each with its name and the term it came from.

    Attributes:
        references: The positions of the columns that belong to a level named as the reference.
            formulaic keeps those where it cannot see what makes them redundant.
    """

    columns: list[np.ndarray]
    names: list[str]
    terms: list[Term]
    references: list[int] = field(default_factory=list)


def is_categorical(value: Any) -> bool:
    raw = unwrap(value)
    return _is_declared(value) or (isinstance(raw, pd.Series) and raw.dtype.kind not in "iuf")


def _is_declared(value: Any) -> bool:
    """Whether the factor went through C()."""
    return (
        isinstance(value, FactorValues)
        and value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    )


def unusable_rows(evaluate: Evaluator, codes: Sequence[str]) -> tuple[np.ndarray, dict[str, Any]]:
    """Where any factor is missing; and, for each factor with infinite values, where those are."""
    missing, infinite = np.zeros(evaluate.n_rows, dtype=bool), {}
    for code in codes:
        for column in columns_of(evaluate(code)):
            if column.dtype.kind != "f":
                missing |= np.asarray(pd.isna(column))
            elif not np.isfinite(values := np.asarray(column)).all():
                missing |= np.isnan(values)
                if (rows := np.isinf(values)).any():
                    infinite[display(code, evaluate.aliases)] = rows
    return missing, infinite


def numeric(evaluate: Evaluator, code: str, role: str) -> np.ndarray:
    """A factor that has to be one column of numbers."""
    value = evaluate(code)
    if is_categorical(value) or len(columns_of(value)) != 1:
        evaluate.refuse_text(code)
        example = next(iter(pd.Series(columns_of(value)[0]).dropna()), None)
        raise DataError(
            f"The {role} `{display(code, evaluate.aliases)}` must be one column of numbers, but "
            f"it holds values such as {example!r}. Code it as numbers first."
        )
    return np.asarray(columns_of(value)[0], dtype=float)


def learn_levels(evaluate: Evaluator, codes: Sequence[str], rows: Any) -> dict[str, list[Any]]:
    """The levels that each categorical factor takes on `rows`."""
    levels = {}
    for code in codes:
        value = evaluate(code)
        if not is_categorical(value):
            continue
        column, name = unwrap(value), display(code, evaluate.aliases)
        if not _is_declared(value):
            if isinstance(tree(split_lag(code)[0]), ast.Name) or len(column.unique()) > 50:
                evaluate.refuse_text(code)
            if column.dtype.kind in "mM":
                raise DataError(
                    f"The regressor `{name}` holds dates, such as {column.dropna().iloc[0]}. "
                    f"Convert them to numbers for a trend, or write C({name}) for dummies."
                )
        found = pd.Categorical(column.iloc[rows]).remove_unused_categories().categories
        whole = found.dtype.kind == "f" and (found % 1 == 0).all()
        levels[code] = [int(level) for level in found] if whole else list(found)
        if (declared := coding_of(value).levels) is not None:
            if extra := [level for level in levels[code] if level not in declared]:
                raise FormulaError(
                    f"`{name}` has values outside its levels, such as {listing(extra, 3)}. Add "
                    "them; to leave a level's rows out, use subset=."
                )
            if len(set(declared)) < len(declared):
                raise FormulaError(f"`{name}` lists a level twice. List each once.")
    return levels


def unseen_levels(evaluate: Evaluator, levels: dict[str, list[Any]]) -> dict[str, pd.Series]:
    """For each categorical factor, its values that are not among the levels, indexed by row."""
    columns = {code: unwrap(evaluate(code)).dropna() for code in levels}
    return {code: column[~column.isin(levels[code])] for code, column in columns.items()}


def count_columns(evaluate: Evaluator, terms: Sequence[Term], levels: dict[str, list[Any]]) -> int:
    """At most how many columns the terms make. Too many are refused."""
    total = 0
    for term in terms:
        values = {code: evaluate(code) for code in term.factors}
        sizes = [
            max(len(coding_of(v).levels or levels[c]), 2) if c in levels else len(columns_of(v))
            for c, v in values.items()
        ]
        total += math.prod(sizes)
        if total > MOST_TERMS:
            examples = next((levels[code] for code in term.factors if code in levels), [])
            cause = f", from values such as {listing(examples[:3])}" if len(examples) else ""
            remedy = "Convert it to numbers if it is numeric" if cause else "Use fewer"
            raise DataError(
                f"`{term.label}` makes {math.prod(sizes):,} columns{cause}; the limit is "
                f"{MOST_TERMS:,} in all. {remedy}. Unit and period effects go after the first `|`."
            )
    return total


def encode(
    evaluate: Evaluator,
    terms: Sequence[Term],
    levels: dict[str, list[Any]],
    rows: Any,
    has_intercept: bool,
) -> Design:
    """The terms' columns on `rows`. With an intercept, which gets none, dummies omit a level."""
    names = {code: display(code, evaluate.aliases) for term in terms for code in term.factors}

    def on_rows(code: str, column: Any) -> Any:
        if code not in levels:
            return np.asarray(column, dtype=float)[rows]
        codes = pd.Index(levels[code]).get_indexer(pd.Index(column.iloc[rows], dtype=object))
        if (declared := coding_of(evaluate(code)).levels) is not None:
            codes = np.array([declared.index(level) for level in levels[code]])[codes]
        return pd.Series(pd.Categorical.from_codes(codes, declared or levels[code]))

    values = {
        name: map_columns(evaluate(code), lambda column, code=code: on_rows(code, column))  # type: ignore[misc]
        for code, name in names.items()
    }
    if len(values) < len(names):
        raise FormulaError("A column has the same name as a computed term. Rename the column.")
    products = [[names[code] for code in term.factors] for term in terms]
    if all(type(value) is np.ndarray and value.ndim == 1 for value in values.values()):
        # Plain numbers need no coding, and so no copy.
        columns = [math.prod((values[n] for n in rest), start=values[a]) for a, *rest in products]
        return Design(columns, [":".join(product) for product in products], list(terms))
    references = {
        names[code]: level
        for code in names.keys() & levels.keys()
        for level in coding_of(evaluate(code)).reference(levels[code])
    }
    # A main effect that follows its interaction must still leave that its reference level.
    by_degree = bool(references) and evaluate.typed
    return _through_formulaic(terms, products, values, has_intercept, references, by_degree)


def _through_formulaic(
    terms: Sequence[Term],
    products: list[list[str]],
    values: dict[str, Any],
    has_intercept: bool,
    references: dict[str, Any],
    by_degree: bool,
) -> Design:
    # formulaic has its own uses for names such as "1" and "Intercept".
    neutral = {name: f"_factor{at}_" for at, name in enumerate(values)}
    coded = [
        FormulaicTerm([Factor(neutral[n], eval_method="lookup") for n in names])
        for names in products
    ]
    intercept = [FormulaicTerm([Factor("1", eval_method="literal")])] if has_intercept else []
    ordered = sorted(coded, key=lambda term: len(term.factors)) if by_degree else coded
    spec = ModelSpec(formula=Formula([*intercept, *ordered], _ordering="none"), na_action="ignore")
    rows = pd.DataFrame(index=range(len(columns_of(next(iter(values.values())))[0])))
    try:
        matrix: Any = spec.get_model_matrix(
            rows, context={neutral[n]: v for n, v in values.items()}
        )
    except Exception as error:
        raise FormulaError(
            f"Cannot code the regressors: {str(error).rstrip('.')}. Check the contrasts "
            "and levels given to C(); to leave a level's rows out, use subset=."
        ) from error
    design, names = Design([], [], []), list(values)
    for term, formulaic_term in zip(terms, coded, strict=True):
        for index in matrix.model_spec.term_indices[formulaic_term]:
            if any(
                f"{neutral[n]}[{at}]:" in f"{matrix.columns[index]}:"
                for n, at in references.items()
            ):
                design.references.append(len(design.columns))
            design.columns.append(matrix.iloc[:, index].to_numpy(float))
            design.names.append(
                re.sub(r"_factor(\d+)_", lambda m: names[int(m[1])], matrix.columns[index])
            )
            design.terms.append(term)
    return design
