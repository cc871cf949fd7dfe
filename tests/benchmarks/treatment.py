"""`IFECT`'s bootstrap against its targets: `python tests/benchmarks/treatment.py [small] [large]`.

A time is that of the whole call. The comparison needs pyfector from PyPI, which nothing else uses.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ife
from ife.datasets.treated import simulate_treatment

FORMULA = "y ~ x1 | unit + period | factors(2)"
REPS = 200
LARGE_SECONDS = 30


def ours(data):
    model = ife.IFECT.from_formula(FORMULA, data, treatment="D")
    results = model.fit(cov_type="bootstrap", reps=REPS, progress=False)
    assert results.converged
    return results.bse["D"]


def timed(work):
    started = time.process_time()
    error = work()
    return time.process_time() - started, error


def small():
    """Converged draws on treated_a.csv, beside pyfector's at a tolerance of 0.001."""
    data = pd.read_csv(Path(__file__).parents[1] / "reference" / "treated_a.csv")
    programs = {"ife": lambda: ours(data)}
    try:
        import pyfector
    except ImportError:
        print("pyfector is not installed, so the comparison is skipped: pip install pyfector")
    else:
        options = {"X": ["x1"], "r": 2, "CV": False, "tol": 1e-3, "n_jobs": 1, "seed": 0}
        programs["pyfector"] = lambda: (
            pyfector.fect(
                data, "y", "D", ("unit", "period"), se=True, nboots=REPS, **options
            ).inference.att_avg_se
        )
    # The first round warms up; the others alternate, since machines drift.
    rounds = [[timed(work) for work in programs.values()] for _ in range(6)][1:]
    medians = np.median(rounds, axis=0)
    for name, (seconds, error) in zip(programs, medians, strict=True):
        print(f"treated_a, {REPS} draws, {name}: {seconds:.2f} CPU seconds, se {error:.3f}")
    return medians[0, 0] <= medians[-1, 0]


def large():
    """2,000 units by 100 periods. One core's time bounds that of two."""
    data = simulate_treatment(2000, 100, n_treated=800)
    seconds, error = timed(lambda: ours(data))
    print(f"2,000 × 100, {REPS} draws, one job: {seconds:.1f} CPU seconds, se {error:.3f}")
    return seconds < LARGE_SECONDS


if __name__ == "__main__":
    parts = {"small": small, "large": large}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    with threadpool_limits(1):
        missed = [name for name in chosen if not parts[name]()]
    raise SystemExit(f"Missed: {', '.join(missed)}" if missed else 0)
