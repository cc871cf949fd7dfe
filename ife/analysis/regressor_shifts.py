"""How the regressors move when each variable does."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ife.analysis.variables import FormulaData, Variable, Variables, entangled_terms, is_dummy
from ife.errors import DataError, IFEError, listing, warn
from ife.formula.terms import Term, display
from ife.formula.transforms import coding_of
from ife.inference.nonlinear import Move
from ife.inputs.prepared import Prepared
from ife.solvers.grids.projection import project
from ife.solvers.problem import Array

# The step of a numerical derivative, as a share of the variable's size.
STEP = 1e-5
# The effects absorb a variable when they leave under this share of its variation.
ABSORBED = 1e-10


@dataclass
class Moves:
    """Each effect's move, by name.

    Attributes:
        absorbed: The variables that have no effect, since the model cannot tell it.
    """

    by_name: dict[str, Move] = field(default_factory=dict)
    absorbed: list[str] = field(default_factory=list)


def _by_column(prepared: Prepared, positions: Iterable[int], dummy: bool) -> dict[str, Move]:
    """Columns that move alone. A dummy starts with the others of its category at zero."""
    values, columns = prepared.sample.values[1:], prepared.spec.regressors
    discrete, moves = [at for at, row in enumerate(values) if dummy and is_dummy(row)], {}
    starts: dict[str, tuple[list[int], Array]] = {}
    for term, group in itertools.groupby(discrete, lambda at: columns[at].term):
        family = list(group)
        if values[family].sum(axis=0).max() <= 1:
            starts[term] = family, values[family]
    for at in positions:
        if at not in discrete:
            moves[columns[at].name] = Move([at], np.ones((1, 1)))
            continue
        family, observed = starts.get(columns[at].term, ([], values))
        if at not in family:
            family, observed = [at], values[[at]]
        end = np.equal(family, at)[:, None] * 1.0
        moves[columns[at].name] = Move(family, end, np.zeros_like(end), observed)
    return moves


class _Mover:
    """The moves of variables that enter through several columns, or through products."""

    def __init__(self, prepared: Prepared, data: FormulaData) -> None:
        self.prepared, self.aliases = prepared, data.recipe.aliases
        spec, sample = prepared.spec, prepared.sample
        self.observed, columns = sample.values[1:], dict(data.columns)
        for column, values in zip(spec.regressors, self.observed, strict=True):
            if column.reads == (column.name,) and column.name not in columns:
                columns[column.name] = pd.Series(values, sample.rows).reindex(range(data.n_rows))
        read = {name for column in spec.regressors for name in column.reads}
        for name in (read - columns.keys()) & data.recipe.context.keys():
            if np.shape(data.recipe.context[name]) == (data.n_rows,):
                columns[name] = pd.Series(data.recipe.context[name])
        if absent := sorted(read - columns.keys() - data.recipe.context.keys()):
            raise DataError(f"These results were saved without {listing(absent)}.")
        self.variables = Variables(spec, replace(data, columns=columns), sample.rows)
        design = self.variables.design()
        if absent := [name for name in spec.names if name not in design.names]:
            raise DataError(f"They no longer give the columns {listing(absent)}.")
        self.terms = [design.terms[design.names.index(name)] for name in spec.names]
        self.places = [design.names.index(name) for name in spec.names]
        for at, values in zip(self.places, self.observed, strict=True):
            if not np.allclose(design.columns[at], values, rtol=1e-6, atol=1e-6 * values.std()):
                raise DataError(f"`{design.names[at]}` no longer has the values that were fitted.")

    def name(self, variable: Variable) -> str:
        return display(self.variables.written(variable), self.aliases)

    def _regressors(self, variable: Variable, values: pd.Series, positions: list[int]) -> Array:
        columns = self.variables.design(variable, values).columns
        return np.array([columns[self.places[at]] for at in positions])

    def _is_absorbed(self, values: Array) -> bool:
        sample, problem = self.prepared.sample, self.prepared.problem
        centred = sample.grid(values - values.mean())
        known = problem.known_factors, problem.known_loadings
        left = project(centred[None], 1.0 * sample.mask, *known).residuals
        return bool(np.vdot(left, left) <= ABSORBED * np.vdot(centred, centred))

    def _switches(
        self, variable: Variable, positions: list[int], base: Any, levels: Mapping[str, Any]
    ) -> Iterator[tuple[str, Move]]:
        column, observed = self.variables.column(variable), self.observed[positions]

        def at(level: Any) -> Array:
            level = float(level) if column.dtype.kind == "f" else level
            found = self._regressors(variable, column.where(column.isna(), level), positions)
            if not np.isfinite(found).all():
                raise DataError(f"A term is undefined where `{self.name(variable)}` is {level!r}.")
            return found[:, :1].copy() if (found == found[:, :1]).all() else found

        start = at(base)
        for name, level in levels.items():
            yield name, Move(positions, at(level), start, observed)

    def _slopes(self, variable: Variable, positions: list[int]) -> Array:
        """Differences on either side of each value, which leave out a jump at the value itself.

        They stay within the variable's range, beyond which a spline or a root may be undefined.
        """
        column = self.variables.column(variable).astype(float)
        seen = self.variables.evaluate(variable.code).astype(float)
        seen = seen[np.isfinite(seen)]
        sizes = seen[seen != 0].abs()
        least = sizes.min() if seen.min() >= 0 else sizes.median()
        spread = seen.std()

        def steps(values: pd.Series) -> pd.Series:
            return STEP * values.abs().clip(lower=least).clip(upper=spread)

        own, sides = self.variables.fitted(variable).astype(float), []
        for sign in (1, -1):

            def fits(values: pd.Series, sign: int = sign) -> pd.Series:
                return (values + 2 * sign * steps(values)).between(seen.min(), seen.max())

            step = (sign * steps(column)).where(fits(column), 0.0)
            near, far = (self._regressors(variable, column + k * step, positions) for k in (1, 2))
            sides.append((far - near) / (sign * steps(own)).where(fits(own)).to_numpy())
        up, down = np.where(np.isfinite(sides), sides, sides[::-1])
        if not np.isfinite(up).all():
            raise DataError(f"A term has no derivative in `{self.name(variable)}`.")
        # A side that is far steeper than any row's gentler one has a jump in it.
        gentler = np.where(np.abs(up) < np.abs(down), up, down)
        has_jump = np.abs(up - down) > 10 * np.abs(gentler).max(axis=1, keepdims=True)
        return np.where(has_jump, gentler, (up + down) / 2)

    def moves(self, variable: Variable, positions: list[int], dummy: bool) -> dict[str, Move]:
        """Its derivative, or its levels against the reference; nothing where it is absorbed."""
        variables, name = self.variables, self.name(variable)
        values, factor = variables.fitted(variable), variables.category(variable)
        removed = dict(self.prepared.spec.removed)
        if factor is None and values.dtype.kind in "iuf":
            if name in removed or self._is_absorbed(values.to_numpy(float)):
                return {}
            if dummy and is_dummy(values):
                return dict(self._switches(variable, positions, 0, {name: 1}))
            return {name: Move(positions, self._slopes(variable, positions))}
        # Where a generic function of the levels is absorbed, so is each of their dummies.
        if self._is_absorbed(np.sin(1.0 + pd.factorize(values)[0])):
            return {}
        levels = list(pd.Categorical(values).remove_unused_categories().categories)
        base = levels[0]
        if factor is not None:
            name, found = display(factor, self.aliases), variables.recipe.levels[factor]
            coding = coding_of(variables.evaluate(factor))
            levels = [level for level in coding.levels or found if level in found]
            base = [*(level for level in coding.reference(found) if level in found), *levels][0]
        others = {f"{name}[T.{level}]": level for level in levels if level != base}
        kept = {key: level for key, level in others.items() if key not in removed}
        return dict(self._switches(variable, positions, base, kept))

    def all_moves(self, entangled: list[Term], dummy: bool) -> Moves:
        members: dict[Variable, list[int]] = {}
        for at, term in enumerate(self.terms):
            for variable in dict.fromkeys(
                self.variables.in_term(term) if term in entangled else ()
            ):
                members.setdefault(variable, []).append(at)
        found, reads, alone = Moves(), {}, set(range(len(self.terms)))
        for variable, positions in members.items():
            if moves := self.moves(variable, positions, dummy):
                found.by_name |= moves
                reads[variable] = self.variables.reads(variable)
                alone -= set(positions)
            else:
                found.absorbed.append(self.name(variable))
        found.by_name |= _by_column(self.prepared, sorted(alone), dummy)
        for first, second in itertools.combinations(reads, 2):
            if reads[first] & reads[second] and first.identifier != second.identifier:
                warn(
                    f"`{self.name(first)}` and `{self.name(second)}` are computed from the same "
                    "data, but each one's partial effect holds the other fixed. Compare predict() "
                    "on changed data for the whole effect."
                )
                break
        return found


def find_moves(prepared: Prepared, data: FormulaData, dummy: bool) -> Moves:
    """One move for each variable or level, in the order of the regressors."""
    if entangled := entangled_terms(prepared.spec, data.recipe):
        try:
            found = _Mover(prepared, data).all_moves(entangled, dummy)
        except IFEError as error:
            warn(
                "Each partial effect is that of one column with the others held fixed, which is "
                f"not a variable's whole effect in {listing(t.label for t in entangled)}. The "
                f"terms cannot be computed again: {error} Fit the model again, or compare "
                "predict() on changed data."
            )
        else:
            found.by_name = dict(sorted(found.by_name.items(), key=lambda m: m[1].columns[0]))
            return found
    return Moves(_by_column(prepared, range(len(prepared.spec.names)), dummy))
