"""The paper's tables and our own studies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ife.__main__ import main
from ife.simulation import Instrumented, PureFactors, run_cells, studies


@pytest.mark.parametrize("name", studies.STUDIES)
def test_every_table_and_study_runs(name, third_party, monkeypatch):
    if "placebo" in name:
        monkeypatch.setenv("IFE_DATA", str(third_party("house.csv").parent))
    cells = list(studies.STUDIES[name]())
    if name.isdigit():
        assert len(cells) == {1: 30, 2: 30, 5: 2, 6: 3, 7: 30, 8: 30}.get(int(name), 72)
    small = {"5": PureFactors(30), "6": PureFactors(30), "iv": Instrumented(30, 20)}
    first = replace(cells[0], design=small.get(name, cells[0].design))
    frame = run_cells([first], 2, progress=False)
    # A long-run effect and its interval are infinite from a unit root on.
    is_endless = frame["statistic"].str.startswith("median") & (frame["value"] == np.inf)
    assert (np.isfinite(frame["value"]) | is_endless).all() and not frame["failed"].any()
    assert len(frame) == len(first.published) or not first.published


def test_simulate_command_compares_with_the_paper(tmp_path, capsys):
    arguments = [
        "--where",
        "beta == 0.3 and t_bar == 10 and missing == 0.2",
        "--draws",
        "100",
        "--jobs",
        "1",
    ]
    assert main(["simulate", "1", *arguments, "--out", str(tmp_path), "--quiet"]) == 0
    assert "3 of 3 figures are within" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "1.csv")["published"].tolist() == [-8.610, 0.779, 0.197]
