"""A sample with a treatment, as arrays: what to fit, to average and to resample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ife import runtime
from ife.errors import DataError, listing
from ife.estimators.shared.options import Options
from ife.inference import replicates
from ife.inference.replicates import Means, Noise, Plan
from ife.inputs.effect_columns import added_parameters
from ife.inputs.prepared import ABSORBED, Prepared
from ife.inputs.treatment import Spells
from ife.solvers.counterfactual import predictable_cells
from ife.solvers.counterfactual.predictable_cells import Needs, Obstacle
from ife.solvers.counterfactual.untreated_fit import Imputation, Rule, Split
from ife.solvers.grids.grams import inverse_roots
from ife.solvers.problem import Array

TreatmentMethod = Literal["ife", "synthetic", "matrix-completion"]
TreatmentCovType = Literal["auto", "bootstrap", "jackknife", "parametric", "placebo", "none"]

# With factors, a unit needs this many untreated periods by default.
LEAST_UNTREATED = 5
REASONS = {
    Obstacle.EMPTY_UNIT: "unit that is never untreated",
    Obstacle.SHORT_UNIT: "unit with too few untreated periods",
    Obstacle.EMPTY_PERIOD: "period without controls",
    Obstacle.THIN_PERIOD: "period with too few controls",
    Obstacle.UNLINKED: "no untreated cells link the unit to the period",
}
# With fewer units in a group, tests do not rely on the two groups' variances being alike.
LEAST_FOR_WELCH = 10
BY_MEAN = ("estimates", "counts", "clusters", "sizes", "degrees", "spread")


@dataclass(frozen=True, kw_only=True)
class CounterfactualOptions(Options):
    """`IFECT.fit`'s arguments. In a `Fit`, nothing is left to be chosen.

    Attributes:
        penalty: τ, or for matrix completion λ.
        carryover: How many periods after each spell are kept out of the fit.
    """

    spells: Spells
    method: str = "ife"
    penalty: float | None = None
    reps: int = 200
    min_untreated: int | None = None
    max_factors: int = 5
    carryover: int = 0
    maxiter: int = 500
    n_jobs: int | None = None

    def without_data(self) -> Self:
        return replace(super().without_data(), spells=self.spells.without_rows())


@dataclass(frozen=True)
class MeanGaps:
    """Means of the outcome less its counterfactual.

    Attributes:
        counts: The cells in each.
        clusters: The units in each, or the clusters.
        sizes: How many units or clusters each one's variance is learnt from.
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


def _welch(first: Array, second: Array) -> Array:
    """The degrees of freedom of the gap between two samples' means, with like variances."""
    sizes = np.maximum([first, second], 2.0)
    degrees = (1 / sizes).sum(axis=0) ** 2 / (1 / (sizes**2 * (sizes - 1))).sum(axis=0)
    return np.floor(degrees + 1e-9)


class TreatedPanel:
    """A prepared sample whose first regressor is the treatment.

    Attributes:
        problem: The outcome and the other regressors, on all observed cells.
        treated: (n,).
        untreated: (n,). The rows that may be fitted.
        exposed: (N,). The units that are ever treated.
        sources: (N,). The units from which β and the factors come.
    """

    def __init__(self, prepared: Prepared, options: CounterfactualOptions) -> None:
        self.prepared, self.options, self.sample = prepared, options, prepared.sample
        sample, spells, problem = prepared.sample, options.spells, prepared.problem
        constant = [problem.mask * prepared.problem.row_scales[:, None]] * prepared.spec.mean
        self.problem = problem.with_data(np.array([problem.data[0], *problem.data[2:], *constant]))
        self.treated = spells.treated[sample.rows]
        self.untreated = ~self.treated
        if options.carryover:
            spells.calendar.require("carryover")
            self.untreated &= ~(spells.event_times(from_exit=True)[sample.rows] < options.carryover)
        self.first_treated = spells.first_treated()[sample.rows]
        self.exposed = self.units_with(self.first_treated < len(spells.calendar.labels))
        self.sources = ~self.exposed | (options.method != "synthetic")
        self.n_controls = int((~self.exposed).sum())
        self.is_shrunk = options.method == "matrix-completion"
        self.weights = np.ones(sample.size) if sample.weights is None else sample.weights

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
        return np.where(self.treated | self.untreated, times, np.nan)

    # Fitting

    def needs(self, n_factors: int) -> Needs:
        least = self.options.min_untreated
        if least is None:
            least = LEAST_UNTREATED * bool(n_factors or self.is_shrunk)
        return Needs(0 if self.is_shrunk else n_factors, least, self.is_shrunk)

    @property
    def penalty_unit(self) -> float:
        """What λ is multiplied by, so that it does not depend on the scale of the weights."""
        return float(self.weights.mean() ** (1 if self.problem.weighted else 0.5)) ** self.is_shrunk

    def rule(self, n_factors: int) -> Rule:
        penalty = self.options.penalty and self.options.penalty * self.penalty_unit
        return Rule(self.needs(n_factors), penalty, self.options.maxiter)

    def obstacles(self, n_factors: int) -> Array:
        """(n,). Why each row cannot be imputed."""
        training, needs = self.cells(self.untreated), self.needs(n_factors)
        return predictable_cells.obstacles(self.problem, training, self.sources, needs).take(
            self.sample.cells
        )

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

    def imputable_part(self, n_factors: int) -> "TreatedPanel":
        """The same without the rows that cannot be imputed, which are counted by reason."""
        found, sample, spec = self.obstacles(n_factors), self.sample, self.prepared.spec
        training = self.cells(self.untreated & (found == 0))
        if found[self.treated].all() or not self.carries(self.needs(n_factors).n_factors, training):
            lost = pd.Series(found[self.treated & (found > 0)]).map(REASONS).value_counts()
            reasons = "; ".join(f"{why}: {count:,}" for why, count in lost.items())
            cause = reasons if found[self.treated].all() else "no degrees of freedom are left"
            raise DataError(
                f"No treated cell can be imputed with factors({n_factors}) ({cause}). Treated "
                "units need untreated periods, and treated periods need untreated units. Use fewer "
                "factors or effects, or a lower min_untreated."
            )
        if not found.any() and spec.n_factors == n_factors:
            return self
        for obstacle, reason in REASONS.items():
            sample, found = sample.drop(found == obstacle, reason), found[found != obstacle]
        prepared = Prepared(replace(spec, n_factors=n_factors), sample)
        return TreatedPanel(prepared, self.options).imputable_part(n_factors)

    def split(self, n_factors: int, withheld: Array | None = None) -> Split:
        fitted = self.untreated if withheld is None else self.untreated & ~withheld
        return Split.of(self.problem, self.cells(fitted), self.sources, self.needs(n_factors))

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
            where = (
                "never-treated units" if self.options.method == "synthetic" else "untreated rows"
            )
            raise DataError(
                f"{listing(names)} has no variation of its own among the {where}, so its "
                "coefficient cannot be estimated. Drop it. To see how the effect differs between "
                "groups or over time, use att_by() or event_study()."
            )
        return split

    # Inference

    @cached_property
    def clusters(self) -> Array:
        """(N,). Each unit's cluster."""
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

    def plan(self, imputation: Imputation, kind: str) -> Plan:
        options, clusters = self.options, self.clusters
        if kind in replicates.SIMULATED:
            noise = Noise.learn(
                imputation, self.exposed, self.prepared.problem.row_scales, options.seed
            )
            seeds = np.random.default_rng(options.seed).integers(2**63, size=options.reps)
            return Plan(kind, seeds, np.arange(len(clusters)), noise)
        if kind != "bootstrap":
            return Plan(kind, np.arange(clusters.max() + 1 if kind == "jackknife" else 0), clusters)
        reverses = self.units_with(~self.treated & ~self.before_treatment)
        kinds = np.zeros(clusters.max() + 1, dtype=int)
        np.maximum.at(kinds, clusters, self.units_with(self.treated) * (1 + reverses))
        return Plan(kind, replicates.bootstrap_counts(kinds, options.reps, options.seed), clusters)

    def averages(
        self, imputation: Imputation, plan: Plan, groupings: Sequence[Array]
    ) -> tuple[MeanGaps, Array]:
        """A mean for each code in each grouping of the rows, where −1 is none; and β's spread."""
        sample, options, scales = self.sample, self.options, self.prepared.problem.row_scales
        means = Means.of(groupings, sample.units, sample.periods, self.weights, scales)
        counts, clusters = means.sizes(imputation, plan.clusters)
        truth = np.append(np.zeros(len(counts)), imputation.params)
        batches = replicates.batches(len(plan.draws), imputation.gaps.size)
        draws = np.full((1, len(truth) + 1), np.nan)
        if batches:
            work = partial(replicates.replicate, imputation, plan, means)
            per_job = int(np.clip(len(batches) // 8, 1, 10))
            show = options.progress
            done = runtime.run_tasks(
                work, batches, options.n_jobs, show, "Draws, in batches", per_job
            )
            draws = np.vstack(list(done))
        spread = replicates.deviations(draws[:, :-1], plan.kind, truth)
        if plan.noise is None:
            # As between two samples, the smaller one bounds what is known of the variance.
            controls = means.controls(imputation, plan.clusters)
            sizes = np.minimum(clusters, controls)
            degrees = np.where(sizes < LEAST_FOR_WELCH, sizes - 1, _welch(clusters, controls))
        else:
            sizes = np.full(len(counts), len(plan.noise.donors))
            degrees = sizes - 1
        # Resampling never varies the errors of a lone unit.
        own = np.where(sizes > 1, spread[:, : len(counts)], np.nan)
        failed = int((draws[:, -1] == 0).sum())
        found = MeanGaps(
            means.of_fit(imputation), counts, clusters, sizes, degrees, own, failed, options.use_t
        )
        return found, spread[:, len(counts) :]


def codes_of(values: Array) -> tuple[Array, Array]:
    """Codes of the distinct whole numbers, −1 for NaN; and those numbers."""
    codes, labels = pd.factorize(values, sort=True)
    return codes, labels.astype(int)
