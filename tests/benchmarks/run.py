"""Speed and memory against their targets: `python tests/benchmarks/run.py [speed] [scale] …`.

A time is the CPU time of the whole call, `from_formula(…).fit()`, on one BLAS thread. It is given
in units of one SVD of the N × T grid, timed in the same run, so that it carries over to other
machines.
"""

import argparse
import multiprocessing
import os
import platform
import signal
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import ife
from ife.simulation import Autoregressive, Instrumented, Nonlinear, Static
from ife.simulation.designs import observed_cells

DEMOCRACY = "y ~ D + L(y,1:4) | country + year | factors(1)"
NAMES = {"unit": "unit", "time": "period"}
# The slow baselines are stopped after this many seconds of CPU time.
PATIENCE = 20


def seconds(work, budget=2.0, least=3, clock=time.process_time):
    """The median of as many runs as fit in the budget."""
    times = []
    while len(times) < least or (sum(times) < budget and len(times) < 100):
        started = clock()
        work()
        times.append(clock() - started)
    return float(np.median(times))


def side_by_side(work, yardstick, budget=4.0, least=5):
    """The two median times and their median ratio, from alternating runs: machines drift."""
    pairs = []
    while len(pairs) < least or (np.sum(pairs) < budget and len(pairs) < 100):
        pairs.append([seconds(task, budget=0, least=1) for task in (work, yardstick)])
    own, other = np.transpose(pairs)
    return np.median(own), np.median(other), np.median(own / other)


def fitting(formula, data, names=NAMES, **options):
    return lambda: ife.IFE.from_formula(formula, data, **names).fit(progress=False, **options)


def static(n_units, n_periods, missing):
    return Static(n_units * (1 - missing), n_periods * (1 - missing), missing, pattern=3).draw()


def many(n_units, n_periods, n_regressors, n_factors):
    """A panel with 20% missing and any number of regressors and factors."""
    rng = np.random.default_rng(0)
    mask = observed_cells(rng, n_periods, 0.2, 3, rng.random(n_units))
    common = (rng.normal(1, 1, (n_units, n_factors)) @ rng.normal(size=(n_factors, n_periods)))[
        mask
    ]
    columns = {f"x{k}": 0.5 * common + rng.normal(size=len(common)) for k in range(n_regressors)}
    y = sum(columns.values()) + common + 2 * rng.normal(size=len(common))
    data = pd.DataFrame(dict(zip(("unit", "period"), np.nonzero(mask), strict=True)) | columns)
    return f"y ~ {' + '.join(columns)} | 0 | factors({n_factors})", data.assign(y=y)


def cases():
    try:
        yield "Democracy, p = 4", DEMOCRACY, ife.datasets.load_democracy(), {}, 150
    except ife.IFEError as error:
        print(f"Skipping the democracy panel. {error}")
    design = Autoregressive(0.9, 80, 0.4)
    yield "AR(1), beta = 0.9", design.formula, design.draw(), NAMES, 25
    for name, shape, target in [
        ("Static, pattern 3", (400, 160, 0.4), 20),
        ("Static, balanced", (5000, 200, 0.0), 6),
        ("Static, pattern 3", (5000, 250, 0.2), 12),
    ]:
        yield name, Static().formula, static(*shape), NAMES, target


def within_patience(work):
    """The seconds that one run takes, or None if it is stopped."""

    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        return seconds(work, budget=0, least=1)
    except TimeoutError:
        return None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def speed(baselines=()):
    for name, formula, data, names, target in cases():
        fit = fitting(formula, data, names)()
        grid = np.random.default_rng(0).normal(size=(fit.n_units, fit.n_periods))
        svd = partial(np.linalg.svd, grid, full_matrices=False)
        taken, unit, units = side_by_side(fitting(formula, data, names), svd)
        row = {"case": name, "grid": f"{fit.n_units} x {fit.n_periods}", "seconds": taken}
        row |= {"SVDs": units, "target": target, "met": units <= target}
        for method in baselines:
            taken = within_patience(fitting(formula, data, names, method=method))
            row[method] = f"{taken / unit:,.0f}" if taken else f"over {PATIENCE / unit:,.0f}"
        yield row


def baselines():
    yield from speed(("em", "alternating"))


def fixed_effects():
    import pyfixest

    panels = [static(400, 160, 0.4), static(5000, 250, 0.2)]
    runs = [("y ~ x | unit + period",) * 2 + (data,) for data in panels]
    if (first := next(cases()))[1] == DEMOCRACY:
        data = first[2].sort_values(["country", "year"])
        lags = {f"y{j}": data.groupby("country")["y"].shift(j) for j in range(1, 5)}
        theirs = "y ~ D + y1 + y2 + y3 + y4 | country + year"
        runs.insert(0, (DEMOCRACY.replace("factors(1)", "factors(0)"), theirs, data.assign(**lags)))
    for ours, theirs, data in runs:
        peer = partial(pyfixest.feols, theirs, data, vcov="hetero")
        peer()
        own, other, ratio = side_by_side(fitting(ours, data, {}), peer)
        row = {"rows": len(data), "ife s": own, "pyfixest s": other, "ratio": ratio}
        yield row | {"target": 1.5, "met": ratio <= 1.5}


def _measure_large(make, arguments):
    """Seconds, and the peak of memory allocated beyond the input, in GB."""
    made = make(*arguments)
    work = fitting(*(made if isinstance(made, tuple) else (Static().formula, made)))
    with threadpool_limits(1):
        taken = seconds(work, budget=8, least=1)
        tracemalloc.start()
        converged = work().converged
    return taken, tracemalloc.get_traced_memory()[1] / 1e9, converged


def scale():
    def measure(make, *arguments):
        # A fresh process for each, so that none inherits another's heap.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure_large, make, arguments).result()

    base, single = measure(static, 5000, 250, 0.2), measure(many, 2000, 100, 1, 2)
    for name, found, against, target, most_memory in [
        ("5,000 x 250", base, None, None, None),
        ("50,000 x 250", measure(static, 50_000, 250, 0.2), base, 12, 2.5),
        ("250 x 5,000", measure(static, 250, 5000, 0.2), base, 1.5, None),
        ("3,000 x 3,000, R = 5", measure(many, 3000, 3000, 1, 5), (1,), 60, 3),
        ("2,000 x 100, K = 1", single, None, None, None),
        # Reading the data is linear in the K + 1 variables; only X′X is quadratic.
        ("2,000 x 100, K = 50", measure(many, 2000, 100, 50, 2), single, 25.5, None),
    ]:
        row = {"case": name, "seconds": found[0], "GB": found[1], "converged": found[2]}
        if against:
            multiple = found[0] / against[0]
            met = multiple <= target and found[1] <= (most_memory or np.inf)
            row |= {"multiple": multiple, "target": target, "GB target": most_memory, "met": met}
        yield row


def _fit_design(design, data):
    return design.model(data).fit(progress=False)


def other_models():
    designs = {name: Nonlinear(name) for name in ("logit", "probit", "poisson")}
    for name, design in {"IV": Instrumented(), **designs}.items():
        # Separation, and with it the time, varies from draw to draw.
        works = [partial(_fit_design, design, design.draw(seed)) for seed in range(10)]
        times = [seconds(work, budget=0, least=1) for work in works]
        yield {
            "model": name,
            "median s": np.median(times),
            "most s": max(times),
            "met": max(times) < 1,
        }


def bootstrap():
    fit = fitting(DEMOCRACY, ife.datasets.load_democracy(), {})()
    started = time.perf_counter()
    failed = fit.bootstrap(999, n_jobs=2, progress=False).n_failed
    taken = time.perf_counter() - started
    yield {"draws": 999, "failed": failed, "seconds": taken, "target": 30, "met": taken < 30}


def threads():
    """What the rule that gives small grids one BLAS thread is based on."""
    rule, ife.runtime.SINGLE_THREAD_CELLS = ife.runtime.SINGLE_THREAD_CELLS, 0
    for name, formula, data, names, _ in cases():
        row = {"case": name, "rows": len(data)}
        for count in (1, os.cpu_count()):
            with threadpool_limits(count):
                row[f"{count} thread s"] = seconds(fitting(formula, data, names), clock=time.time)
        yield row
    ife.runtime.SINGLE_THREAD_CELLS = rule


def main():
    parts = {
        f.__name__: f
        for f in (speed, baselines, fixed_effects, scale, other_models, bootstrap, threads)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or [name for name in parts if name != "speed"]
    print(f"{platform.platform()}, {os.cpu_count()} cores, NumPy {np.__version__}")
    warnings.simplefilter("ignore")
    for name in chosen:
        with threadpool_limits(1):
            frame = pd.DataFrame(parts[name]())
        print(f"\n{name}\n{frame.to_string(index=False, float_format='{:.3g}'.format, na_rep='')}")


if __name__ == "__main__":
    main()
