"""Treatment effects as the outcome less a counterfactual that is fitted on untreated cells."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ife import runtime
from ife.errors import OptionError
from ife.estimators.counterfactual.likelihood import Likelihood, Unsuited
from ife.estimators.counterfactual.methods import KINDS, MatrixCompletion, Method, Synthetic
from ife.estimators.counterfactual.treated_panel import (
    FEW,
    CounterfactualOptions,
    MeanGaps,
    codes_of,
)
from ife.estimators.counting.cross_validation import LARGE_LEVERAGE, Validation
from ife.estimators.shared import unidentified
from ife.estimators.shared.covariances import CovarianceEstimate, read_covariance
from ife.estimators.shared.fit import Description, Estimator, Fit, Tick, no_tick
from ife.estimators.shared.note import Note, count_at_bound, if_exact, limit, warning
from ife.estimators.shared.options import Covariance, Default, Procedure, is_choice, read_penalty
from ife.inference.bias import TERMS
from ife.inputs.arguments import MOST_REPEATS, flag, one_of, read_seed, refuse_unknown, whole_number
from ife.inputs.prepared import Prepared
from ife.inputs.treatment import OUTSIDE
from ife.panel.table import Table
from ife.solvers.counterfactual.forecasts import Blend
from ife.solvers.counterfactual.untreated_fit import Imputation
from ife.solvers.least_squares.surface import imputed_ratio
from ife.solvers.problem import Array, Solution

METHODS = {
    "ife": Method,
    "synthetic": Synthetic,
    "matrix-completion": MatrixCompletion,
    "likelihood": Likelihood,
}
# The notes on inference, which do not depend on the number of factors.
INFERENCE_CODES = ("few_treated", "few_controls")
# The user knows of rows that lack data; the other reasons come from the model.
EXPECTED = ("missing value", "missing lag or value", "infinite value", "zero weight")


@dataclass(frozen=True)
class CounterfactualExtras:
    """What only `IFECT` finds.

    Attributes:
        period_side: With `params`, all that is needed to impute again; see `Imputation`.
        params: β, with a constant last if the model has one.
        event_times: The labels of `by_event`, whose points before treatment are in sample.
        not_imputed: The treated rows that are in no average, by reason.
        leverage: The mean variance of a treated cell's prediction over that of an error.
        is_default: Whether the kind of inference was chosen by the number of treated units.
        anticipated: The mean gap on the rows that `anticipation` keeps out of the fit, if any.
        blend: The likelihood's models.
    """

    period_side: Array
    params: Array
    event_times: Array
    by_event: MeanGaps
    n_treated_units: int
    n_treated_cells: int
    n_controls: int
    not_imputed: dict[str, int]
    leverage: float
    is_default: bool
    validation: Validation | None = None
    anticipated: MeanGaps | None = None
    blend: Blend | None = None


CounterfactualFit = Fit["CounterfactualEstimator", CounterfactualOptions, CounterfactualExtras]


def panel_of(fit: CounterfactualFit) -> Method:
    return METHODS[fit.options.method](fit.prepared, fit.options)


def failed_draws(found: MeanGaps) -> list[Note]:
    message = (
        f"{found.failed} of {len(found.spread)} draws did not converge and are left out, so the "
        "standard errors may be too small. Keep the default penalty, or use fewer factors."
    )
    return [limit(message)] if found.failed else []


def _settled(
    prepared: Prepared, options: CounterfactualOptions, tick: Tick
) -> tuple[Method, Validation | None, list[Note]]:
    """Where the likelihood refuses, the robust procedure takes least squares and says so."""
    try:
        return *METHODS[options.method](prepared, options).settled(tick), []
    except Unsuited as refusal:
        if not options.is_robust:
            raise
        text = f'The robust procedure used method="ife", and not the likelihood: {refusal.why}.'
    if options.covariance.kind in (Likelihood.for_many.name, Likelihood.for_few.name):
        options = replace(options, covariance=replace(options.covariance, kind="auto"))
    panel = Method(prepared, replace(options, method="ife"))
    return *panel.settled(tick), [warning("likelihood_refused", text)]


def _extras(
    panel: Method, imputation: Imputation, found: MeanGaps, chosen: Validation | None
) -> CounterfactualExtras:
    treated, spells = panel.cells(panel.treated), panel.options.spells
    lost = {why: int(spells.treated[rows].sum()) for why, rows in panel.sample.dropped.items()}
    times = codes_of(panel.event_times)[1]
    anticipated = found.take(slice(1 + len(times), None))
    return CounterfactualExtras(
        period_side=imputation.period_side,
        params=imputation.params,
        event_times=times,
        by_event=found.take(slice(1, 1 + len(times))).compressed(),
        n_treated_units=int(treated.any(axis=1).sum()),
        n_treated_cells=int(treated.sum()),
        n_controls=panel.n_controls,
        not_imputed={why: count for why, count in lost.items() if count and why != OUTSIDE},
        leverage=imputation.leverage(treated),
        is_default=panel.options.covariance.kind == "auto",
        validation=chosen,
        anticipated=anticipated.compressed() if panel.anticipated.any() else None,
        blend=panel.blend(imputation),
    )


def _doubts(imputation: Imputation, extras: CounterfactualExtras) -> Iterator[Note]:
    if not imputation.converged:
        yield limit(
            f"The solver did not converge (maxiter={imputation.maxiter}). Raise maxiter, use fewer "
            "factors, or keep the default penalty."
        )
    if lost := {why: n for why, n in extras.not_imputed.items() if why not in EXPECTED}:
        counts = "; ".join(f"{why}: {count:,}" for why, count in lost.items())
        yield warning(
            "not_imputed",
            f"{sum(lost.values()):,} treated rows cannot be imputed ({counts}). The effect is "
            f"that on the other {extras.n_treated_cells:,}; see dropped_rows.",
        )
    if extras.leverage > LARGE_LEVERAGE:
        yield warning(
            "loose_counterfactual",
            "The counterfactual is poorly pinned down: a treated cell's prediction has on average "
            f"{extras.leverage:,.0f} times the variance of an error. Use fewer factors or trends, "
            "or a higher min_untreated.",
        )
    if (chosen := extras.validation) and chosen.is_cut:
        yield count_at_bound(
            "factors(auto)", chosen.chosen, chosen.chosen, "factor_sensitivity() and max_factors"
        )
    elif chosen and chosen.found > chosen.chosen:
        yield Note(
            "count_lowered",
            f"The untreated cells show R = {chosen.found}, but the treated units' untreated "
            f"periods cannot pin down more than {chosen.chosen}. The factors left out may bias the "
            "effect.",
        )


def _coefficients(
    panel: Method, imputation: Imputation, found: MeanGaps, slope_spread: Array
) -> tuple[Array, Array, tuple[str, ...]]:
    """The effect and β; their covariance; and the covariates that the factors absorb."""
    names, within_ss = panel.prepared.spec.names, panel.prepared.facts.within_ss
    params = np.append(found.estimates[0], imputation.params)[: len(names)]
    spread = np.column_stack([found.spread[:, 0], slope_spread])[:, : len(names)]
    covariance = spread.T @ spread
    if (absorption := panel.absorption(imputation)) is None:
        return params, covariance, ()
    covariance[1:, 1:] = absorption.widened(covariance[1:, 1:], params[1:], within_ss)
    return params, covariance, unidentified.lost_terms(absorption, names[1:])


def _anticipation_in_words(periods: int, found: MeanGaps | None) -> str:
    span = "period before a spell is" if periods == 1 else f"{periods} periods before a spell are"
    words = f"The last {span} neither fitted nor in the average effect."
    if found is None:
        return f"{words} No such row is seen."
    error = f" (standard error {found.errors[0]:.4g})" if np.isfinite(found.errors[0]) else ""
    return f"{words} The mean gap there is {found.estimates[0]:.4g}{error}."


class CounterfactualEstimator(Estimator):
    @classmethod
    def read_options(
        cls, prepared: Prepared, table: Table, *_: Any, **given: Any
    ) -> CounterfactualOptions:
        method = one_of("method", given["method"], METHODS)
        is_robust = one_of("procedure", given["procedure"], Procedure) == "robust"
        if is_robust := is_robust and isinstance(given["method"], Default):
            method = "likelihood"
        keywords, groups = given["cov_kwds"] or {}, {}
        if not isinstance(keywords, Mapping):
            raise OptionError('cov_kwds must be a dictionary, such as {"groups": "region"}.')
        refuse_unknown(keywords, ["groups"], "cov_kwds")
        if keywords:
            groups = read_covariance("cluster", keywords, prepared, table).groups
            if len(groups) > 1:
                raise OptionError("Whole units are resampled, so cluster on one variable only.")
        penalty, least = read_penalty(given["penalty"]), given["min_untreated"]
        if least is not None:
            least = whole_number("min_untreated", least, 1, MOST_REPEATS)
        if method == "matrix-completion" and penalty == 0:
            raise OptionError(
                'With penalty=0, matrix completion has no unique solution. Use "auto" or a '
                "positive λ."
            )
        # The other models' name for clustered inference.
        kind = given["cov_type"]
        if is_choice(kind, "cluster"):
            kind = METHODS[method].for_many.name
        groups = {name: codes for name, codes in groups.items() if name != prepared.spec.unit}
        return CounterfactualOptions(
            covariance=Covariance(one_of("cov_type", kind, ["auto", *KINDS]), groups),
            seed=read_seed(given["seed"]),
            progress=flag("progress", given["progress"]),
            spells=given["spells"],
            method=method,
            is_robust=is_robust,
            penalty=penalty,
            reps=whole_number("reps", given["reps"], 2, MOST_REPEATS),
            min_untreated=least,
            max_factors=whole_number("max_factors", given["max_factors"], 1),
            anticipation=whole_number("anticipation", given["anticipation"], 0, MOST_REPEATS),
            carryover=whole_number("carryover", given["carryover"], most=MOST_REPEATS),
            maxiter=whole_number("maxiter", given["maxiter"], 1),
            n_jobs=runtime.read_jobs(given["n_jobs"]),
            use_t=flag("use_t", given["use_t"]),
        )

    @classmethod
    def fit(
        cls, prepared: Prepared, options: CounterfactualOptions, tick: Tick = no_tick
    ) -> CounterfactualFit:
        panel, chosen, replaced = _settled(prepared, options, tick)
        prepared, options, rank = panel.prepared, panel.options, panel.prepared.n_factors
        kind, cautions = panel.choose_inference(options.covariance.kind)
        imputation = panel.impute(split := panel.checked_split(rank))
        inference, events = kind(panel, imputation), codes_of(panel.event_times)[0]
        groupings = [panel.treated - 1, events, panel.anticipated - 1]
        found, slope_spread = inference.averages(imputation, groupings)
        params, covariance, absorbed = _coefficients(panel, imputation, found, slope_spread)
        structure, extras = panel.structure(imputation), _extras(panel, imputation, found, chosen)

        words = kind.words.format(over=panel.cluster_name, reps=options.reps)
        df = max(int(found.degrees[0]), 1)
        solution = Solution(
            params=params,
            loadings=structure.loadings,
            factors=structure.factors,
            converged=imputation.converged,
            iterations=imputation.iterations,
            penalty=imputation.penalty / panel.penalty_unit,
            imputed_growth=imputation.imputed_growth,
        )
        return Fit(
            estimator=cls,
            options=replace(options, covariance=replace(options.covariance, kind=kind.name)),
            spec=prepared.spec,
            facts=replace(prepared.facts, df_resid=panel.residual_df(split.cells, rank)),
            sample=prepared,
            params=params,
            covariance=CovarianceEstimate(matrix=covariance, words=words, df=df),
            uncorrected=solution,
            final=solution,
            bias_terms=np.zeros((len(params), len(TERMS))),
            structure=structure,
            ssr=imputation.ssr,
            extras=extras,
            imputed_ratio=imputed_ratio(split.training, structure.loadings, structure.factors),
            notes=(
                *replaced,
                *_doubts(imputation, extras),
                *failed_draws(found),
                *unidentified.warnings_of(absorbed, prepared.spec),
                *if_exact(imputation.ssr, prepared.facts.within_ss),
                *cautions,
                *inference.doubts(imputation, found),
                *panel.doubts(imputation, inference),
            ),
            unidentified=absorbed,
            selection=chosen.rule if chosen and chosen.name == "n_factors" else "",
        )

    @classmethod
    def describe(cls, fit: CounterfactualFit) -> Description:
        extras, options, name = fit.extras, fit.options, fit.spec.names[0]
        remarks = [f"{name} is the average effect on the treated, over their treated rows."]
        if lost := sum(n for why, n in extras.not_imputed.items() if why in EXPECTED):
            remarks.append(f"{lost:,} treated rows lack data or weight; see not_imputed.")
        if options.is_robust:
            remarks.append(f'The robust procedure chose method="{options.method}".')
        remarks += (method := METHODS[options.method]).remarks(fit)
        if options.carryover:
            remarks.append(f"The first {options.carryover} periods after a spell are not fitted.")
        if options.anticipation:
            remarks.append(_anticipation_in_words(options.anticipation, extras.anticipated))
        is_for_few = extras.is_default and extras.n_treated_units < FEW
        return Description(
            title="Treatment Effects by Counterfactual",
            settings={
                "Additive effects": fit.spec.effects_in_words,
                "Covariance": fit.covariance_words,
                "Method": options.method,
            },
            statistics={
                "Factors (R)": f"{fit.n_factors}",
                "Treated units": f"{extras.n_treated_units}",
                "Treated rows": f"{extras.n_treated_cells}",
                "Never treated": f"{extras.n_controls}",
                **method.statistics(fit),
            },
            # A table's default rows must tell this column from a regression on the dummy.
            rows={"n_factors": f"{fit.n_factors}, {method.in_tables}", "method": options.method},
            remarks=remarks + KINDS[options.covariance.kind].remarks(is_for_few),
        )
