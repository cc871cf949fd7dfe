"""The specification tests: their size, power and notes."""

import pandas as pd
from support import fit, model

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
