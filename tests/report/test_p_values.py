"""Frames show their p-values as a reader expects, and hold them in full."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import fit, model
from treatment_support import SMALL, treated_model

import ife
from ife.report.noted import PValueFrame
from ife.simulation import Instrumented

FRAME = PValueFrame({"estimate": [1e-9, 2, 3, 4], "p_value": [8.8e-49, 0, 0.0044, np.nan]})


def shown(frame):
    return [line.split()[-1] for line in repr(frame).splitlines()[1:]]


def test_it_shows_three_decimals_and_holds_all():
    assert shown(FRAME) == ["<0.001", "<0.001", "0.004", "NaN"]
    assert FRAME._repr_html_().count("&lt;0.001") == 2
    assert FRAME.loc[0, "p_value"] == 8.8e-49 and "8.8e-49" in FRAME.to_csv()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(FRAME)), FRAME)


def test_what_is_derived_shows_them_only_while_that_is_true():
    for derived in (FRAME.round(3), FRAME.head(2), pd.concat({"a": FRAME, "b": FRAME}, axis=1)):
        assert "<0.001" in repr(derived)
    for derived in (FRAME.round(2), np.round(FRAME, 2), FRAME.round({"p_value": 1}), -FRAME):
        assert "<" not in repr(derived)
    assert "False" in repr(FRAME.isna())


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
def test_every_models_tables_show_them_so(dynamic):
    linear = fit("y ~ L(y) + x1 | unit + period | factors(1)", dynamic)
    cce = model("y ~ L(y) + x1 | unit", dynamic, ife.CCE).fit("mean-group", average_lags=0)
    formula = "y ~ x + [w ~ z1 + z2] | unit + period"
    iv = model(formula, Instrumented(30, 15).draw(), ife.IFEIV).fit()
    treated = treated_model("y ~ x1 | unit + period", SMALL.eval("y = y + 50 * D")).fit(reps=20)
    tables = [
        linear.tidy(),
        linear.long_run("x1"),
        linear.impulse_response("x1", 2),
        fit("y ~ x1 | unit + period | factors(1)", SMALL).weak_factor_intervals(),
        cce.long_run("x1"),
        iv.first_stage,
        treated.att_by("cohort"),
        treated.event_study((0, 1)),
    ]
    for table in tables:
        assert isinstance(table, pd.DataFrame) and table["p_value"].min() < 1e-4
        assert "&lt;0.001" in table._repr_html_()
    assert repr(iv.anderson_rubin_test(50)).endswith("<0.001")
