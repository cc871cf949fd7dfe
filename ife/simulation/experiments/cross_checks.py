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
from ife.models.cce import CCE
from ife.simulation.cell import Cell
from ife.simulation.designs import Design, Seed, _filtered, _frame, _stationary
from ife.simulation.measures import Record

Pattern = Literal["balanced", "holes", "attrition"]
BURN_IN = 50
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
        common = by_unit[0] * by_period[0]
        effects = by_unit[1] + by_period[1] if self.additive else 0.0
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


@dataclass(frozen=True)
class CommonEffects(Design):
    """y = β_i x + α_i + λ′f + e and x = α_i + γ′f + v, with two AR(0.5) factors and mean β one.

    Args:
        full_rank: Whether the means of λ and γ are (1, 0) and (0, 1), or both (1, 0).
        correlation: Between λ and γ, whose variances are one.
        spread: The standard deviation of β_i.
        lag: The coefficient on a lag of y.
    """

    full_rank: bool = True
    correlation: float = 0.5
    spread: float = 0.0
    lag: float = 0.0
    pattern: Pattern = "balanced"
    n_units: int = 100
    n_periods: int = 30

    @property
    def formula(self) -> str:
        return f"y ~ x{' + L(y,1)' if self.lag else ''} | unit | factors(2)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), grid_shape(self.n_units, self.n_periods)
        whole = shape[0], shape[1] + BURN_IN
        factors = _stationary(rng, (whole[1], 2), 0.5)
        shared, own = rng.normal(size=(2, shape[0], 2))
        of_x = self.correlation * shared + np.sqrt(1 - self.correlation**2) * own
        effects, slopes = rng.normal(size=(2, shape[0], 1))
        x = effects + (of_x + np.eye(2)[int(self.full_rank)]) @ factors.T + rng.normal(size=whole)
        y = effects + (1 + self.spread * slopes) * x + (shared + np.eye(2)[0]) @ factors.T
        y = _filtered((y + rng.normal(size=whole)).T, (self.lag,)).T
        truth = {"x": 1.0} | ({"L(y,1)": self.lag} if self.lag else {})
        mask = _observed(rng, shape, self.pattern)
        return _frame(mask, truth, y=y[:, BURN_IN:], x=x[:, BURN_IN:])


@dataclass(frozen=True)
class BesideCCE:
    """The last coefficient by IFE's robust procedure and by CCE; with a lag, also jackknifed."""

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        name, truth = list(frame.attrs["truth"].items())[-1]
        model = CCE.from_formula(design.formula.rpartition("|")[0], frame, time="period")
        fits = {
            "IFE": design.model(frame).fit(procedure="robust", progress=False),
            "pooled": model.fit("pooled"),
            "mean-group": model.fit("mean-group"),
        }
        if fits["pooled"].average_lags:
            fits |= {f"{key}, jackknife": fits[key].jackknife() for key in ("pooled", "mean-group")}
        record: Record = {}
        for key, fit in fits.items():
            figures = {"estimate": fit.params[name], "std_err": fit.bse[name], "truth": truth}
            record |= {f"{key}|{part}": value for part, value in figures.items()}
        return record


def _weak_factors() -> Iterator[Cell]:
    """Every strength on each pattern; and a weak and a strong factor with two-way effects."""
    for additive, strengths in ((False, STRENGTHS), (True, (0.2, 1.0))):
        for pattern in ("balanced", "holes", "attrition"):
            for strength in strengths:
                labels = {"pattern": pattern, "additive": additive, "strength": strength}
                yield Cell(labels, WeakFactor(strength, pattern, additive), WeakFactorTests(), 500)


def _cce() -> Iterator[Cell]:
    """CCE beside IFE, where the averages span the factors and where they do not."""
    for name, design in {
        "rank holds": CommonEffects(),
        "rank holds, unequal slopes, attrition": CommonEffects(spread=0.3, pattern="attrition"),
        "rank fails, unrelated loadings": CommonEffects(full_rank=False, correlation=0.0),
        "rank fails, related loadings": CommonEffects(full_rank=False),
        "rank holds, dynamic": CommonEffects(lag=0.5, n_periods=50),
    }.items():
        yield Cell({"design": name}, design, BesideCCE(), 500)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {"weak-factors": _weak_factors, "cce": _cce}
