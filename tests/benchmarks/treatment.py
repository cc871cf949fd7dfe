"""`IFECT`'s speed against its targets: `python tests/benchmarks/treatment.py [part ...]`.

A time is that of the whole call. The comparisons need pyfector and diff-diff from PyPI.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ife
from ife.datasets.treated import simulate_treatment

FORMULA = "y ~ x1 | unit + period | factors(2)"
REPS = 200
LARGE_SECONDS = 30


def ours(data, formula=FORMULA):
    model = ife.IFECT.from_formula(formula, data, treatment="D")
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


def groups():
    """A county panel of 3,000 × 10, with period effects for each of 500 groups."""
    data = simulate_treatment(3000, 10, n_treated=1000).eval("group = unit % 500")
    times = []
    for rank in (0, 2):
        formula = f"y ~ x1 | unit + group^period | factors({rank})"
        times.append(timed(partial(ours, data, formula))[0])
        print(f"3,000 × 10, 500 groups, R = {rank}, {REPS} draws: {times[-1]:.1f} CPU seconds")
    return max(times) < LARGE_SECONDS


def kansas(**options):
    """The default event study, which leaves out each of 89 periods in turn."""
    data = pd.read_csv(Path(os.environ.get("IFE_DATA", ".")) / "kansas.csv")
    formula = "lngdpcapita ~ 1 | state + t | factors(auto)"
    model = ife.IFECT.from_formula(formula, data, treatment="treated")
    fitting, results = timed(lambda: model.fit(progress=False, **options))
    seconds = timed(results.event_study)[0]
    print(f"kansas.csv, {results.method}: fit {fitting:.2f}, event study {seconds:.2f} CPU seconds")
    return seconds < 2


def _robust(data, formula="y ~ 1 | unit + period | factors(auto)"):
    model = ife.IFECT.from_formula(formula, data, treatment="D")
    results = model.fit(procedure="robust", progress=False)
    assert results.converged and results.method == "likelihood"
    return results.bse["D"]


def likelihood_small():
    """50 × 40 with inference, beside diff-diff's default synthetic difference-in-differences."""
    from diff_diff import SyntheticDiD

    data = simulate_treatment(50, 40, n_treated=10, rho=0.6)
    data["ever"] = data.groupby("unit")["D"].transform("max")
    data["D"] = data["ever"] * (data["period"] > 30)
    arguments = "y", "ever", "unit", "period", list(range(31, 41))
    programs = lambda: _robust(data), lambda: SyntheticDiD(seed=0).fit(data, *arguments).se
    own, peer = np.median([[timed(work)[0] for work in programs] for _ in range(4)][1:], axis=0)
    print(f"50 × 40: the likelihood {own:.2f} CPU seconds, SyntheticDiD {peer:.2f}")
    return own <= peer


def likelihood_large():
    """2,000 × 100 with 20 adoption dates."""
    data = simulate_treatment(2000, 100, n_treated=0, rho=0.6)
    data["D"] = ((data["unit"] <= 800) & (data["period"] > 30 + 3 * (data["unit"] % 20))) * 1
    seconds = timed(lambda: _robust(data, "y ~ x1 | unit + period | factors(auto)"))[0]
    print(f"2,000 × 100, 20 dates, the likelihood: {seconds:.1f} CPU seconds")
    return seconds < 10


def likelihood_kansas():
    return kansas(procedure="robust")


if __name__ == "__main__":
    parts = small, large, groups, kansas, likelihood_small, likelihood_large, likelihood_kansas
    parts = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    with threadpool_limits(1):
        missed = [name for name in chosen if not parts[name]()]
    raise SystemExit(f"Missed: {', '.join(missed)}" if missed else 0)
