"""The rest of an analysis against its targets: `python tests/benchmarks/analysis.py [row] …`.

Each piece of work is timed in units of one default fit of the same panel at its true number of
factors, `from_formula(…).fit()`. The two alternate in one run, on one BLAS thread, by CPU time.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from run import DEMOCRACY, NAMES, cases, fitting, side_by_side, static
from threadpoolctl import threadpool_limits

import ife
from ife.simulation import Static

STATIC = Static().formula.replace("factors(2)", "factors({})")
GRAVITY = "flow ~ log(distw) + rta + contig + comlang_off + comcur | iso_o + iso_d | factors({})"
DATA = Path(os.environ.get("IFE_DATA", Path(__file__).parents[3] / "shared" / "data"))


def _other_rank(shape, n_factors, target):
    data = static(*shape)
    name = f"factors({n_factors}), {shape[0]:,} x {shape[1]}"
    yield name, fitting(STATIC.format(n_factors), data), fitting(STATIC.format(2), data), target


def bootstrap():
    fit = fitting(DEMOCRACY, ife.datasets.load_democracy(), {})
    yield "200 bootstrap draws", partial(fit().bootstrap, 200, n_jobs=1, progress=False), fit, 40


def diagnostics():
    fit = fitting(DEMOCRACY, ife.datasets.load_democracy(), {})
    yield "diagnostics()", fit().diagnostics, fit, 30


def poisson():
    """The true number is unknown, so the unit is the fit with two factors."""
    if not (DATA / "gravity.csv").exists():
        print("Skipping Poisson. IFE_DATA has no gravity.csv, from the R package gravity.")
        return
    data = pd.read_csv(DATA / "gravity.csv")

    def fit(n_factors):
        model = ife.IFEGLM.from_formula(GRAVITY.format(n_factors), data, family="poisson")
        return model.fit(progress=False)

    yield "Poisson factors(auto)", partial(fit, "auto"), partial(fit, 2), 20


def robust():
    for name, formula, data, names, _ in cases():
        work = fitting(formula, data, names, procedure="robust")
        yield f"robust: {name}, {len(data):,} rows", work, fitting(formula, data, names), 2


def small():
    """What a simulation waits for. It has no target."""
    data, formula = static(100, 20, 0.2), "y ~ x | unit + period | factors({})"
    work = fitting(formula.format("auto"), data, NAMES, procedure="robust")
    yield "robust, factors(auto), 100 x 20", work, fitting(formula.format(2), data), None


ROWS = {
    "auto": partial(_other_rank, (400, 160, 0.4), "auto", 15),
    "spare": partial(_other_rank, (400, 160, 0.4), 5, 5),
    "spare_large": partial(_other_rank, (5000, 250, 0.2), 5, 6),
    **{row.__name__: row for row in (bootstrap, diagnostics, poisson, robust, small)},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--budget", type=float, default=4.0, help="seconds for each comparison")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"unknown row {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    print(f"{'work':<44}{'seconds':>9}{'one fit':>9}{'fits':>7}{'target':>8}")
    missed = []
    with threadpool_limits(1):
        for name, work, fit, target in (c for row in arguments.rows or ROWS for c in ROWS[row]()):
            fit()
            taken, unit, ratio = side_by_side(work, fit, arguments.budget, least=3)
            print(f"{name:<44}{taken:9.3f}{unit:9.3f}{ratio:7.1f}{target or '':>8}", flush=True)
            missed += [name] * bool(target and ratio > target)
    raise SystemExit(f"Missed: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
