"""The options that several estimators share. Each estimator adds its own to one of these."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from ife.errors import OptionError
from ife.inference.bias import TERMS
from ife.inputs.arguments import one_of

CovType = Literal["robust", "HC0", "nonrobust", "cluster", "HAC", "hac-groupsum"]
Procedure = Literal["paper", "robust"]


class Default(str):
    """An argument's default, which a procedure may replace, as against the same value given."""


def default(value: str) -> Any:
    return Default(value)


def is_default(value: Any) -> bool:
    return value is None or value is True or isinstance(value, Default)


@dataclass(frozen=True)
class Covariance:
    """A covariance estimator.

    Attributes:
        groups: Each clustering's name, with its code for every row of the user's frame.
        leverage: Whether each cluster's score is adjusted for its leverage.
    """

    kind: str = "robust"
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    max_lags: int = 0
    kernel: str = "bartlett"
    leverage: bool = False


@dataclass(frozen=True, kw_only=True)
class Options:
    """`fit`'s arguments, with nothing left to interpret. None means the rule or the default."""

    covariance: Covariance = field(default_factory=Covariance)
    seed: int = 0
    progress: bool = True
    use_t: bool = False

    def without_data(self) -> Self:
        groups = {name: codes[:0].copy() for name, codes in self.covariance.groups.items()}
        return replace(self, covariance=replace(self.covariance, groups=groups))


@dataclass(frozen=True, kw_only=True)
class FactorOptions(Options):
    """The options of an estimate that is solved for and then corrected.

    Attributes:
        procedure: Where it is "robust", clusters get their small-sample adjustment by default.
        chosen: The arguments that it set, as they would be written.
    """

    procedure: str = "paper"
    chosen: tuple[str, ...] = ()
    terms: tuple[str, ...] = TERMS[:3]
    bandwidth: int | None = None
    start_params: np.ndarray | None = None
    maxiter: int | None = None

    @property
    def kernel_terms(self) -> tuple[str, ...]:
        """The terms that need a bandwidth."""
        return tuple(term for term in self.terms if term in ("b1", "serial"))

    def uncorrected(self) -> Self:
        return replace(self, terms=())


def read_terms(debias: Any) -> tuple[str, ...]:
    if isinstance(debias, bool | np.bool_):
        return TERMS[:3] if debias else ()
    listed = debias if isinstance(debias, Iterable) and not isinstance(debias, str) else [debias]
    chosen = {one_of("debias", term, TERMS) for term in listed}
    return tuple(term for term in TERMS if term in chosen)


def is_choice(value: Any, choice: str) -> bool:
    return isinstance(value, str) and value.lower() == choice


def is_auto(value: Any) -> bool:
    return is_choice(value, "auto")


def read_threshold(penalty: Any) -> float | str:
    if isinstance(penalty, str):
        return one_of("penalty", penalty.replace("plugin", "plug-in"), ("plug-in", "cv"))
    return _read_size(penalty)


def _read_size(penalty: Any) -> float:
    if not (isinstance(penalty, numbers.Real) and 0 <= float(penalty) < np.inf):
        raise OptionError(f"penalty={penalty!r} must be a number, 0 or more.")
    return float(penalty)


def read_penalty(penalty: Any) -> float | None:
    """The default solver's τ; None for its own rule."""
    if penalty is None or is_auto(penalty):
        return None
    if isinstance(penalty, str):
        raise OptionError(f'penalty={penalty!r} must be a number, 0 or more, or "auto".')
    return _read_size(penalty)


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
