"""The default solver: follow τ down from each start, and keep the lowest minimum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ife.solvers.grids.components import leading_vectors, principal_components, weakest_over_noise
from ife.solvers.grids.products import times
from ife.solvers.grids.projection import project
from ife.solvers.least_squares.compression import compressed, pilot_sample
from ife.solvers.least_squares.descent import NewtonSystem
from ife.solvers.least_squares.starts import nuclear_start
from ife.solvers.least_squares.surface import (
    STAGE_TOLERANCE,
    Minimum,
    Surface,
    imputed_ratio,
    penalised_weights,
    penalty_rule,
)
from ife.solvers.least_squares.sweeps import sweep_stages
from ife.solvers.problem import Array, Control, Problem, Solution

STAGES = (0.1, 0.01, 0.001)
# Imputed cells that grew by more than this in the last fall of τ have no limit in sight.
STILL_GROWING = 1.1
# A pilot sample is trusted where its weakest factor explains this many times what noise would.
CLEAR_FACTOR = 4.0
# While τ is only a first guess, the last step may be this many standard errors long.
TRIAL_STEP = 0.05
# Factors are at their minimum when their squared gradient is under this many error variances.
AT_REST = 1e-7


@dataclass(frozen=True)
class _Path:
    """Where the early stages have led.

    Attributes:
        ratio: The size of the imputed cells there, relative to the observed ones.
    """

    params: Array
    period_side: Array
    penalty: float = 0.0
    ratio: float = 0.0
    steps: int = 0


def _off_saddle(factors: Array) -> Array:
    """On a disconnected panel each leading vector is zero on all blocks but one: a saddle point."""
    sizes = np.linalg.norm(factors, axis=0)
    idle = np.abs(factors) < 1e-9 * sizes
    if not idle.any():
        return factors
    noise = np.zeros(factors.shape)
    noise[idle] = np.random.default_rng(0).normal(0, len(factors) ** -0.5, idle.sum())
    return factors + noise * sizes


@dataclass(frozen=True)
class _Search:
    problem: Problem
    rank: int
    penalty: float | None
    control: Control
    shortcuts: bool

    def _swept(
        self, held: Problem | None, factors: Array, stages: list[float]
    ) -> tuple[Array, Array] | None:
        """The early stages by alternating least squares; a held β is released at the last."""
        swept = sweep_stages(held or self.problem, factors, stages, STAGE_TOLERANCE)
        if swept and held:
            return sweep_stages(self.problem, swept[1], stages[-1:], STAGE_TOLERANCE)
        return swept

    def early_stages(self, start: Array | None) -> _Path:
        problem = self.problem
        hold = start is not None and not start.any()
        start = nuclear_start(problem) if start is None else start
        gamma = problem.gamma(start)
        factors = _off_saddle(leading_vectors(gamma, self.rank))
        period_side = np.hstack([factors, np.zeros((len(gamma.T), len(problem.known_loadings.T)))])
        if problem.balanced:
            return _Path(start, period_side)

        held, steps = problem.with_data(gamma[None]) if hold else None, 0
        floor = 1 / problem.n_observed if self.penalty is None else self.penalty
        stages = [stage for stage in STAGES if stage > 2 * floor] or [STAGES[0]]
        if self.shortcuts and (swept := self._swept(held, factors, stages)):
            surface = Surface(problem, self.rank, stages[-1])
            point = surface.at(*swept)
        else:
            params = np.empty(0) if held else start
            for stage in stages:
                surface = Surface(held or problem, self.rank, stage)
                point, _, taken = surface.minimise(params, period_side, self.control, final=False)
                params, period_side, steps = point.params, point.period_side, steps + taken
        return _Path(
            params=point.params if len(point.params) else start,
            period_side=point.period_side,
            penalty=self.penalty or surface.natural_penalty(point),
            ratio=imputed_ratio(problem.mask, *surface.structure(point)),
            steps=steps,
        )

    def last_stage(self, path: _Path, rival: Minimum | None) -> Minimum | None:
        """The minimum at the final τ; None where the path joins the rival's."""
        problem, penalty, steps = self.problem, self.penalty, path.steps
        surface = Surface(problem, self.rank, path.penalty)
        point = surface.at(path.params, path.period_side)
        # τ depends on the solution, so the two are settled in turn. Its effect, in standard
        # errors, falls with √n, and so does the precision that it needs.
        slack = max(1e-3, 1e-5 * np.sqrt(problem.n_observed))
        is_trial = self.shortcuts and penalty is None and not problem.balanced
        for _ in range(20):
            joined = partial(surface.has_joined, rival=rival if self.shortcuts else None)
            control = replace(self.control, last_step=TRIAL_STEP) if is_trial else self.control
            point, converged, taken = surface.descend(point, control, True, joined)
            if joined(point):
                return None
            steps += taken
            if problem.balanced or (penalty is None and not converged):
                break
            wanted = surface.natural_penalty(point) if penalty is None else penalty
            if abs(wanted - surface.penalty) > slack * surface.penalty:
                surface = Surface(problem, self.rank, wanted)
                point = surface.at(point.params, point.period_side)
            elif control.last_step <= self.control.last_step:
                break
            is_trial = False
        else:
            converged = False
        loadings, factors = surface.structure(point)
        growth = imputed_ratio(problem.mask, loadings, factors) / path.ratio if path.ratio else 1
        solution = Solution(
            params=point.params,
            loadings=loadings,
            factors=factors,
            converged=converged,
            iterations=steps,
            penalty=surface.penalty,
            imputed_growth=growth,
        )
        return Minimum(solution, point.period_side, point.objective)

    def pilot_paths(self, starts: Sequence[Array | None]) -> list[_Path]:
        """The minima of a sample of the units, where its factors are too clear to mislead."""
        pilot = pilot_sample(self.problem) if self.shortcuts else None
        if pilot is None:
            return []
        paths = []
        for found in replace(self, problem=pilot).minima(starts):
            solution, variance = found.solution, found.objective / pilot.n_observed
            strength = weakest_over_noise(solution.loadings, solution.factors, variance)
            is_easy = solution.converged and solution.imputed_growth <= STILL_GROWING
            if not is_easy or strength < CLEAR_FACTOR:
                return []
            share = pilot.n_observed / self.problem.n_observed if self.penalty is None else 1
            paths.append(_Path(solution.params, found.period_side, solution.penalty * share))
        return paths

    def minima(self, starts: Sequence[Array | None], paths: Sequence[_Path] = ()) -> list[Minimum]:
        """The minima that the starts lead to, the lowest first. Ties go to the earlier start."""
        found: list[Minimum] = []
        for path in paths or map(self.early_stages, starts):
            if minimum := self.last_stage(path, found[0] if found else None):
                is_lower = found and minimum.objective < found[0].objective * (1 - 1e-7)
                found.insert(0 if is_lower else len(found), minimum)
        return found


def solve(
    problem: Problem,
    n_factors: int,
    starts: Sequence[Array | None] = (None,),
    penalty: float | None = None,
    control: Control = Control(),  # noqa: B008 (frozen)
    shortcuts: bool = True,
) -> Solution:
    """The lowest of the minima reached from `starts`.

    Args:
        starts: None stands for the nuclear-norm estimator. A start at zero is held while τ falls,
            so that the factors can take what a nearly low-rank regressor would otherwise claim.
        penalty: τ. None is (SSR / Σ_observed Γ²) / n.
        shortcuts: Allow the faster routes to the same answer: compression, a pilot sample, sweeps,
            and dropping a start that joins an earlier one.
    """
    if problem.weights.shape[0] < problem.weights.shape[1]:
        turned = solve(problem.transposed(), n_factors, starts, penalty, control, shortcuts)
        return turned.transposed()
    search = _Search(problem, n_factors, penalty, control, shortcuts=shortcuts)
    reduced = compressed(problem) if shortcuts else None
    paths = [] if reduced and problem.balanced else search.pilot_paths(starts)
    if reduced:
        best = replace(search, problem=reduced).minima(starts, paths)[0]
        # Cross-products square the data's rounding error, which matters near an exact fit.
        if best.objective > 1e-6 * reduced.outcome_ss:
            return _expanded(problem, best)
    return search.minima(starts, paths)[0].solution


def _expanded(problem: Problem, minimum: Minimum) -> Solution:
    """A compressed problem's solution, with the loadings of the real units."""
    solution = minimum.solution
    if problem.balanced:
        return replace(solution, loadings=times(problem.gamma(solution.params), solution.factors))
    surface = Surface(problem, solution.n_factors, solution.penalty)
    loadings, factors = surface.structure(surface.at(solution.params, minimum.period_side))
    return replace(solution, loadings=loadings, factors=factors)


def grow(
    problem: Problem,
    solution: Solution,
    control: Control = Control(),  # noqa: B008 (frozen)
    rough: bool = True,
) -> Solution:
    """The fit with one more factor, from `solution` and its residuals' leading component.

    Only its β and factors are read, so the rows may have been scaled since. The minimum is the
    one that this start leads to, which need not be `solve`'s.

    Args:
        rough: Stop once a step promises under 1e-4 of the objective, at about the natural τ.
    """
    rank, gamma = solution.n_factors + 1, problem.gamma(solution.params)
    factors, loadings, residuals = solution.factors, np.empty((len(gamma), 0)), gamma
    if solution.n_factors:
        weights = penalised_weights(problem, solution.penalty)
        basis = np.hstack([factors, problem.known_factors])
        fit = project(gamma[None], weights, basis, problem.known_loadings)
        loadings = fit.unit_coefficients[0, :, : rank - 1]
        residuals = fit.residuals[0] * problem.mask
    if problem.weighted:
        residuals = residuals * np.sqrt(problem.weights)
    by_unit, by_period = principal_components(residuals, 1)
    ssr, total = float(np.vdot(residuals, residuals)), problem.sum_of_squares(solution.params)
    left = ssr - float(np.sum(by_unit**2) * np.sum(by_period**2))
    start = Solution(
        solution.params,
        np.hstack([loadings, by_unit]),
        np.hstack([factors, by_period]),
        penalty=penalty_rule(left, total, problem.n_observed),
    )
    if problem.weights.shape[0] < problem.weights.shape[1]:
        return _grown(problem.transposed(), start.transposed(), control, rough).transposed()
    return _grown(problem, start, control, rough)


def _grown(problem: Problem, start: Solution, control: Control, rough: bool) -> Solution:
    surface = Surface(problem, start.n_factors, start.penalty)
    period_side = _period_side(problem, replace(start, factors=_off_saddle(start.factors)))
    point, converged, steps = surface.minimise(start.params, period_side, control, final=False)
    if rough:
        return Solution(point.params, *surface.structure(point), converged, steps, start.penalty)
    path = _Path(point.params, point.period_side, surface.natural_penalty(point), steps=steps)
    search = _Search(problem, start.n_factors, penalty=None, control=control, shortcuts=True)
    return search.minima([], [path])[0].solution


def _period_side(problem: Problem, solution: Solution) -> Array:
    """Period coefficients that go with a solution's factors."""
    if not problem.known_loadings.size:
        return solution.factors
    rest = problem.gamma(solution.params) - np.dot(solution.loadings, solution.factors.T)
    weights = penalised_weights(problem, solution.penalty)
    effects = project(rest[None], weights, problem.known_factors, problem.known_loadings)
    return np.hstack([solution.factors, effects.period_coefficients[0]])


def resume(problem: Problem, solution: Solution, control: Control) -> Solution:
    """The minimum nearest to `solution`, at its τ. The data may have changed since."""
    if problem.weights.shape[0] < problem.weights.shape[1]:
        return resume(problem.transposed(), solution.transposed(), control).transposed()
    surface = Surface(problem, solution.n_factors, solution.penalty)
    period_side = _period_side(problem, solution)
    point, converged, steps = surface.minimise(solution.params, period_side, control, final=True)
    loadings, factors = surface.structure(point)
    return replace(
        solution,
        params=point.params,
        loadings=loadings,
        factors=factors,
        converged=converged,
        iterations=steps,
    )


def settle(
    problem: Problem, start: Solution, penalty: float | None, control: Control, ratio: float = 0.0
) -> Solution:
    """The minimum nearest to `start`, at the given τ or else at its own natural one.

    `ratio` is the size of the imputed cells against which their growth is measured.
    """
    if problem.weights.shape[0] < problem.weights.shape[1]:
        return settle(
            problem.transposed(), start.transposed(), penalty, control, ratio
        ).transposed()
    path = _Path(start.params, _period_side(problem, start), penalty=start.penalty, ratio=ratio)
    search = _Search(problem, start.n_factors, penalty, control, shortcuts=True)
    return search.minima([], [path])[0].solution


def refit_factors(
    problem: Problem, solution: Solution, params: Array, control: Control
) -> Solution:
    """Factors and loadings at other coefficients, starting from those of `solution`."""
    held = resume(problem.holding(params), replace(solution, params=np.empty(0)), control)
    return replace(held, params=params)


def profile_hessian(problem: Problem, solution: Solution) -> Array:
    """Half the Hessian in β, (K, K), of the objective with factors and loadings solved out."""
    if problem.weights.shape[0] < problem.weights.shape[1]:
        return profile_hessian(problem.transposed(), solution.transposed())
    surface = Surface(problem, solution.n_factors, solution.penalty)
    point = surface.at(solution.params, _period_side(problem, solution))
    system = surface.linearise(point, NewtonSystem)
    slope = system.gradient[problem.n_regressors :]
    if slope @ slope > AT_REST * point.objective / problem.n_observed:
        held = Surface(problem.holding(solution.params), solution.n_factors, solution.penalty)
        point = held.minimise(np.empty(0), point.period_side, Control(), True)[0]
        system = surface.linearise(point, NewtonSystem)
    return system.profile_hessian()
