"""The part of the period coefficients that only turns F into F + FA, and so changes no fit."""

from collections.abc import Callable

from ife.solvers.grids.grams import apply_each, pairs_of, pivoted_roots
from ife.solvers.grids.products import Array
from ife.solvers.grids.reduced import LARGEST_DENSE, Coupling


def onto_rotations(coupling: Coupling) -> tuple[Callable[[Array], Array], int]:
    """The projection of each row of an array on `coupling.rotations`; and the rank of those."""
    units, periods = coupling.units, coupling.periods
    if coupling.size <= LARGEST_DENSE or not (periods.sparse and units.basis.size):
        rows = coupling.rotations
        return lambda vectors: (vectors @ rows.T) @ rows, int(rows.any(axis=1).sum())

    # With hundreds of groups the rows are too dear to form. Their products are Σ_t f_t f_t′ ⊗ Ψ_t.
    (width, n_periods), n_own = coupling.shape, len(units.columns)
    sums = pairs_of(units.columns, units.columns).T @ periods.grams.reshape(n_periods, -1)
    gram = sums.reshape(n_own, n_own, width, width).transpose(0, 2, 1, 3)
    root = pivoted_roots(gram.reshape(1, n_own * width, -1))[0]

    def project(vectors: Array) -> Array:
        by_period = apply_each(
            periods.grams, periods.unwhiten(vectors.reshape(-1, width, n_periods))
        )
        moments = (units.columns @ by_period).reshape(len(vectors), -1)
        turns = (moments @ root.T @ root).reshape(-1, n_own, width)
        return periods.whiten(apply_each(periods.grams, units.basis @ turns)).reshape(vectors.shape)

    return project, int(root.any(axis=1).sum())
