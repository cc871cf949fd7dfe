"""Signs that a regressor and a factor cannot be told apart."""

import numpy as np

from ife.inference.absorption import Absorption
from ife.inference.linearised import Linearised
from ife.solvers.grids.components import principal_components, weakest_over_noise
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array, Problem, combine, inner

SWEEPS = 8
# A grid is of low rank when that rank leaves under this share of its variation.
LEFT_OVER = 2e-3


def has_idle_factor(fit: Linearised, error_variance: float) -> bool:
    """Whether the weakest factor explains under twice what the first one of pure noise would."""
    # Only observed cells count: a spurious factor can be large on the missing ones.
    basis = np.linalg.qr(fit.solution.factors)[0]
    return weakest_over_noise(fit.component @ basis, basis, error_variance) < 2


def _first_factors(rows: Array, rank: int) -> Array:
    """A sketch of the rows is start enough, and far cheaper than a decomposition."""
    sketch = np.random.default_rng(0).standard_normal((rank + 5, len(rows))) @ rows
    return principal_components(sketch, rank)[1]


def _is_low_rank(grid: Array, weights: Array, rank: int) -> bool:
    """Whether `rank` factors of its own all but reproduce a grid."""
    total, left, factors = np.vdot(grid, grid), np.inf, _first_factors(grid, rank)
    for _ in range(SWEEPS):
        loadings = RowRegression(weights, factors).coefficients(grid)
        factors = RowRegression(weights.T, loadings).coefficients(grid.T)
        before, left = left, total - np.vdot(loadings, grid @ factors)
        if left < LEFT_OVER * total or left > 0.9 * before:
            break
    return bool(left < LEFT_OVER * (total - grid.sum() ** 2 / weights.sum()))


def _lowest_rank_combination(grids: Array, weights: Array, rank: int) -> Absorption:
    """What is left of the grids by the factors that come closest to absorbing a combination."""
    gram, left = inner(grids, grids), np.inf
    whitened = np.tensordot(Absorption.of(gram, gram).directions.T, grids, axes=1)
    factors = _first_factors(whitened.reshape(-1, grids.shape[2]), rank)
    for _ in range(SWEEPS):
        units = RowRegression(weights, factors)
        loadings = np.array([units.coefficients(grid) for grid in grids])
        found = Absorption.of(gram - inner(loadings, grids @ factors), gram)
        before, left, direction = left, found.shares[0], found.directions[:, 0]
        if left > 0.9 * before:
            break
        periods = RowRegression(weights.T, combine(direction, loadings))
        factors = periods.coefficients(combine(direction, grids).T)
    return found


def stand_ins(problem: Problem, candidates: Array, rank: int) -> Array:
    """The positions among `candidates` of regressors that are of low rank, alone or combined."""
    weights, grids = problem.mask.astype(float), problem.regressors[candidates]
    flags = np.array([_is_low_rank(grid, weights, rank) for grid in grids], dtype=bool)
    if len(grids) > 1 and not flags.any():
        found = _lowest_rank_combination(grids, weights, rank)
        if _is_low_rank(combine(found.directions[:, 0], grids), weights, rank):
            flags = found.involved(LEFT_OVER, 0.1)
    return candidates[flags]
