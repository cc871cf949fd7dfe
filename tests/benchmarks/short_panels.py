"""The cost of `feedback="fixed-t"`: `python tests/benchmarks/short_panels.py`.

A fit is `model.fit(procedure="robust")` with its intervals. Times are CPU seconds on one thread,
and memory is the whole process's peak, the data included.
"""

import resource
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits

from ife.simulation.short import ShortDynamic

MOST_FITS, MOST_SECONDS, MOST_GIGABYTES = 10, 60, 2


def seconds(design, factors, feedback, draws):
    times = []
    for seed in range(draws):
        model = design.model(design.draw(seed), design.formula.replace("(1)", f"({factors})"))
        started = time.process_time()
        model.fit(procedure="robust", feedback=feedback, progress=False).conf_int()
        times.append(time.process_time() - started)
    return np.median(times)


def main():
    is_missed = False
    print(f"{'':36}{'implied':>9}{'fixed-t':>9}{'ratio':>7}{'peak GB':>9}")
    for n_units, draws in ((500, 9), (100_000, 1)):
        for spells in (0.0, 0.3):
            for factors in (1, "auto"):
                design = ShortDynamic(n_units, 10, spells=spells, trend=0.3)
                old, new = (seconds(design, factors, way, draws) for way in ("implied", "fixed-t"))
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
                name = f"{n_units:,} x 10, spells {spells:.0%}, R {factors}"
                print(f"{name:36}{old:9.3f}{new:9.3f}{new / old:7.1f}{peak:9.2f}")
                limit = MOST_FITS * old if n_units == 500 else MOST_SECONDS
                is_missed |= new > limit or peak > MOST_GIGABYTES
    return is_missed


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(int(main()))
