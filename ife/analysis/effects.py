"""Long-run effects and impulse responses of a named regressor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ife.analysis import inverted
from ife.analysis.frames import Degrees, delta_frame, function_frame
from ife.analysis.hypotheses import find_name
from ife.errors import FormulaError, listing, warn
from ife.estimators.shared.fit import AnyFit
from ife.inference import dynamics
from ife.inference.delta import numerical_jacobian
from ife.inference.dynamics import Lag
from ife.inputs import lag_algebra
from ife.inputs.arguments import whole_number
from ife.inputs.specification import Column, Specification, as_lags
from ife.solvers.problem import Array

ROWS = ["short_run", "persistence", "long_run"]
LONGEST_HORIZON = 100_000
NO_LONG_RUN = "The outcome's estimated dynamics are not stable, so it has no long run."


def is_explosive(spec: Specification, params: Array) -> bool:
    return bool(np.isfinite(params).all()) and not dynamics.is_stable(params, spec.outcome_lags)


class Cause(NamedTuple):
    """A variable that is moved, and where the regressors hold it."""

    name: str
    lags: list[Lag]


def _as_written(spec: Specification, column: Column) -> Cause | None:
    """The column's own variable, such as `diff(x)`, where the model holds `x` in no other form."""
    variable = lag_algebra.lagged(column.mix, -column.order, 1 / column.scale)
    sources = lag_algebra.sources(variable)
    if spec.outcome_source in sources:
        return None
    if list(variable.values()) == [1] and "L(" in column.source:
        return None  # log(L(x)) is a lag of log(x), and L(x):post one of x:post
    held = {}
    for at, share in spec.holding(sources).items():
        lags = lag_algebra.in_terms_of(share, variable, column.source)
        is_sibling = spec.regressors[at].source == column.source or variable == {(sources[0], 0): 1}
        if not lags or not (is_sibling or all(order >= 0 for _, order in lags)):
            return None
        held[at] = lags
    return Cause(column.source, as_lags(held))


def _plain_variables(spec: Specification) -> list[str]:
    held = (source for column in spec.regressors for source in lag_algebra.sources(column.mix))
    return [source for source in dict.fromkeys(held) if source != spec.outcome_source]


def _causes(spec: Specification) -> list[Cause]:
    """One for each variable among the regressors."""
    first = {
        s: column for column in reversed(spec.regressors) for s in lag_algebra.sources(column.mix)
    }
    causes = [
        _as_written(spec, first[source]) or Cause(source, spec.lags_of(source))
        for source in _plain_variables(spec)
    ]
    return list({cause.name: cause for cause in causes}.values())


def find_cause(spec: Specification, name: str) -> Cause:
    """The variable that a regressor's name, or a variable's own, stands for."""
    if spec.family:
        raise FormulaError(
            "In a nonlinear model a lagged outcome has no long-run multiplier. Use get_margeff(), "
            "or delta_method() for a function of the coefficients."
        )
    if spec.irregular_feedback:
        raise FormulaError(
            f"The usual formula would be wrong here: {spec.why_not_autoregressive()}, or pass "
            "your own formula to delta_method()."
        )
    columns, plain = spec.regressors, _plain_variables(spec)
    at = find_name(name, [*spec.names, *(column.source for column in columns), *plain])
    if at >= 2 * len(columns):
        return Cause(source := plain[at - 2 * len(columns)], spec.lags_of(source))
    column = columns[at % len(columns)]
    sources = lag_algebra.sources(column.mix)
    if spec.outcome_source in sources:
        example = f", such as {plain[0]!r}" if plain else ""
        raise FormulaError(
            f"{name!r} is a lag of the outcome, or holds one. Name another variable{example}, or "
            "test the sum of the lags with t_test()."
        )
    source = sources[0] if len(sources) == 1 else column.source
    return _as_written(spec, column) or Cause(source, spec.lags_of(source))


def warn_if_entangled(spec: Specification, cause: Cause) -> None:
    columns = spec.regressors
    members = [columns[at] for at, _, _ in dynamics.estimated(cause.lags)]
    reads = set.intersection(*(set(column.reads) for column in members))
    reads = {cause.name} if cause.name in reads else reads
    # One term's columns are a category's levels, say. Older saved results left its lags apart too.
    terms = {column.term for column in members if column.parts or "L(" not in column.term}
    others = [
        column.name
        for column in columns
        if column.term not in terms
        and column not in members
        and reads
        and reads <= set(column.reads)
    ]
    for column in members:  # such as I(x + x**2)
        held = lag_algebra.sources(column.mix)
        if cause.name in held and len(held) > max(len(column.reads), 1):
            others += [source for source in held if source not in (cause.name, spec.outcome_source)]
    if others:
        warn(
            f"The effect of `{cause.name}` holds {listing(others)} fixed, although it is "
            "computed from the same data. Use delta_method() to include it."
        )


def _warn_if_projection(spec: Specification) -> None:
    if spec.outcome_is_lead and spec.steps_ahead > 1:
        warn(
            "In a local projection each coefficient already is the response at that horizon, and "
            "this takes it for a step of the process. Fit the one-step model for effects over time."
        )


def labelled(frame: pd.DataFrame, spec: Specification, name: str) -> pd.DataFrame:
    """The frame with a corner that says what moves what, such as `x on log(y)`."""
    return frame.rename_axis(columns=f"{find_cause(spec, name).name} on {spec.response}")


def _counted_from(lags: list[Lag], start: int) -> list[Lag]:
    return [lag._replace(order=lag.order - start) for lag in lags]


def _long_run(params: Array, own: list[Lag], outcome: list[Lag]) -> tuple[Array, Array]:
    orders = [lag.order for lag in own]
    return dynamics.long_run(params, _counted_from(own, 0 if 0 in orders else min(orders)), outcome)


def long_run(spec: Specification, params: Array, name: str) -> tuple[Array, Array]:
    """The rows of `ROWS`, and their Jacobian. The short run is the same-period effect, if any."""
    return _long_run(params, find_cause(spec, name).lags, spec.outcome_lags)


def long_run_frame(
    spec: Specification,
    params: Array,
    covariance: Array,
    name: str,
    alpha: float,
    df: Degrees = np.inf,
) -> pd.DataFrame:
    warn_if_entangled(spec, find_cause(spec, name))
    _warn_if_projection(spec)
    if is_explosive(spec, params):
        warn(NO_LONG_RUN)
    frame = delta_frame(*long_run(spec, params, name), covariance, ROWS, alpha, df)
    return labelled(frame, spec, name)


def long_run_of_fit(fit: AnyFit, name: str, alpha: float) -> pd.DataFrame:
    spec = fit.spec
    frame = long_run_frame(spec, fit.params, fit.covariance.matrix, name, alpha, fit.df_terms)
    if fit.curve is None:
        return frame
    matrix = long_run(spec, fit.params, name)[1]
    matrix[2] = inverted.numerator(fit, find_cause(spec, name).lags)
    return inverted.of_effects(frame, fit, matrix, np.equal(ROWS, "long_run"), alpha)


def impulse_response(
    fit: AnyFit, name: str, horizon: int, alpha: float, permanent: bool
) -> pd.DataFrame:
    cause = find_cause(fit.spec, name)
    horizon = whole_number("horizon", horizon, most=LONGEST_HORIZON)
    warn_if_entangled(fit.spec, cause)
    _warn_if_projection(fit.spec)
    start = min(0, *(lag.order for lag in cause.lags))
    own, outcome = _counted_from(cause.lags, start), fit.spec.outcome_lags

    def path(params: Array) -> tuple[Array, Array]:
        return dynamics.impulse_response(params, own, outcome, horizon - start, permanent)

    index = pd.RangeIndex(start, horizon + 1, name="horizon")
    return labelled(function_frame(fit, path, index, alpha), fit.spec, name)


def delta_method(fit: AnyFit, func: Callable[[pd.Series], Any], alpha: float) -> pd.DataFrame:
    def values(params: Array) -> pd.Series:
        return pd.Series(func(pd.Series(params, fit.spec.names, copy=True)), dtype=float)

    def with_jacobian(params: Array) -> tuple[Array, Array]:
        jacobian = numerical_jacobian(lambda p: values(p).to_numpy(), params, fit.covariance.matrix)
        return values(params).to_numpy(), jacobian

    frame = function_frame(fit, with_jacobian, values(fit.params).index, alpha)
    if not np.isfinite(frame["std_err"]).all():
        warn("The function is not finite around the estimates, so it has no standard error.")
    return frame


def with_long_runs(spec: Specification, params: Array) -> tuple[list[str], Array, Array]:
    """Names, values and Jacobian of the coefficients, the persistence and all long-run effects."""
    names, values, jacobian = list(spec.names), list(params), list(np.eye(len(params)))
    if lags := spec.outcome_lags:
        total, gradient = dynamics.long_run(params, [], lags)
        names.append("persistence")
        values.append(total[1])
        jacobian.append(gradient[1])
    for cause in () if spec.family or spec.irregular_feedback else _causes(spec):
        if lags or len({lag.order for lag in cause.lags}) > 1:
            total, gradient = _long_run(params, cause.lags, lags)
            names.append(f"long_run({cause.name})")
            values.append(total[2])
            jacobian.append(gradient[2])
    return names, np.array(values), np.reshape(jacobian, (len(names), len(params)))


def frame_with_long_runs(fit: AnyFit, alpha: float) -> pd.DataFrame:
    """The rows of `with_long_runs`, with their tests and intervals."""
    names, values, matrix = with_long_runs(fit.spec, fit.params)
    frame = delta_frame(values, matrix, fit.covariance.matrix, names, alpha, fit.df_terms)
    if fit.curve is None:
        return frame
    long_runs = np.arange(len(names)) > len(fit.params)
    for at, cause in zip(np.flatnonzero(long_runs), _causes(fit.spec), strict=True):
        matrix[at] = inverted.numerator(fit, cause.lags)
    return inverted.of_effects(frame, fit, matrix, long_runs, alpha)
