"""Sandwich covariances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ife.inference.bias import pairs_apart
from ife.inference.implied import LEAST_SLOPE
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array, inner


@dataclass(frozen=True)
class Sandwich:
    """An estimator whose error is about `bread` · Σ_it design_it scores_it.

    Attributes:
        bread: (K, M).
        design: (M, N, T), zero on missing cells.
        scores: (N, T). Weighted residuals.
        classical: (M, M). The sum's covariance under the model's own variance assumption.
        periods: The periods' regressions on the loadings. Its weights are the cells' curvatures.
        factors: (T, A). What each unit has its own coefficients on.
    """

    bread: Array
    design: Array
    scores: Array
    classical: Array
    periods: RowRegression
    factors: Array

    def transposed(self) -> "Sandwich":
        """The same with units and periods swapped."""
        return replace(
            self,
            design=self.design.transpose(0, 2, 1),
            scores=self.scores.T,
            periods=self.periods.other_side(self.factors),
            factors=self.periods.basis,
        )

    def around(self, meat: Array) -> Array:
        covariance = self.bread @ meat @ self.bread.T
        return (covariance + covariance.T) / 2


def allowing_for_flatness(bread: Array, hessian: Array) -> Array:
    """The inverse of the lesser of two curvatures: `bread`'s inverse and the observed `hessian`.

    Both the implied correction's Jacobian and the Hessian register the factors' response to β, so
    they are compared, direction by direction, rather than compounded.
    """
    root = np.linalg.cholesky((bread + bread.T) / 2)
    shares, directions = np.linalg.eigh(root.T @ hessian @ root)
    turned = root @ directions
    return turned / np.clip(shares, LEAST_SLOPE, 1.0) @ turned.T


def robust(sandwich: Sandwich) -> Array:
    """Errors that are uncorrelated, with any variances."""
    moments = sandwich.design * sandwich.scores
    return sandwich.around(inner(moments, moments))


def _kernel_sum(moments: Array, positions: Array, max_lags: int, kernel: str) -> Array:
    meat = inner(moments, moments)
    for distance in range(1, max_lags + 1):
        earlier, later = pairs_apart(positions, distance)
        products = inner(moments[:, :, earlier], moments[:, :, later])
        weight = 1 - distance / (max_lags + 1) if kernel == "bartlett" else 1.0
        meat += weight * (products + products.T)
    return meat


def hac(sandwich: Sandwich, positions: Array, max_lags: int, kernel: str) -> Array:
    """Errors that are correlated within units, up to `max_lags` periods apart in the calendar."""
    moments = sandwich.design * sandwich.scores
    return sandwich.around(_kernel_sum(moments, positions, max_lags, kernel))


def driscoll_kraay(sandwich: Sandwich, positions: Array, max_lags: int, kernel: str) -> Array:
    """The same, with any correlation across units."""
    moments = np.einsum("mnt,nt->mt", sandwich.design, sandwich.scores)[:, None]
    return sandwich.around(_kernel_sum(moments, positions, max_lags, kernel))


def intersection(first: Array, second: Array) -> Array:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def clustered(sandwich: Sandwich, cells: Array, groupings: Sequence[Array]) -> Array:
    """Errors that are correlated within the groups of one or two groupings of the flat `cells`."""
    moments = (sandwich.design * sandwich.scores).reshape(-1, sandwich.scores.size)[:, cells]

    def meat(groups: Array) -> Array:
        sums = np.array([np.bincount(groups, row) for row in moments], ndmin=2)
        return (sums @ sums.T)[: len(moments), : len(moments)]

    total = meat(groupings[0])
    if len(groupings) == 2:
        total += meat(groupings[1]) - meat(intersection(*groupings))
    return sandwich.around(total)


def shortfall(covariance: Array, floor: Array, terms: Array) -> Array:
    """What `covariance` lacks to be at least `floor`, for each combination of the flagged terms."""
    block, lacking = np.ix_(terms, terms), np.zeros(covariance.shape)
    scale = np.sqrt(np.maximum(np.diag(floor)[terms], 1e-300))
    values, vectors = np.linalg.eigh((floor - covariance)[block] / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    lacking[block] = root @ root.T
    return lacking


def is_semidefinite(covariance: Array) -> bool:
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(scale > 0, scale, 1.0)
    return not (np.linalg.eigvalsh(covariance / np.outer(scale, scale)) < -1e-10).any()


def mended(covariance: Array, fallback: Array, order: Array) -> Array:
    """A positive definite matrix that keeps as much of an indefinite covariance as it can.

    Positive variances stay, and `fallback`'s replace the others. Coefficients are taken in `order`,
    and one whose covariances with the earlier ones are impossible has them shrunk. So the sound
    part of the matrix, if it comes first, is not touched.
    """
    variances = np.where(np.diag(covariance) > 0, np.diag(covariance), fallback)
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlations = (covariance / np.outer(scale, scale))[np.ix_(order, order)]
    root = np.eye(len(order))
    for at in range(1, len(order)):
        row = linalg.solve_triangular(root[:at, :at], correlations[at, :at], lower=True)
        root[at, : at + 1] = [*row, np.sqrt(max(abs(1 - row @ row), 1e-12))]
        root[at] /= np.linalg.norm(root[at])
    root = root[np.argsort(order)] * np.sqrt(variances)[:, None]
    return root @ root.T
