"""The panel arranged by pattern of observed cells, so that units with one pattern share work."""

from dataclasses import dataclass

import numpy as np

from ife.solvers.problem import Array

# A block's largest arrays have about this many entries.
BLOCK_ENTRIES = 250_000


@dataclass(frozen=True)
class Block:
    """P patterns, each with m rows that have the same cross-products as its units.

    Attributes:
        seen: (P, T). One on observed cells.
        known: (P, T, ·). An orthonormal basis of the known unit terms on those cells.
        within: (P, T, T). Removes those terms.
        rows: (1 + K, P, m, T). The outcome and the regressors.
        loadings: (P, m, Q). The rows' known loadings.
        units: (n,). The units that have these patterns.
        members: (n,). Which of the patterns each has.
    """

    seen: Array
    known: Array
    within: Array
    rows: Array
    loadings: Array
    units: Array
    members: Array


def distinct_patterns(mask: Array) -> tuple[Array, Array]:
    """The mask's distinct rows, and which of them each unit has."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, members = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], members


def spare_moments(lengths: Array, n_own: int) -> Array:
    """How many residual covariances a unit has beyond one for each cell's variance."""
    free = np.maximum(lengths - n_own, 0)
    return free * (free + 1) // 2 - lengths


def _basis(seen: Array, known_factors: Array) -> Array:
    columns = seen[:, :, None] * known_factors
    if not columns.size:
        return columns
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors * (sizes > 1e-9 * sizes[:, :1])[:, None] * seen[:, :, None]


def _compressed(data: Array, loadings: Array, height: int) -> tuple[Array, Array]:
    """At most `height` rows in place of one pattern's units."""
    n_variables, n_units, n_periods = data.shape
    if n_units <= height:
        return data, loadings
    rows = np.linalg.qr(np.hstack([*data, loadings]), mode="r")
    variables, loadings = np.hsplit(rows, [n_variables * n_periods])
    return variables.reshape(-1, n_variables, n_periods).transpose(1, 0, 2), loadings


def arrange(
    data: Array, mask: Array, known_factors: Array, loadings: Array, n_factors: int
) -> list[Block]:
    """The patterns in blocks, the commonest first."""
    patterns, members = distinct_patterns(mask)
    counts = np.bincount(members)
    units_of = np.split(np.argsort(members, kind="stable"), counts.cumsum()[:-1])
    n_variables, _, n_periods = data.shape
    n_loadings = loadings.shape[1]
    order, blocks = np.argsort(-counts, kind="stable"), []
    while len(order):
        height = min(counts[order[0]], n_variables * n_periods + n_loadings)
        entries = n_periods * (height + n_periods) * (n_variables + n_factors + n_loadings)
        chosen, order = np.split(order, [max(BLOCK_ENTRIES // entries, 1)])
        rows = np.zeros((n_variables, len(chosen), height, n_periods))
        row_loadings = np.zeros((len(chosen), height, n_loadings))
        for at, pattern in enumerate(chosen):
            own = units_of[pattern]
            variables, known = _compressed(data[:, own], loadings[own], height)
            rows[:, at, : len(known)], row_loadings[at, : len(known)] = variables, known
        seen = patterns[chosen] * 1.0
        basis = _basis(seen, known_factors)
        blocks.append(
            Block(
                seen=seen,
                known=basis,
                within=seen[:, :, None] * np.eye(n_periods) - basis @ basis.swapaxes(1, 2),
                rows=rows,
                loadings=row_loadings,
                units=np.concatenate([units_of[pattern] for pattern in chosen]),
                members=np.arange(len(chosen)).repeat(counts[chosen]),
            )
        )
    return blocks
