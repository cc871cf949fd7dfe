"""Each unit's share in a mean of imputed gaps, and so how many units stand behind that mean."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ife.inference.effective import effective_count, pooled_degrees
from ife.inference.replicates import Means, batches
from ife.solvers.counterfactual.untreated_fit import Split
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.projection import project
from ife.solvers.problem import Array

# A cell with this share of the others' weight is predicted by them, and leaves their fit alone.
SLIGHT = 1e-6


def _weights(split: Split) -> Array:
    """(N, T). The fitted cells' weights in the units of the data."""
    return split.problem.cell_weights * split.training


def _known_loadings(split: Split) -> Array:
    """Factors too are learnt from the controls, so they stand in for period effects."""
    known = split.problem.unscaled(split.problem.known_loadings)
    if not known.size and (split.needs.n_factors or split.needs.shrunk):
        return np.ones((len(known), 1))
    return known


def influence(split: Split, targets: Array, factors: Array, loadings: Array) -> Array:
    """(G, N, T). Each outcome's weight in Σ targets × gaps, if factors and loadings were known."""
    weights = _weights(split)
    typical, largest = np.median(weights[split.cells]), weights.max(axis=1, keepdims=True)
    largest[largest == 0] = typical
    weights = np.where(split.training, weights, SLIGHT * np.minimum(largest, typical))
    weights[~split.sources] *= SLIGHT * typical / largest[~split.sources]
    return (
        project(targets / weights, weights, factors, loadings, overwrite=True).residuals * weights
    )


def period_leverages(split: Split) -> Array:
    """(N, T). Each fitted cell's share in its own period's additive effects."""
    weights = _weights(split) * split.sources[:, None]
    periods = RowRegression(weights.T, _known_loadings(split))
    return weights * periods.own_forms(periods.inverses).T


@dataclass(frozen=True)
class Behind:
    """The effective counts of clusters behind each of G means.

    The shares are those in the variance, under the additive effects alone, if all errors are alike
    and a cluster's units move together.

    Attributes:
        treated: The count among the clusters with cells in the mean.
        controls: The count among the others.
        control_share: Their share in the variance.
    """

    treated: Array
    controls: Array
    control_share: Array

    @classmethod
    def of(cls, split: Split, means: Means, clusters: Array) -> Self:
        known, parts = (split.problem.known_factors, _known_loadings(split)), []
        for batch in batches(len(means), split.cells.size // 10):
            targets = means.targets(batch, split.imputable)
            sizes = np.linalg.norm(influence(split, targets, *known), axis=2)
            shares = np.array([np.bincount(clusters, own) for own in sizes]) ** 2
            is_in = np.array([np.bincount(clusters, own) > 0 for own in targets.sum(axis=2)])
            counts = effective_count(np.array([shares * is_in, shares * ~is_in]))
            others = (shares * ~is_in).sum(axis=1) / np.maximum(shares.sum(axis=1), 1e-300)
            parts.append(np.vstack([counts, others]))
        return cls(*np.hstack([np.empty((3, 0)), *parts]).round(4))

    @property
    def rests_on_controls(self) -> Array:
        """Where the controls are the fewer, and give most of the variance."""
        return (self.control_share > 0.5) & (self.controls < self.treated)

    @property
    def sizes(self) -> Array:
        """As between two samples, the smaller one bounds what is known of the variance."""
        return np.where(self.rests_on_controls, self.controls, self.treated)

    @property
    def degrees(self) -> Array:
        """Welch's, with like variances."""
        shares = np.column_stack([1 - self.control_share, self.control_share])
        counts = np.column_stack([self.treated, self.controls])
        return np.floor(pooled_degrees(shares, np.maximum(counts - 1, 1)) + 0.01)
