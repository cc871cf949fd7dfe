"""The size of tests in local projections, and where few units or periods identify a term."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ife.models.linear import IFE
from ife.simulation.cell import Cell
from ife.simulation.designs import Design, Seed, _filtered, _frame, _stationary, observed_cells
from ife.simulation.experiments.robust import ROBUST, SizeAndPower
from ife.simulation.measures import Record

BURN_IN = 60


@dataclass(frozen=True)
class Projected(Design):
    """y = its lags + x + two-way effects + λf + e, with t(5) errors whose scale differs by unit.

    The truth is y's response, `horizon` periods on, to a shock in x.

    Args:
        shock_lag: The autocorrelation of x.
        n_factors: One, which also drives x; or none.
        controls: The regressors beside x.
    """

    horizon: int
    lags: tuple[float, ...] = (0.8,)
    shock_lag: float = 0.0
    n_factors: int = 0
    missing: float = 0.0
    controls: str = "L(y)"
    n_units: int = 100
    n_periods: int = 40

    @property
    def formula(self) -> str:
        right = f"x + {self.controls} | unit + period | factors({self.n_factors})"
        return f"L(y,{-self.horizon}) ~ {right}"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), (BURN_IN + self.n_periods, self.n_units)
        levels, loadings = rng.normal(size=(2, self.n_units))
        common = levels + rng.normal(size=(shape[0], 1))
        if self.n_factors:
            common += loadings * _stationary(rng, (shape[0], 1), 0.5)
        x = 0.5 * common + _stationary(rng, shape, self.shock_lag)
        errors = rng.standard_t(5, shape) * rng.uniform(0.4, 1.2, self.n_units)
        y = _filtered(x + common + errors, self.lags)
        path = np.pad(self.shock_lag ** np.arange(self.horizon + 1.0), (len(self.lags), 0))
        mask = observed_cells(rng, self.n_periods, self.missing, 3, rng.random(self.n_units))
        truth = {"x": _filtered(path, self.lags)[-1]}
        return _frame(mask, truth, y=y[BURN_IN:].T, x=x[BURN_IN:].T)


def _projections() -> Iterator[Cell]:
    """The robust procedure at short and long horizons, with its assumptions met and strained."""
    designs: dict[str, dict[str, Any]] = {
        "lag 0.8": {},
        "lag 0.95": {"lags": (0.95,)},
        "persistent x, short spells": {"shock_lag": 0.8, "missing": 0.2},
        "two lags": {"lags": (0.5, 0.3), "controls": "L(y,1:2)"},
        "second lag left out": {"lags": (0.5, 0.3)},
        "one factor": {"n_factors": 1},
    }
    for name, settings in designs.items():
        for horizon in (1, 4, 8):
            design = Projected(horizon, **settings)
            yield Cell({"design": name, "horizon": horizon}, design, SizeAndPower(0.2), 300)


@dataclass(frozen=True)
class FewTreated(Design):
    """A dummy without an effect, on from the middle, beside AR(0.5) errors.

    Args:
        heaviest: The first treated unit's weight. The others' is one.
        together: How many of the treated share a cluster, and half of their errors' variance.
    """

    n_treated: int = 15
    heaviest: float = 1.0
    together: int = 1
    n_units: int = 40
    n_periods: int = 10

    @property
    def formula(self) -> str:
        return "y ~ D | unit + period"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, (units, periods) = np.random.default_rng(seed), np.indices(self._shape)
        own, shared = (_stationary(rng, self._shape[::-1], 0.5).T for _ in range(2))
        clusters = np.where(units < self.together, 0, units)
        return _frame(
            units >= 0,
            {"D": 0.0},
            y=own + shared[clusters, periods],
            D=1.0 * (units < self.n_treated) * (2 * periods >= self.n_periods),
            cluster=clusters,
            weight=np.where(units == 0, self.heaviest, 1.0),
        )

    @property
    def _shape(self) -> tuple[int, int]:
        return self.n_units, self.n_periods

    def model(self, frame: pd.DataFrame, formula: str | None = None) -> IFE:
        return IFE.from_formula(formula or self.formula, frame, weights="weight")


@dataclass(frozen=True)
class EventDummies:
    """The share of null event dummies that are significant."""

    options: dict[str, Any] = field(default_factory=dict)

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        frame = frame.assign(treated=frame.groupby("unit")["D"].transform("max"))
        model = design.model(frame, "y ~ treated:C(period, Treatment(1)) | unit + period")
        return {"size": (model.fit(**self.options, progress=False).pvalues < 0.05).mean()}


def _few_identify() -> Iterator[Cell]:
    """Few or unequal treated units under the robust procedure; and dummies for single periods."""
    measure = SizeAndPower(1.0, None, ROBUST | {"cov_kwds": {"groups": "cluster"}})
    designs = {f"{count} treated": FewTreated(count) for count in (1, 2, 3, 5)}
    designs |= {"heavy unit": FewTreated(heaviest=100), "large cluster": FewTreated(together=10)}
    for name, design in designs.items():
        yield Cell({"design": name}, design, measure, 500)
    covariances: dict[str, dict[str, Any]] = {
        "events, Driscoll-Kraay": {"cov_type": "hac-groupsum"},
        "events, by period": {"cov_type": "cluster", "cov_kwds": {"groups": "period"}},
    }
    for name, options in covariances.items():
        design = FewTreated(30, n_units=60, n_periods=30)
        yield Cell({"design": name}, design, EventDummies(options), 100)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {
    "projections": _projections,
    "few-identify": _few_identify,
}
