"""The fixed-T equations and their inversion, against unit-by-unit sums and known answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import ife
from ife.inference.fixed_t.equations import RIDGE, Equations
from ife.inference.fixed_t.inversion import Inversion, ScoreCurve, least_levels
from ife.simulation.short import ShortDynamic

SPELLS = ShortDynamic(90, 7, (0.4, 0.2), spells=0.3, trend=0.3)


def equations_of(design, effects="unit + period", n_factors=1):
    frame = design.draw(1).query("period != 5 or unit > 10").assign(g=lambda d: d["unit"] % 2)
    formula = f"y ~ x + L(y,1:2) | {effects} | factors({n_factors})"
    prepared = ife.IFE.from_formula(formula, frame, unit="unit", time="period").prepared
    lags, positions = prepared.spec.outcome_lags, prepared.sample.calendar.positions
    equations = Equations(prepared.problem, n_factors, lags, positions)
    return equations, np.random.default_rng(0).normal(0, 0.3, equations.size)


@pytest.mark.parametrize(
    ("effects", "n_factors"), [("unit + period", 1), ("0", 2), ("unit[period] + period^g", 0)]
)
def test_the_jacobian_is_the_sums_derivative_and_the_units_add_up(effects, n_factors):
    equations, point = equations_of(SPELLS, effects, n_factors)
    at = equations.evaluate(point)
    steps = 1e-6 * np.eye(len(point))
    moved = [equations.evaluate(point + h).sums - equations.evaluate(point - h).sums for h in steps]
    np.testing.assert_allclose(at.jacobian, np.transpose(moved) / 2e-6, atol=1e-5)
    scores = equations.unit_scores(at, np.eye(len(at.sums)))
    np.testing.assert_allclose(scores.sum(axis=0), at.sums, atol=1e-9)


def test_the_equations_have_mean_zero_at_the_truth_with_any_cell_variances():
    """The equations are quadratic in the errors, so ±σ on one cell at a time gives their mean."""
    rng, n_periods, lags = np.random.default_rng(3), 9, (0.5, 0.3)
    factor, scales = rng.normal(size=n_periods), rng.uniform(0.5, 2, n_periods)
    errors = np.vstack([np.diag(scales), -np.diag(scales)])
    y = np.hstack([np.tile([1.0, -2.0], (len(errors), 1)), errors + 0.7 + 1.3 * factor])
    for t in range(2, y.shape[1]):
        y[:, t] += lags[0] * y[:, t - 1] + lags[1] * y[:, t - 2]
    seen = np.arange(n_periods) != 4  # a gap, through which the outcome goes on
    data = np.array([y[:, 2:], y[:, 1:-1], y[:, :-2]])[:, :, seen]
    data = data - data.mean(axis=2, keepdims=True)
    problem = ife.solvers.problem.Problem.plain(data, np.ones(data.shape[1:]))
    problem = replace(problem, known_factors=np.ones((seen.sum(), 1)))
    Lag = ife.inference.dynamics.Lag
    equations = Equations(problem, 1, [Lag(0, 1), Lag(1, 2)], np.flatnonzero(seen))
    truth = np.append(np.linalg.solve(equations.to_params, lags), factor[seen])
    wrong = truth + 0.05 * np.eye(len(truth))[0]
    at_truth, beside = (np.abs(equations.evaluate(p).sums).max() for p in (truth, wrong))
    assert at_truth < 5 * RIDGE < beside / 10


def brute_force_z(frame, persistence):
    """One lag, one factor and two-way effects, unit by unit, with a numerical Jacobian."""
    y = frame.pivot(index="unit", columns="period", values="y").to_numpy()
    y = y - y.mean(axis=0)
    n_units, n_periods = len(y), y.shape[1] - 1
    apart = np.subtract.outer(range(n_periods), range(n_periods))
    errors = y[:, 1:] - persistence * y[:, :-1]
    within = errors - errors.mean(axis=1, keepdims=True)
    first = np.linalg.svd(within, full_matrices=False)[2][0]
    free = linalg.null_space(np.vstack([np.ones(n_periods), first]))

    def scores(point):
        own = np.column_stack([first + free @ point[1:], np.ones(n_periods)])
        onto = np.linalg.pinv(own)
        removal = np.eye(n_periods) - own @ onto
        responses = np.where(apart > 0, point[0] ** np.maximum(apart - 1.0, 0), 0.0)
        overlap, u = removal**2, y[:, 1:] - point[0] * y[:, :-1]
        q = u @ removal
        level = (q**2).sum(axis=1, keepdims=True) / (n_periods - 2)
        excess = q**2 - level * overlap.sum(axis=1)
        v = level + excess @ np.linalg.inv(overlap + RIDGE * np.eye(n_periods))
        of_factor = q * (u @ onto[0])[:, None] - (v * onto[0]) @ removal
        of_lag = (y[:, :-1] * q).sum(axis=1) - v @ np.diag(responses.T @ removal)
        return np.column_stack([of_lag, of_factor @ free])

    def means(point):
        return scores(point).mean(axis=0)

    turn = optimize.fsolve(lambda f: means(np.append(persistence, f))[1:], np.zeros(len(free.T)))
    point = np.append(persistence, turn)
    jacobian = optimize.approx_fprime(point, means, 1e-7)
    h = scores(point) @ np.append(1, -np.linalg.solve(jacobian[1:, 1:].T, jacobian[0, 1:]))
    return h.sum() / np.sqrt(
        ((h - h.mean()) ** 2).sum() * n_units**2 / (n_units - 2) / (n_units - 1)
    )


def test_estimate_and_interval_are_where_a_brute_force_z_is_zero_and_critical():
    frame = ShortDynamic(400, 8, (0.4,), slope=0.0, trend=0.3).draw(0)
    res = ife.IFE.from_formula("y ~ L(y) | unit + period | factors(1)", frame).fit(
        feedback="fixed-t"
    )
    lower, upper = res.conf_int().iloc[0]
    assert brute_force_z(frame, res.params.iloc[0]) == pytest.approx(0, abs=1e-4)
    # The ends are interpolated between solutions.
    assert [brute_force_z(frame, lower), brute_force_z(frame, upper)] == pytest.approx(
        [1.96, -1.96], abs=0.02
    )


def test_a_run_that_is_entered_from_below_counts_only_once_it_joins_the_true_one():
    z = np.array([5.0, 1.0, -1.0, -3.0, -1.0, 0.0, 2.0, 6.0, 0.5])
    np.testing.assert_array_equal(least_levels(z, np.linspace(0, 0.8, 9)), np.abs(z))
    levels = least_levels(z, np.linspace(0.6, 1.4, 9))
    np.testing.assert_array_equal(levels, [5, 1, 1, 3, 3, 3, 3, 6, 0.5])


def normal_curve(mean, covariance):
    """What the score test would give if (ρ, θ) had exactly this normal law."""
    z = np.linspace(10, -10, 201)
    slopes = covariance[0] / np.sqrt(covariance[0, 0])
    params = mean - np.outer(z, slopes)
    given = np.tile(covariance - np.outer(slopes, slopes), (len(z), 1, 1))
    return Inversion(ScoreCurve(params[:, 0], z, params, given, 0 * z, (False, False)))


def test_under_a_normal_law_the_inversion_gives_wald_and_fieller():
    mean, covariance = np.array([0.8, 0.3]), np.array([[0.0036, -0.002], [-0.002, 0.01]])
    inversion, matrix = normal_curve(mean, covariance), np.array([[1.0, 0], [0, 1], [2, -1]])
    errors = np.sqrt(np.diag(matrix @ covariance @ matrix.T))
    along = inversion.linear(matrix)
    wald = (matrix @ mean)[:, None] + np.outer(errors, [-1.96, 1.96])
    np.testing.assert_allclose(inversion.intervals(*along, 1.96), wald, atol=1e-5)
    np.testing.assert_allclose(inversion.statistics(*along), matrix @ mean / errors, rtol=1e-5)
    gaps = mean - [0.7, 0.2]
    assert inversion.joint(np.eye(2), mean - gaps) == pytest.approx(
        gaps @ np.linalg.solve(covariance, gaps), rel=1e-5
    )

    numerator = inversion.linear(matrix[1:2])
    for end in inversion.intervals(*numerator, 1.96, np.array([True]))[0]:
        mix = np.array([end, 1.0])  # θ − c(1 − ρ)
        assert abs(mix @ mean - end) / np.sqrt(mix @ covariance @ mix) == pytest.approx(1.96, 1e-4)
    critical = stats.norm.isf(1e-4)
    assert 0.8 + critical * 0.06 > 1
    assert inversion.intervals(*numerator, critical, np.array([True]))[0, 1] == np.inf
