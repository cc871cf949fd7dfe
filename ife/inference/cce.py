"""Regressions unit by unit on common columns, and the two ways to combine their slopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ife.solvers.grids.grams import apply_each
from ife.solvers.problem import Array

# The common columns have a spread of about one. A direction under this size is rounding error.
NEGLIGIBLE = 1e-9
# A unit has no slopes where some mix of its regressors keeps under this share of its variation.
SINGULAR = 1e-10
# That variation counts as at least this share of the raw sum of squares.
ROUNDING = 1e-14


@dataclass(frozen=True)
class UnitRegressions:
    """Each unit's variables, less their regression on a constant and the common columns.

    Attributes:
        left: (1 + K, N, T). The outcome, then the regressors; zero on missing cells.
        df: (N,). The observations, less the rank of what was removed.
        scales: (N, K). The root of each regressor's variation within the unit.
    """

    left: Array
    df: Array
    scales: Array

    @classmethod
    def of(cls, grids: Array, mask: Array, common: Array) -> "UnitRegressions":
        """`common` is (T, C). Its columns may be collinear."""
        left, df = np.zeros_like(grids), np.zeros(len(mask), dtype=int)
        variation = np.zeros(grids.shape[:2])
        patterns: dict[bytes, list[int]] = {}
        for unit in np.flatnonzero(mask.any(axis=1)).tolist():
            patterns.setdefault(mask[unit].tobytes(), []).append(unit)
        for units in patterns.values():
            periods = np.flatnonzero(mask[units[0]])
            cells = (slice(None), np.array(units)[:, None], periods)
            basis, sizes, _ = np.linalg.svd(common[periods] - common[periods].mean(axis=0), False)
            basis = basis[:, sizes > NEGLIGIBLE * np.sqrt(len(periods))]
            raw = grids[cells]
            centred = raw - raw.mean(axis=2, keepdims=True)
            variation[:, units] = (centred**2 + ROUNDING * raw**2).sum(axis=2)
            left[cells] = centred - centred @ basis @ basis.T
            df[units] = len(periods) - 1 - basis.shape[1]
        return cls(left, df, np.sqrt(np.where(variation > 0, variation, 1.0))[1:].T)

    def take(self, units: Array) -> "UnitRegressions":
        return UnitRegressions(self.left[:, units], self.df[units], self.scales[units])

    @cached_property
    def _products(self) -> Array:
        return self.left[1:].transpose(1, 0, 2) @ self.left.transpose(1, 2, 0)

    @property
    def grams(self) -> Array:
        """Q_i, (N, K, K)."""
        return self._products[:, :, 1:]

    @property
    def moments(self) -> Array:
        """q_i, (N, K)."""
        return self._products[:, :, 0]

    @property
    def is_short(self) -> Array:
        return self.df <= self.scales.shape[1]

    @cached_property
    def inverses(self) -> Array:
        """Q_i⁻¹; NaN for a unit that is short, or whose regressors are collinear."""
        inverses = _inverses(self.grams, self.scales)
        inverses[self.is_short] = np.nan
        return inverses

    @cached_property
    def pooled_inverse(self) -> Array:
        """(Σ Q_i)⁻¹, or NaN."""
        return _inverses(self.grams.sum(axis=0), np.linalg.norm(self.scales, axis=0))

    @cached_property
    def slopes(self) -> Array:
        """b_i, (N, K)."""
        return apply_each(self.inverses, self.moments)

    def residuals(self, slopes: Array) -> Array:
        """(N, T), at common slopes (K,) or at each unit's own (N, K)."""
        slopes = np.broadcast_to(slopes, self.scales.shape)
        return self.left[0] - np.einsum("knt,nk->nt", self.left[1:], slopes)

    def errors(self) -> Array:
        """The classical standard errors of `slopes`."""
        ssr = (self.residuals(self.slopes) ** 2).sum(axis=1)
        variances = ssr / np.maximum(self.df - self.scales.shape[1], 1)
        return np.sqrt(np.einsum("nkk,n->nk", self.inverses, variances))

    def weakest(self) -> Array:
        """For each unit, the regressor that has most to do with its flattest direction."""
        vectors = np.linalg.eigh(self.grams / _outer(self.scales))[1]
        return np.abs(vectors[:, :, 0]).argmax(axis=1)


def _outer(scales: Array) -> Array:
    return scales[..., :, None] * scales[..., None, :]


def _inverses(grams: Array, scales: Array) -> Array:
    values, vectors = np.linalg.eigh(grams / _outer(scales))
    values = np.where(values > SINGULAR, values, np.nan)
    return vectors / values[..., None, :] @ vectors.swapaxes(-1, -2) / _outer(scales)


def mean_group(values: Array) -> tuple[Array, Array]:
    """The mean of (N, K) values; and a root, (N, K), whose cross-product is its covariance."""
    mean, count = values.mean(axis=0), len(values)
    return mean, (values - mean) / np.sqrt(count * (count - 1))


def pooled(units: UnitRegressions, clustered: bool) -> tuple[Array, Array]:
    """The same for the pooled slopes, from their scores or from the spread of the units' slopes."""
    params = units.pooled_inverse @ units.moments.sum(axis=0)
    if clustered:
        scores = units.moments - units.grams @ params
    else:
        scores = len(units.df) * apply_each(units.grams, mean_group(units.slopes)[1])
    return params, scores @ units.pooled_inverse


def jackknifed(values: list[Array]) -> Array:
    """Twice the whole panel's value less the mean of its halves'; without halves, the value."""
    whole, *halves = values
    return 2 * whole - np.mean(halves, axis=0) if halves else whole
