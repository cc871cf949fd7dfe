"""The paper's bias terms as plain sums, so that β̃ = β̂ + W⁻¹(b₁ + b₂ + b₃).

Each term is an inner product of projected regressors with some grid. Projections are symmetric, so
that grid is projected instead: once, however many regressors there are.
"""

from collections.abc import Collection, Iterator

import numpy as np

from ife.inference import likelihood_bias
from ife.inference.linearised import Linearised, invert
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array, Problem

TERMS = ("b1", "b2", "b3", "serial")
# A cell that its effects fit all but exactly says nothing of its variance.
LEAST_KEPT = 0.1


def default_bandwidth(n_observed: int, n_units: int) -> int:
    return round(0.75 * np.sqrt(np.ceil(n_observed / n_units)))


def pairs_apart(positions: Array, distance: int) -> tuple[Array, Array]:
    """Columns (earlier, later) whose periods lie `distance` apart in the calendar."""
    later = np.minimum(np.searchsorted(positions, positions + distance), len(positions) - 1)
    earlier = np.flatnonzero(positions[later] - positions == distance)
    return earlier, later[earlier]


def _pairs_within(positions: Array, bandwidth: int) -> Iterator[tuple[int, Array, Array]]:
    for distance in range(1, bandwidth + 1):
        yield distance, *pairs_apart(positions, distance)


def past_errors(units: RowRegression, scores: Array, positions: Array, bandwidth: int) -> Array:
    """Σ_j |T_i| / (|T_i| − j) · f_t′ Φ_i⁻¹ f_{t−j} · e_{i,t−j}, in every cell."""
    counts = np.count_nonzero(units.weights, axis=1)
    # Periods are rows here, since rows are picked far faster than columns.
    errors, total = np.ascontiguousarray(scores.T), np.zeros(scores.shape[::-1])
    for distance, earlier, later in _pairs_within(positions, bandwidth):
        adjustment = np.where(counts > distance, counts / np.maximum(counts - distance, 1), 0.0)
        adjusted = units.inverses * adjustment[:, None, None]
        carried = errors[earlier]
        carried *= units.quadratic_forms(adjusted, earlier, later).T
        total[later] += carried
    return np.ascontiguousarray(total.T)


def published_xi(fit: Linearised) -> Array:
    """ξ = Λ (F′F) (F′Θ′ΘF)⁻¹ F′, with Θ = ΛF′ zeroed on missing cells."""
    loadings, factors = fit.solution.loadings, fit.solution.factors
    seen = fit.component @ factors
    return np.dot(loadings @ (factors.T @ factors) @ invert(seen.T @ seen), factors.T)


def local_xi(fit: Linearised) -> Array:
    """ξ_it = (Ψ_t⁻¹λ_i)[:R] · (Φ_i⁻¹f_t)[:R]."""
    rank = fit.n_factors
    if fit.periods.sparse:
        by_period = (fit.periods.sparse.matrix @ fit.periods.inverses[:, r].T for r in range(rank))
        grids = (
            own * (fit.units.inverses[:, r] @ fit.factors.T) for r, own in enumerate(by_period)
        )
        return sum(grids, np.zeros(fit.problem.mask.shape))
    by_unit = np.einsum("nra,nb->nrab", fit.units.inverses[:, :rank], fit.loadings)
    by_period = np.einsum("trb,ta->trab", fit.periods.inverses[:, :rank], fit.factors)
    return np.dot(by_unit.reshape(len(by_unit), -1), by_period.reshape(len(by_period), -1).T)


def _serial_grid(fit: Linearised, xi: Array, positions: Array, bandwidth: int) -> Array:
    """Remark 2: the terms of b₃ that pair two different periods."""
    total = np.zeros_like(xi)
    for _, earlier, later in _pairs_within(positions, bandwidth):
        covariances = np.einsum("nt,nt->t", fit.residuals[:, earlier], fit.residuals[:, later])
        total[:, later] += xi[:, earlier] * covariances
        total[:, earlier] += xi[:, later] * covariances
    return total * fit.problem.mask


def exact_sums(fit: Linearised, variances: Array) -> Array:
    """b₂ and b₃, (K, 2), from each cell's own variance."""
    return likelihood_bias.heteroskedasticity_sums(
        fit.units, fit.periods, variances, fit.projection, fit.n_factors, fit.problem.copies
    )


def share_kept(problem: Problem) -> Array | None:
    """The share of each error's variance that effects by group leave in its residual."""
    if problem.known_loadings.shape[1] < 2:
        return None
    periods = RowRegression(problem.weights.T, problem.known_loadings)
    return np.maximum(1 - periods.own_forms(periods.inverses).T * problem.weights, LEAST_KEPT)


def bias_sums(
    fit: Linearised,
    terms: Collection[str],
    xi: str,
    positions: Array,
    bandwidth: int,
    kept: Array | None = None,
) -> Array:
    """One column for each of `TERMS`, (K, 4); zero where a term is not asked for.

    Args:
        kept: `share_kept`. b₂ needs the errors' own variances; the other terms shrink with it.
    """
    problem = fit.problem
    sums = np.zeros((problem.n_regressors, len(TERMS)))
    if not problem.n_regressors:
        return sums

    if "b1" in terms and bandwidth and fit.factors.size:
        past = past_errors(fit.units, fit.scores, positions, bandwidth) * problem.weights
        sums[:, 0] = fit.units.residual_products(problem.regressors, past)
    if not fit.n_factors or not {"b2", "b3", "serial"} & set(terms):
        return sums

    if problem.weighted or xi == "exact":
        sums[:, 1:3] = exact_sums(fit, fit.scores**2)
        if kept is not None:
            sums[:, 1] = exact_sums(fit, fit.scores**2 / kept)[:, 0]
        sums *= [term in terms for term in TERMS]
        terms = set(terms) - {"b2", "b3"}
        if "serial" not in terms:
            return sums

    weights = published_xi(fit) if xi == "published" else local_xi(fit)
    weights *= problem.mask
    squares = fit.residuals, fit.residuals
    if "b2" in terms:
        # A row's scale is in its ξ and its regressors already, so it is taken out of its variance.
        copies = 1 if problem.copies is None else problem.copies
        restored = fit.residuals if kept is None else fit.residuals / kept
        grid = weights * (np.einsum("nt,nt->n", restored, fit.residuals) / copies)[:, None]
        sums[:, 1] = fit.periods.residual_products(problem.regressors.transpose(0, 2, 1), grid.T)
    if "b3" in terms:
        grid = weights * np.einsum("nt,nt->t", *squares)
        sums[:, 2] = fit.units.residual_products(problem.regressors, grid)
    if "serial" in terms:
        grid = _serial_grid(fit, weights, positions, bandwidth)
        sums[:, 3] = fit.units.residual_products(problem.regressors, grid)
    return sums
