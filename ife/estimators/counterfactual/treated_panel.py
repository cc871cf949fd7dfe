"""A sample with a treatment, as arrays: what to fit, to average and to resample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ife.errors import DataError, listing
from ife.estimators.shared.options import Options
from ife.inference.replicates import Means
from ife.inference.shares import Behind
from ife.inputs.effect_columns import added_parameters
from ife.inputs.prepared import ABSORBED, Prepared
from ife.inputs.treatment import Spells, lost_rows
from ife.panel.period_terms import PeriodTerm
from ife.solvers.counterfactual import predictable_cells
from ife.solvers.counterfactual.predictable_cells import Needs, Obstacle
from ife.solvers.counterfactual.untreated_fit import Split
from ife.solvers.grids.grams import inverse_roots
from ife.solvers.problem import Array

TreatmentMethod = Literal["ife", "synthetic", "matrix-completion", "likelihood"]
TreatmentCovType = Literal[
    "auto", "bootstrap", "jackknife", "parametric", "placebo", "sandwich", "pooled", "none"
]

# With factors, a unit needs this many untreated periods by default.
LEAST_UNTREATED = 5
REASONS = {
    Obstacle.EMPTY_UNIT: "unit that is never untreated",
    Obstacle.SHORT_UNIT: "unit with too few untreated periods",
    Obstacle.EMPTY_PERIOD: "period without controls",
    Obstacle.THIN_PERIOD: "period with too few controls",
    Obstacle.UNLINKED: "no untreated cells link the unit to the period",
}
# With fewer treated units than this, resampling them says too little about their errors.
FEW = 10
# Resampling units often leaves a group with fewer controls than this without any.
SMALL_GROUP = 5
BY_MEAN = ("estimates", "counts", "clusters", "sizes", "degrees", "spread")


@dataclass(frozen=True, kw_only=True)
class CounterfactualOptions(Options):
    """`IFECT.fit`'s arguments. In a `Fit`, nothing is left to be chosen.

    Attributes:
        penalty: τ, or for matrix completion λ.
        carryover: How many periods after each spell are kept out of the fit.
        anticipation: And how many before it.
        is_robust: Whether the robust procedure chose the method.
        is_averaged: Whether the likelihood averages over R.
    """

    spells: Spells
    method: str = "ife"
    penalty: float | None = None
    reps: int = 200
    min_untreated: int | None = None
    max_factors: int = 5
    carryover: int = 0
    anticipation: int = 0
    maxiter: int = 500
    n_jobs: int | None = None
    is_robust: bool = False
    is_averaged: bool = False

    def without_data(self) -> Self:
        return replace(super().without_data(), spells=self.spells.without_rows())


@dataclass(frozen=True)
class MeanGaps:
    """Means of the outcome less its counterfactual.

    Attributes:
        counts: The cells in each.
        clusters: The units in each, or the clusters.
        sizes: From how many equal units or clusters each one's variance is learnt.
        degrees: Each one's degrees of freedom.
        spread: Its product spread′spread is the covariance.
        failed: How many draws did not converge.
    """

    estimates: Array
    counts: Array
    clusters: Array
    sizes: Array
    degrees: Array
    spread: Array
    failed: int = 0
    use_t: bool = True

    @property
    def df(self) -> Array:
        return np.where(self.use_t, self.degrees, np.inf)

    @property
    def errors(self) -> Array:
        return np.linalg.norm(self.spread, axis=0)

    def take(self, chosen: Array | slice) -> "MeanGaps":
        return replace(self, **{name: getattr(self, name)[..., chosen] for name in BY_MEAN})

    def compressed(self) -> "MeanGaps":
        """The same covariance from no more rows than there are means."""
        triangle = np.linalg.qr(np.nan_to_num(self.spread), mode="r") if self.spread.size else 0
        return replace(self, spread=np.atleast_2d(triangle + 0 * self.errors))

    @classmethod
    def joined(cls, parts: Sequence["MeanGaps"]) -> "MeanGaps":
        """Side by side. The parts must come from the same draws."""
        stacks: dict[str, Any] = {
            name: np.hstack([getattr(part, name) for part in parts]) for name in BY_MEAN
        }
        return replace(parts[0], **stacks, failed=max(part.failed for part in parts))


class TreatedPanel:
    """A prepared sample whose first regressor is the treatment.

    Attributes:
        problem: The outcome and the other regressors, on all observed cells.
        treated: (n,).
        untreated: (n,). The rows that may be fitted.
        anticipated: (n,). The rows just before a spell, which are predicted but not treated.
        exposed: (N,). The units that are ever treated.
        fitted_rows: Where β and the factors come from, in words.
    """

    fitted_rows = "untreated rows"

    def __init__(self, prepared: Prepared, options: CounterfactualOptions) -> None:
        self.prepared, self.options, self.sample = prepared, options, prepared.sample
        sample, spells, problem = prepared.sample, options.spells, prepared.problem
        self.treated = spells.treated[sample.rows]
        self.untreated = ~self.treated
        if options.carryover:
            spells.calendar.require("carryover")
            self.untreated &= ~(spells.event_times(from_exit=True)[sample.rows] < options.carryover)
        self.anticipated = np.zeros(sample.size, dtype=bool)
        if options.anticipation:
            spells.calendar.require("anticipation")
            is_near = spells.event_times()[sample.rows] >= -options.anticipation
            self.anticipated = self.untreated & is_near
            self.untreated &= ~is_near
        problem = problem.with_data(np.delete(problem.data, 1, axis=0))
        self.problem = problem.with_constant() if prepared.spec.mean else problem
        self.first_treated = spells.first_treated()[sample.rows]
        self.exposed = self.units_with(self.first_treated < len(spells.calendar.labels))
        self._splits: dict[int, Split] = {}
        self.n_controls = int((~self.exposed).sum())
        self.weights = np.ones(sample.size) if sample.weights is None else sample.weights

    def with_options(self, **changes: Any) -> Self:
        return type(self)(self.prepared, replace(self.options, **changes))

    @property
    def lost(self) -> str:
        """For a refusal: the rows that were left out, which may be its cause."""
        spells = self.options.spells
        return lost_rows(self.sample, spells.treated, spells.units >= 0)

    def units_with(self, flagged: Array) -> Array:
        return np.bincount(self.sample.units, flagged, self.sample.shape[0]) > 0

    def cells(self, flagged: Array) -> Array:
        return self.sample.grid(flagged) > 0

    @cached_property
    def before_treatment(self) -> Array:
        """(n,). The rows before their unit's first treatment."""
        return self.options.spells.periods[self.sample.rows] < self.first_treated

    @cached_property
    def event_times(self) -> Array:
        """(n,). NaN also in the periods of `carryover`, which are neither treated nor untreated."""
        times = self.options.spells.event_times()[self.sample.rows]
        return np.where(self.treated | self.untreated | self.anticipated, times, np.nan)

    @cached_property
    def spell_codes(self) -> Array:
        """(n,). One code for the rows of a spell and those that lead up to it."""
        pairs = self.sample.units, self.options.spells.cohorts()[self.sample.rows]
        return np.unique(pairs, axis=1, return_inverse=True)[1].ravel()

    @property
    def sources(self) -> Array:
        """(N,). The units from which β and the factors come."""
        return np.ones_like(self.exposed)

    def needs(self, n_factors: int) -> Needs:
        return Needs(n_factors, self.options.min_untreated or (LEAST_UNTREATED if n_factors else 0))

    @property
    def penalty_unit(self) -> float:
        """What the penalty is multiplied by, so that the weights' scale does not matter."""
        return 1.0

    def obstacles(self, n_factors: int) -> Array:
        """(n,). Why each row cannot be imputed."""
        cells = self.cells(self.untreated), self.sources, self.needs(n_factors)
        return predictable_cells.obstacles(self.problem, *cells).take(self.sample.cells)

    def carries(self, n_factors: int, training: Array) -> bool:
        """Whether these cells, (N, T), leave degrees of freedom."""
        return self.residual_df(training & self.sources[:, None], n_factors) > 0

    def residual_df(self, cells: Array, n_factors: int) -> int:
        problem = self.problem
        own = n_factors + problem.known_factors.shape[1]
        common = n_factors + self.prepared.spec.period_effects
        used = cells.any(axis=1).sum() * own + cells.any(axis=0).sum() * common - own * common
        if self.sample.period_terms:
            fitted = self.sample.take(cells.take(self.sample.cells))
            used += added_parameters(fitted, self.prepared.spec.unit_effects, n_factors)
        return int(cells.sum() - used - problem.n_regressors)

    def imputable_part(self, n_factors: int) -> Self:
        """The same without the rows that cannot be imputed, which are counted by reason."""
        found, sample, spec = self.obstacles(n_factors), self.sample, self.prepared.spec
        training = self.cells(self.untreated & (found == 0))
        if found[self.treated].all() or not self.carries(n_factors, training):
            lost = pd.Series(found[self.treated & (found > 0)]).map(REASONS).value_counts()
            reasons = "; ".join(f"{why}: {count:,}" for why, count in lost.items())
            cause = reasons if found[self.treated].all() else "no degrees of freedom are left"
            lower = "min_untreated or anticipation" if self.anticipated.any() else "min_untreated"
            raise DataError(
                f"No treated cell can be imputed with factors({n_factors}) ({cause}).{self.lost} "
                "Treated units need untreated periods, and treated periods need untreated units. "
                f"Use fewer factors or effects, or a lower {lower}."
            )
        if not found.any() and spec.n_factors == n_factors:
            return self
        for obstacle, reason in REASONS.items():
            sample, found = sample.drop(found == obstacle, reason), found[found != obstacle]
        prepared = Prepared(replace(spec, n_factors=n_factors), sample)
        return type(self)(prepared, self.options).imputable_part(n_factors)

    def split(self, n_factors: int, withheld: Array | None = None) -> Split:
        if withheld is None and n_factors in self._splits:
            return self._splits[n_factors]
        fitted = self.untreated if withheld is None else self.untreated & ~withheld
        split = Split.of(self.problem, self.cells(fitted), self.sources, self.needs(n_factors))
        if withheld is None:
            self._splits = {n_factors: split}
        return split

    def unidentified(self, split: Split) -> list[str]:
        """The regressors that the effects and the earlier ones explain on the fitted cells."""
        names, size = self.prepared.spec.names[1:], self.problem.n_regressors
        # A constant, which comes last, is taken out first.
        order = np.roll(np.arange(size), size - len(names))
        root = inverse_roots(split.core.cross_products[np.ix_(order, order)][None])[0]
        left = root.diagonal() ** 2 * self.problem.cross_products.diagonal()[order]
        lost = ((left == 0) | (left > 1 / ABSORBED))[size - len(names) :]
        return np.compress(lost, names).tolist()

    def checked_split(self, n_factors: int) -> Split:
        if names := self.unidentified(split := self.split(n_factors)):
            raise DataError(
                f"{listing(names)} has no variation of its own among the {self.fitted_rows}, so "
                f"its coefficient cannot be estimated.{self.lost} Drop it. To see how the effect "
                "differs between groups or over time, use att_by() or event_study()."
            )
        return split

    @cached_property
    def _matched(self) -> PeriodTerm | None:
        """Groups with effects of their own, so small that they must be resampled whole."""
        sample, terms = self.sample, [term for term in self.sample.period_terms if term.by]
        if self.options.covariance.groups or not terms:
            return None
        term = max(terms, key=lambda term: term.groups.max())
        cells = term.cells(sample.units, sample.periods)
        fitted = np.bincount(cells, self.untreated & self.sources[sample.units])
        controls = fitted[cells[self.treated]].mean()
        n_groups = len(np.unique(term.groups[self.units_with(self.treated)]))
        # A few clusters are a high price, and worth it only where controls stand alone.
        return term if n_groups > 1 and controls < (SMALL_GROUP if n_groups >= FEW else 2) else None

    @property
    def cluster_name(self) -> str:
        if self._matched:
            return "^".join(self._matched.by)
        return next(iter(self.options.covariance.groups), self.prepared.spec.unit)

    @cached_property
    def clusters(self) -> Array:
        """(N,). The cluster with which each unit is resampled."""
        if self._matched:
            return np.unique(self._matched.groups, return_inverse=True)[1]
        return self.given_clusters

    @cached_property
    def given_clusters(self) -> Array:
        """(N,). Each unit's cluster, as the user gave them."""
        sample, clusters = self.sample, np.arange(self.sample.shape[0])
        for name, codes in self.options.covariance.groups.items():
            clusters[sample.units] = codes[sample.rows]
            if (differs := clusters[sample.units] != codes[sample.rows]).any():
                raise DataError(
                    f"Whole units are resampled, but the cluster {name!r} changes within "
                    f"{sample.unit_labels[sample.units[differs.argmax()]]}. Give each unit one."
                )
        return np.unique(clusters, return_inverse=True)[1]

    @property
    def n_treated_clusters(self) -> int:
        return len(np.unique(self.clusters[self.units_with(self.treated)]))

    def means(self, groupings: Sequence[Array]) -> Means:
        """A mean for each code in each grouping of the rows, where −1 is none."""
        return Means.of(groupings, self.sample.units, self.sample.periods, self.weights)

    @cached_property
    def behind(self) -> Behind:
        """The effective counts behind the average effect."""
        split = self.split(self.prepared.n_factors)
        return Behind.of(split, self.means([self.treated - 1]), self.clusters)


def codes_of(values: Array) -> tuple[Array, Array]:
    """Codes of the distinct whole numbers, −1 for NaN; and those numbers."""
    codes, labels = pd.factorize(values, sort=True)
    return codes, labels.astype(int)
