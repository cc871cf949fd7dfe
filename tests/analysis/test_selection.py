"""Choosing the number of factors."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, fit, model

import ife
from ife.estimators.counting.search import Gain, choose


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
    built = design.model(design.draw(seed), design.formula.replace("(2)", "(ic_observed)"))
    assert built.fit().n_factors in (1, 2)
    assert built.select_factors().counts["ic_whitened"] <= 2


@pytest.mark.parametrize("truth", range(4))
def test_persistent_errors_are_not_counted_as_factors(truth):
    design = ife.simulation.Persistent(50, 25, truth, 0.9)
    formula = "y ~ x | unit + period | factors(auto)"
    assert fit(formula, design.draw(), procedure="robust").n_factors == truth


@pytest.mark.filterwarnings("ignore:ic_observed chose its upper bound")
def test_any_criterion_can_be_named():
    data = ife.simulation.Persistent(50, 25, 1, 0.9, missing=0).draw()
    counts = model("y ~ x | unit + period", data).select_factors().counts
    assert counts["ic_observed"] > counts["ic_whitened"] == 1
    for name in ("er", "ic_observed", "ic_whitened"):
        found = fit(f"y ~ x | unit + period | factors({name})", data)
        assert found.n_factors == counts[name] and f"chosen by {name}" in str(found.summary())


@pytest.mark.parametrize(
    ("gains", "count"),
    [
        ([0.9], 0),
        ([5, 4, 1], 2),
        ([5, 1.5, 1], 2),  # a weak factor, and then noise
        ([5, 2, 2, 2, 1], 1),  # gains that fade too slowly
        ([5, 1.5, 1, 2], 1),
        ([2, 3.5, 2, 2], 0),
        ([2.5, 4, 1], 2),
        ([9] * 9, 4),
    ],
)
def test_the_whitened_rule(gains, count):
    assert (
        choose((Gain(net=gain / 4 - 0.75, over_noise=gain) for gain in gains), 4).n_factors == count
    )


def test_a_short_panel_keeps_its_degrees_of_freedom(third_party):
    formula = "log(Emp) ~ L(log(Emp),1:2) + log(Wage) + log(Capital) | Firm + Year | factors(auto)"
    built = ife.IFE.from_formula(formula, pd.read_csv(third_party("EmplUK.csv")))
    found = built.fit()
    assert found.df_resid >= found.nobs / 2


def test_a_count_at_its_bound_is_noted():
    data = ife.simulation.Persistent(200, 8, 6, missing=0).draw()
    with pytest.warns(ife.IFEWarning, match="upper bound"):
        found = fit("y ~ x | unit + period | factors(auto)", data, procedure="robust")
    assert found.df_resid >= found.nobs / 2 and "upper bound" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("house", "log(price) ~ log(income) | state + year"),
        ("rd", "lny ~ lnl + lnk + lnrd | id + year"),
        ("produc", "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp | state + year"),
        ("turnout", "y ~ D + x1 + x2 | unit + period"),
    ],
)
def test_the_count_is_interior_on_real_panels(third_party, name, formula):
    data = pd.read_csv(third_party(f"{name}.csv"))
    found = ife.IFE.from_formula(f"{formula} | factors(auto)", data).fit(procedure="robust")
    assert 1 <= found.n_factors <= 3 and "upper bound" not in str(found.summary())
