"""Designs that strain the paper's assumptions, and placebo laws on real panels."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from ife.datasets import load_democracy
from ife.errors import DataError, OptionError, suggest
from ife.simulation.designs import Design, Seed, _frame, _stationary, observed_cells

# Each real outcome's file, unit, period and column, and whether its logarithm is taken.
OUTCOMES = {
    "house": ("house.csv", "state", "year", "price", True),
    "divorce": ("divorce.csv", "unit", "period", "y", True),
    "rd": ("rd.csv", "id", "year", "lny", False),
    "produc": ("produc.csv", "state", "year", "gsp", True),
    "pwt": ("pwt.csv", "id", "year", "log_rgdpo", False),
    "turnout": ("turnout.csv", "unit", "period", "y", False),
    "Cigar": ("Cigar.csv", "State", "Year", "Sales", True),
    "democracy": ("dem.rda", "country", "year", "y", False),
}
# No constant of `IFECT`'s count was chosen with these in view.
KEPT_OUT = {
    "wages": ("cps.csv", "state", "year", "log_wage", False),
    "unemployment": ("cps.csv", "state", "year", "urate", False),
    "penn": ("penn.csv", "country", "year", "log_gdp", False),
    "guns": ("guns.csv", "state", "year", "lviolent", False),
    "germany": ("germany.csv", "country", "year", "gdp", True),
    "prop99": ("prop99.csv", "State", "Year", "PacksPerCapita", False),
}


@dataclass(frozen=True)
class Persistent(Design):
    """y = x + λ′f + two-way effects + e, where the factors also drive x.

    Loadings are standard normal, and the factors AR(0.5) of variance one. The errors and x's own
    part are AR(ρ) of variance one, and each unit's errors are scaled by 0.5 to 1.5.

    Args:
        rho: ρ.
        slope_spread: The standard deviation of the units' slopes around one.
        neighbours: The correlation between the errors of adjacent units.
        clusters: If given, the sizes of groups of units, in the column `cluster`. Half of the
            variance of the errors, and of x's own part, is then shared within a group.
    """

    n_units: int = 100
    n_periods: int = 40
    n_factors: int = 2
    rho: float = 0.0
    missing: float = 0.2
    slope_spread: float = 0.0
    neighbours: float = 0.0
    clusters: tuple[int, ...] = ()

    @property
    def formula(self) -> str:
        return f"y ~ x | unit + period | factors({self.n_factors})"

    def _noise(self, rng: np.random.Generator, neighbours: float) -> np.ndarray:
        # Independent AR(ρ) series stay AR(ρ) when they are mixed across units.
        noise = _stationary(rng, (self.n_periods, self.n_units), self.rho).T
        for unit in range(1, self.n_units if neighbours else 0):
            noise[unit] = neighbours * noise[unit - 1] + np.sqrt(1 - neighbours**2) * noise[unit]
        if not self.clusters:
            return noise
        shared = _stationary(rng, (self.n_periods, len(self.clusters)), self.rho).T
        return (noise + shared.repeat(self.clusters, axis=0)) / np.sqrt(2)

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        if self.clusters and sum(self.clusters) != self.n_units:
            raise OptionError(f"The clusters' sizes must sum to n_units, {self.n_units}.")
        rng, by_unit = np.random.default_rng(seed), (self.n_units, 1)
        loadings, others = rng.normal(size=(2, self.n_units, self.n_factors))
        factors = _stationary(rng, (self.n_periods, self.n_factors), 0.5)
        effects = rng.normal(size=by_unit) + rng.normal(size=self.n_periods)
        x = 0.5 * (loadings + others) @ factors.T + 0.5 * effects + self._noise(rng, 0.0)
        errors = self._noise(rng, self.neighbours) * rng.uniform(0.5, 1.5, by_unit)
        slopes = rng.normal(1, self.slope_spread, by_unit)
        grids = {"y": slopes * x + loadings @ factors.T + effects + errors, "x": x}
        if self.clusters:
            labels = np.arange(len(self.clusters)).repeat(self.clusters)
            grids["cluster"] = np.broadcast_to(labels[:, None], x.shape)
        mask = observed_cells(rng, self.n_periods, self.missing, 3, rng.random(self.n_units))
        return _frame(mask, {"x": 1.0}, **grids)


@dataclass(frozen=True)
class Rivalled(Persistent):
    """The same with innovations of variance one, so that persistent errors rival the factors."""

    def _noise(self, rng: np.random.Generator, neighbours: float) -> np.ndarray:
        return super()._noise(rng, neighbours) / np.sqrt(1 - self.rho**2)


@cache
def _real_outcome(name: str, folder: str) -> pd.DataFrame:
    if name not in (known := OUTCOMES | KEPT_OUT):
        raise OptionError(f"There is no outcome {name!r}. {suggest(name, known)}")
    file, *columns, is_logged = known[name]
    path = Path(folder) / file
    if not path.is_file():
        raise DataError(
            f"There is no {file} in {folder!r}. Set IFE_DATA to a folder that holds it, with the "
            f"columns {columns}; the manual's page of evidence gives its source."
        )
    data = load_democracy(path) if name == "democracy" else pd.read_csv(path)
    frame = data[columns].set_axis(["unit", "period", "y"], axis=1).dropna()
    return frame[frame["y"] > 0].assign(y=lambda kept: np.log(kept["y"])) if is_logged else frame


@dataclass(frozen=True)
class PlaceboLaws(Design):
    """A real outcome, and a law `D` that has no effect on it.

    Half of the units get the law, each from a random period in the middle three fifths of the span.
    """

    outcome: str
    folder: str = field(repr=False)

    @property
    def formula(self) -> str:
        return "y ~ D | unit + period | factors(2)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, frame = np.random.default_rng(seed), _real_outcome(self.outcome, self.folder)
        units, periods = (pd.factorize(frame[name], sort=True)[0] for name in ("unit", "period"))
        n_units, n_periods = units.max() + 1, periods.max() + 1
        starts = rng.integers(n_periods // 5, n_periods - n_periods // 5, n_units)
        treated = rng.permutation(n_units) < n_units // 2
        frame = frame.assign(D=1.0 * (treated[units] & (periods >= starts[units])))
        frame.attrs["truth"] = {"D": 0.0}
        return frame
