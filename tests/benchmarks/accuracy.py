"""`IFECT`'s robust procedure beside synthetic difference-in-differences and least squares.

    IFE_DATA=folder python tests/benchmarks/accuracy.py [part ...] [--draws 200] [--cache file]

The comparison needs diff-diff from PyPI, which nothing else uses. With `--cache`, its results are
kept for each draw.
"""

import argparse
import contextlib
import hashlib
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from diff_diff import SyntheticDiD
from placebo_policies import HELD_OUT, SIMULATED, TUNED, policy, simulated
from threadpoolctl import threadpool_limits

import ife

KEPT = {}
# The peers' intervals are slow, so lengths are compared on this share of the draws.
LENGTH_SHARE = 0.1


def fit(frame, factors="auto", **options):
    formula = f"y ~ 1 | unit + period | factors({factors})"
    return ife.IFECT.from_formula(formula, frame, treatment="D").fit(progress=False, **options)


def sdid(frame, **options):
    """The estimate and the interval's length. The options concern the latter alone."""
    key = hashlib.sha256(frame.to_numpy().tobytes() + repr(options).encode()).hexdigest()
    if key not in KEPT:
        after = frame.loc[frame["D"] == 1, "period"].unique().tolist()
        data = frame.assign(D=frame.groupby("unit")["D"].transform("max"))
        model = SyntheticDiD(seed=0, **({"n_bootstrap": 2} | options))
        found = model.fit(data, "y", "D", "unit", "period", after)
        KEPT[key] = float(found.att), float(np.ptp(found.conf_int))
    return KEPT[key]


def robust(frame):
    res = fit(frame, procedure="robust")
    return {
        "error": res.params["D"],
        "covers": res.pvalues["D"] >= 0.05,
        "length": np.ptp(res.conf_int().loc["D"]),
        "noted": "moved_before_treatment" in res.note_codes,
        "converged": res.converged,
    }


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def geometric(values):
    return np.exp(np.log(values).mean())


def show(title, table):
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


def against_sdid(outcomes, draws):
    rows = {}
    for design in ("random", "selected"):
        for name in outcomes:
            frames = [policy(name, design, number) for number in range(draws)]
            ours = pd.DataFrame(map(robust, frames))
            ratio = rms(ours["error"]) / rms([sdid(frame)[0] for frame in frames])
            rows[design, name] = {"error": ratio, **ours[["covers", "noted", "converged"]].mean()}
    table = pd.DataFrame(rows).T.unstack(0, sort=False)
    table.loc["mean"] = table.mean().mask(table.columns.isin(["error"], 0), table.apply(geometric))
    show(f"Root mean squared error over SDID's, and rates; {draws} draws", table)
    return table["error"]


def accuracy(draws):
    ratios = against_sdid(TUNED, draws)
    means = ratios.loc["mean"]
    return means["random"] <= 0.92 and means["selected"] <= 0.95 and ratios.max(axis=None) <= 1.15


def held_out(draws):
    against_sdid(HELD_OUT, draws)
    return True


def simulations(draws):
    rows = {}
    for trend in ("random walks", "noisy lines"):
        for name in SIMULATED:
            frames = [simulated(name, trend, number) for number in range(draws)]
            ours = pd.DataFrame(map(robust, frames))
            plain = [fit(frame, 2, cov_type="none").params["D"] for frame in frames]
            rows[trend, name] = {
                "error": rms(ours["error"]) / rms(plain),
                "bias / sd": ours["error"].mean() / ours["error"].std(),
                "covers": ours["covers"].mean(),
            }
    table = pd.DataFrame(rows).T
    show(f"Error over that of least squares at the true R; {draws} draws", table)
    return table["error"].max() <= 1.25


def _mixed(name, number):
    """`simulate_treatment` with a covariate, four dates, AR(0.6) errors, and one more feature."""
    changes = {
        "10% missing, reversals": {"missing": 0.1, "duration": 2},
        "five treated, 10% missing": {"n_treated": 5, "missing": 0.1},
        "40 treated": {"n_treated": 40},
    }
    frame = ife.datasets.simulate_treatment(rho=0.6, seed=number, **changes.get(name, {}))
    rng, effects, weights, options = np.random.default_rng([1, number]), "period", None, {}
    units, periods = frame["unit"] - 1, frame["period"] - 1
    if name == "lognormal weights":
        weights = rng.lognormal(size=50)[units]
    if name in ("effects by five groups", "effects by pairs"):
        frame["group"] = units % (5 if "five" in name else 25)
        effects = "group^period"
    if name == "25 clusters":
        frame["y"] += 0.5 * rng.standard_normal((25, 25)).cumsum(axis=1)[units // 2, periods]
        options = {"cov_kwds": {"groups": units // 2}}
    formula = f"y ~ x1 | unit + {effects} | factors(auto)"
    model = ife.IFECT.from_formula(
        formula, frame, treatment="D", unit="unit", time="period", weights=weights
    )
    res = model.fit(procedure="robust", progress=False, **options)
    events = res.event_study((0, 3))
    return dict(
        res.t_test("D = 2, x1 = 1").summary_frame()["P>|t|"].set_axis(["effect", "slope"]) >= 0.05
    ) | {"event times": ((events["ci_lower"] <= 2) & (events["ci_upper"] >= 2)).mean()}


def features(draws):
    names = ("nothing more", "10% missing, reversals", "five treated, 10% missing", "40 treated")
    names += ("lognormal weights", "effects by five groups", "effects by pairs", "25 clusters")
    rows = {name: pd.DataFrame(_mixed(name, at) for at in range(draws)).mean() for name in names}
    show(f"Coverage; {draws} draws", pd.DataFrame(rows).T)
    return True


def _lengths(frames, ours, design):
    """Our mean length over each peer's, on the draws for which that gives one."""
    peers = pd.DataFrame(np.nan, range(len(frames)), ["over least squares", "over SDID"])
    for at, frame in enumerate(frames):
        with contextlib.suppress(ife.errors.DataError):
            peers.iloc[at, 0] = np.ptp(fit(frame, reps=100).conf_int().loc["D"])
        # SDID takes one date, and its placebos need more controls than treated units.
        if design == "half":
            peers.iloc[at, 1] = sdid(frame, variance_method="jackknife")[1]
        elif design != "staggered":
            peers.iloc[at, 1] = sdid(frame, n_bootstrap=50)[1]
    return peers.notna().mul(ours["length"][: len(frames)], axis=0).sum() / peers.sum(min_count=1)


def _coverage(outcomes, draws, compared):
    rows = {}
    for design in ("half", "five", "one", "staggered"):
        for name in outcomes:
            frames = [policy(name, design, number) for number in range(draws)]
            ours = pd.DataFrame(map(robust, frames))
            rows[design, name] = dict(ours[["covers", "noted"]].mean())
            if compared:
                rows[design, name] |= dict(_lengths(frames[:compared], ours, design))
    table = pd.DataFrame(rows).T
    show(f"Coverage; {draws} draws", table["covers"].unstack(0, sort=False))
    rules = {name: geometric if "over" in name.split() else "mean" for name in table}
    table = table.groupby(level=0, sort=False).agg(rules)
    show(f"Over all outcomes, with lengths from {compared} draws of each", table)
    return table["covers"].between(0.92, 0.98).all()


def coverage(draws):
    return _coverage(TUNED, draws, max(round(LENGTH_SHARE * draws), 1))


def held_out_coverage(draws):
    return _coverage(HELD_OUT, draws, 0)


def dips(draws):
    """The treated units dip by 2 or 4 standard deviations of their mean's one-period change."""
    rows = []
    for name in TUNED:
        for number in range(draws):
            frame = policy(name, "random", number)
            wide = frame.pivot(index="unit", columns="period", values="y").diff(axis=1)
            treated = frame.groupby("unit")["D"].transform("max") == 1
            start = frame.loc[frame["D"] == 1, "period"].min()
            step = np.sqrt(wide.var().mean() / frame.loc[treated, "unit"].nunique())
            for periods, size in ((0, 0), (1, 2), (1, 4), (3, 4)):
                dip = size * step * (treated & frame["period"].between(start - periods, start - 1))
                moved = frame.assign(y=frame["y"] - dip)
                ours = fit(moved, procedure="robust")
                plain = [fit(moved, rank, cov_type="none").params["D"] for rank in (0, 2)]
                found = np.array([ours.params["D"], *plain, sdid(moved)[0]])
                if not size:
                    clean = found
                biases = (found - clean) / ((size or 1) * step)
                test = ours.pretrend_test()
                rows.append(
                    {"periods": periods, "size": size}
                    | dict(zip(("likelihood", "R = 0", "R = 2", "SDID"), biases, strict=True))
                    | {"noted": "moved_before_treatment" in ours.note_codes}
                    | {"test": test.pvalue < 0.05, "joint test": test.joint_pvalue < 0.05}
                )
    table = pd.DataFrame(rows).groupby(["periods", "size"]).mean()
    show(f"Bias as a share of the dip, and how often it is caught; {draws} draws", table)
    return True


if __name__ == "__main__":
    parts = accuracy, held_out, simulations, features, coverage, held_out_coverage, dips
    parts = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), default=["accuracy"])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--cache", type=Path)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    if given.cache and given.cache.exists():
        KEPT |= json.loads(given.cache.read_text())
    warnings.simplefilter("ignore")
    try:
        with threadpool_limits(1):
            missed = [name for name in given.parts if not parts[name](given.draws)]
    finally:
        if given.cache:
            given.cache.write_text(json.dumps(KEPT))
    raise SystemExit(f"Missed: {', '.join(missed)}" if missed else 0)
