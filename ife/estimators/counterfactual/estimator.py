"""Treatment effects as the outcome less a counterfactual that is fitted on untreated cells."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ife import runtime
from ife.errors import DataError, OptionError
from ife.estimators.counterfactual.treated_panel import (
    LEAST_UNTREATED,
    CounterfactualOptions,
    MeanGaps,
    TreatedPanel,
    TreatmentCovType,
    TreatmentMethod,
    codes_of,
)
from ife.estimators.counting.cross_validation import Validation, choose_factors, choose_shrinkage
from ife.estimators.shared import unidentified
from ife.estimators.shared.covariances import CovarianceEstimate, read_covariance
from ife.estimators.shared.fit import Description, Estimator, Fit, Tick, no_tick
from ife.estimators.shared.note import Note, if_exact, limit, warning
from ife.estimators.shared.options import Covariance, read_penalty
from ife.estimators.shared.structure import Structure, build_structure
from ife.inference.absorption import Absorption
from ife.inference.bias import TERMS
from ife.inference.linearised import Linearised
from ife.inference.replicates import SIMULATED
from ife.inputs.arguments import MOST_REPEATS, flag, one_of, read_seed, refuse_unknown, whole_number
from ife.inputs.prepared import Prepared
from ife.inputs.treatment import OUTSIDE
from ife.panel.table import Table
from ife.solvers.counterfactual.untreated_fit import Imputation
from ife.solvers.least_squares.surface import imputed_ratio
from ife.solvers.problem import Array, Solution

# With fewer treated units than this, resampling them says too little about their errors.
FEW = 10
# The parametric bootstrap needs this many controls beyond each period's coefficients.
SPARE_CONTROLS = 3
# Imputation is in doubt where a treated cell's prediction has, on average, this many times the
# variance of an error.
LARGE_LEVERAGE = 4.0
# The parametric bootstrap is in doubt where the treated units' residuals are this much larger.
NOISIER = 1.5
# The notes on inference, which do not depend on the number of factors.
INFERENCE_CODES = ("few_treated", "few_controls")
# The user knows of rows that lack data; the other reasons come from the model.
EXPECTED = ("missing value", "missing lag or value", "infinite value", "zero weight")
NAMES = {"parametric": "parametric bootstrap", "placebo": "placebo bootstrap", "none": "none"}
IN_TABLES = {"ife": "IFECT", "synthetic": "synthetic", "matrix-completion": "completion"}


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


CounterfactualFit = Fit["CounterfactualEstimator", CounterfactualOptions, CounterfactualExtras]


def reopen(fit: CounterfactualFit) -> tuple[TreatedPanel, Imputation]:
    """A fit's sample and solution, ready for further draws."""
    panel, extras, rank = (
        TreatedPanel(fit.prepared, fit.options),
        fit.extras,
        fit.prepared.n_factors,
    )
    found = extras.params, extras.period_side, fit.final.penalty * panel.penalty_unit, True
    return panel, Imputation(panel.split(rank), panel.rule(rank), *found)


def for_few(panel: TreatedPanel) -> str:
    """The kind of inference for few treated units."""
    return "placebo" if panel.is_shrunk else "parametric"


def cannot_simulate(panel: TreatedPanel, kind: str) -> str:
    """Why the parametric bootstrap, or placebos, do not suit this panel; empty where they do."""
    if panel.options.covariance.groups:
        return "it takes units to be independent, and so has no clusters"
    if panel.is_shrunk and kind == "parametric":
        return 'the residuals of matrix completion understate its errors, unlike cov_type="placebo"'
    least = panel.prepared.n_factors + panel.problem.known_loadings.shape[1] + SPARE_CONTROLS
    least += int(panel.exposed.sum()) * (kind == "placebo")
    if panel.n_controls < least:
        return f"it needs at least {least} never-treated units, and there are {panel.n_controls}"
    return ""


def choose_inference(panel: TreatedPanel, kind: str) -> tuple[str, list[Note]]:
    """The kind of inference, with any warnings."""
    count, simulated = panel.n_treated_clusters, kind if kind in SIMULATED else for_few(panel)
    what = "cluster" if panel.options.covariance.groups else "unit"
    obstacle = cannot_simulate(panel, simulated)
    refusal = f'cov_type="{simulated}" cannot be used: {obstacle}.'
    if kind == "auto":
        kind = "bootstrap" if count >= FEW or obstacle else simulated
        if kind == "bootstrap" and count == 1:
            text = f"One treated {what} gives no standard errors, and {refusal}"
            return "none", [warning("few_treated", text)]
    if kind in SIMULATED:
        if obstacle:
            raise OptionError(f'{refusal} Leave cov_type at "auto".')
        few = f"With only {panel.n_controls} never-treated units, standard errors are unreliable."
        return kind, [warning("few_controls", few)] if panel.n_controls < FEW else []
    if kind == "none" or count >= FEW:
        return kind, []
    remedy = refusal if obstacle else f'Use cov_type="{simulated}".'
    if count == 1:
        raise OptionError(f"The {kind} cannot vary the errors of one treated {what}. {remedy}")
    text = f"With only {count} treated {what}s, the {kind} is unreliable. {remedy}"
    return kind, [warning("few_treated", text)]


def _few_controls(found: MeanGaps, kind: str) -> list[Note]:
    count = found.sizes[0]
    if kind not in ("bootstrap", "jackknife") or count >= min(FEW, found.clusters[0]):
        return []
    outcome = "is unreliable" if count > 1 else "gives no standard errors"
    text = (
        f"The treated periods have only about {count} untreated units or clusters, so the {kind} "
        f"{outcome}. Add controls, or leave out the periods that have fewest with subset=."
    )
    return [warning("few_controls", text)]


def failed_draws(found: MeanGaps) -> list[str]:
    message = (
        f"{found.failed} of {len(found.spread)} draws did not converge and are left out, so the "
        "standard errors may be too small. Keep the default penalty, or use fewer factors."
    )
    return [message] if found.failed else []


def _structure(panel: TreatedPanel, imputation: Imputation) -> Structure:
    split, rank, size = imputation.split, imputation.n_factors, len(panel.prepared.spec.names) - 1
    unit_side, period_side = imputation.fitted.unit_side[0].T, imputation.period_side.T
    combination = np.append(1.0, -imputation.params)
    extra = (
        np.tensordot(combination, split.by_unit, 1) + unit_side[:, rank:],
        np.tensordot(combination, split.by_period, 1) + period_side[:, rank:],
        float(imputation.params[size:].sum()),
    )
    weights = np.insert(combination[: 1 + size], 1, 0.0)
    return build_structure(
        panel.prepared, weights, unit_side[:, :rank], period_side[:, :rank], extra
    )


def _absorption(imputation: Imputation) -> Absorption:
    """What the factors leave of the covariates on the fitted cells."""
    split, rank = imputation.split, imputation.n_factors
    loadings = imputation.fitted.unit_side[0].T[split.sources, :rank]
    factors = imputation.period_side.T[split.periods, :rank]
    return Linearised(split.core, Solution(imputation.params, loadings, factors)).absorption


def _noise_ratio(panel: TreatedPanel, imputation: Imputation) -> float:
    """The treated units' residual standard deviation over the controls'."""
    squares = (imputation.gaps / panel.prepared.problem.row_scales[:, None]) ** 2
    variances, own = [], imputation.fitted.basis.shape[1] * (not panel.is_shrunk)
    for units in (panel.exposed, ~panel.exposed):
        cells = imputation.split.training[units]
        variances.append(squares[units][cells].sum() / max(cells.sum() - own * len(cells), 1))
    return float(np.sqrt(variances[0] / max(variances[1], 1e-300)))


def _doubts(
    panel: TreatedPanel, imputation: Imputation, extras: CounterfactualExtras, kind: str
) -> Iterator[Note]:
    chosen = extras.validation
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
    if kind in SIMULATED and (ratio := _noise_ratio(panel, imputation)) > NOISIER:
        yield warning(
            "noisy_treated",
            f"The treated units' residuals are {ratio:.1f} times as large as the controls', whose "
            f"errors the {NAMES[kind]} gives them. The standard errors may be too small.",
        )
    if chosen and chosen.name == "n_factors" and chosen.chosen == len(chosen.candidates) - 1:
        yield warning(
            "count_at_bound",
            f"factors(auto) chose its upper bound, {chosen.chosen}. See factor_sensitivity(), or "
            "raise max_factors.",
        )


def _words(panel: TreatedPanel, kind: str) -> str:
    over = next(iter(panel.options.covariance.groups), panel.prepared.spec.unit)
    words = NAMES.get(kind, f"{kind} by {over}")
    return words + f" ({panel.options.reps} draws)" * (kind not in ("jackknife", "none"))


def _settled(panel: TreatedPanel, tick: Tick) -> tuple[TreatedPanel, Validation | None]:
    """The panel that is fitted, with R or λ chosen where they were left open."""
    options, rank, chosen = panel.options, panel.prepared.spec.n_factors, None
    if options.method == "synthetic":
        _refuse_unless_synthetic(panel)
    if panel.is_shrunk:
        panel, rank = panel.imputable_part(0), 0
        if options.penalty is None:
            panel.checked_split(0)
            chosen = choose_shrinkage(panel, tick)
            options = replace(options, penalty=float(chosen.candidates[chosen.chosen]))
    elif isinstance(rank, str):
        # The units in the average are then the same, whichever R is chosen.
        if options.min_untreated is None:
            options = replace(options, min_untreated=LEAST_UNTREATED)
        panel = TreatedPanel(panel.prepared, options).imputable_part(0)
        panel.checked_split(0)
        chosen = choose_factors(panel, tick)
        rank = chosen.chosen
    return TreatedPanel(panel.prepared, options).imputable_part(rank), chosen


def _refuse_unless_synthetic(panel: TreatedPanel) -> None:
    sample = panel.sample
    if (reversed_rows := ~panel.treated & ~panel.before_treatment).any():
        unit = sample.unit_labels[sample.units[reversed_rows.argmax()]]
        raise DataError(
            f'method="synthetic" needs a treatment that stays on, but it ends for {unit}. Use '
            'method="ife".'
        )
    if panel.exposed.all():
        raise DataError(
            'method="synthetic" fits the factors on never-treated units, and there are none. Use '
            'method="ife", which also learns from units that are not yet treated.'
        )


class CounterfactualEstimator(Estimator):
    @classmethod
    def read_options(
        cls, prepared: Prepared, table: Table, *_: Any, **given: Any
    ) -> CounterfactualOptions:
        method = one_of("method", given["method"], TreatmentMethod)
        keywords, groups = given["cov_kwds"] or {}, {}
        if not isinstance(keywords, Mapping):
            raise OptionError('cov_kwds must be a dictionary, such as {"groups": "region"}.')
        refuse_unknown(keywords, ["groups"], "cov_kwds")
        if keywords:
            groups = read_covariance("cluster", keywords, prepared, table).groups
            if len(groups) > 1:
                raise OptionError("Whole units are resampled, so cluster on one variable only.")
        penalty, least = read_penalty(given["penalty"]), given["min_untreated"]
        if method == "matrix-completion" and penalty == 0:
            raise OptionError(
                'With penalty=0, matrix completion has no unique solution. Use "auto" or a '
                "positive λ."
            )
        # The other models' name for clustered inference.
        is_cluster = isinstance(given["cov_type"], str) and given["cov_type"] == "cluster"
        kind = one_of(
            "cov_type", "bootstrap" if is_cluster else given["cov_type"], TreatmentCovType
        )
        return CounterfactualOptions(
            covariance=Covariance(
                kind, {k: v for k, v in groups.items() if k != prepared.spec.unit}
            ),
            seed=read_seed(given["seed"]),
            progress=flag("progress", given["progress"]),
            spells=given["spells"],
            method=method,
            penalty=penalty,
            reps=whole_number("reps", given["reps"], 2, MOST_REPEATS),
            min_untreated=None if least is None else whole_number("min_untreated", least, 1),
            max_factors=whole_number("max_factors", given["max_factors"], 1),
            carryover=whole_number("carryover", given["carryover"]),
            maxiter=whole_number("maxiter", given["maxiter"], 1),
            n_jobs=runtime.read_jobs(given["n_jobs"]),
            use_t=flag("use_t", given["use_t"]),
        )

    @classmethod
    def fit(
        cls, prepared: Prepared, options: CounterfactualOptions, tick: Tick = no_tick
    ) -> CounterfactualFit:
        panel, chosen = _settled(TreatedPanel(prepared, options), tick)
        prepared, options, rank = panel.prepared, panel.options, panel.prepared.n_factors
        kind, cautions = choose_inference(panel, options.covariance.kind)
        imputation = Imputation.fit(panel.checked_split(rank), panel.rule(rank))
        events, event_times = codes_of(panel.event_times)
        groupings = [panel.treated - 1, events]
        found, others = panel.averages(imputation, panel.plan(imputation, kind), groupings)

        size, split, treated = (
            len(prepared.spec.names),
            imputation.split,
            panel.cells(panel.treated),
        )
        params = np.append(found.estimates[0], imputation.params)[:size]
        spread = np.column_stack([found.spread[:, 0], others])[:, :size]
        lost = {
            why: options.spells.treated[rows].sum() for why, rows in prepared.sample.dropped.items()
        }
        extras = CounterfactualExtras(
            imputation.period_side,
            imputation.params,
            event_times,
            found.take(slice(1, None)).compressed(),
            int(treated.any(axis=1).sum()),
            int(treated.sum()),
            panel.n_controls,
            {why: int(count) for why, count in lost.items() if count and why != OUTSIDE},
            np.nan if panel.is_shrunk else float(imputation.leverages()[treated].mean()),
            options.covariance.kind == "auto",
            chosen,
        )
        structure, ssr = _structure(panel, imputation), imputation.ssr
        covariance = spread.T @ spread
        absorbed: tuple[str, ...] = ()
        if rank and size > 1 and not panel.is_shrunk:
            absorption = _absorption(imputation)
            absorbed = unidentified.lost_terms(absorption, prepared.spec.names[1:])
            covariance[1:, 1:] = absorption.widened(
                covariance[1:, 1:], params[1:], prepared.facts.within_ss
            )
        solution = Solution(
            params,
            structure.loadings,
            structure.factors,
            imputation.converged,
            imputation.iterations,
            imputation.penalty / panel.penalty_unit,
            imputation.imputed_growth,
        )
        stopped = limit(
            f"The solver did not converge (maxiter={options.maxiter}). Raise maxiter, use fewer "
            "factors, or keep the default penalty."
        )
        return Fit(
            estimator=cls,
            options=replace(options, covariance=replace(options.covariance, kind=kind)),
            spec=prepared.spec,
            facts=replace(prepared.facts, df_resid=panel.residual_df(split.cells, rank)),
            sample=prepared,
            params=params,
            covariance=CovarianceEstimate(
                matrix=covariance, words=_words(panel, kind), df=max(int(found.degrees[0]), 1)
            ),
            uncorrected=solution,
            final=solution,
            bias_terms=np.zeros((size, len(TERMS))),
            structure=structure,
            ssr=ssr,
            extras=extras,
            imputed_ratio=imputed_ratio(split.training, structure.loadings, structure.factors),
            notes=(
                *([] if imputation.converged else [stopped]),
                *map(limit, failed_draws(found)),
                *_doubts(panel, imputation, extras, kind),
                *unidentified.warnings_of(absorbed, prepared.spec),
                *if_exact(ssr, prepared.facts.within_ss),
                *cautions,
                *_few_controls(found, kind),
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
        if options.method == "matrix-completion":
            how = f", chosen by {extras.validation.rule}" if extras.validation else ""
            remarks.append(
                f"The rank follows from λ = {fit.final.penalty:.4g}{how}, not from the formula. "
                "Shrinkage leaves part of the factors in the estimate."
            )
        elif (scores := extras.validation) and (best := scores.errors.argmin()) != scores.chosen:
            remarks.append(
                f"R = {best} predicts better than R = {scores.chosen}, but by under a standard "
                "error. Too few factors bias the effect: compare factor_sensitivity()."
            )
        if options.carryover:
            remarks.append(f"The first {options.carryover} periods after a spell are not fitted.")
        if (kind := options.covariance.kind) in SIMULATED:
            why = f", the default with under {FEW} treated units," * extras.is_default
            like = "errors" if kind == "parametric" else "loadings and errors"
            remarks.append(
                f"The {NAMES[kind]}{why} gives the treated units {like} like the controls'. Its "
                "intervals are for the effect on these very units."
            )
        return Description(
            "Treatment Effects by Counterfactual",
            {
                "Additive effects": fit.spec.effects_in_words,
                "Covariance": fit.covariance_words,
                "Method": options.method,
            },
            {
                "Factors (R)": f"{fit.n_factors}",
                "Treated units": f"{extras.n_treated_units}",
                "Treated rows": f"{extras.n_treated_cells}",
                "Never treated": f"{extras.n_controls}",
            },
            # A table's default rows must tell this column from a regression on the dummy.
            {
                "n_factors": f"{fit.n_factors}, {IN_TABLES[options.method]}",
                "method": options.method,
            },
            remarks,
        )
