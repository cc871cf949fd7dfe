"""CCE against plm, against regressions with dummies, and on awkward input."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import REFERENCE, assert_same_fit, interacted, lagged, model, reference

import ife
from ife.estimators.cce.regressions import default_lags

STORED = json.loads((REFERENCE / "cce.json").read_text())
STATIC, DYNAMIC = "y ~ x1 + x2 | unit", "y ~ L(y) + x1 | unit"


def cce(formula, data, **arguments):
    return model(formula, data, ife.CCE, **arguments)


def means(data, names, lags=(0,)):
    """Each variable's mean by period, some periods earlier, on the data's rows."""
    by_period = data.groupby("period")[names].mean()
    return np.hstack([by_period.reindex(data["period"] - lag).to_numpy() for lag in lags])


def with_dummies(data, regressors, common):
    """Pooled slopes and residuals, with every unit's own coefficients on `common`."""
    columns = np.column_stack([regressors, data["y"], common])
    rows, size = np.isfinite(columns).all(axis=1), len(np.transpose(regressors))
    own = interacted(data["unit"][rows], np.column_stack([np.ones(len(data)), common])[rows])
    design, y = np.hstack([columns[rows, :size], own]), data["y"][rows]
    params = np.linalg.lstsq(design, y, rcond=1e-11)[0]
    return params[:size], y - design @ params


@pytest.mark.parametrize("case", STORED["static"], ids=lambda c: f"{c['file']}-{c['regressors']}")
def test_against_plm(case):
    data, names = reference(case["file"]), case["regressors"]
    data = data.assign(Ly=lagged(data, "y")).dropna(subset=names)
    plain, trends = (cce(f"y ~ {' + '.join(names)} | {e}", data) for e in ("unit", "unit[period]"))
    fits = {"pcce_mg": plain.fit("mean-group", average_lags=0), "pcce_p": plain.fit(average_lags=0)}
    if case["file"] != "holes.csv":  # plm's trend counts rows
        fits["pcce_mg_trend"] = trends.fit("mean-group", average_lags=0)
    for key, res in fits.items():
        inflation = case["T_mean"] / case["T_min"] if key == "pcce_p" else 1
        assert_allclose(res.params, pd.Series(case[key]["params"]), atol=1e-10)
        assert_allclose(res.bse * inflation, pd.Series(case[key]["bse"]), atol=1e-10)
        assert_allclose([res.ssr, res.resid @ res.resid], case[key]["ssr"], rtol=1e-10)
        assert res.nobs == case[key]["nobs"]
    assert_allclose(fits["pcce_p"].bse, case["from_spec_formulas"]["pooled_se"], atol=1e-10)
    clustered = plain.fit(average_lags=0, cov_type="cluster")
    assert_allclose(clustered.bse, pd.Series(case["pcce_p"]["bse_cluster_hc0"]), atol=1e-10)


@pytest.mark.parametrize("case", [c for c in STORED["dynamic"] if c["averages"] == "all rows"])
@pytest.mark.parametrize("lag", ["L(y)", "Ly"])
@pytest.mark.filterwarnings("ignore:The dynamics of 1 of 50")
def test_dynamic_reference_values(case, lag):
    data, names, lags = reference(case["file"]), case["regressors"][1:], case["average_lags"]
    built = cce(f"y ~ {lag} + {' + '.join(names)} | unit", data.assign(Ly=lagged(data, "y")))
    for key, method in (("pooled", "pooled"), ("mg", "mean-group")):
        res = built.fit(method, average_lags=lags)
        assert (res.nobs, res.n_units) == (case["nobs"], case["N"])
        assert_allclose([res.params, res.bse], [case[key], case[f"{key}_se"]], atol=1e-10)
    frame, expected = res.long_run("x1"), [case["long_run_mg"][0], case["long_run_mg_se"][0]]
    assert_allclose(frame.loc["long_run", ["estimate", "std_err"]], expected, atol=1e-9)
    assert_allclose(frame.loc["ratio_of_means", "estimate"], case["long_run_ratio_of_means"][0])


def test_the_return_to_research(third_party):
    data = pd.read_csv(third_party("rd.csv"))
    res = ife.CCE.from_formula("lny ~ lnl + lnk + lnrd | id", data, time="year").fit()
    assert round(res.params["lnrd"], 3) == 0.084


def test_averages_take_incomplete_rows_and_lags_and_trends_follow_the_calendar():
    data = reference("balanced_long").query("period != 9").sample(frac=0.95, random_state=0)
    data = data.assign(x2=data["x2"].mask(np.arange(len(data)) % 13 == 0))
    res = cce("y ~ x1 + L(x2) + L(x1,3) | unit[period]", data).fit(average_lags=1)
    data = data.assign(far=lagged(data, "x1", 3))
    common = [means(data, ["y", "x1", "x2"], (0, 1)), means(data, ["far"]), data["period"]]
    regressors = np.column_stack([data["x1"], lagged(data, "x2"), data["far"]])
    params, residuals = with_dummies(data, regressors, np.column_stack(common))
    assert_allclose(res.params, params)
    pd.testing.assert_series_equal(res.resid, residuals, check_names=False, atol=1e-9)
    assert res.df_resid == res.nobs - 16 * 9 - 3


def test_the_lag_of_an_average_does_not_reach_across_a_gap():
    data = reference("balanced_long").query("period != 9")
    res = cce(STATIC, data).fit(average_lags=1)
    common = means(data, ["y", "x1", "x2"], (0, 1))
    assert_allclose(res.params, with_dummies(data, data[["x1", "x2"]], common)[0])
    assert res.nobs == 16 * 37


@pytest.mark.filterwarnings("ignore:2 of 16 units")
def test_dummies_are_averaged_where_the_category_is_known():
    data = reference("balanced_long")
    group = pd.cut(data["x2"], [-np.inf, -0.5, 0.5, np.inf], labels=list("abc"))
    data = data.assign(g=group.mask(data.index % 11 == 0))
    coded = data.assign(
        **{k: (data["g"] == k).astype(float).where(data["g"].notna()) for k in "bc"}
    )
    assert_same_fit(cce("y ~ x1 + g | unit", data).fit(), cce("y ~ x1 + b + c | unit", coded).fit())


def test_a_subset_has_its_own_averages_and_keeps_their_past():
    data = reference("balanced_long")
    res = cce(STATIC, data, subset="unit > 4 and period > 10").fit(average_lags=2)
    assert_same_fit(res, cce(STATIC, data.query("unit > 4 and period > 8")).fit(average_lags=2))
    assert res.dropped_units.empty and res.nobs == 12 * 30


def test_a_footer_row_does_not_hide_the_calendar(dynamic):
    footer = pd.DataFrame({"period": ["Source: none"]})
    assert_same_fit(cce(DYNAMIC, pd.concat([dynamic, footer])).fit(), cce(DYNAMIC, dynamic).fit())


@pytest.mark.filterwarnings("ignore:The dynamics of")
def test_the_error_correction_form_is_the_same_model(dynamic):
    forms = ["y ~ L(y) + x1 + L(x1) | unit", "diff(y) ~ L(y) + L(x1) + diff(x1) | unit"]
    levels, changes = (cce(form, dynamic).fit("mean-group", average_lags=1) for form in forms)
    assert_allclose(changes.long_run("x1"), levels.long_run("x1"), rtol=1e-7, atol=1e-12)


def test_a_model_in_differences_averages_the_differences(dynamic):
    built = dynamic.assign(**{f"d{n}": dynamic[n] - lagged(dynamic, n) for n in ("y", "x1")})
    forms = ["diff(y) ~ L(diff(y)) + diff(x1) | unit", "dy ~ L(dy) + dx1 | unit"]
    assert_same_fit(*(cce(form, built).fit(average_lags=1) for form in forms))


def test_the_default_lags(dynamic):
    assert [default_lags(n) for n in (7, 8, 26, 27, 63, 64, 1000)] == [1, 2, 2, 3, 3, 4, 10]
    assert cce(DYNAMIC, dynamic).fit().average_lags == 2
    assert cce("y ~ x1 + L(x1) | unit", dynamic).fit().average_lags == 0


def test_units_of_measurement_and_collinear_averages(holes):
    moved = holes.assign(x1=1e-7 * holes["x1"], x2=1e6 * holes["x2"] + 1e10)
    scaled, plain = (cce(STATIC, data).fit("mean-group") for data in (moved, holes))
    assert_allclose(scaled.unit_params * [1e-7, 1e6], plain.unit_params, atol=1e-8)
    data = reference("balanced_long")
    data["x2"] -= data.groupby("period")["x2"].transform("mean")
    expected = with_dummies(data, data[["x1", "x2"]], means(data, ["y", "x1"]))[0]
    assert_allclose(cce(STATIC, data).fit().params, expected)
    data["y"] -= data.groupby("period")["y"].transform("mean")
    with pytest.warns(ife.IFEWarning, match="same in every period"):
        cce(STATIC, data).fit()


def test_the_jackknife_from_its_halves():
    data = reference("balanced_long").query("period < 40")
    spans = [data, data.query("period <= 20"), data.query("period > 20")]
    for method in ("pooled", "mean-group"):
        whole, early, late = (cce(STATIC, span).fit(method) for span in spans)
        res = whole.jackknife()
        assert_allclose(res.params, 2 * whole.params - (early.params + late.params) / 2)
        assert_allclose(res.params_uncorrected, whole.params)
    own = 2 * whole.unit_params - (early.unit_params + late.unit_params) / 2
    assert_allclose(res.unit_params, own)
    assert_allclose(res.cov_params(), own.cov() / 16)


def test_the_jackknife_halves_the_calendar_and_not_the_periods_that_are_seen():
    data = reference("balanced_long").query("not 4 < period < 11")
    spans = [data, data.query("period <= 20"), data.query("period > 20")]
    whole, early, late = (cce(STATIC, span).fit() for span in spans)
    assert_allclose(whole.jackknife().params, 2 * whole.params - (early.params + late.params) / 2)


def test_the_mean_group_is_a_t_test_of_the_units_slopes():
    res = cce(DYNAMIC, reference("balanced_long")).fit("mean-group", average_lags=0, use_t=True)
    slopes = res.unit_params
    assert_allclose(res.pvalues, stats.ttest_1samp(slopes, 0).pvalue)
    long_run = stats.ttest_1samp(slopes["x1"] / (1 - slopes["L(y,1)"]), 0)
    assert_allclose(res.long_run("x1").loc["long_run", "p_value"], long_run.pvalue)
    assert res.df_resid == res.nobs - 16 * (1 + 3 + 2)  # a constant, the averages and the slopes


def test_clustered_jackknife_errors_follow_each_units_influence():
    data = reference("balanced_long")
    common, influence = np.column_stack([np.ones(len(data)), means(data, ["y", "x1"])]), 0
    for weight, rows in [
        (2, data["period"] > 0),
        *((-0.5, (data["period"] > 20) == h) for h in (0, 1)),
    ]:
        own, values = interacted(data["unit"][rows], common[rows]), data.loc[rows, ["y", "x1"]]
        y, x = (values - own @ np.linalg.lstsq(own, values, rcond=None)[0]).to_numpy().T
        scores = np.bincount(data["unit"][rows], x * (y - x * (x @ y) / (x @ x)))
        influence += weight * scores / (x @ x)
    res = cce("y ~ x1 | unit", data).fit(jackknife=True, cov_type="cluster")
    assert_allclose(res.bse, np.linalg.norm(influence))


@pytest.fixture
def awkward():
    """Unit 1 has one row, unit 2 no degree of freedom, unit 3 one, and unit 4 a constant x2."""
    data = reference("balanced_long")
    data = data[data["period"] <= data["unit"].map({1: 1, 2: 6, 3: 7}).fillna(40)]
    return data.assign(x2=data["x2"].mask(data["unit"] == 4, 0.1))


def test_units_without_slopes_are_left_out_and_named(awkward):
    with pytest.warns(ife.IFEWarning, match="1 of 15 units.*`x2`.*'4'"):
        res = cce(STATIC, awkward).fit("mean-group")
    assert res.dropped_units.to_dict() == {
        1: "singleton unit",
        2: "unit with too few observations",
        4: "unit with unidentified slopes",
    }
    assert res.dropped.tolist() == [1, 6, 40] and len(res.dropped_rows) == 47
    assert "Units left out: '1', '2', '4'" in str(res.summary())
    common, rows = means(awkward, ["y", "x1", "x2"]), awkward["unit"] == 3
    design = np.column_stack([awkward[["x1", "x2"]], common, np.ones(len(awkward))])[rows]
    params, ssr = np.linalg.lstsq(design, awkward["y"][rows], rcond=None)[:2]
    assert_allclose(res.unit_params.loc[3], params[:2])
    assert_allclose(res.unit_bse.loc[3] ** 2, ssr * np.linalg.inv(design.T @ design).diagonal()[:2])


def test_clustered_errors_keep_them(awkward):
    res = cce(STATIC, awkward).fit(cov_type="cluster")
    common = means(awkward, ["y", "x1", "x2"])
    assert_allclose(res.params, with_dummies(awkward, awkward[["x1", "x2"]], common)[0])
    assert res.unit_params.index[res.unit_params["x1"].isna()].tolist() == [2, 4]


def test_warnings_of_thin_periods_short_units_and_unstable_ones():
    data = reference("balanced_long")
    with pytest.warns(ife.IFEWarning, match="1 periods, such as 40, an average rests on under 5"):
        cce(STATIC, data.query("period < 40 or unit < 3")).fit()
    with pytest.warns(ife.IFEWarning, match="4 of 16 units are left out.*too short"):
        cce(STATIC, data.query("period < 23 or unit > 4")).fit(jackknife=True)
    swings = data["y"] + (data["unit"] == 2) * 1.15 ** data["period"]
    res = cce(DYNAMIC, data.assign(y=swings)).fit("mean-group", average_lags=0)
    unstable = res.unit_params.index[res.unit_params["L(y,1)"].abs() >= 1]
    assert len(unstable) and res.unstable_units.equals(unstable)
    with pytest.warns(ife.IFEWarning, match="not stable"):
        res.long_run("x1")


@pytest.mark.filterwarnings("ignore:The dynamics of 1 of 50")
def test_table_plot_and_arrays(dynamic):
    fits = [cce(DYNAMIC, dynamic).fit(method) for method in ("pooled", "mean-group")]
    text = str(ife.table([model(DYNAMIC + " | factors(1)", dynamic).fit(), *fits], long_run="x1"))
    assert "CCE pooled" in text and "CCE mean-group" in text and "2.659" in text
    ratio = fits[0].delta_method(lambda b: b["x1"] / (1 - b["L(y,1)"]))
    assert_allclose(fits[0].long_run("x1").loc["long_run"], ratio.iloc[0], rtol=1e-5)
    points, line = fits[1].plot_unit_params("x1").lines[:2]
    assert_allclose(points.get_ydata(), np.sort(fits[1].unit_params["x1"]))
    assert line.get_ydata()[0] == fits[1].params["x1"]
    plt.close("all")
    columns = (dynamic[name].to_numpy() for name in ("y", "x1", "unit", "period"))
    assert_same_fit(ife.CCE(*columns).fit(), cce("y ~ x1 | unit", dynamic).fit())


@pytest.mark.filterwarnings("ignore:1 of 15 units")
def test_saving_with_and_without_data(awkward):
    built = cce(STATIC, awkward)
    res = built.fit("mean-group")
    assert_same_fit(pickle.loads(pickle.dumps(built)).fit("mean-group"), res)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.resid, res.resid)
    assert_same_fit(loaded.model.fit("mean-group"), res)
    loaded.remove_data()
    bare = pickle.loads(pickle.dumps(loaded))
    assert str(bare.summary()) == str(res.summary()) and bare.resid is None
    assert bare.unit_params.equals(res.unit_params) and bare.dropped_units.equals(res.dropped_units)
    assert bare.long_run("x1").equals(res.long_run("x1"))
    for call in (bare.jackknife, bare.predict):
        with pytest.raises(ife.IFEError, match="remove_data"):
            call()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x1 | unit + period", {}, "Period effects are not needed"),
        ("y ~ x1 | period", {}, "the unit alone"),
        ("y ~ x1 | 1", {}, "the unit alone"),
        ("y ~ x1 | unit | factors(2)", {}, "no number of factors"),
        ("y ~ 0 | unit", {}, "needs a regressor"),
        ("y ~ x1 + np.sin(period) | unit", {}, r"`np.sin\(period\)`.*by period only"),
        ("y ~ x1 + np.sin(period) | unit", {"cov_type": "cluster"}, r"`np.sin\(period\)`"),
        (STATIC, {"average_lags": 6}, "at least 25 periods.*lower average_lags"),
        (STATIC, {"average_lags": 99}, "average_lags=99"),
        (STATIC, {"average_lags": -1}, "whole number"),
        (STATIC, {"method": "mg"}, "mean-group"),
        (STATIC, {"method": "mean-group", "cov_type": "cluster"}, "leave cov_type out"),
        (STATIC, {"jacknife": True}, "Did you mean 'jackknife'"),
    ],
)
def test_refusals(holes, formula, options, words):
    with pytest.raises(ife.IFEError, match=words):
        cce(formula, holes).fit(**options)


def test_weights_and_new_rows_are_refused(holes):
    with pytest.raises(ife.IFEError, match="no weights"):
        cce(STATIC, holes, weights="period")
    with pytest.raises(ife.IFEError, match="cannot predict new rows"):
        cce(STATIC, holes).fit().predict(holes)
