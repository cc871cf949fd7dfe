"""Many variants of one least-squares problem, minimised together from nearby starts.

Resampling changes a problem little, and on a small grid one fit is mostly Python's overhead. So all
variants take L-BFGS steps at once, on β and the period coefficients, with the unit coefficients
solved out. The first guess of the Hessian is its diagonal blocks.
"""

from dataclasses import dataclass, replace

import numpy as np

from ife.solvers.counterfactual.groups import Groups
from ife.solvers.grids.dummies import MANY_COLUMNS
from ife.solvers.grids.grams import grams as row_grams
from ife.solvers.grids.grams import inverse_roots, pivoted_roots
from ife.solvers.problem import Array

# The last step promises under this share of what the first one did, so about its square root is
# left of the way.
TOLERANCE = 1e-10
MEMORY = 10
# The diagonal blocks are computed afresh after this many steps.
ROUND = 40


@dataclass(frozen=True)
class Batch:
    """B problems Σ_i count_i Σ_t w_it (y − x′β − λ′f)². An axis of length one is shared by all.

    Attributes:
        outcome: (B, N, T).
        regressors: (B, K, N, T).
        weights: (B, N, T). A penalty is a small weight on a cell whose data are zero.
        counts: (B, N). How often each unit is in the sample.
        known_factors: (T, P).
        known_loadings: (N, Q).
        groups: The same in a faster form, where they are the dummies of many groups.
    """

    outcome: Array
    regressors: Array
    weights: Array
    counts: Array
    known_factors: Array
    known_loadings: Array
    groups: Groups | None = None

    def take(self, chosen: Array | slice) -> "Batch":
        names = ("outcome", "regressors", "weights", "counts")
        own = {name: getattr(self, name) for name in names if len(getattr(self, name)) > 1}
        return replace(self, **{name: values[chosen] for name, values in own.items()})

    def of_units(self, units: Array) -> "Batch":
        return Batch(
            outcome=self.outcome[:, units],
            regressors=self.regressors[:, :, units],
            weights=self.weights[:, units],
            counts=self.counts[:, units],
            known_factors=self.known_factors,
            known_loadings=self.known_loadings[units],
            groups=self.groups and self.groups.of_units(units),
        )


@dataclass(frozen=True)
class Fitted:
    """The units' regressions at given β and period coefficients.

    Attributes:
        residuals: (B, N, T), in every cell.
        unit_side: (B, R + P, N). The loadings, then the coefficients on known factors.
        basis: (B, R + P, T). The factors, known ones last.
        loadings: (B, R + Q, N). The loadings, known ones last unless the batch has `groups`.
        roots: (R + P, R + P, B, N). Inverse roots of the units' Gram matrices.
    """

    residuals: Array
    unit_side: Array
    basis: Array
    loadings: Array
    roots: Array


def _with_known(free: Array, known: Array) -> Array:
    return np.concatenate([free, np.broadcast_to(known.T, (len(free), *known.T.shape))], axis=1)


def _gram_roots(basis: Array, weights: Array, ridge: Array | None = None) -> Array:
    """Inverse roots (A, A, B, N), from a basis (B, A, T) and weights (B, T, N)."""
    count, size, length = basis.shape
    if size < MANY_COLUMNS:
        pairs = (basis[:, :, None] * basis[:, None]).reshape(count, size * size, length)
        grams = (pairs @ weights).reshape(count, size, size, weights.shape[2])
    else:
        each = zip(np.broadcast_to(weights, (count, *weights.shape[1:])), basis, strict=True)
        grams = np.array([row_grams(own.T, columns.T).T for own, columns in each])
    if ridge is not None:
        grams += np.diag(ridge)[:, :, None]
    width = count * weights.shape[2]
    stacked = grams.transpose(1, 2, 0, 3).reshape(size, size, width).transpose(2, 0, 1)
    roots = np.ascontiguousarray(
        (inverse_roots if basis.all() else pivoted_roots)(stacked).transpose(1, 2, 0)
    )
    return roots.reshape(size, size, count, weights.shape[2])


def _whiten(roots: Array, vectors: Array) -> Array:
    return np.einsum("acbn,bcn->ban", roots, vectors)


def _unwhiten(roots: Array, vectors: Array) -> Array:
    return np.einsum("acbn,ban->bcn", roots, vectors)


def fit_units(batch: Batch, params: Array, period_side: Array, ridge: float = 0.0) -> Fitted:
    """Regress each unit on the factors, with `ridge` times its squared loadings as a penalty.

    `params` is (B, K). `period_side`, (B, R + Q, T), has the factors, then the coefficients on
    known loadings.
    """
    count, (n_units, n_periods) = len(params), batch.weights.shape[1:]
    rank = period_side.shape[1] - batch.known_loadings.shape[1]
    basis = _with_known(period_side[:, :rank], batch.known_factors)
    ridges = ridge * (np.arange(basis.shape[1]) < rank) if ridge else None
    roots = _gram_roots(basis, batch.weights.transpose(0, 2, 1), ridges)

    regressors = batch.regressors.reshape(len(batch.regressors), -1, n_units * n_periods)
    shared = len(regressors) == 1
    explained = np.dot(params, regressors[0]) if shared else params[:, None] @ regressors
    residuals = explained.reshape(count, n_units, n_periods)
    np.subtract(batch.outcome, residuals, out=residuals)
    if groups := batch.groups:
        scratch = groups.on_units(groups.rows @ period_side[:, rank:])
    else:
        # matmul is slow on an inner dimension of one.
        times = np.multiply if batch.known_loadings.shape[1] == 1 else np.matmul
        scratch = times(batch.known_loadings, period_side[:, rank:])
    residuals -= scratch
    moments = basis @ np.multiply(residuals, batch.weights, out=scratch).transpose(0, 2, 1)
    unit_side = _unwhiten(roots, _whiten(roots, moments))
    residuals -= np.matmul(unit_side.transpose(0, 2, 1), basis, out=scratch)
    loadings = unit_side[:, :rank]
    if not groups:
        loadings = _with_known(loadings, batch.known_loadings)
    return Fitted(residuals, unit_side, basis, loadings, roots)


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("bs,bs->b", left, right)


@dataclass(frozen=True)
class _Chart:
    """Coordinates around a start in which the Hessian's diagonal blocks are the identity."""

    batch: Batch
    params: Array
    period_side: Array
    param_roots: Array
    period_roots: Array
    group_roots: Array

    @classmethod
    def around(cls, batch: Batch, params: Array, period_side: Array) -> tuple["_Chart", Fitted]:
        fitted = fit_units(batch, params, period_side)
        count, n_params = params.shape
        weights = batch.weights * batch.counts[:, :, None]
        weighted = batch.regressors * batch.weights[:, None]
        own = np.einsum("bknt,blnt->bnkl", weighted, batch.regressors)
        totals = np.einsum("bn,bnkl->bkl", batch.counts, own)
        moments = fitted.basis[:, None] @ weighted.transpose(0, 1, 3, 2)
        absorbed = np.einsum("acbn,bkcn->bkan", fitted.roots, moments)
        absorbed *= np.sqrt(batch.counts)[:, None, None]
        flat = absorbed.reshape(count, n_params, fitted.unit_side[0].size)
        # The floor keeps a regressor that the factors absorb from taking an endless step.
        left = totals * (1 + 1e-9 * np.eye(n_params)) - flat @ flat.transpose(0, 2, 1)
        roots = inverse_roots(left), _gram_roots(fitted.loadings, weights)
        sizes = batch.groups.sums(weights, power=2) if batch.groups else weights[:, :0]
        group_roots = np.where(sizes > 0, sizes, np.inf) ** -0.5
        return cls(batch, params, period_side, *roots, group_roots), fitted

    def take(self, chosen: Array) -> "_Chart":
        rest = self.params[chosen], self.period_side[chosen], self.param_roots[chosen]
        roots = self.period_roots[:, :, chosen], self.group_roots[chosen]
        return _Chart(self.batch.take(chosen), *rest, *roots)

    def point(self, shifts: Array) -> tuple[Array, Array]:
        k, dense = self.params.shape[1], len(self.period_roots)
        sides = shifts[:, k:].reshape(self.period_side.shape)
        by_period = _unwhiten(self.period_roots, sides[:, :dense])
        if groups := self.batch.groups:
            by_period = np.hstack(
                [by_period, groups.to_known @ (self.group_roots * sides[:, dense:])]
            )
        by_param = np.einsum("bkl,bk->bl", self.param_roots, shifts[:, :k])
        return self.params + by_param, self.period_side + by_period

    def slope(self, fitted: Fitted) -> tuple[Array, Array]:
        """The objectives, and minus half their gradients."""
        batch, count = self.batch, len(self.params)
        scores = fitted.residuals * batch.weights
        scores *= batch.counts[:, :, None]
        flat = scores.reshape(count, 1, -1)
        objective = (flat @ fitted.residuals.reshape(count, -1, 1))[:, 0, 0]
        regressors = batch.regressors.reshape(len(batch.regressors), -1, flat.shape[2])
        by_param = self.param_roots @ (regressors @ flat.transpose(0, 2, 1))
        by_period = _whiten(self.period_roots, fitted.loadings @ scores)
        if batch.groups:
            by_period = np.hstack([by_period, self.group_roots * batch.groups.sums(scores)])
        return objective, np.hstack([by_param[:, :, 0], by_period.reshape(count, -1)])


def _direction(downhill: Array, history: list[tuple[Array, Array, Array]]) -> Array:
    """L-BFGS's two loops."""
    direction, shares = downhill.copy(), []
    for step, change, scale in reversed(history):
        shares.append(scale * _dots(step, direction))
        direction -= shares[-1][:, None] * change
    for (step, change, scale), share in zip(history, reversed(shares), strict=True):
        direction += (share - scale * _dots(change, direction))[:, None] * step
    return direction


def _round(
    batch: Batch, params: Array, period_side: Array, enough: Array, tolerance: float
) -> Array:
    """Up to `ROUND` steps, in place; NaN in `enough` is filled in. Returns which converged."""
    chart, fitted = _Chart.around(batch, params.copy(), period_side.copy())
    objective, downhill = chart.slope(fitted)
    first = tolerance * _dots(downhill, downhill) + 1e-20 * objective
    np.copyto(enough, first, where=np.isnan(enough))
    active, converged = np.arange(len(params)), np.zeros(len(params), dtype=bool)
    shifts, lengths = np.zeros_like(downhill), np.ones(len(params))
    history: list[tuple[Array, Array, Array]] = []
    for steps in range(ROUND + 1):
        direction = _direction(downhill, history)
        promise = _dots(direction, downhill)
        done = np.maximum(promise, _dots(downhill, downhill)) <= enough[active]
        if steps == ROUND or 4 * done.sum() >= len(done):
            params[active], period_side[active] = chart.point(shifts)
            converged[active] = done
            if steps == ROUND or done.all():
                break
            go = ~done
            chart, history = chart.take(go), [(s[go], c[go], r[go]) for s, c, r in history]
            active, shifts, lengths, direction = active[go], shifts[go], lengths[go], direction[go]
            objective, downhill, promise, done = objective[go], downhill[go], promise[go], done[go]

        step = direction * (lengths * ~done)[:, None]
        reached, slope = chart.slope(fit_units(chart.batch, *chart.point(shifts + step)))
        # The last steps gain less than the objective's rounding error.
        better = reached <= objective * (1 + 1e-13) - 1e-4 * lengths * promise
        change = downhill - slope
        curvature = _dots(step, change)
        is_convex = better & (curvature > 1e-10 * _dots(step, step))
        scale = np.divide(1, curvature, out=np.zeros_like(curvature), where=is_convex)
        history = [*history[1 - MEMORY :], (step, np.where(is_convex[:, None], change, 0), scale)]
        shifts[better] += step[better]
        objective[better], downhill[better] = reached[better], slope[better]
        lengths = np.where(better, np.where(is_convex, 1.0, 2 * lengths), lengths / 3)
    return converged


def minimise(
    batch: Batch, params: Array, period_side: Array, rounds: int = 3, tolerance: float = TOLERANCE
) -> tuple[Array, Array, Array]:
    """β, the period coefficients, and which problems converged. The starts may be shared."""
    count = max(len(batch.counts), len(batch.outcome), len(batch.weights))
    params = np.array(np.broadcast_to(params, (count, params.shape[-1])))
    period_side = np.array(np.broadcast_to(period_side, (count, *period_side.shape[-2:])))
    used = batch.counts.sum(axis=0) > 0
    batch = batch if used.all() else batch.of_units(used)
    enough, left = np.full(count, np.nan), np.arange(count)
    for _ in range(rounds):
        state = params[left], period_side[left], enough[left]
        converged = _round(batch.take(left), *state, tolerance)
        params[left], period_side[left], enough[left] = state
        left = left[~converged]
        if not len(left):
            break
    return params, period_side, ~np.isin(np.arange(count), left)
