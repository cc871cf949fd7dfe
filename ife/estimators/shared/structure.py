"""The unobserved part of a fit, in the user's units: additive effects, loadings and factors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ife.inputs.effect_columns import known_loadings
from ife.inputs.prepared import Prepared
from ife.panel.period_terms import PeriodTerm
from ife.solvers.counterfactual.predictable_cells import predicts_all, recovered
from ife.solvers.grids.components import normalise
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.ranks import NEGLIGIBLE
from ife.solvers.problem import Array


@dataclass(frozen=True)
class Structure:
    """mean + unit_effects_i′(1, slopes_t) + period_effects_t + λ_i′f_t.

    Attributes:
        unit_effects: (N, P). The intercept, then the slopes; P is zero without unit effects.
        period_effects: (T, 1), or (T, 0) without them. Beside unit effects their mean is zero.
        terms: The period effects by group and the period slopes. They replace `period_effects`.
        tables: For each of those, (T, G, 1 + S): every group's effect, then its slopes; NaN in
            a period that does not observe the group.
        blind: A random change in all this that no observed cell shows, where there may be one.
        persistent: (N, T). What is predicted of each cell's error, where errors persist.
    """

    loadings: Array
    factors: Array
    unit_effects: Array
    period_effects: Array
    mean: float
    terms: tuple[PeriodTerm, ...] = ()
    tables: tuple[Array, ...] = ()
    blind: "Structure | None" = None
    persistent: Array | None = None

    def at(
        self, units: Array, periods: Array, slopes: Array, terms: Sequence[PeriodTerm] = ()
    ) -> Array:
        """The value in each of the given cells. `terms` gives the cells other groups and slopes."""
        constant = np.ones((len(slopes), min(self.unit_effects.shape[1], 1)))
        by_unit = np.hstack([self.loadings, self.unit_effects])
        by_period = np.hstack([self.factors, constant, slopes])
        total = self.mean + self.period_effects.sum(axis=1)[periods]
        for unit_column, period_column in zip(by_unit.T, by_period.T, strict=True):
            total += unit_column[units] * period_column[periods]
        if self.persistent is not None:
            total += self.persistent[units, periods]
        terms = terms or [term.take(units) for term in self.terms]
        for term, table in zip(terms, self.tables, strict=True):
            own = table[periods, term.groups]
            total += own[:, 0] + (own[:, 1:] * term.slopes).sum(axis=1)
        return total

    def on_periods(self, count: int) -> "Structure":
        """Unit effects and slopes alone, for any number of periods."""
        none = np.empty((count, 0))
        blind = self.blind and self.blind.on_periods(count)
        return replace(self, factors=none, period_effects=none, blind=blind)

    def is_undetermined(
        self, units: Array, periods: Array, slopes: Array, terms: Sequence[PeriodTerm] = ()
    ) -> Array:
        """Where the sample does not pin the effects down, as in a period that lacks the group."""
        if self.blind is None:
            return np.zeros(len(units), dtype=bool)
        return np.abs(self.blind.at(units, periods, slopes, terms)) > NEGLIGIBLE


def _with_terms(prepared: Prepared, by_unit: Array, tables: Sequence[Array]) -> Structure:
    """The additive effects alone. Whatever the unit effects can take of the tables goes to them."""
    sample, known = prepared.sample, prepared.problem.known_factors
    for term, table in zip(sample.period_terms, tables, strict=True) if known.size else ():
        seen = term.seen(sample.mask).T * 1.0
        common = RowRegression(seen, known).coefficients(table.T * seen)
        table -= (common @ known.T).T
        variables = np.column_stack([np.ones(len(by_unit)), term.slopes])
        by_unit = by_unit + np.einsum("ns,snp->np", variables, common[:, term.groups])
    by_unit = by_unit @ prepared.slope_basis.to_slopes.T if known.size else by_unit
    none = np.empty((sample.shape[0], 0)), np.empty((sample.shape[1], 0))
    return Structure(*none, by_unit, none[1], 0.0, sample.period_terms, tuple(tables))


def _blind(prepared: Prepared, rank: int) -> Structure | None:
    """Random effects and a random move of random factors, less what least squares recovers."""
    sample, problem, rng = prepared.sample, prepared.problem, np.random.default_rng(0)
    terms = known_loadings(sample) if sample.period_terms else None
    if not terms and predicts_all(problem, rank):
        return None
    (n_units, n_periods), known = sample.shape, problem.known_factors
    factors, loadings = rng.standard_normal((n_periods, rank)), rng.standard_normal((n_units, rank))
    if not terms:  # a plain period effect moves like a factor
        loadings = np.hstack([loadings, problem.unscaled(problem.known_loadings)])
    moves = rng.standard_normal((n_periods, loadings.shape[1]))
    own_moves = rng.standard_normal((n_units, rank))
    by_unit = rng.standard_normal((n_units, known.shape[1]))
    tables = terms.random_tables(n_periods, rng) if terms else []
    drawn = _with_terms(prepared, by_unit, [table.copy() for table in tables])
    grid = sample.grid(drawn.at(sample.units, sample.periods, sample.slopes))
    grid += loadings @ moves.T + own_moves @ factors.T
    columns = (
        np.hstack([factors, known]),
        np.hstack([loadings, terms.columns]) if terms else loadings,
    )
    units, periods = recovered(grid, sample.mask, np.ones(n_units, dtype=bool), *columns)
    if terms:
        tables = list(map(np.subtract, tables, terms.tables(periods[:, rank:])))
    return replace(
        _with_terms(prepared, by_unit - units[:, rank:], tables),
        loadings=np.hstack([loadings, own_moves - units[:, :rank]]),
        factors=np.hstack([moves - periods[:, : moves.shape[1]], factors]),
    )


def build_structure(
    prepared: Prepared,
    combination: Array,
    loadings: Array,
    factors: Array,
    extra: tuple[Array | float, Array | float, float] = (0.0, 0.0, 0.0),
) -> Structure:
    """Undo the scaling and the projection that `prepared` applied.

    Args:
        combination: The weights with which the variables' own additive effects enter: one for the
            outcome and −β for the regressors.
        extra: Further coefficients on the known factors, on the known loadings, and on a constant.
    """
    spec, additive, size = prepared.spec, prepared.additive, len(combination)
    by_unit = np.tensordot(combination, additive.unit_coefficients[:size], 1) + extra[0]
    by_unit = prepared.problem.unscaled(by_unit)
    by_period = np.tensordot(combination, additive.period_coefficients[:size], 1) + extra[1]
    mean = float(combination @ prepared.means[:size]) + extra[2] if spec.has_effects else 0.0
    loadings, factors = normalise(prepared.problem.unscaled(loadings), factors)
    # Shrunk factors, which the formula does not count, ask no more of the cells than one does.
    blind = _blind(prepared, prepared.n_factors or min(factors.shape[1], 1))
    if spec.unit_effects:
        by_unit[:, 0] += mean
    elif spec.period_effects:
        by_period[:, 0] += mean
    if prepared.sample.period_terms:
        effects = _with_terms(prepared, by_unit, known_loadings(prepared.sample).tables(by_period))
        for term, table in zip(effects.terms, effects.tables, strict=True):
            table[~term.seen(prepared.sample.mask)] = np.nan
        return replace(effects, loadings=loadings, factors=factors, blind=blind)
    if spec.unit_effects:
        known = prepared.problem.known_factors
        if spec.period_effects:
            common = np.linalg.lstsq(known, by_period[:, 0], rcond=None)[0]
            by_unit, by_period = by_unit + common, by_period - (known @ common)[:, None]
        by_unit = by_unit @ prepared.slope_basis.to_slopes.T
    return Structure(
        loadings=loadings,
        factors=factors,
        unit_effects=by_unit,
        period_effects=by_period,
        mean=mean if spec.mean else 0.0,
        blind=blind,
    )
