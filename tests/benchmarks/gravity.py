"""Three-way gravity with one factor: `python tests/benchmarks/gravity.py`.

69 countries trade with each other for 21 years, in simulated data. Each case runs in a process of
its own. Times are CPU seconds on one thread, for reading the formula and fitting; memory is the
process's peak.
"""

import multiprocessing
import resource
import sys
import time

import numpy as np
import pandas as pd
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import ife

SECONDS, MEGABYTES = 60, 2000
EFFECT = 0.3
FORMULA = "{} ~ rta | pair + exporter^year + importer^year | factors({})"
CASES = [
    (outcome, missing, procedure)
    for outcome in ("log(value)", "flow")
    for missing, procedure in ((0.0, "paper"), (0.15, "paper"), (0.15, "robust"))
]


def simulate(n_countries=69, n_years=21, missing=0.0, seed=0):
    """Flows over many orders of magnitude, with zeros; agreements follow the pairs' loadings."""
    rng = np.random.default_rng(seed)
    exporter, importer = np.nonzero(~np.eye(n_countries, dtype=bool))
    shape = len(exporter), n_years
    sizes = rng.normal(0, 1.5, (n_countries, 1))
    sells, buys = sizes + rng.normal(0, 0.1, (2, n_countries, n_years)).cumsum(axis=2)
    loadings, factor = rng.normal(size=(shape[0], 1)), rng.normal(0, 0.15, n_years).cumsum()
    rta = np.arange(n_years) >= rng.normal(1.2 - 0.3 * loadings, 0.7) * n_years
    index = 3 + rng.normal(size=(shape[0], 1)) + sells[exporter] + buys[importer]
    mean = np.exp(index + EFFECT * rta + loadings * factor + rng.normal(-0.02, 0.2, shape))
    data = pd.DataFrame(
        {
            "pair": np.arange(shape[0]).repeat(n_years),
            "exporter": exporter.repeat(n_years),
            "importer": importer.repeat(n_years),
            "year": np.tile(1986 + np.arange(n_years), shape[0]),
            "rta": 1.0 * rta.ravel(),
            "value": mean.ravel(),
            "flow": 1.0 * rng.poisson(mean).ravel(),
        }
    )
    return data[rng.random(len(data)) >= missing]


def measure(outcome, missing, procedure):
    data, formula = simulate(missing=missing), FORMULA.format(outcome, 1)
    with threadpool_limits(1):
        started = time.process_time()
        if outcome == "flow":
            model = ife.IFEGLM.from_formula(formula, data, family=sm.families.Poisson())
        else:
            model = ife.IFE.from_formula(formula, data)
        fit = model.fit(procedure=procedure, progress=False)
        seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return seconds, megabytes, fit.params["rta"], fit.bse["rta"], fit.converged


def main():
    missed = False
    print(f"{'':36}{'seconds':>8}{'MB':>6}  rta, of {EFFECT}")
    for outcome, missing, procedure in CASES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, size, estimate, error, done = pool.apply(
                measure, (outcome, missing, procedure)
            )
        name = f"{'Poisson' if outcome == 'flow' else 'linear'}, {missing:.0%} missing, {procedure}"
        print(f"{name:36}{seconds:8.1f}{size:6.0f}  {estimate:.4f} ({error:.4f})", flush=True)
        missed |= seconds > SECONDS or size > MEGABYTES or not done
    print(f"The target, {SECONDS} seconds and {MEGABYTES} MB, is {'missed' if missed else 'met'}.")
    return missed


if __name__ == "__main__":
    sys.exit(int(main()))
