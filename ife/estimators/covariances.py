"""Reading `cov_type` and `cov_kwds`, and the small-sample factors of each covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import DataError, OptionError
from ife.estimators.options import Covariance, CovType
from ife.inference import covariance as sandwiches
from ife.inference.bias import default_bandwidth
from ife.inference.covariance import Sandwich
from ife.inputs.arguments import one_of, refuse_unknown, whole_number
from ife.inputs.prepared import Prepared
from ife.panel.calendar import factorize
from ife.panel.table import Table
from ife.solvers.problem import Array

KEYWORDS = {"robust": (), "nonrobust": (), "cluster": ("groups",), "HAC": ("maxlags", "kernel")}
FEW_CLUSTERS = 20


@dataclass(frozen=True)
class CovarianceEstimate:
    """A covariance matrix, with its description and any warnings.

    Attributes:
        df: The degrees of freedom of t and F tests, where they are not the residuals'.
    """

    matrix: Array
    words: str
    warnings: tuple[str, ...] = ()
    df: int | None = None


def _as_groupings(groups: Any) -> list[Any]:
    if isinstance(groups, pd.DataFrame):
        return [column for _, column in groups.items()]
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups.T)
    return list(groups) if isinstance(groups, list | tuple) and len(groups) <= 3 else [groups]


def _group_codes(values: Any, prepared: Prepared, table: Table) -> np.ndarray:
    """A code for each row of the user's frame; −1 where there is none."""
    spec, sample = prepared.spec, prepared.sample
    codes = np.full(table.n_rows, -1)
    if isinstance(values, str) and values in (spec.unit, spec.time):
        codes[sample.rows] = sample.units if values == spec.unit else sample.periods
        return codes
    if isinstance(values, pd.Series) and values.index.equals(table.frame.index[sample.rows]):
        codes[sample.rows] = factorize(values)[0]
    elif not isinstance(values, str | pd.Series) and np.shape(values) == (sample.size,):
        codes[sample.rows] = factorize(pd.Series(values))[0]
    else:
        codes = factorize(table.resolve(values, "groups"))[0]
    if (unknown := codes[sample.rows] < 0).any():
        raise DataError(
            f"{unknown.sum():,} rows of the sample have no cluster, such as row "
            f"{table.label(sample.rows[unknown.argmax()])}. Fill it in, or use subset=."
        )
    return codes


def read_covariance(cov_type: Any, keywords: Any, prepared: Prepared, table: Table) -> Covariance:
    kind = one_of("cov_type", "robust" if cov_type == "HC1" else cov_type, CovType)
    keywords = {} if keywords is None else keywords
    if not isinstance(keywords, Mapping):
        raise OptionError('cov_kwds must be a dictionary, such as {"groups": "region"}.')
    refuse_unknown(keywords, KEYWORDS[kind], f"cov_type={kind!r}")
    sample = prepared.sample
    if kind == "HAC":
        rule = default_bandwidth(sample.size, sample.shape[0])
        max_lags = whole_number("maxlags", keywords.get("maxlags", rule))
        refuse_long_bandwidth("maxlags", max_lags, prepared)
        kernel = one_of("kernel", keywords.get("kernel", "bartlett"), ("bartlett", "uniform"))
        return Covariance(kind, max_lags=max_lags, kernel=kernel)
    if kind != "cluster":
        return Covariance(kind)
    groupings = _as_groupings(keywords.get("groups", prepared.spec.unit))
    if not 1 <= len(groupings) <= 2:
        raise OptionError('Cluster on one or two variables, as in {"groups": ["firm", "year"]}.')
    groups: dict[str, np.ndarray] = {}
    for at, values in enumerate(groupings, 1):
        name = values if isinstance(values, str) else getattr(values, "name", None)
        name = f"groups {at}" if name is None or name in groups else str(name)
        groups[name] = _group_codes(values, prepared, table)
    return Covariance(kind, groups)


def refuse_long_bandwidth(option: str, bandwidth: int, prepared: Prepared) -> None:
    if not bandwidth:
        return
    positions = prepared.sample.calendar.require(f"{option}={bandwidth}")
    span = int(positions[-1] - positions[0]) + 1
    if bandwidth > span:
        raise OptionError(
            f"{option}={bandwidth} is beyond the {span} periods of {prepared.spec.time!r}. "
            f"Choose a value from 0 to {span - 1}; small ones are usual."
        )


def _is_nested(members: Array, groups: Array) -> bool:
    group_of = np.empty(members.max() + 1, dtype=groups.dtype)
    group_of[members] = groups
    return bool((group_of[members] == groups).all())


def _clustered(
    sandwich: Sandwich, choice: Covariance, prepared: Prepared
) -> tuple[Array, str, int]:
    spec, sample = prepared.spec, prepared.sample
    groupings = [pd.factorize(codes[sample.rows])[0] for codes in choice.groups.values()]
    sizes = [int(groups.max()) + 1 for groups in groupings]
    if min(sizes) < 2:
        name = list(choice.groups)[sizes.index(1)]
        raise DataError(f"{name!r} has a single cluster in the sample. Cluster on something finer.")
    # Parameters that belong to a single cluster cost its sum no degrees of freedom.
    df = prepared.df_resid
    for members, effects in (
        (sample.units, spec.n_unit_effects),
        (sample.periods, spec.period_effects),
    ):
        if any(_is_nested(members, groups) for groups in groupings):
            df += (int(members.max()) + 1) * (prepared.n_factors + effects)
    factor = min(sizes) / (min(sizes) - 1) * (sample.size - 1) / df
    words = " and ".join(
        f"{name} ({size:,})" for name, size in zip(choice.groups, sizes, strict=True)
    )
    covariance = sandwiches.clustered(sandwich, sample.cells, groupings)
    return factor * covariance, f"clustered by {words}", min(sizes)


def compute(sandwich: Sandwich, choice: Covariance, prepared: Prepared) -> CovarianceEstimate:
    factor = prepared.sample.size / prepared.df_resid
    warnings = []
    if choice.kind == "nonrobust":
        covariance, words = sandwich.around(sandwich.classical), "nonrobust"
    elif choice.kind == "robust":
        covariance, words = factor * sandwiches.robust(sandwich), "robust"
    elif choice.kind == "HAC":
        positions = prepared.sample.calendar.positions
        covariance = factor * sandwiches.hac(sandwich, positions, choice.max_lags, choice.kernel)
        words = f"HAC ({choice.kernel}, {choice.max_lags} lags)"
    else:
        covariance, words, fewest = _clustered(sandwich, choice, prepared)
        if fewest < FEW_CLUSTERS:
            warnings.append(f"With only {fewest} clusters, the standard errors are unreliable.")
    covariance, repaired = sandwiches.nearest_semidefinite(covariance)
    if repaired and choice.kind in ("cluster", "HAC"):
        warnings.append(
            f"The covariance, {words}, had negative eigenvalues, whose signs were reversed. "
            "Prefer clustering by unit alone."
        )
    return CovarianceEstimate(covariance, words, tuple(warnings))
