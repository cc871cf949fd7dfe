"""The covariance of a unit's path over time, and what it says of the cells that the unit lacks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ife.solvers.problem import Array

# The logarithms of five variances, and the logits of two autocorrelations: see `Shocks`. They suit
# data whose changes from one period to the next have a variance of one.
START = np.array([-2.0, -2.0, -1.5, -1.5, 2.0, 0.5, 0.8])
# A pattern whose units and missing cells make this many products is worth a batch of its own.
OWN_BATCH, BATCH_ENTRIES = 20_000, 2_000_000


class Shocks:
    """White noise, a passing AR(1) shock, a random walk, AR(1) growth, and a level.

    The level matters only where units have no effect of their own.
    """

    def __init__(self, positions: Array) -> None:
        distances = np.abs(positions[:, None] - positions)
        lags, codes = np.unique(distances, return_inverse=True)
        self.lags, self.codes = lags * 1.0, codes.reshape(distances.shape)

    def terms(self, shocks: Array) -> tuple[Array, Array]:
        """By lag: the stationary terms' covariances, and the others' variances of a change.

        Rows 0 to 4 are the five terms, and so their own derivatives. Rows 5 and 6 are the
        derivatives in the two logits.
        """
        lags, sizes = self.lags, np.exp(shocks[:5])
        passing, growth = special.expit(shocks[5:])
        stationary, changes = np.zeros((2, len(shocks), len(lags)))
        stationary[0, 0], stationary[1], stationary[4] = sizes[0], passing**lags, sizes[4]
        stationary[1] *= sizes[1]
        stationary[5] = stationary[1] * lags * (1 - passing)
        rest, power = 1 - growth, growth**lags
        changes[2] = sizes[2] * lags
        changes[3] = sizes[3] * (lags * (1 + growth) - 2 * growth * (1 - power) / rest) / rest
        slope = lags * (1 + power) - (1 - power) * (1 + growth) / rest
        changes[6] = sizes[3] * 2 * growth * slope / rest
        return stationary, changes

    def matrix(self, stationary: Array, changes: Array) -> Array:
        """(T, T), from one row of each of `terms`, or a sum of rows."""
        since_start = changes[self.codes[0]] / 2
        return (stationary - changes / 2)[self.codes] + since_start[:, None] + since_start

    def covariance(self, shocks: Array) -> Array:
        return self.matrix(*(rows[:5].sum(axis=0) for rows in self.terms(shocks)))

    def gradient(self, stationary: Array, changes: Array, in_matrix: Array) -> Array:
        """From a symmetric gradient in the covariance to that in the shocks' parameters."""
        by_lag = np.bincount(self.codes.ravel(), in_matrix.ravel())
        by_start = np.bincount(self.codes[0], in_matrix.sum(axis=1), len(by_lag))
        return stationary @ by_lag + changes @ (by_start - by_lag / 2)


@dataclass(frozen=True)
class PatternBatch:
    """Patterns with about as many missing cells.

    Attributes:
        missing: (p, m). Their periods, filled up with T, T + 1, ….
        units: (n,). The units that have one of them.
        patterns: (n,). Which.
    """

    missing: Array
    units: Array
    patterns: Array


def distinct_rows(flags: Array) -> tuple[Array, Array]:
    """The distinct rows, and each row's position among them."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    first, codes = np.unique(keys, return_index=True, return_inverse=True)[1:]
    return flags[first], codes


def pattern_batches(seen: Array) -> list[PatternBatch]:
    """Units that lack the same cells share their algebra, and like patterns are solved together."""
    rows, codes = distinct_rows(~seen)
    sizes, counts = rows.sum(axis=1), np.bincount(codes)
    is_large = counts * sizes**2 > OWN_BATCH
    groups, entries = [[at] for at in np.flatnonzero(is_large)], np.inf
    for at in np.argsort(sizes, kind="stable"):
        if is_large[at] or not sizes[at]:
            continue
        if entries > BATCH_ENTRIES or sizes[at] > 1.4 * sizes[groups[-1][0]] + 6:
            groups.append([])
            entries = 0
        groups[-1].append(at)
        entries += counts[at] * sizes[at] ** 2
    batches = []
    for group in groups:
        spare = np.arange(width := sizes[group].max()) < (width - sizes[group])[:, None]
        missing = np.nonzero(np.hstack([rows[group], spare]))[1].reshape(-1, width)
        places = np.full(len(rows), -1)
        places[group] = np.arange(len(group))
        units = np.flatnonzero(places[codes] >= 0)
        batches.append(PatternBatch(missing=missing, units=units, patterns=places[codes[units]]))
    return batches


def contrast_precision(covariance: Array, contrasts: Array) -> tuple[Array, float]:
    """The precision of a path whose own effects have a flat prior; and log |its inverse|."""
    lower = np.linalg.cholesky(contrasts.T @ covariance @ contrasts)
    root = linalg.lapack.dtrtri(lower, lower=1)[0] @ contrasts.T
    return root.T @ root, 2 * np.log(lower.diagonal()).sum()


class Conditioning:
    """What a whole path's precision Q implies for each unit, given the cells that it has.

    With V the inverse of Q on a unit's missing cells, those have covariance V given the others,
    and the others have precision Q − QVQ.

    Attributes:
        log_determinants: (N,). What each unit's missing cells add to that of a whole path.
    """

    def __init__(self, precision: Array, batches: list[PatternBatch], n_units: int) -> None:
        self.precision, self.batches, size = precision, batches, len(precision)
        self.width = size + max((batch.missing.shape[1] for batch in batches), default=0)
        padded, self.log_determinants = np.eye(self.width), np.zeros(n_units)
        padded[:size, :size] = precision
        self.inverses = []
        for batch in batches:
            blocks = padded[batch.missing[:, :, None], batch.missing[:, None, :]]
            diagonals = np.linalg.cholesky(blocks).diagonal(axis1=1, axis2=2)
            self.log_determinants[batch.units] = 2 * np.log(diagonals).sum(axis=1)[batch.patterns]
            self.inverses.append(np.linalg.inv(blocks))

    def completed(self, paths: Array) -> Array:
        """(N, T), with conditional means in the missing cells, whatever those held."""
        size = len(self.precision)
        pulls, filled = np.zeros((2, len(paths), self.width))
        pulls[:, :size], filled[:, :size] = paths @ self.precision, paths
        for batch, inverses in zip(self.batches, self.inverses, strict=True):
            cells = batch.units[:, None], batch.missing[batch.patterns]
            if len(inverses) == 1:
                filled[cells] -= pulls[cells] @ inverses[0]
            else:
                filled[cells] -= (inverses[batch.patterns] @ pulls[cells][:, :, None])[:, :, 0]
        return filled[:, :size]

    def summed_precision(self, weights: Array) -> Array:
        """The sum of the units' own precisions with these weights, (T, T)."""
        total, precision = np.zeros(self.width**2), self.precision
        for batch, inverses in zip(self.batches, self.inverses, strict=True):
            shares = np.bincount(batch.patterns, weights[batch.units])[:, None, None]
            cells = batch.missing[:, :, None] * self.width + batch.missing[:, None, :]
            total += np.bincount(cells.ravel(), (inverses * shares).ravel(), len(total))
        missing = total.reshape(self.width, -1)[: len(precision), : len(precision)]
        return weights.sum() * precision - precision @ missing @ precision

    @cached_property
    def diagonals(self) -> Array:
        """(N, T). Those of the units' own precisions."""
        size = len(self.precision)
        found = np.tile(self.precision.diagonal(), (len(self.log_determinants), 1))
        padded = np.vstack([self.precision, np.zeros((self.width - size, size))])
        for batch, inverses in zip(self.batches, self.inverses, strict=True):
            rows = padded[batch.missing]
            found[batch.units] -= (rows * (inverses @ rows)).sum(axis=1)[batch.patterns]
        return found
