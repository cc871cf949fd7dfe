"""Weighted fits, against repeated units and brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    GROUPED,
    STATIC,
    assert_same_fit,
    fit,
    incidental_design,
    model,
    reference,
    residuals,
)

import ife

FIXED = "y ~ x1 + x2 | unit + period"


@pytest.mark.parametrize("options", [{}, {"additive": "joint"}, {"method": "em"}])
def test_whole_weights_by_unit_are_repeated_units(options):
    repeated = GROUPED.loc[GROUPED.index.repeat(GROUPED["by_unit"])]
    repeated = repeated.assign(unit=repeated["unit"] + 100 * repeated.groupby(level=0).cumcount())
    options = options if "method" in options else options | {"penalty": 1e-3}
    weighted, expected = (
        model(STATIC, GROUPED, weights="by_unit").fit(**options),
        fit(STATIC, repeated, **options),
    )
    tolerance = 1e-3 if "method" in options else 1e-6  # BFGS stops early
    assert_allclose(weighted.params_uncorrected, expected.params_uncorrected, rtol=tolerance)
    assert weighted.ssr == pytest.approx(expected.ssr, rel=tolerance)


def test_weights_by_cell_are_weighted_least_squares():
    results = model(STATIC, GROUPED, weights="by_cell").fit(
        additive="joint", penalty=0, debias=False
    )
    ones, weights = [np.ones(len(GROUPED))], GROUPED["by_cell"].to_numpy()
    x = residuals(GROUPED[["x1", "x2"]], incidental_design(results, GROUPED, ones, ones), weights)
    influence = np.linalg.solve(x.T * weights @ x, x.T * weights)
    assert_allclose(results.params, influence @ GROUPED["y"], rtol=1e-6)
    expected = (
        (influence * results.resid.to_numpy() ** 2) @ influence.T * results.nobs / results.df_resid
    )
    assert_allclose(results.cov_params(), expected, rtol=1e-5)


def test_correction_with_weights_by_cell_joins_the_unweighted_one():
    """On a balanced panel it is the paper's, and on any panel it is xi="exact"."""
    for data, options in ((reference("balanced_long"), {}), (GROUPED, {"xi": "exact"})):
        nearly_equal = 5 + 1e-8 * np.arange(len(data))
        weighted = model(STATIC, data, weights=nearly_equal).fit(bandwidth=2)
        assert_allclose(
            weighted.bias_terms, fit(STATIC, data, bandwidth=2, **options).bias_terms, rtol=1e-3
        )


def test_weights_may_have_any_scale_and_zeros():
    for name in ("by_unit", "by_cell"):
        scaled = model(STATIC, GROUPED, weights=1e9 * GROUPED[name]).fit(bandwidth=2)
        assert_same_fit(scaled, model(STATIC, GROUPED, weights=name).fit(bandwidth=2), 1e-6)
    assert model(STATIC, GROUPED, weights=GROUPED.index >= 5).fit().dropped.to_dict() == {
        "zero weight": 5
    }
    with pytest.raises(ife.IFEError, match="vary within units"):
        model(STATIC, GROUPED, weights="by_cell").fit("em")


def test_weights_do_not_inflate_the_number_of_factors():
    uneven = np.random.default_rng(0).lognormal(size=len(GROUPED))
    counts = [model(FIXED, GROUPED, weights=w).select_factors(4).counts for w in (None, uneven)]
    assert counts[0].equals(counts[1])
