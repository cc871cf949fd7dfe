"""The size of tests beside period effects by group."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from ife.models.glm import IFEGLM
from ife.simulation.cell import Cell
from ife.simulation.designs import Design, Seed, _filtered, _frame, _stationary, observed_cells
from ife.simulation.experiments.robust import IMPLIED, ROBUST, SizeAndPower
from ife.simulation.strained import OUTCOMES, PlaceboLaws

DRAWS = 300
BURN_IN = 30
FAMILIES = {"logit": sm.families.Binomial, "poisson": sm.families.Poisson}


@dataclass(frozen=True)
class Regional(Design):
    """One factor, unit effects, and a shock to each region in each period; all three drive x.

    Args:
        kind: "static", with errors and x's own part AR(0.5); "dynamic", an autoregression with a
            coefficient of 0.6; "logit" or "poisson".
        group_size: The units in each region.
        n_factors: One, or zero to leave the factor out.
    """

    kind: str = "static"
    group_size: int = 20
    n_factors: int = 1
    n_units: int = 100
    n_periods: int = 30
    missing: float = 0.2

    @property
    def formula(self) -> str:
        return f"y ~ x | unit + region^period | factors({self.n_factors})"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), (BURN_IN + self.n_periods, self.n_units)
        region = np.arange(self.n_units) // self.group_size
        loadings, others, levels = rng.normal(size=(3, self.n_units))
        factor = _stationary(rng, (shape[0], 1), 0.5) * self.n_factors
        effects = levels + _stationary(rng, (shape[0], region[-1] + 1), 0.5)[:, region]
        own, errors = (
            _stationary(rng, shape, (0.5 if self.kind == "static" else 0.0)) for _ in range(2)
        )
        x, rest = 0.5 * ((loadings + others) * factor + effects) + own, loadings * factor + effects
        errors *= rng.uniform(0.5, 1.5, self.n_units)
        truth = {"static": 1.0, "dynamic": 0.6}.get(self.kind, 0.5)
        if self.kind == "dynamic":
            y = _filtered(rest + errors, (truth,))
            x = np.roll(y, 1, axis=0)
        elif self.kind == "logit":
            y = 1.0 * (truth * x + 0.5 * rest > rng.logistic(size=shape))
        elif self.kind == "poisson":
            y = 1.0 * rng.poisson(np.exp(2 + truth * x + 0.5 * rest) * rng.gamma(8, 1 / 8, shape))
        else:
            y = truth * x + rest + errors
        grids = {"y": y, "x": x, "region": np.broadcast_to(region, shape)}
        mask = observed_cells(rng, self.n_periods, self.missing, 3, rng.random(self.n_units))
        return _frame(mask, {"x": truth}, **{k: grid[BURN_IN:].T for k, grid in grids.items()})

    def model(self, frame: pd.DataFrame, formula: str | None = None) -> Any:
        if self.kind not in FAMILIES:
            return super().model(frame, formula)
        return IFEGLM.from_formula(formula or self.formula, frame, family=FAMILIES[self.kind]())


@dataclass(frozen=True)
class RegionalLaws(PlaceboLaws):
    """Placebo laws on a panel of US states, with effects for their regions in each year."""

    @property
    def formula(self) -> str:
        return "y ~ D | unit + region^period | factors(2)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        frame, (file, unit, *_) = super().draw(seed), OUTCOMES[self.outcome]
        regions = pd.read_csv(Path(self.folder) / file).groupby(unit)["region"].first()
        frame["region"] = frame["unit"].map(regions)
        return frame


def _groups() -> Iterator[Cell]:
    """The robust procedure with large and small regions, and with one, which is `period`."""
    for kind, rank in (("static", 1), ("dynamic", 1), ("poisson", 1), ("logit", 0)):
        for size in (100, 20, 5):
            for factors in (rank, "auto") if kind not in FAMILIES and size == 20 else (rank,):
                labels = {"design": kind, "group_size": size, "factors": str(factors)}
                options = IMPLIED if kind == "dynamic" else ROBUST
                measure = SizeAndPower(0.1, factors, options)
                yield Cell(labels, Regional(kind, size, rank), measure, DRAWS)
    for outcome in ("house", "produc"):
        design = RegionalLaws(outcome, os.environ.get("IFE_DATA", "."))
        for factors in (2, "auto"):
            labels = {"design": outcome, "group_size": 0, "factors": str(factors)}
            yield Cell(labels, design, SizeAndPower(0.05, factors), DRAWS)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {"groups": _groups}
