"""The size of `IFECT`'s tests where a few units carry much of the estimate."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ife.datasets.treated import simulate_treatment
from ife.models.counterfactual import IFECT
from ife.simulation.cell import Cell
from ife.simulation.designs import Design, Seed
from ife.simulation.measures import Record
from ife.simulation.strained import OUTCOMES, PlaceboLaws

DRAWS, REPS = 400, 100


@dataclass(frozen=True)
class Uneven(Design):
    """Ten periods of AR(0.6) errors. The first units are treated in the last five, to no effect.

    Attributes:
        heavy: A unit and its weight, where the others weigh one.
        spread: The standard deviation of the weights' logarithms.
        noise_spread: The same for the errors' scales.
        own_controls: How many controls share a group with the treated units, if not all.
        sets: The number of matched sets, each with period effects of its own.
        cluster: How many treated units form one cluster, which shares half their errors' variance.
    """

    n_treated: int = 20
    n_units: int = 50
    heavy: tuple[int, float] = (0, 1.0)
    spread: float = 0.0
    noise_spread: float = 0.0
    own_controls: int | None = None
    sets: int = 1
    cluster: int = 1

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        rng, units = np.random.default_rng(seed), np.arange(self.n_units)
        covariance = 0.6 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
        own, shared = rng.multivariate_normal(np.zeros(10), covariance, (2, self.n_units))
        clusters, groups = np.maximum(units, self.cluster - 1), units % self.sets
        if self.own_controls:
            groups = 1 * (units >= self.n_treated + self.own_controls)
        weights = rng.lognormal(0, self.spread, self.n_units)
        weights[self.heavy[0]] *= self.heavy[1]
        errors = (own + shared[clusters]) * rng.lognormal(0, self.noise_spread, (self.n_units, 1))
        by_unit = pd.DataFrame({"unit": units, "w": weights, "group": groups, "cluster": clusters})
        frame = by_unit.merge(pd.DataFrame({"period": range(10)}), how="cross")
        treated = (frame["unit"] < self.n_treated) & (frame["period"] >= 5)
        return frame.assign(y=errors.ravel(), D=1 * treated)

    @property
    def formula(self) -> str:
        if self.own_controls or self.sets > 1:
            return "y ~ 1 | unit + group^period"
        return "y ~ 1 | unit + period"


@dataclass(frozen=True)
class WeightedLaws(PlaceboLaws):
    """Placebo laws on units whose weights are as uneven as the populations of states."""

    @property
    def formula(self) -> str:
        return "y ~ 1 | unit + period"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        frame = super().draw(rng := np.random.default_rng(seed))
        units = pd.factorize(frame["unit"])[0]
        return frame.assign(w=rng.lognormal(size=units.max() + 1)[units])


@dataclass(frozen=True)
class Size:
    """Whether the 5% test of no effect rejects, and with which kind of inference."""

    options: dict[str, object] = field(default_factory=dict)

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        model = IFECT.from_formula(design.formula, frame, treatment="D", weights="w")
        fit = model.fit(reps=REPS, seed=seed, progress=False, **self.options)  # type: ignore[arg-type]
        return {
            "rejects": fit.pvalues["D"] < 0.05,
            "squared error": fit.params["D"] ** 2,
            "variance": fit.bse["D"] ** 2,
            "parametric": fit.cov_type == "parametric",
        }


@dataclass(frozen=True)
class FewTreated(Design):
    """`simulate_treatment`'s 50 × 20 panel, with two factors and AR(0.6) errors."""

    n_treated: int

    @property
    def formula(self) -> str:
        return "y ~ x1 | unit + period | factors(2)"

    def draw(self, seed: Seed = 0) -> pd.DataFrame:
        return simulate_treatment(50, 20, n_treated=self.n_treated, rho=0.6, seed=seed)


@dataclass(frozen=True)
class LeadSize:
    """The share of the event study's last points before treatment that differ from zero at 5%."""

    n_factors: int

    def __call__(self, design: Design, frame: pd.DataFrame, seed: int) -> Record:
        formula = design.formula.replace("factors(2)", f"factors({self.n_factors})")
        model = IFECT.from_formula(formula, frame, treatment="D")
        leads = model.fit(reps=REPS, seed=seed, progress=False).event_study((-8, -1))
        return {"rejects": (leads["p_value"] < 0.05).mean()}


def _uneven() -> Iterator[Cell]:
    """Treatment effects: heavy units, small groups and large clusters; and left-out leads."""
    clustered, resampled = (
        Size({"cov_kwds": {"groups": "cluster"}}),
        Size({"cov_type": "bootstrap"}),
    )
    cases = {
        "one control in the group": (Uneven(own_controls=1), Size()),
        "three controls in the group": (Uneven(own_controls=3), Size()),
        "a treated unit of weight 100": (Uneven(heavy=(0, 100)), Size()),
        "the same, bootstrap": (Uneven(heavy=(0, 100)), resampled),
        "a treated unit of weight 2.5": (Uneven(heavy=(0, 2.5)), Size()),
        "a control of weight 100": (Uneven(heavy=(49, 100)), Size()),
        "lognormal weights": (Uneven(spread=1), Size()),
        "the same, unequal variances": (Uneven(spread=1, noise_spread=0.5), Size()),
        "a cluster of 20 in 30 treated": (Uneven(30, 60, cluster=20), clustered),
        "a cluster of 5 in 30 treated": (Uneven(30, 60, cluster=5), clustered),
        "matched pairs": (Uneven(20, 40, sets=20), Size()),
        "matched triples": (Uneven(20, 60, sets=20), Size()),
    }
    for case, (design, measure) in cases.items():
        yield Cell({"case": case, "kind": "simulated"}, design, measure, DRAWS)
    for count, rank in ((1, 2), (5, 2), (1, 4)):
        labels = {"case": f"{count} treated, R = {rank}", "kind": "leads"}
        yield Cell(labels, FewTreated(count), LeadSize(rank), DRAWS // 4)
    for outcome in OUTCOMES if "IFE_DATA" in os.environ else ():
        laws = WeightedLaws(outcome, os.environ["IFE_DATA"])
        yield Cell({"case": outcome, "kind": "real"}, laws, Size(), DRAWS // 8)


STUDIES: dict[str, Callable[[], Iterator[Cell]]] = {"treatment-uneven": _uneven}
