"""A sample made ready to fit: trimmed, on its grid, with the additive effects projected out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ife.errors import DataError
from ife.inputs.effect_columns import SlopeBasis, added_parameters, known_loadings
from ife.inputs.specification import Specification
from ife.panel.calendar import Calendar
from ife.panel.sample import Sample
from ife.solvers.grids.grams import inverse_roots
from ife.solvers.grids.projection import Projection, project
from ife.solvers.grids.ranks import row_ranks
from ife.solvers.problem import Array, Problem, inner

# A variable is absorbed when the effects leave under this share of its variation.
ABSORBED = 1e-13
# Or when they leave no more than its rounding error, as a share of its raw sum of squares: in
# double precision, and for a column that was stored in single precision, as Stata's are.
ROUNDING = 1e-27
SINGLE_ROUNDING = 1e-14


@dataclass(frozen=True)
class Facts:
    """What the results say about their sample. It is small, and outlives `remove_data`.

    Attributes:
        slopes: (T, S). The slope variables, by period.
        total_ss: The outcome's sum of squares about its mean.
        within_ss: The same, after the additive effects.
        log_weights: The sum of the weights' logarithms; None in results saved in format 1.
        n_added: The parameters that period effects by group, and period slopes, add.
    """

    nobs: int
    df_resid: int
    unit_labels: pd.Index
    calendar: Calendar
    slopes: Array
    dropped: dict[str, int]
    weighted: bool
    weighted_by_cell: bool
    total_ss: float
    within_ss: float
    log_weights: float | None = None
    n_added: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.unit_labels), len(self.calendar.labels)

    @property
    def missing_share(self) -> float:
        return 1 - self.nobs / (self.shape[0] * self.shape[1])


def residual_df(spec: Specification, sample: Sample, n_factors: int) -> int:
    n_units, n_periods = sample.shape
    own = n_units * (n_factors + spec.n_unit_effects)
    own += n_periods * (n_factors + spec.period_effects)
    own += added_parameters(sample, spec.unit_effects, n_factors)
    return sample.size - own - len(spec.regressors)


def _without_thin_periods(sample: Sample, n_factors: int) -> Sample:
    """Without the periods that have fewer observations than their groups, slopes and factors."""
    most = sum(len(term.labels) * (1 + len(term.slope_names)) for term in sample.period_terms)
    thin = sample.counts[1] < n_factors + most
    if not (n_factors and most and thin.any()):
        return sample
    ranks = row_ranks(sample.mask.T[thin], known_loadings(sample).columns)
    thin[thin] = sample.counts[1][thin] < n_factors + ranks
    return sample.drop(thin[sample.periods], "period with too few observations")


def trim(spec: Specification, sample: Sample, n_factors: int) -> Sample:
    """The part of the sample that can carry this many factors."""
    size = -1
    while sample.size != size:
        size = sample.size
        sample = sample.trimmed(n_factors, spec.n_unit_effects, int(spec.period_effects))
        sample = _without_thin_periods(sample, n_factors)
        if spec.family:
            binary = spec.family != "poisson"
            sample = sample.without_constant_outcomes(
                binary, spec.unit_effects, spec.period_effects
            )
    return sample


def most_factors(spec: Specification, sample: Sample, bound: int, least_share: float = 0) -> int:
    """The most factors, up to `bound`, that leave degrees of freedom and this share of the rows."""
    for n_factors in range(min(bound, *sample.shape), -1, -1):
        kept = trim(spec, sample, n_factors)
        if residual_df(spec, kept, n_factors) > 0 and kept.size >= least_share * sample.size:
            return n_factors
    return -1


def _too_small(spec: Specification, sample: Sample, n_factors: int) -> DataError:
    n_units, n_periods = sample.shape
    size = f"{sample.size:,} rows on {n_units:,} × {n_periods:,} ({spec.unit} × {spec.time})"
    most = most_factors(spec, sample, n_factors)
    if most >= 0:
        return DataError(
            f"factors({n_factors}) is more than this panel can carry: {size} leave no degrees of "
            f"freedom. Use at most factors({most})."
        )
    left = trim(spec, sample, 0)
    reasons = "".join(f"; {reason}: {len(rows):,}" for reason, rows in left.dropped.items())
    return DataError(
        f"The sample is too small: of {size}, {left.size:,} can be used{reasons}. That leaves "
        "no degrees of freedom, even without factors. Use fewer effects, regressors or lags."
    )


class Prepared:
    """A specification and a sample that suit each other.

    Attributes:
        problem: All variables less their additive effects, with those effects as known columns.
        additive: The coefficients of that projection.
        means: Each variable's mean.
        variation: Each variable's sum of squares after the effects, or else about its mean.
        n_added: The parameters that period effects by group, and period slopes, add.
    """

    def __init__(self, spec: Specification, sample: Sample) -> None:
        self.n_factors = spec.n_factors if isinstance(spec.n_factors, int) else 0
        self.spec, self.sample = spec, trim(spec, sample, self.n_factors)
        # Regressors may yet be dropped, so they are counted only after the projection.
        if residual_df(replace(spec, columns=()), self.sample, self.n_factors) <= 0:
            raise _too_small(spec, sample, self.n_factors)
        self.n_added = added_parameters(self.sample, spec.unit_effects, self.n_factors)
        self.slope_basis = SlopeBasis.of(self.sample.slopes)
        self._project()
        self._remove_dependent()
        self.df_resid = residual_df(self.spec, self.sample, self.n_factors)
        if self.df_resid <= 0:
            raise _too_small(self.spec, sample, self.n_factors)

    def known_columns(self) -> tuple[Array, Array]:
        """The known factors and loadings. The first of each is a constant."""
        spec, sample = self.spec, self.sample
        if not self.slope_basis.is_regular:
            raise DataError(
                f"The slope variables in `{spec.effects_in_words}` are constant or collinear over "
                "the periods. Drop one, or centre high powers, as in I((year - 2000)**5)."
            )
        loadings = np.ones((sample.shape[0], int(spec.period_effects)))
        if sample.period_terms:
            loadings = known_loadings(sample).columns
        return self.slope_basis.columns[:, : spec.n_unit_effects], loadings

    def _project(self) -> None:
        spec, sample = self.spec, self.sample
        values, weights = sample.values, sample.weights
        self.means = values.mean(axis=1) if weights is None else values @ weights / weights.sum()
        self._centred_ss = np.empty(len(values))
        grids = np.zeros((len(values), *sample.shape))
        for at, column in enumerate(values):
            centred = column - self.means[at]
            self._centred_ss[at] = centred @ (centred if weights is None else centred * weights)
            grids[at].reshape(-1)[sample.cells] = centred if spec.has_effects else column
        cell_weights = sample.mask * 1.0 if weights is None else sample.grid(weights)
        known, ones = self.known_columns(), np.ones(sample.shape[0])
        problem = Problem(grids, cell_weights, *known, weights is not None, row_scales=ones)
        if problem.weighted and not spec.family:
            problem = problem.with_scaled_rows()
        known = problem.known_factors, problem.known_loadings
        projected = project(problem.data, problem.weights, *known, overwrite=True)
        self.additive: Projection = replace(projected, residuals=np.empty(0))
        self.problem = problem

    def _remove_dependent(self) -> None:
        """Leave out columns that the effects absorb, or that the columns before them explain."""
        spec, problem, weights = self.spec, self.problem, self.sample.weights
        products = inner(problem.weigh(problem.data), problem.data)
        left = np.diag(products)
        total = self.sample.size if weights is None else weights.sum()
        raw = self._centred_ss + self.means**2 * total
        probes = self.sample.values[:, :: max(self.sample.size // 200, 1)]
        with np.errstate(over="ignore"):
            is_single = (probes.astype(np.float32) == probes).all(axis=1) & (probes % 1).any(axis=1)
        rounding = raw * np.where(is_single, SINGLE_ROUNDING, ROUNDING)
        absorbed = left <= np.maximum(ABSORBED * self._centred_ss, rounding)
        by = f"the additive effects ({spec.effects_in_words})"
        if absorbed[0]:
            cause = f"is absorbed by {by}" if spec.has_effects else "is zero throughout"
            raise DataError(
                f"The outcome `{spec.outcome}` {cause}, so there is nothing left to explain. "
                "Check the column, or drop an effect."
            )
        self.variation = left if spec.has_effects else self._centred_ss

        reasons = dict.fromkeys(
            np.flatnonzero(absorbed).tolist(),
            f"it is absorbed by {by}" if spec.has_effects else "it is zero throughout",
        )
        # Instruments may repeat the endogenous regressors, so the two sets are checked apart.
        is_plain = all(column.role == "exogenous" for column in spec.columns)
        for skipped in ("endogenous",) if is_plain else ("instrument", "endogenous"):
            group = [
                at
                for at, column in enumerate(spec.columns, 1)
                if column.role != skipped and at not in reasons
            ]
            group.sort(key=lambda at: spec.columns[at - 1].role != "exogenous")
            while group:
                # Row j combines the first j columns into a residual whose sum of squares is one.
                roots = inverse_roots(products[np.ix_(group, group)][None])[0]
                dependent = ~roots.any(axis=1) | (roots**2 @ rounding[group] >= 1)
                if not dependent.any():
                    break
                reasons[group.pop(dependent.argmax())] = "it is collinear with other regressors"
        if not reasons:
            return
        kept = [at for at in range(len(left)) if at not in reasons]
        removed = [(spec.columns[at - 1].name, reason) for at, reason in sorted(reasons.items())]
        self.spec = replace(
            spec,
            columns=tuple(spec.columns[at - 1] for at in kept[1:]),
            removed=spec.removed + tuple(removed),
        )
        self.sample = replace(self.sample, values=self.sample.values[kept])
        self.problem = replace(problem, data=problem.data[kept])
        self.means, self.variation = self.means[kept], self.variation[kept]
        self.additive = replace(
            self.additive,
            unit_coefficients=self.additive.unit_coefficients[kept],
            period_coefficients=self.additive.period_coefficients[kept],
        )

    @property
    def effective_sizes(self) -> tuple[int, int, int]:
        """n, N and T, where each further effect or slope in a period stands for one unit less."""
        sample, further = self.sample, max(self.problem.known_loadings.shape[1] - 1, 0)
        added = added_parameters(sample, self.spec.unit_effects, 0)
        return sample.size - added, max(sample.shape[0] - further, 1), sample.shape[1]

    def added_within(self, clusterings: Sequence[Array]) -> int:
        """How many of `n_added` belong to a single cluster, given each observation's clusters."""
        sample = self.sample

        def is_nested(cells: Array) -> bool:
            pairs = (cells * (codes.max() + 1) + codes for codes in clusterings)
            return any(len(pd.unique(pair)) == len(pd.unique(cells)) for pair in pairs)

        terms = [t for t in sample.period_terms if is_nested(t.cells(sample.units, sample.periods))]
        return added_parameters(sample, self.spec.unit_effects, self.n_factors, terms)

    @classmethod
    def with_copies(cls, spec: Specification, sample: Sample, copies: Array) -> "Prepared | None":
        """A least-squares model in which each unit counts `copies` times, as one weighted row.

        None unless that is the same as repeating the units, and the solver takes the same steps.
        """
        drawn, n_periods = np.flatnonzero(copies), sample.shape[1]
        if sample.period_terms or len(drawn) < n_periods <= copies.sum():
            return None
        once, copies = sample.with_units(drawn), copies[drawn]
        weights = copies[once.units] * (1.0 if once.weights is None else once.weights)
        try:
            found = cls(spec, replace(once, weights=weights))
        except DataError:
            return None
        if found.sample.size < once.size or found.problem.weighted:
            return None
        n_merged = int((copies - 1) @ once.counts[0])
        found.problem = replace(found.problem, n_merged=n_merged, copies=copies)
        n_own = found.n_factors + spec.n_unit_effects
        found.df_resid += n_merged - int((copies - 1).sum()) * n_own
        return found

    def with_factors(self, n_factors: int) -> "Prepared":
        return Prepared(replace(self.spec, n_factors=n_factors), self.sample)

    @cached_property
    def facts(self) -> Facts:
        sample = self.sample
        return Facts(
            nobs=sample.size,
            df_resid=self.df_resid,
            unit_labels=sample.unit_labels,
            calendar=sample.calendar,
            slopes=sample.slopes,
            dropped={reason: len(rows) for reason, rows in sample.dropped.items()},
            weighted=sample.weights is not None,
            weighted_by_cell=self.problem.weighted,
            total_ss=float(self._centred_ss[0]),
            within_ss=float(self.variation[0]),
            log_weights=0.0 if sample.weights is None else float(np.log(sample.weights).sum()),
            n_added=self.n_added,
        )
