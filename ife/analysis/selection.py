"""Choosing the number of factors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife.errors import DataError, warn
from ife.estimators.base import Estimator
from ife.estimators.linear import LinearEstimator
from ife.estimators.options import Options
from ife.inference import factor_counts
from ife.inference.linearised import Linearised
from ife.inputs.prepared import Prepared, most_factors, residual_df
from ife.report import plots
from ife.report.layout import Displayed, Layout, from_frame
from ife.solvers import newton
from ife.solvers.components import eigenvalues
from ife.solvers.problem import Array, Problem, Solution

AUTO_CRITERION = "ic_observed"
# The default bound does not go so high that short units and periods take more rows with them.
LEAST_SHARE_KEPT = 0.9


@dataclass(frozen=True, repr=False)
class FactorSelection(Displayed):
    """The number of factors by each criterion.

    Attributes:
        counts: `pc1`–`pc3`, `ic1`–`ic3`, `bic3`, `er`, `gr`, `ed`, `pa`, `ddpa`, `ic_observed`.
        max_factors: The upper bound.
        spectrum: The singular values of Γ by rank, `observed` and `permuted`.
        nobs: The size of the common sample.
        converged: Whether every fit behind the counts converged.
        ddpa_lowered_edge: `ddpa` holds the noise's edge fixed, which gives the R package's counts
            but lets a strong factor hide weaker ones. This count lowers it after each factor, as
            Dobriban and Owen do.
    """

    counts: pd.Series
    max_factors: int
    spectrum: pd.DataFrame
    nobs: int
    converged: bool
    ddpa_lowered_edge: int

    @property
    def at_bound(self) -> pd.Series:
        """Which counts equal the upper bound, and so may only be a lower limit."""
        return (self.counts == self.max_factors).rename("at_bound")

    def layout(self) -> Layout:
        frame = pd.DataFrame(
            {"factors": self.counts, "": self.at_bound.map({True: "at the bound", False: ""})}
        )
        notes = [f"Upper bound {self.max_factors}; {self.nobs:,} observations."]
        notes += [f"ddpa keeps the noise edge fixed; lowering it gives {self.ddpa_lowered_edge}."]
        notes += ["A fit behind these counts did not converge."] * (not self.converged)
        return from_frame(frame, "Number of factors", notes)

    def plot(self, ax: Any = None) -> Any:
        """The scree plot against the permuted spectrum; takes and returns matplotlib axes."""
        return plots.scree(self.spectrum.head(max(10, self.max_factors + 1)), ax)


def _misfit(problem: Problem, n_factors: int) -> float:
    """The SSR of a pure factor model."""
    if not n_factors:
        return problem.outcome_ss
    return Linearised(problem, newton.solve(problem, n_factors)).ssr


class _Candidates:
    """Fits with R = 0 … bound on the sample that the bound can carry."""

    def __init__(
        self,
        estimator: type[Estimator],
        prepared: Prepared,
        options: Options,
        bound: int | None,
        tick: Callable[[], object],
    ) -> None:
        spec, sample = prepared.spec, prepared.sample
        if bound is None:
            rule = factor_counts.default_bound(sample.size, *sample.shape)
            bound = most_factors(spec, sample, rule, LEAST_SHARE_KEPT)
            if bound < 1:
                raise DataError("This panel is too small to carry a factor. Use factors(0).")
        self.estimator, self.tick, self.bound = estimator, tick, bound
        self.options = replace(options, terms=(), feedback="kernel")
        # Weights leave the number of factors as it is, but uneven ones would pass for more.
        self.largest = Prepared(replace(spec, n_factors=bound), replace(sample, weights=None))
        self.converged = True

    def _solve(
        self, n_factors: int, options: Options, kind: type[Estimator] | None = None
    ) -> tuple[Estimator, Solution]:
        prepared = self.largest if n_factors == self.bound else self.largest.with_factors(n_factors)
        estimator = (kind or self.estimator)(prepared, options, self.tick)
        solution = estimator.solve()
        if self.converged and not (solution.converged and solution.completion_converged):
            self.converged = False
            warn(
                f"The fit with {n_factors} factors stopped at a step limit. Try a lower "
                "max_factors, or the default method.",
                ConvergenceWarning,
            )
        return estimator, solution

    def grid(self) -> Array:
        """Γ at the bound's β̂, zero on missing cells, over the observed share.

        Spare factors would separate a nonlinear model's outcomes, so that is fitted without any.
        """
        n_factors = 0 if self.largest.spec.family else self.bound
        estimator, solution = self._solve(n_factors, self.options)
        return estimator.factor_grid(solution) / self.largest.sample.mask.mean()

    def observed_count(self) -> int:
        # Only the minimum matters here, and the default solver is the one that reaches it.
        options, spec = self.options, self.largest.spec
        if options.method != "newton":
            options = replace(options, method="newton", penalty=None, completion="em")
        if spec.family:
            return self._sequential_count(options)
        fits = (self._solve(r, options, LinearEstimator) for r in range(self.bound + 1))
        count = self._search(estimator.ssr(solution) for estimator, solution in fits)
        is_instrumented = len(spec.columns) > len(spec.regressors)
        return self._instrumented_count(count, options) if is_instrumented else count

    def _search(self, misfits: Iterable[float]) -> int:
        """The criterion's minimum, from the SSR with R = 0, 1, …

        It has lower but false minima where spare factors absorb a lagged outcome's dynamics, and
        where they use up most degrees of freedom. There the search goes on only while it falls.
        """
        spec, sample, seen = self.largest.spec, self.largest.sample, []
        for misfit in misfits:
            seen.append(misfit)
            is_crowded = 2 * residual_df(spec, sample, len(seen)) < sample.size
            if (spec.has_feedback or is_crowded) and self._best(seen) < len(seen) - 1:
                break
        return self._best(seen)

    def _instrumented_count(self, count: int, options: Options) -> int:
        """Count at the β̂ of a fit with a factor to spare, beginning with least squares' count.

        Minimum distance does not minimise the SSR, so its own sums cannot be compared across R.
        """
        while True:
            fitted = min(count + 1, self.bound)
            estimator, solution = self._solve(fitted, options)
            gamma = replace(estimator.problem, data=estimator.factor_grid(solution)[None])
            count = self._search(_misfit(gamma, r) for r in range(self.bound + 1))
            if count < fitted or fitted == self.bound:
                return count

    def _sequential_count(self, options: Options) -> int:
        """Add a factor for as long as one would pay in a linear fit to the residuals."""
        for count in range(self.bound):
            estimator, solution = self._solve(count, options)
            residuals = Problem.plain(estimator.factor_grid(solution)[None], estimator.problem.mask)
            if not self._best([_misfit(residuals, 0), _misfit(residuals, 1)]):
                return count
        return self.bound

    def _best(self, misfits: list[float]) -> int:
        sample = self.largest.sample
        return int(
            factor_counts.observed_criterion(np.array(misfits), sample.size, *sample.shape).argmin()
        )


def select_factors(
    estimator: type[Estimator],
    prepared: Prepared,
    options: Options,
    bound: int | None,
    observed: bool,
    tick: Callable[[], object],
) -> FactorSelection:
    candidates = _Candidates(estimator, prepared, options, bound, tick)
    grid = candidates.grid()
    values = eigenvalues(grid)
    permuted = factor_counts.permuted_spectrum(grid, np.random.default_rng(options.seed))
    counts = factor_counts.spectral_counts(grid, values, permuted, candidates.bound)
    if observed:
        counts["ic_observed"] = candidates.observed_count()
    spectrum = pd.DataFrame(
        {"observed": np.sqrt(values), "permuted": np.sqrt(permuted)},
        pd.RangeIndex(1, len(values) + 1, name="rank"),
    )
    return FactorSelection(
        pd.Series(counts, name="n_factors").rename_axis("criterion"),
        candidates.bound,
        spectrum,
        candidates.largest.sample.size,
        candidates.converged,
        factor_counts.deterministic_analysis(grid, candidates.bound, lower_edge=True),
    )


def choose_factors(
    estimator: type[Estimator], prepared: Prepared, options: Options, tick: Callable[[], object]
) -> tuple[int, int]:
    """The count for `factors(auto)`, and the bound."""
    candidates = _Candidates(estimator, prepared, options, None, tick)
    return candidates.observed_count(), candidates.bound
