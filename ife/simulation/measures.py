"""What one Monte Carlo draw records.

A record is a flat dictionary. The keys `name|estimate`, `name|std_err` and `name|truth` give a
bias, a ratio and a size. `name|miss`, `name|length` and `name|error` sum up an
interval. Every other key is averaged.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ife import algorithms
from ife.simulation.designs import Design

Record = dict[str, float]
Measure = Callable[[Design, pd.DataFrame, int], Record]


def _entries(figures: pd.DataFrame, truth: dict[str, float]) -> Record:
    record: Record = {}
    for name in figures.index.intersection(list(truth)):
        record |= {f"{name}|{key}": figures.loc[name, key] for key in ("estimate", "std_err")}
        record[f"{name}|truth"] = truth[name]
    return record


@dataclass(frozen=True)
class Estimates:
    """Every coefficient and effect whose true value is known, from `fit(**options)`."""

    options: dict[str, Any] = field(default_factory=dict)
    formula: str | None = None
    jackknife: bool = False

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        truth = frame.attrs["truth"]
        options = {"seed": seed, **self.options}
        fit = design.model(frame, self.formula).fit(**options, progress=False)
        final = fit.jackknife(1, seed, 1, progress=False) if self.jackknife else fit
        record = _entries(pd.DataFrame({"estimate": final.params, "std_err": final.bse}), truth)
        record["converged"] = fit.converged
        if "long_run" in truth:
            record |= _entries(final.long_run("D"), truth)
        if self.options.get("feedback") == "implied":
            record["no root"] = not fit.has_root
        if hasattr(fit, "get_margeff") and not self.jackknife:
            effects = fit.get_margeff().summary_frame()
            record |= _entries(effects.rename("margeff({})".format), truth)
            record["separated"] = fit.separated
        if hasattr(fit, "first_stage"):
            record["first-stage F"] = fit.first_stage["f_stat"].min()
            if fit.first_stage["df"].iloc[0] > 1:  # there is an instrument to spare
                record["overidentification rejects"] = fit.overidentification()["p_value"] < 0.05
            test = fit.anderson_rubin_test({name: truth[name] for name in fit.first_stage.index})
            record["Anderson-Rubin rejects"] = test["p_value"] < 0.05
        return record


@dataclass(frozen=True)
class Counts:
    """The number of factors by each criterion; and, given the true one, whether it was found."""

    max_factors: int | None = None
    options: dict[str, Any] = field(default_factory=dict)
    truth: int | None = None
    ic_observed: bool = True

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        options = {"seed": seed, "ic_observed": self.ic_observed, **self.options}
        model = design.model(frame)
        counts = model.select_factors(self.max_factors, **options, progress=False).counts
        if self.truth is None:
            return counts.to_dict()
        right = (counts == self.truth).add_suffix(" right")
        under = (counts < self.truth).add_suffix(" under")
        return {**counts, **right, **under}


@dataclass(frozen=True)
class Rejections:
    """Whether each diagnostic test rejects at the 5% level."""

    options: dict[str, Any] = field(default_factory=dict)
    formula: str | None = None

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        fit = design.model(frame, self.formula).fit(**self.options, progress=False)
        # 19 is the fewest bootstrap fits that give a test at exactly this level.
        return (fit.diagnostics(seed, reps=19)["p_value"] <= 0.05).to_dict()


@dataclass(frozen=True)
class Completions:
    """The accuracy, the threshold and the time of EM and of soft-impute, on `PureFactors`."""

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        grids = frame.pivot(index="unit", columns="period")
        matrix, component = grids["y"].to_numpy(), grids["component"].to_numpy()
        missing = np.isnan(matrix)
        cells = {"all": np.isfinite(component), "observed": ~missing, "missing": missing}
        record, seconds = {}, {}
        for name, rule in (("EM", ""), ("CV", "cv"), ("PI", "plug-in")):
            # As in the paper, the time is that of the completion alone, at the chosen ν.
            nu = algorithms.complete_soft_impute(matrix, 2, rule, seed=seed).nu if rule else 0.0
            started = time.process_time()
            fit = (
                algorithms.complete_soft_impute(matrix, 2, nu)
                if rule
                else algorithms.complete_em(matrix, 2)
            )
            seconds[name] = time.process_time() - started
            errors = fit.loadings @ fit.factors.T - component
            for kind, chosen in cells.items():
                record[f"{name}_bias_{kind}"] = np.abs(errors[chosen]).mean()
                record[f"{name}_rmse_{kind}"] = np.sqrt((errors[chosen] ** 2).mean())
            if rule:
                record |= {f"{name}_nu": nu, f"{name}_time": seconds[name] / seconds["EM"]}
        return record


def _mean(values: pd.Series) -> tuple[float, float]:
    return values.mean(), values.sem()


def _accuracy(
    estimates: pd.Series, errors: pd.Series, truth: pd.Series
) -> dict[str, tuple[float, float]]:
    gaps, count = estimates - truth, len(estimates)
    spread, standardised = gaps.std(), (gaps - gaps.mean()) / gaps.std()
    ratio = errors.mean() / spread
    # The ratio's error comes from its influence function, which allows for heavy tails.
    influence = ratio * (errors / errors.mean() - standardised**2 / 2)
    return {
        "bias": _mean(100 * gaps / truth),
        "bias/sd": (gaps.mean() / spread, 1 / np.sqrt(count)),
        "ratio": (ratio, influence.sem()),
        "size": _mean(1.0 * ~(gaps.abs() <= stats.norm.isf(0.025) * errors)),
    }


def summarise(records: pd.DataFrame) -> pd.DataFrame:
    """Each statistic's value and its Monte Carlo error."""
    rows: dict[tuple[str, str], tuple[float, float]] = {}
    for key in records:
        name, _, part = key.partition("|")
        if part == "estimate":
            columns = (records[f"{name}|{part}"] for part in ("estimate", "std_err", "truth"))
            rows |= {(name, label): figure for label, figure in _accuracy(*columns).items()}
        elif part == "miss":
            rows[name, "size"] = _mean(records[key])
        elif part == "length":
            lengths = records[key].dropna().to_numpy()
            rows[name, "median length"] = np.median(lengths), np.nan
            rows[name, "unbounded"] = _mean(pd.Series(np.isinf(lengths)))
        elif part == "error":
            errors = records[key].abs()
            rows[name, "median error"] = errors.median(), np.nan
            if np.isfinite(errors).all():
                mean, error = _mean(errors**2)
                rows[name, "rmse"] = np.sqrt(mean), error / (2 * np.sqrt(mean))
        elif not part:
            rows[name, "mean"] = _mean(records[key])
    index = pd.MultiIndex.from_tuples(list(rows), names=["quantity", "statistic"])
    return pd.DataFrame(list(rows.values()), index, ["value", "mc_error"])
