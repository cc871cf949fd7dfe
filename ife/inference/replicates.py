"""Standard errors of means of imputed gaps, by the bootstrap, the jackknife or simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ife.solvers.counterfactual.untreated_fit import Imputation, Refits
from ife.solvers.problem import Array

# Draws are fitted together in batches of about this many cells.
BATCH_CELLS = 150_000
# Errors are learnt from about this many controls at most, since each takes a fit.
MOST_DONORS = 200
BAND_DRAWS = 10_000
SIMULATED = ("parametric", "placebo")


@dataclass(frozen=True)
class Means:
    """G weighted means over cells of the grid.

    Attributes:
        units: (m,). The cells, as positions.
        periods: (m,).
        weights: (m, G), sparse.
        scales: (m,). What each cell's row of the grid was multiplied by.
    """

    units: Array
    periods: Array
    weights: sparse.csr_array
    scales: Array

    @classmethod
    def of(
        cls, groupings: Sequence[Array], units: Array, periods: Array, weights: Array, scales: Array
    ) -> "Means":
        """One mean for each code in each grouping of the given cells. −1 is in no group."""
        used = np.any([codes >= 0 for codes in groupings], axis=0)
        blocks = []
        for codes in (codes[used] for codes in groupings):
            rows = np.flatnonzero(codes >= 0)
            shape = len(codes), codes.max(initial=-1) + 1
            blocks.append(sparse.csr_array((weights[used][rows], (rows, codes[rows])), shape))
        matrix = sparse.csr_array(sparse.hstack(blocks))
        return cls(units[used], periods[used], matrix, scales[units[used]])

    def at(self, gaps: Array, imputable: Array, counts: Array) -> Array:
        """(B, G), from (B, N, T), (B, N, T) and (B, N). NaN where a mean has no cell."""
        shares = imputable[:, self.units, self.periods] * counts[:, self.units]
        sums = (gaps[:, self.units, self.periods] / self.scales * shares) @ self.weights
        totals = shares @ self.weights
        return np.divide(sums, totals, out=np.full_like(sums, np.nan), where=totals > 0)

    def of_fit(self, imputation: Imputation) -> Array:
        gaps = imputation.gaps[None]
        return self.at(gaps, imputation.split.imputable[None], np.ones(gaps.shape[:2]))[0]

    def sizes(self, imputation: Imputation, clusters: Array) -> tuple[Array, Array]:
        """How many cells, and how many clusters of units, each mean has."""
        entries = self.weights.tocoo()
        kept = imputation.split.imputable[self.units, self.periods][entries.row]
        groups, size = entries.col[kept].astype(int), entries.shape[1]
        pairs = np.unique(clusters[self.units[entries.row[kept]]] * size + groups)
        return np.bincount(groups, minlength=size), np.bincount(pairs % size, minlength=size)

    def controls(self, imputation: Imputation, clusters: Array) -> Array:
        """How many clusters are fitted in each mean's periods: the harmonic mean over its cells."""
        split = imputation.split
        if not len(imputation.period_side):
            return np.full(self.weights.shape[1], clusters.max() + 1)
        by_period = np.array([len(np.unique(clusters[units])) for units in split.cells.T])
        kept = split.imputable[self.units, self.periods] * 1.0
        inverses = (kept / np.maximum(by_period, 1)[self.periods]) @ self.weights
        return np.round(kept @ self.weights / np.maximum(inverses, 1e-300)).astype(int)


@dataclass(frozen=True)
class Noise:
    """Simulated errors, on the scaled grid. A control keeps its residuals, with one random sign.

    In the parametric bootstrap, a treated unit gets normal errors with the covariance over time
    that the controls have when each is left out of the fit. Fitting the unit's loadings to those
    errors then reproduces the error of predicting a control. In a placebo draw it takes over a
    control's loadings and errors alike, and that control leaves the fit.

    Attributes:
        residuals: (N, T). Zero for treated units.
        exposed: (N,). The treated units.
        donors: The controls that were left out, as positions.
        root: (T, T). Its product with its transpose is that covariance, in the outcome's units.
        scales: (N,).
        own: (N, T). For placebos: each unit's own part of the fit, plus a control's residuals.
        seen: (N, T). The cells that have a residual.
    """

    residuals: Array
    exposed: Array
    donors: Array
    root: Array
    scales: Array
    own: Array
    seen: Array

    @classmethod
    def learn(cls, imputation: Imputation, exposed: Array, scales: Array, seed: int) -> "Noise":
        split, fitted = imputation.split, imputation.fitted
        donors = np.flatnonzero(split.sources & ~exposed)
        if len(donors) > (most := max(MOST_DONORS, 2 * exposed.sum())):
            donors = np.sort(np.random.default_rng(seed).choice(donors, most, replace=False))
        seen = split.training & ~exposed[:, None]
        residuals = imputation.gaps * seen
        own = fitted.unit_side[0].T @ fitted.basis[0] + residuals
        for batch in batches(len(donors), residuals.size):
            units = donors[batch]
            refits = imputation.refit(1.0 * (units[:, None] != np.arange(len(exposed))))
            left_out = np.arange(len(units)), units
            usable = seen[units] & refits.imputable[left_out] & refits.converged[:, None]
            residuals[units] = np.where(usable, refits.gaps[left_out], residuals[units])
        root = _pairwise_root(residuals[donors] / scales[donors, None], seen[donors])
        return cls(residuals, exposed, donors, root, scales, own, seen)

    def draw(self, seeds: Array, as_placebo: bool) -> tuple[Array, Array]:
        """Which units are in each draw, (B, N), and their errors, (B, N, T)."""
        errors = np.empty((len(seeds), *self.residuals.shape))
        counts, scales = np.ones(errors.shape[:2]), self.scales[:, None]
        for grid, count, seed in zip(errors, counts, seeds, strict=True):
            rng = np.random.default_rng(seed)
            np.multiply(self.residuals, 2 * rng.integers(2, size=(len(grid), 1)) - 1, out=grid)
            drawn = rng.standard_normal((self.exposed.sum(), len(self.root))) @ self.root.T
            if as_placebo:
                donors = rng.choice(self.donors, len(drawn), replace=False)
                drawn = drawn * ~self.seen[donors] + self.own[donors] / scales[donors]
                drawn -= self.own[self.exposed] / scales[self.exposed]
                count[donors] = 0
            grid[self.exposed] = drawn * scales[self.exposed]
        return counts, errors


def _pairwise_root(values: Array, seen: Array) -> Array:
    """A root of the second moments of the columns, each pair from the rows that have both."""
    pairs = seen.T @ (seen * 1.0)
    moments = (values * seen).T @ (values * seen) / np.maximum(pairs, 1)
    unseen = np.flatnonzero(~seen.any(axis=0))
    moments[unseen, unseen] = moments.diagonal().max()
    squares, vectors = np.linalg.eigh(moments)
    return (vectors * np.sqrt(np.maximum(squares, 0))) @ vectors.T


@dataclass(frozen=True)
class Plan:
    """The B panels that are fitted again. Every statistic of a fit uses the same ones.

    Attributes:
        kind: "bootstrap", "jackknife", "parametric", "placebo" or "none".
        draws: (B, C), how often each cluster is drawn; (B,), the cluster that is left out; or (B,),
            the seed of the noise.
        clusters: (N,). Each unit's cluster.
    """

    kind: str
    draws: Array
    clusters: Array
    noise: Noise | None = None

    def refit(self, imputation: Imputation, batch: slice) -> tuple[Refits, Array]:
        draws = self.draws[batch]
        if self.noise is not None:
            counts, errors = self.noise.draw(draws, self.kind == "placebo")
            return imputation.refit(counts, errors), counts
        counts = draws[:, self.clusters] if draws.ndim == 2 else draws[:, None] != self.clusters
        return imputation.refit(counts * 1.0), counts * 1.0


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
    size = max(BATCH_CELLS // cells, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def replicate(imputation: Imputation, plan: Plan, means: Means, batch: slice) -> Array:
    """For each draw of a batch: the means, β, and whether it converged. NaN where it did not."""
    refits, counts = plan.refit(imputation, batch)
    values = np.hstack([means.at(refits.gaps, refits.imputable, counts), refits.params])
    return np.column_stack([np.where(refits.converged[:, None], values, np.nan), refits.converged])


def deviations(values: Array, kind: str, truth: Array) -> Array:
    """Z, with Z′Z the covariance. A draw that lacks a statistic has no part in its variance.

    Simulated draws are compared with their `truth`, so that a bias counts as error.
    """
    present = ~np.isnan(values)
    count = np.where(present.sum(axis=0) > 1, present.sum(axis=0), np.nan)
    centre = truth if kind in SIMULATED else np.nansum(values, axis=0) / count
    factors = {"jackknife": (count - 1) / count, "bootstrap": 1 / (count - 1)}
    return np.where(present, values - centre, 0) * np.sqrt(factors.get(kind, 1 / count))


def simultaneous_quantile(spread: Array, alpha: float, seed: int) -> float:
    """The 1 − α quantile of the largest |z|, among normals with covariance spread′spread."""
    triangle = np.linalg.qr(spread / np.linalg.norm(spread, axis=0), mode="r")
    normals = np.random.default_rng(seed).standard_normal((BAND_DRAWS, len(triangle)))
    return float(np.quantile(np.abs(normals @ triangle).max(axis=1), 1 - alpha))
