"""Period effects that differ between units: `region^year`, `year[size]`, and both at once."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class PeriodTerm:
    """In every period, each group of units has an effect, and a slope on each variable.

    Attributes:
        name: As written, without its slopes.
        by: The columns that make the groups. Without any, all units are one group.
        labels: The groups; tuples where several columns make them.
        groups: (N,). Positions in `labels`.
        slopes: (N, S). The variables, which are named in `slope_names`.
    """

    name: str
    by: tuple[str, ...]
    labels: pd.Index
    groups: np.ndarray
    slope_names: tuple[str, ...]
    slopes: np.ndarray

    @property
    def words(self) -> str:
        return f"{self.name}[{', '.join(self.slope_names)}]" if self.slope_names else self.name

    def take(self, units: np.ndarray) -> "PeriodTerm":
        return replace(self, groups=self.groups[units], slopes=self.slopes[units])

    def resampled(self, drawn: np.ndarray, clusters: np.ndarray | None) -> "PeriodTerm":
        """As `take`; but where groups are drawn whole, each repeat of one is a new group."""
        taken = self.take(drawn)
        if clusters is None or pd.Series(clusters).groupby(self.groups).nunique().max() > 1:
            return taken
        repeats = pd.Series(drawn).groupby(drawn).cumcount().to_numpy()
        groups, labels = pd.factorize(repeats * len(self.labels) + taken.groups)
        return replace(taken, groups=groups, labels=self.labels[labels % len(self.labels)])

    def cells(self, units: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """A code for the period and group of each observation: its place on a T × G grid."""
        return periods * len(self.labels) + self.groups[units]

    def seen(self, mask: np.ndarray) -> np.ndarray:
        """Which groups each period observes, (T, G)."""
        seen = np.zeros((mask.shape[1], len(self.labels)), dtype=bool)
        seen.flat[self.cells(*np.nonzero(mask))] = True
        return seen
