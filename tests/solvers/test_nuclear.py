"""The two nuclear-norm estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import differences, model

from ife import algorithms


@pytest.mark.parametrize("regressors", ["x1 + x2", "x1 + x2 + x1:x2 + I(x1**2)"])
def test_nuclear_norm_minimizing_estimate(holes, regressors):
    built = model(f"y ~ {regressors} | 0", holes)
    found = algorithms.nuclear_norm_minimizing(built).to_numpy()

    def norm(params):
        grid = holes.assign(gap=built.endog - built.exog @ params)
        return np.linalg.norm(
            grid.pivot(index="unit", columns="period", values="gap").fillna(0), "nuc"
        )

    assert_allclose(differences(norm, found, 1e-5), 0, atol=1e-4)


def test_nuclear_norm_regularized_estimate_meets_its_optimality_conditions(holes):
    found = algorithms.nuclear_norm_regularized(model("y ~ x1 + x2 | 0 | factors(2)", holes))
    component = found.component.stack().loc[list(zip(holes["unit"], holes["period"], strict=True))]
    errors = holes["y"] - holes[["x1", "x2"]] @ found.params - component.to_numpy()
    grid = holes.assign(e=errors).pivot(index="unit", columns="period", values="e").fillna(0)
    assert found.converged and found.rank == 2
    assert_allclose(errors @ holes[["x1", "x2"]], 0, atol=1e-6)
    assert np.linalg.norm(grid, 2) == pytest.approx(found.penalty, rel=1e-6)
    inner = (grid * found.component).to_numpy().sum()
    assert inner == pytest.approx(found.penalty * np.linalg.norm(found.component, "nuc"), rel=1e-6)
