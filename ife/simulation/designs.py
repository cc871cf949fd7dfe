"""Data-generating processes. Each draws a frame with the columns `unit`, `period` and `y`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ife.datasets.simulated import grid_shape
from ife.errors import OptionError
from ife.models.base import PanelModel
from ife.models.glm import IFEGLM
from ife.models.iv import IFEIV
from ife.models.linear import IFE
from ife.solvers.likelihoods.families import Family

Seed = int | np.random.Generator
LONGEST_BURN_IN = 1000
NAMES: dict[str, Any] = {"unit": "unit", "time": "period"}


def observed_cells(
    rng: np.random.Generator, n_periods: int, missing: float, pattern: int, priority: np.ndarray
) -> np.ndarray:
    """The paper's patterns of missing data, as an N × T mask.

    Pattern 1 drops cells at random. In the others, the 2ψN units of lowest `priority` are seen for
    half of the periods: the first half in pattern 2, and any consecutive half in pattern 3.
    """
    if pattern not in (1, 2, 3) or not 0 <= missing < 0.5:
        raise OptionError("`pattern` must be 1, 2 or 3, and `missing` at least 0 and under 0.5.")
    n_units, length = len(priority), n_periods // 2
    mask = np.ones((n_units, n_periods), dtype=bool)
    if pattern == 1:
        mask.flat[rng.choice(mask.size, round(missing * mask.size), replace=False)] = False
        return mask
    short = np.argsort(priority)[: round(2 * missing * n_units)]
    first = rng.integers(n_periods - length + 1, size=(len(short), 1))
    if pattern != 3:
        first[:] = 0
    mask[short] = (np.arange(n_periods) >= first) & (np.arange(n_periods) < first + length)
    return mask


def _filtered(shocks: np.ndarray, lags: tuple[float, ...]) -> np.ndarray:
    """An autoregression along the first axis."""
    series = shocks.copy()
    for t in range(len(lags), len(series)):
        for order, lag in enumerate(lags, 1):
            series[t] += lag * series[t - order]
    return series


def _stationary(rng: np.random.Generator, shape: tuple[int, int], rho: float) -> np.ndarray:
    """Gaussian AR(1) series of variance one, along the first axis."""
    shocks = rng.normal(size=shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return _filtered(shocks, (rho,))


def _frame(mask: np.ndarray, truth: dict[str, float], **grids: np.ndarray) -> pd.DataFrame:
    units, periods = np.nonzero(mask)
    columns = {name: grid[mask] for name, grid in grids.items()}
    frame = pd.DataFrame({"unit": units + 1, "period": periods + 1, **columns})
    frame.attrs["truth"] = truth
    return frame


def _shape(n_bar: float, t_bar: float, missing: float) -> tuple[int, int]:
    if not 0 <= missing < 0.5:
        raise OptionError(f"missing={missing!r} must be a share, at least 0 and under 0.5.")
    return grid_shape(np.round(n_bar / (1 - missing)), np.round(t_bar / (1 - missing)))


def _alternating(size: int, odd: float, even: float) -> np.ndarray:
    """Standard deviations from the variances at the odd and even positions, counted from one."""
    return np.sqrt(np.resize([odd, even], size))


class Design(ABC):
    """A process, with the model that is fitted to it. `attrs["truth"]` holds the true values."""

    @abstractmethod
    def draw(self, seed: Seed = 0) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def formula(self) -> str: ...

    def model(self, frame: pd.DataFrame, formula: str | None = None) -> PanelModel:
        return IFE.from_formula(formula or self.formula, frame, **NAMES)


@dataclass(frozen=True)
class Autoregressive(Design):
    """The paper's section 4: y = β y₋₁ + λf + e, with t(5) errors and one AR(1) factor.

    Units with low loadings are the ones seen for half of the periods. Lags are taken before any
    cell is dropped, and come as the columns `lag1`, `lag2`, …

    Args:
        beta: The lag's coefficient, or one for each of several lags.
        t_bar: The mean number of periods per unit.
        missing: The share of missing cells, ψ.
        n_bar: The mean number of units per period.
        additive: Add N(0, 1) unit and period effects, and two-way effects to the model.
        treatment: The coefficient on a dummy `D` that switches on once, earlier for high λ.
        heteroskedastic: Scale the errors by unit, from 0.5 to 1.5, and in alternate periods.
        strength: A multiple of the factor; zero leaves none.
    """

    beta: float | tuple[float, ...] = 0.3
    t_bar: int = 20
    missing: float = 0.0
    n_bar: int = 100
    additive: bool = False
    treatment: float | None = None
    heteroskedastic: bool = False
    strength: float = 1.0

    @property
    def lags(self) -> tuple[float, ...]:
        return tuple(np.ravel(self.beta).tolist())

    @property
    def formula(self) -> str:
        terms = [] if self.treatment is None else ["D"]
        terms += [f"lag{j + 1}" for j in range(len(self.lags))]
        return f"y ~ {' + '.join(terms)} | {'unit + period' if self.additive else 0} | factors(1)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, lags = np.random.default_rng(seed), self.lags
        n_units, n_periods = _shape(self.n_bar, self.t_bar, self.missing)
        # The paper discards 1,000 periods; fewer do where the start has faded to 1e-10 by then.
        largest = np.abs(np.roots([1.0, *(-lag for lag in lags)])).max(initial=0.5)
        burn_in = int(min(-23 / np.log(min(largest, 0.999)), LONGEST_BURN_IN)) + len(lags)
        length = burn_in + n_periods
        loadings = rng.normal(1, 1, n_units)
        shocks = rng.standard_t(5, (length, n_units))
        if self.heteroskedastic:
            shocks *= np.outer(_alternating(length, 0.5, 1.5), rng.uniform(0.5, 1.5, n_units))
        shocks += self.strength * 0.5 * _stationary(rng, (length, 1), 0.5) * loadings
        if self.additive:
            shocks += rng.normal(size=n_units) + rng.normal(size=(length, 1))
        truth = {f"lag{order}": lag for order, lag in enumerate(lags, 1)}
        columns = {}
        if self.treatment is not None:
            start = burn_in + n_periods * (rng.uniform(0.2, 1.3, n_units) - 0.1 * loadings)
            treated = 1.0 * (np.arange(length)[:, None] >= start)
            shocks += self.treatment * treated
            columns["D"] = treated[burn_in:].T
            truth |= {"D": self.treatment, "persistence": sum(lags)}
            truth["long_run"] = self.treatment / (1 - sum(lags))
        y = _filtered(shocks, lags).T
        columns |= {f"lag{j}": y[:, burn_in - j : length - j] for j in range(1, len(lags) + 1)}
        mask = observed_cells(rng, n_periods, self.missing, 3, loadings)
        return _frame(mask, truth, y=y[:, burn_in:], **columns)


@dataclass(frozen=True)
class Static(Design):
    """The paper's supplement: y = x + λ′f + e with two factors, which also drive x.

    Args:
        n_bar: The mean number of units per period.
        t_bar: The mean number of periods per unit.
        missing: The share of missing cells, ψ.
        pattern: 1, 2 or 3, as in `observed_cells`.
        errors: "normal", "fat-tailed", or heteroskedastic across "units" or in "both" dimensions.
            "serial" is not the paper's: AR(1) errors with a coefficient of 0.5.
        weighted: Fit with weights that vary by cell, and that ignore the errors' variances.
    """

    n_bar: int = 120
    t_bar: int = 24
    missing: float = 0.0
    pattern: int = 3
    errors: Literal["normal", "fat-tailed", "units", "both", "serial"] = "normal"
    weighted: bool = False

    @property
    def formula(self) -> str:
        return "y ~ x | 0 | factors(2)"

    def _errors(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        if self.errors == "normal":
            return 2 * rng.normal(size=shape)
        if self.errors == "fat-tailed":
            return np.sqrt(12 / 5) * rng.standard_t(5, shape)
        if self.errors == "units":
            return rng.normal(size=shape) * _alternating(shape[0], 2, 6)[:, None]
        if self.errors == "both":
            by_unit = rng.normal(size=shape) * _alternating(shape[0], 1, 3)[:, None]
            return by_unit + rng.normal(size=shape) * _alternating(shape[1], 1, 3)
        if self.errors == "serial":
            return 2 * _stationary(rng, shape[::-1], 0.5).T
        raise OptionError(f"Unknown errors={self.errors!r}; see help(Static) for the choices.")

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), _shape(self.n_bar, self.t_bar, self.missing)
        loadings, others = rng.normal(1, 1, (2, shape[0], 2))
        factors = rng.normal(size=(shape[1] + 1, 2))
        x = 1 + (loadings + others) @ (factors[1:] + factors[:-1]).T + rng.normal(size=shape)
        y = x + loadings @ factors[1:].T + self._errors(rng, shape)
        mask = observed_cells(rng, shape[1], self.missing, self.pattern, rng.random(shape[0]))
        if not self.weighted:
            return _frame(mask, {"x": 1.0}, y=y, x=x)
        # Weights that follow the factors give the estimator a bias that the correction must remove.
        by_period = np.exp(0.7 * factors[1:, 0] * factors[:-1, 0].clip(-1, 1))
        return _frame(mask, {"x": 1.0}, y=y, x=x, weight=by_period * rng.uniform(0.5, 1.5, shape))

    def model(self, frame: pd.DataFrame, formula: str | None = None) -> IFE:
        weights = "weight" if self.weighted else None
        return IFE.from_formula(formula or self.formula, frame, **NAMES, weights=weights)


@dataclass(frozen=True)
class SelectedStatic(Design):
    """x = 1 + (λ + χ)f + w and y = x + λf + 2e, fitted with two-way effects.

    The units with the lowest λ are seen for half of the periods, so that demeaning leaves a
    remainder that is not of rank one.

    Args:
        random_walk: Whether f is a random walk with steps of size 0.5, or independent N(0, 1).
        strength: A multiple of λf in y; zero leaves additive effects only.
        rho: The errors' first autocorrelation.
    """

    random_walk: bool = False
    n_units: int = 167
    n_periods: int = 50
    missing: float = 0.4
    strength: float = 1.0
    rho: float = 0.0

    @property
    def formula(self) -> str:
        return "y ~ x | unit + period | factors(1)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), grid_shape(self.n_units, self.n_periods)
        loadings, others = rng.normal(1, 1, (2, self.n_units))
        factor = rng.normal(size=self.n_periods)
        factor = 0.5 * factor.cumsum() if self.random_walk else factor
        x = 1 + np.outer(loadings + others, factor) + rng.normal(size=shape)
        errors = 2 * _stationary(rng, shape[::-1], self.rho).T
        y = x + self.strength * np.outer(loadings, factor) + errors
        mask = observed_cells(rng, self.n_periods, self.missing, 3, loadings)
        return _frame(mask, {"x": 1.0}, y=y, x=x)


@dataclass(frozen=True)
class PureFactors(Design):
    """The paper's appendix A.2: two factors and skewed, heteroskedastic errors, on N = T.

    The units with the lowest first loading are seen for half of the periods, as in the authors'
    program. The frame has every cell: `y` is NaN where it is missing, and `component` is λ′f.
    """

    size: int = 100
    missing: float = 0.4

    @property
    def formula(self) -> str:
        return "y ~ 0 | 0 | factors(2)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), grid_shape(self.size, self.size)
        loadings = rng.normal(1, 1, (self.size, 2))
        component = 0.5 * loadings @ _stationary(rng, (self.size, 2), 0.5).T
        errors = (rng.chisquare(5, shape) - 5) * _alternating(self.size, 1 / 5, 4 / 10)[:, None]
        mask = observed_cells(rng, self.size, self.missing, 3, loadings[:, 0])
        y = np.where(mask, component + errors, np.nan)
        return _frame(np.ones(shape, dtype=bool), {}, y=y, component=component)


@dataclass(frozen=True)
class Instrumented(Design):
    """y = w + 0.5x + λf + e. The factor drives w, x and the instruments, and w is tied to e.

    The errors are heteroskedastic across units and over time, in line with the instruments.

    Args:
        strength: The coefficient on each of the two instruments in w.
        additive: Add unit and period effects, and two-way effects to the model.
    """

    n_units: int = 100
    n_periods: int = 100
    missing: float = 0.2
    strength: float = 0.4
    additive: bool = False

    @property
    def formula(self) -> str:
        return f"y ~ x + [w ~ z1 + z2] | {'unit + period' if self.additive else 0} | factors(1)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), grid_shape(self.n_units, self.n_periods)
        loadings, factor = rng.normal(1, 1, (self.n_units, 1)), rng.normal(size=self.n_periods)
        common, scales = loadings * factor, rng.uniform(0.5, 1.5, (self.n_units, 1))
        x, z1, z2, shared, own, first = rng.normal(size=(6, *shape))
        x, z1, z2 = x + 0.5 * common, z1 + 0.5 * common + scales * factor, z2 + 0.5 * common
        errors = (0.6 * shared + 0.8 * own) * scales * _alternating(self.n_periods, 0.5, 1.5)
        w = self.strength * (z1 + z2) + 0.5 * common + 0.8 * shared + 0.6 * first
        y = w + 0.5 * x + common + errors
        if self.additive:
            y += loadings + rng.normal(size=self.n_periods)
        mask = observed_cells(rng, self.n_periods, self.missing, 3, loadings[:, 0])
        return _frame(mask, {"w": 1.0, "x": 0.5}, y=y, x=x, w=w, z1=z1, z2=z2)

    def model(self, frame: pd.DataFrame, formula: str | None = None) -> IFE | IFEIV:
        kind = IFEIV if "[" in (formula or self.formula) else IFE
        return kind.from_formula(formula or self.formula, frame, **NAMES)


@dataclass(frozen=True)
class Nonlinear(Design):
    """An index of 0.5x − 0.5D + λf + additive effects, in which the factor also drives x.

    Loadings are uniform on ±(0.5, 1.5) and the factor on (−1.5, 1.5), times 0.6 for the probit and
    Poisson, whose own noise is smaller. `truth` holds the sample's average partial effects too.

    Args:
        family: "logit", "probit" or "poisson".
        overdispersed: For Poisson: multiply the mean by gamma noise instead of drawing a count.
        lag: For a binary outcome, its coefficient on its own lag, in the column `lag1`.
    """

    family: Literal["logit", "probit", "poisson"] = "logit"
    n_units: int = 100
    n_periods: int = 100
    missing: float = 0.2
    overdispersed: bool = False
    lag: float = 0.0

    @property
    def formula(self) -> str:
        return f"y ~ x + D{' + lag1' if self.lag else ''} | unit + period | factors(1)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, shape = np.random.default_rng(seed), grid_shape(self.n_units, self.n_periods)
        loadings = rng.choice([-1, 1], self.n_units) * rng.uniform(0.5, 1.5, self.n_units)
        common = np.outer(loadings, rng.uniform(-1.5, 1.5, self.n_periods))
        x, dummy = 0.5 * common + rng.normal(size=shape), 1.0 * (rng.random(shape) < 0.4)
        index = 0.5 * x - 0.5 * dummy + (1 if self.family == "logit" else 0.6) * common
        index += rng.normal(0, 0.25, (self.n_units, 1)) + rng.normal(0, 0.25, self.n_periods)
        family, previous = Family(self.family), np.zeros(shape)
        if not family.is_binary:
            mean = np.exp(index)
            y = mean * rng.gamma(2, 0.5, shape) if self.overdispersed else rng.poisson(mean)
        else:
            chances, y = rng.random(shape), np.zeros(shape)
            for t in range(self.n_periods):
                previous[:, t] = y[:, t - 1] if t else rng.random(self.n_units) < 0.5
                index[:, t] += self.lag * (previous[:, t] - 0.5)
                y[:, t] = chances[:, t] < family.mean(index[:, t])
        mask = observed_cells(rng, self.n_periods, self.missing, 3, rng.random(self.n_units))
        switched = family.mean(index - 0.5 * (1 - dummy)) - family.mean(index + 0.5 * dummy)
        truth = {"x": 0.5, "D": -0.5, **({"lag1": self.lag} if self.lag else {})}
        truth["margeff(x)"] = 0.5 * family.derivatives(index)[0][mask].mean()
        truth["margeff(D)"] = switched[mask].mean()
        return _frame(mask, truth, y=y, x=x, D=dummy, lag1=previous)

    def model(self, frame: pd.DataFrame, formula: str | None = None) -> IFEGLM:
        return IFEGLM.from_formula(formula or self.formula, frame, family=self.family)
