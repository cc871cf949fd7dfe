"""Placebos for few treated units: controls stand in for them, and the gaps are ranked."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ife import runtime
from ife.analysis.paths import timeline
from ife.analysis.resampling import attempt, count_failures
from ife.analysis.treatment import reopened
from ife.errors import DataError
from ife.estimators.counterfactual.estimator import CounterfactualFit
from ife.estimators.counterfactual.methods import Method
from ife.inputs.arguments import MOST_REPEATS, read_seed, whole_number
from ife.report.stand_ins import StandIns
from ife.solvers.counterfactual.untreated_fit import Imputation, Split
from ife.solvers.problem import Array

# How many sets of controls stand in for several treated units, by default.
SETS = 99
# A gap before treatment under this share of the one after it is rounding error.
ROUNDING = 1e-8


class _Roles:
    """What each treated unit's rows do in the fit and in the averages, for others to take over."""

    def __init__(self, panel: Method) -> None:
        self.panel, sample = panel, panel.sample
        self.units = np.flatnonzero(flags := panel.units_with(panel.treated))
        codes, self.times = timeline(panel, flags)
        self.codes = sample.grid(codes + 1.0).astype(int) - 1
        self.treated, self.fitted = panel.cells(panel.treated), panel.cells(panel.untreated)
        self.weights = sample.grid(panel.weights)

    def treated_share(self) -> Array:
        shown = self.codes >= 0
        return np.bincount(self.codes[shown], self.treated[shown]) / np.bincount(self.codes[shown])

    def figures(self, imputation: Imputation, actors: Array, parts: Array, shares: Array) -> Array:
        """The mean effect, the root mean squared gap before and under treatment, and the path.

        Each of the `actors` plays the treated unit in `parts`, with that share of its weight.
        """
        seen = self.panel.sample.mask[actors] & imputation.split.imputable[actors]
        weights = self.weights[parts] * shares[:, None] * seen
        gaps, codes = np.where(seen, imputation.gaps[actors], 0), self.codes[parts]
        if not (after := weights * self.treated[parts]).any():
            raise DataError("the stand-in has no treated period that can be imputed")

        def path(weights: Array) -> tuple[Array, Array]:
            totals, sums = (
                np.bincount(codes.ravel() + 1, values.ravel(), len(self.times) + 1)[1:]
                for values in (weights, weights * gaps)
            )
            return np.divide(sums, totals, out=np.full(len(sums), np.nan), where=totals > 0), totals

        def size(weights: Array) -> float:
            means, totals = path(weights)
            return np.sqrt(np.nansum(means**2 * totals) / totals.sum()) if totals.any() else np.nan

        sizes = size(weights * self.fitted[parts]), size(after)
        return np.array([np.average(gaps, weights=after), *sizes, *path(weights)[0]])

    def cast(self, stand_ins: tuple[int, ...]) -> tuple[Array, Array, Array]:
        """The units of these clusters; the treated unit that each plays; and its share of it."""
        clusters, actors, parts, shares = self.panel.given_clusters, [], [], []
        for real, other in zip(np.unique(clusters[self.units]), stand_ins, strict=True):
            own = self.units[clusters[self.units] == real]
            actors.append(members := np.flatnonzero(clusters == other))
            parts.append(np.resize(own, len(members)))
            shares.append(np.full(len(members), len(own) / len(members)))
        return np.concatenate(actors), np.concatenate(parts), np.concatenate(shares)

    def play(self, stand_ins: tuple[int, ...]) -> Array | str:
        """Fit again, where the stand-ins lose the cells that the treated units do not give."""
        panel, rank = self.panel, self.panel.prepared.n_factors
        actors, parts, shares = self.cast(stand_ins)
        training, sources = self.fitted.copy(), panel.sources.copy()
        training[actors] &= training[parts]
        sources[actors] = sources[parts]
        split = Split.of(panel.problem, training, sources, panel.needs(rank))
        if not panel.carries(rank, split.cells) or panel.unidentified(split):
            return "too few untreated cells are left"
        if not (imputation := panel.impute(split)).converged:
            return "the solver did not converge"
        return self.figures(imputation, actors, parts, shares)


def _sets(controls: Array, size: int, reps: int, seed: int) -> list[tuple[int, ...]]:
    """Every set of that many controls, or `reps` different ones at random; each in random order."""
    rng = np.random.default_rng(seed)
    if math.comb(len(controls), size) <= reps:
        sets = set(itertools.combinations(controls.tolist(), size))
    else:
        sets = set()
        while len(sets) < reps:
            sets.add(tuple(np.sort(rng.choice(controls, size, replace=False)).tolist()))
    return [tuple(rng.permutation(members).tolist()) for members in sorted(sets)]


def _label(panel: Method, units: Array) -> Any:
    names = tuple(panel.sample.unit_labels[units])
    return names if len(names) > 1 else names[0]


def placebo(
    fit: CounterfactualFit, reps: Any, seed: Any, n_jobs: int | None, progress: bool
) -> StandIns:
    what, seed = "clusters" if fit.options.covariance.groups else "units", read_seed(seed)
    with reopened(fit) as (panel, whole, _):
        roles, clusters = _Roles(panel.with_options(progress=False)), panel.given_clusters
        treated = np.unique(clusters[roles.units])
        controls = np.setdiff1d(clusters, clusters[panel.exposed])
        if len(controls) <= len(treated):
            raise DataError(
                f"Placebos need more never-treated {what} than treated ones, and there are "
                f"{len(controls):,} against {len(treated):,}. Use the fit's own intervals."
            )
        if reps is None:
            reps = len(controls) if len(treated) == 1 else SETS
        sets = _sets(controls, len(treated), whole_number("reps", reps, 1, MOST_REPEATS), seed)
        actual = roles.figures(whole, roles.units, roles.units, np.ones(len(roles.units)))
    work = partial(attempt, roles.play)
    outcomes = list(runtime.run_tasks(work, sets, n_jobs, progress, "Placebos", 1))
    failed = count_failures(outcomes, "placebos")
    done = {key: row for key, row in zip(sets, outcomes, strict=True) if not isinstance(row, str)}
    if not done:
        raise DataError(f"Every placebo failed: {failed.idxmax()}. Use fewer factors or effects.")

    figures = np.array([actual, *done.values()])
    labels = [_label(panel, units) for units in (roles.units, *(roles.cast(s)[0] for s in done))]
    index = pd.Index(labels, name=fit.spec.unit, tupleize_cols=False)
    frame = pd.DataFrame(figures[:, :3], index, ["estimate", "rmse_before", "rmse_after"])
    is_scaled = bool((frame["rmse_before"] > ROUNDING * frame["rmse_after"]).any())
    return StandIns(
        outcome=fit.spec.outcome,
        frame=frame.assign(
            ratio=frame["rmse_after"] / frame["rmse_before"] if is_scaled else np.nan,
            treated=np.arange(len(frame)) == 0,
        ),
        gaps=pd.DataFrame(figures[:, 3:].T, roles.times, index),
        treated_share=pd.Series(roles.treated_share(), roles.times),
        failed=failed,
        drawn=f"{len(controls):,} never-treated {what}",
    )
