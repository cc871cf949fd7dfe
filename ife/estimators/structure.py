"""The unobserved part of a fit, in the user's units: additive effects, loadings and factors."""

from dataclasses import dataclass

import numpy as np

from ife.inputs.prepared import Prepared
from ife.solvers.components import normalise
from ife.solvers.problem import Array


@dataclass(frozen=True)
class Structure:
    """mean + unit_effects_i′(1, slopes_t) + period_effects_t + λ_i′f_t.

    Attributes:
        unit_effects: (N, P). The intercept, then the slopes; P is zero without unit effects.
        period_effects: (T, 1), or (T, 0) without them. Beside unit effects their mean is zero.
    """

    loadings: Array
    factors: Array
    unit_effects: Array
    period_effects: Array
    mean: float

    def at(self, units: Array, periods: Array, slopes: Array) -> Array:
        """The value in each of the given cells."""
        constant = np.ones((len(slopes), min(self.unit_effects.shape[1], 1)))
        by_unit = np.hstack([self.loadings, self.unit_effects])
        by_period = np.hstack([self.factors, constant, slopes])
        total = self.mean + self.period_effects.sum(axis=1)[periods]
        for unit_column, period_column in zip(by_unit.T, by_period.T, strict=True):
            total += unit_column[units] * period_column[periods]
        return total


def build_structure(
    prepared: Prepared,
    combination: Array,
    loadings: Array,
    factors: Array,
    extra: tuple[Array | float, Array | float, float] = (0.0, 0.0, 0.0),
) -> Structure:
    """Undo the scaling and the projection that `prepared` applied.

    Args:
        combination: The weights with which the variables' own additive effects enter: one for the
            outcome and −β for the regressors.
        extra: Further coefficients on the known factors, on the known loadings, and on a constant.
    """
    spec, additive, size = prepared.spec, prepared.additive, len(combination)
    by_unit = np.tensordot(combination, additive.unit_coefficients[:size], 1) + extra[0]
    by_unit = by_unit / prepared.row_scales[:, None]
    by_period = np.tensordot(combination, additive.period_coefficients[:size], 1) + extra[1]
    mean = float(combination @ prepared.means[:size]) + extra[2] if spec.has_effects else 0.0
    if spec.unit_effects:
        known = prepared.problem.known_factors
        if spec.period_effects:
            common = np.linalg.lstsq(known, by_period[:, 0], rcond=None)[0]
            by_unit, by_period = by_unit + common, by_period - (known @ common)[:, None]
        by_unit[:, 1:] /= prepared.slope_scales
        by_unit[:, 0] += mean - by_unit[:, 1:] @ prepared.slope_centres
    elif spec.period_effects:
        by_period = by_period + mean
    loadings, factors = normalise(loadings / prepared.row_scales[:, None], factors)
    return Structure(loadings, factors, by_unit, by_period, mean if spec.mean else 0.0)
