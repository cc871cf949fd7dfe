"""The evidence on `factors(auto)` in every model."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, get_args

import numpy as np
import pandas as pd

from ife.models.counterfactual import IFECT
from ife.simulation.cell import Cell
from ife.simulation.counted import Counted, Kind
from ife.simulation.designs import Design, Nonlinear, Seed
from ife.simulation.experiments.treatment import Adoption
from ife.simulation.measures import Record
from ife.simulation.strained import KEPT_OUT, PlaceboLaws

BINARY = ("logit", "probit")
NOTES = (
    "count_at_bound",
    "count_lowered",
    "factors_change_conclusion",
    "lone_factor",
    "depends_on_count",
    "separation",
    "small_binary_panel",
    "short_panel",
)
TUNED_ON = ("house", "produc", "turnout", "Cigar", "divorce", "pwt")


@dataclass(frozen=True)
class Chosen:
    """Whether `factors(auto)` finds the true R, covers the truth, and gives each note.

    Args:
        robust: Whether to make the recommended call, or the cheapest one and record only R.
    """

    truth: int
    robust: bool = True

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        model = design.model(frame, design.formula.rpartition("|")[0] + "| factors(auto)")
        options: dict[str, Any] = {"procedure": "robust"} if self.robust else {"debias": False}
        if isinstance(model, IFECT):
            options = {"seed": seed} if self.robust else {"cov_type": "none"}
        fit = model.fit(**options, progress=False)
        record = {"right": fit.n_factors == self.truth, "under": fit.n_factors < self.truth}
        if not self.robust:
            return record
        name, truth = next(iter(frame.attrs["truth"].items()))
        lower, upper = fit.conf_int().loc[name]
        record |= {code: code in fit.note_codes for code in NOTES}
        record["another note"] = bool(set(fit.note_codes) - set(NOTES))
        return record | {"covers": lower <= truth <= upper}


@dataclass(frozen=True)
class LateLaws(PlaceboLaws):
    """A real outcome less up to a fifth of its periods. A law without an effect then holds in the
    last quarter of them, ten at most, for a fifth of the units, ten at most."""

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        frame = super().draw(rng := np.random.default_rng(seed))
        units, periods = (pd.factorize(frame[name], sort=True)[0] for name in ("unit", "period"))
        n_units, end = units.max() + 1, int((periods.max() + 1) * rng.uniform(0.8, 1))
        treated = rng.permutation(n_units) < min(10, n_units // 5)
        law = treated[units] & (periods >= end - min(10, end // 4))
        return frame.assign(D=1.0 * law)[periods < end]


@dataclass(frozen=True)
class Accuracy:
    """`IFECT`'s squared error with R chosen and without factors, where the effect is zero."""

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        def fit(factors: int | str, **options: Any) -> Any:
            formula = f"y ~ 1 | unit + period | factors({factors})"
            return IFECT.from_formula(formula, frame, treatment="D").fit(**options, progress=False)

        chosen, plain = fit("auto", reps=100, seed=seed), fit(0, cov_type="none")
        return {
            "squared error": chosen.params["D"] ** 2,
            "squared error without factors": plain.params["D"] ** 2,
            "covers": chosen.pvalues["D"] >= 0.05,
            "factors": chosen.n_factors,
        }


def _cell(part: str, design: Counted, draws: int) -> Cell:
    measure = Chosen(design.n_factors, robust=part != "count")
    return Cell({"part": part, **vars(design)}, design, measure, draws)


def _auto() -> Iterator[Cell]:
    """The count in every model, its notes, and the intervals that follow it."""
    for kind in get_args(Kind):
        shortest = 40 if kind in BINARY else 10
        cases = [(4, 0), (6, 0), (10, 0), (40, 0), (shortest, 1), (shortest, 2)]
        for (n_periods, truth), n_units, strained in product(cases, (20, 100, 1000), (False, True)):
            design = Counted(kind, n_units, n_periods, truth, strained)
            yield _cell("count", design, 5 if n_units == 1000 else 25)
        for n_periods, truth in [(5, 0), (10, 0), (shortest, 1)]:
            yield _cell("notes", Counted(kind, 100, n_periods, truth), 50)
    for n_treated in (20, 5, 1):
        labels = {"part": "coverage", "kind": f"{n_treated} treated"}
        yield Cell(labels, Adoption(n_treated, 0.6), Chosen(2), 200)
    for family in ("poisson", "logit"):
        small = Nonlinear(family, 60, 40, overdispersed=family == "poisson")
        yield Cell({"part": "coverage", "kind": family}, small, Chosen(1), 200)
    for part, outcomes in (("tuned on", TUNED_ON), ("kept out", tuple(KEPT_OUT))):
        for outcome in outcomes:
            laws = LateLaws(outcome, os.environ.get("IFE_DATA", "."))
            yield Cell({"part": part, "kind": outcome}, laws, Accuracy(), 30)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {"auto": _auto}
