"""Parallel work, progress bars, and what an import loads."""

import io
import subprocess
import sys

import joblib
import pandas as pd
from support import DYNAMIC, fit

import ife
from ife import runtime
from ife.simulation import Autoregressive


def test_resampling_and_monte_carlo_on_a_dask_cluster(dynamic):
    from dask.distributed import Client, LocalCluster

    results = fit(DYNAMIC, dynamic)

    def work():
        experiment = ife.simulation.run(Autoregressive(0.3, 10, n_bar=30), 12, progress=False)
        return results.bootstrap(24).draws, results.jackknife(3).halves, experiment.draws

    serial = work()
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        with joblib.parallel_config("dask"):
            parallel = work()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 3
    for one, other in zip(serial, parallel, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_import_loads_no_optional_library_and_no_study():
    heavy = {"matplotlib", "dask", "distributed", "pooch", "requests", "rdata"}
    heavy |= {"statsmodels.api", "ife.simulation"}
    code = f"import ife, sys; print(sorted({heavy} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert ife.__getattr__("simulation").Autoregressive is Autoregressive


def test_progress_stays_out_of_a_log_but_shows_in_a_notebook(dynamic, monkeypatch, capsys):
    monkeypatch.setattr(runtime, "PROGRESS_DELAY", 0)
    fit(DYNAMIC, dynamic).bootstrap(2)
    assert not capsys.readouterr().err
    cell = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", cell)
    fit(DYNAMIC, dynamic)
    assert "Fitting" in cell.getvalue()


def test_progress_shows_on_a_long_fit_and_can_be_turned_off(dynamic, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit(DYNAMIC, dynamic)
    assert not capsys.readouterr().err
    monkeypatch.setattr(runtime, "PROGRESS_DELAY", 0)
    fit(DYNAMIC, dynamic, progress=False).bootstrap(2, progress=False)
    assert not capsys.readouterr().err
    fit(DYNAMIC, dynamic).bootstrap(2)
    shown = capsys.readouterr().err
    assert "Fitting" in shown and "Bootstrap" in shown
