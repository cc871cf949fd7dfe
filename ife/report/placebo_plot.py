"""The plot of placebo statistics."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ife.report.plots import _axes, _text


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
