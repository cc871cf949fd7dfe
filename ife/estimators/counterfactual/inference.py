"""The kinds of inference on means of imputed gaps: resampling units, or simulating their errors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ife import runtime
from ife.errors import OptionError
from ife.estimators.counterfactual.treated_panel import FEW, MeanGaps, TreatedPanel
from ife.estimators.shared.note import Note, warning
from ife.inference import replicates, shares
from ife.inference.replicates import Contrasts, Means
from ife.inference.shares import Behind
from ife.solvers.counterfactual.untreated_fit import Imputation
from ife.solvers.problem import Array

# Dates of adoption alone leave `FEW` treated units about this effective count, or more.
FEW_EQUAL = 7
# The most numbers that the draws may hold, unless they are no more than `USUAL_REPS`.
MOST_DRAWN, USUAL_REPS = 100_000_000, 1_000
# Simulation needs this many controls beyond each period's coefficients.
SPARE_CONTROLS = 3
# Errors are learnt from about this many controls at most, since each takes a fit.
MOST_DONORS = 200
# Simulation is in doubt where the treated units' residuals are this much larger.
NOISIER = 1.5


def _refuse_too_many(reps: int, width: int) -> None:
    if reps > (most := max(MOST_DRAWN // max(width, 1), USUAL_REPS)):
        raise OptionError(
            f"reps={reps} is too large to hold in memory for this panel, whose limit is {most:,}. "
            "A few thousand draws give a standard error to within 2%."
        )


class Inference:
    """What every kind answers. By itself it gives no standard errors.

    It is made from a panel's whole fit, and all that fit's statistics then share its draws.

    Attributes:
        name: As `cov_type` takes it.
        resamples: Whether it learns from the spread among the treated units, and so needs many.
        draws: One entry for each panel that is fitted again.
    """

    name, words, resamples = "none", "none", False

    def __init__(self, panel: TreatedPanel, whole: Imputation) -> None:
        self.panel, self.options, self.clusters = panel, panel.options, panel.clusters
        self.draws = self._plan(whole)

    @classmethod
    def obstacle(cls, panel: TreatedPanel) -> str:
        """Why it does not suit this panel; empty where it does."""
        return ""

    @classmethod
    def remarks(cls, is_default: bool) -> list[str]:
        """For the summary."""
        return []

    def doubts(self, imputation: Imputation, found: MeanGaps) -> list[Note]:
        """About the average effect, which is the first of `found`."""
        return []

    def _plan(self, whole: Imputation) -> Array:
        return np.empty(0)

    def _panels(self, draws: Array) -> tuple[Array, Array | None]:
        """How often each unit counts in these draws, (B, N); and any new errors, (B, N, T)."""
        raise NotImplementedError

    def _deviations(self, values: Array, count: Array, truth: Array) -> Array:
        """From each draw's statistics, of which `count` are there, to Z."""
        raise NotImplementedError

    def _replicate(self, imputation: Imputation, means: Means | Contrasts, batch: slice) -> Array:
        """For each draw of a batch: the means, β, and if it converged. NaN where it did not."""
        counts, errors = self._panels(self.draws[batch])
        refits = imputation.refit(counts, errors)
        values = np.hstack([means.at(refits.gaps, refits.imputable, counts), refits.params])
        values[~refits.converged] = np.nan
        return np.column_stack([values, refits.converged])

    def spread(self, imputation: Imputation, means: Means) -> tuple[Array, int]:
        """Z, with Z′Z the covariance of the means and β; and how many draws did not converge."""
        return self._drawn(imputation, means)

    def _drawn(self, imputation: Imputation, means: Means | Contrasts) -> tuple[Array, int]:
        truth, options = np.append(np.zeros(len(means)), imputation.params), self.options
        if not (batches := replicates.batches(len(self.draws), imputation.gaps.size)):
            return np.full((1, len(truth)), np.nan), 0
        _refuse_too_many(options.reps, len(truth))
        work, per_job = partial(self._replicate, imputation, means), len(batches) // 8
        settings = options.n_jobs, options.progress, "Draws, in batches", min(max(per_job, 1), 10)
        draws = np.vstack(list(runtime.run_tasks(work, batches, *settings)))
        # A draw that lacks a statistic has no part in its variance.
        count = (~np.isnan(draws[:, :-1])).sum(axis=0)
        spread = np.nan_to_num(self._deviations(draws[:, :-1], np.maximum(count, 2), truth))
        return np.where(count > 1, spread, np.nan), int((draws[:, -1] == 0).sum())

    def sizes(self, imputation: Imputation, means: Means, clusters: Array) -> tuple[Array, Array]:
        """How many clusters each mean's variance is learnt from, and its degrees of freedom."""
        return clusters, clusters - 1

    def averages(
        self, imputation: Imputation, groupings: Sequence[Array]
    ) -> tuple[MeanGaps, Array]:
        """A mean for each code in each grouping of the rows, where −1 is none; and β's spread."""
        spread, failed = self.spread(imputation, means := self.panel.means(groupings))
        own, slopes = np.split(spread, [len(means)], axis=1)
        return self._found(imputation, means, own, failed), slopes

    def left_out(
        self, whole: Imputation, fits: Iterable[tuple[Imputation, Array]]
    ) -> list[MeanGaps]:
        """The mean of each fit's own rows, which it withholds from the whole fit's."""
        return [self.averages(imputation, [rows - 1])[0] for imputation, rows in fits]

    def _found(self, imputation: Imputation, means: Means, spread: Array, failed: int) -> MeanGaps:
        imputable = imputation.split.imputable
        counts, clusters = means.sizes(imputable, self.clusters)
        sizes, degrees = self.sizes(imputation, means, clusters)
        return MeanGaps(
            estimates=means.of_grid(imputation.gaps, imputable),
            counts=counts,
            clusters=clusters,
            sizes=sizes,
            degrees=degrees,
            # Resampling never varies the errors of a lone unit.
            spread=np.where(sizes > 1, spread, np.nan),
            failed=failed,
            use_t=self.options.use_t,
        )


class Jackknife(Inference):
    """Each cluster is left out in turn."""

    name, words, resamples = "jackknife", "jackknife by {over}", True

    def sizes(self, imputation: Imputation, means: Means, clusters: Array) -> tuple[Array, Array]:
        behind = Behind.of(imputation.split, means, self.clusters)
        # With a small group, tests do not rely on the two groups' variances being alike.
        bound = np.where(behind.sizes.round() < FEW, behind.sizes.round() - 1, np.inf)
        return behind.sizes, np.maximum(np.minimum(behind.degrees, bound), 1)

    def doubts(self, imputation: Imputation, found: MeanGaps) -> list[Note]:
        behind, count = self.panel.behind, self.clusters.max() + 1 - found.clusters[0]
        if not behind.rests_on_controls[0] or (count >= FEW and behind.controls[0] >= FEW_EQUAL):
            return []
        outcome = "is unreliable" if found.sizes[0] > 1 else "gives no standard errors"
        text = (
            f"The treated periods have only about {behind.controls[0]:.0f} untreated units or "
            f"clusters, so the {self.name} {outcome}. Add controls, or leave out the periods that "
            "have fewest with subset=."
        )
        return [warning("few_controls", text)]

    def _plan(self, whole: Imputation) -> Array:
        return np.arange(self.clusters.max() + 1)

    def _panels(self, draws: Array) -> tuple[Array, None]:
        return 1.0 * (draws[:, None] != self.clusters), None

    def _deviations(self, values: Array, count: Array, truth: Array) -> Array:
        return (values - np.nansum(values, axis=0) / count) * np.sqrt((count - 1) / count)


class Bootstrap(Jackknife):
    """Clusters are drawn within strata: never treated, treated for good, and reversing."""

    name, words = "bootstrap", "bootstrap by {over} ({reps} draws)"

    def _plan(self, whole: Imputation) -> Array:
        panel, kinds = self.panel, np.zeros(self.clusters.max() + 1, dtype=int)
        _refuse_too_many(self.options.reps, len(kinds))
        reverses = panel.units_with(~panel.treated & ~panel.before_treatment)
        np.maximum.at(kinds, self.clusters, panel.units_with(panel.treated) * (1 + reverses))
        return replicates.bootstrap_counts(kinds, self.options.reps, self.options.seed)

    def _panels(self, draws: Array) -> tuple[Array, None]:
        return draws[:, self.clusters], None

    def _deviations(self, values: Array, count: Array, truth: Array) -> Array:
        return (values - np.nansum(values, axis=0) / count) / np.sqrt(count - 1)


class Parametric(Inference):
    """Simulated errors. A control keeps its residuals, with one random sign.

    A treated unit gets normal errors with the covariance over time that the controls have when each
    is left out of the fit. Fitting the unit's loadings to those errors then reproduces the error of
    predicting a control. So does a control that sets much of its own period effects, as a heavy
    one or one of few in its group does, since its residuals say too little.

    Attributes:
        donors: The controls that were left out, as positions.
        seen: (N, T). The cells that have a residual.
        residuals: (N, T). Zero for treated units.
        dominant: (N,). Those controls.
        root: (T, T). Its product with its transpose is that covariance.
    """

    name, words, gives = "parametric", "parametric bootstrap ({reps} draws)", "errors"

    @classmethod
    def obstacle(cls, panel: TreatedPanel, n_removed: int = 0) -> str:
        if panel.options.covariance.groups:
            return "it takes units to be independent, and so has no clusters"
        least = panel.prepared.n_factors + panel.problem.known_loadings.shape[1] + SPARE_CONTROLS
        if (count := panel.n_controls) < (least := least + n_removed):
            return f"it needs at least {least} never-treated units, and there are {count}"
        return ""

    @classmethod
    def remarks(cls, is_default: bool) -> list[str]:
        why = f", the default with under {FEW} treated units," if is_default else ""
        return [
            f"The {cls.name} bootstrap{why} gives the treated units {cls.gives} like the "
            "controls'. Its intervals are for the effect on these very units."
        ]

    def doubts(self, imputation: Imputation, found: MeanGaps) -> list[Note]:
        panel, notes = self.panel, []
        treated, controls = map(imputation.variance, (panel.exposed, ~panel.exposed))
        if (ratio := np.sqrt(treated / max(controls, 1e-300))) > NOISIER:
            text = (
                f"The treated units' residuals are {ratio:.1f} times as large as the controls', "
                f"whose errors the {self.name} bootstrap gives them. The standard errors may be "
                "too small."
            )
            notes.append(warning("noisy_treated", text))
        if (count := panel.n_controls) < FEW:
            text = f"With only {count} never-treated units, standard errors are unreliable."
            notes.append(warning("few_controls", text))
        return notes

    def _plan(self, whole: Imputation) -> Array:
        exposed, seed = self.panel.exposed, self.options.seed
        donors = np.flatnonzero(whole.split.sources & ~exposed)
        if len(donors) > (most := max(MOST_DONORS, 2 * exposed.sum())):
            donors = np.sort(np.random.default_rng(seed).choice(donors, most, replace=False))
        self.donors, controls = donors, whole.split.training & ~exposed[:, None]
        self.residuals, self.seen = replicates.left_out_residuals(whole, donors, controls)
        periods = self.panel.cells(self.panel.treated).any(axis=0)
        leverages = shares.period_leverages(whole.split)[:, periods].max(axis=1)
        self.dominant = ~exposed & (
            leverages > max(1 / FEW_EQUAL, 2 / self.panel.n_controls) + 1e-9
        )
        self.root = replicates.pairwise_root(self.residuals[donors], self.seen[donors])
        return np.random.default_rng(seed).integers(2**63, size=self.options.reps)

    def _treated_errors(self, rng: np.random.Generator, counts: Array) -> Array:
        """One draw's, which may change its `counts`."""
        return self._normal_errors(rng, self.panel.exposed)

    def _normal_errors(self, rng: np.random.Generator, units: Array) -> Array:
        return rng.standard_normal((units.sum(), len(self.root))) @ self.root.T

    def _panels(self, draws: Array) -> tuple[Array, Array]:
        errors = np.empty((len(draws), *self.residuals.shape))
        counts = np.ones(errors.shape[:2])
        for grid, count, rng in zip(errors, counts, map(np.random.default_rng, draws), strict=True):
            np.multiply(self.residuals, 2 * rng.integers(2, size=(len(grid), 1)) - 1, out=grid)
            grid[self.panel.exposed] = self._treated_errors(rng, count)
            grid[self.dominant] = self._normal_errors(rng, self.dominant)
        return counts, errors

    def _deviations(self, values: Array, count: Array, truth: Array) -> Array:
        """From the truth, so that a bias counts as error."""
        return (values - truth) / np.sqrt(count)

    def sizes(self, imputation: Imputation, means: Means, clusters: Array) -> tuple[Array, Array]:
        sizes = np.full(len(means), len(self.donors))
        return sizes, sizes - 1

    def left_out(
        self, whole: Imputation, fits: Iterable[tuple[Imputation, Array]]
    ) -> list[MeanGaps]:
        """Least squares needs only the whole fit's draws.

        To first order, each mean is a sum of their gaps, with its weights on the outcomes.
        """
        if type(whole) is not Imputation:
            return super().left_out(whole, fits)
        parts, grids = [], []
        for imputation, rows in fits:
            split, means = imputation.split, self.panel.means([rows - 1])
            targets = means.targets(slice(None), split.imputable)
            grids.append(shares.influence(split, targets, *imputation.columns)[0])
            parts.append(self._found(imputation, means, np.zeros((1, 1)), 0))
        if not parts:
            return []
        spread, failed = self._drawn(whole, Contrasts(np.array(grids) * whole.split.training))
        return [
            replace(part, spread=spread[:, [at]], failed=failed) for at, part in enumerate(parts)
        ]


class Placebos(Parametric):
    """A treated unit takes over a control's loadings and errors alike; that one leaves the fit."""

    name, words, gives = "placebo", "placebo bootstrap ({reps} draws)", "loadings and errors"

    @classmethod
    def obstacle(cls, panel: TreatedPanel, n_removed: int = 0) -> str:
        return super().obstacle(panel, int(panel.exposed.sum()))

    def _plan(self, whole: Imputation) -> Array:
        seeds = super()._plan(whole)
        self.own = whole.unit_part + whole.gaps * self.seen
        return seeds

    def _treated_errors(self, rng: np.random.Generator, counts: Array) -> Array:
        drawn = super()._treated_errors(rng, counts)
        donors = rng.choice(self.donors, len(drawn), replace=False)
        counts[donors] = 0
        return drawn * ~self.seen[donors] + self.own[donors] - self.own[self.panel.exposed]
