"""The plot of slopes that differ by unit."""

from typing import Any

import numpy as np
import pandas as pd

from ife.report.plots import MOST_TICKS, _axes, _label_positions, _text, _zero_line


def unit_slopes(frame: pd.DataFrame, name: str, overall: float, label: str, ax: Any = None) -> Any:
    """Each unit's estimate with its interval, in rising order, and the overall one as a line."""
    ax, ordered, places = _axes(ax), frame.sort_values("estimate"), np.arange(len(frame))
    ax.vlines(places, ordered["ci_lower"], ordered["ci_upper"], alpha=0.35)
    ax.plot(places, ordered["estimate"].to_numpy(), "o", markersize=3)
    ax.axhline(overall, color="C1", label=label)
    _zero_line(ax)
    if 0 < len(frame) <= MOST_TICKS:
        _label_positions(ax.xaxis, ordered.index, MOST_TICKS)
        ax.tick_params(axis="x", labelrotation=90)
    ax.set(xlabel=f"{_text(frame.index.name)}, sorted by slope", ylabel=f"Slope on {_text(name)}")
    ax.legend(frameon=False)
    return ax
