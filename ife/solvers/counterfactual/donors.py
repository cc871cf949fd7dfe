"""Correcting forecasts by the errors that the same forecast makes for untreated units.

The donors' errors are regressed on what was known of them beforehand: their loadings, or without
factors their whole past, under a ridge penalty.
"""

from functools import cached_property

import numpy as np

from ife.solvers.counterfactual.path_covariance import distinct_rows
from ife.solvers.counterfactual.path_likelihood import DEGREES_PER_CELL, LEAST_DEGREES, Paths
from ife.solvers.problem import Array

# Predictors are scaled to a mean squared length of one, so a penalty counts in donors. Those on the
# past are averaged by their marginal likelihood.
PAST_PENALTIES = np.array([1 / 16, 0.25, 0.5, 1, 2, 4, 8, 16, 64])
LOADING_PENALTIES = np.array([0.25])
# How much of the past's squared length goes to its innovations, its shape, and its roughness.
INNOVATIONS, SHAPE, ROUGHNESS = 0.64, 0.36, 0.12
# Nothing is learnt from fewer donors than this, beyond each period's coefficients.
LEAST_DONORS = 3
# A donor with this leverage is alone in its group.
ALONE = 0.995


class Cohort:
    """Units that are forecast over the same periods.

    Attributes:
        units: Their positions.
        hidden: (T,). The periods that the forecast does not see.
        scored: (N, T). The donors' cells in the periods for which a forecast is wanted.
        shares: (N,). How much each unit counts as a donor. They add up to the effective number.
    """

    def __init__(self, paths: Paths, units: Array, hidden: Array, wanted: Array) -> None:
        self.paths, self.units, self.hidden, self.wanted = paths, units, hidden, wanted
        self.scored = paths.seen & wanted
        shares = paths.weights * paths.seen[:, ~hidden].mean(axis=1)
        if wanted.any():
            shares = shares * (self.scored.sum(axis=1) / wanted.sum()) ** 2
        self.shares = shares * shares.sum() / (shares @ shares) if shares.any() else shares

    @cached_property
    def onto_common(self) -> Array:
        """(Q, N). Gives the donors' coefficients on the columns of the period effects."""
        return _regression(self.paths.common, self.shares)

    @cached_property
    def leverages(self) -> Array:
        """(N,). Each donor's share in its own period effects."""
        return (self.onto_common.T * self.paths.common).sum(axis=1)

    @cached_property
    def spare(self) -> float:
        """The effective number of donors, less what the period effects take."""
        return float(self.shares.sum() - self.leverages.sum())

    @property
    def is_corrected(self) -> bool:
        return bool(self.wanted.any()) and self.spare > LEAST_DONORS - 0.5

    @cached_property
    def shape_metric(self) -> Array:
        """Takes a unit's own coefficients out of the periods that the forecast sees."""
        own = self.paths.own[~self.hidden]
        return np.eye(len(own)) - own @ np.linalg.pinv(own)

    def means(self, errors: Array) -> Array:
        """(N,). Each donor's mean over the wanted periods in which it is seen."""
        return (errors * self.scored).sum(axis=1) / np.maximum(self.scored.sum(axis=1), 1)


def cohorts(paths: Paths, wanted: Array) -> list[Cohort]:
    """A run of unseen cells is hidden if any of them is `wanted`. Other holes are filled in."""
    runs = np.cumsum(paths.seen, axis=1) + np.arange(len(wanted))[:, None] * (wanted.shape[1] + 1)
    rows, codes = distinct_rows(~paths.seen & np.isin(runs, runs[wanted]))
    members = (np.flatnonzero(codes == at) for at in range(len(rows)))
    return [
        Cohort(paths, units, hidden, wanted[units].sum(axis=0) > 0)
        for units, hidden in zip(members, rows, strict=True)
    ]


def unfitted_share(leverages: Array) -> Array:
    """What a fit leaves of each error. One that it takes whole cannot be restored by dividing."""
    return np.where(leverages < ALONE, 1 - leverages, 1.0)


def _regression(columns: Array, weights: Array) -> Array:
    weighted = columns.T * weights
    sizes = np.sqrt((weighted * columns.T).sum(axis=1, keepdims=True))
    sizes[sizes == 0] = 1
    if len(sizes) == 1:
        return weighted / sizes**2
    inverse = np.linalg.pinv(weighted @ columns / sizes / sizes.T, 1e-10, hermitian=True)
    return inverse / sizes / sizes.T @ weighted


def _over_size(columns: Array, weights: Array) -> float:
    """One over the mean squared length of the rows; zero where they are rounding error."""
    size = weights @ columns / weights.sum()
    return 1 / size if size > 1e-20 else 0.0


class Correction:
    """One model's forecast of a cohort's periods, tried on every unit.

    The cohort's forecasts gain `left @ right.T @ errors`.

    Attributes:
        operator: (T, T). Takes a completed path to its errors: in a hidden period the forecast's,
            and in another that of predicting it from the rest of those that are not hidden.
        errors: (N, T).
        quietness: (N,). A t weight: one over the variance of each unit's past, shrunk to one.
        left: (n, k).
        right: (N, k).
        explained: (N, T). What the regression gives each unit, net of the donors' mean.
        shifts: (N, T). What looser loadings add to that.
        leverages: (N,).
    """

    def __init__(self, cohort: Cohort, precision: Array, factors: Array, completed: Array) -> None:
        self.cohort, hidden, paths = cohort, cohort.hidden, cohort.paths
        forecast = np.linalg.solve(precision[np.ix_(hidden, hidden)], precision[hidden])
        known = precision - precision[:, hidden] @ forecast
        is_told = ~hidden & (known.diagonal() > 1e-9 * precision.diagonal())
        self.operator = np.zeros_like(precision)
        self.operator[is_told] = known[is_told] / known.diagonal()[is_told, None]
        self.operator[hidden] = forecast
        self.errors = completed @ self.operator.T

        known, past = known[np.ix_(~hidden, ~hidden)], completed[:, ~hidden]
        lengths = np.maximum(paths.seen[:, ~hidden].sum(axis=1) - paths.own.shape[1], 0)
        degrees = max(LEAST_DEGREES, DEGREES_PER_CELL * lengths.max())
        distances = np.maximum((past @ known * past).sum(axis=1), 0)
        self.quietness = (degrees + lengths) / (degrees + distances)

        self.left, self.right = np.empty((len(cohort.units), 0)), np.empty((len(past), 0))
        self.explained = self.shifts = np.zeros_like(self.errors)
        self.leverages = cohort.leverages
        if cohort.is_corrected and len(past.T) > paths.own.shape[1]:
            self._regress(past, known, factors[~hidden])
            if factors.size:
                self.shifts = self._unshrunk(past @ known, known, factors)

    @cached_property
    def weights(self) -> Array:
        """(N,). Noisy donors count less in the slopes, though not in the mean."""
        weights = self.cohort.shares * self.quietness
        return weights * self.cohort.shares.sum() / weights.sum()

    def _past_predictors(self, past: Array, known: Array, roughness: Array) -> Array:
        shape, weights = self.cohort.shape_metric, self.weights
        past = past @ shape
        typical = known.diagonal().mean()
        metric = INNOVATIONS * known * _over_size((past @ known * past).sum(axis=1), weights)
        metric += SHAPE * shape * typical * _over_size((past**2).sum(axis=1) * typical, weights)
        # The past has nothing along the unit's own columns, so any size will do there.
        metric += (np.eye(len(shape)) - shape) * metric.diagonal().mean()
        root = np.linalg.cholesky(metric) if metric.any() else metric
        size = ROUGHNESS * _over_size(roughness**2, weights)
        return np.column_stack([past @ root, roughness * np.sqrt(size)])

    def _regress(self, past: Array, known: Array, factors: Array) -> None:
        cohort, weights, common = self.cohort, self.weights, self.cohort.paths.common
        onto = _regression(common, weights)

        def centred(columns: Array) -> Array:
            return columns - common @ (onto @ columns)

        if factors.size:
            loadings, penalties = centred(past @ (known @ factors)), LOADING_PENALTIES
            predictors = loadings * np.sqrt(_over_size((loadings**2).sum(axis=1), weights))
        else:
            roughness, penalties = centred(np.log(self.quietness)), PAST_PENALTIES
            predictors = self._past_predictors(centred(past), known, roughness)
        squares, vectors = np.linalg.eigh(predictors.T * weights @ predictors)
        predictors, squares = predictors @ vectors, np.maximum(squares, 0)
        inverses = 1 / (squares + penalties[:, None])

        target = centred(self.errors[:, cohort.wanted].mean(axis=1))
        rest = weights @ target**2 - inverses @ (weights * target @ predictors) ** 2
        evidence = np.log(inverses * penalties[:, None]).sum(axis=1)
        evidence -= cohort.spare * np.log(np.maximum(rest, 1e-300))
        odds = np.exp((evidence - evidence.max()) / 2)
        self.right = predictors * weights[:, None] * (odds @ inverses / odds.sum())
        self.leverages = (self.right * predictors).sum(axis=1) + (onto.T * common).sum(axis=1)
        predictors -= common @ (cohort.onto_common @ predictors)
        self.left = predictors[cohort.units]
        self.explained = predictors @ (self.right.T @ self.errors) * cohort.hidden

    def _unshrunk(self, pulls: Array, known: Array, factors: Array) -> Array:
        """Loadings are shrunk to the donors' mean, which biases a cohort that was selected on them.

        So their prior is widened, as far as the cohort's mean lies further out than chance puts it.
        """
        cohort, seen = self.cohort, factors[~self.cohort.hidden]
        loadings, told = pulls @ seen, seen.T @ known @ seen
        loadings -= cohort.paths.common @ (cohort.onto_common @ loadings)
        weights = cohort.paths.weights[cohort.units]
        if not weights.any():
            return self.shifts
        mean = weights @ loadings[cohort.units] / weights.sum()
        chance = weights @ weights / weights.sum() ** 2 + 1 / cohort.shares.sum()
        distance = mean @ np.linalg.pinv(told, 1e-8, hermitian=True) @ mean
        excess = max(distance / chance / len(mean) - 1, 0)
        moves = excess * np.linalg.solve(excess * told + np.eye(len(mean)), loadings.T)
        return moves.T @ (self.operator @ factors).T * cohort.hidden

    @cached_property
    def left_out(self) -> Array:
        """(N, T). About each donor's errors after a correction that was fitted without it."""
        rest, common = self.errors - self.explained, self.cohort.paths.common
        rest -= common @ (self.cohort.onto_common @ rest)
        return rest / unfitted_share(self.leverages)[:, None]
