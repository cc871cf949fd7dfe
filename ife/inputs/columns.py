"""Describing each regressor: whose lag it is, and whether past errors feed back into it."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ife.errors import FormulaError
from ife.formula.design import Design
from ife.formula.evaluate import Evaluator
from ife.formula.terms import display, lag_call, split_lag, tree, variables
from ife.inputs.specification import Column, Role
from ife.panel.lags import find_lags
from ife.panel.sample import Sample


def _reads(evaluate: Evaluator, nodes: Sequence[ast.AST]) -> set[str]:
    names = {evaluate.aliases.get(name, name) for node in nodes for name in variables(node)}
    return names & evaluate.used_columns.keys()


def describe(
    evaluate: Evaluator, outcome: str, design: Design, roles: Mapping[str, Role]
) -> list[Column]:
    """The columns as the formula describes them. `roles` goes by term label."""
    outcome_base, outcome_order = split_lag(outcome)
    # Past values of these variables carry past errors.
    carriers = [("outcome", _reads(evaluate, [tree(outcome)]))] + [
        ("endogenous", _reads(evaluate, [tree(code) for code in term.factors]))
        for term in design.terms
        if roles[term.label] == "endogenous"
    ]
    columns = []
    for name, term in zip(design.names, design.terms, strict=True):
        trees = [tree(code) for code in term.factors]
        source, order = name, 0
        if len(trees) == 1:
            base, order = split_lag(term.factors[0])
            level = name.removeprefix(display(term.factors[0], evaluate.aliases))
            source = display(base, evaluate.aliases) + level
            if base == outcome_base:
                source, order = display(outcome, evaluate.aliases), order - outcome_order
                if not order:
                    raise FormulaError(
                        f"`{name}` is the outcome itself, which cannot be on both sides of the "
                        "formula. Its lags start at 1."
                    )
        lagged = [node for root in trees for node in ast.walk(root) if lag_call(node)]
        past = _reads(evaluate, lagged)
        feedback = next((kind for kind, carrier in carriers if carrier and carrier <= past), "")
        if source == display(outcome, evaluate.aliases):
            feedback = "outcome"
        reads = tuple(sorted(_reads(evaluate, trees)))
        role = roles[term.label]
        columns.append(
            Column(name, term.label, role, source, order, 1.0, reads, feedback, term.also)
        )
    return columns


def _merged(
    columns: list[Column], later: Column, earlier: Column, order: int, scale: float
) -> list[Column]:
    """`later` is `scale` times a lag of `earlier`, so its lags are lags of `earlier`'s source."""
    feedback = earlier.feedback or "endogenous" * (earlier.role == "endogenous")
    return [
        replace(
            column,
            source=earlier.source,
            order=column.order - later.order + earlier.order + order,
            scale=column.scale / later.scale * earlier.scale * scale,
            feedback=feedback or column.feedback,
        )
        if column.source == later.source
        else column
        for column in columns
    ]


def with_lags_by_hand(
    columns: list[Column], candidates: Sequence[int], outcome: str, sample: Sample
) -> list[Column]:
    """The columns, with those among `candidates` marked that were lagged outside the formula."""
    open_ones = [at for at in candidates if columns[at].source != outcome]
    if not open_ones:
        return columns
    if len(open_ones) < len(columns):
        sample = replace(sample, values=sample.values[[0, *(at + 1 for at in open_ones)]])
    itself, columns = (
        Column(outcome, outcome, "exogenous", outcome, feedback="outcome"),
        list(columns),
    )
    for variable, source, order, scale in sorted(find_lags(sample), key=lambda lag: lag[1]):
        later = columns[open_ones[variable - 1]]
        earlier = columns[open_ones[source - 1]] if source else itself
        if np.isnan(scale):
            columns[open_ones[variable - 1]] = replace(later, feedback="outcome")
        elif later.source not in (earlier.source, outcome):
            columns = _merged(columns, later, earlier, order, scale)
    return columns


def with_hidden_feedback(
    columns: list[Column], evaluate: Evaluator, outcome: str, sample: Sample
) -> list[Column]:
    """The columns, marked where they read a lag, built by hand, of the column behind the outcome.

    That is so for `lag:group`, and for `diff(y) ~ lag`.
    """
    behind, name = sorted(_reads(evaluate, [tree(outcome)])), display(outcome, evaluate.aliases)
    unseen = [c for c in columns if not c.feedback and (behind != [name] or c.reads != (c.name,))]
    values = {
        read: evaluate.used_columns[read].to_numpy()[sample.rows]
        for read in [*behind, *(read for column in unseen for read in column.reads)]
        if unseen and evaluate.used_columns[read].dtype.kind == "f"
    }
    values = {read: column for read, column in values.items() if np.isfinite(column).all()}
    if len(values) < 2 or [next(iter(values))] != behind:
        return columns
    found = find_lags(replace(sample, values=np.array(list(values.values()))))
    lags = {list(values)[variable] for variable, source, _, _ in found if not source}
    return [replace(c, feedback="outcome") if lags & set(c.reads) else c for c in columns]
