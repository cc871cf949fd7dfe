"""Known loadings that give each group of units an effect of its own in every period."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ife.solvers.grids.dummies import MANY_COLUMNS
from ife.solvers.problem import Array


@dataclass(frozen=True)
class Groups:
    """Such loadings by their groups, where a period's regression is only a mean in each.

    Attributes:
        codes: (N,). Each unit's group.
        scales: (N,). A unit's known loadings are this times its group's.
        rows: (Q, Q). Each group's known loadings.
    """

    codes: Array
    scales: Array
    rows: Array

    @classmethod
    def of(cls, known: Array) -> Self | None:
        """None for slopes and for crossed groups. Without any column, all units form one group."""
        if known.shape[1] <= 1:
            scales = known[:, 0] if known.size else np.ones(len(known))
            return cls(codes=np.zeros(len(known), dtype=int), scales=scales, rows=np.ones((1, 1)))
        # Two rows are in proportion if two random combinations of their entries are.
        one, other = (known @ np.random.default_rng(0).uniform(1, 2, (known.shape[1], 2))).T
        _, first, codes = np.unique((one / other).round(10), return_index=True, return_inverse=True)
        if len(first) != known.shape[1]:
            return None
        return cls(codes=codes, scales=other / other[first][codes], rows=known[first])

    @cached_property
    def members(self) -> Array | sparse.csr_array:
        """(Q, N). One where a unit is in a group."""
        if len(self.rows) < MANY_COLUMNS:
            return 1.0 * (self.codes == np.arange(len(self.rows))[:, None])
        entries = np.ones(len(self.codes)), (self.codes, np.arange(len(self.codes)))
        return sparse.csr_array(entries, (len(self.rows), len(self.codes)))

    @cached_property
    def to_known(self) -> Array:
        """(Q, Q). From the groups' effects to coefficients on the known loadings."""
        return np.linalg.inv(self.rows)

    def of_units(self, units: Array, scales: Array | float = 1.0) -> Self:
        found = replace(self, codes=self.codes[units], scales=self.scales[units] * scales)
        vars(found)["to_known"] = self.to_known
        return found

    def sums(self, grids: Array, power: int = 1) -> Array:
        """(B, Q, T). Each group's sum over grids (B, N, T), times that power of the scales."""
        return np.array([self.members @ grid for grid in grids * self.scales[:, None] ** power])

    def on_units(self, effects: Array) -> Array:
        """The groups' effects, (..., Q, T), in every cell."""
        return effects[..., self.codes, :] * self.scales[:, None]
