"""Clustered covariances that allow for few or unequal clusters."""

import numpy as np
from scipy import sparse

from ife.inference.covariance import Sandwich
from ife.solvers.grids.grams import RowRegression, apply_each, inverse_roots
from ife.solvers.problem import Array, combine

# A cluster that alone identifies something cannot be left out. At least this share stays.
LEAST_LEFT = 0.01


def effective_clusters(sandwich: Sandwich, cells: Array | None, groups: Array) -> Array:
    """For each coefficient, how many equal clusters would identify it as its clusters do.

    `groups` has the cluster of each of the flat `cells`, or without those, of each unit.
    """
    weights, counts = sandwich.periods.weights.T, np.empty(len(sandwich.bread))
    for at, row in enumerate(sandwich.bread):
        influence = combine(row, sandwich.design)
        if cells is None:
            squares = np.einsum("nt,nt,nt->n", influence, influence, weights)
        else:
            squares = influence.take(cells) ** 2 * weights.take(cells)
        shares: Array = np.bincount(groups, squares)
        counts[at] = shares.sum() ** 2 / (shares @ shares) if shares.any() else len(shares)
    return counts


def _through_periods(periods: RowRegression, weighted: Array, members: Array) -> Array:
    """What the periods' parameters add to a cluster's cross-products once it is left out."""
    scales = np.sqrt(periods.weights[:, members, None])
    basis = periods.basis[members] @ periods.roots.transpose(0, 2, 1) * scales
    own = weighted[:, members].T
    own = np.divide(own, scales, out=np.zeros(own.shape), where=scales > 0)
    # The leverages come from the smaller of two matrices that share them.
    if basis.shape[1] < basis.shape[2]:
        leverages, axes = np.linalg.eigh(basis @ basis.transpose(0, 2, 1))
        along = axes.transpose(0, 2, 1) @ own * np.sqrt(np.abs(leverages))[:, :, None]
    else:
        leverages, axes = np.linalg.eigh(basis.transpose(0, 2, 1) @ basis)
        along = (basis @ axes).transpose(0, 2, 1) @ own
    # Parameters that the cluster has to itself go with it.
    left = np.where(leverages < 1 - 1e-8, 1 - leverages, np.inf)
    whitened = (along / np.sqrt(left)[:, :, None]).T
    flat = whitened.reshape(len(weighted), -1)
    return flat @ flat.T


def _cross_products(
    sandwich: Sandwich, cells: Array, groups: Array, of_unit: Array | None
) -> Array:
    """By how much (design, residuals)′(design, residuals) falls without each cluster."""
    periods, weights = sandwich.periods, sandwich.periods.weights.T
    residuals = np.divide(sandwich.scores, weights, out=np.zeros(weights.shape), where=weights > 0)
    columns = np.concatenate([sandwich.design, residuals[None]])
    weighted = columns * weights
    if of_unit is None:
        members = sparse.csr_array((np.ones(len(cells)), (groups, cells)))
        flat = columns.reshape(len(columns), -1)[:, : members.shape[1]]
        rows = weighted.reshape(len(columns), -1)[:, : members.shape[1]]
        return np.stack([members @ (flat * row).T for row in rows], axis=1)

    sizes = np.bincount(of_unit)
    alone = sizes[of_unit] == 1
    if periods.basis.size and alone.any():
        leverage = periods.own_forms(periods.inverses).T * weights
        columns /= np.maximum(1 - leverage * alone[:, None], LEAST_LEFT)
    products = np.zeros((len(sizes), len(columns), len(columns)))
    np.add.at(products, of_unit, weighted.transpose(1, 0, 2) @ columns.transpose(1, 2, 0))
    for cluster in np.flatnonzero(sizes > 1) if periods.basis.size else ():
        products[cluster] += _through_periods(periods, weighted, of_unit == cluster)
    return products


def leave_one_out(sandwich: Sandwich, cells: Array, groups: Array, of_unit: Array | None) -> Array:
    """The cluster jackknife of the linearised fit: scores that are adjusted for their leverage.

    Args:
        groups: The cluster of each of the flat `cells`.
        of_unit: That of each unit, where units lie within clusters. Only then is the leverage
            through the periods' parameters allowed for.
    """
    products = _cross_products(sandwich, cells, groups, of_unit)
    design = sandwich.design.reshape(len(sandwich.design), sandwich.scores.size)
    information = design * sandwich.periods.weights.T.ravel() @ design.T
    root = inverse_roots(information[None])[0]
    leverages, axes = np.linalg.eigh(root @ products[:, :-1, :-1] @ root.T)
    along = apply_each(axes.transpose(0, 2, 1), products[:, :-1, -1] @ root.T)
    sums = apply_each(axes, along / np.maximum(1 - leverages, LEAST_LEFT)) @ root @ information
    return sandwich.around(sums.T @ sums) * (len(sums) - 1) / len(sums)
