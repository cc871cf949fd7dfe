"""Choosing the number of factors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import special

from ife.errors import DataError, IFEError, listing
from ife.estimators.counting import spectral
from ife.estimators.counting.search import (
    OBSERVED,
    SHORT,
    WHITENED,
    Count,
    Search,
    is_crowded,
    per_parameter,
)
from ife.estimators.shared.factor import FactorEstimator, FactorFit
from ife.estimators.shared.fit import AnyFit, Tick, no_tick
from ife.estimators.shared.note import Note, count_at_bound, warning
from ife.estimators.shared.options import FactorOptions
from ife.inputs.prepared import Prepared
from ife.report import plots
from ife.report.layout import Displayed, Layout, from_frame
from ife.report.plots import Axes
from ife.solvers.grids.components import eigenvalues, principal_components

# A factor is one unit or period where that has this share of it, and chance rarely gives as much.
ALONE, RARELY = 0.75, 0.01

FitT = TypeVar("FitT", bound=AnyFit)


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
    if not search.bound:
        raise DataError("This panel is too small to carry a factor. Use factors(0).")
    grid = (
        estimator.spectrum_grid(search, options.uncorrected()) / search.largest.sample.mask.mean()
    )
    values = eigenvalues(grid)
    permuted = spectral.permuted_spectrum(grid, np.random.default_rng(options.seed))
    counts = spectral.spectral_counts(grid, values, permuted, search.bound)
    if observed:
        for name in (OBSERVED, WHITENED):
            counts[name] = estimator.count(search, name, options).n_factors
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
    search = Search(prepared, None, tick)
    if criterion in (OBSERVED, WHITENED) or not search.bound:
        count = estimator.count(search, criterion, options)
    else:
        found = select_factors(estimator, prepared, options, search.bound, False, tick)
        count = Count(n_factors=int(found.counts[criterion]), bound=search.bound)
    fit = estimator.fit(prepared.with_factors(count.n_factors), options, tick)
    while fit.n_factors and estimator(fit.prepared, options).lacks_optimum(fit.uncorrected):
        fit = estimator.fit(prepared.with_factors(fit.n_factors - 1), options, tick)

    notes = list(fit.notes)
    if fit.n_factors < count.n_factors:
        text = (
            f"{criterion} finds R = {count.n_factors}, but the likelihood has no maximum with more "
            f"than {fit.n_factors}, which is used. The factors left out may bias the estimates."
        )
        notes.append(warning("count_lowered", text))
    # Only the default criterion looks beyond its bound.
    elif count.bound and (
        count.is_cut if criterion == WHITENED else count.n_factors == count.bound
    ):
        see = "select_factors() and factor_sensitivity()"
        notes.append(count_at_bound(criterion, count.n_factors, count.bound, see))
    words = f"{criterion}, from 0 to {count.bound}"
    if criterion == "ddpa":
        words += ", a rule that depends on the outcome's units"
    return replace(fit, criterion=criterion, selection=words, notes=tuple(notes))


def with_spare_factor(fit: FactorFit, tick: Tick) -> FactorFit:
    """The fit, with the coefficients that one more factor would give, where the panel has room."""
    if fit.curve is not None:  # a spare factor only widens its intervals
        return fit
    try:
        prepared = fit.prepared.with_factors(fit.n_factors + 1)
        if not fit.spec.names or prepared.spec.names != fit.spec.names:
            return fit
        # On a short panel it would take up the dynamics, or separate a binary outcome.
        is_fragile = fit.spec.has_feedback or fit.spec.family in ("logit", "probit")
        if is_crowded(prepared, prepared.n_factors) or (
            is_fragile and per_parameter(prepared) < SHORT
        ):
            return fit
        solution, params = (spare := fit.estimator(prepared, fit.options, tick)).corrected()
    except (IFEError, np.linalg.LinAlgError):
        return fit
    if spare.lacks_optimum(solution):
        return fit
    return replace(fit, signs=replace(fit.signs, with_spare_factor=params))


def _lone_factors(fit: AnyFit) -> Iterator[Note]:
    """A note where a combination of the factors is, on the observed cells, one unit or period."""
    sample, spec, rank = fit.prepared.sample, fit.spec, fit.n_factors
    roots = sample.mask if sample.weights is None else np.sqrt(sample.grid(sample.weights))
    sides = principal_components(fit.structure.loadings @ fit.structure.factors.T * roots, rank)
    names = (spec.unit, sample.unit_labels), (spec.time, sample.calendar.labels)
    for side, (name, labels) in zip(sides, names, strict=True):
        # The additive effects spread a part in n of any one row over the others.
        size, leverages = len(side), (np.linalg.qr(side).Q ** 2).sum(axis=1)
        share, at = min(leverages.max() * size / (size - 1), 1.0), leverages.argmax()
        chance = size * special.betainc((size - 1 - rank) / 2, rank / 2, 1 - share)
        if share > ALONE and chance < RARELY:
            text = (
                f"A factor is all but one {name}, {listing(labels[[at]])}, which has {share:.0%} "
                "of it. That is an outlier or a break rather than a common shock: compare the fit "
                f"without that {name}."
            )
            yield Note("lone_factor", text)


def with_effect_of_factors(fit: FitT, tick: Tick) -> FitT:
    """After a count: with the estimates that no factor gives, and notes on what the factors are."""
    if not fit.n_factors:
        return fit
    if not any(note.code == "separation" for note in fit.notes):  # there a loading is infinite
        fit = replace(fit, notes=(*fit.notes, *_lone_factors(fit)))
    if fit.curve is not None:  # its count has rejected the model without factors
        return fit
    try:
        plain = fit.estimator.fit(fit.prepared.with_factors(0), fit.options, tick)
    except (IFEError, np.linalg.LinAlgError):
        return fit
    if plain.spec.names != fit.spec.names:
        return fit
    return replace(fit, signs=replace(fit.signs, without_factors=(plain.params, plain.errors)))
