"""Columns reach expressions in their own types, in the fit and in predictions."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import EXTENDED, lagged

import ife

RNG = np.random.default_rng(1)
DATA = EXTENDED.query("unit <= 12").assign(
    sic=lambda d: RNG.choice([1011, 1012, 2011, 2012, 3021], len(d)),
    flag=lambda d: d["z"] > 0,
    age=lambda d: RNG.integers(20, 90, len(d)).astype("int8"),
    people=lambda d: RNG.integers(10**7, 10**8, len(d)),
    rate=lambda d: (RNG.integers(1, 5, len(d)) / 10).astype("float32"),
)


def log_cube(values):
    return np.log(values**3)


def digits(values):
    return values.astype(str).str.len()


def fitted(term, data=DATA):
    return ife.IFE.from_formula(f"y ~ {term} | unit + period", data).fit()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(sic.astype(str).str[:-2] == '20')", lambda d: d["sic"] // 100 == 20),
        ("I((sic // 10).astype(str).str[-1] == '2')", lambda d: d["sic"] == 3021),
        ("I(L(sic).astype(str).str[-1] == '2')", lambda d: lagged(d, "sic") % 10 - 1),
        ("L(sic).map(lambda v: str(v)[-1] == '2')", lambda d: lagged(d, "sic") % 10 - 1),
        ("I(flag.astype(str) == 'True')", lambda d: d["flag"]),
        ("x1.where(flag, 0)", lambda d: d["x1"] * d["flag"]),
        ("x1.mask(flag & (b == 1), 0)", lambda d: d["x1"] * (1 - d["flag"] * d["b"])),
        ("np.select([flag], [x1], 0)", lambda d: d["x1"] * d["flag"]),
        ("sic.isin(values=[3021])", lambda d: d["sic"] == 3021),
        ("I(sic & 1)", lambda d: d["sic"] % 2),
        ("I(age * age)", lambda d: d["age"].astype(float) ** 2),
        ("np.log(age)", lambda d: np.log(d["age"].astype(float))),
        ("np.exp(flag)", lambda d: np.exp(1.0 * d["flag"])),
        ("I(age**-1)", lambda d: 1 / d["age"].astype(float)),
        ("log(people**3)", lambda d: 3 * np.log(d["people"])),
        ("log(people.pow(3))", lambda d: 3 * np.log(d["people"])),
        ("log_cube(people)", lambda d: 3 * np.log(d["people"])),
        ("digits(age * 2)", lambda d: 2 + (d["age"] >= 50)),
        ("I(rate == 0.1)", lambda d: d["rate"] < 0.15),
        ("log(rate)", lambda d: np.log(d["rate"].astype(float))),
        ("exp10(x1)", lambda d: 10 ** d["x1"]),
        ("L(age).fillna(0.5)", lambda d: np.nan_to_num(lagged(d, "age"), nan=0.5)),
        ("x1.map(lambda x1: max(x1, 0))", lambda d: d["x1"].clip(0)),
        ("x1.apply(lambda v: np.exp(v))", lambda d: np.exp(d["x1"])),
        ("ly.map(lambda v: 0 if np.isnan(v) else v)", lambda d: d["ly"].fillna(0)),
        ("I([z * abs(w) for z, w in zip(x1, z)])", lambda d: d["x1"] * d["z"].abs()),
        ("I(sum(x1**p for p in (1, 2)))", lambda d: d["x1"] + d["x1"] ** 2),
        ("I(sum(L(z, k) for k in range(2)))", lambda d: d["z"] + lagged(d, "z")),
    ],
)
def test_values_and_predictions(term, expected):
    results = fitted(term)
    wanted = pd.Series(np.asarray(expected(DATA), dtype=float), DATA.index).dropna()
    found = results.model.data.orig_exog.iloc[:, 0]
    assert found.index.equals(wanted.index)
    assert_allclose(found, wanted, rtol=1e-12)
    rows = found.index[::9]
    new = DATA.loc[rows].astype(dict.fromkeys(["sic", "flag", "age", "rate"], float))
    assert_allclose(results.predict(new), results.fittedvalues[rows])


def test_types_are_saved():
    results = fitted("C(sic.astype(str).str[:-2]) + center(age * 2)")
    assert len(results.params) == 3
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.predict(DATA[:9].astype({"sic": float})), results.fittedvalues[:9])


def test_results_saved_when_all_numbers_were_floats_predict_as_they_did():
    """The file is from release 0.1.0: pairs of a result and its predictions on these rows."""
    saved = pickle.loads((Path(__file__).parent / "float-columns.pickle").read_bytes())
    rows = EXTENDED.query("unit <= 2 and 9 < period < 14")
    labels = pd.CategoricalDtype([f"FY {t}" for t in range(30) if t != 9], ordered=True)
    labelled = rows.assign(period=("FY " + rows["period"].astype(str)).astype(labels))
    for (results, expected), new in zip(saved, (rows, labelled), strict=True):
        assert np.isfinite(expected).sum() >= 6
        assert_allclose(results.predict(new), expected)


def test_transforms_within_a_lambda_learn_from_each_group():
    found = fitted("x1.groupby(g).transform(lambda v: center(v))").model.exog[:, 0]
    assert_allclose(found, DATA["x1"] - DATA.groupby("g")["x1"].transform("mean"))


def test_declared_levels_may_be_booleans():
    results = fitted("C(flag, levels=[True, False])")
    assert list(results.params.index) == ["C(flag, levels=[True, False])[T.False]"]
    assert_allclose(results.params, -fitted("flag").params)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I((g == 1) | flag)", "holds labels.*convert_categoricals"),
        ("g.isin([1, 2])", "holds labels"),
        ("I(sic != '1011')", "Leave the quotes out"),
        ("x1.map(lambda z: L(z))", "a lag reads a variable of the lambda"),
        ("I(x1 * shorter)", "different rows"),
        ("C(g, 'b')", r"Treatment\(level\)"),
        ("poly(b, 2)", "below its 2 distinct values"),
    ],
)
def test_refusals(term, message):
    shorter = DATA["z"][:100]  # noqa: F841 (the formula reads it)
    with pytest.raises(ife.IFEError, match=message):
        ife.IFE.from_formula(f"y ~ {term} | unit + period", DATA)
