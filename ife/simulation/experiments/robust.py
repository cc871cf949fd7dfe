"""The evidence on `procedure="robust"` and `factors(auto)`."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ife.estimators.counting.search import WHITENED, Search
from ife.estimators.least_squares.linear import LinearEstimator, LinearOptions
from ife.simulation.cell import Cell
from ife.simulation.designs import (
    Autoregressive,
    Design,
    Instrumented,
    Nonlinear,
    SelectedStatic,
    Static,
)
from ife.simulation.measures import Record
from ife.simulation.strained import OUTCOMES, Persistent, PlaceboLaws, Rivalled

ROBUST = {"procedure": "robust"}
# For studies of the implied correction itself, on panels where the procedure would not take it.
IMPLIED = ROBUST | {"feedback": "implied"}


def _with_factors(design: Design, factors: int | str | None) -> str:
    if factors is None:
        return design.formula
    return re.sub(r"factors\(\w+\)", f"factors({factors})", design.formula)


@dataclass(frozen=True)
class SizeAndPower:
    """Whether the first coefficient's 95% interval excludes the truth, and the truth ± `shift`."""

    shift: float
    factors: int | str | None = None
    options: dict[str, Any] = field(default_factory=lambda: ROBUST)
    lags: str = ""

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        name, truth = next(iter(frame.attrs["truth"].items()))
        formula = _with_factors(design, self.factors).replace("|", f"{self.lags} |", 1)
        model = design.model(frame, formula)
        fit = model.fit(**self.options, progress=False)
        lower, upper = fit.conf_int().loc[name]
        misses = [not lower <= truth + sign * self.shift <= upper for sign in (0, -1, 1)]
        return {
            "size": misses[0],
            "power": (misses[1] + misses[2]) / 2,
            "error": fit.params[name] - truth,
            "squared error": (fit.params[name] - truth) ** 2,
            "factors": fit.n_factors,
            # The note on imputed cells says nothing against the coefficients.
            "has a note": any("on the missing cells" not in note for note in fit.notes),
        }


@dataclass(frozen=True)
class WhitenedCount:
    """Whether `ic_whitened` finds the true number of factors."""

    truth: int

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        search = Search(design.model(frame).prepared)
        count = LinearEstimator.count(search, WHITENED, LinearOptions()).n_factors
        return {"right": count == self.truth, "under": count < self.truth}


def _placebo() -> Iterator[Cell]:
    """Laws without an effect on real outcomes, from the folder in `IFE_DATA`."""
    for outcome in OUTCOMES:
        design = PlaceboLaws(outcome, os.environ.get("IFE_DATA", "."))
        # Power is against an effect that two-way fixed effects find about half of the time.
        fixed = design.model(design.draw(), _with_factors(design, 0)).fit(**ROBUST)
        shift = float(f"{2 * fixed.bse['D']:.2g}")
        for procedure, measure in {
            "paper, R = 2": SizeAndPower(shift, 2, {}),
            "robust, R = 0": SizeAndPower(shift, 0),
            "robust, R = 2": SizeAndPower(shift, 2),
            "robust, auto": SizeAndPower(shift, "auto"),
            "robust, auto, lags": SizeAndPower(shift, "auto", lags="+ L(y,1:2)"),
        }.items():
            yield Cell({"outcome": outcome, "procedure": procedure}, design, measure, 500)


def _robust() -> Iterator[Cell]:
    """Size and power with the number of factors chosen."""
    dynamic = [
        (False, 0.3, 20),
        (False, 0.9, 20),
        (True, 0.3, 40),
        (True, 0.6, 20),
        (True, 0.9, 40),
    ]
    dynamic += [(False, 0.9, 15), (True, 0.6, 15), (True, 0.9, 15)]
    designs: dict[str, tuple[Design, float]] = {
        f"AR{' + FE' if additive else ''}, beta {beta}, T {t_bar}": (
            Autoregressive(beta, t_bar, 0.2, additive=additive),
            0.1,
        )
        for additive, beta, t_bar in dynamic
    }
    designs |= {
        "static, iid f": (SelectedStatic(), 0.1),
        "static, random walk f": (SelectedStatic(True), 0.1),
        "supplement, AR(0.5) errors": (Static(120, 48, 0.2, errors="serial"), 0.1),
        "AR(0.5) errors": (Persistent(rho=0.5), 0.1),
        "AR(0.9) errors": (Persistent(rho=0.9), 0.1),
        "unequal slopes": (Persistent(slope_spread=0.3), 0.1),
        "correlated neighbours": (Persistent(neighbours=0.5), 0.1),
    }
    for name, (design, shift) in designs.items():
        yield Cell({"design": name}, design, SizeAndPower(shift, "auto"), 500)


def _spare() -> Iterator[Cell]:
    """One factor too few, the right number, and one to spare."""
    for name, design, truth in [
        ("AR + FE, beta 0.6, T 20", Autoregressive(0.6, 20, 0.2, additive=True), 1),
        ("AR + FE, beta 0.9, T 15", Autoregressive(0.9, 15, 0.2, additive=True), 1),
        ("AR(0.9) errors, 50 x 25", Persistent(50, 25, rho=0.9), 2),
    ]:
        for spare in (-1, 0, 1):
            options = IMPLIED if "beta" in name else ROBUST
            measure = SizeAndPower(0.1, truth + spare, options)
            yield Cell({"design": name, "spare": spare}, design, measure, 200)


def _rivals() -> Iterator[Cell]:
    """Errors that are as large as the factors, fitted in levels and with lags."""
    for model, lags in (("static", ""), ("dynamic", "+ L(x) + L(y)")):
        yield Cell(
            {"model": model}, Rivalled(50, 25, 3, 0.9), SizeAndPower(0.1, "auto", lags=lags), 200
        )


def _whitened() -> Iterator[Cell]:
    """The count under persistent errors."""
    for n_units, n_periods in ((50, 25), (100, 40)):
        for rho in (0.8, 0.9):
            for truth in range(4):
                labels = {"n_units": n_units, "rho": rho, "factors": truth}
                design = Persistent(n_units, n_periods, truth, rho)
                yield Cell(labels, design, WhitenedCount(truth), 500)


def _clusters() -> Iterator[Cell]:
    """Few or unequal clusters, with and without the adjustment."""
    for name, sizes in {
        "6 equal": (10,) * 6,
        "10 equal": (6,) * 10,
        "12 unequal": (20, 12, 8, 5, 3, 3, 2, 2, 2, 1, 1, 1),
        "30 unequal": (16, 10, 5, 2, 2) + (1,) * 25,
    }.items():
        design = Persistent(60, 20, 1, 0.5, clusters=sizes)
        for adjusted in (False, True):
            options = ROBUST | {"cov_kwds": {"groups": "cluster", "leverage": adjusted}}
            labels = {"clusters": name, "adjusted": adjusted}
            yield Cell(labels, design, SizeAndPower(0.3, None, options), 500)


def _robust_models() -> Iterator[Cell]:
    """The robust procedure with instruments, and for binary and count outcomes."""
    logit, poisson = Nonlinear("logit"), Nonlinear("poisson", overdispersed=True)
    for name, design, shift in [
        ("IV", Instrumented(60, 30, additive=True), 0.1),
        ("logit", logit, 0.15),
        ("small logit", replace(logit, n_units=60, n_periods=40), 0.15),
        ("poisson", poisson, 0.1),
        ("small poisson", replace(poisson, n_units=60, n_periods=40), 0.1),
    ]:
        for factors in (1, "auto"):
            labels = {"design": name, "factors": str(factors)}
            yield Cell(labels, design, SizeAndPower(shift, factors), 200)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {
    study.__name__.strip("_").replace("_", "-"): study
    for study in (_placebo, _robust, _spare, _rivals, _whitened, _clusters, _robust_models)
}
