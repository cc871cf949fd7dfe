"""Combinations of regressors that the factors absorb."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ife.solvers.problem import Array

# A combination is not identified where under this share of its variation is left.
ABSORBED = 1e-10
# It is all but absorbed under this share, which makes its standard error fifty times as large.
NEARLY_ABSORBED = 4e-4


def is_plainly_identified(left: Array, gram: Array) -> bool:
    """Whether `Absorption.of` would find nothing absorbed, at a tenth of its cost."""
    return not (len(gram) and lapack.dpotrf(left - 2 * ABSORBED * gram)[1])


@dataclass(frozen=True)
class Absorption:
    """What the factors leave of every combination of the regressors.

    Attributes:
        shares: (K,). The share of variation that is left in each direction, least first.
        directions: (K, K). In columns, each with a sum of squares of one before the factors.
        gram: (K, K). The regressors' cross-products before the factors.
    """

    shares: Array
    directions: Array
    gram: Array

    @classmethod
    def of(cls, left: Array, gram: Array) -> "Absorption":
        """From the regressors' cross-products after the factors, and before them."""
        if not (len(gram) and np.isfinite(left).all()):
            return cls(np.ones(len(gram)), np.eye(len(gram)), gram)
        scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        # Where the regressors are all but collinear themselves, the shares would be rounding error.
        sound = values > 1e-6
        root = vectors[:, sound] / np.sqrt(values[sound]) / scale[:, None]
        shares, turn = np.linalg.eigh(root.T @ left @ root)
        return cls(shares, root @ turn, gram)

    @property
    def unidentified(self) -> Array:
        """(K, J). The directions in which the coefficients can move without changing the fit."""
        return self.directions[:, self.shares < ABSORBED]

    @property
    def lost(self) -> Array:
        """(K,). Which regressors have a part in them."""
        return self.involved(ABSORBED, 1e-4)

    def stand_in(self) -> Array:
        """Information for those directions, so that they cannot spoil the other coefficients."""
        carried = self.gram @ self.unidentified
        return carried @ carried.T

    def around_means(self, totals: Array) -> "Absorption":
        """With shares of the variation about the mean; `totals` is Σ wx / √(Σ w)."""
        varying = np.maximum(1 - (totals @ self.directions) ** 2, 1e-12)
        return replace(self, shares=self.shares / varying)

    def involved(self, share: float, part: float) -> Array:
        """Which regressors make up `part` or more of a combination that keeps under `share`."""
        directions = self.directions[:, self.shares < share]
        return np.linalg.norm(directions, axis=1) * np.sqrt(self.gram.diagonal()) >= part

    def widened(self, covariance: Array, params: Array, variance: float) -> Array:
        """The covariance, with errors in the unidentified directions that dwarf the estimates.

        Args:
            variance: The outcome's sum of squares, for a scale where the estimates are near zero.
        """
        flags = self.lost[: len(params)]
        if not flags.any():
            return covariance
        directions = self.unidentified[: len(params)] * flags[:, None]
        reach = np.linalg.norm(directions[flags], axis=1)
        size = 100 * max(np.max(np.abs(params[flags]) / reach), np.sqrt(variance))
        return covariance + size**2 * directions @ directions.T
