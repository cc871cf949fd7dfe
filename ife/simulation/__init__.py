"""The paper's simulation designs, and one Monte Carlo runner for them."""

from ife.simulation.cell import Cell
from ife.simulation.designs import (
    Autoregressive,
    Instrumented,
    Nonlinear,
    PureFactors,
    SelectedStatic,
    Static,
)
from ife.simulation.runner import run
from ife.simulation.short import ShortDynamic
from ife.simulation.strained import Persistent, PlaceboLaws
from ife.simulation.studies import run_cells, study

__all__ = [
    "Autoregressive",
    "Cell",
    "Instrumented",
    "Nonlinear",
    "Persistent",
    "PlaceboLaws",
    "PureFactors",
    "SelectedStatic",
    "ShortDynamic",
    "Static",
    "run",
    "run_cells",
    "study",
]
