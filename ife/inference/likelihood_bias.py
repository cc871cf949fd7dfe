"""Bias terms where every cell has its own weight: weighted least squares, and likelihoods.

docs/methods.md derives them. A cell's score is s, its expected curvature ω, and a regressor is
split as x = x^λf + λ_i′a_t + f_t′c_i by the ω-weighted projection.
"""

import numpy as np

from ife.solvers.grids.grams import RowRegression, grams
from ife.solvers.grids.projection import Projection
from ife.solvers.problem import Array


def coefficient_covariances(side: RowRegression, variances: Array) -> Array:
    """Φ_i⁻¹ (Σ_t var(s_it) f_t f_t′) Φ_i⁻¹, the covariance of each row's own coefficients."""
    return side.inverses @ grams(variances, side.basis) @ side.inverses


def heteroskedasticity_sums(
    units: RowRegression,
    periods: RowRegression,
    variances: Array,
    split: Projection,
    rank: int,
    copies: Array | None = None,
) -> Array:
    """b₂ and b₃, (K, 2). Both vanish where var(s) is proportional to ω."""

    def one_side(side: RowRegression, variances: Array, coefficients: Array) -> Array:
        shape = (len(side.basis), rank, side.basis.shape[1])
        inverses = side.inverses[:, :rank].reshape(len(variances), -1)
        covariances = coefficient_covariances(side, variances)[:, :rank].reshape(inverses.shape)
        excess = (variances.T @ inverses - side.weights.T @ covariances).reshape(shape)
        return np.einsum("tra,ta,ktr->k", excess, side.basis, coefficients[:, :, :rank])

    if not rank:
        return np.zeros((len(split.residuals), 2))
    b2 = one_side(
        periods, variances.T if copies is None else variances.T / copies, split.unit_coefficients
    )
    b3 = one_side(units, variances, split.period_coefficients)
    return np.column_stack([b2, b3])
