"""Which cells of a grid can be imputed from which others."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.projection import project
from ife.solvers.grids.ranks import NEGLIGIBLE, row_ranks
from ife.solvers.problem import Array, Problem


class Obstacle(IntEnum):
    NONE = 0
    EMPTY_UNIT = 1
    SHORT_UNIT = 2
    EMPTY_PERIOD = 3
    THIN_PERIOD = 4
    UNLINKED = 5


@dataclass(frozen=True)
class Needs:
    """What a fit asks of its cells.

    Attributes:
        n_factors: How many free coefficients each unit and each period has.
        least_cells: The fewest cells that a unit must have, if its coefficients ask for fewer.
        shrunk: Whether there are penalised factors, which any one cell pins down.
    """

    n_factors: int
    least_cells: int = 0
    shrunk: bool = False


def _outside_span(cells: Array, known: Array) -> Array:
    """Where a row's own cells say nothing of some combination of its known columns."""
    rows = RowRegression(cells * 1.0, known)
    if rows.roots.any(axis=2).all():
        return np.zeros_like(cells)
    lost = np.eye(known.shape[1]) - rows.grams @ rows.inverses
    return rows.own_forms(lost.transpose(0, 2, 1) @ lost) > 1e-10 * (known**2).sum(axis=1)


def _period_blocks(cells: Array) -> Array:
    """A label for each period; two share one if a chain of units links them."""
    overlap = cells.T.astype(np.float32) @ cells.astype(np.float32)
    if np.diagonal(overlap, 1).all():
        return np.zeros(len(overlap), dtype=int)
    return connected_components(sparse.csr_array(overlap), directed=False)[1]


def _undetermined(problem: Problem, training: Array, sources: Array, n_factors: int) -> Array:
    """Where the training cells cannot recover a random structure, as within an unlinked group."""
    rng, (n_units, n_periods) = np.random.default_rng(0), training.shape
    factors = np.hstack([rng.standard_normal((n_periods, n_factors)), problem.known_factors])
    sizes = np.abs(problem.known_loadings).max(axis=1, keepdims=True)  # these hold any weights
    known = problem.known_loadings / np.where(sizes > 0, sizes, 1)
    loadings = np.hstack([rng.standard_normal((n_units, n_factors)), known])
    grid = loadings @ rng.standard_normal((loadings.shape[1], n_periods))
    own = training * 1.0 * sources[:, None]
    grid -= loadings @ project((grid * own)[None], own, factors, loadings).period_coefficients[0].T
    grid -= RowRegression(training * 1.0, factors).coefficients(grid * training) @ factors.T
    return np.abs(grid) > NEGLIGIBLE


def obstacles(problem: Problem, training: Array, sources: Array, needs: Needs) -> Array:
    """Why each cell cannot be imputed, (N, T).

    A unit's coefficients come from its `training` cells; a period's, from those of the `sources`.
    """
    known_factors, known_loadings = problem.known_factors, problem.known_loadings
    found = np.zeros(training.shape, dtype=np.int8)
    least = max(needs.least_cells, needs.n_factors + known_factors.shape[1], needs.shrunk)
    has_periods = bool(needs.n_factors or needs.shrunk or known_loadings.size)
    is_linked = has_periods and bool(needs.n_factors or needs.shrunk or known_factors.size)

    def mark(where: Array, obstacle: Obstacle) -> None:
        if where.any():
            found[where & (found == 0)] = obstacle

    mark((training.sum(axis=1) == 0)[:, None] & (least > 0), Obstacle.EMPTY_UNIT)
    mark((training[sources].sum(axis=0) == 0) & has_periods, Obstacle.EMPTY_PERIOD)
    cells, size = training & (found == 0), -1
    while cells.sum() != size:
        size = cells.sum()
        mark((cells.sum(axis=1) < least)[:, None], Obstacle.SHORT_UNIT)
        own = cells & sources[:, None] & (found == 0)
        wanted = np.maximum(needs.n_factors + row_ranks(own.T, known_loadings), has_periods)
        mark(own.sum(axis=0) < wanted, Obstacle.THIN_PERIOD)
        mark(_outside_span(own.T, known_loadings).T, Obstacle.THIN_PERIOD)
        mark(_outside_span(cells, known_factors), Obstacle.SHORT_UNIT)
        if is_linked and (blocks := _period_blocks(own & (found == 0))).any():
            by_block = (cells & (found == 0)) @ np.eye(blocks.max() + 1)[blocks]
            mark(by_block.argmax(axis=1)[:, None] != blocks, Obstacle.UNLINKED)
        if known_loadings.shape[1] > 1 and not (cells & (found > 0)).any():
            mark(_undetermined(problem, cells, sources, needs.n_factors), Obstacle.UNLINKED)
        cells = cells & (found == 0)
    return found


def in_draws(problem: Problem, training: Array, drawn: Array, needs: Needs, cells: Array) -> Array:
    """(B, N, T). Which cells keep free of `obstacles` when the sources are a row of `drawn`.

    `cells` are those of all sources together. Draws that plainly lose nothing are not looked into.
    """
    known, cells = problem.known_loadings, cells[:, cells.any(axis=0)] * 1.0
    doubtful = (drawn @ cells < np.maximum(needs.n_factors + row_ranks(cells.T, known), 1)).any(1)
    doubtful |= (drawn @ (cells[:, 1:] * cells[:, :-1]) == 0).any(axis=1)
    if known.shape[1] > 1:
        # Units that are seen throughout link all periods, if they span the known loadings.
        complete = drawn & cells.all(axis=1)
        doubtful |= row_ranks(complete, known) < known.shape[1]
        doubtful |= complete.sum(axis=1) < known.shape[1] + needs.n_factors
    free = np.ones((len(drawn), *training.shape), dtype=bool)
    for at in np.flatnonzero(doubtful):
        free[at] = obstacles(problem, training, drawn[at], needs) == 0
    return free
