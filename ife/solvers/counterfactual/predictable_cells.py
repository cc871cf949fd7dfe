"""Which cells of a grid can be predicted from which others.

A cell can be if least squares on those others recovers a random structure there. Counting comes
first, since it is faster and names the reason.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ife.solvers.counterfactual.groups import Groups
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


def recovered(
    grid: Array, training: Array, sources: Array, factors: Array, loadings: Array
) -> tuple[Array, Array]:
    """The coefficients on factors and on loadings that the training cells give of a grid."""
    own = training * 1.0 * sources[:, None]
    by_period = project((grid * own)[None], own, factors, loadings).period_coefficients[0]
    rest = (grid - loadings @ by_period.T) * training
    return RowRegression(training * 1.0, factors).coefficients(rest), by_period


def _reached(cells: Array, groups: Groups, units: Array, n_own: int, n_factors: int) -> Array:
    """(Q, T). The groups' periods that follow, step by step, from these units' coefficients.

    A period follows from enough units for its factors and groups; a unit, from `n_own` periods.
    """
    while True:
        counts = groups.members @ (cells & units[:, None])
        reached = (counts > 0) & (np.maximum(counts - 1, 0).sum(axis=0) >= n_factors)
        more = ~units & ((cells & reached[groups.codes]).sum(axis=1) >= n_own)
        if not more.any():
            return reached
        units = units | more


def _unsettled(cells: Array, groups: Groups, n_own: int, n_factors: int) -> Array | None:
    """(N,). The units whose group's effects counting does not settle; None if not the factors."""
    present = groups.members @ cells > 0
    if n_factors:
        overlaps = cells[cells[:, cells.sum(axis=0).argmax()]].sum(axis=0)
        first = cells[:, np.argsort(-overlaps)[:n_own]].sum(axis=1) == n_own
        reached = _reached(cells, groups, first, n_own, n_factors)
        if (reached.any(axis=0) != present.any(axis=0)).any():
            return None
    if not n_factors or (reached != present).any():
        # With the factors known, each group sets out from its longest unit.
        order, first = np.argsort(-cells.sum(axis=1)), np.zeros(len(cells), dtype=bool)
        first[order[np.unique(groups.codes[order], return_index=True)[1]]] = True
        reached = _reached(cells, groups, first, n_own, 0)
    return (reached != present).any(axis=1)[groups.codes]


def _undetermined(
    problem: Problem, groups: Groups | None, training: Array, sources: Array, n_factors: int
) -> Array:
    """Where the training cells cannot recover a random structure, as within an unlinked group."""
    found, n_own = np.zeros_like(training), n_factors + problem.known_factors.shape[1]
    units = _unsettled(training & sources[:, None], groups, n_own, n_factors) if groups else None
    if units is not None and not units.any():
        return found
    rng, (n_units, n_periods) = np.random.default_rng(0), training.shape
    factors = np.hstack([rng.standard_normal((n_periods, n_factors)), problem.known_factors])
    if groups and units is not None:
        loadings = 1.0 * (groups.codes[units, None] == np.unique(groups.codes[units]))
    else:
        units, known = np.ones(n_units, dtype=bool), problem.unscaled(problem.known_loadings)
        loadings = np.hstack([rng.standard_normal((n_units, n_factors)), known])
    grid = loadings @ rng.standard_normal((loadings.shape[1], n_periods))
    grid += rng.standard_normal((len(loadings), n_own)) @ factors.T
    by_unit, by_period = recovered(grid, training[units], sources[units], factors, loadings)
    found[units] = np.abs(grid - by_unit @ factors.T - loadings @ by_period.T) > NEGLIGIBLE
    return found


def predicts_all(problem: Problem, n_factors: int) -> bool:
    """Whether the observed cells determine every missing one, with no period effects by group."""
    if problem.balanced:
        return True
    cells, known = problem.mask, problem.known_loadings
    if problem.known_factors.shape[1] > 1 and _outside_span(cells, problem.known_factors).any():
        return False
    if not (n_factors or known.size):
        return True
    every = np.ones(len(cells), dtype=bool)
    return not _undetermined(problem, Groups.of(known), cells, every, n_factors).any()


def obstacles(problem: Problem, training: Array, sources: Array, needs: Needs) -> Array:
    """Why each cell cannot be imputed, (N, T).

    A unit's coefficients come from its `training` cells; a period's, from those of the `sources`.
    """
    known_factors, known_loadings = problem.known_factors, problem.known_loadings
    found, groups = np.zeros(training.shape, dtype=np.int8), Groups.of(known_loadings)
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
        if groups and known_loadings.size:
            present = groups.members @ own > 0
            ranks, unseen = present.sum(axis=0), ~present[groups.codes]
        else:
            ranks, unseen = row_ranks(own.T, known_loadings), _outside_span(own.T, known_loadings).T
        is_thin = own.sum(axis=0) < np.maximum(needs.n_factors + ranks, has_periods)
        mark(is_thin | unseen, Obstacle.THIN_PERIOD)
        mark(_outside_span(cells, known_factors), Obstacle.SHORT_UNIT)
        if is_linked and (blocks := _period_blocks(own & (found == 0))).any():
            by_block = (cells & (found == 0)) @ np.eye(blocks.max() + 1)[blocks]
            mark(by_block.argmax(axis=1)[:, None] != blocks, Obstacle.UNLINKED)
        if (needs.n_factors or known_loadings.shape[1] > 1) and not (cells & (found > 0)).any():
            mark(_undetermined(problem, groups, cells, sources, needs.n_factors), Obstacle.UNLINKED)
        cells = cells & (found == 0)
    return found


def in_draws(problem: Problem, training: Array, drawn: Array, needs: Needs, cells: Array) -> Array:
    """(B, N, T). Which cells keep free of `obstacles` when the sources are a row of `drawn`.

    `cells` are those of all sources together. Draws that plainly lose nothing are not looked into.
    """
    known, cells = problem.known_loadings, cells[:, cells.any(axis=0)] * 1.0
    least = max(needs.n_factors + known.shape[1], 1)
    if known.shape[1] > 1:
        # Units that are seen throughout link all periods, if they span the known loadings.
        complete, groups = drawn & cells.all(axis=1), Groups.of(known)
        ranks = (
            (groups.members @ complete.T > 0).sum(axis=0) if groups else row_ranks(complete, known)
        )
        doubtful = (ranks < known.shape[1]) | (complete.sum(axis=1) < least)
    else:
        doubtful = (drawn @ cells < least).any(axis=1)
        doubtful |= (drawn @ (cells[:, 1:] * cells[:, :-1]) == 0).any(axis=1)
    free = np.ones((len(drawn), *training.shape), dtype=bool)
    for at in np.flatnonzero(doubtful):
        free[at] = obstacles(problem, training, drawn[at], needs) == 0
    return free
