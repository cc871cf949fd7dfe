"""Plots of plain frames. Each takes matplotlib axes, or makes them, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ife.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # matplotlib is optional, and slow to import
    Axes = Any

MOST_TICKS = 40
MOST_NAMES = 10
NAME_POINTS = 8
LEADER: dict[str, Any] = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5}


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot


def _axes(ax: Any, **figure: Any) -> Any:
    return pyplot().subplots(layout="constrained", **figure)[1] if ax is None else ax


def _text(label: object) -> str:
    """matplotlib would read dollar signs as mathematics."""
    return "" if label is None else str(label).replace("$", r"\$")


def _label_positions(axis: Any, labels: Sequence[Any] | pd.Index, most: int = 8) -> None:
    ticks = range(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(ticks, [_text(labels[at]).removesuffix(" 00:00:00") for at in ticks])


def _zero_line(ax: Any, vertical: bool = False) -> None:
    if (ax.get_xscale() if vertical else ax.get_yscale()) not in ("log", "logit"):
        (ax.axvline if vertical else ax.axhline)(0, color="0.6", linewidth=0.8, zorder=0)


def _whole_ticks(axis: Any) -> None:
    """Ticks that the user has set, or that belong to another scale, stay."""
    from matplotlib.ticker import MaxNLocator

    if isinstance(locator := axis.get_major_locator(), MaxNLocator):
        locator.set_params(integer=True)


def missing_pattern(observed: pd.DataFrame, ax: Any = None) -> "Axes":
    """Units by periods, sorted by when they enter and how long they stay."""
    ax, mask = _axes(ax), observed.to_numpy()
    order = np.lexsort((-mask.sum(axis=1), mask.argmax(axis=1)))
    ax.imshow(mask[order], aspect="auto", cmap="Blues", vmin=0, vmax=1.3, interpolation="nearest")
    _label_positions(ax.xaxis, observed.columns)
    ax.set(
        xlabel=_text(observed.columns.name),
        ylabel=f"{_text(observed.index.name)}, sorted by entry",
        title=f"Observed cells ({1 - mask.mean():.0%} missing)",
    )
    return ax


def factors(frame: pd.DataFrame, ax: Any = None) -> "Axes":
    """One line for each factor over time."""
    ax, index = _axes(ax), frame.index
    is_scale = index.dtype.kind in "iufM"
    places = np.asarray(index) if is_scale else np.arange(len(index))
    for name, values in frame.items():
        ax.plot(places, values.to_numpy(), label=name)
    if not is_scale:
        _label_positions(ax.xaxis, index)
    _zero_line(ax)
    ax.set(xlabel=_text(index.name), ylabel="Factor")
    ax.legend(frameon=False)
    return ax


def _outlying(values: np.ndarray, with_extremes: bool) -> list[tuple[int, int]]:
    """The rows and columns of the farthest values beyond Tukey's fences; each row once."""
    lower, upper = np.quantile(values, [0.25, 0.75], axis=0)
    beyond = np.maximum(lower - values, values - upper)
    spread = np.where(upper > lower, upper - lower, np.ptp(values, axis=0))
    distance = beyond / np.where(spread > 0, spread, 1)
    is_extreme = (values == values.min(axis=0)) | (values == values.max(axis=0))
    distance[~((distance > 1.5) | (with_extremes & is_extreme & (beyond > 0)))] = 0
    farthest = distance.max(axis=1)
    rows = np.argsort(-farthest, kind="stable")[:MOST_NAMES]
    return [(row, distance[row].argmax()) for row in rows if farthest[row] > 0]


def _name_points(ax: Any, points: Sequence[tuple[float, float, object]]) -> None:
    """Each name beside its point, and moved towards the middle where it would cover another."""
    ax.autoscale_view()
    to_points = 72 / ax.figure.dpi
    middle = ax.transAxes.transform((0.5, 0.5)) * to_points
    places = [ax.transData.transform((x, y)) * to_points - middle for x, y, _ in points]
    taken: list[tuple[float, float, float]] = []
    for at in sorted(range(len(points)), key=lambda at: -abs(places[at][1])):
        (x, y, name), (across, up) = points[at], places[at]
        if not np.isfinite(up) or not ax.viewLim.contains(x, y):
            continue
        side, height = (1 if across < 0 else -1), up
        left, right = sorted([across, across + side * (12 + 0.6 * NAME_POINTS * len(str(name)))])
        while any(
            a < right and left < b and abs(height - c) < NAME_POINTS + 2 for a, b, c in taken
        ):
            height -= np.copysign(1, up)
        taken.append((left, right, height))
        ax.annotate(
            _text(name),
            (x, y),
            (12 * side, height - up),
            textcoords="offset points",
            fontsize=NAME_POINTS,
            ha="left" if side > 0 else "right",
            va="center",
            arrowprops=LEADER | {"relpos": (side < 0, 0.5)},
        )


def loadings(frame: pd.DataFrame, ax: Any = None) -> "Axes":
    """Each unit's loadings, sorted by the first, with the outlying units named."""
    ax, ordered = _axes(ax), frame.sort_values(frame.columns[0])
    for name, values in ordered.items():
        ax.plot(values.to_numpy(), "o", markersize=3, label=name)
    if len(frame) <= MOST_TICKS:
        _label_positions(ax.xaxis, ordered.index, MOST_TICKS)
        ax.tick_params(axis="x", labelrotation=90)
    _zero_line(ax)
    grid = ordered.to_numpy()
    outlying = _outlying(grid, with_extremes=len(frame) > MOST_TICKS)
    _name_points(ax, [(row, grid[row, column], ordered.index[row]) for row, column in outlying])
    ax.set(xlabel=f"{_text(frame.index.name)}, sorted by the first loading", ylabel="Loading")
    ax.legend()  # framed, or its markers would pass for units
    return ax


def scree(spectrum: pd.DataFrame, ax: Any = None) -> "Axes":
    """Singular values by rank, beside those of permuted data."""
    ax = _axes(ax)
    ax.plot(spectrum["observed"], "o-", label="Observed")
    ax.plot(spectrum["permuted"], "s--", color="0.4", markersize=4, label="Permuted")
    _whole_ticks(ax.xaxis)
    ax.set(xlabel="Rank", ylabel="Singular value")
    ax.legend(frameon=False)
    return ax


def placebos(statistics: pd.Series, actual: float, name: str, ax: Any = None) -> Any:
    """A histogram of the placebos' statistics, with the normal law and the actual statistic."""
    ax, finite = _axes(ax), statistics[np.isfinite(statistics)]
    ax.hist(finite, bins="sqrt", density=True, alpha=0.5, label="Placebos")
    grid = np.linspace(-4, 4, 161)
    ax.plot(grid, stats.norm.pdf(grid), color="0.3", label="Standard normal")
    ax.axvline(actual, color="C3", label="Actual")
    ax.set(xlabel=f"Estimate over standard error, {_text(name)}", ylabel="Density")
    ax.legend(frameon=False)
    return ax


def _drawn_ends(frame: pd.DataFrame) -> tuple[pd.Series, pd.Series, tuple[float, float] | None]:
    """The intervals' ends. Infinite ones lie on the limits of the axis, which come last."""
    figures = frame[["estimate", "ci_lower", "ci_upper"]].to_numpy(float)
    if not np.isinf(figures).any():
        return frame["ci_lower"], frame["ci_upper"], None
    finite = np.append(figures[np.isfinite(figures)], 0.0)
    room = 0.25 * np.ptp(finite) or 1.0
    limits = finite.min() - room, finite.max() + room
    return frame["ci_lower"].clip(*limits), frame["ci_upper"].clip(*limits), limits


def score(z: pd.Series, critical: float, estimate: float, ends: np.ndarray, ax: Any = None) -> Axes:
    """A score test along the persistence, with its critical values and its interval."""
    ax, limits = _axes(ax), (z.index[0], z.index[-1])
    ax.plot(z.index, z.to_numpy(), label="Score test")
    for level in (-critical, critical):
        ax.axhline(level, color="0.4", linestyle="--", linewidth=0.8)
    if not np.isnan(ends).any():
        label = f"Interval [{ends[0]:.3f}, {ends[1]:.3f}]"
        ax.axvspan(*np.clip(ends, *limits), alpha=0.15, linewidth=0, label=label)
    ax.axvline(estimate, color="C3", linewidth=1, label=f"Estimate {estimate:.3f}")
    _zero_line(ax)
    ax.set(xlabel="Persistence", ylabel="z", xlim=limits)
    ax.legend(frameon=False)
    return ax


def coefficients(frame: pd.DataFrame, ax: Any = None) -> "Axes":
    """Estimates with their intervals, the first on top."""
    ax, rows = _axes(ax, figsize=(6.4, 1.5 + 0.35 * len(frame))), np.arange(len(frame))
    lower, upper, limits = _drawn_ends(frame)
    ax.hlines(rows, lower, upper)
    ax.plot(frame["estimate"].to_numpy(), rows, "o")
    if limits:
        for end, column, arrow in zip(limits, ("ci_lower", "ci_upper"), "<>", strict=True):
            endless = rows[np.isinf(frame[column])]
            ax.plot(np.full(len(endless), end), endless, arrow, color="C0", clip_on=False)
        ax.set_xlim(limits)
    _zero_line(ax, vertical=True)
    ax.set_yticks(rows, list(map(_text, frame.index)))
    ax.set(xlabel="Estimate", ylim=(len(frame) - 0.5, -0.5))
    return ax


def band(
    frame: pd.DataFrame, ylabel: str, ax: Any = None, marker: str = "", label: str | None = None
) -> "Axes":
    """Estimates along a whole-numbered index, with their intervals as a band."""
    ax = _axes(ax)
    (line,) = ax.plot(frame.index, frame["estimate"], marker=marker, markersize=4, label=label)
    lower, upper, limits = _drawn_ends(frame)
    if limits:
        ax.set_ylim(limits)
    ax.fill_between(frame.index, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
    if lower.min() < 0 < upper.max():
        _zero_line(ax)
    _whole_ticks(ax.xaxis)
    ax.set(xlabel=_text(frame.index.name), ylabel=_text(ylabel))
    return ax


def panel_of_axes(count: int, ax: Any) -> np.ndarray:
    """`count` axes, three to a row; or the given ones, if there are enough."""
    if ax is not None:
        if np.size(ax) < count:
            raise OptionError(
                f"This plot needs {count} axes. Pass that many, or name one quantity."
            )
        return np.ravel(ax)[:count]
    n_rows, n_columns = -(-count // 3), min(count, 3)
    size = (3.6 * n_columns, 3 * n_rows)
    axes = _axes(None, nrows=n_rows, ncols=n_columns, figsize=size, squeeze=False).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]
