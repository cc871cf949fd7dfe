"""The paths' likelihood and conditional means, against dense algebra on each unit's own cells."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, special, stats

from ife.solvers.counterfactual import path_covariance, path_likelihood
from ife.solvers.counterfactual.forecasts import Forecast
from ife.solvers.counterfactual.path_covariance import START
from ife.solvers.counterfactual.path_likelihood import PRIOR, PathModel, Paths, evaluate

POSITIONS = np.array([0, 1, 2, 3, 5, 6, 7, 10, 11, 12, 13, 14])
DEGREES = 6.0


def dense_covariance(shocks, factors, positions=POSITIONS):
    """On every period of the calendar, by cumulative sums; then on those that are there."""
    steps = np.arange(positions[-1] + 1)
    lags, sums = np.abs(steps[:, None] - steps), np.tril(np.ones((len(steps),) * 2), -1)
    (a, b, c, d, level), (passing, growth) = np.exp(shocks[:5]), special.expit(shocks[5:])
    whole = (
        a * (lags == 0) + b * passing**lags + sums @ (c * (lags == 0) + d * growth**lags) @ sums.T
    )
    return (whole + level)[np.ix_(positions, positions)] + factors @ factors.T


def small(n_own):
    rng, n_units, n_periods = np.random.default_rng(n_own), 24, len(POSITIONS)
    seen = rng.random((n_units, n_periods)) > 0.15
    seen[:4], seen[4:8, 6:], seen[8:12, 3:] = True, False, False
    seen[4:12, :3] = True
    weights = rng.uniform(0.5, 2, n_units)
    return Paths(
        data=rng.normal(size=(3, n_units, n_periods)).cumsum(axis=2),
        seen=seen,
        weights=weights / weights.mean(),
        own=np.vander(POSITIONS / 10, n_own),
        common=np.eye(2)[np.arange(n_units) % 2],
        positions=POSITIONS,
    )


def random_point(paths, seed):
    rng, size = np.random.default_rng(seed), len(POSITIONS)
    return START + rng.normal(size=7), rng.normal(size=(size, 2)), rng.normal(size=2 + 2 * size)


def own_contrasts(paths, seen):
    return linalg.null_space(paths.own[seen].T) if paths.own.size else np.eye(seen.sum())


def dense_loss(paths, shocks, factors, mean):
    covariance, total = dense_covariance(shocks, factors), 0.0
    rest = paths.data[0] - mean[0] * paths.data[1] - mean[1] * paths.data[2]
    rest = rest - paths.common @ mean[2:].reshape(2, -1)
    for row, seen, weight in zip(rest, paths.seen, paths.weights, strict=True):
        basis = own_contrasts(paths, seen)
        law = stats.multivariate_t(
            shape=basis.T @ covariance[np.ix_(seen, seen)] @ basis, df=DEGREES
        )
        total -= weight * law.logpdf(row[seen] @ basis)
    return total + PRIOR * paths.weights.sum() * ((shocks - START) ** 2).sum() / 2


@pytest.mark.parametrize("own_batch", [0, 20_000])
@pytest.mark.parametrize("n_own", [0, 1, 2])
def test_the_loss_is_that_of_each_units_t_law(n_own, own_batch, monkeypatch):
    monkeypatch.setattr(path_covariance, "OWN_BATCH", own_batch)
    paths = small(n_own)
    points = [random_point(paths, seed) for seed in range(3)]
    ours = [evaluate(paths, *point, DEGREES).loss for point in points]
    dense = [dense_loss(paths, *point) for point in points]
    np.testing.assert_allclose(np.diff(ours), np.diff(dense), rtol=1e-9)


@pytest.mark.parametrize("n_own", [0, 1, 2])
def test_the_gradients_equal_finite_differences(n_own):
    paths = small(n_own)
    point = random_point(paths, 0)
    found = evaluate(paths, *point, DEGREES)
    gradients = found.in_shocks, 2 * found.in_covariance @ point[1], found.in_mean
    for at, gradient in enumerate(gradients):
        differences = []
        for step in 1e-5 * np.eye(gradient.size).reshape(-1, *gradient.shape):
            sides = ((*point[:at], point[at] + move, *point[at + 1 :]) for move in (step, -step))
            up, down = (evaluate(paths, *side, DEGREES).loss for side in sides)
            differences.append((up - down) / 2e-5)
        np.testing.assert_allclose(gradient.ravel(), differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("n_own", [0, 1, 2])
def test_gaps_are_those_of_generalised_least_squares_on_dummies(n_own):
    """A cell's gap is the coefficient on a dummy for it, given the mean."""
    paths, size = small(n_own), len(POSITIONS)
    shocks, factors, _ = random_point(paths, 1)
    forecast = Forecast(paths, PathModel(shocks, factors, scale=1.0, degrees=DEGREES))
    covariance, rows = dense_covariance(shocks, factors), []
    for unit, seen in enumerate(paths.seen):
        basis = own_contrasts(paths, seen)
        root = np.linalg.cholesky(basis.T @ covariance[np.ix_(seen, seen)] @ basis)
        columns = np.hstack([paths.data[:, unit].T, np.kron(paths.common[unit], np.eye(size))])
        rows.append(np.linalg.solve(root, basis.T @ columns[seen]) * np.sqrt(paths.weights[unit]))
    rows = np.vstack(rows)
    mean = np.linalg.lstsq(rows[:, 1:], rows[:, 0], rcond=1e-10)[0]
    np.testing.assert_allclose(forecast.mean_fit.mean[:2], mean[:2], rtol=1e-8)

    gaps, rest = np.zeros(paths.seen.shape), paths.residuals(mean)
    for unit, period in np.ndindex(gaps.shape):
        cells = paths.seen[unit] | (dummy := np.arange(size) == period)
        columns = np.column_stack([dummy, paths.own])[cells]
        weighted = np.linalg.solve(covariance[np.ix_(cells, cells)], columns).T
        gaps[unit, period] = np.linalg.solve(weighted @ columns, weighted @ rest[unit, cells])[0]
    np.testing.assert_allclose(forecast.gaps(), gaps, atol=1e-7)


def drawn(covariance, n_units, seed=0):
    rng, size = np.random.default_rng(seed), len(covariance)
    noise = rng.multivariate_normal(np.zeros(size), covariance, n_units)
    noise /= np.sqrt(rng.chisquare(DEGREES, (n_units, 1)) / DEGREES)
    seen = np.ones((n_units, size), dtype=bool)
    seen[: n_units // 4, -4:] = False
    return Paths(
        data=(noise + rng.normal(size=size) + rng.normal(size=(n_units, 1)))[None],
        seen=seen,
        weights=np.ones(n_units),
        own=np.ones((size, 1)),
        common=np.ones((n_units, 1)),
        positions=POSITIONS,
    )


def with_one_factor(paths):
    return next(model for model in path_likelihood.models(paths) if model.n_factors == 1)


def test_many_units_give_back_their_covariance():
    factors = np.random.default_rng(1).normal(size=(len(POSITIONS), 1))
    truth = 9 * dense_covariance(np.array([-1, -1, -2, -3, 0, 0, 1.0]), factors)
    paths = drawn(truth, 4_000)
    found, basis = with_one_factor(paths).covariance(paths), paths.contrasts
    ratios = linalg.eigvalsh(basis.T @ found @ basis, basis.T @ truth @ basis)
    assert ratios.min() > 0.9 and ratios.max() < 1.1


def test_a_weight_of_two_is_a_doubled_unit():
    paths = drawn(dense_covariance(START, np.sin(POSITIONS)[:, None]), 30)
    counts = 1 + (np.arange(30) % 3 == 0)
    rows = np.repeat(np.arange(30), counts)
    doubled = replace(
        paths,
        data=paths.data[:, rows],
        seen=paths.seen[rows],
        weights=np.ones(len(rows)),
        common=paths.common[rows],
    )
    both = replace(paths, weights=counts / counts.mean()), doubled
    first, second = (with_one_factor(each).precision(each) for each in both)
    # The two climbs stop at slightly different places.
    assert np.linalg.norm(first - second) < 2e-3 * np.linalg.norm(first)
    assert np.linalg.norm(with_one_factor(paths).precision(paths) - second) > 0.05 * np.linalg.norm(
        first
    )
