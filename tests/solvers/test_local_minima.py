"""Panels whose objective has several minima."""

import numpy as np
import pandas as pd
import pytest
from support import fit, reference

import ife


def test_second_start_escapes_the_minimum_of_a_low_rank_regressor():
    results = fit("y ~ x1 | 0 | factors(1)", reference("levels"))
    assert results.params_uncorrected["x1"] == pytest.approx(1.032, abs=5e-4)
    assert results.ssr == pytest.approx(1343.0, abs=0.05)
    starts = results.check_starts({"mine": [1.0]})
    assert starts.loc["nuclear norm", "x1"] == pytest.approx(2.000, abs=5e-4)
    assert starts.loc["nuclear norm", "ssr"] == pytest.approx(2421.7, abs=0.05)
    assert starts.loc[["nuclear norm", "zero", "mine"], "same_as_reported"].tolist() == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize("n_factors", [0, 1, 2, 3])
@pytest.mark.parametrize("lag", ["", "+ L(log(Emp))"])
def test_short_panel_with_local_minima(third_party, n_factors, lag):
    formula = f"log(Emp) ~ log(Wage) + log(Capital) {lag} | Firm + Year | factors({n_factors})"
    built = ife.IFE.from_formula(formula, pd.read_csv(third_party("EmplUK.csv")))
    for additive in ("project", "joint"):
        results = built.fit(additive=additive)
        assert results.converged
        assert np.isfinite(results.params).all() and (results.bse > 0).all()
