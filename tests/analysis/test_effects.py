"""Long-run effects, impulse responses and the delta method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import fit, lagged, reference

import ife

DATA = reference("dynamic")
LAGS = fit("y ~ x1 + L(x1,2) + L(y,1:3) | unit + period | factors(1)", DATA)


def test_long_run_and_delta_method():
    def by_hand(b):
        persistence = b.filter(like="L(y").sum()
        return [b["x1"], persistence, (b["x1"] + b["L(x1,2)"]) / (1 - persistence)]

    table = LAGS.long_run("x1")
    assert list(table.index) == ["short_run", "persistence", "long_run"]
    assert list(table) == ["estimate", "std_err", "z", "p_value", "ci_lower", "ci_upper"]
    assert_allclose(table, LAGS.delta_method(by_hand), rtol=1e-6, atol=1e-12)
    absolute = LAGS.delta_method(lambda b: {"size": abs(-b["x1"])})
    assert absolute.loc["size", "std_err"] == pytest.approx(LAGS.bse["x1"])


@pytest.mark.parametrize("permanent", [True, False])
def test_impulse_response(permanent):
    def by_hand(b):
        x, y = np.zeros(12), np.zeros(12)
        x[3 : None if permanent else 4] = 1
        for t in range(3, 12):
            y[t] = b.to_numpy() @ [x[t], x[t - 2], y[t - 1], y[t - 2], y[t - 3]]
        return y[3:]

    found = LAGS.impulse_response("x1", 8, permanent=permanent)
    assert_allclose(
        found[["estimate", "std_err"]],
        LAGS.delta_method(by_hand)[["estimate", "std_err"]],
        rtol=1e-6,
    )
    assert_allclose(
        LAGS.impulse_response("x1", 200).iloc[-1], LAGS.long_run("x1").iloc[-1], atol=1e-10
    )


def test_long_run_recognises_lags_built_by_hand():
    data = DATA.assign(
        x2=lagged(DATA, "x1", 2), **{f"y{j}": lagged(DATA, "y", j) for j in (1, 2, 3)}
    )
    results = fit("y ~ x1 + x2 + y1 + y2 + y3 | unit + period | factors(1)", data)
    assert_allclose(results.long_run("x1"), LAGS.long_run("x1"), rtol=1e-6, atol=1e-12)
    assert_allclose(
        results.impulse_response("x1", 5), LAGS.impulse_response("x1", 5), rtol=1e-6, atol=1e-12
    )


def test_long_run_is_refused_or_flagged_where_the_formula_would_be_wrong():
    gapped = DATA[DATA.index % 15 > 0]
    shifted = gapped.assign(y2=gapped.groupby("unit")["y"].shift(2))
    for formula, data in [
        ("diff(y) ~ x1 + L(y):x1", DATA),
        ("y ~ x1 + L(abs(diff(y)))", DATA),
        ("y ~ x1 + y2", shifted),
    ]:
        with pytest.raises(ife.IFEError, match="without being a plain lag"):
            fit(f"{formula} | unit", data).long_run("x1")
    with pytest.warns(ife.IFEWarning, match=r"holds 'I\(x1 \*\* 2\)' fixed"):
        fit("y ~ x1 + I(x1**2) + L(y) | unit", DATA).long_run("x1")
    with pytest.warns(ife.IFEWarning, match="no long run"):
        fit("y ~ x1 + L(y) | 0", DATA.assign(y=DATA["y"] + 1.5 ** DATA["period"])).long_run("x1")
