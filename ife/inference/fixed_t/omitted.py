"""A test for a factor that the model lacks, which is valid at any T.

With enough factors, each unit's qq′ − MVM has mean zero. So has the sum of the inner products of
those matrices over all pairs of different units, and a missing factor makes that sum positive.
"""

import numpy as np
from scipy import stats

from ife.inference.delta import wald
from ife.inference.fixed_t.equations import Equations, Evaluation
from ife.solvers.problem import Array, inner

# Units are summed into at most this many groups, and taken in runs of about this many entries.
MOST_GROUPS, ENTRIES = 1000, 1_000_000


def _left_over(equations: Equations, at: Evaluation, groups: Array) -> Array:
    """Each group's sum of qq′ − MVM, by the entries over the diagonal."""
    residuals = equations.unit_residuals(at)[0]
    rows, columns = np.triu_indices(equations.n_periods, 1)
    sums, run = np.zeros((groups.max() + 1, len(rows))), max(ENTRIES // equations.n_periods**2, 1)
    for block, shares in zip(equations.blocks, at.shares, strict=True):
        removal, to_variances = equations.unit_operators(block, shares, at.point)
        for start in range(0, len(block.units), run):
            units, members = block.units[start : start + run], block.members[start : start + run]
            own, removed = residuals[units], removal[members]
            variances = np.einsum("nts,ns->nt", to_variances[members], own * own)
            expected = (removed * variances[:, None]) @ removed
            np.add.at(
                sums, groups[units], own[:, rows] * own[:, columns] - expected[:, rows, columns]
            )
    return sums


def omitted_factor(equations: Equations, point: Array, clusters: Array) -> float:
    """The p-value of the null that the model at `point` has factors enough."""
    at = equations.evaluate(point)
    sums = _left_over(equations, at, clusters % MOST_GROUPS)
    # Of all estimates, only those of the outcome's lags move these sums to first order.
    over = np.triu_indices(equations.n_periods, 1)
    moves = []
    for direction in equations.lag_directions():
        moved = point.copy()
        moved[: equations.n_params] += 1e-6 * direction
        moves.append((equations.evaluate(moved).left_over - at.left_over)[over])
    basis = np.linalg.qr(np.transpose(moves))[0]
    size = np.vdot(sums, sums)
    sums -= sums @ basis @ basis.T

    own, total = np.einsum("gj,gj->g", sums, sums), sums.sum(axis=0)
    gram = sums @ sums.T if len(sums) < sums.shape[1] else sums.T @ sums
    second = np.vdot(gram, gram) - own @ own
    if second <= 1e-12 * size**2:  # nothing is left to test
        return 1.0
    squared = np.einsum("gj,gj->g", sums @ (sums.T @ sums), sums)
    third = np.vdot(gram @ gram, gram) - 3 * own @ squared + 2 * (own**3).sum()
    # A χ² law with the first three moments that random signs on the groups would give.
    df = second**3 / max(third, 1e-3 * second**1.5) ** 2
    return float(stats.chi2.sf(df + (total @ total - own.sum()) * np.sqrt(df / second), df))


def confounding_factor(equations: Equations, point: Array, clusters: Array) -> float:
    """For a model without factors, the p-value of the null that none drives the regressors too.

    The residuals' leading component stands for the factor. Units' loadings on it in the residuals
    and in a strictly exogenous regressor are then uncorrelated. NaN without such a regressor.
    """
    regressors = equations.exogenous_regressors()
    if not len(regressors):
        return np.nan
    at = equations.evaluate(point)
    residuals, factor = equations.unit_residuals(at)[0], np.linalg.eigh(at.left_over)[1][:, -1]
    sizes = np.empty(len(residuals))
    for block in equations.blocks:
        sizes[block.units] = (block.within @ factor @ factor)[block.members]
    roots = np.sqrt(np.maximum(sizes, 1e-12))
    on_factor = regressors @ factor / roots
    # What estimating the regressors' own coefficients takes from that covariance.
    taken = np.linalg.solve(inner(regressors, regressors), on_factor @ on_factor.T).T
    scores = on_factor * (residuals @ factor / roots)
    scores -= taken @ np.einsum("knt,nt->kn", regressors, residuals)
    scores = np.array([np.bincount(clusters, row) for row in scores])
    statistic, rank = wald(scores.sum(axis=1), scores @ scores.T)
    return float(stats.chi2.sf(statistic, max(rank, 1)))


def too_few_factors(equations: Equations, point: Array, clusters: Array) -> float:
    """The p-value of both tests together, by Fisher's method, where both apply."""
    first = omitted_factor(equations, point, clusters)
    second = np.nan if equations.n_factors else confounding_factor(equations, point, clusters)
    if np.isnan(second):
        return first
    return float(stats.chi2.sf(-2 * np.log(max(first * second, 1e-300)), 4))
