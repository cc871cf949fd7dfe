"""How often the 95% intervals of `get_prediction` cover: python tests/benchmarks/predictions.py

With IFE_DATA set, rows are also held out of the real panels that it holds.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, special

import ife

N, T, DRAWS, SPLITS = 100, 40, 50, 20
FORMULA = "y ~ x | unit + period | factors(1)"
REAL = {
    "Cigar.csv": "log(Sales) ~ log(Price) | State + Year | factors(2)",
    "produc.csv": "log(gsp) ~ log(emp) | state + year | factors(2)",
}


def draw(kind, rng):
    """A panel with each cell's true mean."""
    common = np.outer(rng.normal(size=N), rng.normal(size=T))
    x, shocks = rng.normal(size=(2, N, T))
    x += 0.5 * common
    index = 0.5 * (x + common + rng.normal(size=(N, 1)) + rng.normal(size=T))
    if kind == "poisson":
        y = rng.poisson(mean := np.exp(1.5 + index))
    elif kind == "logit":
        y = rng.random((N, T)) < (mean := special.expit(index))
    else:
        rho = 0.5 * (kind == "linear, AR(0.5) errors")
        errors = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)
        y = (mean := 2 * index) + errors * rng.uniform(0.5, 1.5, (N, 1))
    unit, period = np.indices((N, T))
    grids = {"unit": unit, "period": period, "x": x, "y": 1.0 * y, "mean": mean}
    return pd.DataFrame({name: grid.ravel() for name, grid in grids.items()})


def covered(frame, values, interval):
    lower, upper = frame[f"{interval}_ci_lower"], frame[f"{interval}_ci_upper"]
    return ((lower <= values) & (values <= upper))[lower.notna()]


def simulated(kind, rng):
    data = draw(kind, rng)
    seen = pd.Series(rng.random(len(data)) > 0.2)
    if kind.startswith("linear"):
        results = ife.IFE.from_formula(FORMULA, data[seen]).fit(additive="joint")
    else:
        results = ife.IFEGLM.from_formula(FORMULA, data[seen], family=kind).fit()
    hits = covered(results.get_prediction(data).summary_frame(), data["mean"], "mean")
    return hits[seen].mean(), hits[~seen].mean()


def held_out(data, formula, rng):
    rows = data[rng.random(len(data)) < 0.05]
    results = ife.IFE.from_formula(formula, data.drop(rows.index)).fit(additive="joint")
    outcome = np.log(rows[formula[4 : formula.index(")")]])
    return covered(results.get_prediction(rows).summary_frame(), outcome, "obs").mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    for kind in ("linear", "linear, AR(0.5) errors", "poisson", "logit"):
        observed, missing = np.mean([simulated(kind, rng) for _ in range(DRAWS)], axis=0)
        print(f"{kind}: the mean in {observed:.3f} of observed, {missing:.3f} of missing cells")
    for name, formula in REAL.items():
        if (path := Path(os.environ.get("IFE_DATA", "")) / name).exists():
            share = np.mean([held_out(pd.read_csv(path), formula, rng) for _ in range(SPLITS)])
            print(f"{name}: {share:.3f} of the outcomes that were held out")
