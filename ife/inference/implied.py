"""The feedback correction that the lag polynomial itself implies. It needs no bandwidth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ife.inference.dynamics import Lag, estimated, lag_polynomial, responses
from ife.inference.linearised import invert
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array

# The correction is flat in β where there is no root, and the variance would be infinite. The
# Jacobian's singular values are kept above this.
LEAST_SLOPE = 0.2
# No step moves the lag coefficients by more than this, so that none leaps to a far root.
LONGEST_STEP = 0.05


@dataclass(frozen=True)
class ImpliedCorrection:
    """The solution of β = β̂ + W⁻¹(b₁(β) + b₂ + b₃).

    Attributes:
        params: (K,). The root, or else the closest point.
        amplification: (K, K). J⁻¹, which carries β̂'s error over to `params`.
    """

    params: Array
    amplification: Array
    has_root: bool


def distance_weights(
    residuals: Array,
    mask: Array,
    factors: Array,
    positions: Array,
    df_resid: int,
    copies: Array | None = None,
) -> Array:
    """c_j = Σ_i σ̂_i² Σ_t f_t′ Φ_i⁻¹ f_{t+j}, for j from zero to the panel's span.

    Period effects by group take the same share of the bias as of the residuals' variance, so
    `df_resid` is that of plain period effects.
    """
    roots, n_own = RowRegression(mask, factors).roots, factors.shape[1]
    free = mask.sum(axis=1) - n_own
    variances = np.where(free > 0, (residuals**2).sum(axis=1) / np.maximum(free, 1), 0.0)
    variances *= (free.sum() if copies is None else free @ copies) / df_resid
    by_pair = np.zeros((len(positions), len(positions)))
    for row in range(n_own):
        whitened = np.dot(roots[:, row] * np.sqrt(variances)[:, None], factors.T)
        whitened *= mask
        by_pair += whitened.T @ whitened
    earlier, later = np.triu_indices(len(positions))
    return np.bincount(positions[later] - positions[earlier], by_pair[earlier, later])


def feedback_sums(params: Array, lags: Sequence[Lag], weights: Array) -> tuple[Array, Array]:
    """b₁(β), (K,), and its Jacobian, (K, K)."""
    polynomial = lag_polynomial(params, lags)
    impulse = responses(np.ones(1), polynomial, len(weights) - 1)
    # ψ_j's derivative in the k-th lag's coefficient is ψ convolved with itself, k periods on.
    twice = responses(impulse, polynomial, len(weights) - 1)

    def summed(sequence: Array, delay: int) -> float:
        return float(weights[delay:] @ sequence[: len(weights[delay:])])

    sums, jacobian = np.zeros(len(params)), np.zeros((len(params), len(params)))
    free = estimated(lags)
    for column, order, scale in free:
        sums[column] += scale * summed(impulse, order)
        for other, other_order, other_scale in free:
            jacobian[column, other] += scale * other_scale * summed(twice, order + other_order)
    return sums, jacobian


def correct(
    start: Array, information: Array, lags: Sequence[Lag], weights: Array
) -> ImpliedCorrection:
    """The root nearest to `start`, which is β̂ + W⁻¹(b₂ + b₃)."""
    # With β = start + root · u, the equation is u = root′ b₁(β), and its Jacobian is symmetric.
    root = linalg.cholesky(invert(information), lower=True)

    def equation(shift: Array) -> tuple[Array, Array, Array]:
        sums, jacobian = feedback_sums(start + root @ shift, lags, weights)
        slopes, directions = np.linalg.eigh(np.eye(len(start)) - root.T @ jacobian @ root)
        return shift - root.T @ sums, slopes, directions

    shift = np.zeros(len(start))
    gap, slopes, directions = equation(shift)
    enough = 1e-9 * np.linalg.norm(gap)
    damping, free = 0.0, [lag for lag in lags if lag.column is not None]
    for _ in range(500):
        if np.linalg.norm(gap) <= enough or damping > 1e6:
            break
        step = -directions @ (slopes / (slopes**2 + damping + 1e-14) * (directions.T @ gap))
        longest = np.abs(lag_polynomial(root @ step, free)).max()
        step *= LONGEST_STEP / max(longest, LONGEST_STEP)
        trial = equation(shift + step)
        if np.linalg.norm(trial[0]) < np.linalg.norm(gap):
            shift, (gap, slopes, directions) = shift + step, trial
            damping /= 4
        else:
            damping = max(4 * damping, 1e-4)

    inverse = (directions / np.maximum(np.abs(slopes), LEAST_SLOPE)) @ directions.T
    amplification = root @ inverse @ linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    has_root = bool(np.linalg.norm(gap) <= 1e3 * enough)
    return ImpliedCorrection(start + root @ shift, amplification, has_root)
