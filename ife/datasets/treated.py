"""A simulated panel with a staggered treatment and a known effect."""

import numpy as np
import pandas as pd

from ife.datasets.simulated import grid_shape
from ife.errors import OptionError
from ife.inputs.arguments import whole_number

# The cohorts' first treated periods, as shares of the panel's length.
ONSETS = (0.6, 0.68, 0.76, 0.84)


def simulate_treatment(
    n_units: int = 50,
    n_periods: int = 25,
    *,
    n_treated: int = 20,
    effect: float = 2.0,
    growth: float = 0.0,
    spread: float = 0.0,
    duration: int | None = None,
    rho: float = 0.0,
    missing: float = 0.0,
    seed: int | np.random.Generator = 0,
) -> pd.DataFrame:
    """y = effect · D + x1 + unit and period effects + λ′f + e, with two factors and Var e = 1.

    One factor is a trend plus noise, and the other is noise. The treated units' loadings are
    larger by one half on average, so their trends are not parallel to the controls'. x1 moves with
    λ′f. The column `effect` holds each row's true effect, and `region` groups the units by five.

    Args:
        n_units: The number of units, of which the first `n_treated` are treated, in four cohorts.
        n_periods: The number of periods.
        effect: The mean effect in the first treated period.
        growth: What each further period adds to it.
        spread: The standard deviation of the effect between units.
        duration: How many periods the treatment lasts; by default, to the end.
        rho: The errors' autocorrelation.
        missing: The share of cells that are dropped at random.
        seed: The same seed gives the same frame.
    """
    shape = n_units, n_periods = grid_shape(n_units, n_periods)
    is_treated = np.arange(n_units)[:, None] < whole_number("n_treated", n_treated, 0, n_units)
    if not (-1 < rho < 1 and 0 <= missing < 1):
        raise OptionError("`rho` must lie between -1 and 1, and `missing` must be a share.")
    rng = np.random.default_rng(seed)
    since = np.arange(n_periods) - np.resize(np.round(np.multiply(ONSETS, n_periods)), (n_units, 1))
    length = n_periods if duration is None else whole_number("duration", duration, 1)
    treated = is_treated & (since >= 0) & (since < length)

    factors = rng.normal(size=(2, n_periods)) * [[0.5], [1.0]]
    factors[0] += np.linspace(-1.5, 1.5, n_periods)
    common = (rng.normal(size=(n_units, 2)) + 0.5 * is_treated) @ factors
    errors = rng.normal(size=shape)
    for t in range(1, n_periods):
        errors[:, t] = rho * errors[:, t - 1] + np.sqrt(1 - rho**2) * errors[:, t]
    x1 = 0.5 * common + rng.normal(size=shape)
    effects = treated * (effect + growth * since + spread * rng.normal(size=(n_units, 1)))
    y = effects + x1 + rng.normal(size=(n_units, 1)) + rng.normal(size=n_periods) + common + errors

    units, periods = np.nonzero(seen := rng.random(shape) >= missing)
    columns = {"y": y, "D": treated.astype(int), "x1": x1, "effect": effects}
    labels = {"unit": units + 1, "period": periods + 1}
    values = {name: grid[seen] for name, grid in columns.items()}
    return pd.DataFrame(labels | values | {"region": units // 5 + 1})
