"""The same procedure on placebo regressors: each unit is dealt another's path."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ife import runtime
from ife.analysis.frames import check_alpha, coefficient_frame
from ife.analysis.hypotheses import find_name
from ife.analysis.resampling import Job, attempt, run_draws
from ife.analysis.selection import fit_with_chosen_factors
from ife.errors import DataError, FormulaError, listing
from ife.estimators.shared.covariances import unit_clusters
from ife.estimators.shared.factor import FactorFit
from ife.estimators.shared.unidentified import caution
from ife.inputs.prepared import Prepared
from ife.inputs.specification import Specification
from ife.panel.sample import Sample
from ife.report.layout import Displayed, Layout, from_frame
from ife.report.noted import PValueFrame
from ife.report.plots import Axes, placebos
from ife.solvers.problem import Array


@dataclass(frozen=True, repr=False)
class Placebo(Displayed):
    """How the procedure behaves on regressors that are known to have no effect.

    Attributes:
        statistic: The actual estimate over its standard error.
        draws: Each placebo's `estimate`, `std_err`, `z`, `p_value` and interval.
        failed: How many draws failed, by reason.
        dealt: Among what the paths were dealt, in words.
    """

    name: str
    statistic: float
    alpha: float
    draws: pd.DataFrame
    failed: pd.Series
    dealt: str

    @property
    def size(self) -> float:
        """The share of placebos that are significant at `alpha`. It should be near `alpha`."""
        return float((self.draws["p_value"] < self.alpha).mean())

    @property
    def pvalue(self) -> float:
        """The randomisation p-value for no effect on any unit, from the size of the statistic."""
        larger = (self.draws["z"].abs() >= abs(self.statistic) * (1 - 1e-6)).sum()
        return float((larger + 1) / (len(self.draws) + 1))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The placebos' statistics, beside the normal law and the actual one."""
        return placebos(self.draws["z"], self.statistic, self.name, ax)

    def layout(self) -> Layout:
        error = np.sqrt(self.alpha * (1 - self.alpha) / len(self.draws))
        figures = {"statistic": self.statistic, "p_value": self.pvalue, "size": self.size}
        notes = [
            f"{len(self.draws):,} draws among {self.dealt}; {self.failed.sum():,} more failed. A "
            f"sound test has a size of {self.alpha:g}, give or take {2 * error:.3f}.",
            "The p-value assumes that any of them could as well have had any of the paths. "
            "Placebos are unrelated to the factors, so the size says nothing of confounding.",
        ]
        return from_frame(pd.DataFrame(figures, [self.name]), "Placebo regressors", notes, 3)


def _moving(spec: Specification, at: int) -> list[int]:
    """The columns that go with one: all that read its data, and an endogenous one's instruments."""
    named = spec.columns[at]
    if named.feedback == "outcome":
        raise FormulaError(
            f"{named.name!r} is built from the outcome, so it cannot be dealt to other units. Name "
            "another regressor."
        )
    if named.role == "endogenous" and len(spec.named("endogenous")) > 1:
        raise FormulaError(
            f"Dealing out {named.name!r} with its instruments would leave the other endogenous "
            "regressors without any. Use anderson_rubin_test(), or name an exogenous regressor."
        )
    data = set(named.reads) - {spec.unit, spec.time}
    moving = [
        position
        for position, column in enumerate(spec.columns)
        if column.source == named.source
        or (data and data <= set(column.reads))
        or (named.role, column.role) == ("endogenous", "instrument")
    ]
    if mixed := [spec.columns[k].name for k in moving if spec.columns[k].feedback == "outcome"]:
        raise FormulaError(
            f"{listing(mixed)} is built from both {named.name!r} and the outcome, so it can "
            "neither go with the regressor nor stay. Leave that term out for the placebos."
        )
    return moving


def _nearest_periods(sample: Sample) -> Array:
    """For each cell, the unit's last observed period until then, or else its first."""
    seen = np.maximum.accumulate(np.where(sample.mask, np.arange(sample.shape[1]), -1), axis=1)
    return np.where(seen < 0, sample.mask.argmax(axis=1)[:, None], seen)


def deal(clusters: Array, rng: np.random.Generator) -> Array:
    """Each unit's donor: the unit of the same rank in the cluster that its own is dealt."""
    sizes, order = np.bincount(clusters), np.argsort(clusters, kind="stable")
    firsts = sizes.cumsum() - sizes
    ranks = np.argsort(order) - firsts[clusters]
    donors = rng.permutation(len(sizes))[clusters]
    return order[firsts[donors] + ranks % sizes[donors]]


def _refit(job: Job, criterion: str, name: str, alpha: float, sample: Sample) -> Array | str:
    if criterion:
        prepared = Prepared(replace(job.spec, n_factors=0), sample)
        fit = fit_with_chosen_factors(job.estimator, prepared, job.options, criterion)
    else:
        fit = job.estimator.fit(Prepared(job.spec, sample), job.options)
    if name not in fit.spec.names:
        return "the placebo has no variation"
    if not fit.converged:
        return "the solver did not converge"
    return coefficient_frame(fit, alpha).loc[name].to_numpy()


def _draw(job: Job, refit: Callable, moving: Array, clusters: Array, number: int) -> Array | str:
    sample = job.sample
    donors = deal(clusters, np.random.default_rng([job.seed, number]))[sample.units]
    taken = sample.observations()[donors, _nearest_periods(sample)[donors, sample.periods]]
    values = sample.values.copy()
    values[moving] = values[moving][:, taken]
    with runtime.ignoring():
        return attempt(refit, replace(sample, values=values))


def placebo(
    fit: FactorFit,
    name: str,
    reps: int,
    seed: int,
    alpha: float,
    n_jobs: int | None,
    progress: bool,
) -> Placebo:
    check_alpha(alpha)
    at = find_name(name, fit.spec.names)
    name, moving = fit.spec.names[at], np.add(_moving(fit.spec, at), 1)
    caution(fit, "the placebos")
    job = Job.of(fit, fit.options, seed, warm=False)
    clusters = unit_clusters(job.sample, fit.options.covariance)
    draw = partial(_draw, job, partial(_refit, job, fit.criterion, name, alpha), moving, clusters)
    draws, failed = run_draws(draw, reps, n_jobs, progress, "placebo")
    actual, count = coefficient_frame(fit, alpha), clusters.max() + 1
    draws = PValueFrame(draws.set_axis(actual.columns, axis=1))
    if not np.ptp(draws["estimate"]) > 1e-6 * fit.errors[at]:
        raise DataError(
            f"Every unit has the same path of {name!r}, so dealing them out changes nothing. Name "
            "a regressor that differs between units."
        )
    dealt = f"{count:,} {'units' if count == len(clusters) else 'clusters'}"
    z = float(actual["z"].iloc[at])
    return Placebo(name=name, statistic=z, alpha=alpha, draws=draws, failed=failed, dealt=dealt)
