"""Means of imputed gaps, and the draws by which their standard errors are found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ife.solvers.counterfactual.untreated_fit import Imputation
from ife.solvers.problem import Array, inner

# Draws are fitted together in batches of about this many cells.
BATCH_CELLS = 150_000
BAND_DRAWS = 10_000


@dataclass(frozen=True)
class Means:
    """G weighted means over cells of the grid.

    Attributes:
        units: (m,). The cells, as positions.
        periods: (m,).
        weights: (m, G), sparse.
    """

    units: Array
    periods: Array
    weights: sparse.csr_array

    def __len__(self) -> int:
        return self.weights.shape[1]

    @classmethod
    def of(cls, groupings: Sequence[Array], units: Array, periods: Array, weights: Array) -> Self:
        """One mean for each code in each grouping of the given cells. −1 is in no group."""
        used = np.any([codes >= 0 for codes in groupings], axis=0)
        blocks = []
        for codes in (codes[used] for codes in groupings):
            rows = np.flatnonzero(codes >= 0)
            shape = len(codes), codes.max(initial=-1) + 1
            blocks.append(sparse.csr_array((weights[used][rows], (rows, codes[rows])), shape))
        return cls(units[used], periods[used], sparse.csr_array(sparse.hstack(blocks)))

    def at(self, gaps: Array, imputable: Array, counts: Array) -> Array:
        """(B, G), from (B, N, T), (B, N, T) and (B, N). NaN where a mean has no cell."""
        shares = imputable[:, self.units, self.periods] * counts[:, self.units]
        sums = (gaps[:, self.units, self.periods] * shares) @ self.weights
        totals = shares @ self.weights
        return np.divide(sums, totals, out=np.full_like(sums, np.nan), where=totals > 0)

    def of_grid(self, grid: Array, imputable: Array) -> Array:
        return self.at(grid[None], imputable[None], np.ones((1, len(grid))))[0]

    def targets(self, chosen: slice, imputable: Array) -> Array:
        """(G, N, T). Each cell's weight in the chosen means."""
        weights = self.weights[:, chosen].toarray().T * imputable[self.units, self.periods]
        grids = np.zeros((len(weights), *imputable.shape))
        grids[:, self.units, self.periods] = weights / np.maximum(
            weights.sum(axis=1, keepdims=True), 1e-300
        )
        return grids

    def sizes(self, imputable: Array, clusters: Array) -> tuple[Array, Array]:
        """How many cells, and how many clusters of units, each mean has."""
        entries = self.weights.tocoo()
        kept = imputable[self.units, self.periods][entries.row]
        groups, size = entries.col[kept].astype(int), entries.shape[1]
        pairs = np.unique(clusters[self.units[entries.row[kept]]] * size + groups)
        return np.bincount(groups, minlength=size), np.bincount(pairs % size, minlength=size)


@dataclass(frozen=True)
class Contrasts:
    """G weighted sums over the whole grid, (G, N, T), which draws take in place of means."""

    grids: Array

    def __len__(self) -> int:
        return len(self.grids)

    def at(self, gaps: Array, imputable: Array, counts: Array) -> Array:
        return inner(gaps, self.grids)


def left_out_residuals(whole: Imputation, donors: Array, cells: Array) -> tuple[Array, Array]:
    """The residuals on these cells, each donor's from the fit without it; and which that gives."""
    residuals, seen = whole.gaps * cells, cells.copy()
    for batch in batches(len(donors), residuals.size):
        units = donors[batch]
        refits = whole.refit(1.0 * (units[:, None] != np.arange(len(seen))))
        left_out = np.arange(len(units)), units
        seen[units] &= refits.imputable[left_out] & refits.converged[:, None]
        residuals[units] = np.where(seen[units], refits.gaps[left_out], residuals[units])
    return residuals, seen


def pairwise_root(values: Array, seen: Array) -> Array:
    """A root of the second moments of the columns, each pair from the rows that have both."""
    pairs = seen.T @ (seen * 1.0)
    moments = (values * seen).T @ (values * seen) / np.maximum(pairs, 1)
    unseen = np.flatnonzero(~seen.any(axis=0))
    moments[unseen, unseen] = moments.diagonal().max()
    squares, vectors = np.linalg.eigh(moments)
    return (vectors * np.sqrt(np.maximum(squares, 0))) @ vectors.T


def bootstrap_counts(kinds: Array, reps: int, seed: int) -> Array:
    """(reps, C), drawn within strata: the finest of `kinds` and `kinds > 0` with no singleton.

    A stratum of n gives n − 1 draws that count n / (n − 1) each (Rao and Wu's rescaling), since n
    draws would understate the variance of a mean by that factor.
    """
    for strata in (kinds, kinds > 0, 0 * kinds):
        if np.unique(strata, return_counts=True)[1].min() > 1:
            break
    rng, counts = np.random.default_rng(seed), np.empty((reps, len(kinds)))
    for stratum in np.unique(strata):
        size = np.count_nonzero(members := strata == stratum)
        drawn = rng.multinomial(size - 1, np.full(size, 1 / size), reps)
        counts[:, members] = drawn * size / (size - 1)
    return counts


def batches(count: int, cells: int) -> list[slice]:
    size = max(BATCH_CELLS // max(cells, 1), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def simultaneous_quantile(spread: Array, alpha: float, seed: int) -> float:
    """The 1 − α quantile of the largest |z|, among normals with covariance spread′spread."""
    triangle = np.linalg.qr(spread / np.linalg.norm(spread, axis=0), mode="r")
    normals = np.random.default_rng(seed).standard_normal((BAND_DRAWS, len(triangle)))
    return float(np.quantile(np.abs(normals @ triangle).max(axis=1), 1 - alpha))
