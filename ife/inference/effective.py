"""How many equal, independent observations an estimate rests on."""

import numpy as np

from ife.solvers.problem import Array


def effective_count(shares: Array) -> Array:
    """(Σs)² / Σs² along the last axis, where s is each one's share in the estimate's variance.

    It is the head count where shares are equal, and falls to 1 as one of them takes over. Without
    any share it is 0.
    """
    squares = np.sum(np.square(shares), axis=-1)
    return np.sum(shares, axis=-1) ** 2 / np.where(squares > 0, squares, 1.0)


def combined_degrees(matrix: Array, covariance: Array, degrees: Array) -> Array:
    """For each row's combination of terms, the harmonic mean of theirs, weighted by variance."""
    shares = np.square(matrix) * np.diag(covariance) + 1e-300
    return shares.sum(axis=1) / (shares / degrees).sum(axis=1)


def pooled_degrees(variances: Array, degrees: Array) -> Array:
    """Satterthwaite's degrees of freedom for a sum of independent variances, on the last axis."""
    spreads = np.square(variances) / np.maximum(degrees, 1e-12)
    total = np.sum(spreads, axis=-1)
    return np.sum(variances, axis=-1) ** 2 / np.where(total > 0, total, 1.0)
