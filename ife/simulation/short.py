"""Dynamic panels that are short, simulated or rebuilt from real residuals."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ife.errors import DataError, OptionError, suggest
from ife.simulation.designs import Design, Seed, _frame, _stationary

BURN_IN = 50
# Each real panel's file, unit, period, outcome and regressor.
PANELS = {
    "snmesp": ("snmesp.csv", "firm", "year", "n", "w"),
    "laborsupply": ("laborsupply.csv", "id", "year", "lnwg", "lnhr"),
    "guns": ("guns.csv", "state", "year", "lviolent", "prisoners"),
    "patents": ("patents.csv", "cusip", "year", "lrd", "patents"),
}


def _truth(lags: tuple[float, ...], slope: float) -> dict[str, float]:
    persistence = round(sum(lags), 12)
    long_run = slope / (1 - persistence) if persistence < 1 else slope * np.inf
    return {"persistence": persistence, "x": slope, "long_run": long_run}


@dataclass(frozen=True)
class ShortDynamic(Design):
    """y = ρ y₋₁ + slope · x + two-way effects + λ′f + e, where the effects also drive x.

    Loadings are N(1, 1), and the factors AR(0.5) of variance one. The errors are t(6),
    times 0.5 to 1.1 by unit. x is half of the unit's effect and of λ′f, plus N(0, 1) noise.

    Args:
        n_periods: The periods that are fitted. The frame has one more for each lag.
        lags: The coefficient on each lag.
        strength: A multiple of the factors.
        trend: The log of the errors' scale falls from this to its negative over the sample.
        spells: The share of units, those of the lowest effects, that are seen only for a spell of
            three periods to two thirds of all.
        moving_average: The errors' coefficient on their last innovation, which the model forbids.
    """

    n_units: int = 500
    n_periods: int = 8
    lags: tuple[float, ...] = (0.8,)
    n_factors: int = 1
    strength: float = 1.0
    slope: float = 1.0
    trend: float = 0.0
    spells: float = 0.0
    moving_average: float = 0.0

    @property
    def formula(self) -> str:
        return f"y ~ x + L(y,1:{len(self.lags)}) | unit + period | factors({self.n_factors})"

    def _mask(self, rng: np.random.Generator, effects: np.ndarray) -> np.ndarray:
        periods = np.arange(self.n_periods + len(self.lags))
        mask = np.ones((self.n_units, len(periods)), dtype=bool)
        short = np.argsort(effects)[: round(self.spells * self.n_units)]
        lengths = rng.integers(3, max(2 * self.n_periods // 3, 3) + 1, (len(short), 1))
        first = rng.integers(self.n_periods - lengths + 1)
        mask[short] = (periods >= first) & (periods < first + lengths + len(self.lags))
        return mask

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), (BURN_IN + self.n_periods, self.n_units)
        effects, loadings = rng.normal(size=shape[1]), rng.normal(1, 1, (self.n_factors, shape[1]))
        own = effects + self.strength * _stationary(rng, (shape[0], self.n_factors), 0.5) @ loadings
        x = 0.5 * own + rng.normal(size=shape)
        errors = rng.standard_t(6, shape) * rng.uniform(0.5, 1.1, shape[1])
        scales = np.linspace(self.trend, -self.trend, self.n_periods)
        errors *= np.exp(np.pad(scales, (BURN_IN, 0), "edge"))[:, None]
        errors[1:] += self.moving_average * errors[:-1]
        y = self.slope * x + own + rng.normal(size=(shape[0], 1)) + errors
        for t in range(len(self.lags), len(y)):
            y[t] += sum(lag * y[t - order] for order, lag in enumerate(self.lags, 1))
        kept = slice(BURN_IN - len(self.lags), None)
        truth = _truth(self.lags, self.slope)
        return _frame(self._mask(rng, effects), truth, y=y[kept].T, x=x[kept].T)


@cache
def _real_panel(name: str, folder: str) -> tuple[np.ndarray, np.ndarray]:
    if name not in PANELS:
        raise OptionError(f"There is no panel {name!r}. {suggest(name, PANELS)}")
    file, unit, period, outcome, regressor = PANELS[name]
    path = Path(folder) / file
    if not path.is_file():
        raise DataError(
            f"There is no {file} in {folder!r}. Set IFE_DATA to a folder that holds it, with the "
            f"columns {list(PANELS[name][1:])}; the manual's page on short panels gives its source."
        )
    grids = pd.read_csv(path).pivot(index=unit, columns=period)
    return grids[outcome].to_numpy(float), grids[regressor].to_numpy(float)


def _demeaned(grid: np.ndarray) -> np.ndarray:
    return grid - grid.mean(axis=0) - grid.mean(axis=1, keepdims=True) + grid.mean()


@dataclass(frozen=True)
class RealResiduals(Design):
    """A real outcome, rebuilt from its first value with its residuals' signs drawn anew.

    y − ρ y₋₁ is split into two-way effects, one principal component and a residual. A real
    regressor, scaled to the residuals' size, is added with a known slope.
    """

    panel: str
    folder: str = field(repr=False)
    persistence: float = 0.8
    slope: float = 0.5

    @property
    def formula(self) -> str:
        return "y ~ x + L(y) | unit + period | factors(1)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        real, x = _real_panel(self.panel, self.folder)
        shocks = real[:, 1:] - self.persistence * real[:, :-1]
        within = _demeaned(shocks)
        factor = np.linalg.svd(within, full_matrices=False)[2][0]
        residuals = within - np.outer(within @ factor, factor)
        x = (x - x.mean(axis=1, keepdims=True)) * residuals.std() / _demeaned(x).std()
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], residuals.shape)
        y = np.column_stack([real[:, 0], shocks + (signs - 1) * residuals + self.slope * x[:, 1:]])
        for t in range(1, y.shape[1]):
            y[:, t] += self.persistence * y[:, t - 1]
        truth = _truth((self.persistence,), self.slope)
        return _frame(np.ones(y.shape, dtype=bool), truth, y=y, x=x)
