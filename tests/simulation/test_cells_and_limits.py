"""Lists of experiments, the paper's settings, and sizes that are refused."""

import numpy as np
import pandas as pd
import pytest

import ife
from ife.__main__ import main
from ife.simulation import (
    Autoregressive,
    Cell,
    Instrumented,
    Nonlinear,
    PureFactors,
    SelectedStatic,
    Static,
    run,
    run_cells,
    studies,
    study,
)


def mean(design, frame, seed):
    return {"y": frame["y"].mean()}


def test_any_cells_run_as_they_would_alone():
    cells = [Cell({"t": t}, Static(10, t), mean, 3) for t in (4, 6, 8)]
    frame = run_cells(iter(cells), where="t > 4", seed=1)
    alone = [run(cell.design, 3, measure=mean, seed=1).draws["y"].mean() for cell in cells[1:]]
    assert frame["t"].tolist() == [6, 8] and frame["value"].tolist() == alone
    with pytest.raises(ife.IFEError, match="No cell meets"):
        run_cells(cells, where="t > 8")


@pytest.mark.parametrize("table", ["12", "13", "14"])
def test_the_bound_on_the_factors_is_rounded(table):
    bounds = {cell.design.t_bar: cell.measure.max_factors for cell in studies.STUDIES[table]()}
    assert bounds == {24: 8, 48: 10, 96: 12}


def test_short_units_are_those_with_the_lowest_first_loading():
    units = PureFactors(50).draw(1).groupby("unit")["y"].count()
    first = pd.Series(np.random.default_rng(1).normal(1, 1, (50, 2))[:, 0], units.index)
    assert first[units == 25].max() < first[units == 50].min()


@pytest.mark.parametrize("draws", [0, 1, -5, 2.5, "many", 10**9, float("inf")])
def test_absurd_draws_are_refused(draws, tmp_path):
    for call in (lambda: run(Static(), draws), lambda: study(1, draws, checkpoint=tmp_path)):
        with pytest.raises(ife.IFEError, match="draws="):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "draw",
    [
        Autoregressive(n_bar=10**9).draw,
        Autoregressive(missing=1).draw,
        Static(t_bar=-3).draw,
        SelectedStatic(n_periods=10**9).draw,
        PureFactors(10**5).draw,
        Instrumented(10**9).draw,
        Nonlinear(n_units=2.5).draw,
        lambda: ife.datasets.simulate_panel(10**9),
    ],
)
def test_absurd_panels_are_refused(draw):
    with pytest.raises(ife.IFEError, match=r"too many|whole number|share"):
        draw()


@pytest.mark.parametrize("command", [["simulate", "1"], ["democracy", "nowhere"]])
def test_no_jobs_is_refused_before_anything_else(command, tmp_path, capsys):
    assert main([*command, "--jobs", "0", "--out", str(tmp_path / "out")]) == 1
    assert "-1 for all cores" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_options_beside_a_measure_are_not_dropped_in_silence():
    with pytest.warns(ife.IFEWarning, match="'xi', 'max_factors' had no effect"):
        run(Static(10, 4), 2, measure=mean, max_factors=2, xi="local")
