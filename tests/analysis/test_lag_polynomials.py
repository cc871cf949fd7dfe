"""Effects over time do not depend on how a model's levels, lags and differences are written."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import fit, lagged

import ife
from ife.analysis.diagnostics import _contrasts_under_null
from ife.analysis.effects import long_run_frame


def panel(n_units=30, n_periods=22):
    rng = np.random.default_rng(0)
    x, z, y = rng.normal(size=(3, n_units, n_periods))
    y += np.outer(rng.normal(size=n_units), 2 * rng.normal(size=n_periods))
    for t in range(1, n_periods):
        y[:, t] += 0.5 * y[:, t - 1] + x[:, t] + 0.4 * x[:, t - 1]
    unit, period = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "period": period, "y": y.ravel(), "x": x.ravel()})
    data = data.assign(z=z.ravel(), post=(period > 9) * 1, g=np.array(list("abc"))[unit % 3])
    data = data.assign(v=np.exp(data["y"]), ly=lagged(data, "y"), lx=lagged(data, "x"))
    data = data.assign(dy=data["y"] - data["ly"], dx=data["x"] - data["lx"])
    data = data.assign(ldy=lagged(data, "dy"), single=data["dy"].astype("float32"))
    data = data.assign(gap=data["y"] - 2.5 * data["x"] + unit)
    return data[period >= 3 * (unit % 4)]


DATA = panel()
FIGURES = ["estimate", "std_err"]
ADL, LONGER = "y ~ L(y) + L(x,0:1)", "y ~ L(y,1:2) + L(x,0:2)"
SAME_MODELS = [
    (ADL, "y ~ L(y) + L(x) + diff(x)"),
    (ADL, "y ~ I(2*L(y)) + x + I(x - L(x))"),
    (ADL, "diff(y) ~ L(y) + diff(x) + L(x)"),
    (ADL, "I(y - L(y)) ~ I(L(y) - L(x)) + diff(x) + L(x)"),
    (ADL, "diff(log(v)) ~ L(log(v)) + L(x,0:1)"),
    (ADL, "diff(log(v)) ~ np.log(L(v)) + I((x + L(x))/2) + I(-diff(x))"),
    (ADL, "log(v / L(v)) ~ L(log(v)) + L(x,0:1)"),
    (ADL, "y ~ center(L(y)) + L(x,0:1)"),
    (LONGER, "diff(y) ~ L(y) + L(diff(y)) + x + diff(x) + L(diff(x))"),
    (LONGER, "diff(diff(y)) ~ L(y,2) + diff(L(y)) + x + L(x) + I((L(x)+L(x,2))/2)"),
    ("y ~ L(y,4) + L(x,[0,4])", "diff(y,4) ~ L(y,4) + x + diff(x,4)"),
    ("y ~ L(y) + x + z", "diff(y) ~ L(y) + I(x - z) + I(x + z)"),
    ("I(100*y) ~ L(I(100*y)) + x", "I(100*diff(log(v))) ~ L(log(v)) + x"),
    ("diff(y) ~ L(diff(y)) + x", "diff(diff(y)) ~ I(L(y) - L(y,2)) + x"),
    ("I(y - z) ~ L(I(y - z)) + x", "I(diff(y) - diff(z)) ~ I(L(y) - L(z)) + x"),
]
BY_HAND = [
    (ADL, "dy ~ L(y) + L(x,0:1)"),
    (ADL, "single ~ ly + x + lx"),
    (ADL, "diff(y) ~ ly + L(x) + dx"),
    (ADL, "diff(y) ~ I(ly - L(x)) + L(x,0:1)"),
    ("diff(y) ~ I(L(y) - 2.5*L(x)) + diff(x)", "diff(y) ~ L(gap) + diff(x)"),
    ("y ~ L(y,1:2) + x", "dy ~ ly + ldy + x"),
    ("y ~ L(y,1:2) + x", "y ~ L(y) + ldy + x"),
    ("I(100*y) ~ L(I(100*y)) + x", "I(100*dy) ~ L(y) + x"),
]


def two_way(formula, factors=0, data=DATA, **options):
    return fit(f"{formula} | unit + period | factors({factors})", data, **options)


def on_shared_rows(formulas, factors=0, **options):
    """Columns that were built by hand reach further back than L() does."""
    late = DATA["period"] >= 3 * (DATA["unit"] % 4) + 4
    return [
        ife.IFE.from_formula(f"{f} | unit + period | factors({factors})", DATA, subset=late).fit(
            **options
        )
        for f in formulas
    ]


@pytest.mark.parametrize("feedback", ["kernel", "implied"])
@pytest.mark.parametrize("formulas", SAME_MODELS + BY_HAND, ids=lambda pair: pair[1])
def test_one_model_has_one_set_of_effects(formulas, feedback):
    plain, other = on_shared_rows(formulas, feedback=feedback)
    assert_allclose(other.long_run("x")[FIGURES], plain.long_run("x")[FIGURES], 1e-6, 1e-14)
    paths = [res.impulse_response("x", 6, permanent=False)[FIGURES] for res in (other, plain)]
    assert_allclose(*paths, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("formulas", [SAME_MODELS[9]])
def test_whatever_fits_again_agrees_too(formulas):
    def figures(res):
        derived = ["persistence", "long_run(x)", "se(long_run(x))"]
        return [
            res.bootstrap(4).long_run("x")[FIGURES],
            res.bandwidth_sensitivity([1, 3]).frame[derived],
            res.factor_sensitivity([0, 1]).frame[derived],
            res.check_starts(n_random=0).loc["reported", "persistence"],
            res.diagnostics(reps=19)[["statistic", "p_value"]],
            _contrasts_under_null(res.record.prepared, 3, np.random.default_rng(0)),
            pickle.loads(pickle.dumps(res)).long_run("x")[FIGURES],
        ]

    for found, expected in zip(*map(figures, on_shared_rows(formulas, 1)), strict=True):
        assert_allclose(found, expected, rtol=1e-4)


def test_error_correction_against_its_recursion():
    res = two_way("diff(y) ~ I(L(y) - 2*L(x)) + L(diff(y)) + diff(x,4) + I((L(x)+L(x,2))/2)")

    def path(b):
        x, y = np.arange(90) >= 4, np.zeros(90)
        x = x.astype(float)
        for t in range(4, 90):
            row = [
                y[t - 1] - 2 * x[t - 1],
                y[t - 1] - y[t - 2],
                x[t] - x[t - 4],
                x[t - 2 : t].mean(),
            ]
            y[t] = y[t - 1] + b.to_numpy() @ row
        return y[4:]

    expected = res.delta_method(path)[FIGURES]
    assert_allclose(res.impulse_response("x", 85)[FIGURES], expected, rtol=1e-6)
    assert_allclose(res.long_run("x")[FIGURES].iloc[[0, 2]], expected.iloc[[0, -1]], rtol=1e-6)
    assert "Long-run effect of x" in str(ife.table([res], long_run="x"))


@pytest.mark.parametrize(
    ("terms", "name", "rows"),
    [
        ("L(x,0:1):post", "L(x,0):post", "post == 1"),
        ("x:post + post:L(x)", "post:L(x,1)", "post == 1"),
        ("post:diff(x) + L(x):post", "post:x", "post == 1"),
        ("I(x*post) + I(post*L(x))", "I(x * post)", "post == 1"),
        ("L(x,0:1):post + L(x,0:1):I(1 - post)", "x:post", "post == 1"),
        ("L(x,0:1):C(g)", "x:C(g)[b]", "g == 'b'"),
        ("g:L(x) + g:diff(x)", "g[c]:L(x,1)", "g == 'c'"),
    ],
)
@pytest.mark.filterwarnings("ignore:The effect of `x.post` holds")
def test_interacted_lags_against_predictions(terms, name, rows):
    res = two_way(f"y ~ L(y) + {terms}")
    unit = DATA.query(rows)["unit"].iloc[0]
    own = DATA[(DATA["unit"] == unit) & (DATA["period"] > 12)]
    pulse = res.predict(own.assign(x=own["x"] + (own["period"] == 15))) - res.predict(own)
    now, later = pulse[own["period"].isin([15, 16])]
    gamma = res.params["L(y,1)"]
    assert_allclose(res.long_run(name)["estimate"], [now, gamma, (now + later) / (1 - gamma)])
    found = res.impulse_response(name, 1, permanent=False)["estimate"]
    assert_allclose(found, [now, later + gamma * now])


@pytest.mark.parametrize("term", ["post:L(x,1)", "L(x,1):post", "exp(L(x,1))"])
def test_a_lone_lag_acts_a_period_later(term):
    res = two_way(f"y ~ L(y) + {term}")
    assert_allclose(res.impulse_response(term, 1)["estimate"], [0, res.params[term]])


def test_a_dummy_for_the_period_before_an_event_does_not_move_it():
    start = 8 + DATA["unit"] % 9
    data = DATA.assign(D=(DATA["period"] >= start) * 1, before=(DATA["period"] == start - 1) * 1)
    res = two_way("y ~ D + before + L(y)", data=data)
    assert res.long_run("D").loc["short_run", "estimate"] == res.params["D"]


def test_a_curve_in_the_variable_is_flagged():
    with pytest.warns(ife.IFEWarning, match=r"holds 'I\(x \*\* 2\)' fixed"):
        two_way("y ~ L(y) + I(x + x**2)").long_run("x")


def test_columns_as_older_releases_saved_them():
    def as_saved(formula):
        record = two_way(formula).record
        columns = tuple(replace(column, parts=(), left=()) for column in record.spec.columns)
        spec = replace(record.spec, columns=columns)
        return spec, record.params, record.covariance.matrix

    assert_allclose(long_run_frame(*as_saved(LONGER), "x", 0.05), two_way(LONGER).long_run("x"))
    with pytest.raises(ife.IFEError, match="plain lag"):
        long_run_frame(*as_saved("diff(y) ~ L(y) + x"), "x", 0.05)
    with pytest.warns(ife.IFEWarning, match=r"holds 'L\(x,1\):post' fixed"):
        long_run_frame(*as_saved("y ~ L(y) + L(x,0:1):post"), "L(x,0):post", 0.05)


def test_a_level_and_a_change_that_were_both_built_by_hand():
    plain, other = on_shared_rows([ADL, "dy ~ ly + lx + dx"])
    assert_allclose(other.impulse_response("lx", 4), plain.impulse_response("x", 4), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "name", "corner"),
    [
        ("diff(y) ~ L(y) + L(x) + diff(x)", "diff(x)", "x on y"),
        ("diff(y) ~ L(diff(y)) + diff(x)", "diff(x)", "diff(x) on diff(y)"),
        ("diff(y,2) ~ L(diff(y)) + x", "x", "x on diff(y)"),
        ("y ~ L(y) + L(x,0:1):post", "L(x,1):post", "x:post on y"),
        ("diff(y) ~ x", "x", "x on diff(y)"),
        ("I(100*diff(log(v))) ~ L(log(v)) + x", "x", "x on 100*log(v)"),
    ],
)
def test_the_frame_says_what_moves_what(formula, name, corner):
    res = two_way(formula)
    assert res.long_run(name).columns.name == res.impulse_response(name).columns.name == corner
    assert res.bootstrap(2).long_run(name).columns.name == corner


def test_advice_for_a_growth_model_without_lags_names_both_forms():
    with pytest.raises(ife.IFEError, match=r"L\(diff\(y\)\) for dynamics .* L\(y\) for error"):
        two_way("diff(y) ~ x", feedback="implied")


@pytest.mark.parametrize("term", ["x", "diff(x)", "I(x / 10)", "I(x - z)", "I(1 - x)"])
def test_a_model_wholly_in_changes_stays_in_changes(term):
    res = two_way(f"diff(y) ~ L(diff(y)) + {term}")
    gamma, theta = res.params
    assert_allclose(res.long_run(term)["estimate"], [theta, gamma, theta / (1 - gamma)])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ L(y):post + x",
        "diff(y) ~ L(y) + I(L(y) - L(x)):post + x",
        "y ~ L(y):C(g) + x",
        "y ~ I(L(y) + L(y)**2) + x",
        "diff(y) ~ y + x",
        "dy ~ L(gap) + dx",
        "I(y - z) ~ L(y) + x",
        "I(v / L(v) - 1) ~ L(log(v)) + x",
    ],
)
def test_other_feedback_is_refused(formula):
    with pytest.raises(ife.IFEError, match="without being a plain lag"):
        two_way(formula).long_run("x")
    with pytest.raises(ife.IFEError, match=r"lags of the outcome.*outside any interaction"):
        two_way(formula, feedback="implied")
