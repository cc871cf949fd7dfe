"""The evidence on the two cross-checks: weak-factor intervals, and common correlated effects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import stats

from ife.analysis.weak_factors import weak_factor_intervals
from ife.datasets.simulated import grid_shape
from ife.inputs.arguments import one_of
from ife.simulation.cell import Cell
from ife.simulation.designs import Design, Seed, _frame
from ife.simulation.measures import Record

Pattern = Literal["balanced", "holes", "attrition"]
STRENGTHS = (0.0, 0.1, 0.2, 0.3, 1.0)


def _observed(rng: np.random.Generator, shape: tuple[int, int], pattern: str) -> np.ndarray:
    """Holes take 30% of the cells. In attrition, 60% of the units stay for 20% to 80% of T."""
    n_units, n_periods = shape
    if one_of("pattern", pattern, Pattern) == "holes":
        return rng.random(shape) >= 0.3
    stays = np.full(n_units, n_periods)
    if pattern.lower() == "attrition":
        leavers = round(0.6 * n_units)
        stays[:leavers] = rng.integers(n_periods // 5, 4 * n_periods // 5 + 1, leavers)
    return np.arange(n_periods) < stays[:, None]


@dataclass(frozen=True)
class WeakFactor(Design):
    """Armstrong, Weidner and Zeleneev's design: x = λf + v and y = κλf + e, all standard normal.

    Args:
        strength: κ.
        additive: Add two-way effects to x, to y and to the model.
    """

    strength: float = 0.1
    pattern: Pattern = "balanced"
    additive: bool = False
    n_units: int = 100
    n_periods: int = 50

    @property
    def formula(self) -> str:
        return f"y ~ x | {'unit + period' if self.additive else 0} | factors(1)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), grid_shape(self.n_units, self.n_periods)
        by_unit, by_period = rng.normal(size=(2, shape[0], 1)), rng.normal(size=(2, shape[1]))
        common, effects = by_unit[0] * by_period[0], self.additive * (by_unit[1] + by_period[1])
        x = common + effects + rng.normal(size=shape)
        y = self.strength * common + effects + rng.normal(size=shape)
        return _frame(_observed(rng, shape, self.pattern), {"x": 0.0}, y=y, x=x)


@dataclass(frozen=True)
class WeakFactorTests:
    """The size and the length of the fit's own interval, and of those for 0 and 1 weak factors."""

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        fit = design.model(frame).fit(additive="joint", curvature="observed", progress=False)
        robust = weak_factor_intervals(fit.record)
        estimate, truth = robust["estimate"].iloc[0], frame.attrs["truth"]["x"]
        halves = robust["ci_upper"].to_numpy() - estimate
        record = {"fit bias": fit.params["x"] - truth, "bias": estimate - truth}
        for name, gap, half in [
            ("fit", record["fit bias"], stats.norm.isf(0.025) * fit.bse["x"]),
            ("0 weak", record["bias"], halves[0]),
            ("1 weak", record["bias"], halves[1]),
        ]:
            record |= {f"{name} size": not abs(gap) <= half, f"{name} length": 2 * half}
        return record


def _weak_factors() -> Iterator[Cell]:
    """Every strength on each pattern; and a weak and a strong factor with two-way effects."""
    for additive, strengths in ((False, STRENGTHS), (True, (0.2, 1.0))):
        for pattern in ("balanced", "holes", "attrition"):
            for strength in strengths:
                labels = {"pattern": pattern, "additive": additive, "strength": strength}
                yield Cell(labels, WeakFactor(strength, pattern, additive), WeakFactorTests(), 500)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {"weak-factors": _weak_factors}
