"""How much of λ_i′a_t + f_t′c_i the observed cells determine, for known λ and f."""

import numpy as np

from ife.solvers.grids.grams import RowRegression
from ife.solvers.grids.products import Array
from ife.solvers.grids.projection import null_parts
from ife.solvers.grids.reduced import Coupling
from ife.solvers.grids.rotations import onto_rotations

# Of a random direction whose entries are near one, less than this is the solver's error.
NEGLIGIBLE = 1e-4


def row_ranks(cells: Array, known: Array) -> Array:
    """For each row of `cells`, the rank of the known columns on them."""
    return RowRegression(cells * 1.0, known).ranks


def period_rank(mask: Array, factors: Array, loadings: Array) -> int:
    """The rank that the periods' coefficients add to the units'. The columns are independent."""
    if mask.all():
        return (len(factors) - factors.shape[1]) * loadings.shape[1]
    units = RowRegression(mask * 1.0, factors)
    periods = units.other_side(loadings)
    if not factors.size:
        return int(periods.ranks.sum())
    # Beyond the rotations, a group whose units share no period has a free level in each block.
    # Random directions find those, and there is seldom any.
    coupling, rng = Coupling(units, periods), np.random.default_rng(0)
    turned, n_rotations = onto_rotations(coupling)
    found, extra = np.empty((0, coupling.size)), 0
    while extra + 2 > len(found):
        parts = null_parts(coupling, rng.standard_normal((min(2 + extra, 32), coupling.size)))
        found = np.vstack([found, parts - turned(parts)])
        extra = int((np.linalg.svd(found, compute_uv=False) > 10 * NEGLIGIBLE).sum())
    return int(periods.ranks.sum() - n_rotations - extra)
