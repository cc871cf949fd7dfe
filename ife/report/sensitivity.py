"""How estimates move with one setting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd
from scipy import stats

from ife.errors import OptionError, suggest
from ife.report import plots
from ife.report.layout import Cell, Displayed, Layout, Row, number
from ife.report.plots import Axes


@dataclass(frozen=True, repr=False)
class Sensitivity(Displayed):
    """One row for each value of a setting, one column for each coefficient and long-run effect.

    Attributes:
        estimates: The estimates.
        std_errs: Their standard errors.
        headline: The columns that `plot` shows by default.
    """

    estimates: pd.DataFrame
    std_errs: pd.DataFrame
    headline: Sequence[str]
    title: str
    notes: Sequence[str] = ()

    @property
    def frame(self) -> pd.DataFrame:
        """Each estimate, followed by its standard error in a column `se(name)`."""
        columns: dict[str, pd.Series] = {}
        for name in self.estimates:
            columns |= {name: self.estimates[name], f"se({name})": self.std_errs[name]}
        return pd.DataFrame(columns, self.estimates.index)

    def layout(self) -> Layout:
        rows: list[Row] = [[Cell(self.estimates.index.name), *map(Cell, self.estimates)], None]
        for label, estimates in self.estimates.iterrows():
            rows.append([Cell(str(label)), *(Cell(number(value, 3)) for value in estimates)])
            rows.append([Cell(), *(Cell(f"({number(v, 3)})") for v in self.std_errs.loc[label])])
        notes = ["Standard errors in parentheses.", *self.notes]
        return Layout(rows, "l" + "c" * self.estimates.shape[1], self.title, notes)

    @overload
    def plot(
        self,
        names: str | None = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> "Axes": ...

    @overload
    def plot(
        self,
        names: list[str] | tuple[str, ...],
        ax: "Sequence[Axes] | np.ndarray | None" = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> np.ndarray: ...

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        ax: Any = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> "Axes | np.ndarray":
        """Plot columns of `estimates` with their intervals.

        One name gives one axes, and a list of names an array of them. By default the first
        regressor's long-run effect is shown, or its coefficient in a static model.
        """
        single = names is None or isinstance(names, str)
        chosen = [names or self.headline[-1]] if single else list(names or [])
        axes: Any = [ax] if single else plots.panel_of_axes(len(chosen), ax)
        for at, name in enumerate(chosen):
            if name not in self.estimates:
                raise OptionError(f"There is no column {name!r}. {suggest(name, self.estimates)}")
            estimate, half = self.estimates[name], stats.norm.isf(alpha / 2) * self.std_errs[name]
            frame = pd.DataFrame(
                {"estimate": estimate, "ci_lower": estimate - half, "ci_upper": estimate + half}
            )
            axes[at] = plots.band(frame.sort_index(), str(name), axes[at], "o", label)
        return axes[0] if single else axes
