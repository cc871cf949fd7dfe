"""Choosing the number of factors."""

import numpy as np
import pytest
from support import assert_same_fit, fit, model

import ife


def test_automatic_number_of_factors():
    data = ife.simulation.Static(60, 30, 0.2).draw()
    results = fit("y ~ x | 0 | factors(auto)", data)
    assert results.n_factors == 2
    assert_same_fit(results, fit("y ~ x | 0 | factors(2)", data))
    assert "number of factors was chosen by" in str(results.summary())
    built = model("y ~ x | 0", data)
    assert built.select_factors(ic_observed=False).max_factors == np.ceil(
        12 * (len(data) / 75 / 100) ** 0.25
    )
    assert "at the bound" in str(built.select_factors(1))
    assert model("y ~ x | 0", data[data["period"] <= 4]).select_factors().max_factors <= 3


def test_spare_factors_that_absorb_the_dynamics_are_not_chosen():
    design = ife.simulation.Autoregressive(0.9, 20, 0.2)
    for seed in range(3):
        results = design.model(design.draw(seed), "y ~ lag1 | 0 | factors(auto)").fit()
        assert results.n_factors == 1 and results.params["lag1"] > 0.8


@pytest.mark.parametrize("seed", range(5))
def test_automatic_count_on_a_small_panel_does_not_run_to_the_bound(seed):
    """In most of these draws the criterion is lowest at the bound, which all but fits the data."""
    design = ife.simulation.Static(40, 12, 0.2)
    results = design.model(design.draw(seed), design.formula.replace("(2)", "(auto)")).fit()
    assert results.n_factors in (1, 2)
