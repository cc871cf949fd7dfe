"""The simulated stand-in for the democracy panel."""

import numpy as np
import pandas as pd

import ife


def test_simulated_panel_is_seeded_and_its_truth_is_recovered():
    data = ife.datasets.simulate_panel(400, 40, seed=3)
    pd.testing.assert_frame_equal(data, ife.datasets.simulate_panel(400, 40, seed=3))
    assert not data.equals(ife.datasets.simulate_panel(400, 40, seed=4))
    assert 0.15 < 1 - len(data) / 16_000 < 0.25
    model = ife.IFE.from_formula("y ~ D + L(y,1:2) | country + year | factors(1)", data)
    results = model.fit(additive="joint", feedback="implied")
    truth = pd.Series(data.attrs["truth"])[results.params.index]
    assert (np.abs(results.params - truth) < 3 * results.bse).all()
