"""The array constructors' arguments as a frame and a formula, so that both take one path."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError
from ife.formula.syntax import CRITERIA, Effect, Parts, readable
from ife.inputs.arguments import one_of, whole_number
from ife.inputs.specification import Recipe, Specification
from ife.panel.table import Table, as_frame

EFFECTS = {
    "none": (),
    "mean": (),
    "unit": (0,),
    "period": (1,),
    "time": (1,),
    "both": (0, 1),
    "twoway": (0, 1),
}


def _named(values: Any, argument: str, default: str, numbered: bool) -> dict[str, pd.Series]:
    """The columns of an array, a Series or a frame, by name."""
    if values is None:
        return {}
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if hasattr(values, "columns"):
        frame = as_frame(values)
        if not frame.columns.is_unique:
            raise DataError(f"`{argument}` has several columns of one name. Rename them.")
        return {str(name): column for name, column in frame.items()}
    if np.ndim(values) == 1:
        name = getattr(values, "name", None) or (f"{default}1" if numbered else default)
        return {str(name): pd.Series(values)}
    if np.ndim(values) != 2:
        raise DataError(f"`{argument}` has {np.ndim(values)} dimensions. Pass one row per cell.")
    columns = np.asarray(values).T
    return {default + str(at) * numbered: pd.Series(c) for at, c in enumerate(columns, 1)}


def gather(arguments: Mapping[str, Any]) -> tuple[Table, dict[str, list[str]]]:
    """One table from several arguments, and the names of each argument's columns."""
    defaults = {"endog": "y", "exog": "x", "endogenous": "w", "instruments": "z"}
    labelled = [v.index for v in arguments.values() if isinstance(v, pd.Series | pd.DataFrame)]
    if not all(index.equals(labelled[0]) for index in labelled):
        raise DataError(
            "The pandas arguments have different indexes, so their rows may not match. Take them "
            "from one frame, or pass arrays."
        )
    columns: dict[str, pd.Series] = {}
    names: dict[str, list[str]] = {}
    for argument, values in arguments.items():
        single = argument in ("endog", "unit", "time")
        if single and (values is None or np.shape(values)[1:] not in ((), (1,))):
            raise DataError(f"`{argument}` must be one column, with one row per unit and period.")
        found = _named(values, argument, defaults.get(argument, argument), not single)
        names[argument] = []
        for name, column in found.items():
            column = column.reset_index(drop=True)
            length = len(next(iter(columns.values()), column))
            if len(column) != length:
                raise DataError(
                    f"`{argument}` has {len(column)} rows, but the others have {length}."
                )
            while not columns.setdefault(name, column).equals(column):
                name += "_"  # y.shift() is named y too
            names[argument].append(name)
    frame = pd.DataFrame(columns, copy=False)
    return Table(frame.set_axis(labelled[0]) if labelled else frame, bool(labelled)), names


def as_formula(names: dict[str, list[str]], n_factors: Any, effects: Any) -> tuple[str, Parts]:
    """The formula that the arguments stand for, as text and in parts."""
    every = dict.fromkeys(name for group in names.values() for name in group)
    alias = {name: f"_quoted{at}_" for at, name in enumerate(every)}
    aliases = {identifier: name for name, identifier in alias.items()}
    text = {role: " + ".join(alias[name] for name in group) for role, group in names.items()}
    effects = one_of("effects", "none" if effects is None else effects, EFFECTS)
    if isinstance(n_factors, str):
        n_factors = one_of("n_factors", n_factors, ("auto", *CRITERIA))
    else:
        n_factors = whole_number("n_factors", n_factors)
    identifiers = names["unit"] + names["time"]
    parts = Parts(
        outcome=text["endog"],
        regressors=text["exog"],
        aliases=aliases,
        effects=tuple(Effect(identifiers[at]) for at in EFFECTS[effects]),
        mean=effects == "mean",
        n_factors=n_factors,
        endogenous=text.get("endogenous", ""),
        instruments=text.get("instruments", ""),
    )
    bracket = parts.endogenous and f"[{parts.endogenous} ~ {parts.instruments}]"
    right = " + ".join(filter(None, [parts.regressors, bracket])) or "0"
    additive = " + ".join(effect.name for effect in parts.effects) or str(int(parts.mean))
    formula = f"{parts.outcome} ~ {right} | {additive} | factors({parts.n_factors})"
    return readable(formula, aliases), parts


def new_rows(spec: Specification, recipe: Recipe, exog: Any, unit: Any, time: Any) -> pd.DataFrame:
    """Arrays for `predict` as a frame, with the columns named as in the fit."""
    table, names = gather({"exog": exog, "unit": unit, "time": time})
    renamed = {names["unit"][0]: spec.unit, names["time"][0]: spec.time}
    if not hasattr(exog, "columns"):
        expected = [recipe.aliases.get(term.factors[0], term.label) for term in recipe.terms]
        if len(expected) != len(names["exog"]):
            raise DataError(f"`exog` must have one column for each of {expected}.")
        renamed |= dict(zip(names["exog"], expected, strict=True))
    frame = table.frame.rename(columns=renamed)
    return frame.loc[:, ~frame.columns.duplicated()]
