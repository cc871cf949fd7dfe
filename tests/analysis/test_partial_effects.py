import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import ife
from ife.inputs.reading import Source
from ife.simulation import Nonlinear


@pytest.fixture(scope="module")
def data():
    frame, rng = Nonlinear("logit", 25, 40).draw(), np.random.default_rng(1)
    size = len(frame)
    frame["w"], frame["g"] = rng.lognormal(0, 1, size), rng.choice(list("abc"), size)
    frame["k"], frame["treated"] = rng.integers(0, 4, size), frame["unit"] % 2
    frame["post"] = 1 * (frame["period"] > 20)
    return frame.sample(frac=1, random_state=0)


def fitted(terms, data, family="logit", effects="unit + period", weights=None, **options):
    formula, names = f"y ~ {terms} | {effects}", {"unit": "unit", "time": "period"}
    model = ife.IFEGLM.from_formula(formula, data, family=family, weights=weights, **names)
    return model.fit(**{"debias": False} | options)


def by_prediction(results, data, name):
    """The effect from `predict`, on rows of which none is another's lag."""
    used, changes = data.loc[results.fittedvalues.index], []
    column, _, level = name.removeprefix("C(").partition("[T.")
    column, lag = column.split(")")[0].split(",")[0].removeprefix("L("), name.startswith("L(")
    for phase in range(3):
        rows = used.index[used["period"] % 3 == phase]
        moved = (data["period"] + lag) % 3 == phase
        if level or column == "D":
            base = {"g": "a", "k": 0, "D": 0}[column]
            ends, width = (type(base)(level[:-1] or 1), base), 1
        else:
            ends, width = (data[column] + 1e-6, data[column] - 1e-6), 2e-6
        high, low = (
            results.predict(data.assign(**{column: data[column].where(~moved, end)}))[rows]
            for end in (pd.Series(end, data.index) for end in ends)
        )
        changes.append((high - low) / width)
    return pd.concat(changes).mean(skipna=False)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x + I(x**2) + D", ["x", "D"]),
        ("I(x**2) + I(w*D)", ["x", "w", "D"]),
        ("poly(x, 3)*D + w + log(w)", ["x", "D", "w"]),
        (
            "bs(x, df=4, lower_bound=-9, upper_bound=9) + cr(w, df=3, constraints='center')",
            ["x", "w"],
        ),
        ("x*g + I(w*(g == 'b'))", ["x", "g[T.b]", "g[T.c]", "w"]),
        ("C(k, Sum) + x:k", ["C(k, Sum)[T.1]", "C(k, Sum)[T.2]", "C(k, Sum)[T.3]", "x"]),
        ("x*L(x) + I(L(x)**2) + L(D):w", ["x", "L(x,1)", "L(D,1)", "w"]),
        ("diff(x) + L(poly(x, 2))", ["x", "L(x,1)"]),
        ("x*treated - treated", ["x"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has not seen period")
def test_effects_are_changes_in_the_predictions(data, terms, names):
    results = fitted(terms, data)
    found = results.get_margeff().margeff
    assert list(found.index) == names
    assert_allclose(found, [by_prediction(results, data, name) for name in names], rtol=1e-5)


@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_errors_are_the_delta_methods(data, family):
    terms = "x*D + I(x**2) + x:g"
    found = fitted(terms, data, family, cov_type="nonrobust").get_margeff()
    own = sm.families.Binomial() if family == "logit" else sm.families.Poisson()
    peer = smf.glm(f"y ~ {terms} + C(unit) + C(period)", data, family=own).fit(tol=1e-13)
    changes = [{"x": data["x"] + 1e-4}, {"x": data["x"] - 1e-4}, {"D": 1}, {"D": 0}]
    designs = [
        peer._transform_predict_exog(data.assign(**change))[0]
        for change in [*changes, {"g": "b"}, {"g": "c"}, {"g": "a"}]
    ]

    def effects(params):
        m = [own.link.inverse(np.asarray(design) @ params).mean() for design in designs]
        return np.array([(m[0] - m[1]) / 2e-4, m[2] - m[3], m[4] - m[6], m[5] - m[6]])

    jacobian = approx_fprime(peer.params.to_numpy(), effects, 1e-4, centered=True)
    assert_allclose(found.margeff, effects(peer.params.to_numpy()), rtol=1e-5)
    assert_allclose(
        found.margeff_cov, jacobian @ peer.cov_params().to_numpy() @ jacobian.T, atol=1e-8
    )


def test_the_correction_does_not_depend_on_the_spelling():
    data = Nonlinear("poisson", 30, 25).draw()

    def frame(terms):
        results = fitted(terms, data, "poisson", "unit + period | factors(1)", debias=True)
        return results.get_margeff().summary_frame().loc[["x", "D"]].iloc[:, :2]

    assert_allclose(frame("poly(x, 1) + I(D**2)"), frame("x + D"), rtol=1e-6)
    assert_allclose(frame("poly(x, 2) + D + x:D"), frame("x*D + I(x**2)"), rtol=1e-6)


def test_the_correction_by_hand_and_over_all_rows(third_party):
    psid = pd.read_csv(third_party("psid.csv"))
    formula = "LFP ~ KID1 + KID2 + KID3 + log(INCH) + AGE + I(AGE**2) | ID"
    results = ife.IFEGLM.from_formula(formula, psid, time="TIME", family="probit").fit()
    own, whole = results.get_margeff(), results.get_margeff(rows="all")
    assert list(own.margeff.index) == ["KID1", "KID2", "KID3", "log(INCH)", "AGE"]
    assert_allclose([own.margeff["KID1"], whole.margeff["KID1"]], [-0.201, -0.091], atol=5e-4)
    assert (own.nobs, whole.nobs) == (5976, 13149)
    assert "5,976 rows" in str(own) and "7,173 rows" in str(whole)
    assert_allclose(
        whole.summary_frame().iloc[:, :2], own.summary_frame().iloc[:, :2] * 5976 / 13149
    )

    # Fernández-Val (2009): the mean and the variance of each unit's error in its effect.
    index, b = results.predict(which="linear"), results.params
    rows, density = psid.loc[index.index], np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
    weights = density**2 / results.fittedvalues / (1 - results.fittedvalues)
    variance = 1 / weights.groupby(rows["ID"]).transform("sum")
    mean = (index * weights).groupby(rows["ID"]).transform("sum") * variance**2 / 2
    corrected = density * (1 + index * mean - (index**2 - 1) * variance / 2)
    slopes = b["KID1"], b["AGE"] + 2 * b["I(AGE ** 2)"] * rows["AGE"]
    assert_allclose(
        own.margeff[["KID1", "AGE"]], [(corrected * s).mean() for s in slopes], rtol=1e-6
    )


def test_dropped_rows_count_by_their_weights(data):
    data = data.assign(y=data["y"].where(data["unit"] > 3, 0))
    results = fitted("x + I(x**2)", data, weights="w", effects="unit")
    share = data["w"][data["unit"] > 3].sum() / data["w"].sum()
    mean, (linear, square) = results.fittedvalues, results.params
    total = (data["w"] * mean * (1 - mean) * (linear + 2 * square * data["x"])).sum()
    for found in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(found.get_margeff(rows="all").margeff, total / data["w"].sum())
        assert_allclose(found.get_margeff().margeff, total / data["w"].sum() / share)


@pytest.mark.parametrize(
    ("terms", "built", "names"),
    [
        ("log(w)*D + I(log(w)**2)", "log(w)", ["log(w)", "D"]),
        ("diff(x) + I(diff(x)**2)", "diff(x)", ["diff(x)"]),
        ("center(x)*D", "center(x)", ["center(x)", "D"]),
        ("I(w > 1)*x", "I(w > 1)", ["I(w > 1)", "x"]),
    ],
)
def test_an_expression_is_a_variable_where_it_is_the_only_way_in(data, terms, built, names):
    results = fitted(terms, data)
    column = pd.Series(results.model.exog[:, 0], results.fittedvalues.index)
    by_hand = fitted(terms.replace(built, "v"), data.assign(v=column)).get_margeff()
    assert list(results.get_margeff().margeff.index) == names
    assert_allclose(results.get_margeff().summary_frame(), by_hand.summary_frame(), rtol=1e-6)


def test_steps_and_edges(data):
    data = data.assign(z=data["x"].clip(lower=0))
    results = fitted("z + I(z > 0) + I(w*(k > 1)) + k", data)
    with pytest.warns(ife.IFEWarning, match="same data"):
        found = results.get_margeff().margeff
    slope = (results.fittedvalues * (1 - results.fittedvalues)).mean()
    assert_allclose(found[["z", "k"]], slope * results.params[["z", "k"]])
    spline, cubic = (
        fitted(t, data).get_margeff() for t in ("bs(z, df=3)", "z + I(z**2) + I(z**3)")
    )
    assert_allclose(spline.summary_frame(), cubic.summary_frame(), rtol=1e-4)


def test_absorbed_variables_have_no_effect(data):
    found = fitted("x + x:treated + treated:post", data).get_margeff()
    assert list(found.margeff.index) == ["x", "treated:post"]
    assert "absorbs them: treated, post" in str(found)
    by_hand = fitted("x + x:treated + v", data.eval("v = treated * post")).get_margeff()
    assert_allclose(found.summary_frame(), by_hand.summary_frame())


def test_a_named_reference_level(data):
    found = fitted("x*C(g, Treatment('b'))", data).get_margeff().margeff
    x, b, c = fitted("x*g", data).get_margeff().margeff
    assert [name[-5:] for name in found.index] == ["x", "[T.a]", "[T.c]"]
    assert_allclose(found, [x, -b, c - b], rtol=1e-6)


def test_after_loading_and_from_older_files(data):
    def older(results):
        source = results.model._source
        results.model._source = Source(source.index, source.history)
        return pickle.loads(pickle.dumps(results))

    for terms, is_kept in [("poly(x, 2)*g", False), ("x*D + I(x**2)", True), ("L(x)*g", True)]:
        changing = data.copy()
        results = fitted(terms, changing)
        expected = results.get_margeff().summary_frame()
        changing.loc[:, "x"] = 0.0
        assert_allclose(pickle.loads(pickle.dumps(results)).get_margeff().summary_frame(), expected)
        if is_kept:
            assert_allclose(older(results).get_margeff().summary_frame(), expected, rtol=1e-6)
        else:
            with pytest.warns(ife.IFEWarning, match="one column.*saved without 'g', 'x'"):
                assert older(results).get_margeff().margeff.index.equals(results.params.index)
    results.remove_data()
    with pytest.raises(ife.IFEError, match="remove_data"):
        results.get_margeff()


def test_tests_follow_the_fits_law(data):
    results = fitted("x", data, cov_type="cluster", cov_kwds={"groups": "period"})
    record = replace(results.record, options=replace(results.record.options, use_t=True))
    found = results.model._results_from(record).get_margeff()
    assert_allclose(found.pvalues, 2 * stats.t.sf(found.tvalues.abs(), record.df_inference))
