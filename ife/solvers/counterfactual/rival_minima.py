"""The search for a lower minimum, from starts that are the same for y and for y − xb."""

from dataclasses import replace

import numpy as np

from ife.solvers.counterfactual.batched_draws import Batch, fit_units, minimise
from ife.solvers.grids.components import eigenvalues, principal_components
from ife.solvers.grids.grams import inverse_roots
from ife.solvers.problem import Array, combine, inner

# So many of the residuals' components each take the weakest factor's place.
RIVALS = 4
# There is no search where that factor explains this many times what the first of them would.
CLEAR_GAP = 4.0
# Each start is also tried by way of this τ, which keeps it from running away on missing cells.
EARLY_PENALTY = 0.01
# A start need only show which minimum it leads to: with these tolerances, early and late.
EARLY_TOLERANCE, TOLERANCE = 1e-3, 1e-7
# An objective that is lower by under this share is the same minimum's.
SAME = 1e-6


def _starts(batch: Batch, cells: Array, params: Array, side: Array, rank: int) -> list[Array]:
    """Other factors, each (R, T), than those of the minimum at `params` and `side`."""
    roots = np.sqrt(batch.weights[0]) * cells
    data = np.concatenate([batch.outcome, batch.regressors[0]]) * roots
    rest = fit_units(batch, params[None], side[None]).residuals[0] * roots
    component = combine(np.append(1.0, -params), data) - rest
    if eigenvalues(component)[rank - 1] > CLEAR_GAP * eigenvalues(rest)[0]:
        return []
    strong = principal_components(component, rank - 1)[1].T
    rivals = principal_components(rest, min(RIVALS, *rest.shape))[1].T
    # The last are the factors that all variables share, which a regressor might else claim.
    whitened = combine(inverse_roots(inner(data, data)[None])[0], data)
    shared = principal_components(whitened.reshape(-1, cells.shape[1]), rank)[1].T
    return [*(np.vstack([strong, rival]) for rival in rivals), shared]


def lower_minimum(
    batch: Batch, early: Batch, cells: Array, params: Array, side: Array, rank: int
) -> tuple[Array, Array] | None:
    """β and the period coefficients near a lower minimum than that at `params` and `side`.

    `early` is the same batch of one at `EARLY_PENALTY`, and `cells` are those with data.
    """
    if not (factors := _starts(batch, cells, params, side, rank)):
        return None
    sides = np.array([np.vstack([own, np.zeros_like(side[rank:])]) for own in factors])

    def repeated(one: Batch, times: int) -> Batch:
        return replace(one, counts=one.counts.repeat(times, axis=0))

    eased = minimise(repeated(early, len(sides)), params, sides, 1, EARLY_TOLERANCE)
    slopes = np.vstack([np.tile(params, (len(sides), 1)), eased[0]])
    found = minimise(
        repeated(batch, len(slopes)), slopes, np.vstack([sides, eased[1]]), 2, TOLERANCE
    )
    slopes, sides = np.vstack([params[None], found[0]]), np.vstack([side[None], found[1]])
    squares = (fit_units(batch, slopes, sides).residuals ** 2 * batch.weights).sum(axis=2)
    objectives = squares @ batch.counts[0]
    best = objectives.argmin()
    return (slopes[best], sides[best]) if objectives[best] < (1 - SAME) * objectives[0] else None
