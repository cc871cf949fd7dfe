"""The evidence on `feedback="fixed-t"`, and on the rule by which the robust procedure takes it."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ife.simulation.cell import Cell
from ife.simulation.designs import Design
from ife.simulation.experiments import paper
from ife.simulation.measures import Record
from ife.simulation.short import PANELS, RealResiduals, ShortDynamic

FALLING = 0.3
NOTES = ("empty_set", "serial_correlation", "count_at_bound", "not_converged")
DESIGNS = {
    1: ShortDynamic(500, 6, (0.8,), 0, slope=0.0, trend=FALLING),
    2: ShortDynamic(500, 6, (0.8,), 1, slope=0.0),
    3: ShortDynamic(500, 8, (0.5,), 1, 0.5, slope=0.0, trend=FALLING),
    4: ShortDynamic(500, 10, (0.9,), 1, 0.5, slope=0.0, trend=FALLING),
    5: ShortDynamic(100, 10, (0.9,), 1, 0.5, slope=0.0),
    6: ShortDynamic(500, 8, (0.8,), 0, slope=0.0),
    7: ShortDynamic(500, 8, (0.8,), 1, slope=1.0, trend=FALLING),
    8: ShortDynamic(500, 8, (1.0,), 0, slope=0.3),
}


@dataclass(frozen=True)
class Intervals:
    """The robust procedure's 95% intervals. An empty one is a miss, and has no length."""

    factors: int | str = "auto"
    feedback: str | None = None

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        formula = re.sub(r"factors\(\w+\)", f"factors({self.factors})", design.formula)
        named = {"feedback": self.feedback} if self.feedback else {}
        fit = design.model(frame, formula).fit(procedure="robust", progress=False, **named)
        truth, record = frame.attrs["truth"], {}
        if "x" in truth:
            figures = fit.long_run("x").rename({"short_run": "x"})
        else:
            figures, truth = fit.tidy().set_axis(["persistence"]), {"persistence": truth["lag1"]}
        for name, (estimate, lower, upper) in figures[
            ["estimate", "ci_lower", "ci_upper"]
        ].iterrows():
            with np.errstate(invalid="ignore"):
                record[f"{name}|length"] = np.inf if np.isinf(lower) else upper - lower
                record[f"{name}|error"] = estimate - truth[name]
            record[f"{name}|miss"] = not lower <= truth[name] <= upper
        record |= {"factors": fit.n_factors, "fixed-t": fit.record.curve is not None}
        codes = fit.note_codes
        return record | {code: code in codes for code in NOTES}


def _short() -> Iterator[Cell]:
    """Eight short designs in three forms, real residuals, and the paper's Table 1."""
    for number, design in DESIGNS.items():
        lags = (round(design.lags[0] - 0.2, 2), 0.2)
        for form, variant in {
            "balanced": design,
            "spells": replace(design, spells=0.3),
            "two lags": replace(design, lags=lags),
        }.items():
            yield Cell({"form": form, "design": str(number)}, variant, Intervals(), 300)
    for panel in PANELS:
        real = RealResiduals(panel, os.environ.get("IFE_DATA", "."))
        yield Cell({"form": "real", "design": panel}, real, Intervals(), 300)
    for cell in paper.STUDIES["1"]():
        name = "beta {beta}, T {t_bar}, missing {missing}".format(**cell.labels)
        yield Cell({"form": "table 1", "design": name}, cell.design, Intervals(1), 300)


def _short_rule() -> Iterator[Cell]:
    """The implied correction and the fixed-T equations, by the panel's shape."""
    shapes = [
        (12, 8),
        (30, 10),
        (25, 15),
        (100, 15),
        (40, 20),
        (100, 20),
        (400, 20),
        (100, 30),
        (400, 30),
    ]
    for n_units, n_periods in [*shapes, (175, 40), (350, 40), (1500, 40), (1200, 60)]:
        for persistence in (0.5, 0.9):
            design = ShortDynamic(n_units, n_periods, (persistence,), 1, slope=0.3, trend=FALLING)
            for feedback in ("implied", "fixed-t"):
                labels = {"n_units": n_units, "n_periods": n_periods, "persistence": persistence}
                yield Cell(labels | {"feedback": feedback}, design, Intervals(1, feedback), 200)


def _short_strained() -> Iterator[Cell]:
    """Two factors, a weak one, many units, and serially correlated errors."""
    base = ShortDynamic(500, 8, (0.6,), 1, slope=0.5, trend=FALLING)
    designs: dict[str, tuple[Design, int | str]] = {
        "two factors": (replace(base, n_periods=10, n_factors=2), "auto"),
        "weak factor": (replace(base, strength=0.25), "auto"),
        "20,000 units": (replace(base, n_units=20_000), "auto"),
        "MA(0.3) errors": (replace(base, n_factors=0, moving_average=0.3), "auto"),
        "MA(0.3) errors, R = 0": (replace(base, n_factors=0, moving_average=0.3), 0),
    }
    for name, (design, factors) in designs.items():
        yield Cell({"design": name}, design, Intervals(factors), 200)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {
    "short": _short,
    "short-rule": _short_rule,
    "short-strained": _short_strained,
}
