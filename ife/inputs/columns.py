"""Describing each regressor: whose lag it is, and whether past errors feed back into it."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ife.errors import FormulaError
from ife.formula.design import Design
from ife.formula.evaluate import Evaluator
from ife.formula.syntax import quoted
from ife.formula.terms import display, lag_call, split_lag, tree
from ife.inputs import lag_algebra
from ife.inputs.lag_algebra import Mix, as_mix, as_parts
from ife.inputs.reduction import Reducer, reduce_columns
from ife.inputs.specification import Column, Role
from ife.panel.differences import find_accumulators, find_differences, is_continuous
from ife.panel.lags import find_lags
from ife.panel.sample import Sample


def _on_one_variable(left: Mix, right: list[Mix]) -> tuple[Mix, list[Mix]]:
    """Both sides, with an outcome such as `diff(y) - diff(x)` as lags of one variable, `y - x`."""
    names = lag_algebra.sources(left)
    if len(names) == 1:
        return left, right
    factor = lag_algebra.common_factor([lag_algebra.only(left, [name]) for name in names], "")
    core: Mix = {}
    for name in names:
        divisor = lag_algebra.substituted(factor, "", {(name, 0): 1.0})
        core |= lag_algebra.in_terms_of(lag_algebra.only(left, [name]), divisor, name) or {}
    label = f"I({lag_algebra.spelt(core)})"

    def restated(mix: Mix) -> Mix:
        lags = lag_algebra.in_terms_of(lag_algebra.only(mix, names), core, label)
        return lags | {key: mix[key] for key in mix if key[0] not in names} if lags else mix

    return restated(left), [restated(mix) for mix in right]


def describe(
    evaluate: Evaluator, outcome: str, design: Design, roles: Mapping[str, Role]
) -> list[Column]:
    """The columns as the formula describes them. `roles` goes by term label."""
    outcome_base, outcome_order = split_lag(outcome)
    reducer = Reducer(evaluate)
    written, behind = reducer.mix(tree(outcome)), reducer.columns_in(tree(outcome))
    left, right = _on_one_variable(written, reduce_columns(reducer, design, written))
    level, leading = lag_algebra.sources(left)[0], max(written, key=lambda key: written[key] > 0)
    # Past values of these variables carry past errors.
    carriers = [("outcome", behind)] + [
        ("endogenous", reducer.columns_in(*map(tree, term.factors)))
        for term in design.terms
        if roles[term.label] == "endogenous"
    ]
    columns = []
    for name, term, mix in zip(design.names, design.terms, right, strict=True):
        trees = [tree(code) for code in term.factors]
        source, order = name, 0
        if len(trees) == 1:
            base, order = split_lag(term.factors[0])
            suffix = name.removeprefix(display(term.factors[0], evaluate.aliases))
            source = display(base, evaluate.aliases) + suffix
            if base == outcome_base:
                source, order = display(outcome, evaluate.aliases), order - outcome_order
                if not order:
                    raise FormulaError(
                        f"`{name}` is the outcome itself, which cannot be on both sides of the "
                        "formula. Its lags start at 1."
                    )
        lagged = [node for root in trees for node in ast.walk(root) if lag_call(node)]
        past = reducer.columns_in(*lagged)
        feedback = next((kind for kind, carrier in carriers if carrier and carrier <= past), "")
        if any(key[0] == level or (key[0] == leading[0] and key[1] > leading[1]) for key in mix):
            feedback = "outcome"
            others = [reducer.reads[other] for other in lag_algebra.sources(mix) if other != level]
            if any(behind <= reads for reads in others):  # as in I(L(y) + L(y)**2)
                mix = {(name, 0): 1.0}
        reads = tuple(sorted(reducer.columns_in(*trees)))
        column = Column(
            name=name,
            term=term.label,
            role=roles[term.label],
            source=source,
            order=order,
            reads=reads,
            feedback=feedback,
            also=term.also,
            parts=as_parts(mix),
            left=as_parts(left),
        )
        columns.append(column)
    return columns


def _related(columns: list[Column], one: Mix, other: Mix) -> list[Column]:
    """The columns, with one variable fewer because the two mixes are equal in the data."""
    relation = lag_algebra.total([one, lag_algebra.lagged(other, 0, -1)])
    level = columns[0].left[0][0]
    for source in sorted(lag_algebra.sources(relation), key=lambda name: name == level):
        value = lag_algebra.solved(relation, source)
        if value and (source != level or len(lag_algebra.sources(value)) == 1):
            return _rewritten(columns, source, value)
    return columns


def _rewritten(columns: list[Column], source: str, value: Mix) -> list[Column]:
    left = lag_algebra.substituted(as_mix(columns[0].left), source, value)
    right = [lag_algebra.substituted(column.mix, source, value) for column in columns]
    return [
        replace(
            column,
            parts=as_parts(mix),
            left=as_parts(left),
            feedback="outcome"
            if lag_algebra.only(mix, lag_algebra.sources(left))
            else column.feedback,
        )
        for column, mix in zip(columns, right, strict=True)
    ]


def _with_differences(columns: list[Column], rows: list[int], sample: Sample) -> list[Column]:
    """The columns, restated where one of them, or the outcome, is the change in another."""

    def mix_of(variable: int) -> Mix:
        return columns[variable - 1].mix if variable else as_mix(columns[0].left)

    variables = [0, *(at + 1 for at in rows)]
    # A variable whose changes the formula spells out needs no search.
    unknown = [at for at in variables if not at or len(mix_of(at)) == 1]
    for variable, level, order, span, scale in find_differences(sample, unknown, variables):
        ends = [
            lag_algebra.lagged(mix_of(level), *end)
            for end in ((order, scale), (order + span, -scale))
        ]
        change = lag_algebra.total(ends)
        is_ahead = any(own < 0 for _, own in change)
        if is_ahead and not is_continuous(sample.values[variable]):
            continue  # a dummy for the period before an event is no reason to move the event
        columns = _related(columns, mix_of(variable), change)
        source, first = min(mix_of(variable), key=lambda key: key[1])
        if is_ahead and first < 0:  # the level was lagged by hand too
            columns = _rewritten(columns, source, {(f"L({source},{first})", -first): 1.0})
    return columns


def _with_accumulators(columns: list[Column], rows: list[int], sample: Sample) -> list[Column]:
    """The columns, restated or at least marked where one holds the outcome's past among others."""
    unseen = [at + 1 for at in rows if not columns[at].feedback]
    others = [at + 1 for at in sorted({*rows, *(at for at, c in enumerate(columns) if c.feedback)})]
    for variable, weights in find_accumulators(sample, unseen, others):
        every, own = [as_mix(columns[0].left), *(c.mix for c in columns)], columns[variable - 1]
        terms = [lag_algebra.lagged(every[at], 0, weight) for at, weight in weights.items()]
        relation = lag_algebra.total([*terms, lag_algebra.lagged(own.mix, -1, -1)])
        source, *more = lag_algebra.sources(own.mix)
        if own.feedback or more or not lag_algebra.only(relation, [source]):
            continue
        if value := lag_algebra.solved(relation, source):
            columns = _rewritten(columns, source, value)
        else:
            columns = [replace(c, feedback="outcome") if c is own else c for c in columns]
    return columns


def _merged(
    columns: list[Column], later: Column, earlier: Column, order: int, scale: float
) -> list[Column]:
    """`later` is `scale` times a lag of `earlier`, so its lags are lags of `earlier`'s source."""
    feedback = earlier.feedback or ("endogenous" if earlier.role == "endogenous" else "")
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
    whole = sample
    if len(open_ones) < len(columns):
        sample = replace(sample, values=sample.values[[0, *(at + 1 for at in open_ones)]])
    columns = list(columns)
    for variable, source, order, scale in sorted(find_lags(sample), key=lambda lag: lag[1]):
        later = columns[open_ones[variable - 1]]
        itself = Column(
            outcome, outcome, "exogenous", outcome, feedback="outcome", parts=later.left
        )
        earlier = columns[open_ones[source - 1]] if source else itself
        if np.isnan(scale):
            columns[open_ones[variable - 1]] = replace(later, feedback="outcome")
        elif later.source not in (earlier.source, outcome):
            columns = _merged(columns, later, earlier, order, scale)
            columns = _related(columns, later.mix, lag_algebra.lagged(earlier.mix, order, scale))
    return _with_accumulators(_with_differences(columns, open_ones, whole), open_ones, whole)


def with_hidden_feedback(
    columns: list[Column], evaluate: Evaluator, outcome: str, sample: Sample
) -> list[Column]:
    """The columns, marked where they read a lag, built by hand, of the column behind the outcome.

    That is so for `lag:group`, and for `diff(y) ~ I(lag - x)`.
    """
    reducer, name = Reducer(evaluate), display(outcome, evaluate.aliases)
    behind = sorted(reducer.columns_in(tree(outcome)))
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
    names = list(values)
    for variable, source, order, scale in found:
        if not source:
            read = names[variable]
            columns = [replace(c, feedback="outcome") if read in c.reads else c for c in columns]
            if not np.isnan(scale):
                columns = _rewritten(columns, quoted(read), {(quoted(names[0]), order): scale})
    return columns
