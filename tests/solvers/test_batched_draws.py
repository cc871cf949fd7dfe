"""Draws that are fitted together, against the general solver on the resampled panel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ife.solvers.counterfactual import batched_draws, predictable_cells
from ife.solvers.counterfactual.predictable_cells import Needs, Obstacle
from ife.solvers.counterfactual.shrinkage import ShrunkImputation
from ife.solvers.counterfactual.untreated_fit import Imputation, Split
from ife.solvers.problem import Problem

N, T = 36, 12
ONES = np.ones((T, 1)), np.ones((N, 1))
KNOWN = {
    "two-way": ONES,
    "none": (np.empty((T, 0)), np.empty((N, 0))),
    "trends and regions": (np.vander(np.arange(T) / T, 2), np.eye(2)[np.arange(N) % 2]),
}


def panel(known, weighted=False):
    rng = np.random.default_rng(0)
    common = 2 * rng.normal(size=(N, 2)) @ rng.normal(size=(2, T))
    x = rng.normal(size=(N, T)) + 0.3 * common
    weights = rng.uniform(0.5, 2, (N, T)) if weighted else np.ones((N, T))
    problem = Problem(
        np.array([x + common + rng.normal(size=(N, T)), x]), weights, *known, weighted
    )
    return problem, ~((np.arange(N) < 10)[:, None] & (np.arange(T) >= 9))


def imputed(problem, training, rule):
    needs, penalty = rule
    split = Split.of(problem, training, np.ones(N, bool), needs)
    return (ShrunkImputation if needs.shrunk else Imputation).fit(split, needs.n_factors, penalty)


@pytest.mark.parametrize(("known", "weighted"), list(zip(KNOWN, [False, True, True], strict=True)))
@pytest.mark.parametrize(
    ("rule", "route"),
    [
        ((Needs(0), None), "batched"),
        ((Needs(0), None), "general"),
        ((Needs(2), 0.0), "batched"),
        ((Needs(2), 0.0), "general"),
        ((Needs(0, shrunk=True), 0.02), "its own"),
    ],
)
def test_a_draw_is_a_fit_to_the_resampled_panel(rule, known, weighted, route, monkeypatch):
    problem, training = panel(KNOWN[known], weighted)
    if route == "general":
        monkeypatch.setattr(batched_draws, "ROUND", 0)
    else:
        monkeypatch.delattr(Imputation, "resumed")
    draws = np.random.default_rng(1).integers(N, size=(2, N))
    counts = np.array([np.bincount(units, minlength=N) for units in draws])
    refits = imputed(problem, training, rule).refit(counts)
    assert refits.converged.all()
    for at, units in enumerate(draws):
        rows = problem.data[:, units], problem.weights[units]
        drawn = Problem(*rows, problem.known_factors, problem.known_loadings[units], weighted)
        expected = imputed(drawn, training[units], rule)
        assert_allclose(refits.params[at], expected.params, atol=1e-5)
        assert_allclose(refits.gaps[at, units], expected.gaps, atol=1e-3)


def test_the_full_sample_as_a_draw_stays_at_the_penalised_minimum():
    problem, training = panel(ONES, weighted=True)
    whole = imputed(problem, training, (Needs(2), 0.05))
    assert_allclose(whole.refit(np.ones((1, N))).gaps[0], whole.gaps, atol=1e-5)
    assert np.abs(whole.gaps - imputed(problem, training, (Needs(2), 0.0)).gaps).max() > 0.1


def test_a_draw_that_loses_a_periods_controls_does_not_impute_it():
    problem, training = panel(ONES)
    training[:-2, -1] = False
    counts = np.ones((2, N))
    counts[1, -2:] = 0
    imputable = imputed(problem, training, (Needs(0), None)).refit(counts).imputable
    assert imputable[0].all() and imputable[1, :, :-1].all() and not imputable[1, :, -1].any()


def test_a_region_without_controls_is_not_imputed():
    problem, training = panel(KNOWN["trends and regions"])
    training[::2, -1] = False
    found = predictable_cells.obstacles(problem, training, np.ones(N, bool), Needs(1))
    assert (found[::2, -1] == Obstacle.THIN_PERIOD).all() and np.count_nonzero(found) == N // 2
