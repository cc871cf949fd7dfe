"""From a formula and a frame to a specification and its complete observations."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import FormulaError, OptionError, warn
from ife.formula import design as designs
from ife.formula.evaluate import Evaluator, new_state
from ife.formula.syntax import Parts
from ife.formula.terms import Term, display, read_outcome, read_terms, tree, variables
from ife.inputs import columns as descriptions
from ife.inputs.additive import AdditivePart, check_effects, named_dimensions
from ife.inputs.effect_columns import refuse_idle_slopes
from ife.inputs.references import without_references
from ife.inputs.rows import (
    complete_rows,
    naming_dropped,
    read_offset,
    read_subset,
    read_weights,
    refuse_unplaced,
)
from ife.inputs.specification import Recipe, Role, Specification
from ife.panel import checks
from ife.panel.index import PanelIndex
from ife.panel.sample import Sample
from ife.panel.table import Table

# The modules that stand between the user's call and the reading of a formula.
OWN_FRAMES = ("ife.models", "ife.inputs")


@dataclass(frozen=True)
class Request:
    """The arguments of `from_formula` that say how to read the data."""

    unit: str | None = None
    time: str | None = None
    time_step: Any = None
    subset: Any = None
    weights: Any = None
    offsets: dict[str, Any] = field(default_factory=dict)
    context: Mapping[str, Any] = field(default_factory=dict)
    missing: str = "drop"


@dataclass(frozen=True)
class Source:
    """What is kept of the user's frame.

    Attributes:
        index: Its row labels.
        history: The columns from which `predict` builds lags; empty without lags.
    """

    index: pd.Index
    history: dict[str, pd.Series]


def callers_variables() -> Mapping[str, Any]:
    """The variables of the code that called the model."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(OWN_FRAMES):
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


def identify(table: Table, parts: Parts, request: Request) -> tuple[str, str]:
    """The unit and time columns: as given, else a two-level index, else the two effects."""
    for option, name in (("unit", request.unit), ("time", request.time)):
        if not (name is None or isinstance(name, str | int)):
            raise OptionError(f"`{option}` must be a column's name. Add the values to the data.")
    given = [None if name is None else str(name) for name in (request.unit, request.time)]
    for name in [*(n for e in parts.effects for n in e.crossed or [e.name]), *filter(None, given)]:
        table[name]
    effects = named_dimensions(table, parts.effects, given[0])
    levels = [level for level in table.levels if level]
    fits_index = len(table.levels) == len(levels) == 2 and set(effects) <= set(levels)
    pair = levels if fits_index else list(dict.fromkeys([*effects, *levels]))
    spare = [name for name in pair if name not in given]
    if given == [None, None] and (fits_index or len(effects) >= 2):
        given = list(pair[:2])
        if fits_index and effects[:1] == levels[1:]:
            checks.refuse_contrary_index(table[levels[0]], table[levels[1]], levels, effects)
    elif given.count(None) == 1 and spare and (len(spare) == 1 or len(effects) >= 2):
        given[given.index(None)] = spare[0]
    unit, time = given
    if unit is None or time is None:
        raise FormulaError(
            "Cannot tell which columns hold the unit and the time. Pass unit= and time=, as in "
            'unit="country", time="year", or give the data a two-level index.'
        )
    if unit == time:
        raise OptionError(f"{unit!r} cannot be both the unit and the time. Name two columns.")
    check_effects(parts.effects, unit, time)
    return unit, time


def _terms(
    parts: Parts, table: Table, taken: set[str], context: Mapping[str, Any]
) -> tuple[list[Term], dict[str, Role]]:
    """The terms in order, instruments last; and each one's role, by label."""
    terms: list[Term] = []
    roles: dict[str, Role] = {}
    pieces: list[tuple[str, Role]] = [
        (parts.regressors, "exogenous"),
        (parts.endogenous, "endogenous"),
        (parts.trailing, "exogenous"),
        (parts.instruments, "instrument"),
    ]
    asks_intercept, columns = False, [str(name) for name in table.frame.columns]
    for text, role in pieces:
        read, intercept = read_terms(text, parts.aliases, context, columns, taken)
        asks_intercept |= intercept
        for term in read:
            twin = next((t for t in terms if set(t.factors) == set(term.factors)), None)
            if twin and (roles[twin.label], role) != ("endogenous", "instrument"):
                raise FormulaError(
                    f"`{term.label}` is listed twice, as {roles[twin.label]} and as {role}. List "
                    "it once: exogenous regressors are their own instruments."
                )
            label = f"{term.label} (instrument)" if role == "instrument" else term.label
            terms.append(replace(term, label=label))
            roles[label] = role
    if asks_intercept and (terms or not parts.n_factors) and not (parts.effects or parts.mean):
        raise FormulaError(
            "The regressors never hold an intercept. Ask for it as an additive effect: `y ~ x | 1`."
        )
    return terms, roles


def read_index(
    table: Table, names: tuple[str, str], step: Any, codes: list[str], aliases: Mapping[str, str]
) -> PanelIndex:
    """Each row's place in the panel. `codes` are the formula's expressions."""
    units, times = table[names[0]], table[names[1]]
    index = PanelIndex(units, times, names, step)
    if not index.calendar.doubt:
        return index
    # A footer row may hold text where the period belongs.
    read = {aliases.get(name, name) for code in codes for name in variables(tree(code))}
    has_data = np.any([table[name].notna() for name in read & set(table) - set(names)], axis=0)
    return PanelIndex(units, times.where(np.broadcast_to(has_data, table.n_rows)), names, step)


def read(
    formula: str, parts: Parts, table: Table, request: Request
) -> tuple[Specification, Sample, Recipe, Source]:
    unit, time = identify(table, parts, request)
    outcome = read_outcome(parts.outcome, parts.aliases, request.context)
    taken = {unit, time, *(parts.aliases.get(name, name) for name in variables(tree(outcome)))}
    terms, roles = _terms(parts, table, taken, request.context)
    codes = list(dict.fromkeys(code for term in terms for code in term.factors))

    index = read_index(table, (unit, time), request.time_step, [outcome, *codes], parts.aliases)
    checks.warn_if_labels_clash(index.unit_labels)
    checks.warn_if_swapped(index.unit_labels, index.calendar)
    chosen = np.ones(table.n_rows, dtype=bool)
    if request.subset is None:
        checks.refuse_huge_grid(table.n_rows, index.unit_labels, index.calendar, 1 + len(terms))
    else:
        chosen = read_subset(table, request.subset, request.context)
    index.refuse_repeats(chosen & index.placed)

    evaluate = Evaluator(
        table,
        table.n_rows,
        lambda j: [index.lag_rows(j)],
        parts.aliases,
        request.context,
        new_state(),
    )
    y = designs.numeric(evaluate, outcome, "outcome")
    additive = AdditivePart(parts, table, evaluate, (unit, time), request.context)
    weights = read_weights(table, request.weights, chosen)
    offset = read_offset(table, request.offsets)
    given = {"weights": weights, "offset": offset}
    extras = additive.needed | {name: own for name, own in given.items() if own is not None}
    designs.unusable_rows(evaluate, codes)
    refuse_unplaced(table, index, evaluate, chosen)
    needed = [outcome, *codes, *additive.codes]
    usable, dropped = complete_rows(evaluate, needed, index, chosen, extras)

    positions = np.flatnonzero(usable)
    rows = slice(None) if usable.all() else positions
    sample = Sample(
        values=y[None, rows],
        units=index.units[rows],
        periods=index.periods[rows],
        rows=positions,
        unit_labels=index.unit_labels,
        calendar=index.calendar,
        slopes=np.empty((len(index.calendar.labels), 0)),
        dropped=dropped,
        weights=None if weights is None else weights[positions],
        offset=None if offset is None else offset[positions],
    ).compact()
    if index.used_lags and request.time_step is None:
        checks.warn_if_many_gaps(index.calendar)
    if index.calendar.caveat and (index.used_lags or time in additive.unit_slope_names):
        warn(index.calendar.caveat)
    levels = designs.learn_levels(evaluate, codes, rows)
    n_columns = designs.count_columns(evaluate, terms, levels)
    checks.refuse_huge_grid(sample.size, sample.unit_labels, sample.calendar, 1 + n_columns)
    design = designs.encode(evaluate, terms, levels, rows, bool(parts.effects or parts.mean))
    sample = replace(
        sample,
        values=np.array([sample.values[0], *design.columns]),
        slopes=additive.unit_slopes(sample),
        period_terms=additive.period_terms(sample),
    )
    with naming_dropped(dropped):
        refuse_idle_slopes(sample)

    name = display(outcome, parts.aliases)
    columns = descriptions.describe(evaluate, outcome, design, roles)
    numeric = [at for at, term in enumerate(design.terms) if not levels.keys() & set(term.factors)]
    columns = descriptions.with_lags_by_hand(columns, numeric, name, sample)
    columns = descriptions.with_hidden_feedback(columns, evaluate, outcome, sample)
    vanished = dict.fromkeys(term.label for term in terms if term not in design.terms)
    specification = Specification(
        formula=formula,
        outcome=name,
        columns=tuple(columns),
        unit=unit,
        time=time,
        n_factors=parts.n_factors,
        unit_effects=additive.has_unit_effects,
        period_effects=additive.has_period_effects,
        mean=parts.mean and not parts.effects,
        slopes=additive.unit_slope_names,
        period_terms=tuple(term.words for term in sample.period_terms),
        removed=tuple(
            (label, "it has a single level, or earlier terms span it") for label in vanished
        ),
    )
    if design.references:
        specification, sample = without_references(specification, sample, design.references)
    recipe = Recipe(
        terms=tuple(term for term in terms if roles[term.label] != "instrument"),
        aliases=parts.aliases,
        levels=levels,
        state=evaluate.state,
        context=evaluate.used_context,
        time_step=request.time_step,
        offset={option: v if isinstance(v, str) else None for option, v in request.offsets.items()},
        pooled=tuple(evaluate.pooled),
        slopes=tuple(term for own in additive.expressions.values() for term in own),
    )
    history = {}
    if index.used_lags:
        kept = evaluate.used_columns | {unit: table[unit], time: table[time]}
        history = {key: column.copy() for key, column in kept.items()}
    return specification, sample, recipe, Source(table.frame.index, history)
