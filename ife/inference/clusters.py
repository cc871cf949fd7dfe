"""Clustered covariances that allow for few or unequal clusters."""

from typing import Any

import numpy as np

from ife.inference.covariance import Sandwich
from ife.inference.effective import effective_count
from ife.solvers.grids.grams import RowRegression, apply_each, inverse_roots
from ife.solvers.problem import Array, combine

# A cluster that alone identifies something cannot be left out. At least this share stays.
LEAST_LEFT = 0.01


def effective_clusters(
    sandwich: Sandwich, cells: Array | None, groups: Array, noise: Array | float = 1.0
) -> Array:
    """For each coefficient, how many equal clusters would identify it as its clusters do.

    Args:
        groups: The cluster of each of the flat `cells`, or without those, of each unit.
        noise: Each cell's error variance, over the one that its weight implies.
    """
    weights, counts = sandwich.periods.weights.T * noise, np.empty(len(sandwich.bread))
    for at, row in enumerate(sandwich.bread):
        influence = combine(row, sandwich.design)
        if cells is None:
            squares = np.einsum("nt,nt,nt->n", influence, influence, weights)
        else:
            squares = influence.take(cells) ** 2 * weights.take(cells)
        shares: Array = np.bincount(groups, squares)
        counts[at] = effective_count(shares / shares.max()) if shares.any() else len(shares)
    return counts


def _through_periods(
    periods: RowRegression, weighted: Array, members: Array, times: Any = slice(None), held: Any = 1
) -> Array:
    """What the periods' parameters add to a cluster's cross-products once it is left out.

    The cluster is these members in these `times`, or among those the cells flagged in `held`.
    """
    scales = np.sqrt(periods.weights[times][:, members] * held)[:, :, None]
    basis = periods.basis[members] @ periods.roots[times].transpose(0, 2, 1) * scales
    own = weighted[:, members][:, :, times].T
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


def _with_residuals(sandwich: Sandwich) -> tuple[Array, Array]:
    """The design and then the residuals; and the same times the weights."""
    weights = sandwich.periods.weights.T
    residuals = np.divide(sandwich.scores, weights, out=np.zeros(weights.shape), where=weights > 0)
    columns = np.concatenate([sandwich.design, residuals[None]])
    return columns, columns * weights


def _of_any_cells(sandwich: Sandwich, cells: Array, groups: Array) -> Array:
    """The same for clusters that cut across units and periods, each side taken on its own."""
    (columns, weighted), turned = _with_residuals(sandwich), sandwich.transposed().periods
    order, products = np.argsort(groups, kind="stable"), []
    for own in np.split(cells[order], np.bincount(groups).cumsum()[:-1]):
        i, t = np.divmod(own, sandwich.scores.shape[1])
        (units, rows), (times, places) = (np.unique(side, return_inverse=True) for side in (i, t))
        held = np.zeros((len(units), len(times)))
        held[rows, places] = 1
        total = weighted[:, i, t] @ columns[:, i, t].T
        if sandwich.periods.basis.size:
            total += _through_periods(sandwich.periods, weighted, units, times, held.T)
        if turned.basis.size:
            total += _through_periods(turned, weighted.transpose(0, 2, 1), times, units, held)
        products.append(total)
    return np.array(products)


def _of_whole_units(sandwich: Sandwich, of_unit: Array) -> Array:
    """By how much (design, residuals)′(design, residuals) falls without each cluster."""
    periods, weights = sandwich.periods, sandwich.periods.weights.T
    columns, weighted = _with_residuals(sandwich)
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


def leave_one_out(
    sandwich: Sandwich, cells: Array, groups: Array, of_unit: Array | None, of_period: Array | None
) -> Array:
    """The cluster jackknife of the linearised fit: scores that are adjusted for their leverage.

    Args:
        groups: The cluster of each of the flat `cells`.
        of_unit: That of each unit, where units lie within clusters; likewise `of_period`.
    """
    if of_unit is not None:
        products = _of_whole_units(sandwich, of_unit)
    elif of_period is not None:
        products = _of_whole_units(sandwich.transposed(), of_period)
    else:
        products = _of_any_cells(sandwich, cells, groups)
    design = sandwich.design.reshape(len(sandwich.design), sandwich.scores.size)
    information = design * sandwich.periods.weights.T.ravel() @ design.T
    root = inverse_roots(information[None])[0]
    leverages, axes = np.linalg.eigh(root @ products[:, :-1, :-1] @ root.T)
    along = apply_each(axes.transpose(0, 2, 1), products[:, :-1, -1] @ root.T)
    sums = apply_each(axes, along / np.maximum(1 - leverages, LEAST_LEFT)) @ root @ information
    return sandwich.around(sums.T @ sums) * (len(sums) - 1) / len(sums)
