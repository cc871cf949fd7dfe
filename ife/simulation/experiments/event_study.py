"""The coverage of cumulative effects and of the counterfactual's band, and the placebos' size."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pandas as pd

from ife.estimators.counterfactual.treated_panel import FEW, TreatmentMethod
from ife.models.counterfactual import IFECT
from ife.simulation.cell import Cell
from ife.simulation.designs import Design
from ife.simulation.experiments.treatment import Adoption, FewLaws
from ife.simulation.measures import Record

LAST = 3
PLACEBOS = 19
REAL = ("house", "produc", "turnout", "Cigar")
METHODS: tuple[TreatmentMethod, ...] = ("ife", "likelihood")


@dataclass(frozen=True)
class Derived:
    """On event times 0 to `LAST`, once the true effect is taken out of the outcome."""

    formula: str
    method: TreatmentMethod

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        frame = frame.assign(y=frame["y"] - frame.attrs["truth"]["D"] * frame["D"])
        model = IFECT.from_formula(self.formula, frame, treatment="D")
        fit = model.fit(self.method, reps=100, seed=seed, progress=False)
        sums, path = fit.event_study((0, LAST), cumulative=True), fit.counterfactual_path()
        path = path[path["treated"] > 0.5].head(LAST + 1)
        record = {
            "sum covered": sums["p_value"].iloc[-1] >= 0.05,
            "all sums covered": ((sums["band_lower"] <= 0) & (sums["band_upper"] >= 0)).all(),
            "path covered": path["observed"].between(path["ci_lower"], path["ci_upper"]).mean(),
        }
        events, covariance = fit.event_study((-1, 0)), fit.event_study_cov((-1, 0)).to_numpy()
        if len(events) == 2:  # the point before treatment comes from another fit
            critical = ((events["ci_upper"] - events["estimate"]) / events["std_err"]).max()
            error = (covariance.trace() - 2 * covariance[0, 1]) ** 0.5
            record["step covered"] = abs(events["estimate"].diff().iloc[1]) <= critical * error
        if fit.n_treated_units < FEW:
            found = fit.placebo(PLACEBOS, seed=seed, progress=False)
            record["placebo rejects"] = found.pvalue <= 0.05
            record["placebo rejects effect"] = found.effect_pvalue <= 0.05
        return record


def _event_study() -> Iterator[Cell]:
    """Cumulative effects, the counterfactual's band and placebos; real outcomes from `IFE_DATA`."""
    for method in METHODS:
        for count in (20, 5, 1):
            labels = {"method": method, "treated": count, "outcome": "simulated"}
            design = Adoption(count, 0.6)
            yield Cell(labels, design, Derived(design.formula, method), 150)
            for outcome in REAL:
                laws = FewLaws(outcome, os.environ.get("IFE_DATA", "."), count)
                measure = Derived("y ~ 1 | unit + period | factors(1)", method)
                yield Cell(labels | {"outcome": outcome}, laws, measure, 25)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {"event-study": _event_study}
