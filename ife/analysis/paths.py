"""The observed and the counterfactual outcome over time, of one unit or of the treated together."""

from typing import Any

import numpy as np
import pandas as pd

from ife.analysis.frames import check_alpha
from ife.analysis.treatment import gaps_frame, reopened, warned
from ife.errors import OptionError, suggest
from ife.estimators.counterfactual.estimator import CounterfactualFit
from ife.estimators.counterfactual.treated_panel import TreatedPanel, codes_of
from ife.solvers.problem import Array


def timeline(panel: TreatedPanel, units: Array) -> tuple[Array, pd.Index]:
    """A code for each row of the flagged units, −1 for the others; and the labels.

    They are periods, unless several of these units have spells that begin apart: then event times.
    """
    sample, spells = panel.sample, panel.options.spells
    rows = units[sample.units]
    if units.sum() > 1 and len(np.unique(spells.cohorts()[sample.rows][rows & panel.treated])) > 1:
        spells.calendar.require("Event time")
        codes, times = codes_of(np.where(rows, panel.event_times, np.nan))
        return codes, pd.Index(times, name="event_time")
    codes, periods = codes_of(np.where(rows, sample.periods, np.nan))
    return codes, sample.calendar.labels[periods].rename(panel.prepared.spec.time)


def _composition(members: Array, codes: Array, values: Array, weights: Array) -> Array:
    """The mean level of the members at each point, less that at the point that has the most.

    Levels come from a regression on members and points. Chaining the steps from point to point
    would count the first period's shock once for every cohort.
    """
    shares, grid = np.zeros((2, members.max() + 1, codes.max() + 1))
    shares[members, codes] = (np.bincount(members, weights) / np.bincount(members))[members]
    grid[members, codes] = values
    within = shares / shares.sum(axis=1, keepdims=True)
    means = (within * grid).sum(axis=1)
    moments = np.diag(shares.sum(axis=0)) - shares.T @ within
    by_point = np.linalg.lstsq(moments, (shares * (grid - means[:, None])).sum(axis=0), 1e-10)[0]
    levels = (means - within @ by_point) @ shares / shares.sum(axis=0)
    return levels - levels[np.bincount(codes).argmax()]


def paths(fit: CounterfactualFit, unit: Any, alpha: float, adjust: bool) -> pd.DataFrame:
    check_alpha(alpha)
    with reopened(fit) as (panel, whole, kind):
        sample, units = panel.sample, panel.units_with(panel.treated)
        if unit is not None:
            if unit not in (labels := sample.unit_labels):
                raise OptionError(f"The fit has no unit {unit!r}. {suggest(unit, labels)}")
            units = np.arange(len(labels)) == labels.get_loc(unit)
        codes, index = timeline(panel, units)
        rows = codes >= 0
        # The fit's own residuals have no interval that says anything of the counterfactual.
        predicted = np.unique(codes[rows & ~panel.untreated])
        bounds = np.full((len(index), 2), np.nan)
        if len(predicted):
            if units.sum() == 1 and kind.resamples and not panel.obstacle(panel.for_few):
                kind = panel.for_few
            found = kind(panel, whole).averages(whole, [pd.Index(predicted).get_indexer(codes)])[0]
            effects = gaps_frame(warned(found), index[predicted], alpha)
            bounds[predicted] = effects[["ci_upper", "ci_lower"]]
        imputed = sample.values[0] - whole.gaps.take(sample.cells)

    codes, weights = codes[rows], panel.weights[rows]
    observed, counterfactual, treated = (
        np.bincount(codes, weights * values[rows]) / np.bincount(codes, weights)
        for values in (sample.values[0], imputed, panel.treated)
    )
    members = panel.spell_codes if index.name == "event_time" else sample.units
    members = np.unique(members[rows], return_inverse=True)[1]
    shift = _composition(members, codes, imputed[rows], weights) if adjust else 0.0
    pairs = np.unique(sample.units[rows] * len(index) + codes)
    columns = {
        "observed": observed - shift,
        "counterfactual": counterfactual - shift,
        "ci_lower": observed - shift - bounds[:, 0],
        "ci_upper": observed - shift - bounds[:, 1],
        "treated": treated,
        "units": np.bincount(pairs % len(index)),
        "composition": shift,
    }
    return pd.DataFrame(columns, index)
