"""Limits on the grid, and signs that a panel is not what the user takes it for."""

import subprocess
import sys

import pytest
from support import EXTENDED, ONE_FACTOR, fit, model, reference, two_way

import ife

DATA = reference("dynamic")


def test_huge_grids_are_refused_under_a_memory_cap():
    pytest.importorskip("resource")
    code = """
import resource, numpy as np, pandas as pd, ife
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
rows = np.arange(1_600_000)
stamps = pd.Timestamp("2001") + pd.to_timedelta(rows * 7, "s")
for unit, time, terms in [
    (rows % 20_000, stamps, "L(y)"),
    (rows // 120, (rows * 37) % 10_000, "x"),
    (rows // 1000, rows % 1000, "L(y,1:900)"),
]:
    data = pd.DataFrame({"unit": unit, "time": time, "y": 1.0, "x": 1.0})
    try:
        ife.IFE.from_formula(f"y ~ {terms} | unit + time | factors(1)", data)
    except ife.IFEError as error:
        print(error)
"""
    if sys.platform != "linux":
        pytest.skip("the memory cap needs Linux")
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert [line.partition(":")[0] for line in lines] == [
        f"The panel is too {how}" for how in ("empty", "large", "large")
    ]
    assert "timestamp" in lines[0]


def test_warnings_about_the_panel():
    named = DATA.rename(columns={"unit": "firm", "period": "year"})
    with pytest.warns(ife.IFEWarning, match="look swapped.*unit='firm', time='year'"):
        ife.IFE.from_formula("y ~ x1 | year + firm", named)
    with pytest.warns(ife.IFEWarning, match="look swapped"):
        ife.IFE.from_formula("y ~ x1 | period + unit", DATA.assign(period=DATA["period"] + 1990))
    labels = [
        f"Firm {u}" if t > 5 or u > 1 else "firm 1 "
        for u, t in zip(DATA["unit"], DATA["period"], strict=True)
    ]
    with pytest.warns(ife.IFEWarning, match="'Firm 1' and 'firm 1 ' differ only in case"):
        model(ONE_FACTOR, DATA.assign(unit=labels))
    with pytest.warns(ife.IFEWarning, match="2 disconnected blocks"):
        results = fit(ONE_FACTOR, DATA.assign(period=DATA["period"] + 30 * (DATA["unit"] % 2)))
    assert results.converged and abs(results.params["x1"] - 1) < 0.2


def test_a_misspelt_unit_is_named_even_when_its_lag_drops_it():
    data = EXTENDED.assign(unit="c" + EXTENDED["unit"].astype(str))
    data.loc[5, "unit"] = "C1 "
    with pytest.warns(ife.IFEWarning, match="differ only in case"):
        two_way("x1 + L(y)", data)
