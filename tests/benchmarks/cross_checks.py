"""The time of the weak-factor intervals, in fits: `python tests/benchmarks/cross_checks.py`.

A fit is `model.fit()` alone, without reading the formula. Times are CPU seconds on one thread.
"""

import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

from ife.analysis.weak_factors import weak_factor_intervals
from ife.simulation.experiments.cross_checks import WeakFactor

TARGET = 5
REPEATS = 3


def cases():
    for n_units, n_periods in ((100, 50), (500, 100)):
        for pattern in ("balanced", "holes", "attrition"):
            design = WeakFactor(1.0, pattern, True, n_units, n_periods)
            data, name = design.draw(), f"{n_units} x {n_periods}, {pattern}"
            yield f"{name}, continuous", design.model(data)
            starts = np.random.default_rng(0).integers(2, 1.5 * n_periods, n_units + 1)
            treated = 1.0 * (data["period"] >= starts[data["unit"]])
            yield f"{name}, treatment dummy", design.model(data.assign(x=treated))


def both_times(model):
    started = time.process_time()
    fit = model.fit(progress=False)
    between = time.process_time()
    weak_factor_intervals(fit.record)
    return between - started, time.process_time() - between


def main():
    ratios = []
    print(f"{'':40}{'fit':>8}{'intervals':>11}{'ratio':>7}")
    for name, model in cases():
        fit, intervals = np.median([both_times(model) for _ in range(REPEATS)], axis=0)
        ratios.append(intervals / fit)
        print(f"{name:40}{fit:8.3f}{intervals:11.3f}{ratios[-1]:7.1f}")
    print(f"The largest ratio is {max(ratios):.1f}, and the target at most {TARGET}.")
    return max(ratios) > TARGET


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(int(main()))
