"""Every faster route gives the plain route's answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same_fit, fit, model, small_problem

import ife
from ife.simulation import Autoregressive, SelectedStatic, Static
from ife.solvers.grids import components, krylov, products, reduced
from ife.solvers.grids.grams import RowRegression
from ife.solvers.least_squares import compression, dense, descent, newton, starts


def spy(monkeypatch, module, name):
    """Record what a function returns."""
    original, returned = getattr(module, name), []

    def recording(*args, **kwargs):
        returned.append(original(*args, **kwargs))
        return returned[-1]

    monkeypatch.setattr(module, name, recording)
    return returned


def without_shortcuts(monkeypatch):
    solve = newton.solve
    monkeypatch.setattr(newton, "solve", lambda *args: solve(*args[:5], shortcuts=False))


def assert_same_answer(fast, plain):
    assert (np.abs(fast.params - plain.params) < 1e-4 * plain.bse).all()
    assert_allclose(fast.bse, plain.bse, rtol=1e-5)
    assert_allclose(fast.fittedvalues, plain.fittedvalues, atol=1e-3)


@pytest.mark.parametrize(
    ("design", "effects", "options", "route"),
    [
        (Static(300, 30), "0", {}, "compressed"),
        (Static(30, 300), "unit + period", {"additive": "joint"}, "compressed"),
        (Static(240, 96, 0.4), "0", {}, "sweep_stages"),
        (Static(600, 160, 0.2, 2), "unit + period", {}, "sweep_stages"),
        (Static(200, 120, 0.2, 1), "0", {}, "sweep_stages"),
        (Autoregressive(0.9, 80, 0.4, 200), "0", {}, "sweep_stages"),
        (Static(3000, 24, 0.2), "0", {}, "pilot_sample"),
        (Static(3000, 24, 0.2), "unit + period", {"additive": "joint"}, "pilot_sample"),
    ],
)
def test_shortcuts_of_the_default_solver(monkeypatch, design, effects, options, route):
    monkeypatch.setattr(compression, "PILOT_CELLS", 27_000 if route == "pilot_sample" else 10**9)
    built = model(design.formula.replace("| 0 |", f"| {effects} |"), design.draw())
    taken = spy(monkeypatch, newton, route)
    fast = built.fit(**options)
    assert any(result is not None for result in taken)
    without_shortcuts(monkeypatch)
    assert_same_answer(fast, built.fit(**options))


@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_shortcuts_keep_the_lower_of_two_minima(monkeypatch, missing):
    rng, shape = np.random.default_rng(0), (3000, 20)
    common = np.outer(rng.normal(1, 0.3, shape[0]), 100 + rng.normal(size=shape[1]))
    x = 0.5 * common + rng.normal(size=shape)
    unit, period = np.nonzero(rng.random(shape) >= missing)
    y = x + 0.5 * common + rng.normal(size=shape)
    built = ife.IFE(y[unit, period], x[unit, period], unit, period, 1)
    monkeypatch.setattr(compression, "PILOT_CELLS", 15_000)
    fast = built.fit()
    assert fast.params.iloc[0] == pytest.approx(1, abs=0.02)
    without_shortcuts(monkeypatch)
    assert_same_answer(fast, built.fit())


@pytest.mark.parametrize("additive", ["project", "joint"])
def test_matrix_free_steps_equal_dense_ones(monkeypatch, additive):
    built = model(SelectedStatic().formula, SelectedStatic().draw())
    monkeypatch.setattr(descent, "TYPICAL_PRODUCTS", 10**9)
    formed_at_once = built.fit(additive=additive)
    monkeypatch.setattr(dense, "MOST_ENTRIES", 0)
    assert_same_answer(built.fit(additive=additive), formed_at_once)
    monkeypatch.setattr(descent, "TYPICAL_PRODUCTS", 0)
    monkeypatch.setattr(reduced, "LARGEST_DENSE", 0)
    formed = spy(monkeypatch, reduced.Coupling, "gram")
    assert_same_answer(built.fit(additive=additive), formed_at_once)
    assert not formed


@pytest.mark.parametrize("effects", ["0", "unit + period"])
def test_compressing_the_complete_units_of_an_unbalanced_panel(monkeypatch, effects):
    monkeypatch.setattr(compression, "LEAST_KEPT_CELLS", 0)
    built = model(f"y ~ x | {effects} | factors(3)", Static(400, 16, 0.2, 3).draw())
    taken = spy(monkeypatch, newton, "compressed")
    fast = built.fit(additive="joint")
    assert taken[0].n_observed == fast.nobs and len(taken[0].weights) < fast.n_units / 2
    without_shortcuts(monkeypatch)
    assert_same_answer(fast, built.fit(additive="joint"))


@pytest.mark.parametrize(("scale", "dtype"), [(1, "float32"), (1e-6, "float32"), (1e18, "float64")])
def test_single_precision_products_do_not_move_the_minimum(monkeypatch, scale, dtype):
    problem = small_problem((200, 110))
    problem = problem.with_data(problem.data * scale)
    used = spy(monkeypatch, reduced.Coupling, "in_single_precision")
    fast = newton.solve(problem, 3, penalty=0.0)
    assert {np.dtype(coupling.dtype).name for coupling in used} == {dtype}
    monkeypatch.setattr(reduced, "LEAST_SINGLE", np.inf)
    assert_allclose(fast.params, newton.solve(problem, 3, penalty=0.0).params, atol=1e-10)


def test_one_lanczos_basis_serves_every_shift():
    rng, products = np.random.default_rng(0), []
    vectors, target = np.linalg.qr(rng.normal(size=(60, 60)))[0], rng.normal(size=60)
    matrix = vectors * np.linspace(-0.1, 1, 60) @ vectors.T
    systems = krylov.ShiftedSystems(lambda rows: products.append(1) or rows @ matrix, target)
    assert systems.solve(0.0, 1e-10, 200)[1] is None
    assert systems.solve(0.2, 1e-10, 3)[1] is False
    counts = []
    for shift in (0.2, 1.0):
        found, verdict = systems.solve(shift, 1e-10, 200)
        assert verdict
        assert_allclose(found, np.linalg.solve(matrix + shift * np.eye(60), target), atol=1e-8)
        counts.append(len(products))
    assert counts[0] == counts[1]


def test_blocks_and_shared_patterns(monkeypatch):
    data = SelectedStatic().draw()
    plain = fit(SelectedStatic().formula, data, additive="joint", bandwidth=2)
    monkeypatch.setattr(products, "BLOCK_CELLS", 1000)
    monkeypatch.setattr(reduced, "BLOCK_ENTRIES", 5000)
    shared = spy(monkeypatch, products.SharedRows, "times")
    assert_same_fit(fit(SelectedStatic().formula, data, additive="joint", bandwidth=2), plain, 1e-9)
    assert shared


def test_lanczos_vectors_and_a_start_from_some_columns(monkeypatch):
    built = model(Static().formula, Static(100, 60, 0.2).draw())
    plain = built.fit()
    monkeypatch.setattr(components, "LARGEST_GRAM", 10)
    monkeypatch.setattr(starts, "MOST_COLUMNS", 20)
    lanczos = spy(monkeypatch, components, "eigsh")
    assert_same_answer(built.fit(), plain)
    assert lanczos


@pytest.mark.parametrize("n_free", [0, 2])
def test_the_product_through_cached_cells_is_the_formed_one(n_free):
    rng = np.random.default_rng(0)
    mask = np.repeat(rng.random((20, 120)) > 0.2, 15, axis=0)
    shared = products.shared_rows(mask)
    units = RowRegression(1.0 * mask, rng.normal(size=(120, 3)), shared)
    assert_allclose(units.roots, RowRegression(1.0 * mask, units.basis).roots, atol=1e-14)
    periods = units.other_side(rng.normal(size=(300, 4)))
    coupling = reduced.Coupling(units, periods, rng.normal(size=mask.shape) * mask, n_free)
    single, vector = coupling.in_single_precision(), rng.normal(size=(1, coupling.size))
    assert shared and single._cell_by_cell
    assert_allclose(single.there_and_back(vector), vector @ coupling.gram(), atol=1e-5)
