"""The residuals and projections at one solution, which bias terms and covariances share."""

from functools import cached_property

import numpy as np

from ife.inference.absorption import Absorption, is_plainly_identified
from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.projection import Projection, project
from ife.solvers.problem import Array, Problem, Solution, inner


class Linearised:
    """A problem at a solution. The known factors and loadings follow the estimated ones.

    The problem's data must already be orthogonal to its additive effects.
    """

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, self.solution = problem, solution
        self.n_factors = solution.n_factors
        self.factors = np.hstack([solution.factors, problem.known_factors])
        self.loadings = np.hstack([solution.loadings, problem.known_loadings])

    @cached_property
    def units(self) -> RowRegression:
        return RowRegression(self.problem.weights, self.factors, self.problem.patterns)

    @cached_property
    def periods(self) -> RowRegression:
        return self.units.other_side(self.loadings)

    @cached_property
    def component(self) -> Array:
        """λ′f, zero on missing cells."""
        component = np.dot(self.solution.loadings, self.solution.factors.T)
        component *= self.problem.mask
        return component

    @cached_property
    def residuals(self) -> Array:
        """e, zero on missing cells."""
        problem = self.problem
        residuals = problem.gamma(self.solution.params)
        if not self.n_factors:
            return residuals
        residuals -= self.component
        if not problem.has_effects:
            return residuals
        known = problem.known_factors, problem.known_loadings
        return project(residuals[None], problem.weights, *known).residuals[0]

    @cached_property
    def scores(self) -> Array:
        """The residuals times the weights."""
        return self.problem.weigh(self.residuals)

    @cached_property
    def ssr(self) -> float:
        return float(np.einsum("nt,nt->", self.scores, self.residuals))

    @cached_property
    def projection(self) -> Projection:
        problem = self.problem
        return project(problem.regressors, problem.weights, self.factors, self.loadings)

    @cached_property
    def regressors(self) -> Array:
        """x^λf, (K, N, T)."""
        if not self.n_factors:
            return self.problem.regressors
        return np.ascontiguousarray(self.projection.residuals)

    @property
    def score_sums(self) -> Array:
        """Σ w x^λf e, which is zero at a least-squares solution."""
        return inner(self.regressors, self.scores[None])[:, 0]

    @cached_property
    def _cross_products(self) -> Array:
        return inner(self.problem.weigh(self.regressors), self.regressors)

    @cached_property
    def absorption(self) -> Absorption:
        return Absorption.of(self._cross_products, self.problem.cross_products)

    @cached_property
    def information(self) -> Array:
        """W = Σ w x^λf x^λf′, with a stand-in for what is not identified."""
        if not self.n_factors or is_plainly_identified(
            self._cross_products, self.problem.cross_products
        ):
            return self._cross_products
        return self._cross_products + self.absorption.stand_in()


def invert(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, whatever the units of its rows and columns.

    Where the matrix is singular, the result is huge in that direction rather than zero: a
    coefficient that is not identified must not look precise.
    """
    if matrix.size == 1 and matrix.item() > 0:
        return 1 / matrix
    scale = np.sqrt(np.diag(matrix))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors / np.maximum(values, 1e-15)) @ vectors.T / np.outer(scale, scale)
