"""Plots draw the fit's numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import DYNAMIC, fit, reference

import ife

DATA = reference("dynamic")
FIXED, FACTOR = fit("y ~ x1 + L(y) | unit + period", DATA), fit(DYNAMIC, DATA)


def test_plots_draw_the_numbers_on_the_given_axes():
    selection, bandwidths = FACTOR.model.select_factors(3), FACTOR.bandwidth_sensitivity(range(3))
    counts = FACTOR.factor_sensitivity([0, 1])
    for draw, axis, expected in [
        (FACTOR.plot_factors, 1, FACTOR.factors["factor1"]),
        (FACTOR.plot_loadings, 1, np.sort(FACTOR.loadings["factor1"])),
        (FACTOR.plot_coefficients, 0, FACTOR.params),
        (
            lambda ax: FACTOR.plot_impulse_response("x1", 5, ax),
            1,
            FACTOR.impulse_response("x1", 5)["estimate"],
        ),
        (selection.plot, 1, selection.spectrum["observed"][:10]),
        (lambda ax: bandwidths.plot(ax=ax), 1, bandwidths.frame["long_run(x1)"]),
        (lambda ax: counts.plot("x1", ax), 1, counts.frame["x1"]),
    ]:
        figure, ax = plt.subplots()
        assert draw(ax) is ax
        assert_allclose(ax.lines[0].get_data()[axis], expected)
        figure.canvas.draw()
    assert FACTOR.plot_missing().images[0].get_array().sum() == FACTOR.nobs
    assert len(bandwidths.plot(["x1", "persistence"])) == 2
    with pytest.raises(ife.IFEError, match="no factors"):
        FIXED.plot_factors()
    plt.close("all")
