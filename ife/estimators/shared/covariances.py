"""Reading `cov_type` and `cov_kwds`, and the small-sample factors of each covariance."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from ife.errors import DataError, OptionError
from ife.estimators.shared import few_identify as few
from ife.estimators.shared.note import Note, warning
from ife.estimators.shared.options import Covariance, CovType
from ife.inference import clusters
from ife.inference import covariance as sandwiches
from ife.inference.bias import default_bandwidth
from ife.inference.covariance import Sandwich
from ife.inference.effective import pooled_degrees
from ife.inputs.arguments import flag, one_of, refuse_unknown, whole_number
from ife.inputs.prepared import Prepared
from ife.panel.calendar import factorize
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.solvers.problem import Array

KEYWORDS = {
    "cluster": ("groups", "leverage"),
    "HAC": ("maxlags", "kernel"),
    "hac-groupsum": ("maxlags", "kernel"),
}
SPELLINGS = {
    "HC1": "robust",
    "heteroskedastic": "robust",
    "unadjusted": "nonrobust",
    "clustered": "cluster",
    "driscoll-kraay": "hac-groupsum",
}
# The notes that belong to a covariance, and go when it is replaced.
CODES = ("few_clusters", "few_periods", "indefinite_covariance", "few_identify")
FEW_CLUSTERS = 20
# With the adjustment for leverage, tests held their size down to this many clusters.
FEW_ADJUSTED_CLUSTERS = 6


@dataclass(frozen=True)
class CovarianceEstimate:
    """A covariance matrix, with its description.

    Attributes:
        df: The degrees of freedom of t and F tests, where they are not the residuals'.
        allows_serial: Whether it allows for correlation within units.
        mended: Whether it was indefinite, and had to be repaired.
        degrees: Each term's own degrees of freedom, where some have fewer than `df`.
        raised: The notes on terms whose variance was raised, since few clusters identify them.
    """

    matrix: Array
    words: str
    df: int | None = None
    allows_serial: bool = False
    mended: bool = False
    degrees: Array | None = None
    raised: tuple[Note, ...] = ()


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
    # A Series as long as the data goes through `resolve`, which knows one from another frame.
    is_shorter = isinstance(values, pd.Series) and len(values) < table.n_rows
    if is_shorter and values.index.equals(table.frame.index[sample.rows]):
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


def read_kind(cov_type: Any) -> str:
    kind = one_of("cov_type", cov_type, [*get_args(CovType), *SPELLINGS])
    return SPELLINGS.get(kind, kind)


def read_covariance(
    cov_type: Any, keywords: Any, prepared: Prepared, table: Table, leverage: bool = False
) -> Covariance:
    """`leverage` is the default for clusters."""
    kind, keywords = read_kind(cov_type), {} if keywords is None else keywords
    if not isinstance(keywords, Mapping):
        raise OptionError('cov_kwds must be a dictionary, such as {"groups": "region"}.')
    refuse_unknown(keywords, KEYWORDS.get(kind, ()), f"cov_type={kind!r}")
    sample = prepared.sample
    if kind in ("HAC", "hac-groupsum"):
        rule = default_bandwidth(sample.size, sample.shape[0])
        if kind == "hac-groupsum":  # Newey and West's rule, on the one series of sums
            rule = int(4 * (sample.shape[1] / 100) ** (2 / 9))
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
    return Covariance(kind, groups, leverage=flag("leverage", keywords.get("leverage", leverage)))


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


def groups_of(members: Array, groups: Array) -> Array | None:
    """The group of each unit or period, where each lies within one."""
    group_of = np.empty(members.max() + 1, dtype=groups.dtype)
    group_of[members] = groups
    return group_of if (group_of[members] == groups).all() else None


def groupings_in(sample: Sample, choice: Covariance) -> dict[str, Array]:
    """Each clustering's codes on the sample's rows."""
    return {name: pd.factorize(codes[sample.rows])[0] for name, codes in choice.groups.items()}


def _of_whole_units(sample: Sample, choice: Covariance) -> list[Array]:
    found = (groups_of(sample.units, groups) for groups in groupings_in(sample, choice).values())
    return [groups for groups in found if groups is not None]


def unit_clusters(sample: Sample, choice: Covariance) -> Array:
    """Each unit's cluster in the coarsest clustering that holds whole units; or else the unit."""
    coarsest = min(_of_whole_units(sample, choice), key=np.max, default=np.arange(sample.shape[0]))
    # Numbered by unit, so that seeded draws do not depend on the order of the rows.
    return pd.factorize(coarsest)[0]


def _clustered(
    sandwich: Sandwich, groupings: list[Array], leverage: bool, prepared: Prepared
) -> Array:
    spec, sample = prepared.spec, prepared.sample
    if leverage:
        sides = sample.units, sample.periods
        parts = [
            clusters.leave_one_out(
                sandwich, sample.cells, groups, *(groups_of(side, groups) for side in sides)
            )
            for groups in groupings
        ]
        if len(parts) == 1:
            return parts[0]
        both = sandwiches.intersection(*groupings)
        return sum(parts) - sandwiches.clustered(sandwich, sample.cells, [both])
    # Parameters that belong to a single cluster cost its sum no degrees of freedom.
    df, fewest = prepared.df_resid, min(int(groups.max()) + 1 for groups in groupings)
    for members, effects in (
        (sample.units, spec.n_unit_effects),
        (sample.periods, spec.period_effects),
    ):
        if any(groups_of(members, groups) is not None for groups in groupings):
            df += (int(members.max()) + 1) * (prepared.n_factors + effects)
    df += prepared.added_within(groupings)
    factor = fewest / (fewest - 1) * (sample.size - 1) / df
    return factor * sandwiches.clustered(sandwich, sample.cells, groupings)


def _with_clusters(
    sandwich: Sandwich, choice: Covariance, prepared: Prepared
) -> CovarianceEstimate:
    groupings = groupings_in(prepared.sample, choice)
    sizes = {name: int(groups.max()) + 1 for name, groups in groupings.items()}
    name, fewest = min(sizes.items(), key=lambda item: item[1])
    if fewest < 2:
        raise DataError(f"{name!r} has a single cluster in the sample. Cluster on something finer.")
    words = " and ".join(f"{name} ({size:,})" for name, size in sizes.items())
    return CovarianceEstimate(
        matrix=_clustered(sandwich, list(groupings.values()), choice.leverage, prepared),
        words=f"clustered by {words}, CR3" if choice.leverage else f"clustered by {words}",
        df=fewest - 1,
        allows_serial=bool(_of_whole_units(prepared.sample, choice)),
    )


def _as_chosen(sandwich: Sandwich, choice: Covariance, prepared: Prepared) -> CovarianceEstimate:
    sample = prepared.sample
    factor = 1.0 if choice.kind == "HC0" else sample.size / prepared.df_resid
    if choice.kind == "nonrobust":
        return CovarianceEstimate(sandwich.around(sandwich.classical), choice.kind)
    if choice.kind in ("robust", "HC0"):
        return CovarianceEstimate(factor * sandwiches.robust(sandwich), choice.kind)
    if choice.kind == "cluster":
        return _with_clusters(sandwich, choice, prepared)
    is_pooled = choice.kind == "hac-groupsum"
    summed = sandwiches.driscoll_kraay if is_pooled else sandwiches.hac
    name = "Driscoll–Kraay" if is_pooled else "HAC"
    return CovarianceEstimate(
        matrix=factor * summed(sandwich, sample.calendar.positions, choice.max_lags, choice.kernel),
        words=f"{name} ({choice.kernel}, {choice.max_lags} lags)",
        df=sample.shape[1] - 1 if is_pooled else None,
        allows_serial=choice.max_lags > 0,
    )


def _with_counts(
    found: CovarianceEstimate, sandwich: Sandwich, choice: Covariance, prepared: Prepared
) -> CovarianceEstimate:
    """Allow for the terms that few of the clusters or periods identify.

    Their scores all but cancel within each. Where the clusters cut across units, clustering by
    unit still sees the noise, and so gives a floor.
    """
    sample, matrix, raised = prepared.sample, found.matrix, []
    groupings = groupings_in(sample, choice)
    if choice.kind == "hac-groupsum":
        groupings = {prepared.spec.time: sample.periods}
    degrees = np.full(len(matrix), float(found.df or np.inf))
    for name, groups in groupings.items():
        cuts_units = groups_of(sample.units, groups) is None
        if not (cuts_units or choice.leverage):
            continue
        counts = clusters.effective_clusters(sandwich, sample.cells, groups)
        own, total = few.degrees(counts), int(groups.max()) + 1
        is_time = name == prepared.spec.time and total == sample.shape[1]
        thin = few.is_thin(counts, total)
        if is_time or total > few.UNSEEN:
            thin |= counts < few.UNSEEN
        if cuts_units and thin.any():
            units = unit_clusters(sample, choice)[sample.units]
            floor = _clustered(sandwich, [units], choice.leverage, prepared)
            lacking = sandwiches.shortfall(matrix, floor, thin)
            parts = np.column_stack([np.maximum(matrix.diagonal(), 0), lacking.diagonal()])
            by_unit = few.degrees(clusters.effective_clusters(sandwich, sample.cells, units))
            own[thin] = pooled_degrees(parts, np.column_stack([own, by_unit]))[thin]
            what = "periods" if is_time else f"clusters of {name!r}"
            raised.append(few.raised(prepared.spec.names, counts, thin, total, what))
            matrix = matrix + lacking
        if choice.leverage:
            degrees = np.minimum(degrees, own)
    is_uneven = found.df is not None and (degrees < found.df).any()
    return replace(
        found, matrix=matrix, degrees=degrees if is_uneven else None, raised=tuple(raised)
    )


def compute(sandwich: Sandwich, choice: Covariance, prepared: Prepared) -> CovarianceEstimate:
    found, sample = _as_chosen(sandwich, choice, prepared), prepared.sample
    found = _with_counts(found, sandwich, choice, prepared)
    may_be_indefinite = len(choice.groups) == 2 or choice.kernel == "uniform"
    if not may_be_indefinite or sandwiches.is_semidefinite(found.matrix):
        return found
    # The coefficients that rest on the fewest clusters are the likely cause, so they go last.
    groupings = list(groupings_in(sample, choice).values()) or [sample.units]
    support = [clusters.effective_clusters(sandwich, sample.cells, g) for g in groupings]
    one_way = [_clustered(sandwich, [g], choice.leverage, prepared).diagonal() for g in groupings]
    order = np.argsort(-np.min(support, axis=0), kind="stable")
    matrix = sandwiches.mended(found.matrix, np.max(one_way, axis=0), order)
    return replace(found, matrix=matrix, mended=True)


def notes_on(
    found: CovarianceEstimate, sandwich: Sandwich, choice: Covariance, prepared: Prepared
) -> Iterator[Note]:
    count = (found.df or 0) + 1
    least = FEW_ADJUSTED_CLUSTERS if choice.leverage else FEW_CLUSTERS
    if choice.kind == "cluster" and count < least:
        remedy = "Cluster on something finer" if choice.leverage else 'Use procedure="robust"'
        text = f"With only {count} clusters, the standard errors are unreliable. {remedy}."
        yield warning("few_clusters", text)
    if choice.kind == "hac-groupsum" and count < least:
        yield warning(
            "few_periods",
            f"With only {count} periods, Driscoll–Kraay standard errors are unreliable. Cluster "
            "by unit, and let factors take the dependence across units.",
        )
    if found.mended:
        yield warning(
            "indefinite_covariance",
            f"The covariance, {found.words}, had negative eigenvalues. Positive variances were "
            "kept, others replaced by one-way ones, and impossible covariances shrunk. Prefer "
            "clustering by unit alone.",
        )
    yield from found.raised
    sample, groups = prepared.sample, unit_clusters(prepared.sample, choice)
    # Weights seldom are inverse variances. Adjusted scores allow for a heavy unit themselves.
    is_plain = choice.leverage or choice.kind == "nonrobust"
    noise = 1.0 if is_plain or sample.weights is None else sample.grid(sample.weights)
    counts, total = clusters.effective_clusters(sandwich, None, groups, noise), groups.max() + 1
    what = "units" if total == len(groups) else "clusters"
    yield from few.notes_on(prepared.spec.names, counts, total, what)
