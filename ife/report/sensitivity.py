"""How estimates move with one setting."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pandas as pd
from scipy import stats

from ife.errors import OptionError, suggest
from ife.report import plots
from ife.report.layout import Cell, Displayed, Layout, Row, interval, number
from ife.report.plots import Axes


@dataclass(frozen=True, repr=False)
class Sensitivity(Displayed):
    """One row for each value of a setting, one column for each coefficient and long-run effect.

    Attributes:
        estimates: The estimates.
        std_errs: Their standard errors.
        headline: The columns that `plot` shows by default.
        inverted: Where intervals invert a test, gives their lower and upper ends at some alpha.
    """

    estimates: pd.DataFrame
    std_errs: pd.DataFrame
    headline: Sequence[str]
    title: str
    notes: Sequence[str] = ()
    inverted: Callable[[float], tuple[pd.DataFrame, pd.DataFrame]] | None = None

    def _ends(self, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        if self.inverted:
            return self.inverted(alpha)
        half = stats.norm.isf(alpha / 2) * self.std_errs
        return self.estimates - half, self.estimates + half

    @property
    def frame(self) -> pd.DataFrame:
        """Each estimate, followed by its standard error in a column `se(name)`.

        Inverted 95% intervals follow, in `ci_lower(name)` and `ci_upper(name)`.
        """
        columns: dict[str, pd.Series] = {}
        lower, upper = self._ends(0.05)
        for name in self.estimates:
            columns |= {name: self.estimates[name], f"se({name})": self.std_errs[name]}
            if self.inverted:
                columns |= {f"ci_lower({name})": lower[name], f"ci_upper({name})": upper[name]}
        return pd.DataFrame(columns, self.estimates.index)

    def layout(self) -> Layout:
        rows: list[Row] = [[Cell(self.estimates.index.name), *map(Cell, self.estimates)], None]
        lower, upper = (ends[self.estimates.columns] for ends in self._ends(0.05))
        for label, estimates in self.estimates.iterrows():
            rows.append([Cell(str(label)), *(Cell(number(value, 3)) for value in estimates)])
            below = [f"({number(value, 3)})" for value in self.std_errs.loc[label]]
            if self.inverted:
                pairs = zip(lower.loc[label], upper.loc[label], strict=True)
                below = [interval(number(first, 3), number(last, 3)) for first, last in pairs]
            rows.append([Cell(), *map(Cell, below)])
        shown = "95% intervals in brackets." if self.inverted else "Standard errors in parentheses."
        notes = [shown, *self.notes]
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
        lower, upper = self._ends(alpha)
        for at, name in enumerate(chosen):
            if name not in self.estimates:
                raise OptionError(f"There is no column {name!r}. {suggest(name, self.estimates)}")
            frame = pd.DataFrame(
                {"estimate": self.estimates[name], "ci_lower": lower[name], "ci_upper": upper[name]}
            )
            axes[at] = plots.band(frame.sort_index(), str(name), axes[at], "o", label)
        return axes[0] if single else axes
