"""The bias from serially correlated errors, taken as AR(1), so that it needs no bandwidth.

Residuals are orthogonal to the factors, so their autocorrelation understates the errors'. With
Ω(ρ) = ρ^|t−s| and Mᵢ removing the factors on unit i's periods, ρ is chosen so that MᵢΩMᵢ has the
residuals' first autocorrelation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from ife.inference.bias import pairs_apart
from ife.inference.linearised import Linearised
from ife.solvers.grids.components import orthogonal_to
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.products import row_blocks
from ife.solvers.problem import Array

# Beside unit effects, the upper limit stands for a random walk.
RHO_LIMITS = (-0.95, 0.999)


@dataclass(frozen=True)
class SerialBias:
    """The errors' autocorrelation, and what it implies.

    Attributes:
        sums: (K,). The bias sum.
        squares: (N, T). The expected squared residuals. They vary over time though the errors'
            variance does not, and the term for changing variances must not count that.
    """

    rho: float
    sums: Array
    squares: Array


class _Patterns:
    """The factors, made orthonormal on each distinct pattern of observed periods: (P, A, T)."""

    def __init__(
        self, mask: Array, factors: Array, positions: Array, copies: Array | None = None
    ) -> None:
        packed = np.ascontiguousarray(np.packbits(mask, axis=1))
        _, first, self.of_unit = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], True, True)
        self.counts = np.bincount(self.of_unit, copies)
        self.mask, self.positions = mask[first].astype(float), positions
        self.roots = RowRegression(self.mask, factors).roots
        self.basis = self.roots @ factors.T * self.mask[:, None]
        self.distances = np.abs(positions[:, None] - positions)

    def _pooled(self, left: Array, right: Array) -> Array:
        """Σ_i left_i′ right_i, summed by the distance between periods."""
        weighted = (left * self.counts[:, None, None]).reshape(-1, left.shape[2])
        products = weighted.T @ right.reshape(weighted.shape)
        return np.bincount(self.distances.ravel(), products.ravel())

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Σ tr(MSMΩ) and Σ tr(MΩ) as polynomials in ρ, where S holds ½ for adjacent periods."""
        earlier, later = pairs_apart(self.positions, 1)
        shifted = np.zeros_like(self.basis)
        shifted[:, :, later] += self.basis[:, :, earlier] / 2
        shifted[:, :, earlier] += self.basis[:, :, later] / 2
        shifted *= self.mask[:, None]
        within = shifted @ self.basis.transpose(0, 2, 1)
        products = self._pooled(self.basis, within @ self.basis - 2 * shifted)
        products[1:2] += self.counts @ (self.mask[:, earlier] * self.mask[:, later]).sum(axis=1)
        squares = -self._pooled(self.basis, self.basis)
        squares[0] += self.counts @ self.mask.sum(axis=1)
        return products, squares

    def rho(self, autocorrelation: float) -> float:
        products, squares = self.moments

        def excess(rho: float) -> float:
            powers = rho ** np.arange(len(squares))
            return float((products - autocorrelation * squares) @ powers)

        end = RHO_LIMITS[excess(0.0) < 0]
        return (
            end if excess(0.0) * excess(end) > 0 else optimize.brentq(excess, 0.0, end, xtol=1e-9)
        )


def _autocorrelation(residuals: Array, positions: Array) -> float:
    earlier = pairs_apart(positions, 1)[0]
    products = np.einsum("nt,nt->t", residuals[:, :-1], residuals[:, 1:])[earlier].sum()
    return float(products / np.vdot(residuals, residuals)) if residuals.any() else 0.0


def excess_autocorrelation(
    scores: Array, units: RowRegression, positions: Array
) -> tuple[float, float]:
    """The first autocorrelation beyond what the units' own parameters induce; and its z statistic.

    Each unit counts by its observations, whatever its variance.
    """
    earlier, is_next = np.arange(len(positions) - 1), 1.0 * (np.diff(positions) == 1)

    def unit_sums(rows: slice) -> list[Array]:
        roots, residuals = units.weights[rows], scores[rows]
        seen = 1.0 * (roots > 0)
        if not np.array_equal(roots, seen):
            roots = np.sqrt(roots)
            residuals = residuals / np.where(seen, roots, np.inf)
        forms = units.quadratic_forms(units.inverses[rows], earlier, earlier + 1)
        return [
            seen.sum(axis=1),
            (seen[:, :-1] * seen[:, 1:]) @ is_next,
            np.einsum("nt,nt->n", residuals, residuals),
            (residuals[:, :-1] * residuals[:, 1:]) @ is_next,
            (forms * roots[:, :-1] * roots[:, 1:]) @ is_next,
        ]

    blocks = [unit_sums(rows) for rows in row_blocks(scores.shape)]
    counts, n_pairs, squares, products, induced = np.concatenate(blocks, axis=1)
    free = np.maximum(counts - units.basis.shape[1], 0)
    usable = (free > 1) & (squares > 0)
    by_unit = (products * free)[usable] / squares[usable] + induced[usable]
    if not by_unit.any():
        return 0.0, 0.0
    # With few units their spread is poorly estimated, and that of independent errors is safer.
    spread = np.sqrt(max(by_unit.var() * len(by_unit), n_pairs[usable].sum() / 2))
    return float(by_unit.sum() / free[usable].sum()), float(by_unit.sum() / spread)


def weakest_over_persistent_noise(fit: Linearised, known_factors: Array, positions: Array) -> float:
    """What the weakest factor explains, over what the first factor of AR(1) errors would."""
    mask, (n_units, n_periods) = fit.problem.mask, fit.residuals.shape
    residuals = fit.residuals * np.sqrt(fit.problem.weights)
    patterns = _Patterns(mask, np.hstack([fit.solution.factors, known_factors]), positions)
    rho = patterns.rho(_autocorrelation(residuals, positions))
    squares = patterns.moments[1]
    variance = fit.ssr / (squares @ rho ** np.arange(len(squares)))
    correlations = orthogonal_to(
        orthogonal_to(rho**patterns.distances, known_factors).T, known_factors
    )
    peak = np.linalg.eigvalsh(correlations)[-1]
    noise = variance * mask.mean() * (np.sqrt(n_units * peak) + np.sqrt(n_periods)) ** 2
    basis = np.linalg.qr(fit.solution.factors)[0]
    seen = (fit.component * np.sqrt(fit.problem.weights)) @ basis
    return float(np.linalg.svd(seen, compute_uv=False)[-1] ** 2 / noise)


def serial_bias(fit: Linearised, known_factors: Array, positions: Array) -> SerialBias:
    """Σᵢ σᵢ² Σₜ aₜ′ (MᵢΩFΦᵢ⁻¹)ₜ, where x = x^λf + λᵢ′aₜ + fₜ′cᵢ."""
    rank, mask = fit.n_factors, fit.problem.mask
    factors = np.hstack([fit.solution.factors, known_factors])
    patterns = _Patterns(mask, factors, positions, fit.problem.copies)
    rho = patterns.rho(_autocorrelation(fit.residuals, positions))
    basis, of_unit = patterns.basis, patterns.of_unit
    carried = (basis.reshape(-1, len(positions)) @ rho**patterns.distances).reshape(basis.shape)
    carried *= patterns.mask[:, None]
    left = carried - carried @ basis.transpose(0, 2, 1) @ basis
    diagonal = np.maximum(patterns.mask - (basis * (carried + left)).sum(axis=1), 0.0)

    traces, sums = diagonal.sum(axis=1)[of_unit], np.einsum("nt,nt->n", *[fit.residuals] * 2)
    seen = np.divide(sums, traces, out=np.zeros_like(sums), where=traces > 1e-8)
    # Each period's own parameters take their share of the residuals' variance too. Effects by
    # group take as much of the bias, so theirs is not given back.
    own = rank + min(fit.problem.known_loadings.shape[1], 1)
    free = max(1 - own * mask.shape[1] / fit.problem.n_observed, 0.1)
    variances = np.bincount(of_unit, seen) / free
    by_period = np.einsum("p,par,pat->tr", variances, patterns.roots[:, :, :rank], left)
    bias = np.einsum("ktr,tr->k", fit.projection.period_coefficients[:, :, :rank], by_period)
    return SerialBias(rho, bias, seen[:, None] * diagonal[of_unit])
