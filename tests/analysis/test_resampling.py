from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import DYNAMIC, fit, model, reference

import ife
from ife.inputs.prepared import Prepared

DATA = reference("dynamic")
RESULTS = fit(DYNAMIC, DATA)


def test_a_bootstrap_draw_is_a_fit_on_drawn_units():
    drawn = np.random.default_rng([4, 1]).integers(50, size=50) + 1
    panel = pd.concat(DATA[DATA["unit"] == unit].assign(unit=at) for at, unit in enumerate(drawn))
    assert_allclose(
        RESULTS.bootstrap(2, seed=4).draws.loc[1], fit(DYNAMIC, panel).params, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("formula", "options", "keep"),
    [
        (DYNAMIC, {}, "unit > 0"),
        (DYNAMIC, {"procedure": "robust"}, "unit > 0"),
        (DYNAMIC, {"xi": "local"}, "unit <= 14"),
        ("y ~ x1 | unit[period] + period | factors(2)", {"procedure": "robust"}, "unit > 0"),
        ("y ~ x1 | 1 | factors(1)", {"debias": ("b2", "b3", "serial")}, "unit > 0"),
        ("y ~ x1 + L(y) | unit + period", {"feedback": "implied"}, "unit > 0"),
    ],
)
@pytest.mark.parametrize("weights", [None, "size"])
def test_a_weight_in_place_of_copies_gives_the_same_draw(
    monkeypatch, formula, options, keep, weights
):
    data = DATA.query(keep).assign(size=lambda frame: 1 + frame["unit"] % 3)
    results, made, with_copies = (
        model(formula, data, weights=weights).fit(**options),
        [],
        Prepared.with_copies,
    )
    monkeypatch.setattr(
        Prepared, "with_copies", lambda *a: made.append(with_copies(*a)) or made[-1]
    )
    weighted = results.bootstrap(3).draws
    assert any(made)
    monkeypatch.setattr(Prepared, "with_copies", lambda *_: None)
    assert_allclose(weighted, results.bootstrap(3).draws, rtol=1e-7)


def test_bootstrap_errors_and_intervals():
    results = fit("y ~ x1 + L(y) | unit + period", DATA, cov_type="cluster")
    found = results.bootstrap(399)
    # 399 draws give a standard error to about 3.5%.
    assert_allclose(found.bse, results.bse, rtol=0.12)
    effects = found.draws["x1"] / (1 - found.draws["L(y,1)"])
    row = found.long_run("x1").loc["long_run"]
    assert_allclose(row[["ci_lower", "ci_upper"]], np.sort(effects)[[9, 389]])
    assert row["estimate"] == pytest.approx(results.long_run("x1").loc["long_run", "estimate"])
    assert_allclose(found.conf_int().loc["x1"], np.sort(found.draws["x1"])[[9, 389]])
    assert "399 draws" in str(found)


def test_results_depend_on_the_seed_and_not_on_the_workers():
    serial = RESULTS.bootstrap(24, seed=1).draws, RESULTS.jackknife(3, seed=1).halves
    parallel = (
        RESULTS.bootstrap(24, seed=1, n_jobs=2).draws,
        RESULTS.jackknife(3, seed=1, n_jobs=2).halves,
    )
    reseeded = RESULTS.bootstrap(24, seed=2).draws, RESULTS.jackknife(3, seed=2).halves
    for one, same, other in zip(serial, parallel, reseeded, strict=True):
        pd.testing.assert_frame_equal(one, same, check_exact=True)
        assert not one.equals(other)


def test_failed_draws_are_reported():
    results = fit(
        "y ~ x1 + rare | unit + period", DATA.assign(rare=(DATA["unit"] == 1) * DATA["period"])
    )
    with pytest.warns(ife.IFEWarning, match="draws failed.*lost its variation"):
        found = results.bootstrap(30)
    assert 0 < found.n_failed == 30 - len(found.draws)
    with (
        pytest.warns(ife.IFEWarning, match="half panels failed"),
        pytest.raises(ife.IFEError, match="halve the units"),
    ):
        results.jackknife(2)


def test_jackknife_on_a_balanced_panel_is_the_usual_formula():
    data, formula = reference("balanced_long"), "y ~ x1 + x2 | unit | factors(1)"
    results = fit(formula, data)
    found, first = results.jackknife(1, seed=3), np.random.default_rng([3, 1]).permutation(16) < 8
    splits = [data["period"] <= 20, first[data["unit"] - 1]]
    start = {"start_params": results.params_uncorrected, "debias": False}
    halves = [
        model(formula, data, subset=rows == side).fit(**start).params
        for rows in splits
        for side in (0, 1)
    ]
    assert_allclose(found.params, 3 * results.params_uncorrected - sum(halves) / 2, rtol=1e-6)
    assert_allclose(found.bse, results.bse)


def test_jackknife_removes_the_nickell_bias_of_an_unbalanced_panel():
    design = ife.simulation.Autoregressive(0.3, 20, 0.4, n_bar=3000, additive=True, strength=0)
    found = fit("y ~ lag1 | unit + period", design.draw()).jackknife(1)
    assert found.params_uncorrected["lag1"] < 0.245
    assert found.params["lag1"] == pytest.approx(0.3, abs=0.015)


def test_bootstrap_draws_the_fit_s_clusters():
    rng = np.random.default_rng(0)
    data = ife.simulation.Persistent(60, 24, 0, missing=0, clusters=(3,) * 20).draw()
    policy, shock = rng.normal(size=(2, 20, 24))[:, data["cluster"], data["period"] - 1]
    data = data.assign(policy=policy, y=2 * shock + rng.normal(size=len(data)))
    formula, options = "y ~ policy | unit + period", {"groups": "cluster"}
    found = fit(formula, data, cov_type="cluster", cov_kwds=options)
    draws = found.bootstrap(199)
    assert draws.bse.item() == pytest.approx(found.bse.item(), rel=0.15)
    assert found.bse.item() > 1.4 * fit(formula, data).bse.item() and "20 clusters" in str(draws)
    with pytest.warns(ife.IFEWarning, match="ignores dependence within 'period'"):
        found.get_robustcov_results("cluster", groups="period").bootstrap(3)


def test_absurd_counts_are_refused_at_once():
    found = fit("y ~ x1 + L(y) | unit + period", reference("dynamic"))
    for call in (found.bootstrap, found.jackknife, partial(found.impulse_response, "x1")):
        with pytest.raises(ife.IFEError, match="too large"):
            call(10**9)
