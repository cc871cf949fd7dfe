"""Maximum likelihood with a factor structure in the index.

The paper's Algorithm 6 leaves out the working weights, so its fixed point is not the maximum. This
solver takes damped Newton steps on all parameters at once, through the same reduced system as the
linear one. A ridge τ Σ (η − centre)² is followed down to zero. Where the index keeps running as τ
falls, the maximum does not exist, and the solution at τ of order 1/n is returned instead.

The likelihood has several maxima, which differ in the patterns that the factors take up. A fit
with spare factors holds the rival patterns side by side, so its subsets serve as further starts.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ife.solvers.grids.components import orthogonal_to, principal_components
from ife.solvers.grids.grams import RowRegression
from ife.solvers.least_squares.descent import System, descend, stepping_system
from ife.solvers.likelihoods.families import Family
from ife.solvers.problem import Array, Control, Problem, Solution, combine, inner

STAGES = (0.1, 0.01, 0.001)
# Below 1/n, τ falls by this factor, this many times at most.
FALL, FALLS = 100.0, 3
# The index has come to rest when a fall of τ moves no cell by more than this. A separated cell
# moves by log(100) under the logit, and by about 0.7 under the probit.
AT_REST = 0.05
# A coefficient diverges when all the falls together let it move the index by more than this.
DIVERGING = 1.0
SPARE_FACTORS = 2
# A subset of factors is no start where it leaves out one that explains this much more.
OUTCLASSED = 4.0
# This many of the best starts are followed through all the stages.
FINALISTS = 3
# Starts are compared at this share of the objective, and get this many steps to reach it.
ROUGH, ROUGH_STEPS = 1e-4, 60
# Among more diverging coefficients than this, the causes are not told from the rest.
MOST_SUSPECTS = 10


@dataclass(frozen=True)
class IndexSolution(Solution):
    """A solution with the coefficients on the known columns, which no projection gives here.

    Attributes:
        unit_effects: (N, P), on the known factors.
        period_effects: (T, Q), on the known loadings.
        running: The flat positions of the cells whose index has no finite limit.
        diverging: The positions of the coefficients that have none, even without the factors.
        drifting: Whether other coefficients follow diverging factors or loadings.
    """

    unit_effects: Array = field(default_factory=lambda: np.empty((0, 0)))
    period_effects: Array = field(default_factory=lambda: np.empty((0, 0)))
    running: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    diverging: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    drifting: bool = False

    def transposed(self) -> "IndexSolution":
        rows, columns = np.divmod(self.running, len(self.factors))
        return replace(
            self,
            loadings=self.factors,
            factors=self.loadings,
            unit_effects=self.period_effects,
            period_effects=self.unit_effects,
            running=columns * len(self.loadings) + rows,
        )


@dataclass(frozen=True)
class Likelihood:
    """A problem whose outcome follows `family`, with an (N, T) offset in its index."""

    problem: Problem
    family: Family
    offset: Array

    @property
    def is_wide(self) -> bool:
        return self.offset.shape[0] < self.offset.shape[1]

    def transposed(self) -> "Likelihood":
        return Likelihood(self.problem.transposed(), self.family, self.offset.T.copy())

    def holding(self, params: Array, free: list[int] | None = None) -> "Likelihood":
        """With all coefficients but those at the positions `free` held at `params`."""
        free, held = free or [], params.copy()
        held[free] = 0
        problem = replace(self.problem, data=self.problem.data[[0, *(at + 1 for at in free)]])
        offset = self.offset + combine(held, self.problem.regressors)
        return Likelihood(problem, self.family, offset)

    def sides(self, solution: IndexSolution) -> tuple[Array, Array]:
        """Loadings and factors, each followed by the known ones."""
        return (
            np.hstack([solution.loadings, self.problem.known_loadings]),
            np.hstack([solution.factors, self.problem.known_factors]),
        )

    def index(self, solution: IndexSolution) -> Array:
        """η in every cell. The regressors and the offset count as zero on missing ones."""
        loadings, _ = self.sides(solution)
        left = np.hstack([loadings, solution.unit_effects])
        right = np.hstack([solution.factors, solution.period_effects, self.problem.known_factors])
        return (
            self.offset + combine(solution.params, self.problem.regressors) + np.dot(left, right.T)
        )

    def evaluate(self, index: Array) -> tuple[float, Array, Array]:
        """Half the deviance, and each cell's weighted score and curvature."""
        problem = self.problem
        loss, score, curvature = self.family.evaluate(problem.data[0], index * problem.mask)
        weights = problem.weights
        return float(np.vdot(loss, weights)), score * weights, curvature * weights

    def centre(self) -> tuple[float, float]:
        """The constant index that fits the mean, and the curvature of a typical cell."""
        problem = self.problem
        outcome, weights = problem.data[0][problem.mask], problem.weights[problem.mask]
        offset, mean = self.offset[problem.mask], float(np.average(outcome, weights=weights))
        if self.family.is_binary:
            return self.family.link(mean) - offset.mean(), mean * (1 - mean) * np.median(weights)
        level = np.log(mean / np.average(np.exp(offset - offset.max()), weights=weights))
        return level - offset.max(), float(np.median((outcome * weights)[outcome > 0]))


@dataclass(frozen=True)
class _Point:
    solution: IndexSolution
    index: Array
    scores: Array
    curvature: Array
    objective: float


def _minimise(
    likelihood: Likelihood,
    start: IndexSolution,
    ridge: float,
    anchor: Array,
    share: float,
    control: Control,
) -> _Point:
    """Minimise the deviance plus ridge · Σ (η − anchor)², to this share of the objective."""
    problem, rank = likelihood.problem, start.n_factors

    def at(solution: IndexSolution) -> _Point:
        index = likelihood.index(solution)
        with np.errstate(over="ignore", invalid="ignore"):
            loss, scores, curvature = likelihood.evaluate(index)
        gap = index - anchor
        objective = 2 * loss + ridge * np.vdot(gap, gap)
        scores, curvature = scores - ridge * gap, curvature + ridge
        return _Point(solution, index, scores, curvature, objective)

    def linearise(point: _Point) -> System:
        loadings, factors = likelihood.sides(point.solution)
        weighted = problem.regressors * point.curvature
        products = inner(weighted, problem.regressors)
        units = RowRegression(point.curvature, factors)
        return stepping_system(
            units, loadings, point.scores, problem.regressors, weighted, products, rank
        )

    def move(point: _Point, system: System, step: Array, damping: float) -> _Point:
        old, (params, by_period) = point.solution, system.changes(step)
        by_unit = system.unit_changes(step, damping)
        return at(
            replace(
                old,
                params=old.params + params,
                loadings=old.loadings + by_unit[:, :rank],
                unit_effects=old.unit_effects + by_unit[:, rank:],
                factors=old.factors + by_period[:, :rank],
                period_effects=old.period_effects + by_period[:, rank:],
            )
        )

    first = at(start)
    rounding = 1e-13 * first.curvature.sum()
    point, converged, steps = descend(
        first, linearise, move, lambda point: share * point.objective + rounding, control
    )
    found = replace(point.solution, converged=converged, iterations=start.iterations + steps)
    return replace(point, solution=replace(found, penalty=ridge))


def _settle(likelihood: Likelihood, start: IndexSolution, control: Control) -> IndexSolution:
    """Take τ from 1/n to zero, or stay at 1/n where the index does not come to rest."""
    centre, scale = likelihood.centre()
    anchor, ridge = likelihood.offset + centre, scale / likelihood.problem.n_observed
    point = _minimise(likelihood, start, ridge, anchor, 1e-11, control)
    finite = point.solution
    for fall in range(1, FALLS + 1):
        before = point
        point = _minimise(likelihood, point.solution, ridge / FALL**fall, anchor, 1e-11, control)
        running = np.flatnonzero(np.abs(point.index - before.index) > AT_REST)
        if not len(running):
            for _ in range(2):  # a last step is solved only roughly, so a second one follows
                point = _minimise(likelihood, point.solution, 0.0, anchor, 1e-12, control)
            return replace(point.solution, running=running)
    reach = np.abs(likelihood.problem.regressors).max(axis=(1, 2), initial=0)
    moving = np.flatnonzero(np.abs(point.solution.params - finite.params) * reach > DIVERGING)
    diverging = moving
    if len(moving) and start.n_factors:
        diverging = np.intersect1d(moving, solve(likelihood, 0, None, control).diverging)
    drifting = len(diverging) < len(moving)
    return replace(finite, running=running, diverging=diverging, drifting=drifting)


def separating(likelihood: Likelihood, solution: IndexSolution, control: Control) -> list[int]:
    """The diverging coefficients that the separation needs. The others only grow with them."""
    causes = solution.diverging.tolist()
    if not 1 < len(causes) <= MOST_SUSPECTS:
        return causes

    def n_running(free: list[int]) -> int:
        return len(solve(likelihood.holding(solution.params, free), 0, None, control).running)

    whole = n_running(causes)
    sizes = np.abs(solution.params) * likelihood.problem.regressors.std((1, 2))
    for suspect in sorted(causes, key=lambda at: sizes[at]):
        others = [at for at in causes if at != suspect]
        if others and n_running(others) >= whole:
            causes = others
    return causes


def _without_factors(likelihood: Likelihood, params: Array | None, control: Control) -> _Point:
    problem, (centre, scale) = likelihood.problem, likelihood.centre()
    n_units, n_periods = problem.weights.shape
    start = IndexSolution(
        np.zeros(problem.n_regressors) if params is None else params,
        np.empty((n_units, 0)),
        np.empty((n_periods, 0)),
        unit_effects=np.zeros((n_units, problem.known_factors.shape[1])),
        period_effects=np.zeros((n_periods, problem.known_loadings.shape[1])),
    )
    # The first known column is a constant.
    (start.unit_effects if start.unit_effects.size else start.period_effects)[:, :1] = centre
    anchor = likelihood.offset + centre
    return _minimise(likelihood, start, STAGES[-1] * scale, anchor, 1e-5, control)


def _widened(likelihood: Likelihood, point: _Point, count: int) -> IndexSolution:
    """With `count` more factors: the leading components of the residuals."""
    old = point.solution
    loadings, factors = principal_components(working_residuals(likelihood, point.index), count)
    loadings, factors = np.hstack([old.loadings, loadings]), np.hstack([old.factors, factors])
    return replace(old, loadings=loadings, factors=factors)


def _components(likelihood: Likelihood, point: _Point) -> tuple[Array, Array, Array]:
    """Loadings, factors and what each pair explains, largest first, net of the additive effects.

    Units and periods count by their information.
    """
    problem, solution = likelihood.problem, point.solution
    rows, columns = (np.sqrt(point.curvature.sum(axis))[:, None] for axis in (1, 0))
    left = np.linalg.qr(orthogonal_to(solution.loadings * rows, problem.known_loadings * rows))
    right = np.linalg.qr(orthogonal_to(solution.factors * columns, problem.known_factors * columns))
    turn_left, values, turn_right = np.linalg.svd(left.R @ right.R.T)
    return left.Q @ turn_left * values / rows, right.Q @ turn_right.T / columns, values**2


def _starts(
    likelihood: Likelihood, plain: _Point, rank: int, anchor: Array, control: Control
) -> list[IndexSolution]:
    """Rough maxima that differ. That from the residuals' components comes first, if it is kept."""
    ridge = STAGES[0] * likelihood.centre()[1]
    brief = replace(control, maxiter=min(control.maxiter, ROUGH_STEPS))

    def climb(start: IndexSolution) -> _Point:
        return _minimise(likelihood, start, ridge, anchor, ROUGH, brief)

    found = [climb(_widened(likelihood, plain, rank))]
    known = likelihood.problem.known_loadings.shape[1], likelihood.problem.known_factors.shape[1]
    spare = min(SPARE_FACTORS, int(np.subtract(anchor.shape, known).min()) - rank)
    if spare < 1:
        return [found[0].solution]
    loadings, factors, sizes = _components(
        likelihood, climb(_widened(likelihood, plain, rank + spare))
    )
    for left_out in itertools.combinations(range(max(rank - spare, 0), rank + spare), spare):
        kept = np.delete(np.arange(rank + spare), left_out)
        if sizes[left_out[0]] <= OUTCLASSED * sizes[kept[-1]]:
            # At full size, a pattern that the others had offset can overflow.
            start = replace(
                plain.solution, loadings=0.3 * loadings[:, kept], factors=factors[:, kept]
            )
            point = climb(start)
            if all(np.abs(point.index - other.index).max() > 0.5 for other in found):
                found.append(point)
    best = np.argsort([point.objective for point in found])[:FINALISTS]
    return [found[at].solution for at in sorted(best)]


def solve(
    likelihood: Likelihood, rank: int, start: Array | None, control: Control
) -> IndexSolution:
    """The best maximum from several starts, which all hold the coefficients `start` if given."""
    if likelihood.is_wide:
        return solve(likelihood.transposed(), rank, start, control).transposed()
    plain = _without_factors(likelihood, start, control)
    if not rank:
        return _settle(likelihood, plain.solution, control)
    if start is None:
        starts = _starts(likelihood, plain, rank, plain.index, control)
    else:
        held = likelihood.holding(start)
        starts = _starts(held, _without_factors(held, None, control), rank, plain.index, control)
        starts = [replace(solution, params=start) for solution in starts]
    scale, ends = likelihood.centre()[1], []
    for solution in starts:
        for stage in STAGES:
            point = _minimise(likelihood, solution, stage * scale, plain.index, 1e-5, control)
            solution = point.solution
        ends.append(point)
    return _settle(likelihood, min(ends, key=lambda point: point.objective).solution, control)


def rough_indices(likelihood: Likelihood, control: Control) -> Iterator[Array]:
    """The index with 0, 1, … factors, each from the one before. It is good enough to count by."""
    if likelihood.is_wide:
        yield from (index.T for index in rough_indices(likelihood.transposed(), control))
        return
    point = _without_factors(likelihood, None, control)
    anchor, scale = point.index, likelihood.centre()[1]
    brief = replace(control, maxiter=min(control.maxiter, ROUGH_STEPS))
    while True:
        yield point.index
        solution = _widened(likelihood, point, 1)
        for stage in STAGES[:2]:
            point = _minimise(likelihood, solution, stage * scale, anchor, ROUGH, brief)
            solution = point.solution


def working_residuals(likelihood: Likelihood, index: Array) -> Array:
    """Each cell's own Newton step, kept within a range in which that is meaningful."""
    _, scores, curvature = likelihood.evaluate(index)
    return np.clip(scores / np.maximum(curvature, 1e-300), -3, 3)


def refit(
    likelihood: Likelihood, solution: IndexSolution, params: Array, control: Control
) -> IndexSolution:
    """Effects, factors and loadings at other coefficients, with the same τ."""
    if likelihood.is_wide:
        return refit(likelihood.transposed(), solution.transposed(), params, control).transposed()
    anchor = likelihood.offset + likelihood.centre()[0]
    start = replace(solution, params=np.empty(0))
    point = _minimise(likelihood.holding(params), start, solution.penalty, anchor, 1e-12, control)
    return replace(point.solution, params=params)
