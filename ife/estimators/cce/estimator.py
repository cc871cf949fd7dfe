"""Common correlated effects: cross-sectional averages stand in for the factors."""

from dataclasses import replace
from typing import Any

import numpy as np

from ife.errors import DataError, OptionError, listing
from ife.estimators.cce.doubts import (
    culprit,
    notes_on_averages,
    notes_on_composition,
    notes_on_units,
    too_short,
    unidentified,
    unstable_in_words,
)
from ife.estimators.cce.regressions import (
    COLLINEAR,
    CCEAverages,
    CCECovType,
    CCEExtras,
    CCEMethod,
    CCEOptions,
    average_terms,
    averaged,
    averages_of,
    default_lags,
    unusable_units,
    whole_and_halves,
    without,
)
from ife.estimators.shared import few_identify
from ife.estimators.shared.covariances import (
    FEW_CLUSTERS,
    SPELLINGS,
    CovarianceEstimate,
    refuse_long_bandwidth,
)
from ife.estimators.shared.fit import Description, Estimator, Fit, Tick, no_tick
from ife.estimators.shared.note import Note, if_exact, of_projection
from ife.estimators.shared.options import Covariance, Procedure, is_auto, is_default
from ife.estimators.shared.structure import Structure
from ife.inference import cce
from ife.inference.bias import TERMS
from ife.inference.cce import UnitRegressions
from ife.inference.effective import effective_count
from ife.inputs.arguments import flag, one_of, whole_number
from ife.inputs.prepared import Prepared
from ife.panel.table import Table
from ife.solvers.problem import Solution

CCEFit = Fit["CCEEstimator", CCEOptions, CCEExtras]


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
        return replace(fit, notes=(*fit.notes, *notes_on_composition(fit, net)))

    @classmethod
    def _fit(cls, prepared: Prepared, options: CCEOptions) -> CCEFit:
        spec = prepared.spec
        periods = np.isfinite(averages_of(prepared, options)[0].sum(axis=1))
        if not periods.any():
            raise too_short(prepared, options)
        parts = whole_and_halves(prepared, options, periods)
        unusable = unusable_units(parts, options)
        kept = ~np.any(list(unusable.values()), axis=0)
        if kept.sum() < 2:
            if (collinear := unusable.get(COLLINEAR, np.zeros_like(kept))).any():
                raise unidentified(spec, culprit(spec, parts, collinear))
            raise too_short(prepared, options)
        notes = list(notes_on_units(prepared, parts, unusable))
        parts = [part.take(kept) for part in parts]
        for part in parts:
            if np.isnan(part.pooled_inverse).any():
                raise unidentified(spec, spec.names[np.bincount(part.weakest()).argmax()])
        prepared = without(prepared, periods, unusable)
        notes += notes_on_averages(prepared, options)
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
