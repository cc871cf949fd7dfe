"""Solving the other equations with the persistence held, and the score test of that value."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ife.inference.fixed_t.equations import Equations, Evaluation
from ife.solvers.problem import Array, Control

# Steps are in coordinates where a standard error is about 1/√N. The test allows for the solver's
# last one, so what it misses is of the second order.
LONGEST_STEP = 0.5
# Lets a period effect that no cell pins down stay where it is.
IDLE = 1e-10


@dataclass(frozen=True)
class Held:
    """The solution at one persistence.

    Attributes:
        point: All parameters, in the coordinates of `Equations`.
        tangent: Their derivative in the persistence.
        score: The persistence's own equation.
        slope: Its derivative along the solutions.
        deviation: Its standard deviation.
        params: (K + 1,). The coefficients given this persistence and given z, and last the
            residuals' excess autocovariance.
        covariance: Theirs, given both.
    """

    persistence: float
    point: Array
    tangent: Array
    score: float
    slope: float
    deviation: float
    params: Array
    covariance: Array

    @property
    def z(self) -> float:
        return self.score / self.deviation


class Solver:
    """Newton's method, turned towards the solutions at which the factors are the leading ones.

    With several lags, the other lags' equations may have no root at some persistence. There the
    coefficients minimise the statistic of all their equations, by iterated Gauss–Newton steps.

    Args:
        clusters: Each unit's cluster, if there are any.
        inflation: A factor on the scores' variance, for the parameters that units share.
    """

    def __init__(
        self, equations: Equations, clusters: Array | None, inflation: float, control: Control
    ) -> None:
        self.equations, self.clusters = equations, clusters
        self.inflation, self.control = inflation, control
        known = np.linalg.qr(equations.known_factors)[0]
        self._known_span = known @ known.T
        self._minimises = len(equations.lag_directions()) > 1

    def start(self, params: Array, factors: Array) -> Array:
        """The point with these coefficients and factors."""
        equations = self.equations
        point = np.zeros(equations.size)
        point[: equations.n_params] = np.linalg.solve(equations.to_params, params)
        point[equations.factors] = factors.T.ravel()
        return self._normalised(point)

    def _normalised(self, point: Array) -> Array:
        """With orthonormal factors that are orthogonal to the known terms."""
        equations = self.equations
        if not equations.n_factors:
            return point
        factors = equations.rows_of(point, equations.factors)
        factors -= factors @ self._known_span
        for at, row in enumerate(factors):
            if at:
                row -= (factors[:at] @ row) @ factors[:at]
            row /= np.sqrt(row @ row)
        effects = equations.rows_of(point, equations.effects)
        effects -= effects @ factors.T @ factors
        return point

    def _pinned(self, at: Evaluation) -> Array:
        """The Jacobian, with no move of factors or effects that loadings would only undo."""
        equations, jacobian = self.equations, at.jacobian.copy()
        factors, n_periods = equations.rows_of(at.point, equations.factors), equations.n_periods
        span = self._known_span + factors.T @ factors
        for start in range(equations.factors.start, equations.effects.stop, n_periods):
            own = slice(start, start + n_periods)
            jacobian[own, own] -= span * (1 + np.abs(jacobian[own, own]).max())
        effects = np.arange(equations.effects.start, equations.size)
        jacobian[effects, effects] -= IDLE
        return jacobian

    def _newton(self, jacobian: Array, sums: Array, first: int) -> Array:
        """The step from `first` on, damped where the equations push away from their root."""
        matrix, sums = -jacobian[first:-1, first:], sums[first:-1]
        n_outer = self.equations.factors.stop - first
        outer = matrix[:n_outer, :n_outer]
        if 0 < n_outer < len(matrix):
            inner = np.linalg.solve(matrix[n_outer:, n_outer:], matrix[n_outer:, :n_outer])
            outer = outer - matrix[:n_outer, n_outer:] @ inner
        if n_outer and linalg.lapack.dpotrf(outer + outer.T)[1]:
            least = min(linalg.lapack.dgeev(outer, compute_vl=0, compute_vr=0)[0].min(), 0.0)
            matrix[range(n_outer), range(n_outer)] -= 1.5 * least
        return np.linalg.solve(matrix, sums)

    def _step(self, at: Evaluation, jacobian: Array) -> tuple[Array, Held | None]:
        """The step in all but the persistence; and the test, where the step needs it."""
        if not self._minimises:
            return self._newton(jacobian, at.sums, 1), None
        held, n_params = self._tested(at, jacobian), self.equations.n_params
        own = (held.point - at.point)[1:n_params]
        sums = at.sums + jacobian[:, 1:n_params] @ own
        return np.append(own, self._newton(jacobian, sums, n_params)), held

    def _length(self, step: Array) -> float:
        """That of the part in which the equations are far from linear."""
        equations, step = self.equations, np.append(0.0, step)
        outer = step[: equations.factors.stop]
        return max(np.sqrt(outer @ outer), np.abs(step[equations.shape]).max(initial=0.0) / 2)

    def solve(self, persistence: float, start: Array, last_step: float) -> Held | None:
        """None where the steps run out."""
        point, reach, previous = start.copy(), LONGEST_STEP, np.zeros(len(start) - 1)
        point[0] = persistence - self.equations.offset
        self.control.tick()
        for _ in range(self.control.maxiter):
            at = self.equations.evaluate(self._normalised(point))
            jacobian = self._pinned(at)
            if not np.isfinite(jacobian).all():
                break
            try:
                step, held = self._step(at, jacobian)
                length = self._length(step)
                if max(length, np.abs(step).max(initial=0.0)) < last_step:
                    return held or self._tested(at, jacobian)
            except np.linalg.LinAlgError:
                break
            if step @ previous < -0.5 * np.sqrt((step @ step) * (previous @ previous)):
                reach = min(reach, self._length(previous)) / 2
            else:
                reach = min(1.5 * reach, LONGEST_STEP)
            previous = step * (reach / max(length, reach))
            point = point + np.append(0.0, previous)
        return None

    def _tested(self, at: Evaluation, jacobian: Array) -> Held:
        equations, n_params = self.equations, self.equations.n_params
        own, inner = [*range(n_params), -1], slice(n_params, -1)
        inverse = np.linalg.inv(jacobian[inner, n_params:])
        # First the coefficients' equations and the serial moment, net of factors and effects.
        weights = np.zeros((n_params + 1, len(at.sums)))
        weights[range(n_params + 1), own] = 1.0
        weights[:, inner] = -jacobian[own, n_params:] @ inverse
        slopes = weights @ jacobian[:, :n_params]
        # Then the one mix that the other coefficients leave alone, their step, and that moment.
        turn, triangle = np.linalg.qr(-slopes[:-1, 1:], mode="complete")
        orientation = np.sign(np.linalg.det(np.column_stack([turn[:, -1], -slopes[:-1, 1:]])))
        mixes = np.eye(n_params + 1)
        mixes[0, :-1] = orientation * turn[:, -1]
        mixes[1:-1, :-1] = np.linalg.solve(triangle[:-1], turn[:, :-1].T)
        mixes[-1, :-1] = slopes[-1, 1:] @ mixes[1:-1, :-1]
        weights, slopes = mixes @ weights, mixes @ slopes[:, 0]

        scores, totals = equations.unit_scores(at, weights), weights @ at.sums
        if self.clusters is not None:
            scores = np.column_stack([np.bincount(self.clusters, column) for column in scores.T])
        count = len(scores)
        scores -= totals / count
        covariance = self.inflation * (scores.T @ scores)
        deviation = np.sqrt(max(covariance[0, 0], 1e-300))
        z, shared = totals[0] / deviation, covariance[0] / deviation
        given = totals - shared * z
        # Hotelling's allowance for having estimated the regression on z.
        left = (covariance - np.outer(shared, shared)) * (count - 1 + z * z) / (count - 2)

        step, tangent = np.append(0.0, totals[1:-1]), np.append(1.0, slopes[1:-1])
        if self._minimises:
            step = given[:-1].copy()
            tangent[1:] -= shared[1:-1] * slopes[0] / deviation
        following = -inverse @ jacobian[inner, :n_params]
        given[:-1] += at.point[:n_params]
        back = np.eye(n_params + 1)
        back[:-1, :-1] = equations.to_params
        return Held(
            persistence=float(at.point[0] + equations.offset),
            point=at.point + np.append(step, following @ step - inverse @ at.sums[inner]),
            tangent=np.append(tangent, following @ tangent),
            score=float(totals[0]),
            slope=float(slopes[0]),
            deviation=float(deviation),
            params=back @ given,
            covariance=back @ left @ back.T,
        )

    def moved(self, near: Held, persistence: float) -> Array:
        """A start at another persistence, along the tangent as far as that can be trusted."""
        step = near.tangent * (persistence - near.persistence)
        point = near.point + step * (LONGEST_STEP / max(self._length(step[1:]), LONGEST_STEP))
        point[0] = persistence - self.equations.offset
        return point
