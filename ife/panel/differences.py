"""Recognising differences and error-correction terms that were built by hand, from their values."""

from collections.abc import Callable, Iterator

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


def _calendar_lookup(sample: Sample) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    positions, observation = sample.calendar.positions, sample.observations()

    def earlier(rows: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """The observations that many periods before `rows`, or −1; one row for each order."""
        units, wanted = sample.units[rows], positions[sample.periods[rows]] - orders[:, None]
        columns = np.minimum(np.searchsorted(positions, wanted), len(positions) - 1)
        known = (positions[columns] == wanted) & sample.mask[units, columns]
        return np.where(known, observation[units, columns], -1)

    return earlier


def find_differences(
    sample: Sample, variables: list[int], levels: list[int]
) -> Iterator[tuple[int, int, int, int, float]]:
    """(variable, level, order, span, scale) wherever a variable is a multiple of a level's change.

    Both count from the outcome, which is zero. The match has to be as close as float32 allows.
    """
    if sample.calendar.doubt or not variables or not levels:
        return
    values, earlier = sample.values, _calendar_lookup(sample)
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


def find_accumulators(
    sample: Sample, variables: list[int], others: list[int]
) -> Iterator[tuple[int, dict[int, float]]]:
    """Each variable whose next value is an exact mix of the outcome and `others`, with the weights.

    A lagged error-correction term is one: it grows by the outcome, less the regressors' changes.
    """
    used, values = [0, *others], sample.values
    if sample.calendar.doubt or not variables or len(used) > PROBES // 4:
        return
    earlier = _calendar_lookup(sample)

    def weights_on(rows: np.ndarray, chosen: list[int]) -> dict[int, np.ndarray]:
        after = earlier(rows, np.array([-1]))[0]
        rows, after = rows[after >= 0], after[after >= 0]
        if len(rows) < len(used) + LEAST_ROWS:
            return {}
        now, later = values[np.ix_(used, rows)].T, values[np.ix_(chosen, after)].T
        now, later = now - now.mean(axis=0), later - later.mean(axis=0)
        sizes = np.linalg.norm(now, axis=0)
        sizes[sizes == 0] = 1
        now /= sizes
        weights = np.linalg.lstsq(now, later, rcond=1e-6)[0]
        without = np.linalg.lstsq(now[:, 1:], later, rcond=1e-6)[0]
        misfit = np.linalg.norm(later - now @ weights, axis=0)
        needs_outcome = np.linalg.norm(later - now[:, 1:] @ without, axis=0)
        total = np.linalg.norm(later, axis=0)
        is_exact = (misfit < 1e-4 * needs_outcome) & (needs_outcome > 1e-4 * total)
        weights *= (np.abs(weights) > 1e-5 * needs_outcome) / sizes[:, None]
        return {chosen[at]: weights[:, at] for at in np.flatnonzero(is_exact)}

    probes = np.random.default_rng(0).integers(sample.size, size=PROBES)
    if likely := list(weights_on(probes, variables)):
        for variable, weights in weights_on(np.arange(sample.size), likely).items():
            yield variable, {at: float(w) for at, w in zip(used, weights, strict=True) if w}
