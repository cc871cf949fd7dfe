"""A fit in words and plain frames, for the report layer."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import pandas as pd

from ife.analysis.effects import (
    NO_LONG_RUN,
    inference_frame,
    is_explosive,
    outcome_lags,
    persistence,
)
from ife.errors import OptionError
from ife.estimators.structure import Structure
from ife.inputs.prepared import Facts
from ife.inputs.specification import Specification
from ife.report import summary as summaries
from ife.solvers.newton import STILL_GROWING

if TYPE_CHECKING:
    from ife.models.results import PanelResults

# Where τ was not followed down, imputed cells this much larger than observed ones are suspect.
LARGE_IMPUTED = 3.0
# Where the kernel correction's tests over-reject in the simulations: at this persistence, at the
# lower one beside unit effects, and at any with at most this many periods per unit.
HIGH_PERSISTENCE = 0.8
HIGH_BESIDE_UNIT_EFFECTS = 0.5
FEW_PERIODS = 20


def effects_frame(spec: Specification, facts: Facts, structure: Structure) -> pd.DataFrame:
    pieces = {}
    if spec.unit_effects:
        columns = ["effect", *(f"slope({name})" for name in spec.slopes)]
        pieces[spec.unit] = pd.DataFrame(structure.unit_effects, facts.unit_labels, columns)
    if spec.period_effects:
        labels = facts.calendar.labels
        pieces[spec.time] = pd.DataFrame(structure.period_effects, labels, ["effect"])
    if spec.mean or not pieces:
        pieces["mean"] = pd.DataFrame({"effect": [structure.mean]}, ["mean"]).head(int(spec.mean))
    labelled = {name: piece.set_axis(piece.index.astype(object)) for name, piece in pieces.items()}
    return pd.concat(labelled, names=["dimension", "label"])


def corrections(results: "PanelResults") -> list[str]:
    """The bias terms that apply to this model, among those asked for."""
    spec, options = results._spec, results._options
    has_own = bool(results.n_factors or spec.unit_effects)
    applies = {
        "b1": has_own and bool(results.bandwidth or options.feedback == "implied"),
        "b2": bool(results.n_factors or (spec.family and spec.period_effects)),
        "b3": bool(results.n_factors or (spec.family and has_own)),
        "serial": bool(results.n_factors and results.bandwidth),
    }
    return [term for term in options.terms if applies[term] and spec.names]


def _risk_line(results: "PanelResults") -> list[str]:
    """Where the paper's defaults are known to over-reject, the options that do not."""
    spec, options = results._spec, results._options
    if spec.family or not spec.names:
        return []
    causes, remedies = [], []
    # Demeaning leaves a factor structure of the same rank only where each unit and each period
    # is averaged over the same cells with the same weights; an overall mean never does.
    is_distorted = results._facts.missing_share or results._facts.weighted_by_cell or spec.mean
    projected = options.additive == "project" and spec.has_effects and results.n_factors
    if projected and (is_distorted or spec.has_feedback):
        causes.append("projected effects")
        remedies.append('additive="joint"')
    is_kernel = options.feedback == "kernel" and "b1" in corrections(results)
    if is_kernel and outcome_lags(spec) and results.model._kind == "IFE":
        high = HIGH_BESIDE_UNIT_EFFECTS if spec.unit_effects else HIGH_PERSISTENCE
        is_high = persistence(spec, results.params) >= high
        if is_high or results._facts.nobs <= FEW_PERIODS * results._facts.shape[0]:
            causes.append("high persistence" if is_high else "a lagged outcome on a short panel")
            remedies.append('feedback="implied"')
    if not causes:
        return []
    return [
        f"Estimates can be biased, and tests over-reject, with {' and '.join(causes)}: "
        f"compare fit({', '.join(remedies)})."
    ]


def notes(results: "PanelResults") -> list[str]:
    spec, estimate = results._spec, results._estimate
    lines = []
    if results._facts.dropped:
        counts = "; ".join(f"{why}: {count:,}" for why, count in results._facts.dropped.items())
        lines.append(f"Rows left out. {counts[0].upper()}{counts[1:]}.")
    lines += spec.removals_in_words()
    if results._selection:
        lines.append(f"The number of factors was chosen by {results._selection}.")
    growth = estimate.uncorrected.imputed_growth
    if growth > STILL_GROWING or (growth == 1 and estimate.imputed_ratio > LARGE_IMPUTED):
        lines.append(
            "The factors are poorly pinned down on the missing cells, where the fitted factor "
            f"structure is {estimate.imputed_ratio:,.1f} times its size on observed cells. Do not "
            "rely on imputed values."
        )
    if is_explosive(spec, results.params):
        lines.append(NO_LONG_RUN)
    lines += [*estimate.limits, *estimate.warnings, *estimate.covariance_warnings]
    return [*lines, *results._own_notes(), *_risk_line(results)]


def _settings(results: "PanelResults", outcome: str) -> dict[str, str]:
    spec, options = results._spec, results._options
    method = options.method
    if options.completion == "soft-impute" and results.n_factors:
        method += f" (ν = {results.penalty:.4g})"
    is_implied = options.feedback == "implied"
    terms = [
        f"{term} (implied)" if is_implied and term == "b1" else term
        for term in corrections(results)
    ]
    joint = " (joint)" if options.additive == "joint" and spec.has_effects else ""
    return {
        "Dep. variable": outcome,
        "Unit": spec.unit,
        "Time": spec.time,
        "Time step": results._facts.calendar.step,
        "Additive effects": spec.effects_in_words + joint,
        "Bias corrections": ", ".join(terms) or "none",
        "Covariance": results._estimate.covariance_words
        + ", observed curvature" * (options.curvature == "observed")
        + ", weighted" * results._facts.weighted,
        "Method": method,
        "Converged": "yes" if results.converged else "no",
    }


def summary(
    results: "PanelResults",
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    with_frames: bool,
) -> Any:
    spec, facts = results._spec, results._facts
    if xname is not None and len(xname) != len(spec.names):
        raise OptionError(f"xname must give one name for each of {spec.names}.")
    sizes = {
        "Observations (n)": f"{facts.nobs}",
        "Units (N)": f"{results.n_units}",
        "Periods (T)": f"{results.n_periods}",
        "Missing share": f"{facts.missing_share:.1%}",
        "Factors (R)": f"{results.n_factors}",
        "Bandwidth": "none" if results._options.feedback == "implied" else f"{results.bandwidth}",
        "Df residuals": f"{facts.df_resid}",
    }
    frame = inference_frame(results.params, results.bse, list(xname or spec.names), alpha)
    names = ["Coef.", "Std.Err."] if with_frames else ["coef", "std err"]
    frame.columns = [*names, "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return summaries.build(
        title or results._title,
        _settings(results, yname or spec.outcome),
        sizes | results._fit_statistics(),
        frame,
        notes(results),
        with_frames,
    )


def for_maketables(results: "PanelResults") -> SimpleNamespace:
    """maketables reads its plug-in members only on objects that do not look like statsmodels'."""
    spec = results._spec
    columns = {"b": results.params, "se": results.bse, "t": results.tvalues, "p": results.pvalues}
    columns |= dict(zip(("ci95l", "ci95u"), results.conf_int().T, strict=True))
    statistics = {
        "N": results.nobs,
        "r2": getattr(results, "rsquared", None),
        "r2_within": getattr(results, "rsquared_within", None),
        "se_type": results._estimate.covariance_words,
        "n_factors": results.n_factors,
        "bandwidth": results.bandwidth,
    }
    fixed = [spec.unit] * spec.unit_effects + [spec.time] * spec.period_effects
    return SimpleNamespace(
        __maketables_coef_table__=pd.DataFrame(columns, pd.Index(spec.names, name="Coefficient")),
        __maketables_stat__=statistics.get,
        __maketables_stat_labels__={"n_factors": "Factors", "bandwidth": "Bandwidth"},
        __maketables_depvar__=spec.outcome,
        __maketables_fixef_string__="+".join(fixed) or None,
    )
