"""Saving, loading and removing data."""

import copy
import io
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.smpickle import load_pickle
from support import DYNAMIC, EXPECTED, assert_same_fit, fit, model, reference

import ife
from ife.models import storage
from ife.simulation import Instrumented, Nonlinear

DATA = reference("dynamic")
SAVED = Path(__file__).parents[1] / "saved"


def report(results):
    parts = results.summary(), results.wald_test_terms(), results.long_run("x1"), results.factors
    return "\n".join(map(str, parts))


def test_every_released_format_opens_whole():
    """`format-1.pickle` holds a list of three fits. It is never written again."""
    formats = {int(path.stem.split("-")[1]) for path in SAVED.iterdir()}
    assert formats == set(range(1, storage.FORMAT + 1))
    linear, iv, glm = load_pickle(SAVED / "format-1.pickle")
    expected = EXPECTED["fits"][11]
    assert_allclose(linear.params, expected["params"], atol=1e-4)
    assert_allclose(linear.predict(DATA.loc[linear.resid.index]), linear.fittedvalues)
    assert_same_fit(linear.model.fit(), linear, 1e-6)
    assert linear.bandwidth_sensitivity([3]).frame.loc[3, "x1"] == pytest.approx(
        linear.params["x1"]
    )
    assert "L(y,1)" in report(linear)
    assert_same_fit(iv.model.fit(cov_type="cluster"), iv, 1e-5)
    assert "First-stage F" in str(iv.summary())
    assert_same_fit(glm.model.fit(), glm, 1e-5)
    assert glm.get_margeff().margeff["x"] > 0


@pytest.mark.filterwarnings("ignore:Some predictions are NaN")
@pytest.mark.parametrize("remove", [False, True])
def test_results_survive_another_process(tmp_path, remove):
    def squash(values):
        return np.tanh(values)

    data = DATA.assign(g=np.resize(list("abc"), len(DATA)))
    formula = "y ~ x1 + squash(L(x1)) + g + L(y,1:2) | unit + period | factors(1)"
    results = ife.IFE.from_formula(formula, data).fit(cov_type="cluster")
    with pytest.warns(ife.IFEWarning, match="holds"):
        expected = report(results)
    results.save(tmp_path / "fit.pickle", remove_data=remove)
    code = (
        f"import sys; sys.path[:0] = {list(map(str, Path(__file__).parents[:2]))!r};"
        "import pickle, test_storage;"
        "print(test_storage.report(pickle.load(open('fit.pickle', 'rb'))))"
    )
    shown = subprocess.check_output(
        [sys.executable, "-Xutf8", "-Wignore", "-c", code], cwd=tmp_path, encoding="utf-8"
    )
    assert shown.strip() == expected.strip()

    loaded = type(results).load(tmp_path / "fit.pickle")
    rows = data[data["unit"] == 1]
    with pytest.warns(ife.IFEWarning, match="not seen period"):
        assert_allclose(loaded.predict(rows), results.predict(rows))


def test_remove_data_shrinks_the_results_and_spares_the_model():
    built = model(DYNAMIC, DATA)
    results, other = built.fit(), built.fit(bandwidth=1)
    before, size = report(results), len(pickle.dumps(results))
    results.remove_data()
    assert report(results) == before
    assert len(pickle.dumps(results)) < size / 8
    assert results.resid is None and len(other.resid) == other.nobs
    with pytest.raises(ife.IFEError, match="remove_data"):
        results.bootstrap()


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001", periods=26, freq="ME", tz="Europe/Paris"),
        pd.period_range("2001", periods=26, freq="Q"),
        pd.CategoricalIndex(
            pd.Categorical.from_codes(range(26), [f"w{t}" for t in range(26)], True)
        ),
        pd.Index([f"{2001 + t}-01-01" for t in range(26)]),
    ],
)
def test_labels_survive_without_pandas_in_the_pickle(times):
    data = DATA.assign(period=times[DATA["period"]], unit="u" + DATA["unit"].astype(str))
    data = data.set_index(["unit", "period"])
    results = fit(DYNAMIC, data)
    saved = pickle.dumps(results)
    texts = {argument for _, argument, _ in pickletools.genops(saved) if isinstance(argument, str)}
    assert {text for text in texts if text.startswith(("pandas", "ife.", "formulaic"))} == {
        "ife.models.storage"
    }
    loaded = pickle.loads(saved)
    pd.testing.assert_frame_equal(loaded.factors, results.factors)
    pd.testing.assert_series_equal(loaded.resid, results.resid)
    assert_allclose(loaded.predict(data.iloc[3:9]), results.fittedvalues.iloc[2:8])


@pytest.mark.parametrize(
    "design", [Instrumented(30, 20), Nonlinear("poisson", 30, 20, overdispersed=True)]
)
def test_other_models_and_copies(design):
    built = design.model(design.draw())
    results, file = copy.deepcopy(built).fit(), io.BytesIO()
    results.save(file, remove_data=True)
    assert str(pickle.loads(file.getvalue()).summary()) == str(built.fit().summary())


def test_formats_are_migrated_or_refused(monkeypatch):
    saved = pickle.dumps(fit(DYNAMIC, DATA))
    monkeypatch.setattr(storage, "FORMAT", storage.FORMAT + 1)
    steps = []
    monkeypatch.setitem(
        storage.MIGRATIONS, storage.FORMAT - 1, lambda state: steps.append(1) or state
    )
    newer = pickle.dumps(pickle.loads(saved))
    assert steps == [1]
    monkeypatch.undo()
    with pytest.raises(ife.IFEError, match="Upgrade ife"):
        pickle.loads(newer)
