"""Following the score test along the persistence, and finding the estimate on the way."""

from itertools import pairwise

import numpy as np

from ife.inference.fixed_t.inversion import ACCEPTED, ScoreCurve, least_levels
from ife.inference.fixed_t.solver import Held, Solver
from ife.solvers.problem import Array

# Where |z| is under this, the curve is followed closely. Beyond it the scan may end.
FAR = 4.0
# Least squares is close for an explosive outcome, so z must come down by this much above it.
LATEST_ENTRY = 0.2
SHORTEST_STRIDE, LONGEST_STRIDE = 0.1, 0.3
# The scan covers 0 to 1 and this much under least squares, and goes at most the second further.
MARGIN, FURTHEST = 0.3, 1.0
# Two solutions are close enough where z changes, and bends, by no more than this between them.
MOST_CHANGE, MOST_BEND = 2.5, 0.2
MOST_SOLUTIONS, MOST_FAILURES = 80, 8
# Where a stride fails, these multiples of it are tried.
RETRIES = (1.0, 0.4, 2.0, 3.0)
ROUGH_STEP, EXACT_STEP = 0.03, 1e-7
SHARES = np.linspace(0, 1, 9)


def _between(left: Held, right: Held) -> tuple[Array, float]:
    """z at `SHARES` of the way, by the cubic that has both slopes; and how far that bends."""
    width, change = right.persistence - left.persistence, right.z - left.z
    growth = np.log(right.deviation / left.deviation)
    first, last = (end.slope / end.deviation * width - end.z * growth for end in (left, right))
    bend = SHARES * (1 - SHARES) * ((first - change) * (1 - SHARES) - (last - change) * SHARES)
    return left.z + change * SHARES + bend, float(np.abs(bend).max())


def _is_near(z: Array, bend: float) -> bool:
    return bool(z.min() < FAR + bend and z.max() > -FAR - bend)


def _before_second_fall(path: list[Held], top: float) -> list[Held]:
    """The path without its falls well beyond `top`, where a factor fits the lagged outcome."""
    for at in range(1, len(path) - 1):
        before, own, after = path[at - 1 : at + 2]
        excess = after.persistence - top
        has_peaked = before.z < own.z and excess > SHORTEST_STRIDE
        if own.z > after.z and (has_peaked or (excess > LATEST_ENTRY and own.z > ACCEPTED)):
            return path[: at + 1]
    return path


class Scan:
    """The solutions along the persistence, in its order.

    Attributes:
        failed: The values at which the other equations could not be solved.
    """

    def __init__(self, solver: Solver, start: Array, n_units: int) -> None:
        self.solver = solver
        self.failed: list[float] = []
        self._last_step = min(0.3 / np.sqrt(n_units), ROUGH_STEP)
        # The equations change within about 1/T of a unit root.
        self._careful = min(SHORTEST_STRIDE, 1.5 / solver.equations.n_periods)
        centre = float(start[0] + solver.equations.offset)
        first = self._first(start, centre)
        below = self._walk(first, -1, min(centre - MARGIN, 0.0))
        self.path = [*below[::-1], first, *self._walk(first, 1, top := max(centre, 1.0))]
        self._likely = centre - MARGIN, top + SHORTEST_STRIDE
        self._refine()
        self.path = _before_second_fall(self.path, top)
        self._pin_ends()

    def _first(self, start: Array, centre: float) -> Held:
        for shift in (0.0, 0.15, 0.3, 0.45, -0.15, 0.6):
            held = self.solver.solve(centre + shift, start, self._last_step)
            if held is not None:
                return held
        raise np.linalg.LinAlgError("The fixed-T equations have no solution")

    def _from(self, near: Held, persistence: float, last_step: float) -> Held | None:
        held = self.solver.solve(persistence, self.solver.moved(near, persistence), last_step)
        if held is None:
            self.failed.append(persistence)
        return held

    def _walk(self, last: Held, side: int, goal: float) -> list[Held]:
        """The solutions on one side: up to `goal`, and on while z is small or falls to a root."""
        found: list[Held] = []
        is_nearing, misses = False, 0
        while side * (last.persistence - goal) < FURTHEST and misses < len(RETRIES):
            is_far = abs(last.z) > FAR
            if is_far and side * (last.persistence - goal) >= 0 and not is_nearing and found:
                break
            to_zero = -side * last.score / (last.slope or 1e-300)
            is_leaving = is_far and side < 0 and last.z > 0 > last.slope
            stride = LONGEST_STRIDE if is_leaving else to_zero / 2
            stride = float(np.clip(stride, SHORTEST_STRIDE, LONGEST_STRIDE))
            if side > 0:
                stride = min(stride, max(self._careful, (1 - last.persistence) / 2))
            at = last.persistence + side * stride * RETRIES[misses]
            held = self._from(last, at, ROUGH_STEP if abs(last.z) > 2 * FAR else self._last_step)
            if held is None:
                misses += len(RETRIES) if is_leaving and found else 1
                continue
            is_nearing = side * held.z > 0 and abs(held.z) < (1 - stride / 2) * abs(last.z)
            found.append(last := held)
            misses = 0
            if len(self.failed) > MOST_FAILURES or len(found) > MOST_SOLUTIONS:
                break
            if side > 0 and len(_before_second_fall(found[-3:], goal)) < len(found[-3:]):
                break
        return found

    def _needs_more(self, left: Held, right: Held) -> bool:
        (z, bend), width = _between(left, right), right.persistence - left.persistence
        if not _is_near(z, bend) or any(
            left.persistence < at < right.persistence for at in self.failed
        ):
            return False
        # Where the slopes cannot explain the change, z jumps: another factor has taken the lead.
        explained = width * max(abs(end.slope / end.deviation) for end in (left, right))
        return explained > 0.5 and (bend > MOST_BEND or np.ptp(z) > MOST_CHANGE)

    def _refine(self) -> None:
        """Halve the intervals that need it, in rounds, so that none uses up the others' share."""
        size = 0
        while size < len(self.path) < MOST_SOLUTIONS:
            size = len(self.path)
            for left, right in [pair for pair in pairwise(self.path) if self._needs_more(*pair)]:
                near = min(left, right, key=lambda end: abs(end.z))
                middle = (left.persistence + right.persistence) / 2
                self._add(self._from(near, middle, self._last_step))

    def _pin_ends(self) -> None:
        """Solve where the usual interval ends, so that its ends need next to no interpolation."""
        places, z = self._filled_in()
        grid = self._at(places, "persistence")
        gaps = least_levels(z, grid) - ACCEPTED
        crossings = np.flatnonzero(gaps[:-1] * gaps[1:] < 0)
        for at in {*crossings[:1], *crossings[-1:]}:
            end = grid[at] + (grid[at + 1] - grid[at]) * gaps[at] / (gaps[at] - gaps[at + 1])
            self._add(self._from(self._nearest(end), end, self._last_step / 3))

    def _nearest(self, persistence: float) -> Held:
        return min(self.path, key=lambda held: abs(held.persistence - persistence))

    def _add(self, held: Held | None) -> None:
        if held is not None:
            others = [own for own in self.path if abs(own.persistence - held.persistence) > 1e-9]
            self.path = sorted([*others, held], key=lambda own: own.persistence)

    def _filled_in(self) -> tuple[Array, Array]:
        """Places on the path, counted in solutions and their fractions, and z there."""
        places, values = [np.zeros(1)], [np.array([self.path[0].z])]
        for at, (left, right) in enumerate(pairwise(self.path)):
            z, bend = _between(left, right)
            kept = slice(1, None) if _is_near(z, 0.0) and bend <= 2 * MOST_BEND else slice(-1, None)
            places.append(at + SHARES[kept])
            values.append(z[kept])
        return np.concatenate(places), np.concatenate(values)

    def _at(self, places: Array, name: str) -> Array:
        values = np.array([getattr(held, name) for held in self.path])
        before = places.astype(int)
        shares = (places - before).reshape(-1, *[1] * (values.ndim - 1))
        return (
            values[before] * (1 - shares) + values[np.minimum(before + 1, len(values) - 1)] * shares
        )

    def _settled(self, target: float, is_root: bool) -> Held:
        best = self._nearest(target)
        for attempt in range(6):
            held = self._from(best, target, EXACT_STEP) or self._from(best, target, self._last_step)
            if held is None or (attempt and abs(held.z) >= abs(best.z)):
                break
            best = held
            step = -held.score / held.slope if held.slope < 0 else np.inf
            if not (is_root and 1e-10 < abs(step) < SHORTEST_STRIDE / 2):
                break
            target += step
        self._add(best)
        return best

    def candidates(self) -> list[tuple[Held, bool]]:
        """In each accepted run, the last falling root or else the least |z|; and which it is."""
        places, z = self._filled_in()
        grid = self._at(places, "persistence")
        levels = least_levels(z, grid)
        is_falling = np.append((z[:-1] > 0) & (z[1:] <= 0), False) & (levels <= z)
        accepted = np.flatnonzero((levels <= max(ACCEPTED, levels.min())) | is_falling)
        if grid[accepted[-1]] > self._likely[0]:  # least squares understates the persistence
            accepted = accepted[grid[accepted] > self._likely[0]]
        targets = []
        for run in np.split(accepted, np.flatnonzero(np.diff(accepted) > 1) + 1):
            if is_root := bool(is_falling[run].any()):
                at = run[is_falling[run]][-1]
                target = grid[at] + (grid[at + 1] - grid[at]) * z[at] / (z[at] - z[at + 1])
            else:
                target = grid[run[np.lexsort((np.abs(z[run]), levels[run]))[0]]]
            targets.append((float(target), is_root))
        likely = [own for own in targets if own[0] <= self._likely[1]]
        return [(self._settled(*own), own[1]) for own in likely or targets]

    def curve(self) -> ScoreCurve:
        places, z = self._filled_in()
        params, covariances = self._at(places, "params"), self._at(places, "covariance")
        return ScoreCurve(
            persistence=self._at(places, "persistence"),
            z=z,
            params=params[:, :-1],
            covariances=covariances[:, :-1, :-1],
            serial=params[:, -1] / np.sqrt(np.maximum(covariances[:, -1, -1], 1e-300)),
            is_open=(bool(abs(z[0]) < FAR), bool(abs(z[-1]) < FAR)),
        )

    @property
    def has_gap(self) -> bool:
        """Whether unsolved values leave a long stretch unknown beside the accepted ones."""
        places = np.array([held.persistence for held in self.path])
        levels = least_levels(np.array([held.z for held in self.path]), places)
        for after in np.searchsorted(places, self.failed):
            sides = slice(max(after - 1, 0), after + 1)
            if levels[sides].min() < 2 and np.ptp(places[sides]) > 1.5 * SHORTEST_STRIDE:
                return True
        return False
