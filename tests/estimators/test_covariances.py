"""Covariances, against other packages and brute force."""

import numpy as np
import pyfixest
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from support import (
    DYNAMIC,
    GROUPED,
    assert_same_fit,
    fit,
    incidental_design,
    model,
    reference,
    residuals,
)

import ife

FIXED = "y ~ x1 + x2 | unit + period"
BARE = pyfixest.ssc(k_adj=False, G_adj=False)
DATA = reference("dynamic")


@pytest.mark.parametrize("weights", [None, "by_unit", "by_cell"])
@pytest.mark.parametrize(
    ("groups", "vcov", "count", "nested"),
    [
        (None, "hetero", 0, 0),
        ("unit", {"CRV1": "unit"}, 50, 50),
        ("region", {"CRV1": "region"}, 26, 50),
        ("group", {"CRV1": "group"}, 31, 0),
        (["region", "group"], {"CRV1": "region+group"}, 26, 50),
    ],
)
def test_fixed_effects_agree_with_pyfixest(weights, groups, vcov, count, nested):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if groups else {}
    results = model(FIXED, GROUPED, weights=weights).fit(**options)
    peer = pyfixest.feols(FIXED, GROUPED, vcov=vcov, weights=weights, ssc=BARE)
    n, df = len(GROUPED), len(GROUPED) - 50 - 19 - 2
    factor = count / (count - 1) * (n - 1) / (df + nested) if groups else n / df
    assert_allclose(results.params, peer.coef(), rtol=1e-6)
    assert_allclose(results.bse, peer.se() * np.sqrt(factor), rtol=1e-6)


def test_nonrobust_agrees_with_linearmodels():
    results = model(FIXED, GROUPED, weights="by_cell").fit(cov_type="nonrobust")
    panel = GROUPED.set_index(["unit", "period"])
    peer = PanelOLS(
        panel["y"],
        panel[["x1", "x2"]],
        weights=panel["by_cell"],
        entity_effects=True,
        time_effects=True,
    ).fit()
    assert results.df_resid == peer.df_resid - 1
    assert_allclose(results.cov_params(), peer.cov * peer.df_resid / results.df_resid, rtol=1e-7)


def test_hac_agrees_with_pyfixest_on_a_balanced_panel():
    data = reference("balanced_long")
    results = fit(FIXED, data, cov_type="HAC", cov_kwds={"maxlags": 3})
    keywords = {"lag": 3, "time_id": "period", "panel_id": "unit"}
    peer = pyfixest.feols(FIXED, data, vcov="NW", vcov_kwargs=keywords, ssc=BARE)
    assert_allclose(results.bse, peer.se() * np.sqrt(640 / results.df_resid), rtol=1e-6)


@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
def test_hac_with_factors_goes_by_calendar_distance(kernel):
    results = fit(
        "y ~ x1 + x2 | 0 | factors(2)",
        GROUPED,
        cov_type="HAC",
        cov_kwds={"maxlags": 2, "kernel": kernel},
    )
    x = residuals(GROUPED[["x1", "x2"]], incidental_design(results, GROUPED))
    distance = np.abs(np.subtract.outer(*[GROUPED["period"].to_numpy()] * 2))
    weights = (
        np.equal.outer(*[GROUPED["unit"].to_numpy()] * 2)
        * (distance <= 2)
        * (1 - distance / 3 * (kernel == "bartlett"))
    )
    influence = np.linalg.solve(x.T @ x, x.T * results.resid.to_numpy())
    assert_allclose(
        results.cov_params(),
        influence @ weights @ influence.T * results.nobs / results.df_resid,
        rtol=1e-7,
    )


@pytest.mark.parametrize(
    "options", [{}, {"additive": "joint", "feedback": "implied"}, {"method": "em"}]
)
def test_switching_the_covariance_needs_no_new_fit(dynamic, options, monkeypatch):
    results = fit(DYNAMIC, dynamic, **options)
    expected = fit(
        DYNAMIC, dynamic, cov_type="cluster", cov_kwds={"groups": ["unit", "period"]}, **options
    )
    for step in ("solve", "refit"):
        monkeypatch.setattr(results.model._estimator, step, lambda *_: pytest.fail("fitted again"))
    for groups in (
        ["unit", "period"],
        dynamic[["unit", "period"]],
        dynamic[["unit", "period"]].to_numpy(),
    ):
        assert_same_fit(results.get_robustcov_results("cluster", groups=groups), expected)
    assert (results.cov_type, expected.cov_type) == ("robust", "cluster")


def test_doubtful_clusters_are_reported():
    with pytest.warns(ife.IFEWarning) as caught:
        results = fit(
            FIXED,
            GROUPED,
            cov_type="cluster",
            cov_kwds={"groups": [GROUPED["unit"] % 2, GROUPED["period"] % 2]},
        )
    assert "only 2 clusters" in str(caught[0].message) and "negative eigenvalues" in str(
        caught[1].message
    )
    assert (np.linalg.eigvalsh(results.cov_params()) > 0).all()
    with pytest.raises(ife.IFEError, match="no cluster"):
        fit(
            FIXED,
            GROUPED,
            cov_type="cluster",
            cov_kwds={"groups": GROUPED["region"].mask(GROUPED["unit"] == 1)},
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC9"}, "Unknown cov_type"),
        ({"cov_kwds": {"groups": "unit"}}, "has no option 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "unti"}}, "Did you mean 'unit'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.ones(len(DATA))}}, "single cluster"),
    ],
)
def test_refused_covariances(options, message):
    with pytest.raises(ife.IFEError, match=message):
        fit(DYNAMIC, DATA, **options)
