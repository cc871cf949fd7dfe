"""formulaic's functions, made safe against missing values and against sizes beyond the limit."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import UNSET, SASContrasts, TreatmentContrasts
from formulaic.utils.stateful_transforms import stateful_transform

from ife.errors import FormulaError
from ife.formula.algebra import MOST_TERMS
from ife.formula.arithmetic import is_nullable
from ife.formula.values import map_columns, take

HIGHEST_DEGREE = 50
# The arguments that set a basis's size, in the order in which they may be given by position.
SIZES = {"poly": ("degree", "raw"), "bs": ("df", "knots", "degree")}
SIZES |= dict.fromkeys(("cc", "cr", "cs"), ("df", "knots"))


def _refuse_size(function: str, option: str, size: Any) -> None:
    limit = HIGHEST_DEGREE if option == "degree" else MOST_TERMS
    if np.ndim(size) == 0 and size > limit:
        raise FormulaError(
            f"`{option}` in {function}() asks for too many columns: the limit is {limit:,}. Use "
            "fewer. Unit and period effects go after the first `|`."
        )


def _on_finite_rows(name: str) -> Callable[..., Any]:
    """A stateful transform that neither learns from missing values nor spreads them."""
    transform: Any = TRANSFORMS[name]

    @stateful_transform
    def guarded(data: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        values = np.asarray(data, dtype=float)
        if values.ndim != 1:
            raise ValueError(f"{name}() takes one column")
        finite = np.isfinite(values)
        given = dict(zip(SIZES.get(name, ()), args, strict=False)) | kwargs
        for option in ("df", "degree", "knots"):
            if (size := given.get(option)) is not None:
                _refuse_size(name, option, len(size) if option == "knots" else size)
        learns_degrees = name == "poly" and not _state and not given.get("raw")
        if learns_degrees and given.get("degree", 1) >= (count := len(np.unique(values[finite]))):
            raise ValueError(f"its degree must be below its {count} distinct values")
        result = transform(values[finite], *args, _state=_state, **kwargs)
        rows = np.where(finite, np.cumsum(finite) - 1, -1)

        def spread(column: Any) -> Any:
            taken = take(column, rows)  # a group of rows keeps its own labels
            is_labelled = isinstance(data, pd.Series) and isinstance(taken, pd.Series)
            return taken.set_axis(data.index) if is_labelled else taken

        return map_columns(result, spread)

    return guarded


@dataclass(frozen=True)
class Coding:
    """The arguments of C(). formulaic calls this to turn labels into columns."""

    contrasts: Any
    levels: list[Any] | None

    def reference(self, found: list[Any]) -> list[Any]:
        """The level that the contrasts name as the reference, in a list; or no level."""
        levels = self.levels or found
        contrasts = self.contrasts() if isinstance(self.contrasts, type) else self.contrasts
        if not isinstance(contrasts, TreatmentContrasts):
            return []
        if contrasts.base is UNSET:
            return levels[-1:] if isinstance(contrasts, SASContrasts) else []
        return [level for level in levels if level == contrasts.base]

    def __call__(self, values: Any, **arguments: Any) -> Any:
        declared = TRANSFORMS["C"](values, self.contrasts)
        return declared.__formulaic_metadata__.encoder(values, **arguments)


def coding_of(value: Any) -> Coding:
    encoder = getattr(getattr(value, "__formulaic_metadata__", None), "encoder", None)
    return encoder if isinstance(encoder, Coding) else Coding(None, None)


def _categorical(
    data: Any,
    contrasts: Any = None,
    *,
    levels: Iterable[Any] | None = None,
    spans_intercept: bool = True,
) -> Any:
    if isinstance(contrasts, pd.Series | str | int | float):
        raise FormulaError(
            "The second argument of C() is its contrasts. Write C(g, Treatment(level)) for a "
            "reference level, and C(a):C(b) for the cells of two columns."
        )
    listed = None if levels is None else list(itertools.islice(levels, MOST_TERMS + 1))
    _refuse_size("C", "levels", len(listed or ()))
    coding: Any = Coding(contrasts, listed)
    return FactorValues(data, kind="categorical", spans_intercept=spans_intercept, encoder=coding)


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Any:
    _refuse_size("hashed", "levels", levels)
    data = data.astype(object) if is_nullable(data) else data  # or else 1 would hash as 1.0
    hashed = TRANSFORMS["hashed"](data, levels, contrasts, **options)
    coding: Any = Coding(contrasts, list(range(levels)))
    return FactorValues(hashed, encoder=coding)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _on_finite_rows(name) for name in ("center", "scale", "standardize", *SIZES)},
    "C": _categorical,
    "hashed": _hashed,
    "exp10": lambda x: 10.0**x,  # formulaic's raises x to the tenth power
}
