"""Specification tests that allow for the estimated factors."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ife.errors import DataError
from ife.inference.bias import pairs_apart
from ife.inference.delta import wald
from ife.inference.linearised import Linearised, invert
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array, inner


def _pairs_within(grid: Array, signs: Array, groupings: Sequence[Array]) -> Array:
    """For each row of signs, Σ s_i s_j g_it g_jt over the i and j that agree in all groupings."""
    if not groupings:
        return ((signs @ grid) ** 2).sum(axis=1)
    groups = np.unique(groupings, axis=1, return_inverse=True)[1].ravel()
    members = (sparse.csr_array((row, (groups, np.arange(len(row))))) for row in signs)
    return np.array([((own @ grid) ** 2).sum() for own in members])


def _pairs_across(grid: Array, signs: Array, groupings: Sequence[Array]) -> Array:
    """The same over those that agree in none, by inclusion and exclusion."""
    if not groupings:
        return _pairs_within(grid, signs, ()) - np.vdot(grid, grid)
    sizes = range(len(groupings) + 1)
    subsets = [own for size in sizes for own in itertools.combinations(groupings, size)]
    return np.sum([(-1) ** len(own) * _pairs_within(grid, signs, own) for own in subsets], axis=0)


def weighted_cd(
    fit: Linearised, rng: np.random.Generator, draws: int, groupings: Sequence[Array] = ()
) -> Array:
    """Juodis and Reese's (2022) CD statistic for each draw of signs; N(0, 1) under the null.

    Removing period effects or factors makes residuals correlate, and the plain statistic diverge.
    A random sign for each unit averages that away. The sum over pairs is scaled by its own
    variance, which covers gaps and heteroskedasticity. Dependence widens the statistic's spread
    but does not move its mean, so one draw has little power and the sum of many squares has more.

    Effects by group make its members correlate too strongly for that, so their pairs are left out.
    """
    residuals = fit.residuals * np.sqrt(fit.problem.weights)
    signs = rng.choice([-1.0, 1.0], (draws, len(residuals)))
    pairs = _pairs_across(residuals, signs, groupings)
    variance = 2 * _pairs_across(residuals**2, np.ones((1, len(residuals))), groupings)[0]
    # Each unit's own parameters confine its residuals to fewer dimensions.
    own = fit.factors.shape[1] * len(residuals) / fit.problem.n_observed
    return pairs / np.sqrt(variance / (1 - own))


def serial_correlation(fit: Linearised, known_factors: Array, positions: Array) -> float:
    """The residuals' first autocovariance, standardised; standard normal under the null.

    It is centred on what fitting each unit's own parameters induces, and its variance, clustered
    by unit, allows for the error in β, which matters where a regressor is a lagged outcome.
    """
    weights = fit.problem.weights
    earlier, later = pairs_apart(positions, 1)
    both = np.sqrt(weights[:, earlier] * weights[:, later])
    if np.count_nonzero(both.any(axis=1)) < 2:
        raise DataError("Too few units are observed in two consecutive periods.")
    units = RowRegression(weights, np.hstack([fit.solution.factors, known_factors]))
    free = fit.problem.mask.sum(axis=1) - units.basis.shape[1]
    variances = (fit.scores * fit.residuals).sum(axis=1) / np.maximum(free, 1)
    induced = (units.quadratic_forms(units.inverses, earlier, later) * both).sum(axis=1)
    by_unit = (fit.residuals[:, earlier] * fit.residuals[:, later] * both).sum(axis=1)
    by_unit += variances * induced

    slope = inner(fit.regressors[:, :, later], (fit.residuals[:, earlier] * both)[None])
    slope += inner(fit.regressors[:, :, earlier], (fit.residuals[:, later] * both)[None])
    moments = np.einsum("knt,nt->kn", fit.regressors, fit.scores)
    adjusted = by_unit - slope[:, 0] @ invert(fit.information) @ moments
    return float(by_unit.sum() / np.sqrt(len(adjusted) * adjusted.var()))


def additive_effects(fit: Linearised) -> tuple[float, int]:
    """Bai's (2009) Hausman test, from a fit with joint additive effects; χ² under the null.

    The within estimate less the interactive one is exactly (X′X)⁻¹X′C, where C is the fitted
    λ′f. Under the null C is noise, so the contrast's variance comes from C itself. The difference
    of the two covariances, which Bai uses, is too small when the factors are spurious.
    """
    moments = fit.problem.weighted_regressors * fit.component
    return wald(moments.sum(axis=(1, 2)), inner(moments, moments))


def carried_forward(changes: Array, mask: Array, polynomial: Array, positions: Array) -> Array:
    """How the outcome moves, through its own lags, when the errors change by (…, N, T)."""
    orders = np.flatnonzero(polynomial)
    # Periods are rows here, and the last row stands for those that the panel lacks.
    moved = np.zeros((len(positions) + 1, changes[..., 0].size))
    moved[:-1] = changes.reshape(-1, len(positions)).T
    wanted = positions[:, None] - orders
    earlier = np.searchsorted(positions, wanted)
    earlier[positions[earlier] != wanted] = -1
    masks = np.broadcast_to(mask, changes.shape).reshape(-1, len(positions))
    for row, before, seen in zip(moved, earlier, masks.T, strict=False):
        row += polynomial[orders] @ moved[before] * seen
    return np.ascontiguousarray(moved[:-1].T).reshape(changes.shape)
