"""Regressors that cannot be told from the factors."""

import numpy as np
import pytest
from support import fit, reference

import ife

DATA = reference("dynamic")


@pytest.mark.parametrize("same_factor", [False, True])
def test_regressor_that_the_factors_all_but_absorb(same_factor):
    rng = np.random.default_rng(0)
    loadings, (factor, other) = (
        rng.normal(1, 1, 51)[DATA["unit"]],
        rng.normal(size=(2, 26))[:, DATA["period"]],
    )
    x = loadings * (factor if same_factor else other) + 1e-3 * rng.normal(size=len(DATA))
    data = DATA.assign(x=x, y=x + 20 * loadings * factor + rng.normal(size=len(DATA)))
    with pytest.warns(ife.IFEWarning, match="all but absorb 'x'"):
        fit("y ~ x | 0 | factors(1)", data)
