"""Reading the additive part: its slope variables, and its groups of units."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, FormulaError
from ife.formula import design as designs
from ife.formula.evaluate import Evaluator
from ife.formula.syntax import Effect, Parts, quoted
from ife.formula.terms import Term, display, read_terms
from ife.inputs.rows import numbers_from
from ife.panel.calendar import factorize
from ife.panel.period_terms import PeriodTerm
from ife.panel.sample import Sample
from ife.panel.table import Table


def _is_nested(coarse: pd.Series, fine: pd.Series) -> bool:
    """Whether a column groups the levels of another. The first rows mostly rule it out."""
    for rows in (slice(1000), slice(None)):
        inner, outer = factorize(fine.iloc[rows])[0], factorize(coarse.iloc[rows])[0]
        pairs = inner * (outer.max(initial=0) + 2) + outer
        if len(pd.unique(pairs)) > len(pd.unique(inner)):
            return False
    return bool(outer.max(initial=0) < inner.max(initial=0) < len(inner) - 1)


def _finest(table: Table, effects: Sequence[Effect]) -> list[str]:
    """The plain effects. A group of units or periods gives way to its slope, as in `reg[year]`."""
    plain = [effect for effect in effects if not effect.crossed]
    groups = [
        effect
        for effect in plain
        if any(_is_nested(table[effect.name], table[e.name]) for e in plain if e is not effect)
    ]
    names = [effect.name for effect in plain if effect not in groups]
    slopes = [name for effect in groups for name in effect.slopes if name in table]
    return list(dict.fromkeys([*names, *slopes[:1]])) if len(names) < 2 else names


def named_dimensions(table: Table, effects: Sequence[Effect], unit: str | None) -> list[str]:
    """The effects that can be the unit or the time. `region^year` names the time too."""
    plain = _finest(table, effects)
    crossed = [effect.crossed for effect in effects if effect.crossed]
    unit = unit or next(iter(plain), None)
    if not crossed or unit is None or set(plain) - {unit} or any(unit in c for c in crossed):
        return plain
    shared = [name for name in crossed[0][::-1] if all(name in other for other in crossed)]
    units = factorize(table[unit])[0]

    def n_cells(name: str) -> int:
        return len(pd.unique(units * (table.n_rows + 1) + factorize(table[name])[0]))

    return [unit, max(shared, key=n_cells)] if shared else plain


def _as_dummies(names: Iterable[str], slopes: Sequence[str] = ()) -> str:
    return ":".join([*(f"C({quoted(name)})" for name in names), *slopes[:1]])


def check_effects(effects: Sequence[Effect], unit: str, time: str) -> None:
    for effect in effects:
        if not effect.crossed and effect.name not in (unit, time):
            raise FormulaError(
                f"{effect.name!r} is neither the unit ({unit!r}) nor the time ({time!r}). Put "
                f"{_as_dummies([effect.name], effect.slopes)} among the regressors; or, for an "
                f"effect in each period, write {quoted(effect.name)}^{quoted(time)}."
            )
        if effect.crossed and time not in effect.crossed:
            raise FormulaError(
                f"`{effect.name}` does not hold the time ({time!r}), and only a group of units by "
                f"period can be absorbed. Put {_as_dummies(effect.crossed)} among the regressors."
            )
        if unit in effect.crossed:
            raise FormulaError(
                f"`{effect.name}` gives every observation an effect of its own, since {unit!r} is "
                f"the unit. For trends write {quoted(unit)}[{quoted(time)}]; or name a finer unit."
            )


def expression_values(evaluate: Evaluator, terms: Sequence[Term]) -> dict[str, np.ndarray]:
    """The columns of some slope expressions, by name, in all rows; NaN where they have no value."""
    codes = [code for term in terms for code in term.factors]
    for code in codes:
        if designs.is_categorical(evaluate(code)):
            evaluate.refuse_text(code)
            raise DataError(
                f"A slope needs numbers, but `{display(code, evaluate.aliases)}` holds categories. "
                "For period effects by group write group^time; put any other among the regressors."
            )
    missing, infinite = designs.unusable_rows(evaluate, codes)
    rows = np.flatnonzero(~np.any([missing, *infinite.values()], axis=0))
    if not len(rows):
        return {}
    design = designs.encode(evaluate, terms, {}, rows, True)
    values = np.full((len(design.names), evaluate.n_rows), np.nan)
    values[:, rows] = design.columns
    return dict(zip(design.names, values, strict=True))


def group_codes(table: Table, by: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """Each row's group, −1 where it has none; and the groups' labels."""
    if not by:
        return np.zeros(table.n_rows, dtype=int), pd.Index([""])
    codes, labels = zip(*(factorize(table[name]) for name in by), strict=True)
    if len(by) == 1:
        return codes[0], labels[0]
    known, groups = np.min(codes, axis=0) >= 0, np.full(table.n_rows, -1)
    distinct, inverse = np.unique(np.array(codes)[:, known], axis=1, return_inverse=True)
    groups[known] = inverse.ravel()
    return groups, pd.MultiIndex(labels, distinct).to_flat_index()


def _by_member(
    values: np.ndarray, members: np.ndarray, count: int
) -> tuple[np.ndarray, int | None]:
    """One value for each unit or period; and an observation that differs from its own, if any."""
    own = np.empty(count, dtype=values.dtype)
    own[members] = values
    differs = ~np.isclose(own[members], values, rtol=1e-9, atol=0)
    return own, int(differs.argmax()) if differs.any() else None


class AdditivePart:
    """The variables that the additive effects need, in all rows of the data.

    Attributes:
        expressions: The terms behind each slope that is no plain column, by its text.
    """

    def __init__(
        self,
        parts: Parts,
        table: Table,
        evaluate: Evaluator,
        names: tuple[str, str],
        context: Mapping[str, Any],
    ) -> None:
        self.unit, self.time = names
        self.expressions: dict[str, tuple[Term, ...]] = {}
        self._effects = {effect.name: effect for effect in parts.effects}
        # None stands for the calendar itself.
        self._slopes: dict[str, dict[str, np.ndarray | None]] = {}
        for effect in parts.effects:
            own = self._slopes[effect.name] = {}
            for text in effect.slopes:
                if text in effect.codes:
                    terms = read_terms(effect.codes[text], parts.aliases, context, [], set())[0]
                    if not terms:
                        raise FormulaError(f"The slope `{text}` holds no variable. Drop it.")
                    self.expressions[text] = tuple(terms)
                    own |= expression_values(evaluate, terms)
                else:
                    is_trend = (effect.name, text) == names
                    own[text] = None if is_trend else numbers_from(table[text], text)
        self._by = {
            name: tuple(column for column in effect.crossed if column != self.time)
            for name, effect in self._effects.items()
            if name != self.unit
        }
        self._groups = {name: group_codes(table, by) for name, by in self._by.items()}

    @property
    def codes(self) -> list[str]:
        return [c for terms in self.expressions.values() for term in terms for c in term.factors]

    @property
    def has_unit_effects(self) -> bool:
        return self.unit in self._effects

    @property
    def has_period_effects(self) -> bool:
        return bool(self._by)

    @property
    def unit_slope_names(self) -> tuple[str, ...]:
        return tuple(self._slopes.get(self.unit, ()))

    @property
    def needed(self) -> dict[str, np.ndarray]:
        """The plain columns without which a row cannot be used, as numbers."""
        needed = {
            name: column
            for effect, own in self._slopes.items()
            for name, column in own.items()
            if column is not None
            and name in set(self._effects[effect].slopes) - {*self.expressions}
        }
        groups = {name: codes for name, (codes, _) in self._groups.items() if self._by[name]}
        return needed | {name: np.where(codes < 0, np.nan, 0) for name, codes in groups.items()}

    def unit_slopes(self, sample: Sample) -> np.ndarray:
        """The variables on which each unit has its own slope, (T, S)."""
        variables = self._slopes.get(self.unit, {})
        slopes = np.empty((sample.shape[1], len(variables)))
        for slope, (name, column) in zip(slopes.T, variables.items(), strict=True):
            if column is None:
                slope[:] = sample.calendar.require("A unit trend")
                continue
            slope[:], odd = _by_member(column[sample.rows], sample.periods, len(slope))
            if odd is not None:
                raise DataError(
                    f"A unit slope needs a variable that varies by period only, but {name!r} "
                    f"differs between units in period {sample.calendar.labels[sample.periods[odd]]}"
                    f". Put C({self.unit}):{name} among the regressors."
                )
        return slopes

    def period_terms(self, sample: Sample) -> tuple[PeriodTerm, ...]:
        """None for plain period effects, which need no description."""
        if not any(by or self._slopes[name] for name, by in self._by.items()):
            return ()
        return tuple(self._period_term(name, sample) for name in self._by)

    def _period_term(self, name: str, sample: Sample) -> PeriodTerm:
        by, variables, n_units = self._by[name], self._slopes[name], sample.shape[0]

        def by_unit(column: Any, what: str, slope: Sequence[str] = ()) -> np.ndarray:
            values, odd = _by_member(column[sample.rows], sample.units, n_units)
            if odd is not None:
                raise DataError(
                    f"`{name}` can be absorbed only if {what} is constant within units, but it "
                    f"changes within {self.unit} = {sample.unit_labels[sample.units[odd]]}. Give "
                    "each unit one value, such as its first, or put "
                    f"{_as_dummies([*by, self.time], slope)} among the regressors."
                )
            return values

        codes, labels = self._groups[name]
        used, groups = np.unique(by_unit(codes, f"the group {'^'.join(by)!r}"), return_inverse=True)
        slopes = [by_unit(v, f"its slope variable {n!r}", [n]) for n, v in variables.items()]
        columns = np.reshape(slopes, (len(slopes), n_units)).T
        return PeriodTerm(
            name=name,
            by=by,
            labels=labels[used],
            groups=groups,
            slope_names=tuple(variables),
            slopes=columns,
        )
