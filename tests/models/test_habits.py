"""Arguments and members that users of statsmodels bring with them, in every model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import EXTENDED, assert_same_fit, model

import ife

DATA = EXTENDED.assign(
    D=1 * ((EXTENDED["unit"] % 3 == 0) & (EXTENDED["period"] > 15)),
    w=EXTENDED["z"] + 0.2 * EXTENDED["x1"] ** 2,
)
# Each model's formula, its further arguments, and the same for arrays.
MODELS = {
    ife.IFE: ("y ~ x1 + z | unit + period", {}),
    ife.IFEIV: ("y ~ x1 + [w ~ z] | unit + period", {}),
    ife.IFEGLM: ("b ~ x1 + z | unit + period", {"family": "logit"}),
    ife.CCE: ("y ~ x1 + z | unit", {}),
    ife.IFECT: ("y ~ x1 | unit + period", {"treatment": "D"}),
}


def build(kind, data=DATA, **arguments):
    formula, own = MODELS[kind]
    return model(formula, data, kind, **own, **arguments)


def from_arrays(kind, data, **arguments):
    own = {
        ife.IFEIV: {"endogenous": data["w"], "instruments": data["z"]},
        ife.IFEGLM: {"family": "logit"},
        ife.IFECT: {"treatment": data["D"]},
    }
    columns = data["b"], data[["x1"]], data["unit"], data["period"]
    return kind(*columns, **own.get(kind, {}), **arguments)


@pytest.mark.parametrize("make", [build, from_arrays])
@pytest.mark.parametrize("kind", MODELS)
def test_missing_rows_are_dropped_or_refused(kind, make):
    holed = DATA.assign(x1=DATA["x1"].mask(DATA.index == 7))
    assert len(make(kind, holed, missing="drop").endog) == len(DATA) - 1
    assert len(make(kind, DATA, missing="raise").endog) == len(DATA)
    for choice in ("raise", "none"):
        with pytest.raises(ife.IFEError, match=r'such as row 7.*missing="drop"'):
            make(kind, holed, missing=choice)
    with pytest.raises(ife.IFEError, match="Unknown missing='omit'"):
        make(kind, holed, missing="omit")


def test_first_lags_and_rows_outside_the_subset_do_not_count_as_missing():
    formula = "y ~ L(y) + x1 | unit + period"
    holed = DATA.assign(x1=DATA["x1"].mask(DATA["unit"] == 2))
    strict = model(formula, holed, subset="unit != 2", missing="raise")
    assert_same_fit(strict.fit(), model(formula, holed).fit())


def test_cce_takes_t_and_f_tests_from_its_units():
    results = build(ife.CCE).fit(cov_type="clustered", use_t=True)
    df = results.n_units - 1
    assert results.cov_type == "cluster" and results.f_test("x1").df_denom == df
    assert_allclose(results.pvalues, 2 * stats.t.sf(np.abs(results.tvalues), df))
    assert results.long_run("x1")["p_value"].iloc[0] == pytest.approx(results.pvalues["x1"])


def test_endless_lists_of_settings_are_refused():
    with pytest.raises(ife.IFEError, match="too many"):
        build(ife.IFE).fit().factor_sensitivity(range(10**9))
