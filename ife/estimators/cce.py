"""Common correlated effects: cross-sectional averages stand in for the factors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ife.errors import DataError, OptionError, listing
from ife.estimators.shared import few_identify
from ife.estimators.shared.covariances import (
    FEW_CLUSTERS,
    SPELLINGS,
    CovarianceEstimate,
    refuse_long_bandwidth,
)
from ife.estimators.shared.fit import Description, Estimator, Fit, Tick, no_tick
from ife.estimators.shared.note import Note, if_exact, of_projection, warning
from ife.estimators.shared.options import Covariance, Options, Procedure, is_auto, is_default
from ife.estimators.shared.structure import Structure
from ife.inference import cce, dynamics
from ife.inference.bias import TERMS
from ife.inference.cce import UnitRegressions
from ife.inference.effective import effective_count
from ife.inputs.arguments import flag, one_of, whole_number
from ife.inputs.averages import AveragedSpecification
from ife.inputs.prepared import Prepared
from ife.inputs.specification import Column, Specification
from ife.panel.table import Table
from ife.solvers.problem import Array, Solution

CCEMethod = Literal["pooled", "mean-group"]
CCECovType = Literal["nonparametric", "cluster"]
CCEAverages = Literal["raw", "net"]

NO_AVERAGE = "missing lag of the averages"
SHORT = "unit with too few observations"
COLLINEAR = "unit with unidentified slopes"
# An average of fewer units than this is mostly their own errors.
FEW_UNITS = 5
# Leaving out over this share of the units gets a warning, and not only a note.
MANY_DROPPED = 0.1
# Plain and net averages get a note this many standard errors apart.
APART = 1.0


@dataclass(frozen=True, kw_only=True)
class CCEOptions(Options):
    method: str = "pooled"
    average_lags: int = 0
    jackknife: bool = False
    averages: str = "raw"

    @property
    def is_clustered(self) -> bool:
        return self.covariance.kind == "cluster"


@dataclass(frozen=True)
class CCEExtras:
    """Each unit's slopes and their errors, (N, K); NaN where a unit has none of its own."""

    unit_params: Array
    unit_errors: Array


CCEFit = Fit["CCEEstimator", CCEOptions, CCEExtras]


def averaged(spec: Specification) -> AveragedSpecification:
    assert isinstance(spec, AveragedSpecification)
    return spec


def default_lags(n_periods: int) -> int:
    """⌊T^⅓⌋, which floating point would get wrong at 64."""
    root = round(n_periods ** (1 / 3))
    return root - 1 if root**3 > n_periods else root


def average_terms(spec: Specification, lags: int) -> list[tuple[str, int]]:
    """The name and the lag of each average in the regressions.

    A lag or a difference is covered by the lags of its variable's average where those reach it, and
    is otherwise averaged as it stands.
    """
    if not lags:
        return [(name, 0) for name in (spec.outcome, *spec.names)]
    outcome = Column(spec.outcome, "", "exogenous", spec.outcome, parts=spec.columns[0].left)
    columns, known, terms = [outcome, *spec.columns], averaged(spec).averages.means, []
    levels = {c.source for c in columns if c.mix.keys() == {(c.source, c.order)}} & known.keys()
    for source in dict.fromkeys(column.source for column in columns):
        members = [column for column in columns if column.source == source]
        if all(name in levels for name, _ in members[0].mix):
            terms += [(source, lag) for lag in range(lags + 1) if source in levels]
            reaches = [[order for _, order in column.mix] for column in members]
        else:
            first = min(members, key=lambda column: column.order)
            base, start = (source, 0) if source in known else (first.name, first.order)
            terms += [(base, lag) for lag in range(lags + 1)]
            reaches = [[column.order - start] for column in members]
        for column, orders in zip(members, reaches, strict=True):
            if not 0 <= min(orders) <= max(orders) <= lags:
                terms.append((column.name, 0))
    return terms


def _averages(prepared: Prepared, options: CCEOptions) -> tuple[Array, Array]:
    """The means and their counts in the sample's periods, each (T, C)."""
    spec, calendar = averaged(prepared.spec), prepared.sample.calendar
    found = [
        spec.averages.at(name, lag, calendar, net=options.averages == "net")
        for name, lag in average_terms(spec, options.average_lags)
    ]
    means, counts = np.transpose(found, (1, 2, 0))
    return means, counts


def regressions(
    prepared: Prepared, options: CCEOptions, periods: Array | bool = True
) -> UnitRegressions:
    """Each unit's regression on the averages and the additive part, in the flagged periods."""
    sample = prepared.sample
    common = np.hstack([prepared.problem.known_factors[:, 1:], _averages(prepared, options)[0]])
    return UnitRegressions.of(sample.grid(sample.values), sample.mask & periods, common)


def unstable_units(fit: CCEFit) -> pd.Index:
    """The units whose own estimated dynamics do not die out."""
    lags = fit.spec.outcome_lags
    flags = [
        bool(lags) and np.isfinite(params).all() and not dynamics.is_stable(params, lags)
        for params in fit.extras.unit_params
    ]
    return fit.facts.unit_labels[np.array(flags, dtype=bool)]


def unstable_in_words(fit: CCEFit) -> str:
    """Empty unless such units enter a mean of long-run effects."""
    if fit.options.method != "mean-group" or not len(units := unstable_units(fit)):
        return ""
    return (
        f"The dynamics of {len(units):,} of {fit.facts.shape[0]:,} units are not stable "
        f"({listing(units)}). They have no long run, and can dominate the mean of the long-run "
        "effects: compare the row ratio_of_means of long_run()."
    )


def _parts(prepared: Prepared, options: CCEOptions, periods: Array) -> list[UnitRegressions]:
    """The regressions on the flagged periods; and for the jackknife, on each half of them."""
    whole = regressions(prepared, options, periods)
    if not options.jackknife:
        return [whole]
    # Units that have no regression at all must not move the middle.
    usable = ~np.any(list(_unusable([whole], options).values()), axis=0)
    positions = prepared.sample.calendar.positions
    spanned = positions[periods & prepared.sample.mask[usable].any(axis=0)]
    is_early = positions <= (spanned[0] + spanned[-1]) // 2 if len(spanned) else periods
    return [whole, *(regressions(prepared, options, periods & h) for h in (is_early, ~is_early))]


def _unusable(parts: list[UnitRegressions], options: CCEOptions) -> dict[str, Array]:
    """The units to leave out, by reason. Clustered errors need no unit's own slopes."""
    if options.is_clustered:
        return {SHORT: np.any([part.df <= 0 for part in parts], axis=0)}
    short = np.any([part.is_short for part in parts], axis=0)
    lacking = np.any([np.isnan(part.slopes).any(axis=1) for part in parts], axis=0)
    return {SHORT: short, COLLINEAR: lacking & ~short}


def _culprit(spec: Specification, parts: list[UnitRegressions], units: Array) -> str:
    """The regressor that most often keeps the flagged units from having slopes."""
    found = [p.weakest()[units & ~p.is_short & np.isnan(p.slopes[:, 0])] for p in parts]
    return spec.names[np.bincount(np.concatenate(found), minlength=1).argmax()]


def _unidentified(spec: Specification, name: str) -> DataError:
    return DataError(
        f"Within units, `{name}` is constant, or collinear with the averages and the other "
        "regressors, so CCE cannot tell its effect. A variable that varies by period only goes in "
        f"the additive part, `{spec.unit}[{name}]`. For a dummy that many units share or never "
        'switch, try cov_type="cluster" with the pooled method, or IFE.'
    )


def _too_short(prepared: Prepared, options: CCEOptions) -> DataError:
    spec, lags = prepared.spec, options.average_lags
    slopes = 0 if options.is_clustered else len(spec.names)
    needed = spec.n_unit_effects + len(average_terms(spec, lags)) + slopes + 1
    remedies = ["fewer regressors"]
    if lags:
        remedies.append("a lower average_lags")
    if options.jackknife:
        remedies.append("no jackknife")
    if slopes:
        remedies.append('the pooled method with cov_type="cluster"')
    where = " in each half" if options.jackknife else ""
    return DataError(
        f"CCE needs two units with at least {needed} periods{where}, "
        f"after average_lags={lags}; the longest has {prepared.sample.counts[0].max()} in all. "
        f"Use {', '.join(remedies)}, or IFE."
    )


def _without(prepared: Prepared, periods: Array, units: dict[str, Array]) -> Prepared:
    """Only the flagged periods, and none of the flagged units."""
    spec, sample = averaged(prepared.spec), prepared.sample
    labels, reasons = sample.unit_labels, np.full(sample.shape[0], "", dtype=object)
    for reason, flags in units.items():
        reasons[flags] = reason
    if periods.all() and not reasons.any():
        return prepared
    sample = sample.drop(~periods[sample.periods], NO_AVERAGE)
    for reason, flags in units.items():
        sample = sample.drop(sample.unit_labels.isin(labels[flags])[sample.units], reason)
    listed = [spec.dropped_units, pd.Series(reasons, labels)[reasons != ""]]
    dropped = pd.concat([part for part in listed if len(part)] or listed[:1])
    return Prepared(replace(spec, dropped_units=dropped), sample)


def _notes_on_averages(prepared: Prepared, options: CCEOptions) -> Iterator[Note]:
    """What is wrong with the averages themselves."""
    (means, counts), spec = _averages(prepared, options), prepared.spec
    if (thin := counts.min(axis=1) < FEW_UNITS).any():
        yield warning(
            "thin_averages",
            f"In {thin.sum():,} periods, such as {prepared.sample.calendar.labels[thin][0]}, an "
            f"average rests on under {FEW_UNITS} units, whose errors it absorbs. Leave such "
            "periods out with subset=.",
        )
    if means[:, 0].std() < 1e3 * cce.NEGLIGIBLE:
        yield warning(
            "constant_average",
            f"The average of `{spec.outcome}` is the same in every period, so it says nothing of "
            "the factors. Pass the data without removing period means.",
        )


def _notes_on_units(
    prepared: Prepared, parts: list[UnitRegressions], unusable: dict[str, Array]
) -> Iterator[Note]:
    labels = prepared.sample.unit_labels
    if COLLINEAR in unusable and (collinear := unusable[COLLINEAR]).any():
        yield warning(
            "collinear_units",
            f"{collinear.sum():,} of {len(labels):,} units are left out, because "
            f"`{_culprit(prepared.spec, parts, collinear)}` or another regressor is constant or "
            f"collinear within them: {listing(labels[collinear])}. The pooled method with "
            'cov_type="cluster" keeps them.',
        )
    if unusable[SHORT].mean() > MANY_DROPPED:
        yield warning(
            "short_units",
            f"{unusable[SHORT].sum():,} of {len(labels):,} units are left out, because they are "
            "too short for regressions of their own; see dropped_units. Fewer regressors and a "
            "lower average_lags keep more, and so does fitting without the jackknife.",
        )


def _notes_on_composition(raw: CCEFit, net: CCEFit) -> Iterator[Note]:
    if raw.spec.names != net.spec.names:
        return
    gaps = np.abs(raw.params - net.params) / np.maximum(np.minimum(raw.errors, net.errors), 1e-300)
    if gaps[at := gaps.argmax()] > APART:
        text = (
            "The plain averages move with which units are present, so the estimates depend on "
            f"the units' levels. Averages net of unit effects take {raw.spec.names[at]!r} from "
            f"{raw.params[at]:.3g} to {net.params[at]:.3g}, by {gaps[at]:.1f} standard errors. Use "
            'fit(procedure="robust").'
        )
        yield Note("raw_averages", text)


class CCEEstimator(Estimator):
    @classmethod
    def read_options(cls, prepared: Prepared, table: Table, **given: Any) -> CCEOptions:
        spec, average_lags = averaged(prepared.spec), given["average_lags"]
        cov_type, procedure = given["cov_type"], one_of("procedure", given["procedure"], Procedure)
        averages = given["averages"]
        if procedure == "robust" and is_default(averages):
            averages = "net"
        if is_auto(average_lags):
            average_lags = default_lags(spec.averages.n_periods) if spec.has_feedback else 0
        if SPELLINGS.get(str(cov_type).lower()) == "cluster":
            cov_type = "cluster"
        options = CCEOptions(
            use_t=flag("use_t", given["use_t"]),
            covariance=Covariance(one_of("cov_type", cov_type, CCECovType)),
            method=one_of("method", given["method"], CCEMethod),
            average_lags=whole_number("average_lags", average_lags),
            jackknife=flag("jackknife", given["jackknife"]),
            averages=one_of("averages", averages, CCEAverages),
        )
        if options.averages == "net" and spec.averages.net_means is None:
            raise OptionError("This model was saved without net averages. Build it again.")
        refuse_long_bandwidth("average_lags", options.average_lags, prepared)
        if options.is_clustered and options.method == "mean-group":
            raise OptionError(
                'cov_type="cluster" goes with method="pooled". The mean group\'s own covariance '
                "already allows any correlation within units, so leave cov_type out."
            )
        return options

    @classmethod
    def fit(cls, prepared: Prepared, options: CCEOptions, tick: Tick = no_tick) -> CCEFit:
        fit = cls._fit(prepared, options)
        if options.averages == "net" or not averaged(prepared.spec).averages.net_means:
            return fit
        try:
            net = cls._fit(prepared, replace(options, averages="net"))
        except DataError:
            return fit
        return replace(fit, notes=(*fit.notes, *_notes_on_composition(fit, net)))

    @classmethod
    def _fit(cls, prepared: Prepared, options: CCEOptions) -> CCEFit:
        spec = prepared.spec
        periods = np.isfinite(_averages(prepared, options)[0].sum(axis=1))
        if not periods.any():
            raise _too_short(prepared, options)
        parts = _parts(prepared, options, periods)
        unusable = _unusable(parts, options)
        kept = ~np.any(list(unusable.values()), axis=0)
        if kept.sum() < 2:
            if (collinear := unusable.get(COLLINEAR, np.zeros_like(kept))).any():
                raise _unidentified(spec, _culprit(spec, parts, collinear))
            raise _too_short(prepared, options)
        notes = list(_notes_on_units(prepared, parts, unusable))
        parts = [part.take(kept) for part in parts]
        for part in parts:
            if np.isnan(part.pooled_inverse).any():
                raise _unidentified(spec, spec.names[np.bincount(part.weakest()).argmax()])
        prepared = _without(prepared, periods, unusable)
        notes += _notes_on_averages(prepared, options)
        return cls._combined(prepared, options, parts, notes)

    @classmethod
    def _combined(
        cls,
        prepared: Prepared,
        options: CCEOptions,
        parts: list[UnitRegressions],
        notes: list[Note],
    ) -> CCEFit:
        whole, (n_units, n_periods) = parts[0], prepared.sample.shape
        if options.method == "pooled":
            found = [cce.pooled(part, options.is_clustered) for part in parts]
            slopes = found[0][0]
        else:
            found, slopes = [cce.mean_group(part.slopes) for part in parts], whole.slopes
        params, root = (cce.jackknifed(list(values)) for values in zip(*found, strict=True))
        ssr = float((whole.residuals(slopes) ** 2).sum())
        notes += if_exact(ssr, prepared.facts.within_ss)
        if n_units < FEW_CLUSTERS:
            few = f"With only {n_units} units, the standard errors are unreliable."
            notes.append(Note("few_clusters", few))
        if options.method == "pooled":
            inverse = whole.pooled_inverse
            counts = effective_count(np.einsum("ka,nab,bk->kn", inverse, whole.grams, inverse))
            remedy = 'Compare method="mean-group".'
            notes += few_identify.notes_on(prepared.spec.names, counts, n_units, "units", remedy)

        words = f"clustered by {prepared.spec.unit} ({n_units:,})"
        covariance = CovarianceEstimate(
            matrix=root.T @ root,
            words=words if options.is_clustered else options.covariance.kind,
            df=n_units - 1,
            allows_serial=True,
        )
        no_factors = np.empty((n_units, 0)), np.empty((n_periods, 0))
        return Fit(
            estimator=cls,
            options=options,
            spec=prepared.spec,
            facts=replace(prepared.facts, df_resid=int(whole.df.sum() - slopes.size)),
            sample=prepared,
            params=params,
            covariance=covariance,
            uncorrected=Solution(found[0][0], *no_factors),
            final=Solution(params, *no_factors),
            bias_terms=np.outer(params - found[0][0], np.eye(len(TERMS))[0]),
            structure=Structure(*no_factors, *no_factors, 0.0),
            ssr=ssr,
            extras=CCEExtras(cce.jackknifed([part.slopes for part in parts]), whole.errors()),
            notes=tuple(notes),
        )

    @classmethod
    def describe(cls, fit: CCEFit) -> Description:
        spec, options = averaged(fit.spec), fit.options
        names = list(dict.fromkeys(name for name, _ in average_terms(spec, options.average_lags)))
        remarks = [
            f"The averages of {listing(names, 8)} stand in for the factors. That takes at most "
            f"{len(names)} factors, and mean loadings of full rank."
        ]
        if options.averages == "net":
            remarks.append("They are net of the units' own effects.")
        if len(dropped := spec.dropped_units):
            remarks.append(f"Units left out: {listing(dropped.index)}; see dropped_units.")
        method = f"CCE {options.method}" + (", jackknife" if options.jackknife else "")
        return Description(
            title="Common Correlated Effects Regression",
            settings={
                "Additive effects": spec.effects_in_words,
                "Bias corrections": "half-panel jackknife" if options.jackknife else "none",
                "Covariance": fit.covariance.words,
                "Method": options.method,
            },
            statistics={
                "Lags of averages": f"{options.average_lags}",
                "Df residuals": f"{fit.facts.df_resid}",
            },
            # In a table, the row for R is where a reader looks for how the factors were treated.
            rows={"method": method, "n_factors": method},
            remarks=remarks,
        )

    @classmethod
    def doubts(cls, fit: CCEFit) -> list[Note]:
        notes = [of_projection(warns=False)] if fit.spec.is_projection else []
        if text := unstable_in_words(fit):
            notes.append(Note("unstable_units", text))
        if fit.spec.has_feedback and not fit.options.jackknife:
            text = "Lagged outcomes cause a bias of order 1/T: compare jackknife()."
            notes.append(Note("lag_bias", text))
        if fit.spec.has_feedback and fit.options.method == "pooled":
            text = (
                "With lagged outcomes, the pooled estimate is inconsistent where slopes differ by "
                'unit: compare method="mean-group".'
            )
            notes.append(Note("pooled_lags", text))
        return notes
