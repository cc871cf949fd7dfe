"""The options of `fit`, checked in one place."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ife.errors import OptionError
from ife.inference.bias import TERMS
from ife.inputs.arguments import one_of, read_seed, whole_number

Method = Literal["newton", "em", "soft-impute", "alternating", "nuclear"]
Completion = Literal["em", "soft-impute"]
Additive = Literal["project", "joint"]
Feedback = Literal["kernel", "implied"]
Xi = Literal["published", "local", "exact"]
Curvature = Literal["expected", "observed"]
CovType = Literal["robust", "nonrobust", "cluster", "HAC"]
Weighting = Literal["2sls", "efficient", "identity"]


@dataclass(frozen=True)
class Covariance:
    """A covariance estimator.

    Attributes:
        groups: Each clustering's name, with its code for every row of the user's frame.
    """

    kind: str = "robust"
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    max_lags: int = 0
    kernel: str = "bartlett"


@dataclass(frozen=True)
class Options:
    """`fit`'s arguments, with nothing left to interpret. None means the rule or the default."""

    method: str = "newton"
    terms: tuple[str, ...] = TERMS[:3]
    bandwidth: int | None = None
    additive: str = "project"
    feedback: str = "kernel"
    xi: str = "published"
    penalty: float | str | None = None
    completion: str = "em"
    covariance: Covariance = field(default_factory=Covariance)
    start_params: np.ndarray | None = None
    maxiter: int | None = None
    seed: int = 0
    progress: bool = True
    weighting: str | np.ndarray = "2sls"
    curvature: str = "expected"


def _read_terms(debias: Any) -> tuple[str, ...]:
    if isinstance(debias, bool | np.bool_):
        return TERMS[:3] if debias else ()
    listed = debias if isinstance(debias, Iterable) and not isinstance(debias, str) else [debias]
    chosen = {one_of("debias", term, TERMS) for term in listed}
    return tuple(term for term in TERMS if term in chosen)


def _read_penalty(penalty: Any, method: str, completion: str) -> float | str | None:
    if penalty is None or (isinstance(penalty, str) and penalty == "auto"):
        return "plug-in" if completion == "soft-impute" else None
    if method != "newton" and completion != "soft-impute":
        raise OptionError(
            f"`penalty` has no meaning for method={method!r} with EM completion. It is τ for "
            'method="newton", and the threshold ν for soft-impute.'
        )
    if isinstance(penalty, str) and completion != "soft-impute":
        raise OptionError(f'penalty={penalty!r} must be a number, 0 or more, or "auto".')
    return read_threshold(penalty)


def read_threshold(penalty: Any) -> float | str:
    if isinstance(penalty, str):
        return one_of("penalty", penalty.replace("plugin", "plug-in"), ("plug-in", "cv"))
    if not (isinstance(penalty, numbers.Real) and 0 <= float(penalty) < np.inf):
        raise OptionError(f"penalty={penalty!r} must be a number, 0 or more.")
    return float(penalty)


def read_start(start: Any, names: list[str]) -> np.ndarray | None:
    if start is None:
        return None
    try:
        by_name = isinstance(start, Mapping) or set(getattr(start, "keys", list)()) == set(names)
        values = np.array([start[name] for name in names] if by_name else start, float, ndmin=1)
    except (KeyError, TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise OptionError(f"start_params must give one finite number for each of {names}.")
    return values


def read_options(
    names: list[str],
    covariance: Covariance,
    method: Any = "newton",
    debias: Any = True,
    bandwidth: Any = "auto",
    additive: Any = "project",
    feedback: Any = "kernel",
    xi: Any = None,
    penalty: Any = "auto",
    completion: Any = None,
    start_params: Any = None,
    maxiter: Any = None,
    seed: Any = 0,
    progress: Any = True,
    weighting: Any = "2sls",
    curvature: Any = "expected",
) -> Options:
    method, additive = one_of("method", method, Method), one_of("additive", additive, Additive)
    if completion is not None and method not in ("alternating", "nuclear", completion):
        raise OptionError('`completion` goes with method="alternating" or method="nuclear".')
    if method == "soft-impute":
        completion = method
    completion = one_of("completion", completion or "em", Completion)
    xi = one_of("xi", xi or ("local" if additive == "joint" else "published"), Xi)
    if additive == "joint" and (method != "newton" or xi == "published"):
        raise OptionError('additive="joint" needs method="newton" and xi="local" or "exact".')
    is_auto = isinstance(bandwidth, str) and bandwidth == "auto"
    options = Options(
        method=method,
        terms=_read_terms(debias),
        bandwidth=None if is_auto else whole_number("bandwidth", bandwidth),
        additive=additive,
        feedback=one_of("feedback", feedback, Feedback),
        xi=xi,
        penalty=_read_penalty(penalty, method, completion),
        completion=completion,
        covariance=covariance,
        start_params=read_start(start_params, names),
        maxiter=None if maxiter is None else whole_number("maxiter", maxiter, 1),
        seed=read_seed(seed),
        progress=bool(progress),
        curvature=one_of("curvature", curvature, Curvature),
        weighting=(
            one_of("weighting", weighting, Weighting)
            if isinstance(weighting, str)
            else np.array(weighting, dtype=float, ndmin=2)
        ),
    )
    if options.curvature == "observed" and method != "newton":
        raise OptionError('curvature="observed" needs method="newton".')
    if options.feedback == "implied" and ("b1" not in options.terms or not is_auto):
        raise OptionError(
            'feedback="implied" is a form of the bias term b1, and has no bandwidth. Leave '
            "`debias` and `bandwidth` at their defaults."
        )
    return options
