"""The treated units' gaps among those of controls that stand in for them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ife.errors import OptionError
from ife.report.layout import Cell, Displayed, Layout, Row, number, p_text
from ife.report.plots import Axes, _axes, _text, _zero_line
from ife.report.treatment import legend_above, time_axis


@dataclass(frozen=True, repr=False)
class StandIns(Displayed):
    """The results of `IFECTResults.placebo`. The treated units come first, then each placebo.

    Several units that are treated, or stand in, together go by the tuple of their labels.

    Attributes:
        frame: The mean effect `estimate`; the root mean squared gap in the fitted periods,
            `rmse_before`, and in the treated ones, `rmse_after`; and their `ratio`.
        gaps: The outcome less its counterfactual, by period or by event time.
        treated_share: The share of treated rows at each of those.
        failed: How many placebos failed, by reason.
        drawn: From what the stand-ins were taken, in words.
    """

    outcome: str
    frame: pd.DataFrame
    gaps: pd.DataFrame
    treated_share: pd.Series
    failed: pd.Series
    drawn: str

    @property
    def _ranked(self) -> str:
        return "rmse_after" if np.isnan(self.frame["ratio"].iloc[0]) else "ratio"

    def _rank(self, column: str) -> int:
        """Ties count against the treated, and so does a placebo without a value."""
        sizes = self.frame[column].abs()
        return int((~(sizes < sizes.iloc[0] * (1 - 1e-6))).sum())

    @property
    def rank(self) -> int:
        """The place of the treated units' `ratio`, where 1 is the largest."""
        return self._rank(self._ranked)

    @property
    def pvalue(self) -> float:
        """The rank over the number ranked: a p-value for no effect in any period."""
        return self.rank / len(self.frame)

    @property
    def effect_pvalue(self) -> float:
        """The same from the size of the mean effect, however well each was fitted before."""
        return self._rank("estimate") / len(self.frame)

    def plot(self, ax: "Axes | None" = None, *, max_misfit: float | None = None) -> "Axes":
        """Plot every placebo's gap in grey, and that of the treated units over them.

        Args:
            max_misfit: Hide the placebos whose `rmse_before` is over this many times the treated
                units'. The p-values still count them.
        """
        misfits, others = self.frame["rmse_before"].to_numpy(), self.gaps.to_numpy()[:, 1:]
        label = f"{others.shape[1]:,} placebos"
        if max_misfit is not None:
            if not (isinstance(max_misfit, int | float | np.number) and max_misfit > 0):
                raise OptionError(f"max_misfit={max_misfit!r} must be a positive number, as 2.")
            others = others[:, misfits[1:] <= max_misfit * misfits[0]]
            label = f"{others.shape[1]:,} of {label}"
        times = time_axis(ax := _axes(ax), self.treated_share)
        for line in ax.plot(times, others, color="0.6", linewidth=0.7, alpha=0.6)[:1]:
            line.set_label(label)
        name = "Treated units" if isinstance(own := self.frame.index[0], tuple) else _text(own)
        label = f"{name} (p = {self.pvalue:.3f})"
        ax.plot(times, self.gaps.to_numpy()[:, 0], color="C0", linewidth=2.2, label=label)
        _zero_line(ax)
        ax.set_ylabel(f"{_text(self.outcome)} less its counterfactual")
        legend_above(ax, 3)
        return ax

    def _notes(self) -> Sequence[str]:
        count = len(self.frame)
        notes = [
            f"{count - 1:,} placebos from {self.drawn}; {self.failed.sum():,} more failed. The "
            "p-values assume that any of them could as well have been treated."
        ]
        if count < 20:
            notes.append(f"With so few placebos, no p-value can be under {1 / count:.3f}.")
        if self._ranked != "ratio":
            notes.append("The periods before are fitted exactly, so the gap after is not scaled.")
        return notes

    def layout(self) -> Layout:
        scaled = "gap after / gap before" if self._ranked == "ratio" else "gap after"
        rows: list[Row] = [list(map(Cell, ("", "treated", "median placebo", "rank", "p"))), None]
        for name, column in ((scaled, self._ranked), ("mean effect", "estimate")):
            values, rank, count = self.frame[column], self._rank(column), len(self.frame)
            figures = (number(value, 3) for value in (values.iloc[0], values.iloc[1:].median()))
            texts = name, *figures, f"{rank:,} of {count:,}", p_text(rank / count)
            rows.append(list(map(Cell, texts)))
        return Layout(rows, "lrrrr", "Controls in place of the treated", self._notes())
