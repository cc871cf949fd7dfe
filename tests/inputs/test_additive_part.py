"""Groups and slopes in the additive part: reading, refusing, reporting and predicting."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import assert_same_fit, fit, model, reference

import ife
from ife.errors import DataError, FormulaError

DATA = reference("holes").assign(
    region=lambda d: np.array(["a", "b", "c"])[d["unit"] % 3],
    sector=lambda d: d["unit"] // 3 % 2,
    size=lambda d: 2 + np.sin(d["unit"]),
    moving=lambda d: (d["unit"] + (d["period"] > 9)) % 3,
)
RICH = "y ~ x1 | unit[period] + region^sector^period + period[log(size)] | factors(1)"


@pytest.mark.parametrize("effects", ["unit + region^period", "period ^ region + unit"])
def test_unit_and_time_are_read_from_the_effects(effects):
    found = ife.IFE.from_formula(f"y ~ L(x1) | {effects}", DATA).fit()
    assert_same_fit(found, fit("y ~ L(x1) | unit + period + region^period", DATA))


@pytest.mark.parametrize(
    "effects, error, message",
    [
        ("unit + moving^period", DataError, r"changes within unit = 1\..*C\(moving\):C\(period\)"),
        ("unit + period[x2]", DataError, r"'x2' is constant within units.*C\(period\):x2"),
        ("unit + region^sector", FormulaError, r"not hold the time.*C\(region\):C\(sector\)"),
        ("unit^period", FormulaError, "every observation an effect"),
        ("unit + region", FormulaError, r"Put C\(region\) among.*region\^period"),
        ("unit + region:period", FormulaError, r"write `region\^period`"),
        ("unit + i.region#i.period", FormulaError, r"write `region\^period`"),
        ("unit + regoin^period", DataError, "no column 'regoin'"),
        ("unit + period[region]", DataError, "must hold numbers"),
        ("unit + period[C(region)]", DataError, r"write group\^time"),
        ("sector^period + period[sector]", DataError, "no slope of its own"),
        ("period[size, I(2 * size)]", DataError, "no slope of its own"),
        ("unit[period, I(2 * period)]", DataError, "constant or collinear"),
        ("unit[I(x1**2)]", DataError, "varies by period only"),
        ("unit[period, period^2]", FormulaError, r"I\("),
        ("unit[]", FormulaError, "Cannot read the additive"),
        ("unit[a][b]", FormulaError, "Cannot read the additive"),
    ],
)
def test_refusals(effects, error, message):
    with pytest.raises(error, match=message):
        model(f"y ~ x1 | {effects}", DATA)


@pytest.mark.parametrize("effects", ["unit + region^period", "region^period", "period[size]"])
def test_cce_refuses(effects):
    with pytest.raises(FormulaError, match=r"[Uu]se IFE"):
        model(f"y ~ x1 | {effects}", DATA, ife.CCE)


def test_too_many_groups_are_refused_before_they_are_built():
    unit, period = np.indices((3000, 20)).reshape(2, -1)
    data = pd.DataFrame(
        {"unit": unit, "period": period, "g": unit // 2, "y": np.sin(unit * period)}
    )
    with pytest.raises(DataError, match="1,500 parameters in each period"):
        model("y ~ 0 | unit + g^period", data)


@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("slopes", ["period, I(period**2), I(period**3)", "poly(period, 3)"])
def test_slope_expressions_equal_columns_and_survive_calendar_years(slopes, dtype):
    columns = DATA.assign(two=DATA["period"] ** 2, three=DATA["period"] ** 3)
    years = DATA.assign(period=(DATA["period"] + 1990).astype(dtype))
    found = fit(f"y ~ x1 | unit[{slopes}] + period", years)
    assert_same_fit(found, fit("y ~ x1 | unit[period, two, three] + period", columns))
    assert_allclose(found.predict(years), found.fittedvalues, atol=1e-6)


def test_rows_that_are_left_out_are_counted():
    data = DATA.assign(b=DATA["x2"] > 0, region=DATA["region"].mask(DATA["unit"] == 1, "alone"))
    data.loc[data["unit"] == 2, "region"] = None
    data.loc[data["unit"] == 3, "size"] = -1.0
    data.loc[data.eval("region == 'a' & period == 5"), "b"] = True
    counts = data["unit"].value_counts()
    with pytest.warns(ife.IFEWarning, match=r"undefined values in 'log\(size\)'"):
        found = fit("y ~ x1 | region^period + period[log(size)]", data).dropped
    reasons = {"singleton region^period": 1, "missing value": 2, "undefined value": 3}
    assert dict(found) == {reason: counts[unit] for reason, unit in reasons.items()}
    logit = model("b ~ x1 | region^period", data, ife.IFEGLM, family=sm.families.Binomial()).fit()
    rows = logit.dropped_rows
    certain = rows.index[rows == "region^period with a perfectly predicted outcome"]
    assert set(certain) == set(data.query("region == 'a' & period == 5").index)


@pytest.mark.parametrize("additive", ["project", "joint"])
def test_effects_add_up_to_the_fit(additive):
    data = DATA.assign(y=DATA["y"] + 100).query("not (region == 'a' & period == 4)")
    results = model(RICH, data, weights="size").fit(additive=additive)
    effects, period = results.effects, data["period"]
    assert list(effects.index.unique(0)) == ["unit", "region^sector^period", "period"]
    by_group = effects.loc["region^sector^period", "effect"].to_dict()
    assert ("a", 0, 4) not in by_group and len(by_group) == 6 * 20 - 2
    own, common = effects.loc["unit"].loc[data["unit"]], effects.loc["period"].loc[period]
    total = data["x1"] * results.params["x1"] + own["effect"].to_numpy()
    total += own["slope(period)"].to_numpy() * (period - 1) + common["effect"].to_numpy()
    total += common["slope(log(size))"].to_numpy() * np.log(data["size"])
    total += [by_group[key] for key in zip(data["region"], data["sector"], period, strict=True)]
    total += (
        results.loadings.loc[data["unit"]].to_numpy() * results.factors.loc[period].to_numpy()
    )[:, 0]
    assert_allclose(results.fittedvalues, total, atol=1e-8)
    assert 1 - 1e-6 <= (data["size"] * results.resid**2).sum() / results.ssr < 1.01


def test_saved_results_report_and_predict():
    results = fit(RICH, DATA, procedure="robust")
    assert "unit[period] + region^sector^period + period[log(size)]" in str(ife.table([results]))
    assert "region^sector^period" in str(results.summary())
    loaded = pickle.loads(pickle.dumps(results))
    assert_same_fit(loaded.model.fit(procedure="robust"), results)
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    pd.testing.assert_frame_equal(loaded.effects, results.effects)
    for new in (DATA, DATA[["unit", "period", "x1"]]):
        assert_allclose(loaded.predict(new), results.fittedvalues, atol=1e-9)
    with pytest.raises(DataError, match=r"'log\(size\)' is not what it was for unit = 1"):
        loaded.predict(DATA.assign(size=1.0))


def test_new_units_are_predicted_from_their_groups():
    results = fit("y ~ x1 | region^period + period[log(size)]", DATA.query("unit > 3"))
    spelt = sm.OLS.from_formula(
        "y ~ x1 + C(region):C(period) + C(period):np.log(size)", DATA.query("unit > 3")
    ).fit()
    new = DATA.query("unit <= 6").assign(size=lambda d: d["size"] + 1)
    assert_allclose(results.predict(new), spelt.predict(new), atol=1e-8)
    with pytest.warns(ife.IFEWarning, match=r"has not seen region = 'z'"):
        assert results.predict(new.assign(region="z")).isna().all()
    with pytest.warns(ife.IFEWarning, match="has not seen unit"):
        found = results.predict(new.drop(columns="size"))
    assert (found.isna() == (new["unit"] <= 3)).all()


def test_what_the_sample_does_not_determine_is_not_predicted():
    absent = DATA.eval("region == 'a' & period == 4")
    unlinked = (DATA["region"] == "b") & ((DATA["sector"] == 0) == (DATA["period"] > 10))
    held_out = DATA.index % 17 == 0
    results = fit("y ~ x1 | unit + region^period", DATA[~(absent | unlinked | held_out)])
    with pytest.warns(ife.IFEWarning, match="does not determine their effects"):
        assert (results.predict(DATA).isna() == (absent | unlinked)).all()


def test_resampled_units_keep_their_groups():
    formula = "y ~ x1 | unit + region^period + period[size] | factors(1)"
    shocks = 30 * np.sin(DATA["period"] * (DATA["unit"] % 3)) + DATA["size"] * DATA["period"] ** 2
    found = []
    for data in (DATA, DATA.assign(y=DATA["y"] + shocks, x1=DATA["x1"] - shocks)):
        results = fit(formula, data, additive="joint")
        figures = [results.bootstrap(3, n_jobs=1).draws, results.jackknife(1, n_jobs=1).params]
        figures += [results.weak_factor_intervals(), model(formula, data).select_factors(2).counts]
        found.append(np.concatenate([np.ravel(figure) for figure in figures]))
    assert_allclose(*found, rtol=1e-5, atol=1e-8)
    assert len(results.placebo("x1", 3, n_jobs=1).draws) == 3


def test_a_group_that_is_drawn_twice_counts_as_two():
    sample = model("y ~ x1 | region^period + sector^period", DATA).prepared.sample
    regions = sample.period_terms[0].groups
    drawn = np.arange(len(regions)).repeat(np.array([2, 0, 1])[regions])
    terms = sample.with_units(drawn, regions).period_terms
    assert sorted(np.bincount(terms[0].groups)) == sorted(np.bincount(regions)[[0, 0, 2]])
    assert (terms[1].groups == sample.period_terms[1].groups[drawn]).all()
