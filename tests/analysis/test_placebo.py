"""Dealing a regressor's paths out to other units."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import fit

import ife
from ife.analysis.placebo import deal
from ife.simulation import Persistent

DATA = Persistent(30, 14, 1, 0.8, clusters=(3,) * 10).draw()


@pytest.mark.parametrize("factors", [1, "auto"])
def test_a_draw_is_the_same_procedure_on_dealt_paths(factors):
    formula = f"y ~ x + I(x**2) + z | unit + period | factors({factors})"
    data = DATA.assign(z=np.cos(np.arange(len(DATA))))
    found = fit(formula, data, procedure="robust").placebo("x", 2, seed=3)
    paths = data.pivot(index="unit", columns="period", values="x").ffill(axis=1).bfill(axis=1)
    donors = deal(np.arange(30), np.random.default_rng([3, 1]))
    dealt = data.assign(x=paths.to_numpy()[donors[data["unit"] - 1], data["period"] - 1])
    expected = fit(formula, dealt, procedure="robust")
    assert_allclose(
        found.draws.loc[1, ["estimate", "std_err", "p_value"]],
        [expected.params["x"], expected.bse["x"], expected.pvalues["x"]],
        rtol=1e-4,
    )


def test_clusters_are_dealt_whole():
    clusters = np.array([2, 0, 0, 1, 2, 2, 3, 3])
    for seed in range(5):
        pairs = set(
            zip(clusters, clusters[deal(clusters, np.random.default_rng(seed))], strict=True)
        )
        assert sorted(a for a, _ in pairs) == sorted(b for _, b in pairs) == [0, 1, 2, 3]
    found = fit("y ~ x | unit + period", DATA, procedure="robust", cov_kwds={"groups": "cluster"})
    assert "among 10 clusters" in str(found.placebo("x", 3))


def test_size_exposes_a_covariance_that_ignores_serial_correlation():
    data = Persistent(40, 30, 0, 0.9, missing=0).draw()
    naive, sound = (
        fit("y ~ x | unit + period", data, procedure=procedure).placebo("x", 99)
        for procedure in ("paper", "robust")
    )
    assert naive.size > 0.25 and sound.size < 0.12
    assert sound.pvalue == 0.01
    assert [line.get_xdata()[0] for line in sound.plot().lines[1:]] == [sound.statistic]
    plt.close("all")


def test_draws_depend_on_the_seed_alone():
    found = fit("y ~ x | unit + period", DATA)
    pd.testing.assert_frame_equal(
        found.placebo("x", 12).draws, found.placebo("x", 12, n_jobs=2).draws
    )
    assert not found.placebo("x", 3, seed=1).draws.equals(found.placebo("x", 3).draws)


def test_what_cannot_be_dealt_is_refused():
    data = DATA.assign(common=np.cos(DATA["period"])).groupby("unit").filter(lambda g: len(g) == 14)
    found = fit("y ~ common + L(y) | unit", data)
    for name, reps, message in [
        ("L(y)", 5, "built from the outcome"),
        ("common", 5, "same path"),
        ("common", 10**9, "too large"),
    ]:
        with pytest.raises(ife.IFEError, match=message):
            found.placebo(name, reps)


def test_seeded_draws_of_a_clustered_fit_ignore_the_order_of_the_rows():
    options = {"procedure": "robust", "cov_kwds": {"groups": "cluster"}}
    first, second = (
        fit("y ~ x | unit + period", rows, **options) for rows in (DATA, DATA.iloc[::-1])
    )
    assert_allclose(first.placebo("x", 3).draws, second.placebo("x", 3).draws, rtol=1e-6)
    assert_allclose(first.bootstrap(3).draws, second.bootstrap(3).draws, rtol=1e-6)


def test_regressors_that_cannot_be_dealt_alone():
    with pytest.raises(ife.IFEError, match="both 'x' and the outcome"):
        fit("y ~ x + L(y) + x:L(y) | unit + period", DATA).placebo("x")
    a, b, c, d = np.random.default_rng(0).normal(size=(4, len(DATA)))
    data = DATA.assign(z1=a, z2=b, w1=a + c, w2=b + d)
    found = ife.IFEIV.from_formula("y ~ [w1 + w2 ~ z1 + z2] | unit + period", data).fit()
    with pytest.raises(ife.IFEError, match="other endogenous"):
        found.placebo("w1")
