"""Long-run effects and impulse responses, with their gradients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ife.solvers.problem import Array


class Lag(NamedTuple):
    """Regressor `column` holds `scale` times some variable, `order` periods earlier.

    Without a column the coefficient is fixed at one: `diff(y) ~` puts y's first lag on the right.
    """

    column: int | None
    order: int
    scale: float = 1.0


def estimated(lags: Sequence[Lag]) -> list[tuple[int, int, float]]:
    """The lags that have a coefficient."""
    return [(column, order, scale) for column, order, scale in lags if column is not None]


def lag_polynomial(params: Array, lags: Sequence[Lag]) -> Array:
    """The coefficient at each order, from zero to the longest."""
    polynomial = np.zeros(max((lag.order for lag in lags), default=0) + 1)
    for lag in lags:
        polynomial[lag.order] += lag.scale * (1.0 if lag.column is None else params[lag.column])
    return polynomial


def responses(shocks: Array, polynomial: Array, horizon: int) -> Array:
    """r_h = shocks_h + Σ_k polynomial_k r_{h−k}, for h = 0 … horizon."""
    padded = np.zeros((horizon + 1, 1))
    padded[: len(shocks), 0] = shocks[: horizon + 1]
    bands = np.repeat(-polynomial[:, None], horizon + 1, axis=1)
    return linalg.lapack.dtbtrs(bands, padded, uplo="L", diag="U")[0][:, 0]


def _selector(size: int, lags: Sequence[Lag]) -> Array:
    selector = np.zeros(size)
    for column, _, scale in estimated(lags):
        selector[column] += scale
    return selector


def long_run(params: Array, own: Sequence[Lag], outcome: Sequence[Lag]) -> tuple[Array, Array]:
    """The short-run effect, the persistence and the long-run effect, (3,); and their Jacobian.

    `own` holds the regressor and its lags, `outcome` the lags of the outcome.
    """
    now = _selector(len(params), [lag for lag in own if lag.order == 0])
    total, dynamics = _selector(len(params), own), _selector(len(params), outcome)
    persistence = lag_polynomial(params, outcome).sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        multiplier = 1 / (1 - persistence)
        effect = total @ params * multiplier
        gradient = (total + effect * dynamics) * multiplier
    return np.array([now @ params, persistence, effect]), np.array([now, dynamics, gradient])


def impulse_response(
    params: Array, own: Sequence[Lag], outcome: Sequence[Lag], horizon: int, permanent: bool
) -> tuple[Array, Array]:
    """The outcome's path after a unit rise in the regressor, (horizon + 1,); and its Jacobian."""
    polynomial = lag_polynomial(params, outcome)
    path = responses(lag_polynomial(params, own), polynomial, horizon)
    jacobian = np.zeros((horizon + 1, len(params)))
    for lags, shocks in ((own, np.ones(1)), (outcome, path)):
        for column, order, scale in estimated(lags):
            delayed = np.concatenate([np.zeros(order), shocks])
            jacobian[:, column] += scale * responses(delayed, polynomial, horizon)
    return (path.cumsum(), jacobian.cumsum(axis=0)) if permanent else (path, jacobian)


def is_stable(params: Array, outcome: Sequence[Lag]) -> bool:
    """Whether shocks die out, so that there is a long run."""
    polynomial = lag_polynomial(params, outcome)
    return bool((np.abs(np.roots(np.concatenate([[1.0], -polynomial[1:]]))) < 1).all())
