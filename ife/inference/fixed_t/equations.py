"""The estimating equations, their Jacobian, and each unit's share in them.

On a unit's cells, u is the outcome less the regressors and the period effects, M removes the
factors F and the known unit terms, and q = Mu. The cells' variances v solve (M ∘ M)v = q², with a
small ridge towards the unit's own variance times a shape that is pooled by period. With V = diag v,
and U the factors less the known terms, the equations sum these over units:

    coefficient k    x_k′q − tr(MΨ_kV), where Ψ_k holds x_k's responses to earlier errors
    factors          M(uu′ − V)U
    period effects   q times the unit's known loadings
    log shape        q² less what the pooled shape predicts
    (left over)      qq′ − MVM, summed over adjacent periods: the test of serial correlation

The parameters lie in one vector in that order. All sums depend on a pattern's units only through
their cross-products, so they are taken over the rows of a `Block`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ife.inference.dynamics import Lag, estimated, lag_polynomial, responses
from ife.inference.fixed_t.patterns import Block, arrange, distinct_patterns, spare_moments
from ife.solvers.problem import Array, Problem, combine

# M ∘ M has eigenvalues from 0 to 1. In directions well under this one, a unit's own residuals say
# nothing of its variances, and the pooled shape stands in.
RIDGE = 1e-3
# The same for the pooled shape, which is drawn towards equal variances.
SHAPE_RIDGE = 1e-2


@dataclass(frozen=True)
class Shares:
    """What units' scores need of a block's patterns.

    Attributes:
        onto: (P, T, R). Gives a unit's loadings.
        on_squares: (P, equations, T). What each squared residual takes off each equation.
    """

    onto: Array
    on_squares: Array


@dataclass(frozen=True)
class Evaluation:
    """The equations at `point`. Each array has a last row for the test of serial correlation.

    Attributes:
        left_over: (T, T). The sum of qq′ − MVM, in which a missing factor would show.
    """

    point: Array
    sums: Array
    jacobian: Array
    left_over: Array
    shares: list[Shares]


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _summed(left: Array, right: Array) -> Array:
    """Σ_p left_p ⊗ right_p, with the axes of `left` first."""
    product = left.reshape(len(left), -1).T @ right.reshape(len(right), -1)
    return product.reshape(left.shape[1:] + right.shape[1:])


class Equations:
    """The equations of one panel, in coordinates that are free of the variables' units.

    The first coefficient is the persistence less `offset`. The others are those of orthonormal
    combinations of the regressors that leave the persistence as it is.

    Args:
        problem: With its additive effects projected out, and no weights within units.
        lags: The outcome's lags among the regressors.
        positions: The periods' places in the calendar.

    Attributes:
        to_params: (K, K). From those coordinates to the regressors' coefficients.
        factors: Where a point holds F′, as `effects` does the period effects and `shape` the log
            of the pooled variances. The last two are empty where the panel does not need them.
    """

    def __init__(
        self, problem: Problem, n_factors: int, lags: Sequence[Lag], positions: Array
    ) -> None:
        self.n_factors, self.n_params = n_factors, problem.n_regressors
        self.mask, self.known_factors = problem.mask, problem.known_factors
        n_periods = self.n_periods = len(positions)
        self._fixed_lags = lag_polynomial(np.zeros(self.n_params), lags)
        self.offset = float(self._fixed_lags.sum())
        held = np.zeros((self.n_params, len(self._fixed_lags)))
        for column, order, scale in estimated(lags):
            held[column, order] += scale
        self.selector, self._is_lag = held.sum(axis=1), held.any(axis=1)
        self._standardise(problem)
        self._held_lags = self.to_params.T @ held

        # With one pattern, projecting the period effects out has solved their equations for good.
        patterns = distinct_patterns(self.mask)[0]
        loadings = problem.known_loadings[:, : None if len(patterns) > 1 else 0]
        self.loadings = loadings / np.linalg.norm(loadings, axis=0)
        self.blocks = arrange(self.data, self.mask, self.known_factors, self.loadings, n_factors)
        n_own, lengths = n_factors + self.known_factors.shape[1], patterns.sum(axis=1)
        is_short = (spare_moments(lengths, n_own) < 0) & (lengths > n_own)
        n_shapes = int(len(patterns) > 1 and is_short.any())
        ends = self.n_params + n_periods * np.cumsum([0, n_factors, loadings.shape[1], n_shapes])
        self.factors, self.effects, self.shape = map(slice, ends[:-1], ends[1:])
        self.size = int(ends[-1])

        apart = positions[:, None] - positions
        self._apart, self._adjacent = np.maximum(apart, 0), 0.5 * (np.abs(apart) == 1)
        delays = np.arange(2 * len(self._fixed_lags) - 1)
        # Index −1 is a zero that is appended to each response.
        self._delayed = np.maximum(np.arange(apart.max() + 1) - delays[:, None], -1)
        self._identity = np.eye(n_periods)

    def _standardise(self, problem: Problem) -> None:
        root = linalg.cholesky(problem.cross_products, lower=True)
        whitened = linalg.solve_triangular(root, self.selector, lower=True)
        turn = np.linalg.qr(whitened[:, None], mode="complete")[0]
        basis = linalg.solve_triangular(root.T, turn, lower=False)
        misfit = problem.sum_of_squares(problem.least_squares())
        scale = np.sqrt(max(misfit, 1e-20 * problem.outcome_ss) / self.n_periods)
        self.to_params = basis * scale
        self.to_params[:, 0] /= self.selector @ self.to_params[:, 0]
        mix = linalg.block_diag(1.0, self.to_params.T) / scale
        self.data, self.scale = combine(mix, problem.data), scale

    def rows_of(self, point: Array, part: slice) -> Array:
        """A part of the point with one column for each period."""
        return point[part].reshape(-1, self.n_periods)

    def evaluate(self, point: Array) -> Evaluation:
        n_params, n_orders = self.n_params, len(self._fixed_lags)
        polynomial = self._fixed_lags + point[:n_params] @ self._held_lags
        impulse = responses(np.ones(1), polynomial, self._delayed.shape[1] - 1)
        by_distance = self._held_lags @ np.append(impulse, 0.0)[self._delayed[:n_orders]]
        feedback = by_distance[:, self._apart]

        sums, jacobian = np.zeros(self.size + 1), np.zeros((self.size + 1, self.size))
        totals = np.zeros((2, self.n_periods, self.n_periods))
        shares = [
            self._add(block, point, feedback, sums, jacobian, totals) for block in self.blocks
        ]
        # ψ's derivative in a lag's coefficient is ψ convolved with itself, that many periods on.
        twice = np.append(np.convolve(impulse, impulse)[: len(impulse)], 0.0)
        by_delay = twice[self._delayed] @ np.bincount(self._apart.ravel(), totals[0].ravel())
        orders = np.arange(n_orders)
        jacobian[:n_params, :n_params] -= (
            self._held_lags @ by_delay[orders[:, None] + orders] @ self._held_lags.T
        )
        return Evaluation(point, sums, jacobian, totals[1], shares)

    def _add(
        self,
        block: Block,
        point: Array,
        feedback: Array,
        sums: Array,
        jacobian: Array,
        totals: Array,
    ) -> Shares:
        """Add a block's part to `sums`, to `jacobian`, and to the totals of MV and qq′ − MVM."""
        n_params, n_periods, n_patterns = self.n_params, self.n_periods, len(block.seen)
        at_params, at_factors, at_effects = slice(n_params), self.factors, self.effects
        has_effects, has_shape = bool(self.loadings.size), self.shape.stop > self.shape.start
        regressors, identity = block.rows[1:], self._identity

        net = block.within @ self.rows_of(point, at_factors).T
        onto, removal = net, block.within
        if self.n_factors:
            gram = _turned(net) @ net + 1e-13 * identity[: self.n_factors, : self.n_factors]
            onto = net @ np.linalg.inv(gram)
            removal = removal - onto @ _turned(net)
        errors = block.rows[0] - (point[at_params] @ regressors.reshape(n_params, -1)).reshape(
            regressors.shape[1:]
        )
        if has_effects:
            errors -= block.loadings @ self.rows_of(point, at_effects)
        residuals = errors @ removal
        removed = regressors @ removal
        squares = (residuals * residuals).sum(axis=1)

        overlap = removal * removal
        inverse = np.linalg.inv(overlap + RIDGE * identity)
        shape = self._shape(block, point)
        expected = (overlap @ shape[:, :, None])[:, :, 0]
        # A unit with no more cells than parameters has no residuals.
        free = np.maximum(expected.sum(axis=1, keepdims=True), 1e-6)
        level = squares.sum(axis=1, keepdims=True) / free
        variances = _turned(inverse @ (squares + RIDGE * level * shape)[:, :, None])
        removed_variances = removal * variances
        excess = _turned(residuals) @ errors - removed_variances
        left_over = excess @ removal
        totals[0] += removed_variances.sum(axis=0)
        totals[1] += left_over.sum(axis=0)

        # Each equation's coefficients on v, and the Jacobian of q² − (M ∘ M)v at fixed v.
        on_variances = np.zeros((n_patterns, self.size + 1, n_periods))
        moves = np.zeros((n_patterns, self.size, n_periods))
        adjacent = removal @ self._adjacent
        neighbours = residuals @ _turned(adjacent)
        on_variances[:, at_params] = np.einsum("kts,pts->pks", feedback, removal)
        on_variances[:, -1] = (adjacent * removal).sum(axis=2)
        moves[:, at_params] = -2 * np.einsum("kpmt,pmt->pkt", removed, residuals)
        flat = removed.reshape(n_params, -1)
        sums[at_params] += flat @ residuals.ravel()
        sums[at_params] -= feedback.reshape(n_params, -1) @ removed_variances.sum(axis=0).ravel()
        sums[-1] += np.vdot(left_over.sum(axis=0), self._adjacent)
        jacobian[at_params, at_params] -= flat @ flat.T
        jacobian[-1, at_params] -= 2 * flat @ neighbours.ravel()

        def by_period(columns: Array) -> Array:
            """(P, T, J) gives (P, JT, T), with M[s, t] · columns[t, j] at (js, t)."""
            spread = _turned(columns)[:, :, None] * removal[:, None]
            return spread.reshape(n_patterns, -1, n_periods)

        def turning(product: Array) -> Array:
            """The Jacobian of diag(MXM) in F at fixed X, from MX."""
            second = _turned(onto)[:, :, None] * (product @ removal)[:, None]
            return -2 * (by_period(product @ onto) + second.reshape(n_patterns, -1, n_periods))

        def pairs(small: Array, left: Array, right: Array) -> Array:
            """Σ_p small[a, b] M[s, t] + left[s, b] right[t, a], at (as, bt)."""
            total = _summed(small, removal).transpose(0, 2, 1, 3)
            total = total + _summed(left, right).transpose(3, 0, 1, 2)
            return total.reshape(small.shape[1] * n_periods, -1)

        if self.n_factors:
            scores, own, covariates = excess @ net, errors @ onto, errors @ net
            sums[at_factors] += scores.sum(axis=0).T.ravel()
            on_variances[:, at_factors], moves[:, at_factors] = by_period(net), turning(excess)
            weighted = _turned(variances) * onto
            spread = _turned(own) @ covariates - _turned(weighted) @ net
            own_block = -pairs(_turned(spread), onto, scores)
            common = (excess @ block.within).sum(axis=0)
            for start in range(0, len(own_block), n_periods):
                own_block[start : start + n_periods, start : start + n_periods] += common
            jacobian[at_factors, at_factors] += own_block

            def crossed(unit_side: Array, period_side: Array) -> Array:
                """Σ M(x_k u′ + u x_k′) `period_side`, where `unit_side` is u′ times that."""
                first = _turned(unit_side) @ removed
                return first + _turned(regressors @ period_side) @ residuals

            responded = _turned(feedback[:, None] @ weighted)
            responded = responded + (_turned(onto) @ feedback[:, None]) * variances
            by_params = responded @ removal - crossed(own, onto)
            jacobian[at_params, at_factors] += by_params.sum(axis=1).reshape(n_params, -1)
            by_factors = crossed(covariates, net).sum(axis=1).reshape(n_params, -1)
            jacobian[at_factors, at_params] -= by_factors.T
            serial = left_over @ self._adjacent @ onto + adjacent @ (excess @ onto)
            jacobian[-1, at_factors] -= 2 * serial.sum(axis=0).T.ravel()

        if has_effects:
            loadings = _turned(block.loadings)
            means = _turned(loadings @ residuals)
            sums[at_effects] += means.sum(axis=0).T.ravel()
            moves[:, at_effects] = -2 * by_period(means)
            shared = (loadings @ removed).sum(axis=1).reshape(n_params, -1)
            jacobian[at_params, at_effects] -= shared
            jacobian[at_effects, at_params] -= shared.T
            gram = _summed(loadings @ block.loadings, removal).transpose(0, 2, 1, 3)
            jacobian[at_effects, at_effects] -= gram.reshape(shared.shape[1], -1)
            jacobian[-1, at_effects] -= 2 * (loadings @ neighbours).sum(axis=0).ravel()
            if self.n_factors:
                jacobian[at_factors, at_effects] -= pairs(
                    _turned(loadings @ covariates), means, net
                )
                jacobian[at_effects, at_factors] -= pairs(loadings @ own, onto, means)

        # The same with the pooled shape in place of v, which gives the unit's own level.
        pooled = moves.copy()
        if self.n_factors:
            change = variances - (level * shape)[:, None]
            pooled[:, at_factors] = turning(excess + removal * change)
        if has_shape:
            pooled[:, self.shape] = -(level * shape)[:, :, None] * overlap
            moves[:, self.shape] = RIDGE * (level * shape)[:, :, None] * identity
        level_moves = pooled.sum(axis=2) / free
        moves += RIDGE * level_moves[:, :, None] * shape[:, None]
        on_squares = on_variances @ inverse
        jacobian -= _turned(on_squares).reshape(-1, self.size + 1).T @ _turned(moves).reshape(
            -1, self.size
        )
        on_squares += RIDGE * on_squares @ (shape / free)[:, :, None]
        if has_shape:
            predicted = expected + SHAPE_RIDGE * block.seen * point[self.shape]
            sums[self.shape] += (squares - level * predicted).sum(axis=0)
            jacobian[self.shape] += pooled.sum(axis=0).T - predicted.T @ level_moves
            jacobian[self.shape, self.shape] -= SHAPE_RIDGE * np.diag(level[:, 0] @ block.seen)
            on_squares[:, self.shape] = (predicted / free)[:, :, None] - identity
        return Shares(onto, on_squares)

    def unit_operators(self, block: Block, shares: Shares, point: Array) -> tuple[Array, Array]:
        """Each pattern's M, and the matrix that takes q² to v."""
        removal = block.within - shares.onto @ self.rows_of(point, self.factors) @ block.within
        shape = self._shape(block, point)
        overlap = removal * removal
        free = np.maximum(np.einsum("pts,ps->p", overlap, shape), 1e-6)
        drawn = self._identity + RIDGE * (shape / free[:, None])[:, :, None]
        return removal, np.linalg.solve(overlap + RIDGE * self._identity, drawn)

    def _shape(self, block: Block, point: Array) -> Array:
        return block.seen * np.exp(point[self.shape]) if point[self.shape].size else block.seen

    def lag_directions(self) -> Array:
        """The moves of the point that change one coefficient on the outcome's past, by row."""
        directions = np.linalg.inv(self.to_params).T[self._is_lag]
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def exogenous_regressors(self) -> Array:
        """The regressors that hold no lag of the outcome, (·, N, T)."""
        return combine(np.linalg.inv(self.to_params).T[~self._is_lag], self.data[1:])

    def unit_errors(self, point: Array) -> Array:
        """u less the known unit terms, (N, T)."""
        errors = combine(np.append(1.0, -point[: self.n_params]), self.data)
        if not self.loadings.size:
            return errors
        errors -= self.mask * (self.loadings @ self.rows_of(point, self.effects))
        for block in self.blocks:
            known, own = block.known[block.members], errors[block.units]
            errors[block.units] -= np.einsum(
                "ntp,np->nt", known, np.einsum("ntp,nt->np", known, own)
            )
        return errors

    def unit_residuals(self, at: Evaluation) -> tuple[Array, Array]:
        """q, (N, T), and U′u, (N, R)."""
        residuals = self.unit_errors(at.point)
        covariates = residuals @ self.rows_of(at.point, self.factors).T
        for block, shares in zip(self.blocks, at.shares, strict=True) if self.n_factors else ():
            onto = shares.onto[block.members]
            residuals[block.units] -= np.einsum("ntr,nr->nt", onto, covariates[block.units])
        return residuals, covariates

    def structure(self, point: Array) -> tuple[Array, Array]:
        """The loadings, (N, R), in the units of the data; and the factors, (T, R)."""
        errors, loadings = self.unit_errors(point), np.empty((len(self.mask), self.n_factors))
        for block, shares in zip(self.blocks, self.evaluate(point).shares, strict=True):
            onto = shares.onto[block.members]
            loadings[block.units] = np.einsum("ntr,nt->nr", onto, errors[block.units])
        return self.scale * loadings, self.rows_of(point, self.factors).T.copy()

    def unit_scores(self, at: Evaluation, weights: Array) -> Array:
        """Each unit's part in `weights @ at.sums`, (N, len(weights))."""
        residuals, covariates = self.unit_residuals(at)
        scores = np.einsum("knt,nt->nk", self.data[1:], residuals) @ weights[:, : self.n_params].T
        scores += (
            np.einsum("nt,nt->n", residuals @ self._adjacent, residuals)[:, None] * weights[:, -1]
        )
        sides = np.hstack([covariates, self.loadings])
        by_period = weights[:, self.factors.start : self.effects.stop].reshape(-1, self.n_periods)
        products = (residuals @ by_period.T).reshape(len(sides), len(weights), sides.shape[1])
        scores += np.einsum("njc,nc->nj", products, sides)
        squares = residuals * residuals
        for block, shares in zip(self.blocks, at.shares, strict=True):
            taken = (weights @ shares.on_squares)[block.members]
            scores[block.units] -= np.einsum("njt,nt->nj", taken, squares[block.units])
        return scores
