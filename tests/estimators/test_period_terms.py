"""Period effects by group and period slopes, against dummies and pyfixest."""

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import assert_same_fit, by_row, dummies, interacted, lagged, model, residuals

import ife


def panel(n_units=48, n_periods=9, missing=0.1, seed=0):
    """Zones lie within regions and sectors cross them. One region misses a period."""
    rng, shape = np.random.default_rng(seed), (n_units, n_periods)
    unit, period = np.indices(shape)
    size = rng.normal(5, 1, (n_units, 1))
    common = rng.normal(size=(n_units, 1)) * rng.normal(size=n_periods)
    shocks = rng.normal(size=(3, n_periods))[unit % 3, period] + size * rng.normal(0, 0.2, shape[1])
    z, v = rng.normal(size=(2, *shape))
    x = z + 0.5 * (v + common + shocks)
    y = x + 2 * common + shocks + rng.normal(size=(n_units, 1)) + rng.normal(0, 0.5, shape)
    columns = {"unit": unit, "period": period + 2001, "region": unit % 3, "zone": unit % 6}
    columns |= {"sector": unit // 3 % 4, "cell": unit // 3, "size": size, "x": x, "z": z, "y": y}
    columns |= {"by_unit": 1.0 + unit % 5, "by_cell": rng.uniform(0.3, 3, shape)}
    columns |= {"count": rng.poisson(np.exp(3 + 0.2 * y)), "D": (unit > 35) & (period > 5)}
    data = pd.DataFrame({k: np.broadcast_to(c, shape).ravel() for k, c in columns.items()})
    data["region"] = np.array(["north", "south", "west"])[data["region"]]
    is_gone = (rng.random(len(data)) < missing) | (data.eval("region == 'north' & period == 2004"))
    return data[~is_gone] if missing else data


DATA = panel()
# For each additive part: the unit's own columns, and each term's groups and slope variables.
PARTS = {
    "unit + region^period": (["1"], [("region", "1")]),
    "region^period": ([], [("region", "1")]),
    "unit + period[size]": (["1"], [("0", "1"), ("0", "size")]),
    "unit + period^region + zone^period + period": (["1"], [("zone", "1")]),
    "unit + region^period + sector^period": (["1"], [("region", "1"), ("sector", "1")]),
    "unit + region^sector^period": (["1"], [("unit % 12", "1")]),
    "unit + cell^period": (["1"], [("cell", "1")]),
    "unit[period, I(period**2)] + region^period[log(size)]": (
        ["1", "period - 2000", "(period - 2000)**2"],
        [("region", "1"), ("region", "log(size)")],
    ),
}
SOME = [list(PARTS)[at] for at in (0, 4, 6, 7)]


def column(data, expression):
    return np.broadcast_to(data.eval(expression), len(data))


def all_dummies(data, effects):
    own, terms = PARTS[effects]
    blocks = [dummies(data["unit"]) * column(data, name)[:, None] for name in own]
    for group, slope in terms:
        cells = pd.factorize(column(data, group))[0] * 10_000 + data["period"]
        blocks.append(dummies(cells) * column(data, slope)[:, None])
    return np.hstack(blocks)


def jacobian(results, data, effects):
    loadings, factors = by_row(results, data)
    parts = interacted(data["unit"], factors), interacted(data["period"], loadings)
    return np.hstack([all_dummies(data, effects), *parts])


@pytest.mark.parametrize(
    "effects, weights", [*((e, None) for e in PARTS), (SOME[1], "by_unit"), (SOME[3], "by_cell")]
)
def test_without_factors_it_is_the_regression_on_dummies(effects, weights):
    results = model(f"y ~ x + z | {effects}", DATA, weights=weights).fit()
    data = DATA.loc[results.resid.index]
    design, w = all_dummies(data, effects), data[weights] if weights else None
    within = residuals(data[["y", "x", "z"]], design, w)
    plain = sm.WLS(within[:, 0], within[:, 1:], 1.0 if w is None else w).fit(cov_type="HC0")
    # As for `unit + period`, the unit's own columns are not given back.
    df = len(data) - np.linalg.matrix_rank(design) - 2 - len(PARTS[effects][0])
    assert results.df_resid == df
    assert_allclose(results.params, plain.params, rtol=1e-8)
    assert_allclose(results.bse, plain.bse * np.sqrt(len(data) / df), rtol=1e-8)
    assert_allclose(results.resid, plain.resid, atol=1e-7)


@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_it_equals_dummies_among_the_regressors(cov_type):
    data = panel(missing=0).sample(frac=0.9, random_state=0)
    absorbed = model("y ~ x | unit + region^period", data).fit(cov_type=cov_type)
    with pytest.warns(ife.IFEWarning, match="left out"):
        spelt = model("y ~ x + C(region):C(period) | unit + period", data).fit(cov_type=cov_type)
    assert absorbed.df_resid == spelt.df_resid
    assert_allclose(absorbed.bse["x"], spelt.bse["x"], rtol=1e-9)


@pytest.mark.parametrize("effects", SOME)
def test_a_group_whose_units_never_meet_has_a_level_in_each_block(effects):
    early = DATA["unit"] // 3 % 2 == 0 if "cell" not in effects else DATA["unit"] % 3 == 0
    split = DATA["region"] == "south" if "cell" not in effects else DATA["cell"] < 8
    data = DATA[~split | (early == (DATA["period"] < 2006))]
    results = model(f"y ~ x | {effects}", data).fit()
    data = data.loc[results.resid.index]
    rank = np.linalg.matrix_rank(all_dummies(data, effects))
    assert results.df_resid == len(data) - rank - 1 - len(PARTS[effects][0])


@pytest.mark.parametrize(
    "effects, weights, shape",
    [
        *((effects, None, (48, 9)) for effects in SOME),
        (SOME[1], "by_unit", (48, 9)),
        (SOME[0], "by_cell", (48, 9)),
        (SOME[0], None, (15, 20)),
    ],
)
def test_joint_fit_is_least_squares_with_dummies_and_factors(effects, weights, shape):
    data = panel(*shape)
    options = {"additive": "joint", "penalty": 0, "debias": False}
    results = model(f"y ~ x | {effects} | factors(1)", data, weights=weights).fit(**options)
    data = data.loc[results.resid.index]
    design, w = jacobian(results, data, effects), data[weights] if weights else 1.0
    within = residuals(data[["y", "x"]], design, data[weights] if weights else None)
    plain = sm.WLS(within[:, 0], within[:, 1], w).fit(cov_type="HC0")
    spare = 2 * (1 + len(PARTS[effects][0]))
    df = len(data) - np.linalg.matrix_rank(design, 1e-8) - 1 - spare
    assert results.converged and results.df_resid == df
    assert_allclose(results.params, plain.params, rtol=1e-6)
    assert_allclose(results.bse, plain.bse * np.sqrt(len(data) / df), rtol=1e-5)
    assert_allclose(results.resid, plain.resid, atol=1e-4)


@pytest.mark.parametrize("additive", ["project", "joint"])
def test_balanced_fit_is_principal_components_after_the_dummies(additive):
    data, effects = panel(missing=0), SOME[1]
    y, x = residuals(data[["y", "x"]], all_dummies(data, effects)).T.reshape(2, 48, 9)
    slope = 0.0
    for _ in range(200):
        left, values, right = np.linalg.svd(y - slope * x, full_matrices=False)
        slope = np.vdot(x, y - values[0] * np.outer(left[:, 0], right[0])) / np.vdot(x, x)
    results = model(f"y ~ x | {effects} | factors(1)", data).fit(additive=additive)
    assert_allclose(results.params_uncorrected, slope, rtol=1e-7)


def test_projected_fit_is_the_factor_model_of_the_residuals():
    data = DATA.copy()
    data[["y", "x"]] = residuals(data[["y", "x"]], all_dummies(data, SOME[1]))
    absorbed = model(f"y ~ x | {SOME[1]} | factors(1)", DATA).fit(cov_type="HC0", debias=False)
    assert_same_fit(
        absorbed, model("y ~ x | 0 | factors(1)", data).fit(cov_type="HC0", debias=False), 1e-6
    )


def test_feedback_corrections_count_only_the_units_that_the_groups_leave():
    """Twenty copies of six units, each with its own period effects, repeat one copy's bias."""
    one = panel(6, 14, missing=0)
    copies = pd.concat([one.assign(unit=one["unit"] + 6 * k, copy=k) for k in range(20)])
    many = model("y ~ L(y) | unit + copy^period", copies.reset_index())
    alone = model("y ~ L(y) | unit + period", one).fit(bandwidth=3)
    assert_allclose(many.fit(bandwidth=3).params, alone.params, rtol=1e-9)

    implied, rows = many.fit(feedback="implied"), one.assign(lag=lagged(one, "y")).dropna()
    lag = residuals(rows["lag"], np.hstack([dummies(rows["unit"]), dummies(rows["period"])]))
    variance = implied.ssr / (20 * 5 * 12)
    nickell = sum((1 - j / 13) * implied.params.iloc[0] ** (j - 1) for j in range(1, 13))
    # Six for five would be 20% off. The 1% is what plain period effects and β take of df_resid.
    assert_allclose(implied.bias_terms["b1"], 5 * variance * nickell / (lag @ lag), rtol=0.011)


def test_instruments():
    results = model(f"y ~ [x ~ z] | {SOME[1]}", DATA, ife.IFEIV).fit()
    y, x, z = residuals(DATA[["y", "x", "z"]], all_dummies(DATA, SOME[1])).T
    assert_allclose(results.params, z @ y / (z @ x), rtol=1e-7)

    formula = f"y ~ [x ~ z] | {SOME[1]} | factors(1)"
    results = model(formula, DATA, ife.IFEIV).fit(additive="joint", debias=False, penalty=0)
    # At the estimate, least squares gives the instrument no coefficient.
    rest = DATA.assign(y=DATA["y"] - results.params["x"] * DATA["x"])
    left = model(f"y ~ z | {SOME[1]} | factors(1)", rest).fit(additive="joint", penalty=0)
    assert abs(left.params_uncorrected["z"]) < 1e-5


@pytest.mark.parametrize(
    "effects, rank", [(e, r) for e in SOME[:3] for r in (0, 1)] + [("region^period", 0)]
)
def test_poisson_scores_vanish_on_all_dummies(effects, rank):
    formula = f"count ~ x | {effects} | factors({rank})"
    results = model(formula, DATA, ife.IFEGLM, family=sm.families.Poisson()).fit(debias=False)
    data = DATA.loc[results.fittedvalues.index]
    design = np.column_stack([data["x"], jacobian(results, data, effects)])
    assert results.converged
    assert_allclose(design.T @ (data["count"] - results.fittedvalues), 0, atol=1e-4)
    assert np.abs(residuals(np.log(results.fittedvalues), design)).max() < 1e-8


def test_logit_bias_term_counts_each_groups_effect():
    data = panel(90, 6, 0).assign(b=lambda d: d["y"] + 3 * np.sin(d.index**2) > d["y"].median())
    results = model("b ~ z | region^period", data, ife.IFEGLM, family=sm.families.Binomial()).fit()
    data = data.loc[results.fittedvalues.index]
    design = all_dummies(data, "region^period")
    plain = sm.Logit(data["b"] * 1.0, np.column_stack([data["z"], design])).fit(disp=0)
    mean = plain.predict()
    curvature = mean * (1 - mean)
    z = residuals(data["z"], design, curvature)
    by_cell = design.T @ (z * curvature * (1 - 2 * mean)) / (design.T @ curvature)
    assert_allclose(results.params_uncorrected, plain.params.iloc[0], rtol=1e-7)
    assert_allclose(results.bias_terms["b2"], by_cell.sum() / 2 / (z**2 @ curvature), rtol=1e-6)


@pytest.mark.parametrize(
    "effects, groups", [(SOME[1], g) for g in ("unit", "cell", "region")] + [(SOME[2], "zone")]
)
def test_leverage_adjusted_clusters_are_the_jackknife(effects, groups):
    """Exactly so on a balanced panel, where the unit effects do not couple the periods."""
    data, moves = panel(missing=0, n_periods=5), []
    results = model(f"y ~ x | {effects}", data)
    with pytest.warns() if groups == "region" else np.errstate():
        results = results.fit(procedure="robust", cov_kwds={"groups": groups})
    for label in data[groups].unique():
        rest = data[data[groups] != label]
        y, x = residuals(rest[["y", "x"]], all_dummies(rest, effects)).T
        moves.append(x @ y / (x @ x) - results.params["x"])
    expected = np.sqrt(np.sum(np.square(moves)) * (len(moves) - 1) / len(moves))
    assert_allclose(results.bse["x"], expected, rtol=1e-7)


def test_effects_within_clusters_cost_no_degrees_of_freedom():
    data = panel(90, 9, 0)
    results = model("y ~ x | unit + cell^period", data).fit(
        cov_type="cluster", cov_kwds={"groups": "cell"}
    )
    y, x = residuals(data[["y", "x"]], all_dummies(data, SOME[2])).T
    plain = sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": data["cell"].to_numpy()})
    assert_allclose(results.bse, plain.bse * np.sqrt((810 - 1) / (810 - 1 - 9)), rtol=1e-9)


@pytest.mark.parametrize("method, rank", [("ife", 0), ("synthetic", 0), ("ife", 1)])
def test_counterfactual_is_the_prediction_from_untreated_rows(method, rank):
    formula = f"y ~ x | {SOME[1]} | factors({rank})"
    data = panel(missing=0)
    options = {"method": method, "penalty": 0 if rank else None, "reps": 20}
    results = model(formula, data, ife.IFECT, treatment="D").fit(**options)
    treated = data[data["D"]]
    if method == "synthetic":
        design = all_dummies(data, SOME[1])
        design = np.column_stack([data["x"], design])
        controls = (data["unit"] <= 35).to_numpy()
        gaps = data["y"] - design @ np.linalg.lstsq(design[controls], data["y"][controls])[0]
        gaps -= data["unit"].map(gaps[~data["D"]].groupby(data["unit"]).mean())
        expected = gaps[data["D"]].mean()
    else:
        plain = model(formula, data[~data["D"]]).fit(additive="joint", debias=False, penalty=0)
        expected = (treated["y"] - plain.predict(treated)).mean()
        assert results.df_resid == plain.df_resid + (1 + rank) ** 2
    assert_allclose(results.params["D"], expected, atol=1e-5)
    assert 0 < results.bse["D"] < 1


def test_treated_cells_that_their_group_does_not_reach_are_left_out():
    data = panel(missing=0)
    # The south's controls arrive only once its other units are treated.
    data = data[(data["region"] != "south") | (data["unit"] > 35) | (data["period"] > 2006)]
    with pytest.warns(ife.IFEWarning, match="no untreated cells link"):
        results = model("y ~ x | unit + region^period", data, ife.IFECT, treatment="D").fit(
            cov_type="none"
        )
    assert set(results.dropped_rows.index) == set(data.query("D & region == 'south'").index)


@pytest.mark.filterwarnings("ignore:::pyfixest")
def test_pyfixest_agrees():
    effects = "unit + region^period + sector^period"
    theirs = pyfixest.feols(f"y ~ x + z | {effects}", DATA)
    assert_allclose(model(f"y ~ x + z | {effects}", DATA).fit().params, theirs.coef(), rtol=1e-6)
    theirs = pyfixest.fepois(f"count ~ x + z | {effects}", DATA)
    ours = model(f"count ~ x + z | {effects}", DATA, ife.IFEGLM, family=sm.families.Poisson()).fit()
    assert_allclose(ours.params_uncorrected, theirs.coef(), rtol=1e-6)


def test_dependence_is_tested_on_the_pairs_that_share_no_group():
    results = model(f"y ~ x | {SOME[1]}", DATA).fit()
    grid = DATA.assign(e=results.resid).pivot(index="unit", columns="period", values="e")
    grid, unit = grid.fillna(0).to_numpy(), np.arange(48)
    apart = (unit % 3 != unit[:, None] % 3) & (unit // 3 % 4 != unit[:, None] // 3 % 4)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (30, 48))[0]
    variance = 2 * (apart * (grid**2 @ grid.T**2)).sum() / (1 - 48 / len(DATA))
    expected = signs @ (apart * (grid @ grid.T)) @ signs / np.sqrt(variance)
    assert_allclose(results.diagnostics(seed=0).loc["weighted_cd", "statistic"], expected)


def test_groups_that_take_half_of_the_sample_leave_room_to_count_factors():
    data = panel(30, 30, missing=0).assign(twins=lambda d: d["unit"] % 15)
    assert (
        model("y ~ x | unit + twins^period + period[size] | factors(auto)", data).fit().n_factors
        == 1
    )


@pytest.mark.parametrize("effects", ["", "unit + "])
def test_gravity_that_is_too_large_to_form(effects):
    """2,133 period effects, on 1,600 pairs: the margins of the fit are those of the data."""
    rng, (unit, period) = np.random.default_rng(0), np.indices((1600, 27)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "period": period, "o": unit // 40, "d": unit % 40})
    data["x"] = rng.normal(size=len(data))
    data["y"] = rng.poisson(np.exp(2 + 0.3 * data["x"] + np.sin(data["o"] * period)))
    data = data[rng.random(len(data)) < 0.9]
    formula = f"y ~ x | {effects}o^period + d^period"
    results = model(formula, data, ife.IFEGLM, family=sm.families.Poisson()).fit(debias=False)
    gaps = data["y"] - results.fittedvalues
    assert results.df_resid == len(data) - 1 - 27 * 79 - bool(effects) * (1600 - 78)
    assert abs(gaps @ data["x"]) < 1e-5
    for by in (["o", "period"], ["d", "period"], ["unit"])[: 2 + bool(effects)]:
        assert_allclose(gaps.groupby([data[name] for name in by]).sum(), 0, atol=1e-5)


@pytest.mark.parametrize(
    "regressors, options",
    [
        ("x + L(y)", {"additive": "joint"}),
        ("x + L(y)", {"additive": "project"}),
        ("x", {"procedure": "robust"}),
        ("x", {"debias": ("b2", "b3", "serial"), "bandwidth": 2}),
    ],
)
def test_bias_terms_for_twins_are_those_of_their_differences(regressors, options):
    """Effects for each pair of twins leave the pair's difference, and nothing else."""
    data = panel(40, 12, missing=0).assign(twins=lambda d: d["unit"] // 2)
    data["y"] += data.groupby("unit")["z"].cumsum() * data["by_unit"] / 20
    first, second = (data[data["unit"] % 2 == k].reset_index(drop=True) for k in (0, 1))
    differences = first.assign(y=first["y"] - second["y"], x=first["x"] - second["x"])
    found, expected = (
        model(f"y ~ {regressors} | {effects} | factors(1)", frame).fit(**options)
        for effects, frame in (("unit + twins^period", data), ("unit", differences))
    )
    assert (expected.bias_terms.abs().max() > 1e-6).sum() == 3
    assert_allclose(found.bias_terms, expected.bias_terms, rtol=1e-5)
