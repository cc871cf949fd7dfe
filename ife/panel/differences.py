"""Recognising variables that were differenced by hand, from their values."""

from collections.abc import Iterator

import numpy as np

from ife.panel.sample import Sample

REACH = 12
PROBES = 256
LEAST_ROWS = 16
MOST_ROWS = 0.75
# (order, span) stands for w[t − order] − w[t − order − span].
SHAPES = [(order, 1) for order in range(-6, 7)] + [
    (order, span) for span in range(2, REACH + 1) for order in (-span, -1, 0)
]


def is_continuous(values: np.ndarray) -> bool:
    return len(np.unique(values)) >= LEAST_ROWS


def find_differences(
    sample: Sample, variables: list[int], levels: list[int]
) -> Iterator[tuple[int, int, int, int, float]]:
    """(variable, level, order, span, scale) wherever a variable is a multiple of a level's change.

    Both count from the outcome, which is zero. The match has to be as close as float32 allows.
    """
    if sample.calendar.doubt or not variables or not levels:
        return
    positions, observation, values = sample.calendar.positions, sample.observations(), sample.values

    def earlier(rows: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """The observations that many periods before `rows`, or −1; one row for each order."""
        units, wanted = sample.units[rows], positions[sample.periods[rows]] - orders[:, None]
        columns = np.minimum(np.searchsorted(positions, wanted), len(positions) - 1)
        known = (positions[columns] == wanted) & sample.mask[units, columns]
        return np.where(known, observation[units, columns], -1)

    probes = np.random.default_rng(0).integers(sample.size, size=PROBES)
    for variable in variables:
        if np.count_nonzero(values[variable, probes[:PROBES]]) < LEAST_ROWS:
            probes = np.append(probes, np.flatnonzero(values[variable])[:LEAST_ROWS])
    window, everything = earlier(probes, np.arange(-REACH, REACH + 1)), np.arange(sample.size)
    now, around = values[:, probes][variables], values[np.reshape(levels, (-1, 1, 1)), window]
    found = set()
    for order, span in SHAPES:
        known = (window[REACH + order] >= 0) & (window[REACH + order + span] >= 0)
        own = now * known
        steps = (around[:, REACH + order] - around[:, REACH + order + span]) * known
        sizes = np.outer((own**2).sum(axis=1), (steps**2).sum(axis=1))
        for row, column in zip(*np.nonzero((own @ steps.T) ** 2 > 0.9999 * sizes), strict=True):
            variable, level = variables[row], levels[column]
            if variable == level or variable in found:
                continue
            ends = earlier(everything, np.array([order, order + span]))
            rows = (ends >= 0).all(axis=0)
            target, (last, first) = values[variable, rows], values[level, ends[:, rows]]
            # A few periods, or an end that is zero throughout, can match by accident.
            is_broad = rows.mean() >= MOST_ROWS or is_continuous(target)
            if not (is_broad and np.ptp(target) and np.ptp(last) and np.ptp(first)):
                continue
            step = last - first
            slope = float(target @ step / (step @ step))
            allowed = 1e-5 * target.std() + 4e-7 * abs(slope) * np.abs(last).max()
            for scale in (float(f"{slope:.3g}"), slope):
                if np.abs(target - scale * step).max() <= allowed:
                    found.add(variable)
                    yield variable, level, order, span, scale
                    break
