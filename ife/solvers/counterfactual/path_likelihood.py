"""The likelihood of units' paths: factors and persistent shocks, with a t law across units."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from ife.solvers.counterfactual import path_covariance
from ife.solvers.counterfactual.path_covariance import START, Conditioning, Shocks
from ife.solvers.problem import Array

# The t law's degrees of freedom: at least these, and this share of a path's length. With fewer, a
# few factors that fit a few long paths exactly make the likelihood unbounded.
LEAST_DEGREES, DEGREES_PER_CELL = 6.0, 0.5
# Where many units share one path it is unbounded all the same, and the shocks shrink to under this
# variance. The law is then taken to be normal.
COLLAPSED, NORMAL_DEGREES = 1e-4, 1e7
# Each unit adds this precision to a normal prior about START, for terms that the data cannot part.
PRIOR = 0.004
# No parameter goes further from START, so that the algebra stays finite.
REACH = 25.0
# A climb ends where a step gains under this share of the loss. Its coordinates are renewed after
# this many steps.
TOLERANCE, STEPS = 1e-8, 20


@dataclass(frozen=True)
class Paths:
    """The cells that are fitted, of units that have any.

    Attributes:
        data: (1 + K, N, T). The outcome and the regressors.
        seen: (N, T).
        weights: (N,), with mean one.
        own: (T, P). The columns on which each unit has a coefficient with a flat prior.
        common: (N, Q). The columns on which each period has a coefficient.
        positions: (T,). The periods' places in the calendar.
    """

    data: Array
    seen: Array
    weights: Array
    own: Array
    common: Array
    positions: Array

    @cached_property
    def shocks(self) -> Shocks:
        return Shocks(self.positions)

    @cached_property
    def contrasts(self) -> Array:
        """(T, T − P). An orthonormal basis of what a unit's own coefficients leave."""
        return np.linalg.qr(self.own, mode="complete")[0][:, self.own.shape[1] :]

    @cached_property
    def batches(self) -> list[path_covariance.PatternBatch]:
        return path_covariance.pattern_batches(self.seen)

    @cached_property
    def lengths(self) -> Array:
        """(N,). How many contrasts each unit has."""
        return self.seen.sum(axis=1) - self.own.shape[1]

    @cached_property
    def design_effect(self) -> float:
        """The units over their effective number. Unequal weights overstate gains by as much."""
        return float(np.mean(self.weights**2))

    def conditioning(self, precision: Array) -> Conditioning:
        return Conditioning(precision, self.batches, len(self.seen))

    def split_mean(self, mean: Array) -> tuple[Array, Array]:
        """β, and the period coefficients, (Q, T), from one vector of both."""
        size = len(self.data) - 1
        return mean[:size], mean[size:].reshape(self.common.shape[1], -1)

    def residuals(self, mean: Array) -> Array:
        slopes, by_period = self.split_mean(mean)
        rest = self.data[0] - self.common @ by_period
        return rest - np.tensordot(slopes, self.data[1:], 1) if len(slopes) else rest

    def moments(self, pulls: Array) -> Array:
        """The products of an (N, T) grid with the mean's columns."""
        by_slope = self.data[1:].reshape(-1, pulls.size) @ pulls.ravel()
        return np.concatenate([by_slope, (self.common.T @ pulls).ravel()])


class MeanFit:
    """Generalised least squares for β and the period coefficients.

    Attributes:
        regressors: (K, N, T), completed.
        root: The lower Cholesky factor of the normal equations.
    """

    def __init__(self, paths: Paths, given: Conditioning, weights: Array) -> None:
        self.paths, self.given, self.weights = paths, given, weights
        self.regressors = [given.completed(grid) for grid in paths.data[1:]]
        size, (n_periods, common) = len(self.regressors), (len(paths.own), paths.common)
        normal = np.zeros((size + common.shape[1] * n_periods,) * 2)
        for at, grid in enumerate(self.regressors):
            normal[:, at] = paths.moments(self._pulls(grid))
        sizes = normal.diagonal().copy()
        basis, typical = np.linalg.qr(paths.own)[0], given.precision.diagonal().mean()
        blocks = [slice(at, at + n_periods) for at in range(size, len(normal), n_periods)]
        for row, column in zip(*np.nonzero(np.tril(abs(common).T @ abs(common))), strict=True):
            products = weights * common[:, row] * common[:, column]
            normal[blocks[row], blocks[column]] = given.summed_precision(products)
            if row == column:
                # What the units' own coefficients absorb is set to zero.
                sizes[blocks[row]] = typical * products.sum()
                normal[blocks[row], blocks[row]] += basis @ basis.T * typical * products.sum()
        self.root = _damped_root(normal, np.where(sizes > 0, sizes, 1.0))

    def _pulls(self, completed: Array) -> Array:
        return completed @ self.given.precision * self.paths.seen * self.weights[:, None]

    def solve(self, moments: Array) -> Array:
        return linalg.cho_solve((self.root, True), moments, check_finite=False)

    @cached_property
    def mean(self) -> Array:
        found = np.zeros(len(self.root))
        # The second round takes out what the damping left.
        for _ in range(2):
            completed = self.given.completed(self.paths.residuals(found))
            found += self.solve(self.paths.moments(self._pulls(completed)))
        return found


def _damped_root(normal: Array, sizes: Array) -> Array:
    """Coefficients that no cell pins down, as in a period that lacks a group, stay near zero."""
    for damping in (1e-11, 1e-8):
        lower, failed = linalg.lapack.dpotrf(normal + np.diag(damping * sizes), lower=1)
        if not failed:
            return lower
    return np.linalg.cholesky(normal + np.diag(1e-5 * sizes))


@dataclass(frozen=True)
class PathModel:
    """Σ = scale² (FF′ + the shocks' covariance).

    Attributes:
        shocks: See `Shocks`.
        factors: (T, R), for loadings with unit variance.
        degrees: Those of the t law.
        loss: Minus the log-likelihood, with the prior and without constants.
    """

    shocks: Array
    factors: Array
    scale: float
    degrees: float
    loss: float = np.nan
    converged: bool = True
    iterations: int = 0

    @property
    def n_factors(self) -> int:
        return self.factors.shape[1]

    def covariance(self, paths: Paths) -> Array:
        return (
            paths.shocks.covariance(self.shocks) + self.factors @ self.factors.T
        ) * self.scale**2

    def precision(self, paths: Paths) -> Array:
        return path_covariance.contrast_precision(self.covariance(paths), paths.contrasts)[0]


@dataclass(frozen=True)
class Point:
    """The loss, and its gradients in the shocks' parameters, in Σ and in the mean."""

    loss: float
    in_shocks: Array
    in_covariance: Array
    in_mean: Array


def evaluate(paths: Paths, shocks: Array, factors: Array, mean: Array, degrees: float) -> Point:
    stationary, changes = paths.shocks.terms(shocks)
    covariance = paths.shocks.matrix(stationary[:5].sum(axis=0), changes[:5].sum(axis=0))
    precision, log_determinant = path_covariance.contrast_precision(
        covariance + factors @ factors.T, paths.contrasts
    )
    given, weights = paths.conditioning(precision), paths.weights
    completed = given.completed(paths.residuals(mean))
    pulls = completed @ precision * paths.seen
    distances = np.maximum((pulls * completed).sum(axis=1), 0)
    losses = (degrees + paths.lengths) * np.log1p(distances / degrees) + given.log_determinants
    weighted = pulls * (weights * (degrees + paths.lengths) / (degrees + distances))[:, None]
    in_covariance = (given.summed_precision(weights) - weighted.T @ pulls) / 2
    prior = PRIOR * weights.sum() * (shocks - START)
    return Point(
        loss=(weights @ (losses + log_determinant) + prior @ (shocks - START)) / 2,
        in_shocks=paths.shocks.gradient(stationary, changes, in_covariance) + prior,
        in_covariance=in_covariance,
        in_mean=-paths.moments(weighted),
    )


def _colouring(paths: Paths, model: PathModel) -> Array:
    """(T, T − P). A root of Σ, less what the units' own coefficients absorb."""
    contrasts = paths.contrasts
    return contrasts @ np.linalg.cholesky(contrasts.T @ model.covariance(paths) @ contrasts)


def _shocks_root(paths: Paths, model: PathModel, precision: Array) -> Array:
    """A root of the inverse of about the information on the shocks' parameters."""
    terms = zip(*paths.shocks.terms(model.shocks), strict=True)
    slopes = np.array([precision @ paths.shocks.matrix(*term) for term in terms])
    information = np.tensordot(slopes, slopes, ([1, 2], [2, 1])) * paths.seen.mean() / 2
    information += 10 * PRIOR * np.eye(len(slopes))
    return np.linalg.inv(np.linalg.cholesky(information * paths.weights.sum()))


def _steps(paths: Paths, start: PathModel, mean: Array, count: int) -> tuple[PathModel, Array]:
    """L-BFGS, in coordinates in which the loss has about the same curvature in all directions."""
    precision, ends = start.precision(paths), (len(START), len(START) + len(mean))
    to_shocks = _shocks_root(paths, start, precision)
    root = MeanFit(paths, paths.conditioning(precision), paths.weights).root
    to_mean = linalg.lapack.dtrtri(root, lower=1)[0]
    colouring = _colouring(paths, start) / np.sqrt(paths.weights.sum())

    def unpack(moves: Array) -> tuple[Array, Array, Array]:
        return (
            start.shocks + moves[: ends[0]] @ to_shocks,
            start.factors + colouring @ moves[ends[1] :].reshape(colouring.shape[1], -1),
            mean + moves[ends[0] : ends[1]] @ to_mean,
        )

    origin = np.zeros(ends[1] + colouring.shape[1] * start.n_factors)
    tried = [(np.inf, origin)]

    def objective(moves: Array) -> tuple[float, Array]:
        shocks, factors, own = unpack(moves)
        if np.abs(shocks - START).max() < REACH:
            with contextlib.suppress(np.linalg.LinAlgError):
                point = evaluate(paths, shocks, factors, own, start.degrees)
                tried.append((point.loss, moves.copy()))
                in_factors = 2 * colouring.T @ (point.in_covariance @ factors)
                parts = to_shocks @ point.in_shocks, to_mean @ point.in_mean, in_factors.ravel()
                return point.loss, np.concatenate(parts)
        # Higher than the last point that could be computed, so that the search turns back.
        return tried[-1][0] + paths.seen.size, np.zeros(len(moves))

    options = {"ftol": TOLERANCE, "maxiter": count, "maxcor": STEPS}
    found = optimize.minimize(objective, origin, jac=True, method="L-BFGS-B", options=options)
    loss, best = min(tried, key=lambda pair: pair[0])
    shocks, factors, mean = unpack(best)
    model = replace(
        start,
        shocks=shocks,
        factors=factors,
        loss=float(loss),
        # The other end is a line search that rounding has stopped.
        converged=found.status != 1,
        iterations=start.iterations + found.nit,
    )
    return model, mean


def _climb(paths: Paths, start: PathModel, mean: Array, maxiter: int) -> tuple[PathModel, Array]:
    model = replace(start, converged=False, iterations=0)
    while not model.converged and model.iterations < maxiter:
        model, mean = _steps(paths, model, mean, min(STEPS, maxiter - model.iterations))
    return model, mean


def _with_new_factor(paths: Paths, model: PathModel, mean: Array) -> PathModel:
    """It starts along the direction in which more variance lowers the loss most."""
    colouring = _colouring(paths, model)
    slope = evaluate(paths, model.shocks, model.factors, mean, model.degrees).in_covariance
    values, vectors = np.linalg.eigh(colouring.T @ slope @ colouring)
    size = np.sqrt(max(-2 * values[0] / paths.weights.sum(), 0.05))
    return replace(
        model, factors=np.column_stack([model.factors, colouring @ vectors[:, 0] * size])
    )


def _standardised(paths: Paths, start: PathModel) -> tuple[Paths, float]:
    """Less a first fit of the mean, and over the typical size of what that leaves."""
    given = paths.conditioning(start.precision(paths))
    rest = paths.residuals(MeanFit(paths, given, paths.weights).mean) * paths.seen
    completed = given.completed(rest)
    distances = np.maximum((completed @ given.precision * completed).sum(axis=1), 0)
    squares, weights = distances / np.maximum(paths.lengths, 1), paths.weights * paths.lengths
    # A mean of roots, which neither a few wild units nor many flat ones decide.
    scale = float(np.average(np.sqrt(squares), weights=weights)) or 1.0
    return replace(paths, data=np.concatenate([[rest / scale], paths.data[1:]])), scale


def models(paths: Paths, maxiter: int = 500) -> Iterator[PathModel]:
    """The maxima with 0, 1, 2, … factors. Each starts from the last."""
    typical = np.average(paths.lengths, weights=paths.weights)
    degrees = max(LEAST_DEGREES, DEGREES_PER_CELL * typical)
    start = PathModel(START, np.empty((len(paths.own), 0)), scale=1.0, degrees=degrees)
    paths, scale = _standardised(paths, start)
    mean = np.zeros(len(paths.data) - 1 + paths.common.shape[1] * len(paths.own))
    while True:
        model, moved = _climb(paths, start, mean, maxiter)
        if np.exp(model.shocks[:4]).sum() < COLLAPSED and model.degrees < NORMAL_DEGREES:
            model, moved = _climb(paths, replace(start, degrees=NORMAL_DEGREES), mean, maxiter)
        loss = model.loss + np.log(scale) * (paths.weights @ paths.lengths)
        yield replace(model, scale=scale, loss=loss)
        start, mean = _with_new_factor(paths, model, moved), moved
