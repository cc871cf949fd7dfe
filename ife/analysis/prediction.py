"""The linear index on new rows."""

import ast
import copy
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, FormulaError, OptionError, listing, warn
from ife.estimators.shared.fit import AnyFit
from ife.formula import design as designs
from ife.formula.evaluate import Evaluator, LagRows
from ife.formula.terms import current_variables, display, lag_call, tree, variables
from ife.formula.values import plain
from ife.inputs.additive import expression_values, group_codes
from ife.inputs.rows import numbers_from, read_offset
from ife.inputs.specification import Recipe
from ife.panel.calendar import factorize, read_calendar
from ife.panel.index import PanelIndex
from ife.panel.period_terms import PeriodTerm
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


class Predictor:
    """A fitted model, as far as predictions need it."""

    def __init__(self, fit: AnyFit, recipe: Recipe, history: Mapping[str, pd.Series]) -> None:
        self.spec, self.facts, self.params = fit.spec, fit.facts, fit.params
        self.structure, self.recipe, self.history = fit.structure, recipe, history

    def index(
        self, new: Table, offsets: Mapping[str, Any], context: Mapping[str, Any]
    ) -> pd.Series:
        """x′β plus the unobserved part and any offset, for each new row."""
        if not new.n_rows:
            return pd.Series(np.empty(0), new.frame.index)
        usable, columns = self.regressors(new, context)
        known = np.where(usable, self.params @ columns, np.nan) + self._offset(new, offsets)
        return pd.Series(known + self._unobserved(new, context), new.frame.index)

    def _offset(self, new: Table, given: Mapping[str, Any]) -> Array | float:
        offsets = self.recipe.offset | {k: v for k, v in given.items() if v is not None}
        for option, values in offsets.items():
            if values is None:
                raise OptionError(f"The fit had an array as {option}. Pass predict({option}=…).")
        offset = read_offset(new, offsets)
        return 0.0 if offset is None else offset

    def cells(
        self, new: Table, context: Mapping[str, Any]
    ) -> tuple[Array, Array, list[PeriodTerm]]:
        """Each row's unit and period among the fit's, or −1; and its groups and slopes."""
        spec, facts = self.spec, self.facts
        unit_codes = factorize(_stack(new[spec.unit], pd.Series(facts.unit_labels)))[0]
        times = _stack(new[spec.time], pd.Series(facts.calendar.labels))
        units = _positions(unit_codes, new.n_rows)
        periods = _positions(read_calendar(times, spec.time, None)[0], new.n_rows)
        variables = self._slope_variables(new, context)
        terms = [self._on_rows(term, new, units, variables) for term in self.structure.terms]
        return units, periods, terms

    @property
    def has_period_parameters(self) -> bool:
        return bool(self.structure.factors.shape[1] or self.spec.period_effects)

    def unit_slopes(self, new: Table, periods: Array, context: Mapping[str, Any]) -> Array:
        """Each row's variables with a slope by unit, (rows, S): as given, or else its period's."""
        spec, variables = self.spec, self._slope_variables(new, context)
        fitted = np.vstack([self.facts.slopes, np.full(len(spec.slopes), np.nan)])[periods]
        rows = fitted.copy()
        for column, name in zip(rows.T, spec.slopes, strict=True):
            if name != spec.time:
                given = variables.get(name, column)
            else:
                given = self._trend(new) if (periods < 0).any() else column
            column[np.isfinite(given)] = given[np.isfinite(given)]
        if not self.has_period_parameters:
            return rows
        least = 1e-6 * self.facts.slopes.std(axis=0)
        changed = ~np.isclose(rows, fitted, rtol=1e-7, atol=least) & (periods >= 0)[:, None]
        for row, at in np.argwhere(changed)[:1]:
            raise DataError(
                f"In row {new.label(row)}, {spec.slopes[at]!r} is not what it was for {spec.time} "
                f"= {new[spec.time].iloc[row]} in the fit, and that period's effects and factors "
                "hold only with that value. Restore it, or drop the column."
            )
        return fitted

    def _trend(self, new: Table) -> Array:
        """Each row's place on the fit's calendar, carried on beyond its ends; NaN if it is off."""
        index, origin = self._panel(new), self.facts.calendar.positions[0]
        places = np.append(index.calendar.require("A unit trend"), np.nan)[index.periods]
        return places[: new.n_rows] - places[-len(self.facts.calendar.labels)] + origin

    def _unobserved(self, new: Table, context: Mapping[str, Any]) -> Array:
        spec, (units, periods, terms) = self.spec, self.cells(new, context)
        structure, slopes = self.structure, self.facts.slopes
        own = self.unit_slopes(new, periods, context)
        if spec.slopes and not self.has_period_parameters:  # each row is then a period of its own
            structure, slopes = structure.on_periods(len(own)), own
            periods = np.where(np.isnan(own).any(axis=1), -1, np.arange(len(own)))
        values = structure.at(units, periods, slopes, terms)
        undetermined = structure.is_undetermined(units, periods, slopes, terms)
        for term in terms:
            values[term.groups < 0], undetermined[term.groups < 0] = np.nan, False
        for name, positions, matters in (
            (spec.unit, units, spec.n_factors or spec.unit_effects),
            (spec.time, periods, spec.n_factors or spec.period_effects or spec.slopes),
        ):
            if matters:
                values[positions < 0], undetermined[positions < 0] = np.nan, False
                _warn_unseen(name, new[name][positions < 0].dropna())
        if undetermined.any():
            values[undetermined] = np.nan
            warn(
                f"{undetermined.sum():,} predictions are NaN, such as row "
                f"{new.label(undetermined.argmax())}: the sample does not determine their effects "
                f"({spec.effects_in_words}), as where a group is not observed in a period, or no "
                "observed cells link the unit to the period."
            )
        return values

    def _slope_variables(self, new: Table, context: Mapping[str, Any]) -> dict[str, Array]:
        """Those variables with a slope in each period or unit that the new rows give."""
        recipe = self.recipe
        names = {name for term in self.structure.terms for name in term.slope_names}
        names |= set(self.spec.slopes) - {self.spec.time}
        found = {name: numbers_from(new[name], name) for name in names if name in new}
        for term in recipe.slopes if names - found.keys() else ():
            read = {recipe.aliases.get(n, n) for c in term.factors for n in variables(tree(c))}
            is_pooled = any(pooled in code for pooled in recipe.pooled for code in term.factors)
            if all(name in new or name in recipe.context for name in read) and not is_pooled:
                values = expression_values(self._evaluator(new, term.factors, context), [term])
                found |= {name: column[: new.n_rows] for name, column in values.items()}
        return found

    def _on_rows(
        self, term: PeriodTerm, new: Table, units: Array, variables: Mapping[str, Array]
    ) -> PeriodTerm:
        """Each row's group and slope variables: as given, or else its unit's in the fit."""
        spec, stored = self.spec, term.take(units)
        fitted = np.column_stack([stored.groups, stored.slopes]).astype(float)
        fitted[units < 0] = np.nan if term.by else [0, *[np.nan] * len(term.slope_names)]
        given = np.full(fitted.shape, np.nan)
        for at, name in enumerate(term.slope_names, 1):
            given[:, at] = variables.get(name, np.nan)
        if term.by and all(name in new for name in term.by):
            known = zip(*term.labels, strict=True) if len(term.by) > 1 else [term.labels]
            both = {n: _stack(new[n], pd.Series(k)) for n, k in zip(term.by, known, strict=True)}
            codes = group_codes(Table(pd.DataFrame(both)), term.by)[0]
            given[:, 0] = np.where(codes[: new.n_rows] < 0, np.nan, _positions(codes, new.n_rows))
        rows = np.where(np.isnan(given), fitted, given)

        if spec.n_factors or spec.unit_effects:
            changed = ~np.isclose(rows, fitted, rtol=1e-6, atol=1e-12) & (units >= 0)[:, None]
            for row, at in np.argwhere(changed)[:1]:
                raise DataError(
                    f"In row {new.label(row)}, {['^'.join(term.by), *term.slope_names][at]!r} is "
                    f"not what it was for {spec.unit} = {new[spec.unit].iloc[row]} in the fit, and "
                    "its own effects hold only with that value. Restore it, or drop the column."
                )
        else:
            _warn_unseen(spec.unit, new[spec.unit][np.isnan(rows).any(axis=1)].dropna())
            if (rows[:, 0] < 0).any():
                unseen = pd.Series(zip(*(new[n][rows[:, 0] < 0] for n in term.by), strict=True))
                _warn_unseen("^".join(term.by), unseen if len(term.by) > 1 else unseen.str[0])
        groups = np.where(rows[:, 0] >= 0, rows[:, 0], -1).astype(int)
        return replace(term, groups=groups, slopes=rows[:, 1:])

    def _panel(self, new: Table) -> PanelIndex:
        """The index of the new rows, the stored ones, and last the fit's periods."""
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

        try:
            return panel_with(new[spec.time])
        except DataError:  # periods that are off the fit's calendar have no place
            seen = new[spec.time].isin(_stack(self.history.get(spec.time, empty), known))
            return panel_with(new[spec.time].where(seen))

    def _lag_rows(self, new: Table, n_stored: int) -> LagRows:
        """Lags among the new rows followed by the stored ones. The new ones come first."""
        panel = cache(lambda: self._panel(new))
        parts = slice(0, new.n_rows), slice(new.n_rows, new.n_rows + n_stored)
        return lambda order: [panel().lag_rows(order, part)[: parts[1].stop] for part in parts]

    def _evaluator(self, new: Table, codes: Sequence[str], context: Mapping[str, Any]) -> Evaluator:
        """For the new rows, followed by the stored ones."""
        recipe, n_stored = self.recipe, len(self.history.get(self.spec.unit, ()))
        columns = {}
        for name in {n for code in codes for n in variables(tree(code))}:
            name = recipe.aliases.get(name, name)
            if name in new or name in self.history:
                own = plain(new[name]) if name in new else pd.Series(np.nan, range(new.n_rows))
                columns[name] = _stack(own, self.history.get(name, own[:0]))
        return Evaluator(
            ChainMap(columns, new),  # type: ignore[arg-type]
            new.n_rows + n_stored,
            self._lag_rows(new, n_stored),
            recipe.aliases,
            ChainMap(recipe.context, context),  # type: ignore[arg-type]
            copy.deepcopy(recipe.state),
        )

    def regressors(self, new: Table, context: Mapping[str, Any]) -> tuple[Array, Array]:
        """Which rows have all regressors; and those, (K, rows), with zeros in the other rows."""
        recipe = self.recipe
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
        evaluate = self._evaluator(new, codes, context)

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

        values, rows = np.zeros((len(self.params), new.n_rows)), np.flatnonzero(usable)
        if len(rows):
            design = designs.encode(evaluate, recipe.terms, levels, rows, self.spec.has_effects)
            by_name = dict(zip(design.names, design.columns, strict=True))
            for column, name in zip(values, self.spec.names, strict=True):
                column[rows] = by_name[name]
        return usable, values


def fitted_index(fit: AnyFit) -> Array:
    """x′β plus the unobserved part and any offset, on the rows that were fitted."""
    sample = fit.prepared.sample
    index = fit.params @ sample.values[1 : 1 + len(fit.params)]
    index += fit.structure.at(sample.units, sample.periods, sample.slopes)
    return index if sample.offset is None else index + sample.offset
