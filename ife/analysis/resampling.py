"""The bootstrap over units, and the split-panel jackknife."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import TypeVar

import numpy as np
import pandas as pd

from ife import runtime
from ife.analysis import effects
from ife.analysis.frames import Degrees, bounds, inference_frame
from ife.errors import DataError, IFEError, OptionError, listing, warn
from ife.estimators.shared.covariances import groupings_in, groups_of, unit_clusters
from ife.estimators.shared.factor import FactorEstimator, FactorFit
from ife.estimators.shared.options import FactorOptions
from ife.estimators.shared.unidentified import caution
from ife.inputs.arguments import MOST_REPEATS, read_seed, whole_number
from ife.inputs.prepared import Prepared
from ife.inputs.specification import Specification
from ife.panel.sample import Sample
from ife.report.layout import Displayed, Layout, from_frame
from ife.solvers.problem import Array

S = TypeVar("S")
T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """All that a worker needs to fit the model on a variant of the sample."""

    estimator: type[FactorEstimator]
    spec: Specification
    sample: Sample
    options: FactorOptions
    seed: int

    @classmethod
    def of(cls, fit: FactorFit, options: FactorOptions, seed: int, warm: bool = True) -> "Job":
        # Starting from the full sample's estimate keeps every variant at the same local minimum.
        options = replace(options, start_params=fit.params_uncorrected if warm else None)
        sample = replace(fit.prepared.sample, dropped={})
        return cls(fit.estimator, fit.prepared.spec, sample, options, read_seed(seed))

    def estimate(self, prepared: Prepared) -> tuple[Array, tuple[int, int, int]] | str:
        if len(prepared.spec.columns) < len(self.spec.columns):
            return "a regressor lost its variation"
        estimator = self.estimator(prepared, self.options)
        solution, params = estimator.corrected()
        if failure := estimator.failure(solution):
            return failure
        if not np.isfinite(params).all():
            return "the solver did not converge"
        return params, (prepared.sample.size, *prepared.sample.shape)

    def fit(self, sample: Sample) -> tuple[Array, tuple[int, int, int]] | str:
        """The coefficients with the sample's n, N and T; or why there are none."""
        return attempt(lambda own: self.estimate(Prepared(self.spec, own)), sample)


def attempt(fit: Callable[[S], T], sample: S) -> T | str:
    """What a fit on a variant of the sample gives, or in a few words why it fails."""
    try:
        return fit(sample)
    except (IFEError, np.linalg.LinAlgError) as error:
        return str(error).partition(". ")[0].partition(": ")[0]


def count_failures(outcomes: list, what: str) -> pd.Series:
    reasons = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    if reasons:
        listed = "; ".join(f"{reason}: {count}" for reason, count in reasons.items())
        warn(f"{reasons.total()} of {len(outcomes)} {what} failed and are left out ({listed}).")
    return pd.Series(reasons, dtype=int, name=what).rename_axis("reason")


def run_draws(
    draw: Callable[[int], Array | str], reps: int, n_jobs: int | None, progress: bool, label: str
) -> tuple[pd.DataFrame, pd.Series]:
    """A row for each draw that succeeds; and how many failed, by reason."""
    tasks = range(whole_number("reps", reps, 2, MOST_REPEATS))
    outcomes = list(runtime.run_tasks(draw, tasks, n_jobs, progress, label.title()))
    failed = count_failures(outcomes, "draws")
    rows = {number: row for number, row in enumerate(outcomes) if not isinstance(row, str)}
    if len(rows) < 2:
        raise DataError(f"The {label} draws failed: {failed.idxmax()}. Simplify the model.")
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="draw")), failed


def _percentile_frame(estimates: Array, draws: Array, index: object, alpha: float) -> pd.DataFrame:
    frame = inference_frame(estimates, draws.std(axis=0, ddof=1), index, alpha)
    ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
    tail = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
    p_values = np.minimum(2 * (tail + 1) / (len(draws) + 1), 1)
    return frame.assign(p_value=p_values, ci_lower=ends[0], ci_upper=ends[1])


@dataclass(frozen=True, repr=False)
class Bootstrap(Displayed):
    """Draws of the coefficients, with percentile intervals and p-values.

    Attributes:
        params: The full sample's estimates.
        draws: One row for each draw that succeeded.
        failed: How many draws failed, by reason.
    """

    params: pd.Series
    draws: pd.DataFrame
    failed: pd.Series
    _spec: Specification = field(repr=False)
    over: str = "units"

    @property
    def n_failed(self) -> int:
        return int(self.failed.sum())

    @property
    def bse(self) -> pd.Series:
        return self.draws.std()

    def cov_params(self) -> pd.DataFrame:
        return self.draws.cov()

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors and percentile intervals."""
        return _percentile_frame(
            self.params.to_numpy(), self.draws.to_numpy(), self.params.index, alpha
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return bounds(self.summary(alpha))

    def long_run(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """As for the fit. A draw with a persistence of one or more has an infinite long run."""
        rows = [self.params.to_numpy(), *self.draws.to_numpy()]
        figures = np.array([effects.long_run(self._spec, params, name)[0] for params in rows])
        explosive = figures[:, 1] >= 1
        if explosive.any():
            warn(
                f"{explosive[1:].sum()} of {len(self.draws)} draws have a persistence of one or "
                "more. Their long run counts as infinite, and so does its standard error."
            )
            figures[explosive, 2] = np.copysign(np.inf, -figures[explosive, 2])
        with np.errstate(invalid="ignore"):
            frame = _percentile_frame(figures[0], figures[1:], effects.ROWS, alpha)
        if explosive.any():
            frame.loc["long_run", ["std_err", "z"]] = np.inf, 0.0
        return effects.labelled(frame, self._spec, name)

    def layout(self) -> Layout:
        note = f"{len(self.draws):,} draws; {self.n_failed:,} more failed. Percentile intervals."
        return from_frame(self.summary(), f"Bootstrap over {self.over}", [note])


def _draw(job: Job, clusters: Array, number: int) -> Array | str:
    count = clusters.max() + 1
    drawn = np.random.default_rng([job.seed, number]).integers(count, size=count)
    copies = np.bincount(drawn, minlength=count)[clusters]
    may_weigh = job.estimator.reads_copies(job.options)
    if may_weigh and (prepared := Prepared.with_copies(job.spec, job.sample, copies)):
        outcome = attempt(job.estimate, prepared)
    else:
        outcome = job.fit(job.sample.with_units(np.arange(len(clusters)).repeat(copies), clusters))
    return outcome if isinstance(outcome, str) else outcome[0]


def _drawn_together(fit: FactorFit) -> tuple[Array, str]:
    """Each unit's cluster, and what the clusters are called."""
    sample, choice = fit.prepared.sample, fit.options.covariance
    groupings = {
        name: groups_of(sample.units, codes) for name, codes in groupings_in(sample, choice).items()
    }
    clusters = unit_clusters(sample, choice)
    ignored = [n for n, g in groupings.items() if g is None or groups_of(g, clusters) is None]
    if ignored or choice.kind == "hac-groupsum":
        warn(
            "The bootstrap draws whole units, or whole clusters of them, so it ignores dependence "
            f"within {listing(ignored) or 'periods'}. Rely on the fit's own covariance for that."
        )
    count = clusters.max() + 1
    return clusters, "units" if count == sample.shape[0] else f"{count:,} clusters"


def bootstrap(
    fit: FactorFit, reps: int, seed: int, n_jobs: int | None, progress: bool
) -> Bootstrap:
    options, names = replace(fit.options, bandwidth=fit.bandwidth), fit.spec.names
    clusters, over = _drawn_together(fit)
    caution(fit, "the draws")
    draw = partial(_draw, Job.of(fit, options, seed), clusters)
    draws, failed = run_draws(draw, reps, n_jobs, progress, "bootstrap")
    params, draws = pd.Series(fit.params, names), draws.set_axis(names, axis=1)
    return Bootstrap(params=params, draws=draws, failed=failed, _spec=fit.spec, over=over)


@dataclass(frozen=True, repr=False)
class Jackknife(Displayed):
    """The split-panel correction. Its covariance is the fit's, to first order.

    Attributes:
        params: The corrected coefficients.
        halves: The uncorrected estimate on each half.
        failed: How many halves failed, by reason.
    """

    params: pd.Series
    params_uncorrected: pd.Series
    halves: pd.DataFrame
    failed: pd.Series
    _covariance: Array = field(repr=False)
    _spec: Specification = field(repr=False)
    _df: Degrees = np.inf

    @property
    def n_failed(self) -> int:
        return int(self.failed.sum())

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self._covariance)), self.params.index)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimates, standard errors and intervals."""
        return inference_frame(
            self.params.to_numpy(), self.bse.to_numpy(), self.params.index, alpha, self._df
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return bounds(self.summary(alpha))

    def long_run(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """As for the fit, at the jackknife's coefficients."""
        return effects.long_run_frame(
            self._spec, self.params.to_numpy(), self._covariance, name, alpha, self._df
        )

    def layout(self) -> Layout:
        note = f"{len(self.halves)} half panels; {self.n_failed} more failed."
        return from_frame(self.summary(), "Split-panel jackknife", [note])


def _half(job: Job, task: tuple[int, int]) -> tuple[Array, tuple[int, int, int]] | str:
    """Split 0 is by period, at the median observation; the others are by unit, at random."""
    (split, side), sample = task, job.sample
    if split:
        order = np.random.default_rng([job.seed, split]).permutation(sample.shape[0])
        second = (order >= sample.shape[0] // 2)[sample.units]
    else:
        second = sample.periods > np.abs(sample.counts[1].cumsum() - sample.size / 2).argmin()
    return job.fit(sample.take(second == side))


def jackknife(
    fit: FactorFit, splits: int, seed: int, n_jobs: int | None, progress: bool
) -> Jackknife:
    if fit.curve is not None:
        raise OptionError(
            "The jackknife corrects least squares and borrows its covariance, which a fit with "
            'feedback="fixed-t" does not have. Use feedback="implied" to compare with it.'
        )
    job = Job.of(fit, fit.options.uncorrected(), seed)
    calendar = job.sample.calendar
    if calendar.step == "not determined" and calendar.labels.dtype.kind == "O":
        calendar.require("The jackknife")
    tasks = list(product(range(1 + whole_number("splits", splits, 1, MOST_REPEATS)), (0, 1)))
    outcomes = list(runtime.run_tasks(partial(_half, job), tasks, n_jobs, progress, "Jackknife", 2))
    failed = count_failures(outcomes, "half panels")

    # The bias is a·N/n + b·T/n. Halving the periods raises N/n, and halving the units T/n: by a
    # factor of two on a balanced panel, and by what the halves' sizes say on any other.
    uncorrected = pd.Series(fit.params_uncorrected, fit.spec.names)
    halves: dict[tuple[str, int, int], Array] = {}
    biases: dict[str, list[Array]] = {"periods": [], "units": []}
    for split, (first, second) in enumerate(zip(outcomes[::2], outcomes[1::2], strict=True)):
        if isinstance(first, str) or isinstance(second, str):
            continue
        kind, side = ("units", 2) if split else ("periods", 1)
        sizes = np.add(first[1], second[1])
        average = (first[0] * first[1][0] + second[0] * second[1][0]) / sizes[0]
        growth = sizes[side] / sizes[0] * job.sample.size / job.sample.shape[side - 1]
        if growth > 1.1:
            biases[kind].append((average - uncorrected.to_numpy()) / (growth - 1))
        halves |= {(kind, split, 1): first[0], (kind, split, 2): second[0]}
    for kind, found in biases.items():
        if not found:
            raise DataError(
                f"The jackknife cannot halve the {kind}: a half fails to fit, or too few span both "
                "halves. Use fewer factors, or the analytic correction."
            )
    params = uncorrected - sum(np.mean(found, axis=0) for found in biases.values())
    index = pd.MultiIndex.from_tuples(halves, names=["by", "split", "half"])
    frame = pd.DataFrame(list(halves.values()), index, uncorrected.index)
    return Jackknife(
        params=params,
        params_uncorrected=uncorrected,
        halves=frame,
        failed=failed,
        _covariance=fit.covariance.matrix,
        _spec=fit.spec,
        _df=fit.df_terms,
    )
