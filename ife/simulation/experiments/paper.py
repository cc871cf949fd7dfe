"""The paper's Monte Carlo tables, each cell with its published figures."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib import resources
from typing import Any

import pandas as pd

from ife.simulation.cell import Cell
from ife.simulation.designs import Autoregressive, PureFactors, Static
from ife.simulation.measures import Completions, Counts, Estimates

TABLES = (1, 2, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14)
BANDWIDTHS = {5: 2, 10: 3, 20: 4, 40: 5, 80: 6}
FACTOR_BOUNDS = {5: 2, 10: 5, 20: 10, 40: 10, 80: 10}


def _pairs(text: str) -> dict[str, str]:
    return dict(pair.split("=") for pair in text.split())


def _cell(table: int, labels: dict[str, Any], options: dict[str, Any]) -> Cell:
    if table in (5, 6):
        return Cell(labels, PureFactors(**labels), Completions())
    if table >= 9:
        static = Static(**labels, pattern=1 + (table - 9) % 3)
        # The authors' program rounds this bound, where their text takes its ceiling.
        bound = round(12 * (min(static.n_bar, static.t_bar) / 100) ** 0.25)
        counts = Counts(bound, options, ic_observed=False)
        return Cell(labels, static, Estimates(options) if table < 12 else counts, 500)
    options = {"method": "soft-impute"} | options if table in (7, 8) else options
    design = Autoregressive(**labels)
    if table in (1, 7):
        return Cell(labels, design, Estimates({"bandwidth": BANDWIDTHS[design.t_bar], **options}))
    return Cell(labels, design, Counts(FACTOR_BOUNDS[design.t_bar], options, ic_observed=False))


def _table(table: int, **options: Any) -> Iterator[Cell]:
    with (resources.files("ife.simulation") / "published.csv").open() as file:
        rows = pd.read_csv(file, comment="#").query("table == @table")
    for cell, figures in zip(rows["cell"], rows["figures"], strict=True):
        labels = {
            key: value if key == "errors" else float(value) if "." in value else int(value)
            for key, value in _pairs(cell).items()
        }
        yield replace(_cell(table, labels, options), published=_pairs(figures))


# Each takes options for `fit`.
STUDIES = {str(table): partial(_table, table) for table in TABLES}
