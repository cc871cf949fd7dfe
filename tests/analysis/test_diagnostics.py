"""The specification tests: their size, power and notes."""

import numpy as np
import pandas as pd
import pytest
from support import fit, model

import ife
from ife.inference.diagnostics import carried_forward
from ife.simulation import SelectedStatic


def test_diagnostics_keep_their_size_and_have_power():
    def rejections(formula, draws, **settings):
        design = SelectedStatic(n_units=60, n_periods=30, missing=0.2, **settings)
        tables = [
            fit(formula, design.draw(seed), additive="joint").diagnostics(seed)
            for seed in range(draws)
        ]
        return sum(table["p_value"] < 0.05 for table in tables) / draws

    fixed, factor = "y ~ x | unit + period", "y ~ x | unit + period | factors(1)"
    assert (rejections(fixed, 50, strength=0) <= 0.16).all()
    assert rejections(fixed, 10)["additive_effects"] >= 0.8
    assert rejections("y ~ 0 | unit + period", 10)["weighted_cd_pooled"] >= 0.8
    assert rejections(factor, 10, rho=0.2)["serial_correlation"] == 1


def test_diagnostics_of_a_dynamic_model(dynamic):
    table = fit("y ~ x1 + L(y) | unit + period", dynamic).diagnostics(reps=19)
    assert table.loc["additive_effects", ["distribution", "p_value"]].tolist() == [
        "bootstrap(19)",
        0.05,
    ]
    table = fit("y ~ x1 + L(y):x1 | unit + period", dynamic).diagnostics()
    assert "Not computed" in table.loc["additive_effects", "note"]


def test_diagnostics_do_not_depend_on_the_fits_options(dynamic):
    built = model("y ~ x1 + L(y) | unit + period | factors(1)", dynamic)
    tables = [built.fit(**options).diagnostics(reps=19) for options in ({}, {"additive": "joint"})]
    pd.testing.assert_frame_equal(*tables)
    assert tables[0].loc["serial_correlation", "p_value"] > 0.05


@pytest.mark.parametrize("terms", ["x1", "x1 + L(y):x1"])
def test_printing_shows_everything_in_80_columns(dynamic, terms):
    table = fit(f"y ~ {terms} | unit + period", dynamic).diagnostics()
    with pd.option_context("display.width", 80, "display.max_columns", 0):
        text = str(table)
    assert isinstance(table, pd.DataFrame) and max(map(len, text.splitlines())) <= 80
    printed = [float(line.split()[-1].lstrip("<")) for line in text.splitlines()[2:6]]
    assert printed == pytest.approx(table["p_value"].tolist(), abs=1e-3, nan_ok=True)
    for words in table.filter(["null", "note"]).to_numpy().ravel():
        assert words in " ".join(text.split())


def test_absurd_numbers_of_draws_are_refused(dynamic):
    with pytest.raises(ife.IFEError, match="too large"):
        fit("y ~ x1 + L(y) | unit + period", dynamic).diagnostics(reps=10**9)


def test_changed_errors_reach_later_periods_through_observed_cells_only():
    mask, changes = np.array([[1, 1, 1, 1], [1, 0, 1, 1]]), np.array([[1.0, 0, 0, 0]] * 2)
    found = carried_forward(changes, mask, np.array([0, 0.5, 0.25]), np.array([0, 1, 2, 4]))
    assert found.tolist() == [[1, 0.5, 0.5, 0.125], [1, 0, 0.25, 0.0625]]


def test_the_scale_of_weights_by_cell_does_not_matter():
    data = SelectedStatic(n_units=30, n_periods=12, missing=0.2).draw()
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data))
    first, second = (
        model("y ~ x | unit + period", data, weights=scale * weights).fit().diagnostics()
        for scale in (1, 1000)
    )
    np.testing.assert_allclose(first["p_value"], second["p_value"], rtol=1e-5)
