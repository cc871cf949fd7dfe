"""The linear index on new rows."""

import ast
import copy
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, FormulaError, OptionError, listing, warn
from ife.estimators.fit import AnyFit
from ife.estimators.structure import Structure
from ife.formula import design as designs
from ife.formula.evaluate import Evaluator, LagRows
from ife.formula.terms import current_variables, display, lag_call, tree, variables
from ife.formula.values import plain
from ife.inputs.prepared import Facts
from ife.inputs.rows import read_offset
from ife.inputs.specification import Recipe, Specification
from ife.panel.calendar import factorize, read_calendar
from ife.panel.index import PanelIndex
from ife.panel.table import Table
from ife.solvers.problem import Array


def _stack(*columns: pd.Series) -> pd.Series:
    """Columns end to end. Ordered categories keep their order where the labels allow it."""
    columns = tuple(column for column in columns if len(column)) or columns[:1]
    for column in columns:
        if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            stacked = pd.concat([c.astype(object) for c in columns], ignore_index=True)
            if stacked.dropna().isin(column.cat.categories).all():
                return stacked.astype(column.dtype)
    if len({str(column.dtype) for column in columns}) > 1:
        columns = tuple(column.astype(object) for column in columns)
    return pd.concat(columns, ignore_index=True)


def _positions(codes: np.ndarray, n_new: int) -> np.ndarray:
    """Where the first `n_new` codes stand among the rest, or −1."""
    return pd.Index(codes[n_new:]).get_indexer(codes[:n_new])


def _warn_unseen(what: str, values: pd.Series) -> None:
    if len(values):
        warn(
            f"{len(values):,} predictions are NaN: the fit has not seen {what} = "
            f"{listing(values.drop_duplicates(), 3)}."
        )


@dataclass(frozen=True)
class Predictor:
    """A fitted model, as far as predictions need it."""

    spec: Specification
    recipe: Recipe
    history: Mapping[str, pd.Series]
    facts: Facts
    params: Array
    structure: Structure

    def index(self, new: Table, offsets: Mapping[str, Any], context: Mapping[str, Any]) -> Array:
        """x′β plus the unobserved part and any offset, for each new row."""
        if not new.n_rows:
            return np.empty(0)
        return self._regression(new, context) + self._unobserved(new) + self._offset(new, offsets)

    def _offset(self, new: Table, given: Mapping[str, Any]) -> Array | float:
        offsets = self.recipe.offset | {k: v for k, v in given.items() if v is not None}
        for option, values in offsets.items():
            if values is None:
                raise OptionError(f"The fit had an array as {option}. Pass predict({option}=…).")
        offset = read_offset(new, offsets)
        return 0.0 if offset is None else offset

    def _unobserved(self, new: Table) -> Array:
        spec, facts = self.spec, self.facts
        unit_codes = factorize(_stack(new[spec.unit], pd.Series(facts.unit_labels)))[0]
        times = _stack(new[spec.time], pd.Series(facts.calendar.labels))
        units = _positions(unit_codes, new.n_rows)
        periods = _positions(read_calendar(times, spec.time, None)[0], new.n_rows)
        values = self.structure.at(units, periods, facts.slopes)
        for name, positions, matters in (
            (spec.unit, units, spec.n_factors or spec.unit_effects),
            (spec.time, periods, spec.n_factors or spec.period_effects or spec.slopes),
        ):
            if matters:
                values[positions < 0] = np.nan
                _warn_unseen(name, new[name][positions < 0].dropna())
        return values

    def _lag_rows(self, new: Table, n_stored: int) -> LagRows:
        """Lags among the new rows followed by the stored ones. The new ones come first."""
        spec, calendar, empty = self.spec, self.facts.calendar, pd.Series([])

        known = pd.Series(calendar.labels)
        units = _stack(new[spec.unit], self.history.get(spec.unit, empty))
        units = units.convert_dtypes() if units.dtype.kind in "iu" else units

        def panel_with(new_times: pd.Series) -> PanelIndex:
            # The fit's periods join in without a unit, so that the step is read as it was then.
            times = _stack(new_times, self.history.get(spec.time, empty), known)
            names, step = (spec.unit, spec.time), self.recipe.time_step
            if calendar.step.endswith("category") and isinstance(times.dtype, pd.CategoricalDtype):
                # The fit counted categories, whatever their labels say.
                times, step = times.cat.codes.where(times.notna()), step or 1
            index = PanelIndex(units.reindex(times.index), times, names, step)
            placed = index.calendar.require("A lag")[index.periods[-len(known) :]]
            if not np.array_equal(np.diff(placed), np.diff(calendar.positions)):
                raise DataError(f"New values of {spec.time!r} lie between the fit's periods.")
            return index

        @cache
        def panel() -> PanelIndex:
            try:
                return panel_with(new[spec.time])
            except DataError:  # periods that are off the fit's calendar have no lags
                seen = new[spec.time].isin(_stack(self.history.get(spec.time, empty), known))
                return panel_with(new[spec.time].where(seen))

        parts = slice(0, new.n_rows), slice(new.n_rows, new.n_rows + n_stored)
        return lambda order: [panel().lag_rows(order, part)[: parts[1].stop] for part in parts]

    def _regression(self, new: Table, context: Mapping[str, Any]) -> Array:
        recipe, n_stored = self.recipe, len(self.history.get(self.spec.unit, ()))
        codes = [code for term in recipe.terms for code in term.factors]
        for pooled in recipe.pooled:
            if any(pooled in code for code in codes):
                raise FormulaError(
                    f"`{display(pooled, recipe.aliases)}` depends on the other rows, so on new "
                    "data it would be another regressor. Use center() or scale(), or build it as "
                    "a column."
                )
        for name in {n for code in codes for n in current_variables(tree(code))}:
            if (name := recipe.aliases.get(name, name)) in self.history:
                new[name]  # only lags can come from the stored data
        columns = {}
        for name in {n for code in codes for n in variables(tree(code))}:
            name = recipe.aliases.get(name, name)
            if name in new or name in self.history:
                own = plain(new[name]) if name in new else pd.Series(np.nan, range(new.n_rows))
                columns[name] = _stack(own, self.history.get(name, own[:0]))
        evaluate = Evaluator(
            ChainMap(columns, new),  # type: ignore[arg-type]
            new.n_rows + n_stored,
            self._lag_rows(new, n_stored),
            recipe.aliases,
            ChainMap(recipe.context, context),  # type: ignore[arg-type]
            copy.deepcopy(recipe.state),
        )

        missing, infinite = designs.unusable_rows(evaluate, codes)
        usable = ~np.any([missing, *infinite.values()], axis=0)[: new.n_rows]
        if (
            not self.history
            and not usable.all()
            and any(map(lag_call, (n for c in codes for n in ast.walk(tree(c)))))
        ):
            warn("Some predictions are NaN: after remove_data(), lags come from the new rows only.")
        levels = {code: recipe.levels[code] for code in codes if code in recipe.levels}
        for code in set(codes) - levels.keys():
            if designs.is_categorical(evaluate(code)):
                designs.numeric(evaluate, code, "regressor")
        for code, unseen in designs.unseen_levels(evaluate, levels).items():
            unseen = unseen[unseen.index < new.n_rows]
            usable[unseen.index] = False
            _warn_unseen(display(code, recipe.aliases), unseen)

        values, rows = np.full(new.n_rows, np.nan), np.flatnonzero(usable)
        if len(rows):
            design = designs.encode(evaluate, recipe.terms, levels, rows, self.spec.has_effects)
            by_name = dict(zip(design.names, design.columns, strict=True))
            parts = zip(self.spec.names, self.params, strict=True)
            values[rows] = sum(by_name[name] * coefficient for name, coefficient in parts)
        return values


def fitted_index(fit: AnyFit) -> Array:
    """x′β plus the unobserved part and any offset, on the rows that were fitted."""
    sample = fit.prepared.sample
    index = fit.params @ sample.values[1 : 1 + len(fit.params)]
    index += fit.structure.at(sample.units, sample.periods, sample.slopes)
    return index if sample.offset is None else index + sample.offset


def predict_index(
    fit: AnyFit,
    recipe: Recipe,
    history: Mapping[str, pd.Series],
    new: Table,
    offsets: Mapping[str, Any],
    context: Mapping[str, Any],
) -> pd.Series:
    """The same on new rows."""
    predictor = Predictor(fit.spec, recipe, history, fit.facts, fit.params, fit.structure)
    return pd.Series(predictor.index(new, offsets, context), new.frame.index)
