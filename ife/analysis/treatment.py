"""Effects by group, checks on withheld cells, and the effect for each R."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife import runtime
from ife.analysis.frames import check_alpha, inference_frame
from ife.analysis.sensitivity import tabulate
from ife.errors import DataError, OptionError, suggest, warn
from ife.estimators.counterfactual import estimator
from ife.estimators.counterfactual.estimator import CounterfactualFit, panel_of
from ife.estimators.counterfactual.inference import FEW_EQUAL, Inference
from ife.estimators.counterfactual.methods import KINDS, Method
from ife.estimators.counterfactual.treated_panel import FEW, MeanGaps, codes_of
from ife.estimators.counting.cross_validation import most_factors
from ife.inference import delta
from ife.inputs.arguments import MOST_REPEATS, one_of, whole_number, whole_numbers
from ife.inputs.prepared import Prepared
from ife.inputs.treatment import OUTSIDE, Spells
from ife.panel.calendar import factorize
from ife.panel.table import Table
from ife.report.sensitivity import Sensitivity
from ife.report.treatment import STATUSES, WithheldTest
from ife.solvers.counterfactual.untreated_fit import Imputation
from ife.solvers.problem import Array

# Liu, Wang and Xu's margins of equivalence: for a mean, in residual standard deviations; and for
# the joint test, as its noncentrality per unit.
MARGIN, JOINT_MARGIN = 0.36, 0.5


@contextlib.contextmanager
def reopened(fit: CounterfactualFit) -> Iterator[tuple[Method, Imputation, type[Inference]]]:
    """A fit's sample, solution and kind of inference, ready for further draws."""
    with runtime.blas_threads(fit.prepared.sample.mask.size):
        panel = panel_of(fit)
        yield panel, panel.reopened(fit), KINDS[fit.options.covariance.kind]


def gaps_frame(found: MeanGaps, index: pd.Index, alpha: float) -> pd.DataFrame:
    """Each row has its own degrees of freedom, since some may rest on a few units."""
    frame = inference_frame(found.estimates, found.errors, index, alpha, found.df)
    return frame.assign(count=found.counts, units=found.clusters)


def warned(found: MeanGaps) -> MeanGaps:
    for note in estimator.failed_draws(found):
        note.warn()
    return found


def withholding(
    panel: Method, withheld: Array, near: Imputation | None = None
) -> Imputation | None:
    """The fit without these rows, which may set out from `near`; None if it imputes none."""
    rank = panel.prepared.n_factors
    split = panel.split(rank, withheld)
    can_impute = split.imputable.take(panel.sample.cells)[withheld].any()
    if not (can_impute and panel.carries(rank, split.training)) or panel.unidentified(split):
        return None
    imputation = panel.impute(split) if near is None else panel.impute_near(near, split)
    if not imputation.converged:
        warn("A fit without the withheld cells did not converge.", ConvergenceWarning)
    return imputation


def _groups(fit: CounterfactualFit, column: Any, table: Table) -> tuple[Array, pd.Index]:
    """A code for each row of the sample, −1 for none; and the labels."""
    spec, sample, spells = fit.spec, fit.prepared.sample, fit.options.spells
    units = sample.units, sample.unit_labels
    periods = sample.periods, sample.calendar.labels.rename(spec.time)
    if isinstance(column, str):
        if column in (spec.unit, spec.time):
            return units if column == spec.unit else periods
        if column == "event_time" and column not in table:
            spells.calendar.require("Event time")
            codes, times = codes_of(spells.event_times()[sample.rows])
            return codes, pd.Index(times, name=column)
        if column not in table:
            cohorts = spells.cohorts()[sample.rows], spells.calendar.labels.rename("cohort")
            own = {"cohort": cohorts, "unit": units, "period": periods, "time": periods}
            if column not in own:
                raise OptionError(
                    f"There is no column {column!r} to group by; after loading, pass its values. "
                    f"{suggest(column, [*table, *own, 'event_time'])}"
                )
            return own[column]
    codes, labels = factorize(table.resolve(column, "column"))
    name = column if isinstance(column, str) else getattr(column, "name", None)
    return codes[sample.rows], labels.rename(name)


def _treated_groups(
    fit: CounterfactualFit, columns: Any, table: Table, treated: Array
) -> tuple[Array, pd.Index]:
    """A code for each treated row, and −1 for the others; and the labels that occur."""
    are_names = isinstance(columns, list | tuple) and 0 < len(columns) != table.n_rows
    are_names = are_names and all(isinstance(column, str) for column in columns)
    groupings = [_groups(fit, column, table) for column in (columns if are_names else [columns])]
    # Rows without a label form a group of their own, which comes last.
    keys = np.array([codes[treated] % (len(labels) + 1) for codes, labels in groupings])
    used, inverse = np.unique(keys, axis=1, return_inverse=True)
    levels = []
    for positions, (_, labels) in zip(used, groupings, strict=True):
        if positions.max() == len(labels):
            labels = pd.Index([*labels, None], dtype=object, name=labels.name)
        levels.append(labels[positions])
    codes = np.full(len(treated), -1)
    codes[treated] = inverse.ravel()
    return codes, pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def att_by(
    fit: CounterfactualFit, column: Any, table: Table, alpha: float, cov_type: Any
) -> pd.DataFrame:
    check_alpha(alpha)
    with reopened(fit) as (panel, whole, kind):
        codes, labels = _treated_groups(fit, column, table, panel.treated)
        pairs = np.unique((panel.clusters[panel.sample.units] * len(labels) + codes)[panel.treated])
        if cov_type is not None:
            kind, cautions = panel.choose_inference(one_of("cov_type", cov_type, ["auto", *KINDS]))
            for caution in cautions:
                caution.warn()
        elif len(pairs) == len(labels) and kind.resamples and not panel.obstacle(panel.for_few):
            kind = panel.for_few
        frame = gaps_frame(warned(kind(panel, whole).averages(whole, [codes])[0]), labels, alpha)
    frame.attrs["cov_type"] = kind.name
    return frame


def _margin(panel: Method, imputation: Imputation) -> float:
    """From the residuals of the fit without factors, on the same cells."""
    plain = Imputation.fit(imputation.split, 0)
    variance = plain.ssr / plain.split.mean_weight / panel.residual_df(plain.split.cells, 0)
    return MARGIN * float(np.sqrt(variance))


def _joint(found: MeanGaps) -> tuple[float, float, float]:
    """Hotelling's F, its p-value, and that of its equivalence form."""
    if not (usable := found.errors > 0).any():
        return np.nan, np.nan, np.nan
    found = found.take(usable)
    wald, rank = delta.wald(found.estimates, found.spread.T @ found.spread)
    size, most_units = found.degrees.max() + 1, found.clusters.max()
    if size <= rank:
        return np.nan, np.nan, np.nan
    statistic = wald * (size - rank) / ((size - 1) * rank)
    lower = stats.ncf.cdf(statistic, rank, size - rank, JOINT_MARGIN * most_units)
    return statistic, float(stats.f.sf(statistic, rank, size - rank)), float(lower)


def withheld_test(
    fit: CounterfactualFit, periods: Any, after_exit: bool, margin: Any, alpha: float
) -> WithheldTest:
    """Withhold the last periods before each spell, or the first after it, and impute them."""
    periods = whole_number("periods", periods, 1, MOST_REPEATS)
    check_alpha(alpha)
    if not (margin is None or (isinstance(margin, int | float | np.number) and margin > 0)):
        raise OptionError(f"margin={margin!r} must be a positive number, in the outcome's units.")
    fit.options.spells.calendar.require("Event time")
    with reopened(fit) as (panel, whole, kind):
        times, first = panel.event_times, -periods - fit.options.anticipation
        if after_exit:
            times = fit.options.spells.event_times(from_exit=True)[panel.sample.rows]
            first = fit.options.carryover
        rows = (first <= times) & (times < first + periods) & panel.untreated
        if not rows.any():
            raise DataError(
                "No unit is seen after its treatment ends, so there is no carry-over to test."
                if after_exit
                else "No unit is seen just before its treatment, so there is no pre-trend to test."
            )
        if not (imputation := withholding(panel, rows)):
            raise DataError(
                f"Without these {periods} periods, too few untreated ones are left to impute them. "
                "Withhold fewer periods, or fit with a lower min_untreated."
            )
        kept = rows & imputation.split.imputable.take(panel.sample.cells)
        codes, labels = codes_of(np.where(kept, times, np.nan))
        found = kind(panel, whole).averages(imputation, [kept - 1, codes])[0]
        margin = float(margin or _margin(panel, imputation))

    estimate, error, n_units = found.estimates[0], warned(found).errors[0], int(found.clusters[0])
    notes = [f"Standard errors: {fit.covariance.words}."]
    if lost := int((rows & ~kept).sum()):
        notes.append(f"{lost:,} further rows cannot be imputed once they are withheld.")
    if kind.resamples and (n_units < FEW or found.sizes[0] < FEW_EQUAL):
        count = n_units if n_units < FEW else f"about {found.sizes[0]:.0f} equal"
        few = f"With only {count} units or clusters, the {kind.name} is unreliable for this test."
        notes.append(few)
        warn(few)
    by_time = found.take(slice(1, None))
    index = pd.Index(labels, name="exit_time" if after_exit else "event_time")
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic, distance = estimate / error, (margin - abs(estimate)) / error
    joint = _joint(by_time)
    return WithheldTest(
        title="Carry-over test" if after_exit else "Pre-trend test",
        estimate=float(estimate),
        std_err=float(error),
        statistic=float(statistic),
        pvalue=float(2 * stats.t.sf(abs(statistic), found.df[0])),
        margin=margin,
        equivalence_pvalue=float(stats.t.sf(distance, found.df[0])),
        joint_statistic=joint[0],
        joint_pvalue=joint[1],
        joint_equivalence_pvalue=joint[2],
        frame=gaps_frame(by_time, index, alpha),
        notes=notes,
    )


def by_factors(fit: CounterfactualFit, values: Iterable[int] | None) -> Sensitivity:
    options, chosen, panel = fit.options, fit.extras.validation, panel_of(fit)
    if not panel.counts_factors:
        raise OptionError(
            "Matrix completion has no number of factors to vary. See cross_validation, or fit "
            "with other values of penalty."
        )
    if fit.extras.is_default:
        options = replace(options, covariance=replace(options.covariance, kind="auto"))
    if values is None and fit.extras.blend and options.is_averaged:
        values = range(len(fit.extras.blend.weights))
    if values is None:
        bound = most_factors(panel)
        values = chosen.candidates if chosen else range(max(bound, fit.n_factors) + 1)
    counts = whole_numbers("n_factors", values)
    common = panel.imputable_part(max(counts))
    shared = [note for note in fit.notes if note.code in estimator.INFERENCE_CODES]
    notes = [
        f"All fits use the {common.sample.size:,} observations that carry R = {max(counts)}, of "
        f"which {common.treated.sum():,} are treated."
    ]
    if fit.selection:
        notes.append(f"R = {fit.n_factors} was chosen by {fit.selection}.")

    def refit(count: int) -> CounterfactualFit:
        own = fit.estimator.fit(common.prepared.with_factors(count), options)
        fresh = (note for note in own.notes if note not in shared and note.code != "not_imputed")
        return replace(own, notes=tuple(fresh))

    notes += [note.text for note in shared]
    return tabulate(fit, common.prepared.spec, "n_factors", counts, refit, notes)


def anticipation_frame(fit: CounterfactualFit, alpha: float) -> pd.DataFrame:
    if (found := fit.extras.anticipated) is None:
        raise OptionError(
            "No row was kept out of the fit before its spell. Fit with anticipation=k, or see "
            "pretrend_test()."
        )
    return gaps_frame(found, pd.Index(["anticipation"]), alpha)


def validation_frame(fit: CounterfactualFit) -> pd.DataFrame | None:
    if (blend := fit.extras.blend) and fit.options.is_averaged:
        counts = pd.RangeIndex(len(blend.weights), name="n_factors")
        columns = {"mspe": blend.errors, "weight": blend.weights, "chosen": counts == fit.n_factors}
        return pd.DataFrame(columns, counts)
    if (found := fit.extras.validation) is None:
        return None
    is_chosen = np.arange(len(found.errors)) == found.chosen
    columns = {"mspe": found.errors, "std_err": found.spreads, "chosen": is_chosen}
    return pd.DataFrame(columns, pd.Index(found.candidates, name=found.name))


def untreated(fit: CounterfactualFit) -> CounterfactualFit:
    """The fit as a model of the outcome without treatment."""
    spec = replace(fit.spec, n_factors=fit.n_factors)
    return replace(fit, spec=spec, params=np.append(0.0, fit.params[1:]))


def counterfactuals(fit: CounterfactualFit) -> Array:
    """The outcome without treatment, on the rows that were used."""
    with reopened(fit) as (panel, whole, _):
        return panel.sample.values[0] - whole.gaps.take(panel.sample.cells)


def statuses(spells: Spells, prepared: Prepared) -> pd.DataFrame:
    """Units by periods, as positions in `STATUSES`."""
    is_used, known = np.isin(np.arange(len(spells.units)), prepared.sample.rows), spells.units >= 0
    known[prepared.sample.dropped.get(OUTSIDE, [])] = False
    grid = np.full((len(spells.unit_labels), len(spells.calendar.labels)), len(STATUSES) - 1)
    grid[spells.units[known], spells.periods[known]] = (spells.treated + 2 * ~is_used)[known]
    frame = pd.DataFrame(
        grid, spells.unit_labels, spells.calendar.labels.rename(prepared.spec.time)
    )
    seen = grid < len(STATUSES) - 1
    return frame.loc[seen.any(axis=1), seen.any(axis=0)]
