"""A simulated panel with the democracy panel's columns and a known truth."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ife.errors import OptionError
from ife.inputs.arguments import whole_number

BURN_IN = 200
MOST_CELLS = 50_000_000


def grid_shape(n_units: float, n_periods: float) -> tuple[int, int]:
    """The size of a simulated panel, if it is one that memory can hold."""
    shape = whole_number("n_units", n_units, 1), whole_number("n_periods", n_periods, 1)
    if shape[0] * shape[1] > MOST_CELLS:
        raise OptionError(
            f"{shape[0]:,} units by {shape[1]:,} periods are too many to simulate. Keep their "
            f"product under {MOST_CELLS:,}."
        )
    return shape


def simulate_panel(
    n_units: int = 150,
    n_periods: int = 50,
    *,
    n_factors: int = 1,
    effect: float = 1.0,
    lags: Sequence[float] = (0.6, 0.15),
    missing: float = 0.2,
    seed: int = 0,
) -> pd.DataFrame:
    """y = effect · D + Σ lags_j · y₋ⱼ + country and year effects + λ′f + e, with e ~ N(0, 4).

    D switches now and then, and is likelier where λ′f is high, so a fit without factors overstates
    its effect. Countries enter late or leave early. `tradewb` has no effect on y.

    Args:
        n_units: The number of countries.
        n_periods: The number of years.
        n_factors: The number of factors.
        effect: The short-run effect of D.
        lags: The coefficients on y's lags.
        missing: About this share of the rows is absent; at most 0.5.
        seed: The same seed gives the same panel.

    Returns:
        The columns `country`, `year`, `D`, `y` and `tradewb`. `attrs["truth"]` holds the true
            coefficients by name, `persistence`, `long_run` and `n_factors`.
    """
    if min(n_units, n_periods) < 2 or n_factors < 0 or not 0 <= missing <= 0.5:
        raise OptionError(
            "simulate_panel needs 2 or more units and periods, 0 or more factors, and a missing "
            "share from 0 to 0.5."
        )
    n_units, n_periods = grid_shape(n_units, n_periods)
    if (np.abs(np.roots([1.0, *(-lag for lag in lags)])) >= 1).any():
        raise OptionError(f"lags={tuple(lags)} make y explode. Choose ones that sum to under 1.")
    rng, length = np.random.default_rng(seed), BURN_IN + n_periods
    shape = (n_units, length)
    common = rng.normal(0, 1.5, (n_units, n_factors)) @ rng.normal(size=(n_factors, length))
    shocks = rng.normal(size=(n_units, 1)) + rng.normal(size=length) + 2 * rng.normal(size=shape)
    democracy, outcome = np.zeros(shape), np.zeros(shape)
    for t in range(len(lags) + 1, length):
        reconsidered = rng.random(n_units) < 0.2
        chosen = common[:, t] + rng.logistic(size=n_units) > 0
        democracy[:, t] = np.where(reconsidered, chosen, democracy[:, t - 1])
        past = sum(lag * outcome[:, t - j] for j, lag in enumerate(lags, 1))
        outcome[:, t] = effect * democracy[:, t] + past + common[:, t] + shocks[:, t]

    absent = rng.integers(n_periods // 4, 3 * n_periods // 4 + 1, n_units)
    absent *= rng.random(n_units) < 2 * missing
    first = rng.binomial(absent, rng.random(n_units))[:, None]
    years = np.arange(n_periods)
    units, periods = np.nonzero((years >= first) & (years < first + n_periods - absent[:, None]))
    frame = pd.DataFrame(
        {
            "country": units + 1,
            "year": periods + 1961,
            "D": democracy[units, BURN_IN + periods],
            "y": outcome[units, BURN_IN + periods],
            "tradewb": np.exp(rng.normal(4, 0.4, n_units)[units] + rng.normal(0, 0.2, len(units))),
        }
    )
    frame.attrs["truth"] = {
        "D": effect,
        **{f"L(y,{j})": lag for j, lag in enumerate(lags, 1)},
        "persistence": sum(lags),
        "long_run": effect / (1 - sum(lags)),
        "n_factors": n_factors,
    }
    return frame
