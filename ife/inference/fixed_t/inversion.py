"""Tests and intervals for any function of the coefficients, from the curve of score tests.

Given the persistence ρ, the other coefficients are about normal. So the statistic for g(β) = c is
the least, over ρ, of z(ρ)² + (g(β(ρ)) − c)² / var g(β(ρ)). That is the usual χ²₁ test where ρ is
well identified, and a cautious one where it is not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ife.errors import OptionError
from ife.solvers.problem import Array

# The curve is carried on by this much at each end. An interval that gets that far is unbounded.
BEYOND = 1e3
# The usual critical value. Only from above this does z come in afresh.
ACCEPTED = 1.96
# Where z comes up from below under this persistence, a factor has changed its role. The true
# persistence often lies in such a run, and the false root's own begins higher.
FALSE_FROM = 0.75
ALONG = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2


def critical_value(alpha: float, df: float) -> float:
    if not 0 < alpha < 1:
        raise OptionError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives a 95% interval.")
    return -float(special.ndtri(alpha / 2) if np.isinf(df) else special.stdtrit(df, alpha / 2))


def least_levels(z: Array, persistence: Array) -> Array:
    """The least critical value at which each point is accepted.

    z rises through a false root near one. So a point counts only once its run reaches back to the
    start, to where z came in from above, or to a persistence too low for that root.
    """
    size = len(z)
    earlier = np.tri(size, dtype=bool)
    # needed[i, j] is what a run from j to i must allow on the negative side.
    depths = np.maximum.accumulate(np.where(earlier, -z, 0.0)[:, ::-1], axis=1)[:, ::-1]
    needed = np.maximum(depths, np.abs(z)[:, None])
    is_entry = earlier & ((z > np.maximum(needed, ACCEPTED)) | (persistence < FALSE_FROM))
    is_entry[:, 0] = True
    return np.where(is_entry, needed, np.inf).min(axis=1)


@dataclass(frozen=True)
class ScoreCurve:
    """All that the tests need of a fit, at G values of the persistence.

    Attributes:
        z: (G,). The score test of each.
        params: (G, K). The coefficients given the persistence and z.
        covariances: (G, K, K). Theirs, given both.
        serial: (G,). The test of serial correlation, given both.
        is_open: Whether |z| was still small at the lower end, and at the upper one.
    """

    persistence: Array
    z: Array
    params: Array
    covariances: Array
    serial: Array
    is_open: tuple[bool, bool]

    def of_first(self, n_params: int) -> "ScoreCurve":
        kept = slice(n_params)
        return replace(
            self, params=self.params[:, kept], covariances=self.covariances[:, kept, kept]
        )


def _crossing(values: Array, at: Array, shares: Array) -> Array:
    shares = shares.reshape(-1, *[1] * (values.ndim - 1))
    return np.insert(values, at + 1, values[at] + shares * (values[at + 1] - values[at]), axis=0)


class Inversion:
    """The curve as straight pieces, on each of which the statistic's root is linear.

    Attributes:
        levels: The least critical value that accepts each point.
        least: The least of them. It is zero where the equations have a root.
    """

    def __init__(self, curve: ScoreCurve) -> None:
        z = curve.z
        at = np.flatnonzero(z[:-1] * z[1:] < 0)
        shares = z[at] / (z[at] - z[at + 1])
        z, self._grid, self._params, self._covariances, self._serial = (
            _crossing(values, at, shares)
            for values in (z, curve.persistence, curve.params, curve.covariances, curve.serial)
        )
        levels = least_levels(z, self._grid)
        self.least, self._centre = float(levels.min()), int(levels.argmin())
        spans = np.maximum(np.abs(self._grid[[0, -1]] - self._grid[self._centre]), 1e-3)
        growth = np.where(curve.is_open, 1.0, 1 + BEYOND / spans)
        self.levels = np.concatenate([levels[:1] * growth[0], levels, levels[-1:] * growth[1]])
        self.persistence = np.concatenate(
            [self._grid[:1] - BEYOND, self._grid, self._grid[-1:] + BEYOND]
        )

    def _carried_on(self, values: Array, variances: Array) -> tuple[Array, Array]:
        """Beyond the search, only figures that depend on the persistence alone are known."""
        variances, padded = np.maximum(variances, 0), self._padded(values)
        slopes = (values[-1] - values[0]) / max(np.ptp(self._grid), 1e-9)
        is_known = variances.max(axis=0) < 1e-12 * slopes**2
        padded[[0, -1]] += np.outer([-BEYOND, BEYOND], np.where(is_known, slopes, 0.0))
        return padded, self._padded(np.where(is_known, 0.0, variances))

    def _padded(self, values: Array) -> Array:
        return np.concatenate([values[:1], values, values[-1:]])

    def linear(self, matrix: Array) -> tuple[Array, Array]:
        """The values and variances, (G, J), of J linear combinations along the curve."""
        variances = np.einsum("gjk,jk->gj", matrix @ self._covariances, matrix)
        return self._carried_on(self._params @ matrix.T, variances)

    def smooth(self, function: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
        """The same for a function of the coefficients, which gives its values and its Jacobian."""
        values, variances = [], []
        with np.errstate(all="ignore"):
            for params, covariance in zip(self._params, self._covariances, strict=True):
                value, jacobian = function(params)
                values.append(value)
                variances.append(np.einsum("jk,jk->j", jacobian @ covariance, jacobian))
            return self._carried_on(np.array(values), np.array(variances))

    def accepted(self, critical: float) -> tuple[Array, Array]:
        """Points that cover the accepted set: the piece of each, and its share of the way."""
        first, last = self.levels[:-1], self.levels[1:]
        pieces = np.flatnonzero(np.minimum(first, last) <= critical)
        first, last = first[pieces], last[pieces]
        crossing = (critical - first) / np.where(first == last, 1.0, last - first)
        start, stop = (
            np.where(first > critical, crossing, 0),
            np.where(last > critical, crossing, 1),
        )
        shares = start[:, None] + (stop - start)[:, None] * ALONG
        return pieces.repeat(len(ALONG)), shares.ravel()

    def _within(self, values: Array, pieces: Array, shares: Array) -> Array:
        return values[pieces] + shares * (values[pieces + 1] - values[pieces])

    def intervals(
        self, values: Array, variances: Array, critical: float, long_runs: Array | None = None
    ) -> Array:
        """The hull of each figure's accepted values, (J, 2); NaN where there are none.

        Those that `long_runs` marks are divided by 1 − ρ, and are infinite from a unit root on.
        """
        ends = np.full((values.shape[1], 2), np.nan)
        if self.least > critical:
            return ends
        for at, (own, spread) in enumerate(zip(values.T, variances.T, strict=True)):
            is_long_run = long_runs is not None and long_runs[at]
            reach = float(np.hypot(critical, self._allowance(own, spread)))
            pieces, shares = self.accepted(reach)
            room = np.maximum(reach**2 - self._within(self.levels, pieces, shares) ** 2, 0)
            persistence = self._within(self.persistence, pieces, shares)
            divisor = np.maximum(1 - persistence, 0.0) if is_long_run else 1.0
            with np.errstate(all="ignore"):
                centres = self._within(own, pieces, shares)
                drift = centres - np.where(persistence < 0, own[1], own[-2])
                is_endless = (np.abs(persistence) > BEYOND / 2) & (drift != 0)
                centres = np.where(is_endless, drift * np.inf, centres)
                half = np.sqrt(room * (spread[pieces] + spread[pieces + 1]) / 2)
                ends[at, 0] = np.fmin.reduce((centres - half) / divisor)
                ends[at, 1] = np.fmax.reduce((centres + half) / divisor)
        return ends

    def _allowance(self, values: Array, variances: Array) -> float:
        """Without a root, all figures but the persistence are tested against the best fit.

        Or else its interval would shrink to nothing as the model's own misfit neared rejection.
        """
        return 0.0 if values[0] != values[1] and not variances.any() else self.least

    def _least_sum(self, gaps: Array, slopes: Array) -> float:
        """The least of level² + ‖gap + s · slope‖² over the pieces, each for s from 0 to 1."""
        gaps = np.column_stack([self.levels[:-1], gaps])
        slopes = np.column_stack([np.diff(self.levels), slopes])
        shares = -(gaps * slopes).sum(axis=1) / np.maximum((slopes**2).sum(axis=1), 1e-300)
        sums = ((gaps + shares.clip(0, 1)[:, None] * slopes) ** 2).sum(axis=1)
        return float(np.fmin.reduce(sums))

    def statistics(self, values: Array, variances: Array) -> Array:
        """For each figure, the least critical value whose interval holds zero."""
        found = np.empty(values.shape[1])
        with np.errstate(all="ignore"):
            for at, (gaps, spread) in enumerate(zip(values.T, variances.T, strict=True)):
                # The persistence itself has no variance along the curve.
                floor = max(1e-8 * abs(gaps[1 + self._centre] - gaps[1]), 1e-150)
                deviations = np.maximum(np.sqrt((spread[:-1] + spread[1:]) / 2), floor)
                meeting = self._least_sum(gaps[:-1] / deviations, np.diff(gaps) / deviations)
                sides = (
                    self.levels[side].min(initial=np.inf) ** 2 for side in (gaps >= 0, gaps <= 0)
                )
                excess = min(meeting, max(sides)) - self._allowance(gaps, spread) ** 2
                found[at] = np.sqrt(max(excess, 0.0))
        return found

    def joint(self, matrix: Array, nulls: Array) -> float:
        """The χ² statistic of independent linear restrictions, taken together."""
        values, variances = self.linear(matrix)
        scales = np.sqrt(variances[1 + self._centre]) + np.ptp(values[1:-1], axis=0) * 1e-3
        matrix, gaps = matrix / scales[:, None], (values - nulls) / scales
        spread = self._padded(matrix @ self._covariances @ matrix.T)
        sizes, vectors = np.linalg.eigh((spread[:-1] + spread[1:]) / 2)
        whitening = vectors / np.sqrt(np.maximum(sizes, 1e-12))[:, None]
        sides = (np.einsum("gj,gjk->gk", x, whitening) for x in (gaps[:-1], np.diff(gaps, axis=0)))
        return max(self._least_sum(*sides) - self.least**2, 0.0)

    def serial_correlation(self) -> float:
        """A χ²₁ statistic: how far any one persistence is from fitting the autocovariance too."""
        serial = self._padded(self._serial)
        return self._least_sum(serial[:-1], np.diff(serial))

    def covariance(self, at_estimate: Array, critical: float) -> Array:
        """One whose error for the persistence is its interval's length over 2 × `critical`.

        Without a root, the interval is that of the values that fit little worse than the best.
        """
        pieces, shares = self.accepted(float(np.hypot(critical, self.least)))
        reached = self._within(self.persistence, pieces, shares)
        lower, upper = (
            np.array([np.interp(end, self._grid, column) for column in self._params.T])
            for end in (reached.min(), reached.max())
        )
        half = (upper - lower) / (2 * critical)
        return at_estimate + np.outer(half, half)
