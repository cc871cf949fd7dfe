"""`factors(auto)` in every model."""

import re
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ife
from ife.simulation.counted import Counted, Kind

pytestmark = pytest.mark.filterwarnings("ignore::ife.IFEWarning")
DRAWS = {"linear": {}, "treatment": {"cov_type": "bootstrap", "reps": 30}}


def quick(design, frame, formula=None, **options):
    if design.kind == "treatment":
        options = {"cov_type": "none", **options}
    return design.model(frame, formula).fit(**options)


def printed_bound(results):
    return int(re.search(r"from\s+0\s+to\s+(\d+)", str(results.summary()))[1])


@pytest.mark.parametrize("kind", get_args(Kind))
@pytest.mark.parametrize("n_periods", [4, 6])
def test_a_short_panel_without_factors_gets_none_and_no_note_on_the_count(kind, n_periods):
    design = Counted(kind, 120, n_periods, strained=n_periods == 6)
    fits = [quick(design, design.draw(seed)) for seed in range(3)]
    assert [found.n_factors for found in fits] == [0, 0, 0]
    assert not any("count" in code for found in fits for code in found.note_codes)


@pytest.mark.parametrize("kind", ["linear", "iv", "treatment", "poisson"])
def test_the_count_ignores_the_seed_the_order_the_labels_and_the_units(kind):
    design = Counted(kind, 100, 12, 2)
    frame = design.draw()
    other = frame.sample(frac=1, random_state=0).assign(unit=lambda f: f["unit"] * 37 % 101)
    one, two = quick(design, frame), quick(design, other.assign(y=other["y"] * 1e3), seed=5)
    assert one.n_factors == two.n_factors == 2 <= printed_bound(one)
    if kind == "treatment":
        assert_allclose(
            two.cross_validation["mspe"][:3], 1e6 * one.cross_validation["mspe"][:3], 1e-3
        )


def test_each_unit_is_predicted_without_its_own_later_cells():
    design = Counted("treatment", 8, 10)
    frame = design.draw().assign(D=lambda f: 1 * ((f["unit"] == 1) & (f["period"] == 10)))
    model = ife.IFECT.from_formula(
        "y ~ 1 | unit | factors(auto)", frame, treatment="D", time="period"
    )
    found = model.fit(cov_type="none").cross_validation
    errors = []
    for _, rows in frame.query("D == 0").groupby("unit"):
        y = rows["y"].to_numpy()
        cuts = np.clip(np.round(len(y) * np.array([0.5, 0.6, 0.7, 0.8])), 4, len(y) - 2).astype(int)
        errors.append(np.mean(np.hstack([y[k + 1 : k + 4] - y[:k].mean() for k in cuts]) ** 2))
    assert_allclose(
        found.loc[0, ["mspe", "std_err"]].tolist(), [np.mean(errors), pd.Series(errors).sem()]
    )


def test_a_likelihood_stops_at_the_bound_that_it_prints():
    rng, cells = np.random.default_rng(0), np.indices((200, 7)).reshape(2, -1)
    factors = np.linalg.qr(rng.normal(size=(7, 4))).Q * [2, 0.8, 0.3, 0.1]
    x, common = rng.normal(size=1400), (rng.normal(size=(200, 4)) @ factors.T).ravel()
    found = ife.IFEGLM(
        rng.poisson(np.exp(9 + common)), x, *cells, "auto", "both", family="poisson"
    ).fit()
    assert found.n_factors == printed_bound(found) == 2 and "count_at_bound" in found.note_codes


def test_a_count_without_a_maximum_is_lowered():
    design = Counted("logit", 500, 10, 1)
    found = quick(design, design.draw())
    assert found.n_factors == 0 and not found.separated and "count_lowered" in found.note_codes


def test_a_small_binary_panel_is_noted():
    design = ife.simulation.Nonlinear("logit", 40, 30)
    assert "small_binary_panel" in design.model(design.draw()).fit().note_codes
    assert not design.model(design.draw(), "y ~ x + D | unit + period").fit().notes


@pytest.mark.parametrize("kind", ["linear", "treatment", "poisson"])
@pytest.mark.parametrize("shape", [(40, 2), (4, 3), (4, 30)])
def test_auto_answers_where_no_factors_do(kind, shape):
    design = Counted(kind, *shape)
    frame = design.draw(1)
    frame["D"] = 1 * ((frame["unit"] == 1) & (frame["period"] == shape[1]))
    plain = design.model(frame, design.formula.replace("auto", "0")).fit()
    found = design.model(frame).fit()
    assert found.params.equals(plain.params) and found.bse.equals(plain.bse)


def test_a_factor_that_short_treated_units_cannot_carry_is_noted():
    design = Counted("treatment", 100, 12, 1)
    frame = design.draw().assign(D=lambda f: 1 * ((f["unit"] <= 10) & (f["period"] > 3)))
    for method in ("synthetic", "ife"):
        found = quick(design, frame, method=method)
        assert found.n_factors == 0 and found.nobs == len(frame)
    assert "count_lowered" in found.note_codes


def test_a_huge_bound_ends():
    design = Counted("treatment", 20, 12, 1)
    for method in ("ife", "synthetic"):
        found = quick(design, design.draw(), method=method, max_factors=10**9)
        assert found.n_factors <= printed_bound(found) < 12
    plain = quick(design, design.draw(), "y ~ x | unit + period", max_factors=10**9)
    assert plain.factor_sensitivity().estimates.index.max() == 6
    for kind in ("linear", "iv", "poisson"):
        design = Counted(kind, 20, 12)
        with pytest.raises(ife.IFEError, match="Use at most"):
            design.model(design.draw()).select_factors(10**9)


@pytest.mark.parametrize("kind", ["linear", "treatment"])
def test_factors_that_reverse_the_estimate_are_noted(kind):
    design = Counted(kind, 60, 20)
    frame, name = design.draw(), "D" if kind == "treatment" else "x"
    assert "factors_change_conclusion" not in quick(design, frame, **DRAWS[kind]).note_codes
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=60) - 4 * (np.arange(60) < 15)
    factor = rng.normal(size=20) + 2 * (np.arange(20) >= 14)
    common = np.outer(loadings, factor).ravel()
    if kind == "linear":
        frame["x"] -= 0.3 * common
    frame["y"] += common
    found = quick(design, frame, **DRAWS[kind])
    assert found.params[name] > 0 and "factors_change_conclusion" in found.note_codes


@pytest.mark.parametrize(("side", "label"), [("unit", 7), ("period", 5)])
def test_a_factor_that_is_one_unit_or_period_is_named(side, label):
    design = Counted("linear", 30, 30)
    frame = design.draw()
    frame["y"] += 30 * np.random.default_rng(0).normal(size=len(frame)) * (frame[side] == label)
    found = quick(design, frame, "y ~ x | unit + period | factors(er)")
    assert f"one {side}, '{label}'" in found.notes[found.note_codes.index("lone_factor")]
    assert not quick(design, Counted("linear", 30, 30, 2).draw()).notes
