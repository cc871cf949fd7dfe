"""Choosing the number of factors."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ife.errors import IFEError
from ife.estimators.counting import spectral
from ife.estimators.counting.search import OBSERVED, WHITENED, Search
from ife.estimators.shared.factor import FactorEstimator, FactorFit
from ife.estimators.shared.fit import Tick, no_tick
from ife.estimators.shared.note import warning
from ife.estimators.shared.options import FactorOptions
from ife.inputs.prepared import Prepared
from ife.report import plots
from ife.report.layout import Displayed, Layout, from_frame
from ife.report.plots import Axes
from ife.solvers.grids.components import eigenvalues


@dataclass(frozen=True, repr=False)
class FactorSelection(Displayed):
    """The number of factors by each criterion.

    Attributes:
        counts: `pc1`–`pc3`, `ic1`–`ic3`, `bic3`, `er`, `gr`, `ed`, `pa`, `ddpa`, `ic_observed`,
            `ic_whitened`.
        max_factors: The upper bound.
        spectrum: The singular values of Γ by rank, `observed` and `permuted`.
        nobs: The size of the common sample.
        converged: Whether every fit behind the counts converged.
        ddpa_lowered_edge: Dobriban and Owen's plainer rule, which compares each component with the
            edge of the noise that is left. Unlike `ddpa`, it is free of the outcome's units.
        roomy_bound: `ic_whitened`'s own bound, which leaves half of the degrees of freedom.
    """

    counts: pd.Series
    max_factors: int
    spectrum: pd.DataFrame
    nobs: int
    converged: bool
    ddpa_lowered_edge: int
    roomy_bound: int | None = None

    @property
    def at_bound(self) -> pd.Series:
        """Which counts equal the upper bound, and so may only be a lower limit."""
        bounds = [
            self.roomy_bound if n == WHITENED else self.max_factors for n in self.counts.index
        ]
        return (self.counts == bounds).rename("at_bound")

    def layout(self) -> Layout:
        frame = pd.DataFrame(
            {"factors": self.counts, "": self.at_bound.map({True: "at the bound", False: ""})}
        )
        notes = [f"Upper bound {self.max_factors}; {self.nobs:,} observations."]
        if self.roomy_bound not in (None, self.max_factors):
            notes += [f"{WHITENED} stops at {self.roomy_bound}, to keep degrees of freedom."]
        notes += ["ddpa depends on the outcome's units; see ddpa_lowered_edge."]
        if not self.converged:
            notes += ["A fit behind these counts did not converge."]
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
    search = Search(prepared, bound, tick)
    grid = (
        estimator.spectrum_grid(search, options.uncorrected()) / search.largest.sample.mask.mean()
    )
    values = eigenvalues(grid)
    permuted = spectral.permuted_spectrum(grid, np.random.default_rng(options.seed))
    counts = spectral.spectral_counts(grid, values, permuted, search.bound)
    if observed:
        counts |= {name: estimator.count(search, name, options) for name in (OBSERVED, WHITENED)}
    spectrum = pd.DataFrame(
        {"observed": np.sqrt(values), "permuted": np.sqrt(permuted)},
        pd.RangeIndex(1, len(values) + 1, name="rank"),
    )
    return FactorSelection(
        counts=pd.Series(counts, name="n_factors").rename_axis("criterion"),
        max_factors=search.bound,
        spectrum=spectrum,
        nobs=search.largest.sample.size,
        converged=search.converged,
        ddpa_lowered_edge=spectral.lowered_edge_analysis(grid, search.bound),
        roomy_bound=search.bound_of(WHITENED),
    )


def fit_with_chosen_factors(
    estimator: type[FactorEstimator],
    prepared: Prepared,
    options: FactorOptions,
    criterion: str,
    tick: Tick = no_tick,
) -> FactorFit:
    if criterion == "auto" and (own := estimator.fit_with_own_count(prepared, options, tick)):
        return own
    criterion = WHITENED if criterion == "auto" else criterion
    if criterion in (OBSERVED, WHITENED):
        search = Search(prepared, None, tick)
        count, bound = estimator.count(search, criterion, options), search.bound_of(criterion)
    else:
        found = select_factors(estimator, prepared, options, None, False, tick)
        count, bound = int(found.counts[criterion]), found.max_factors
    fit = estimator.fit(prepared.with_factors(count), options, tick)
    at_bound = (
        f"{criterion} chose its upper bound, {count}, so there may be more factors, or errors that "
        "look like factors. See select_factors() and factor_sensitivity()."
    )
    notes = (*fit.notes, warning("count_at_bound", at_bound)) if count == bound else fit.notes
    words = f"{criterion}, from 0 to {bound}"
    if criterion == "ddpa":
        words += ", a rule that depends on the outcome's units"
    return replace(fit, criterion=criterion, selection=words, notes=notes)


def with_spare_factor(fit: FactorFit, tick: Tick) -> FactorFit:
    """The fit, with the coefficients that one more factor would give, where the panel has room."""
    if fit.curve is not None:  # a spare factor only widens its intervals
        return fit
    try:
        prepared = fit.prepared.with_factors(fit.n_factors + 1)
        if not fit.spec.names or prepared.spec.names != fit.spec.names:
            return fit
        params = fit.estimator(prepared, fit.options, tick).corrected()[1]
    except (IFEError, np.linalg.LinAlgError):
        return fit
    return replace(fit, signs=replace(fit.signs, with_spare_factor=params))
