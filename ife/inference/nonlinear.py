"""Bias terms and average partial effects of nonlinear factor models.

They are those of Chen, Fernández-Val and Weidner (2021), without the information equality, so
that they also hold for Poisson pseudo-likelihoods and with weights.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ife.inference import likelihood_bias
from ife.inference.absorption import Absorption
from ife.inference.bias import TERMS, past_errors
from ife.inference.linearised import invert
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.projection import Projection, project
from ife.solvers.likelihoods.likelihood import IndexSolution, Likelihood
from ife.solvers.problem import Array, inner


class LinearisedIndex:
    """A likelihood at a solution.

    Attributes:
        scores: s = w H (y − μ).
        curvature: ω = w H μ′, the expected curvature.
        variances: var(s): the model's for a binary outcome, and s² for any other.
    """

    def __init__(self, likelihood: Likelihood, solution: IndexSolution) -> None:
        self.likelihood, self.solution = likelihood, solution
        self.problem, self.family = likelihood.problem, likelihood.family
        self.index = likelihood.index(solution) * self.problem.mask
        self.half_deviance, self.scores, _ = likelihood.evaluate(self.index)
        self.slopes = self.family.derivatives(self.index)
        factor, self._factor_growth = self.family.score_factor(self.index)
        self._factor = factor * self.problem.weights
        self.curvature = self._factor * self.slopes[0]
        binary_variances = self.curvature * self.problem.weights
        self.variances = binary_variances if self.family.is_binary else self.scores**2

        # Where the ridge keeps the estimate finite, it also bounds the incidental parameters'
        # variances. The floor keeps cells in the far tails on the grid.
        floor = max(solution.penalty, 1e-14 * likelihood.centre()[1])
        self.weights = self.curvature + floor * self.problem.mask
        self.loadings, self.factors = likelihood.sides(solution)
        self.units = RowRegression(self.weights, self.factors)
        self.periods = RowRegression(self.weights.T, self.loadings)

    def split(self, grids: Array) -> Projection:
        return project(grids, self.weights, self.factors, self.loadings)

    @cached_property
    def projection(self) -> Projection:
        return self.split(self.problem.regressors)

    @cached_property
    def regressors(self) -> Array:
        return np.ascontiguousarray(self.projection.residuals)

    @cached_property
    def absorption(self) -> Absorption:
        """Without the curvatures, which vanish under separation too."""
        left = inner(self.problem.weigh(self.regressors), self.regressors)
        return Absorption.of(left, self.problem.cross_products)

    @cached_property
    def information(self) -> Array:
        """With a stand-in for what is not identified."""
        information = inner(self.regressors * self.curvature, self.regressors)
        typical = self.curvature.sum() / self.problem.weights.sum()
        return information + typical * self.absorption.stand_in()

    @cached_property
    def index_variances(self) -> tuple[Array, Array]:
        """The variance of each cell's index due to its period's and to its unit's parameters."""
        by_period = likelihood_bias.coefficient_covariances(self.periods, self.variances.T)
        by_unit = likelihood_bias.coefficient_covariances(self.units, self.variances)
        return self.periods.own_forms(by_period).T, self.units.own_forms(by_unit)

    @cached_property
    def leverages(self) -> tuple[Array, Array]:
        """λ′Ψ⁻¹λ and f′Φ⁻¹f, in every cell."""
        by_period = self.periods.own_forms(self.periods.inverses).T
        return by_period, self.units.own_forms(self.units.inverses)

    def bias_sums(
        self, split: Projection, terms: Collection[str], positions: Array, bandwidth: int
    ) -> Array:
        """Minus the expected profile score in the directions `split`: one column for each term."""
        third = self._factor * (2 * self._factor_growth * self.slopes[0] + self.slopes[1])
        grids = [
            past_errors(self.units, self.scores, positions, bandwidth) * self.curvature,
            *(
                third * variance / 2 - self._factor_growth * self.variances * leverage
                for variance, leverage in zip(self.index_variances, self.leverages, strict=True)
            ),
            np.zeros_like(third),
        ]
        sums = inner(split.residuals, np.array(grids))
        sums[:, 1:3] += likelihood_bias.heteroskedasticity_sums(
            self.units, self.periods, self.variances, split, self.solution.n_factors
        )
        return sums * [term in terms for term in TERMS]


@dataclass(frozen=True)
class Move:
    """A change in C of the regressors. Each array is (C, n), or (C, 1) where all rows are alike.

    Attributes:
        columns: Their positions.
        end: Their values after a discrete change; or else their derivatives.
        start: Their values before it; None for a derivative.
        observed: Their values in the data, for a discrete change.
    """

    columns: list[int]
    end: Array
    start: Array | None = None
    observed: Array | None = None


def partial_effects(
    fit: LinearisedIndex,
    moves: Sequence[Move],
    cells: Array,
    terms: Collection[str],
    positions: Array,
    bandwidth: int,
) -> tuple[Array, Array]:
    """The average partial effects, (M,), and the grids (M, N, T) whose score sums are their errors.

    Args:
        cells: (n,). The flat position on the grid of each row of the moves.
    """
    family, params = fit.family, fit.solution.params
    index, shares = fit.index.flat[cells], fit.problem.weights.flat[cells]
    shares, variances = shares / shares.sum(), np.add(*fit.index_variances).flat[cells]
    effects, second = [], []
    first, direct = np.zeros((len(moves), *fit.index.shape)), np.zeros((len(moves), len(params)))
    for at, move in enumerate(moves):
        own = params[move.columns]
        if move.start is None:
            slopes = family.derivatives(index)
            effect, slope, bend = (own @ move.end * derivative for derivative in slopes)
            direct[at, move.columns] = move.end * slopes[0] @ shares
        else:
            shifts = move.end - move.observed, move.start - move.observed
            ends = (index + own @ shift for shift in shifts)
            high, low = ((family.mean(end), *family.derivatives(end)) for end in ends)
            effect, slope, bend = (high[order] - low[order] for order in range(3))
            direct[at, move.columns] = (shifts[0] * high[1] - shifts[1] * low[1]) @ shares
        effects.append(np.vdot(shares, effect))
        first[at].flat[cells] = shares * slope
        second.append(np.vdot(shares * bend, variances) / 2)

    # Errors in the incidental parameters reach the average through this projection.
    targets = first / np.where(fit.problem.mask, fit.weights, 1.0)
    split = fit.split(targets)
    fitted = targets - split.residuals
    estimates = np.array(effects)
    if terms:
        along = Projection(-fitted, split.unit_coefficients, split.period_coefficients)
        estimates -= fit.bias_sums(along, terms, positions, bandwidth).sum(axis=1) + second

    jacobian = inner(first, fit.regressors) + direct
    through_params = np.tensordot(jacobian @ invert(fit.information), fit.regressors, axes=1)
    return estimates, through_params + fitted
