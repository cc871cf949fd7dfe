"""Long-run effects and impulse responses of a named regressor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ife.analysis.frames import delta_frame
from ife.analysis.hypotheses import find_name
from ife.errors import FormulaError, listing, warn
from ife.estimators.fit import AnyFit
from ife.inference import dynamics
from ife.inference.delta import numerical_jacobian
from ife.inference.dynamics import Lag
from ife.inputs.arguments import whole_number
from ife.inputs.specification import Specification
from ife.solvers.problem import Array

ROWS = ["short_run", "persistence", "long_run"]
LONGEST_HORIZON = 100_000
NO_LONG_RUN = "The outcome's estimated dynamics are not stable, so it has no long run."


def is_explosive(spec: Specification, params: Array) -> bool:
    return bool(np.isfinite(params).all()) and not dynamics.is_stable(params, spec.outcome_lags)


def lags_for(spec: Specification, name: str) -> tuple[list[Lag], list[Lag], int]:
    """The named variable's columns and the outcome's lags; and the order of the former's first.

    The variable's orders are counted from that first one.
    """
    if spec.family:
        raise FormulaError(
            "In a nonlinear model a lagged outcome has no long-run multiplier. Use get_margeff(), "
            "or delta_method() for a function of the coefficients."
        )
    if irregular := spec.irregular_feedback:
        raise FormulaError(
            f"{listing(irregular)} depends on `{spec.outcome}` in other periods without being a "
            f"plain lag of it, so the usual formula would be wrong. Write the lags as "
            f"L({spec.outcome},1:p), or pass your own formula to delta_method()."
        )
    sources = [column.source for column in spec.regressors]
    source = (sources + sources)[find_name(name, spec.names + sources)]
    if source == spec.outcome:
        raise FormulaError(
            f"{name!r} is a lag of the outcome. Name another regressor, or test the sum of the "
            "lags with t_test()."
        )
    own = spec.lags_of(source)
    first = min(lag.order for lag in own)
    return [lag._replace(order=lag.order - first) for lag in own], spec.lags_of(spec.outcome), first


def warn_if_entangled(spec: Specification, own: list[Lag]) -> None:
    members = [spec.regressors[lag.column] for lag in own]
    reads = {name for column in members for name in column.reads}
    terms = {column.term for column in members}
    others = [
        column.name
        for column in spec.regressors
        if column.term not in terms
        and column not in members
        and reads
        and reads <= set(column.reads)
    ]
    if others:
        warn(
            f"The effect of `{members[0].source}` holds {listing(others)} fixed, although it is "
            "computed from the same data. Use delta_method() to include it."
        )


def long_run(spec: Specification, params: Array, name: str) -> tuple[Array, Array]:
    """The rows of `ROWS`, and their Jacobian. The short run is the same-period effect, if any."""
    own, outcome, first = lags_for(spec, name)
    now = -first if any(lag.order == -first for lag in own) else 0
    return dynamics.long_run(params, [lag._replace(order=lag.order - now) for lag in own], outcome)


def long_run_frame(
    spec: Specification,
    params: Array,
    covariance: Array,
    name: str,
    alpha: float,
    df: float = np.inf,
) -> pd.DataFrame:
    warn_if_entangled(spec, lags_for(spec, name)[0])
    if is_explosive(spec, params):
        warn(NO_LONG_RUN)
    return delta_frame(*long_run(spec, params, name), covariance, ROWS, alpha, df)


def impulse_response(
    fit: AnyFit, name: str, horizon: int, alpha: float, permanent: bool
) -> pd.DataFrame:
    own, outcome, first = lags_for(fit.spec, name)
    warn_if_entangled(fit.spec, own)
    start, horizon = min(first, 0), whole_number("horizon", horizon, most=LONGEST_HORIZON)
    own = [lag._replace(order=lag.order + first - start) for lag in own]
    path = dynamics.impulse_response(fit.params, own, outcome, horizon - start, permanent)
    index = pd.RangeIndex(start, horizon + 1, name="horizon")
    return delta_frame(*path, fit.covariance.matrix, index, alpha, fit.df_tests)


def delta_method(fit: AnyFit, func: Callable[[pd.Series], Any], alpha: float) -> pd.DataFrame:
    def values(params: Array) -> pd.Series:
        return pd.Series(func(pd.Series(params, fit.spec.names, copy=True)), dtype=float)

    estimates, covariance = values(fit.params), fit.covariance.matrix
    jacobian = numerical_jacobian(lambda p: values(p).to_numpy(), fit.params, covariance)
    if not np.isfinite(jacobian).all():
        warn("The function is not finite around the estimates, so it has no standard error.")
    return delta_frame(
        estimates.to_numpy(), jacobian, covariance, estimates.index, alpha, fit.df_tests
    )


def with_long_runs(spec: Specification, params: Array) -> tuple[list[str], Array, Array]:
    """Names, values and Jacobian of the coefficients, the persistence and all long-run effects."""
    names, values, jacobian = list(spec.names), list(params), list(np.eye(len(params)))
    if lags := spec.outcome_lags:
        total, gradient = dynamics.long_run(params, [], lags)
        names, values, jacobian = (
            [*names, "persistence"],
            [*values, total[1]],
            [*jacobian, gradient[1]],
        )
    sources = dict.fromkeys(c.source for c in spec.regressors if c.source != spec.outcome)
    for source in () if spec.family or spec.irregular_feedback else sources:
        if lags or len(spec.lags_of(source)) > 1:
            total, gradient = long_run(spec, params, source)
            names.append(f"long_run({source})")
            values.append(total[2])
            jacobian.append(gradient[2])
    return names, np.array(values), np.reshape(jacobian, (len(names), len(params)))
