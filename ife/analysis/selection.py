"""Choosing the number of factors."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ife.errors import warn
from ife.estimators.counting import Search
from ife.estimators.factor import FactorEstimator, FactorFit
from ife.estimators.fit import Tick
from ife.estimators.options import FactorOptions
from ife.inference import factor_counts
from ife.inputs.prepared import Prepared
from ife.report import plots
from ife.report.layout import Displayed, Layout, from_frame
from ife.solvers.components import eigenvalues

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AUTO_CRITERION = "ic_observed"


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

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The scree plot against the permuted spectrum; takes and returns matplotlib axes."""
        return plots.scree(self.spectrum.head(max(10, self.max_factors + 1)), ax)


def select_factors(
    estimator: type[FactorEstimator],
    prepared: Prepared,
    options: FactorOptions,
    bound: int | None,
    observed: bool,
    tick: Tick,
) -> FactorSelection:
    search, options = Search(prepared, bound, tick), options.uncorrected()
    grid = estimator.spectrum_grid(search, options) / search.largest.sample.mask.mean()
    values = eigenvalues(grid)
    permuted = factor_counts.permuted_spectrum(grid, np.random.default_rng(options.seed))
    counts = factor_counts.spectral_counts(grid, values, permuted, search.bound)
    if observed:
        counts["ic_observed"] = estimator.observed_count(search, options)
    spectrum = pd.DataFrame(
        {"observed": np.sqrt(values), "permuted": np.sqrt(permuted)},
        pd.RangeIndex(1, len(values) + 1, name="rank"),
    )
    return FactorSelection(
        pd.Series(counts, name="n_factors").rename_axis("criterion"),
        search.bound,
        spectrum,
        search.largest.sample.size,
        search.converged,
        factor_counts.deterministic_analysis(grid, search.bound, lower_edge=True),
    )


def fit_with_chosen_factors(
    estimator: type[FactorEstimator], prepared: Prepared, options: FactorOptions, tick: Tick
) -> FactorFit:
    search = Search(prepared, None, tick)
    count = estimator.observed_count(search, options.uncorrected())
    if count == search.bound:
        warn(f"factors(auto) chose its upper bound, {count}. See select_factors().")
    fit = estimator.fit(prepared.with_factors(count), options, tick)
    return replace(fit, selection=f"{AUTO_CRITERION}, from 0 to {search.bound}")
