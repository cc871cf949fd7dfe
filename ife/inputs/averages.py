"""Each variable's mean by period, over the rows that have it and the outcome."""

import copy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ife.formula import design as designs
from ife.formula.evaluate import Evaluator
from ife.formula.terms import current_variables, display, read_outcome, split_lag, tree
from ife.inputs.additive import expression_values
from ife.inputs.effect_columns import SlopeBasis
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Request, read_index
from ife.inputs.rows import numbers_from
from ife.inputs.specification import Recipe, Specification
from ife.panel.calendar import Calendar
from ife.panel.index import PanelIndex
from ife.panel.table import Table
from ife.solvers.grids.components import orthogonal_to
from ife.solvers.grids.projection import project
from ife.solvers.problem import Array


@dataclass(frozen=True)
class Averages:
    """The outcome's, the regressors', and those of the variables that the formula lags.

    Attributes:
        calendar: All periods of the data.
        means: By name, (T,), in units of the variable's own spread; NaN where no row has it.
        counts: By name, (T,). The rows behind each mean.
        n_periods: How many periods of the subset have the outcome.
        net_means: `means`, net of the units' own effects, for the variables where that matters.
            None in results that were saved before 0.3.0.
    """

    calendar: Calendar
    means: dict[str, Array]
    counts: dict[str, Array]
    n_periods: int
    net_means: dict[str, Array] | None = None

    def at(self, name: str, lag: int, periods: Calendar, net: bool) -> tuple[Array, Array]:
        """The means and the counts `lag` steps before each of the given periods."""
        places = self.calendar.labels.get_indexer(periods.labels)
        if lag:
            positions = self.calendar.require("A lag of the averages")
            places = pd.Index(positions).get_indexer(positions[places] - lag)
        means = self.means | (self.net_means or {}) if net else self.means
        return np.append(means[name], np.nan)[places], np.append(self.counts[name], 0)[places]


@dataclass(frozen=True, kw_only=True)
class AveragedSpecification(Specification):
    """A specification with its averages, which stay as they are when rows are left out.

    Attributes:
        dropped_units: The reason for each unit that was left out whole.
    """

    averages: Averages = field(compare=False)
    dropped_units: pd.Series = field(compare=False)


def _variables(
    spec: Specification, recipe: Recipe, evaluate: Evaluator, outcome: str
) -> dict[str, Array]:
    """Each variable on all rows of the data; not finite where a row lacks it."""
    found = {spec.outcome: designs.numeric(evaluate, outcome, "outcome")}
    unseen = designs.unseen_levels(evaluate, recipe.levels)
    design = designs.encode(evaluate, recipe.terms, recipe.levels, slice(None), True)
    sources = {column.source for column in spec.columns}
    for name, term, values in zip(design.names, design.terms, design.columns, strict=True):
        lacking = designs.unusable_rows(evaluate, term.factors)[0]
        for code in unseen.keys() & set(term.factors):
            lacking[unseen[code].index] = True
        found[name] = np.where(lacking, np.nan, values)
        base = split_lag(term.factors[0])[0]
        source = display(base, recipe.aliases)
        if len(term.factors) == 1 and source in sources - found.keys():
            found[source] = designs.numeric(evaluate, base, "regressor")
    return {name: found[name] for name in found if name in {spec.outcome, *spec.names, *sources}}


def _standardised(values: Array) -> Array:
    """A large level widens the scale, so that its rounding error never passes for variation."""
    return (values - values.mean()) / (values.std() + 1e-5 * abs(values.mean()) or 1.0)


def _unit_terms(
    spec: Specification, recipe: Recipe, evaluate: Evaluator, table: Table, index: PanelIndex
) -> Array:
    """What each unit has its own coefficient on, in all periods of the data; NaN where unknown."""
    by_row = expression_values(evaluate, recipe.slopes) if recipe.slopes else {}
    columns = [np.ones(len(index.calendar.labels))]
    for name in spec.slopes:
        if name == spec.time:
            columns.append(index.calendar.positions)
            continue
        values = pd.Series(by_row[name] if name in by_row else numbers_from(table[name], name))
        columns.append(values.groupby(index.periods).median().reindex(range(len(columns[0]))))
    return np.column_stack(columns)


def _net_means(
    values: Array, units: Array, periods: Array, terms: Array, inside: Array
) -> Array | None:
    """The period effects beside each unit's own terms. None where plain means are the same.

    Only the periods flagged in `inside` have a say in the units' terms.
    """
    is_known = np.isfinite(terms.sum(axis=1))[periods]
    seen, periods = np.unique(periods[is_known], return_inverse=True)
    units, values = pd.factorize(units[is_known])[0], values[is_known]
    if not len(values) or len(values) == (units.max() + 1) * len(seen):
        return None
    grid, mask = np.zeros((2, units.max() + 1, len(seen)))
    grid[units, periods], mask[units, periods] = values - values.mean(), 1
    basis = SlopeBasis.of(terms[seen, 1:]).columns
    basis = basis[:, basis.any(axis=0)]
    found = project(
        grid[None], mask * np.where(inside[seen], 1.0, 1e-9), basis, np.ones((len(mask), 1))
    )
    effects = orthogonal_to(found.period_coefficients[0], basis)[:, 0]
    spread = np.sqrt(effects.var() + np.sum(found.residuals**2) / len(values))
    means = np.full(len(terms), np.nan)
    means[seen] = effects / (spread + 1e-5 * np.abs(values).mean() or 1.0)
    return means


def with_averages(
    prepared: Prepared, recipe: Recipe, outcome_text: str, table: Table, request: Request
) -> AveragedSpecification:
    """The averages are the subset's. In a period outside it, they are those of its units."""
    spec, sample, context = prepared.spec, prepared.sample, request.context
    outcome = read_outcome(outcome_text, recipe.aliases, context)
    codes = [outcome, *(code for term in recipe.terms for code in term.factors)]
    index = read_index(table, (spec.unit, spec.time), recipe.time_step, codes, recipe.aliases)
    state = copy.deepcopy(recipe.state)
    evaluate = Evaluator(
        table, table.n_rows, lambda j: [index.lag_rows(j)], recipe.aliases, context, state
    )
    chosen = index.placed.copy()
    if request.subset is not None:
        chosen &= table.chosen_rows(request.subset, context)
    inside = np.isin(np.arange(len(index.calendar.labels)), index.periods[chosen])
    beyond = ~inside[index.periods]
    counted = chosen | (index.placed & beyond & np.isin(index.units, index.units[chosen]))

    # A row without the outcome is left out as if by `subset`.
    for name in current_variables(tree(outcome)):
        if (name := recipe.aliases.get(name, name)) in table:
            counted &= table[name].notna().to_numpy()

    means, counts, net_means, size = {}, {}, {}, len(index.calendar.labels)
    terms = _unit_terms(spec, recipe, evaluate, table, index)
    with np.errstate(invalid="ignore"):
        for name, values in _variables(spec, recipe, evaluate, outcome).items():
            rows = counted & np.isfinite(values)
            units, periods = index.units[rows], index.periods[rows]
            counts[name] = np.bincount(periods, minlength=size)
            means[name] = np.bincount(periods, _standardised(values[rows]), size) / counts[name]
            if (net := _net_means(values[rows], units, periods, terms, inside)) is not None:
                net_means[name] = net
    n_periods = np.count_nonzero(counts[spec.outcome][np.unique(index.periods[chosen])])

    # A unit that is gone is listed under the reason that took its last rows.
    reasons = np.full(len(index.unit_labels), "", dtype=object)
    for reason, rows in sample.dropped.items():
        reasons[index.units[rows[chosen[rows]]]] = reason
    reasons[index.units[sample.rows]] = ""
    return AveragedSpecification(
        **vars(spec),
        averages=Averages(index.calendar, means, counts, int(n_periods), net_means),
        dropped_units=pd.Series(reasons, index.unit_labels)[reasons != ""],
    )
