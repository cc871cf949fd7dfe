"""Tests on withheld cells as a table, and the plots of treatment effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ife.report.layout import Cell, Displayed, Layout, Row, number
from ife.report.plots import MOST_TICKS, _axes, _label_positions, _text, _whole_ticks, _zero_line

STATUSES = {
    "Untreated": "#9ecae1",
    "Treated": "#08519c",
    "Untreated, left out": "#d9d9d9",
    "Treated, left out": "#e6833a",
    "No row": "white",
}
EVENT_AXIS = "Periods since treatment began"


@dataclass(frozen=True, repr=False)
class WithheldTest(Displayed):
    """The outcome less its counterfactual, on untreated cells that were kept out of the fit.

    Attributes:
        estimate: The mean on those cells, which is near zero if the model holds.
        statistic: The estimate over its standard error.
        pvalue: Small values speak against the model.
        margin: The largest mean, in the outcome's units, that counts as negligible.
        equivalence_pvalue: Small values show that the mean lies within the margin.
        joint_statistic: Hotelling's F, for a zero mean in each of the periods.
        frame: Each period's mean.
    """

    title: str
    estimate: float
    std_err: float
    statistic: float
    pvalue: float
    margin: float
    equivalence_pvalue: float
    joint_statistic: float
    joint_pvalue: float
    joint_equivalence_pvalue: float
    frame: pd.DataFrame
    notes: Sequence[str] = ()

    def layout(self) -> Layout:
        def row(label: object, count: str, *values: float) -> Row:
            texts = ["" if np.isnan(value) else number(value, 3) for value in values]
            return [Cell(text) for text in (str(label), count, *texts)]

        frame, heads = self.frame, ("rows", "estimate", "std err", "p", "equivalence p")
        rows: list[Row] = [[Cell(text) for text in (frame.index.name, *heads)], None]
        for time, own in frame.iterrows():
            rows.append(row(time, f"{own['count']:,.0f}", *own[["estimate", "std_err", "p_value"]]))
        mean = self.estimate, self.std_err, self.pvalue, self.equivalence_pvalue
        joint = np.nan, np.nan, self.joint_pvalue, self.joint_equivalence_pvalue
        rows += [None, row("mean", f"{frame['count'].sum():,}", *mean), row("joint", "", *joint)]
        reading = (
            "A small p speaks against the model. A small equivalence p shows that the mean is "
            f"within ±{self.margin:.3g}."
        )
        return Layout(rows, "lrrrrr", self.title, [reading, *self.notes])


def event_study(frame: pd.DataFrame, outcome: str, alpha: float, ax: Any = None) -> Any:
    """Estimates by event time with pointwise intervals, a simultaneous band, and counts below."""
    ax, times, level = _axes(ax), frame.index.to_numpy(), f"{100 * (1 - alpha):g}%"
    before = "in sample" if frame["in_sample"].any() else "left out of the fit"
    for rows, colour, label in (
        (times < 0, "0.35", f"Before, {before}"),
        (times >= 0, "C0", "Treated"),
    ):
        if rows.any():
            part = frame[rows]
            ax.vlines(part.index, part["ci_lower"], part["ci_upper"], colour, linewidth=1.2)
            ax.plot(part.index, part["estimate"], "o", color=colour, markersize=4, label=label)
    # The band of a point with very few units would flatten all the rest.
    reach = (frame["band_upper"] - frame["estimate"]) / frame["std_err"]
    ends = frame.loc[reach <= 2 * reach.min(), ["band_lower", "band_upper"]]
    shown = np.concatenate([ends.to_numpy().ravel(), frame["estimate"], [0.0]])
    low, high = np.nanmin(shown), np.nanmax(shown)
    span = (high - low) or 1.0
    if frame["std_err"].notna().any():
        heights, label = frame["band_upper"] - frame["band_lower"], f"{level} simultaneous band"
        ax.bar(times, heights, 1, frame["band_lower"], color="C0", alpha=0.15, label=label)
        ax.plot([], [], "|", color="0.35", markersize=10, label=f"{level} interval")
    counts = 0.1 * span * frame["count"] / frame["count"].max()
    label = f"Rows (at most {frame['count'].max():,})"
    ax.bar(times, counts, 0.7, low - 0.15 * span, color="0.75", label=label)
    _zero_line(ax)
    if times[0] < 0 <= times[-1]:
        ax.axvline(-0.5, color="0.6", linewidth=0.8, linestyle=":")
    _whole_ticks(ax.xaxis)
    ax.set(xlabel=EVENT_AXIS, ylabel=f"Effect on {_text(outcome)}")
    ax.set_ylim(low - 0.15 * span, high + 0.05 * span)
    _legend_above(ax, 3)
    return ax


def _legend_above(ax: Any, columns: int, **entries: Any) -> None:
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns}
    ax.legend(frameon=False, fontsize="small", **place, **entries)


def paths(frame: pd.DataFrame, outcome: str, title: str, ax: Any = None) -> Any:
    """The observed and the counterfactual outcome, with the treated periods shaded."""
    ax, index = _axes(ax), frame.index
    is_scale = index.dtype.kind in "iufM"
    times = np.asarray(index) if is_scale else np.arange(len(index))
    ax.plot(times, frame["observed"].to_numpy(), color="0.15", label="Observed")
    ax.plot(times, frame["counterfactual"].to_numpy(), "--", color="C0", label="Counterfactual")
    if (treated := frame["treated"].to_numpy() > 0.5).any():
        edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]])
        bounds = np.flatnonzero(np.diff(treated, prepend=False, append=False)).reshape(-1, 2)
        for at, (start, end) in enumerate(bounds):
            label = None if at else "Treated"
            ax.axvspan(edges[start], edges[end], color="0.92", zorder=0, linewidth=0, label=label)
    if not is_scale:
        _label_positions(ax.xaxis, index)
    elif index.dtype.kind in "iu":
        _whole_ticks(ax.xaxis)
    xlabel = EVENT_AXIS if index.name == "event_time" else _text(index.name)
    ax.set(xlabel=xlabel, ylabel=_text(outcome), title=_text(title))
    ax.legend(frameon=False)
    return ax


def statuses(frame: pd.DataFrame, ax: Any = None) -> Any:
    """Units by periods, as positions in `STATUSES`, sorted by when they are first treated."""
    ax, grid = _axes(ax), frame.to_numpy()
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    treated, colours = np.isin(grid, (1, 3)), list(STATUSES.values())
    first = np.where(treated.any(axis=1), treated.argmax(axis=1), grid.shape[1])
    order = np.lexsort((-treated.sum(axis=1), first))
    scale = {"cmap": ListedColormap(colours), "vmin": 0, "vmax": len(colours) - 1}
    ax.imshow(grid[order], aspect="auto", interpolation="nearest", **scale)
    _label_positions(ax.xaxis, frame.columns)
    if len(frame) <= MOST_TICKS:
        _label_positions(ax.yaxis, frame.index[order], MOST_TICKS)
        ax.tick_params(axis="y", labelsize="x-small")
    else:  # positions would pass for the units' numbers
        ax.set_yticks([])
    ylabel = f"{_text(frame.index.name)} ({len(frame):,}), sorted by first treatment"
    ax.set(xlabel=_text(frame.columns.name), ylabel=ylabel)
    present = [entry for code, entry in enumerate(STATUSES.items()) if (grid == code).any()]
    handles = [Patch(facecolor=colour, edgecolor="0.6", label=name) for name, colour in present]
    _legend_above(ax, 3, handles=handles)
    return ax
