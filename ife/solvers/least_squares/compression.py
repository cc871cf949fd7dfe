"""Smaller problems that stand in for a tall panel."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ife.solvers.grids.dummies import MANY_COLUMNS
from ife.solvers.grids.grams import inverse_roots
from ife.solvers.problem import Array, Problem

# Compressing pays where it leaves at most this share of the units.
MOST_KEPT = 0.4
# An unbalanced panel takes more steps, so it pays sooner: on a large grid, and up to this many
# multiplications for each cell.
MOST_KEPT_UNBALANCED = 0.7
LEAST_KEPT_CELLS = 130_000
MOST_WORK = 4000
# A pilot sample has about this many cells, at most a quarter of the panel's, and sees every period
# this many times.
PILOT_CELLS = 500_000
PILOT_UNITS = 500


def cross_products(data: Array) -> Array:
    """Z_j′Z_k for all pairs of grids: (J, N, T) gives (J, J, T, T)."""
    count, _, size = data.shape
    crossed = np.empty((count, count, size, size))
    for j in range(count):
        for k in range(j + 1):
            crossed[j, k] = data[j].T @ data[k]
            crossed[k, j] = crossed[j, k].T
    return crossed


def _fewer_rows(data: Array, known: Array) -> tuple[Array, Array] | None:
    """(1 + K) T + Q rows of the grids and of the known loadings, with the same cross-products."""
    count, _, n_periods = data.shape
    size = count * n_periods
    mixed = (known.T @ data).transpose(1, 0, 2).reshape(-1, size)
    crossed = cross_products(data).transpose(0, 2, 1, 3).reshape(size, size)
    gram = np.block([[crossed, mixed.T], [mixed, known.T @ known]])
    squares = np.diag(gram).copy()
    squares[:size] = squares[:size].reshape(count, n_periods).mean(axis=1).repeat(n_periods)
    if not squares.all():
        return None
    scale = np.sqrt(squares)
    triangle, order, rank, _ = linalg.lapack.dpstrf(gram / np.outer(scale, scale))
    root = np.zeros_like(gram)
    root[:rank, order - 1] = np.triu(triangle)[:rank]
    root *= scale
    grids = root[:, :size].reshape(-1, count, n_periods).transpose(1, 0, 2)
    return np.ascontiguousarray(grids), root[:, size:]


def compressed(problem: Problem) -> Problem | None:
    """A problem with the same β and factors, in which a few rows replace the complete units.

    None where there are too few of those. On a balanced panel, additive effects play no part:
    factors of data that are orthogonal to them are orthogonal to them too.
    """
    count, n_units, n_periods = problem.data.shape
    size = count * n_periods
    if problem.weighted or size > MOST_KEPT * n_units:
        return None
    if problem.balanced:
        found = _fewer_rows(problem.data, np.empty((n_units, 0)))
        return found and Problem.plain(found[0], np.ones((size, n_periods)))

    if problem.known_loadings.shape[1] >= MANY_COLUMNS:  # merged rows would make them dense
        return None
    complete = problem.mask.all(axis=1)
    n_kept = n_units - np.count_nonzero(complete) + size
    is_dear = count * size > MOST_WORK or n_kept * n_periods < LEAST_KEPT_CELLS
    if is_dear or n_kept > MOST_KEPT_UNBALANCED * n_units:
        return None
    found = _fewer_rows(problem.data.compress(complete, axis=1), problem.known_loadings[complete])
    if found is None:
        return None
    data, known = found
    return Problem(
        np.concatenate([data, problem.data.compress(~complete, axis=1)], axis=1),
        np.concatenate([np.ones(data.shape[1:]), problem.weights[~complete]]),
        problem.known_factors,
        np.concatenate([known, problem.known_loadings[~complete]]),
        n_merged=problem.n_merged + int(np.count_nonzero(complete) - len(known)) * n_periods,
    )


def pilot_sample(problem: Problem) -> Problem | None:
    """Some of the units of a very tall panel, on which to find the way to the minimum."""
    n_units, n_periods = problem.weights.shape
    size = max(PILOT_CELLS // n_periods, n_periods)
    if 4 * size > n_units:
        return None
    rows = np.sort(np.random.default_rng(0).choice(n_units, size, replace=False))
    pilot = replace(
        problem,
        data=np.ascontiguousarray(problem.data[:, rows]),
        weights=problem.weights[rows],
        known_loadings=problem.known_loadings[rows],
        n_merged=problem.n_merged * size // n_units,
    )
    # The sample must hold its share of every regressor's variation, rare dummies included.
    shares = np.diag(pilot.cross_products) / np.diag(problem.cross_products) * n_units / size
    is_sparse = pilot.mask.sum(axis=0).min() < PILOT_UNITS or (shares < 0.5).any()
    is_singular = not inverse_roots(pilot.cross_products[None])[0].any(axis=1).all()
    return None if is_sparse or is_singular else pilot
