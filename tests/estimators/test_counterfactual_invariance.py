"""What must not move `IFECT`: how a row is left out, unfitted weights, y − x, and saving."""

import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from treatment_support import SMALL, TWO_WAY, treated_model

import ife
from ife.datasets.treated import simulate_treatment

PLAIN = "y ~ x1 | unit + period"
SPELLS = simulate_treatment(30, 25, n_treated=12, duration=3, growth=1.0)


@pytest.mark.filterwarnings("ignore:With only")
@pytest.mark.parametrize("kept", ["period != 16", "period != 19", "period < 20"])
def test_a_units_history_is_all_its_rows(kept):
    """Period 16 holds an onset and 19 an exit; before 20, half of the treated are yet to be."""
    rows = SPELLS.eval(kept)
    subset, *others = (
        model.fit(carryover=1, reps=6)
        for model in (
            treated_model(PLAIN, SPELLS, subset=kept),
            treated_model(PLAIN, SPELLS.assign(y=SPELLS["y"].where(rows))),
            treated_model(PLAIN, SPELLS, weights=1.0 * rows),
        )
    )
    assert subset.att_by("cohort").index[0] == 16
    for other in others:
        assert_allclose([subset.params, subset.bse], [other.params, other.bse], rtol=1e-6)
        for frame in (lambda r: r.event_study(in_sample=True), lambda r: r.att_by("cohort")):
            pd.testing.assert_frame_equal(frame(subset), frame(other))


def test_other_stacked_panels_are_no_history():
    other = SPELLS.assign(D=1 - SPELLS["D"], period=SPELLS["period"] - 3)
    stacked = pd.concat([SPELLS.assign(sector=1), other.assign(sector=2)], ignore_index=True)
    alone, chosen = (
        model.fit(cov_type="none").event_study(in_sample=True)
        for model in (
            treated_model(PLAIN, SPELLS),
            treated_model(PLAIN, stacked, subset="sector == 1"),
        )
    )
    pd.testing.assert_frame_equal(alone, chosen)


@pytest.mark.parametrize("weights", ["by_unit", "by_cell"])
def test_the_weights_of_treated_rows_move_only_the_average(weights):
    plain, heavy = (
        treated_model(TWO_WAY, SMALL, weights=SMALL[weights] * (1 + more * SMALL["D"]))
        for more in (0, 99)
    )
    for options in ({}, {"method": "matrix-completion"}):
        one, other = (model.fit(cov_type="none", **options) for model in (plain, heavy))
        assert_allclose(other.penalty, one.penalty, rtol=1e-5)
        assert_allclose(other.counterfactual, one.counterfactual, atol=1e-5)
        assert_allclose(other.predict(SMALL), one.counterfactual, atol=1e-5)
        assert_allclose(other.pretrend_test().margin, one.pretrend_test().margin, rtol=1e-7)


@pytest.mark.parametrize(("method", "penalty"), [("ife", 0.05), ("matrix-completion", 0.01)])
def test_weights_that_hardly_change_hardly_change_the_fit(method, penalty):
    nudged = SMALL["by_unit"] * (1 + 1e-9 * SMALL["by_cell"])
    one, other = (
        treated_model(TWO_WAY, SMALL, weights=weights).fit(method, penalty=penalty, cov_type="none")
        for weights in ("by_unit", nudged)
    )
    assert_allclose(other.params, one.params, rtol=1e-6)


@pytest.mark.parametrize("shift", [0, 1, -3])
def test_taking_a_covariate_off_the_outcome_leaves_the_lowest_minimum(shift):
    """The minimum that the nuclear-norm start leads to has an effect of 2.99."""
    data = simulate_treatment(seed=16).eval(f"y = y - {shift} * x1")
    results = treated_model(TWO_WAY.replace("2", "3"), data).fit(cov_type="none")
    assert_allclose(results.params["D"], 1.98, atol=0.005)


@pytest.mark.parametrize("name", ["cohort", "event_time", "time"])
def test_a_column_keeps_its_meaning_after_saving(name):
    data = SMALL.assign(**{name: (SMALL["unit"] % 2).map({0: "even", 1: "odd"})})
    results = treated_model(PLAIN, data.set_axis(data.index[::-1])).fit(reps=5)
    loaded = pickle.loads(pickle.dumps(results)).att_by(name)
    assert loaded.index.tolist() == ["even", "odd"]
    assert_allclose(loaded, results.att_by(name))


def two_blocks(bridges):
    """Two halves of the periods that only `bridges` controls link, and four treated units."""
    data = simulate_treatment(44, 16, n_treated=0).eval("D = unit <= 8 and period > 6")
    early = data["period"] <= 8
    spans = (data["unit"] <= 4) | (data["unit"] > 44 - bridges)
    return data[spans | ((data["unit"] <= 24) == early)]


@pytest.mark.filterwarnings("ignore:The counterfactual is poorly", "ignore:The panel splits")
@pytest.mark.parametrize(("n_factors", "bridges"), [(0, 0), (1, 0), (1, 1), (2, 2)])
def test_cells_that_cannot_be_imputed_are_not_predicted(n_factors, bridges):
    data = two_blocks(bridges)
    with pytest.warns(ife.IFEWarning, match="no untreated cells link"):
        results = treated_model(f"{PLAIN} | factors({n_factors})", data).fit(cov_type="none")
    assert results.counterfactual.isna().equals(data.eval("unit <= 4 and period > 8"))
    with pytest.warns(ife.IFEWarning, match="32 predictions are NaN"):
        assert_allclose(results.predict(data), results.counterfactual, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The counterfactual is poorly")
def test_one_more_link_than_factors_is_enough():
    data = two_blocks(2)
    results = treated_model(f"{PLAIN} | factors(1)", data).fit(cov_type="none")
    assert results.not_imputed.empty and results.predict(data).notna().all()


@pytest.mark.filterwarnings("ignore:The panel splits")
def test_a_regression_predicts_nothing_across_blocks():
    data = two_blocks(0)
    results = ife.IFE.from_formula(PLAIN, data, "D == 0").fit()
    with pytest.warns(ife.IFEWarning, match="32 predictions are NaN"):
        assert results.predict(data).isna().equals(data.eval("unit <= 4 and period > 8"))


@pytest.mark.parametrize(
    "covariate", ["L(D)", "L(D,-2)", "diff(D)", "I(x1 * (1 - D))", "lag", "lead"]
)
def test_covariates_from_the_treatment_are_refused(covariate):
    data = SPELLS.drop(index=SPELLS.index[13::31])
    by_unit = data.groupby("unit")["D"]
    data = data.assign(lag=by_unit.shift(2), lead=by_unit.shift(-1, fill_value=0))
    with pytest.raises(ife.IFEError, match=r"carryover=k.*anticipation=k"):
        treated_model(f"y ~ {covariate} | unit + period", data)


def test_a_dummy_for_the_period_before_a_spell_is_no_lead():
    data = SPELLS.assign(eve=1.0 * (SPELLS.groupby("unit")["D"].diff(-1) == -1))
    with_dummy = treated_model("y ~ eve | unit + period", data).fit(cov_type="none")
    assert abs(with_dummy.params["eve"]) < 2 < with_dummy.params["D"]


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ("D == 1", r"is 0 in every row.*36 of the 36 treated rows \(missing value: 36\)"),
        ("D == 0 and unit <= 12", r"absorb the treatment.*264 of the 714 untreated rows"),
        (
            "unit <= 12 and D == 0 and period > 2",
            r"No treated cell.*untreated rows \(missing value",
        ),
    ],
)
def test_a_refusal_names_the_rows_that_were_dropped(missing, message):
    data = SPELLS.assign(x1=SPELLS["x1"].mask(SPELLS.eval(missing)))
    with pytest.raises(ife.IFEError, match=message):
        treated_model(TWO_WAY, data).fit()
