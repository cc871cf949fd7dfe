"""The default solver's objective, for one τ:

    Σ_observed w (y − x′β − λ′f)² + τ Σ_missing (λ′f)²

Unlike plain least squares on an unbalanced panel, it always has a minimum. Known factors and
loadings are part of λ′f; the data must already be orthogonal to them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ife.solvers.grids.components import orthogonal_to, orthonormal
from ife.solvers.grids.grams import RowRegression, apply_each
from ife.solvers.grids.products import row_blocks, times
from ife.solvers.least_squares.descent import System, descend, stepping_system
from ife.solvers.problem import Array, Control, Problem, Solution, combine

# An early stage only has to stay near the path. This is a share of the objective.
STAGE_TOLERANCE = 1e-4
# A later start is dropped once its β and factors are this close, in squared relative terms, to
# the minimum that an earlier one reached.
JOINED = 1e-3


class Point(NamedTuple):
    params: Array
    period_side: Array  # (T, R + Q): the factors, then the coefficients on known loadings
    unit_side: Array  # (N, R + P): the loadings, then the coefficients on known factors
    units: RowRegression
    scores: Array  # weighted residuals; −τλ′f on missing cells
    objective: float


@dataclass(frozen=True)
class Minimum:
    solution: Solution
    period_side: Array
    objective: float


def penalty_rule(ssr: float, total: float, n_observed: int) -> float:
    """τ = (SSR / Σ_observed Γ²) / n."""
    return float(np.clip(ssr / total if total else 1.0, 1e-10, 1.0)) / n_observed


def penalised_weights(problem: Problem, penalty: float) -> Array:
    """The weights, with τ times their mean on the missing cells."""
    if not penalty or problem.balanced:
        return problem.weights
    mean_weight = problem.weights.sum() / problem.n_observed if problem.weighted else 1.0
    return np.where(problem.mask, problem.weights, penalty * mean_weight)


def _beside(free: Array, known: Array) -> Array:
    return np.concatenate([free, known], axis=1) if known.size else free


class Surface:
    """The objective for one τ, as a function of β and the period coefficients."""

    def __init__(self, problem: Problem, n_factors: int, penalty: float) -> None:
        self.problem, self.n_factors, self.penalty = problem, n_factors, penalty
        self.weights, self.shared = penalised_weights(problem, penalty), problem.patterns
        self._grids: list[Array] = []
        self._blocks = row_blocks(self.weights.shape)
        if self.shared and penalty:
            self.shared = replace(self.shared, rows=np.where(self.shared.rows, 1.0, penalty))

    def at(self, params: Array, period_side: Array, scores: Array | None = None) -> Point:
        problem, rank = self.problem, self.n_factors
        free = period_side[:, :rank]
        if problem.known_factors.size:
            free = free - np.dot(problem.known_factors, np.dot(problem.onto_known_factors, free))
        free = orthonormal(free)
        period_side = _beside(free, period_side[:, rank:])
        basis = _beside(free, problem.known_factors)
        units = RowRegression(self.weights, basis, self.shared)
        combination = np.concatenate([[1.0], -params])
        unit_side = np.empty(units.grams.shape[:2], order="F")
        scores = np.empty_like(self.weights) if scores is None else scores
        objective = 0.0
        for rows in self._blocks:
            residuals, weights = combine(combination, problem.data[:, rows]), self.weights[rows]
            if problem.known_loadings.size:
                residuals -= np.dot(problem.known_loadings[rows], period_side[:, rank:].T)
            # Otherwise the residuals are zero wherever the weight is not one.
            is_weighted = problem.weighted or problem.known_loadings.size
            moments = times(residuals * weights if is_weighted else residuals, basis)
            roots = units.roots[rows]
            unit_side[rows] = apply_each(roots.transpose(0, 2, 1), apply_each(roots, moments))
            residuals -= np.dot(unit_side[rows], units.basis.T, out=scores[rows])
            objective += float(
                np.vdot(np.multiply(residuals, weights, out=scores[rows]), residuals)
            )
        return Point(params, period_side, unit_side, units, scores, objective)

    def linearise(self, point: Point, system: Callable[..., Any] = stepping_system) -> Any:
        problem = self.problem
        return system(
            point.units,
            _beside(point.unit_side[:, : self.n_factors], problem.known_loadings),
            point.scores,
            problem.regressors,
            problem.weighted_regressors,
            problem.cross_products,
            self.n_factors,
        )

    def move(self, point: Point, system: System, step: Array, _: float) -> Point:
        params, period_side = system.changes(step)
        # Two grids take turns, since fresh memory of this size is slow to come by.
        spare = next((grid for grid in self._grids if grid is not point.scores), None)
        trial = self.at(point.params + params, point.period_side + period_side, spare)
        self._grids = [point.scores, trial.scores]
        return trial

    def minimise(
        self, params: Array, period_side: Array, control: Control, final: bool
    ) -> tuple[Point, bool, int]:
        return self.descend(self.at(params, period_side), control, final)

    def descend(
        self,
        point: Point,
        control: Control,
        final: bool,
        abandon: Callable[[Point], bool] = lambda point: False,
    ) -> tuple[Point, bool, int]:
        # A step of s standard errors promises s² error variances.
        variances = control.last_step**2 / self.problem.n_observed
        share = max(variances, 1e-13) if final else STAGE_TOLERANCE
        return descend(
            point,
            self.linearise,
            self.move,
            lambda point: share * point.objective + 1e-26 * self.problem.outcome_ss,
            control,
            abandon,
        )

    def has_joined(self, point: Point, rival: Minimum | None) -> bool:
        """Whether a point lies just above a minimum that is already known."""
        if rival is None or point.objective < rival.objective:
            return False
        gap = point.params - rival.solution.params
        overlap = point.period_side[:, : self.n_factors].T @ rival.solution.factors
        return bool(
            gap @ self.problem.cross_products @ gap < JOINED * rival.objective
            and self.n_factors - np.vdot(overlap, overlap) < JOINED
        )

    def natural_penalty(self, point: Point) -> float:
        problem, ssr = self.problem, 0.0
        for rows in self._blocks:
            scores = point.scores[rows] * problem.mask[rows]
            weights = np.maximum(self.weights[rows], 1e-300) if problem.weighted else None
            ssr += float(np.vdot(scores if weights is None else scores / weights, scores))
        return penalty_rule(ssr, problem.sum_of_squares(point.params), problem.n_observed)

    def structure(self, point: Point) -> tuple[Array, Array]:
        """Loadings and factors, less the parts that belong to the additive effects."""
        loadings = point.unit_side[:, : self.n_factors]
        factors = point.period_side[:, : self.n_factors]
        return orthogonal_to(loadings, self.problem.known_loadings), factors


def imputed_ratio(mask: Array, loadings: Array, factors: Array) -> float:
    """The root mean square of λ′f on missing cells over that on observed cells."""
    n_observed = np.count_nonzero(mask)
    total = np.vdot(loadings.T @ loadings, factors.T @ factors)
    if n_observed == mask.size or not total:
        return 0.0
    blocks = (np.dot(loadings[rows], factors.T) * mask[rows] for rows in row_blocks(mask.shape))
    seen = sum(np.vdot(block, block) for block in blocks)
    return float(np.sqrt(max(total - seen, 0) / (mask.size - n_observed) / (seen / n_observed)))
