"""One process for all the models that count their factors."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ife.models.base import PanelModel
from ife.models.counterfactual import IFECT
from ife.models.glm import IFEGLM
from ife.models.iv import IFEIV
from ife.models.linear import IFE
from ife.simulation.designs import Design, Seed, _filtered, _frame, _stationary
from ife.solvers.likelihoods.families import Family

Kind = Literal["linear", "dynamic", "iv", "treatment", "poisson", "logit", "probit"]
# What the index of each likelihood is multiplied by, so that its noise is comparable.
INDEX_SCALES = {"poisson": 0.5, "logit": 1.6, "probit": 1.0}
LAG, BURN_IN = 0.5, 20


@dataclass(frozen=True)
class Counted(Design):
    """x + λ′f + two-way effects + e, with standard normal loadings, factors and errors.

    The factors also drive x. "dynamic" adds half of the outcome's lag. In "iv", x is tied to e and
    has an instrument. In "treatment", a quarter of the units get an effect of 2, from two dates in
    the last 30% of the periods. A likelihood has 0.5x + λ′f + effects in its index, times
    `INDEX_SCALES`; counts have a median of about 5.

    Args:
        strained: A tenth of the cells are missing, the errors are AR(0.5) unless the model is
            dynamic, and each unit's are scaled by 0.5 to 1.5. A likelihood gets half of those
            errors in its index.
    """

    kind: Kind = "linear"
    n_units: int = 100
    n_periods: int = 10
    n_factors: int = 0
    strained: bool = False

    @property
    def formula(self) -> str:
        terms = {"dynamic": "x + lag1", "iv": "[x ~ z]"}.get(self.kind, "x")
        return f"y ~ {terms} | unit + period | factors(auto)"

    def _likelihood(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
        family, index = Family(self.kind), INDEX_SCALES[self.kind] * index
        if family.is_binary:
            return 1.0 * (rng.random(index.shape) < family.mean(index))
        return rng.poisson(5 * family.mean(index))

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, is_dynamic = np.random.default_rng(seed), self.kind == "dynamic"
        length = self.n_periods + BURN_IN if is_dynamic else self.n_periods
        shape, by_unit = (self.n_units, length), (self.n_units, 1)
        loadings = rng.normal(size=(self.n_units, self.n_factors))
        common = loadings @ rng.normal(size=(self.n_factors, length))
        effects = 0.5 * (rng.normal(size=by_unit) + rng.normal(size=length))
        errors = _stationary(rng, shape[::-1], 0.5 if self.strained and not is_dynamic else 0).T
        if self.strained:
            errors *= rng.uniform(0.5, 1.5, by_unit)
        z = rng.normal(size=shape)
        x = 0.5 * common + z
        if self.kind == "iv":
            x += 0.5 * errors + rng.normal(size=shape)
        grids, truth = {"y": x + common + effects + errors, "x": x, "z": z}, {"x": 1.0}
        if is_dynamic:
            grids["y"] = _filtered(grids["y"].T, (LAG,)).T
            grids["lag1"] = np.roll(grids["y"], 1, axis=1)
        elif self.kind == "treatment":
            onsets = np.resize(np.ceil(np.multiply((0.7, 0.75), length)), by_unit)
            is_treated = np.arange(self.n_units)[:, None] < self.n_units // 4
            grids["D"] = 1.0 * (is_treated & (np.arange(length) >= onsets))
            grids["y"], truth = grids["y"] + 2 * grids["D"], {"D": 2.0}
        elif self.kind in INDEX_SCALES:
            index = 0.5 * x + common + effects + (0.5 * errors if self.strained else 0)
            grids["y"], truth = self._likelihood(rng, index), {"x": 0.5 * INDEX_SCALES[self.kind]}
        mask = rng.random((self.n_units, self.n_periods)) >= (0.1 if self.strained else 0)
        return _frame(mask, truth, **{name: g[:, -self.n_periods :] for name, g in grids.items()})

    def model(self, frame: pd.DataFrame, formula: str | None = None) -> PanelModel:
        formula = formula or self.formula
        if self.kind == "treatment":
            return IFECT.from_formula(formula, frame, treatment="D")
        if self.kind in INDEX_SCALES:
            return IFEGLM.from_formula(formula, frame, family=self.kind)
        return (IFEIV if self.kind == "iv" else IFE).from_formula(formula, frame)
