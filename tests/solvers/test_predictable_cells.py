"""Which cells can be predicted, against the ranks of dummy regressions; and many groups' draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from ife.solvers.counterfactual import predictable_cells, untreated_fit
from ife.solvers.counterfactual.predictable_cells import Needs
from ife.solvers.counterfactual.shrinkage import ShrunkImputation
from ife.solvers.counterfactual.untreated_fit import Imputation, Split
from ife.solvers.problem import Problem


def group_columns(n_units, n_groups):
    """A constant and all dummies but one."""
    columns = np.eye(n_groups)[np.arange(n_units) % n_groups]
    columns[:, 0] = 1
    return columns


def in_row_space(cells, factors, loadings):
    """Where a cell's row of the linearised design is a combination of the given cells' rows."""
    n_units, n_periods = cells.shape
    design = np.hstack([np.kron(np.eye(n_units), factors), np.kron(loadings, np.eye(n_periods))])
    unseen = linalg.null_space(design[cells.ravel()])
    return (np.abs(design @ unseen).max(axis=1, initial=0) < 1e-7).reshape(cells.shape)


@pytest.mark.parametrize("n_groups", [1, 4])
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_a_cell_is_free_of_obstacles_if_the_design_determines_it(rank, n_groups):
    rng, n_units, n_periods, n_unlinked = np.random.default_rng(0), 20, 8, 0
    known = np.ones((n_periods, 1)), group_columns(n_units, n_groups)
    problem = Problem(np.zeros((1, n_units, n_periods)), np.ones((n_units, n_periods)), *known)
    for _ in range(15):
        halves = (rng.random((n_units, 1)) < 0.5) == (np.arange(n_periods) < 4)
        cells = (halves | (rng.random((n_units, 1)) < 0.1)) & (rng.random(halves.shape) < 0.95)
        found = predictable_cells.obstacles(problem, cells, np.ones(n_units, bool), Needs(rank))
        factors = np.hstack([rng.normal(size=(n_periods, rank)), known[0]])
        loadings = np.hstack([rng.normal(size=(n_units, rank)), known[1]])
        assert np.array_equal(found == 0, in_row_space(cells & (found == 0), factors, loadings))
        n_unlinked += (found == predictable_cells.Obstacle.UNLINKED).any()
    assert n_unlinked


@pytest.mark.parametrize(
    ("solver", "needs", "penalty"),
    [
        (Imputation, Needs(0), None),
        (Imputation, Needs(1), 1e-3),
        (ShrunkImputation, Needs(0, shrunk=True), 0.01),
    ],
)
def test_draws_by_group_means_are_those_on_the_dummies(solver, needs, penalty, monkeypatch):
    rng, shape = np.random.default_rng(0), (100, 8)
    x, common = rng.normal(size=shape), np.outer(*(2 * rng.normal(size=size) for size in shape))
    known = np.ones((8, 1)), group_columns(100, 20)
    data, weights = np.array([x + common + rng.normal(size=shape), x]), rng.uniform(1, 4, shape)
    training = ~np.outer(np.arange(100) < 30, np.arange(8) > 5)
    problem = Problem(data, weights, *known, weighted=True).with_even_rows(training)
    counts = rng.integers(3, size=(3, 100)) * (np.arange(100) % 20 != 7)

    def refits():
        split = Split.of(problem, training, np.ones(100, bool), needs)
        return solver.fit(split, needs.n_factors, penalty).refit(counts)

    with monkeypatch.context() as patched:
        patched.delattr(Imputation, "resumed")
        fast = refits()
    monkeypatch.setattr(untreated_fit, "MANY_COLUMNS", 1000)
    dense = refits()
    assert fast.converged.all() and not fast.imputable[:, 7].any()
    assert_allclose(fast.params, dense.params, atol=1e-5)
    averaged = fast.imputable & (counts > 0)[:, :, None]
    assert_allclose(fast.gaps[averaged], dense.gaps[averaged], atol=1e-3)
