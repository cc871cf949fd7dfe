"""Policies without an effect, on real outcomes and on simulated ones, for `accuracy.py`."""

import os
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Outcome(NamedTuple):
    """`policy` marks the one unit that was really treated, which is left out."""

    file: str
    unit: str
    time: str
    column: str
    transform: object = np.asarray
    policy: str = ""
    most_units: int | None = None


# The method's constants were chosen on other draws from these, and from seven further outcomes of
# house.csv, produc.csv, guns.csv, psid.csv and grunfeld.csv.
TUNED = {
    "CPS wages": Outcome("cps", "state", "year", "log_wage"),
    "CPS unemployment": Outcome("cps", "state", "year", "urate"),
    "Penn GDP": Outcome("penn", "country", "year", "log_gdp"),
    "cigarette sales": Outcome("prop99", "State", "Year", "PacksPerCapita", policy="treated"),
    "house prices": Outcome("house", "state", "year", "price", np.log),
    "state product": Outcome("produc", "state", "year", "gsp", np.log),
    "turnout": Outcome("turnout", "unit", "period", "y"),
    "violent crime": Outcome("guns", "state", "year", "lviolent"),
    "OECD GDP": Outcome("germany", "country", "year", "gdp", np.log, policy="D"),
}
# These were set aside before any tuning.
HELD_OUT = {
    "human capital": Outcome("pwt", "id", "year", "log_hc"),
    "capital stock": Outcome("pwt", "id", "year", "log_ck"),
    "divorce": Outcome("divorce", "unit", "period", "y"),
    "quarterly GDP": Outcome("kansas", "state", "t", "lngdpcapita", policy="treated"),
    "Spanish GDP": Outcome("basque", "regionname", "year", "gdpcap", policy="D"),
    "homicide": Outcome("castle", "sid", "year", "l_homicide"),
    "cigarette prices": Outcome("Cigar", "State", "Year", "Price", np.log),
    "disposable income": Outcome("Cigar", "State", "Year", "NDI", np.log),
    "patents": Outcome("patents", "cusip", "year", "patents", np.log1p, most_units=100),
    "firms' employment": Outcome("snmesp", "firm", "year", "n", most_units=100),
    "hourly wages": Outcome("laborsupply", "id", "year", "lnwg", most_units=100),
    "road deaths": Outcome("fatalities", "state", "year", "frate"),
}
# The factors' size, and the errors' autocorrelation.
SIMULATED = {
    "strong, independent": (1.0, 0.0),
    "strong, AR(0.8)": (1.0, 0.8),
    "weak, independent": (0.25, 0.0),
    "weak, AR(0.8)": (0.25, 0.8),
}


@cache
def real(name):
    """Units by periods."""
    outcome = (TUNED | HELD_OUT)[name]
    data = pd.read_csv(Path(os.environ.get("IFE_DATA", ".")) / f"{outcome.file}.csv")
    if outcome.policy:
        data = data[data.groupby(outcome.unit)[outcome.policy].transform("max") == 0]
    wide = data.pivot(index=outcome.unit, columns=outcome.time, values=outcome.column)
    return outcome.transform(wide.to_numpy(dtype=float)[: outcome.most_units])


def _generator(*labels):
    return np.random.default_rng(zlib.crc32(repr(labels).encode()))


def _long(y, starts):
    """The first units are treated, each from its own start."""
    unit, period = np.indices(y.shape).reshape(2, -1)
    starts = np.append(starts, np.full(len(y) - len(starts), np.inf))
    return pd.DataFrame(
        {"y": y.ravel(), "unit": unit, "period": period, "D": (period >= starts[unit]) * 1}
    )


def policy(name, design, number):
    """Up to a fifth of the periods are cut off, and the last quarter, at most ten, is treated.

    "random" and "selected" treat a fifth of the units, at most ten. Selection is by noise plus or
    minus the standardised level, or trend, of the untreated periods; the four ways take turns.
    "staggered" treats half, each from a period in the middle three fifths.
    """
    rng, y = _generator(name, design, number), real(name)
    n_units, n_periods = y.shape
    n_periods -= rng.integers(n_periods // 5 + 1)
    y, start = y[:, :n_periods], n_periods - min(10, n_periods // 4)
    scores = rng.standard_normal(n_units)
    if design == "selected":
        early, late = y[:, : start // 2], y[:, start // 2 : start]
        trait = late.mean(axis=1) - early.mean(axis=1) if number % 2 else y[:, :start].mean(axis=1)
        scores += (1 if number % 4 < 2 else -1) * (trait - trait.mean()) / trait.std()
    counts = {"half": n_units // 2, "staggered": n_units // 2, "five": 5, "one": 1}
    starts = np.full(counts.get(design, min(10, n_units // 5)), start)
    if design == "staggered":
        starts = rng.integers(n_periods // 5, n_periods - n_periods // 5, len(starts))
    return _long(y[np.argsort(-scores)], starts)


def simulated(name, trend, number):
    """50 × 30, two factors. Ten units, selected on their loadings, are treated for 8 periods."""
    rng, (size, rho) = _generator(name, trend, number), SIMULATED[name]
    factors, loadings = rng.standard_normal((30, 2)), rng.standard_normal((50, 2))
    if trend == "random walks":
        factors = factors.cumsum(axis=0)
    else:
        factors += np.linspace(0, 3, 30)[:, None]
    errors = rng.standard_normal((50, 30))
    for t in range(1, 30):
        errors[:, t] = rho * errors[:, t - 1] + np.sqrt(1 - rho**2) * errors[:, t]
    scores = loadings.sum(axis=1) / np.sqrt(2) + rng.standard_normal(50)
    return _long((size * loadings @ factors.T + errors)[np.argsort(-scores)], np.full(10, 22))
