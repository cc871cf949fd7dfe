"""Reading a treatment, its event times, the rows that cannot be imputed, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import lagged
from treatment_support import SMALL, TWO_WAY, effect, treated_model

import ife

PLAIN = "y ~ x1 | unit + period"
NAN = np.nan


def test_clocks_count_calendar_steps_and_restart_with_each_spell():
    # Unit 1 lacks the year 2006, unit 2 starts out treated, and unit 3 lacks y at its onset.
    years = [2000, 2002, 2004, 2006, 2008, 2010, 2012]
    paths = {1: [0, 0, 1, None, 1, 0, 1], 2: [1, 1, 0, 0, 1, 0, 0], 3: [0, 0, 0, 1, 1, 1, 1]}
    paths |= dict.fromkeys([4, 5], [0] * 7)
    rows = [(unit, *pair) for unit, path in paths.items() for pair in zip(years, path, strict=True)]
    data = pd.DataFrame(rows, columns=["unit", "period", "D"]).dropna()
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    data.loc[(data["unit"] == 3) & (data["period"] == 2006), "y"] = NAN
    results = treated_model("y ~ 1 | unit + period", data[::-1]).fit(cov_type="none")
    spells = results.record.options.spells
    since = [-2, -1, 0, 2, -1, 0], [NAN, NAN, -2, -1, 0, NAN, NAN], range(-3, 4), [NAN] * 14
    assert_allclose(spells.event_times()[::-1], np.concatenate(since))
    after = [NAN, NAN, -3, -1, 0, NAN], [-2, -1, 0, 1, -1, 0, 1], [NAN] * 21
    assert_allclose(spells.event_times(from_exit=True)[::-1], np.concatenate(after))
    cohorts = results.att_by("cohort")["count"]
    assert list(cohorts.items()) == [(2004, 2), (2006, 3), (2008, 1), (2012, 1), (None, 2)]
    assert results.not_imputed.to_dict() == {"missing value": 1}


@pytest.mark.parametrize(
    ("formula", "treatment", "name"),
    [
        ("y ~ x1 + D | unit + period", "D", "D"),
        (PLAIN, "flag", "flag"),
        (PLAIN, "is on", "is on"),
        (PLAIN, "category", "category"),
        (PLAIN, SMALL["D"].to_numpy(), "treatment"),
        (PLAIN, SMALL["D"], "D"),
        (PLAIN, (SMALL["D"] > 0).rename("period"), "treatment"),
    ],
)
def test_spellings_of_the_treatment(formula, treatment, name):
    data = SMALL.assign(flag=SMALL["D"] > 0, category=SMALL["D"].astype("category"))
    data["is on"] = data["D"].astype("Int8")
    before = data.copy()
    results = treated_model(formula, data, treatment=treatment).fit(cov_type="none")
    assert [label.strip("`") for label in results.params.index] == [name, "x1"]
    assert_allclose(results.params.iloc[0], effect(SMALL, PLAIN), rtol=1e-10)
    pd.testing.assert_frame_equal(data, before)


def test_arrays_and_a_two_level_index_give_the_same():
    columns = (SMALL[name].to_numpy() for name in ("y", "x1", "unit", "period"))
    arrays = ife.IFECT(*columns, 2, treatment=SMALL["D"].to_numpy()).fit(cov_type="none")
    indexed = SMALL.assign(period=pd.to_datetime((2000 + SMALL["period"]).astype(str)))
    indexed = indexed.set_index(["unit", "period"])
    results = ife.IFECT.from_formula(TWO_WAY, indexed, treatment="D").fit(cov_type="none")
    assert_allclose(arrays.params, results.params, rtol=1e-9)
    assert results.counterfactual.index.equals(indexed.index)
    assert results.att_by("cohort").index[0] == pd.Timestamp("2011")


def test_treated_rows_that_cannot_be_imputed_are_counted_by_reason():
    data = SMALL.copy()
    data.loc[data["unit"] == 1, "D"] = 1
    data.loc[(data["unit"] == 2) & (data["period"] > 3), "D"] = 1
    data = data.query("not (period == 16 and D == 0) and not (period == 15 and unit > 14)")
    with pytest.warns(ife.IFEWarning, match="treated rows cannot be imputed"):
        results = treated_model(TWO_WAY, data).fit(penalty=0, cov_type="none")
    treated = data.query("D == 1")
    expected = {
        "unit that is never untreated": len(treated.query("unit == 1")),
        "unit with too few untreated periods": len(treated.query("unit == 2 and period < 16")),
        "period without controls": len(treated.query("unit > 1 and period == 16")),
        "period with too few controls": len(treated.query("unit > 2 and period == 15")),
    }
    assert results.not_imputed.to_dict() == expected
    assert results.n_treated_rows == len(treated) - sum(expected.values())
    assert results.counterfactual.isna().equals(data.eval("unit <= 2 or period >= 15"))
    assert_allclose(results.params["D"], effect(data.query("unit > 2 and period < 15")), 1e-6)


def test_a_unit_is_not_imputed_from_controls_that_it_never_meets():
    early, late = "period <= 8", "period > 8"
    data = SMALL.query(
        f"unit == 1 and ({early} or D == 1) or 2 <= unit <= 20 and {late} or unit > 20 and {early}"
    )
    with pytest.warns(ife.IFEWarning, match="no untreated cells link"):
        results = treated_model(PLAIN, data).fit(cov_type="none")
    assert list(results.not_imputed) == [len(data.query("unit == 1 and D == 1"))]


def test_one_untreated_period_is_enough_without_factors():
    data = SMALL.query("unit != 1 or D == 1 or period == 1")
    assert treated_model(PLAIN, data).fit(cov_type="none").n_treated_rows == data["D"].sum()


def test_two_units_and_two_periods_are_refused_for_their_size():
    columns = {"unit": [1, 1, 2, 2], "period": [1, 2, 1, 2], "y": [1, 3, 2, 2.5], "D": [0, 1, 0, 0]}
    with pytest.raises(ife.IFEError, match="degrees of freedom"):
        treated_model("y ~ 1 | unit + period", pd.DataFrame(columns)).fit()


def test_far_extrapolation_warns():
    data = SMALL.query("unit > 12 or D == 1 or period <= 4")
    with pytest.warns(ife.IFEWarning, match="poorly pinned down"):
        treated_model("y ~ x1 | unit[period] + period", data).fit(cov_type="none")


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        (PLAIN, {"D": 2 * SMALL["D"]}, "must be 0 or 1.*with 2"),
        (PLAIN, {"D": SMALL["D"].map({0: "no", 1: "yes"})}, "must be 0 or 1.*'no'"),
        (PLAIN, {"D": SMALL["D"].where(SMALL.index != 5)}, "missing in 1 rows, such as row 5"),
        (PLAIN, {"D": 0}, "is 0 in every row"),
        (PLAIN, {"D": SMALL["unit"] < 9}, "absorb the treatment"),
        (PLAIN, {"D": SMALL["period"] > 9}, "absorb the treatment"),
        (f"{PLAIN} | factors(er)", {}, r"write factors\(auto\)"),
        ("y ~ x1 - D | unit + period", {}, "removes the treatment"),
        ("y ~ L(y) | unit + period", {}, "outcome's past"),
        ("y ~ lag | unit + period", {"lag": lagged(SMALL, "y")}, "outcome's past"),
        ("y ~ x1 + D:x1 | unit + period", {}, "'D:x1' has no variation of its own"),
        ("y ~ L(D) | unit + period | factors(auto)", {}, "has no variation of its own"),
        (TWO_WAY, {"D": (SMALL["unit"] < 9) & (SMALL["period"] > 2)}, "No treated cell can be"),
    ],
)
def test_refused_data(formula, changes, message):
    with pytest.raises(ife.IFEError, match=message):
        treated_model(formula, SMALL.assign(**changes)).fit()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("unit > 0", {"method": "gsynth"}, "Unknown method"),
        ("unit > 0", {"nboots": 5}, "no option 'nboots'"),
        ("unit > 0", {"method": "matrix-completion", "penalty": 0}, "no unique solution"),
        ("unit > 0", {"cov_kwds": {"groups": "period"}}, "changes within"),
        ("unit > 0", {"cov_type": "parametric", "cov_kwds": {"groups": "region"}}, "no clusters"),
        ("unit > 11", {"cov_type": "bootstrap"}, "one treated unit"),
        ("unit > 11", {"cov_type": "jackknife"}, "one treated unit"),
        ("unit < 16", {"cov_type": "parametric"}, "at least 4 never-treated units"),
        ("unit < 13", {"method": "synthetic"}, "there are none"),
        (
            "unit > 0",
            {"method": "matrix-completion", "penalty": 0.1, "cov_type": "parametric"},
            "placebo",
        ),
    ],
)
def test_refused_options(rows, options, message):
    with pytest.raises(ife.IFEError, match=message):
        treated_model(PLAIN, SMALL.query(rows)).fit(**options)


def test_refusals_that_depend_on_the_history():
    with pytest.raises(ife.IFEError, match='treatment="D"'):
        ife.IFECT.from_formula(PLAIN, SMALL)
    reversed_ = SMALL.assign(D=SMALL["D"] * (SMALL["period"] < 15))
    with pytest.raises(ife.IFEError, match="stays on"):
        treated_model(PLAIN, reversed_).fit("synthetic")
    early = SMALL.assign(D=1 * (SMALL["period"] - SMALL["unit"] % 4).between(2, 3))
    with pytest.raises(ife.IFEError, match="Cross-validation needs units with at least 6"):
        treated_model(PLAIN, early).fit("matrix-completion")


def test_the_default_inference_suits_the_number_of_treated_units():
    def kind(rows, *method, **options):
        return (
            treated_model("y ~ 1 | unit + period", SMALL.query(rows))
            .fit(*method, reps=5, **options)
            .cov_type
        )

    assert (kind("unit > 2"), kind("unit > 3")) == ("bootstrap", "parametric")
    assert kind("unit > 11", "matrix-completion", penalty=0.05) == "placebo"
    with (
        pytest.warns(ife.IFEWarning, match="only about 2 untreated units"),
        pytest.warns(ife.IFEWarning, match="only 9 treated units, the bootstrap is unreliable"),
    ):
        assert kind("3 < unit < 15") == "bootstrap"
    with pytest.warns(ife.IFEWarning, match="One treated unit gives no standard errors"):
        assert kind("11 < unit < 15") == "none"


def test_noisy_treated_units_put_the_parametric_bootstrap_in_doubt():
    noise = 8 * np.random.default_rng(0).normal(size=len(SMALL)) * (SMALL["unit"] <= 12)
    with pytest.warns(ife.IFEWarning, match="times as large as the controls'"):
        treated_model(PLAIN, SMALL.assign(y=SMALL["y"] + noise).query("unit > 9")).fit(reps=5)
