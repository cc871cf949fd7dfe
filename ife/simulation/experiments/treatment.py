"""The coverage of `IFECT`'s intervals, and the size and power of its tests."""

import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ife.datasets.treated import simulate_treatment
from ife.models.counterfactual import IFECT
from ife.simulation.cell import Cell
from ife.simulation.designs import Design, Seed
from ife.simulation.measures import Record
from ife.simulation.strained import OUTCOMES, PlaceboLaws

DRAWS = 500
EFFECT = 2.0


@dataclass(frozen=True)
class Adoption(Design):
    """`simulate_treatment`'s panel, which has two factors. The mean effect is 2 throughout."""

    n_treated: int = 20
    rho: float = 0.0
    n_units: int = 50
    n_periods: int = 20
    spread: float = 0.0
    duration: int | None = None
    missing: float = 0.0

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        frame = simulate_treatment(**asdict(self), effect=EFFECT, seed=seed)
        frame.attrs["truth"] = {"D": EFFECT}
        return frame

    @property
    def formula(self) -> str:
        return "y ~ x1 | unit + period | factors(2)"

    def model(self, frame: pd.DataFrame, formula: str | None = None) -> IFECT:
        return IFECT.from_formula(formula or self.formula, frame, treatment="D")


@dataclass(frozen=True)
class Coverage:
    """Whether the 95% intervals hold the truth, and whether the named 5% tests reject."""

    n_factors: int | str = 2
    options: dict[str, Any] = field(default_factory=dict)
    tests: tuple[str, ...] = ()

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        formula = design.formula.replace("factors(2)", f"factors({self.n_factors})")
        fit = design.model(frame, formula).fit(**self.options, seed=seed, progress=False)
        (lower, upper), events = fit.conf_int().loc["D"], fit.event_study(in_sample=True).loc[0:]
        pointwise = (events["ci_lower"] <= EFFECT) & (events["ci_upper"] >= EFFECT)
        bands = fit.event_study((0, events.index[-1])).dropna()
        record = {
            "covers": lower <= EFFECT <= upper,
            "error": fit.params["D"] - EFFECT,
            "width": upper - lower,
            "event times covered": pointwise[bands.index].mean(),
            "band covers": (
                (bands["band_lower"] <= EFFECT) & (bands["band_upper"] >= EFFECT)
            ).all(),
            "converged": fit.converged,
        }
        if self.n_factors == "auto":
            record |= {"R is 2": fit.n_factors == 2, "R under 2": fit.n_factors < 2}
        for name in self.tests:
            test = getattr(fit, f"{name}_test")()
            record[f"{name} rejects"] = test.pvalue < 0.05
            record[f"{name} rejects jointly"] = test.joint_pvalue < 0.05
            record[f"{name} equivalent"] = test.equivalence_pvalue < 0.05
        return record


@dataclass(frozen=True)
class FewLaws(PlaceboLaws):
    """Placebo laws that only `n_treated` of the units keep; by default, half of all units do."""

    n_treated: int | None = None

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        frame = super().draw(rng := np.random.default_rng(seed))
        kept = rng.permutation(frame.loc[frame["D"] == 1, "unit"].unique())[: self.n_treated]
        return frame.assign(D=frame["D"] * frame["unit"].isin(kept))


@dataclass(frozen=True)
class PlaceboCoverage:
    """Whether the default interval, with R chosen, holds zero; and whether a pre-trend is found."""

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        model = IFECT.from_formula("y ~ 1 | unit + period | factors(auto)", frame, treatment="D")
        fit = model.fit(reps=100, seed=seed, progress=False)
        record: Record = {"covers": bool(fit.pvalues["D"] >= 0.05), "factors": fit.n_factors}
        if fit.cov_type == "bootstrap":
            record["pretrend rejects"] = fit.pretrend_test().pvalue < 0.05
        return record


def _cell(case: str, design: Adoption, measure: Coverage, draws: int = DRAWS) -> Cell:
    labels = {"case": case, "treated": design.n_treated, "rho": design.rho}
    return Cell(labels, design, measure, draws)


def _treatment() -> Iterator[Cell]:
    """Treatment effects: the default intervals and the pre-trend test, with R known and chosen."""
    for count in (20, 5, 1):
        for rho in (0.0, 0.6):
            tests = ("pretrend",) if rho or count == 20 else ()
            yield _cell("R known", Adoption(count, rho), Coverage(tests=tests))
    for rank in (1, 0):
        yield _cell(f"R = {rank}", Adoption(), Coverage(rank, tests=("pretrend",)))
    for count in (20, 5, 1):
        yield _cell("R chosen", Adoption(count, 0.6), Coverage("auto"))
    for count in (20, 5, 1):
        yield _cell("synthetic", Adoption(count, 0.6), Coverage(2, {"method": "synthetic"}))
    for count in (10, 45):
        yield _cell("R known", Adoption(count, 0.6), Coverage())
    yield _cell("jackknife", Adoption(20, 0.6), Coverage(2, {"cov_type": "jackknife"}))
    yield _cell("missing", Adoption(5, 0.6, missing=0.1), Coverage())
    reversals = Adoption(20, 0.6, spread=1.0, duration=2, missing=0.1)
    yield _cell("reversals", reversals, Coverage(tests=("carryover",)))
    completion = {"method": "matrix-completion", "penalty": 0.004, "reps": 50}
    for count in (20, 1):
        yield _cell("completion", Adoption(count, 0.6), Coverage(0, completion), 100)


def _treatment_placebo() -> Iterator[Cell]:
    """Laws without an effect on real outcomes, from the folder in `IFE_DATA`."""
    for count in (None, 5, 1):
        for outcome in OUTCOMES:
            design = FewLaws(outcome, os.environ.get("IFE_DATA", "."), count)
            labels = {"outcome": outcome, "treated": str(count or "half")}
            yield Cell(labels, design, PlaceboCoverage(), 50)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {
    "treatment": _treatment,
    "treatment-placebo": _treatment_placebo,
}
