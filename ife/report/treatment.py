"""Tests on withheld cells as a table, and the plots of treatment effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ife.report.layout import Cell, Displayed, Layout, Row, number, p_text
from ife.report.plots import (
    MOST_NAMES,
    MOST_TICKS,
    _axes,
    _label_positions,
    _text,
    _whole_ticks,
    _zero_line,
)

STATUSES = {
    "Untreated": "#9ecae1",
    "Treated": "#08519c",
    "Untreated, left out": "#d9d9d9",
    "Treated, left out": "#e6833a",
    "No row": "white",
}
# A plot makes room for intervals of up to this many times the median length.
WIDEST = 3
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
            texts = ["" if np.isnan(value) else number(value, 3) for value in values[:2]]
            texts += ["" if np.isnan(value) else p_text(value) for value in values[2:]]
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


def event_study(frame: pd.DataFrame, effect: str, alpha: float, ax: Any = None) -> Any:
    """Estimates by event time with pointwise intervals, a simultaneous band, and counts below."""
    ax, times, level = _axes(ax), frame.index.to_numpy(), f"{100 * (1 - alpha):g}%"
    before = "in sample" if frame["in_sample"].any() else "left out of the fit"
    anticipated = np.asarray(frame.get("anticipation", np.zeros(len(frame), dtype=bool)))
    for rows, colour, label in (
        ((times < 0) & ~anticipated, "0.35", f"Before, {before}"),
        (anticipated, "C1", "Anticipation"),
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
    ax.set(xlabel=EVENT_AXIS, ylabel=_text(effect))
    ax.set_ylim(low - 0.15 * span, high + 0.05 * span)
    legend_above(ax, 3)
    return ax


def legend_above(ax: Any, columns: int, **entries: Any) -> None:
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns}
    ax.legend(frameon=False, fontsize="small", **place, **entries)


def _shade(ax: Any, times: np.ndarray, flags: np.ndarray, label: str | None, **style: Any) -> None:
    edges = np.concatenate([times[:1], times[:-1] + np.diff(times) / 2, times[-1:]])
    for start, end in np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2):
        ax.axvspan(edges[start], edges[end], linewidth=0, label=label, **style)
        label = None


def time_axis(ax: Any, treated_share: pd.Series) -> np.ndarray:
    """Label the periods or event times, shade the treated ones, and return their places."""
    index = treated_share.index
    is_scale = index.dtype.kind in "iufM"
    times = np.asarray(index) if is_scale else np.arange(len(index))
    _shade(ax, times, treated_share.to_numpy() > 0.5, "Treated", color="0.94", zorder=0)
    if not is_scale:
        _label_positions(ax.xaxis, index)
    elif index.dtype.kind in "iu":
        _whole_ticks(ax.xaxis)
    ax.set_xlabel(EVENT_AXIS if index.name == "event_time" else _text(index.name))
    return times


def _unit_counts(ax: Any, times: np.ndarray, counts: np.ndarray) -> None:
    """Bars in a strip of their own under the lines, numbered where the count changes."""
    low, high = ax.get_ylim()
    # A veil over the points that rest on under half of the units.
    _shade(ax, times, counts < counts.max() / 2, None, color="white", alpha=0.65, zorder=2.1)
    span, width = high - low, 0.7 * np.diff(times).min()
    heights, label = 0.1 * span * counts / counts.max(), f"Units (at most {counts.max():,})"
    bars = ax.bar(times, heights, width, low - 0.17 * span, color="0.75", label=label, zorder=2.2)
    is_new = np.diff(counts, prepend=0) != 0
    if len(counts) <= MOST_TICKS or is_new.sum() <= MOST_NAMES:
        is_new |= len(counts) <= MOST_TICKS / 2
        ax.bar_label(bars, np.where(is_new, counts.astype(str), ""), fontsize="x-small")
    ax.set_ylim(low - 0.17 * span, high)


def paths(frame: pd.DataFrame, outcome: str, title: str, alpha: float, ax: Any = None) -> Any:
    """The observed and the counterfactual outcome, the latter's interval, and the units behind."""
    times = time_axis(ax := _axes(ax), frame["treated"])
    ax.plot(times, frame["observed"].to_numpy(), color="0.15", label="Observed")
    ax.plot(times, frame["counterfactual"].to_numpy(), "--", color="C0", label="Counterfactual")
    lower, upper, counts = (frame[name].to_numpy() for name in ("ci_lower", "ci_upper", "units"))
    if (is_known := np.isfinite(lower)).any():
        # The interval of a point with very few units would flatten all the rest.
        is_usual = upper - lower <= WIDEST * np.nanmedian(upper - lower)
        ax.update_datalim([(0, lower[is_usual].min()), (0, upper[is_usual].max())], updatex=False)
        ax.autoscale_view()
        ax.set_ylim(ax.get_ylim())
        style = {"color": "C0", "alpha": 0.2}
        label = f"{100 * (1 - alpha):g}% interval"
        ax.fill_between(times, lower, upper, linewidth=0, label=label, **style)
        padded = np.pad(is_known, 1)
        alone = is_known & ~padded[:-2] & ~padded[2:]
        ax.vlines(times[alone], lower[alone], upper[alone], linewidth=8, **style)
    elif frame["treated"].any():
        title += " (no standard errors)"
    if len(times) > 1 and (np.ptp(counts) or frame.index.name == "event_time"):
        _unit_counts(ax, times, counts)
    if (frame["composition"].abs() > 1e-9 * frame["observed"].abs().max()).any():
        title += ", net of changes in composition"
    ax.set_ylabel(_text(outcome))
    ax.set_title(_text(title), pad=36)
    legend_above(ax, 3)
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
    legend_above(ax, 3, handles=handles)
    return ax
