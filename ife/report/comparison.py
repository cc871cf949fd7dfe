"""Several fits side by side, as in a paper."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ife.report.layout import Cell, Displayed, Layout, Row, alike, interval


@dataclass(frozen=True)
class TableColumn:
    """One fit, or one set of quoted figures.

    Attributes:
        figures: By row: `estimate`, `std_err`, `p_value`, `ci_lower`, `ci_upper`; NaN if unknown.
        facts: The rows under the coefficients.
    """

    figures: pd.DataFrame
    facts: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class ResultsTable(Displayed):
    """What `ife.table` returns.

    Attributes:
        panels: A panel's columns are None where it has no such fit.
        doubts: Shown under the notes in text and HTML, and left out of LaTeX.
    """

    panels: Mapping[str, Sequence[TableColumn | None]]
    headings: Sequence[str]
    groups: Sequence[str]
    rows: Sequence[str]
    facts: Sequence[str]
    labels: Mapping[str, str]
    digits: int | None
    stars: Sequence[float]
    intervals: bool
    title: str
    notes: Sequence[str]
    doubts: Sequence[str] = ()

    def _header(self) -> list[Row]:
        rows: list[Row] = []
        if any(self.groups):
            runs = [(name, len(list(run))) for name, run in itertools.groupby(self.groups)]
            rows.append([Cell(), *(Cell(name, n, underlined=bool(name)) for name, n in runs)])
        return [*rows, [Cell(), *map(Cell, self.headings)]]

    def _cells(self, column: TableColumn | None, name: str) -> tuple[Cell, Cell]:
        if column is None or name not in column.figures.index:
            return Cell(), Cell()
        figures = column.figures.loc[name]
        mark = "*" * sum(figures["p_value"] < level for level in self.stars)
        keys = ["estimate", "ci_lower", "ci_upper"] if self.intervals else ["estimate", "std_err"]
        estimate, *spread = alike(list(figures[keys]), figures["std_err"], self.digits)
        below = interval(*spread) if self.intervals else f"({spread[0]})"
        return Cell(estimate, mark=mark), Cell("" if np.isnan(figures["std_err"]) else below)

    def _panel(self, columns: Sequence[TableColumn | None]) -> list[Row]:
        figures: list[Row] = []
        for name in self.rows:
            estimates, below = zip(*(self._cells(column, name) for column in columns), strict=True)
            if any(cell.text for cell in estimates):
                figures += [[Cell(self.labels.get(name, name)), *estimates], [Cell(), *below]]
        facts: list[Row] = []
        for name in self.facts:
            texts = [column.facts.get(name, "") if column else "" for column in columns]
            if any(texts):
                facts.append([Cell(self.labels.get(name, name)), *map(Cell, texts)])
        return [*figures, None, *facts] if figures and facts else [*figures, *facts]

    def layout(self) -> Layout:
        rows = self._header()
        for title, columns in self.panels.items():
            heading = [Cell(), Cell(title, len(self.headings), underlined=True)]
            rows += [None, heading] if title else [None]
            rows += self._panel(columns)
        return Layout(
            rows=rows,
            alignment="l" + "c" * len(self.headings),
            title=self.title,
            notes=self.notes,
            screen_notes=self.doubts,
        )
