"""A fit in words and plain frames, for the report layer."""

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np
import pandas as pd

from ife.analysis.frames import coefficient_frame
from ife.analysis.notes import all_notes, remarks
from ife.errors import OptionError
from ife.estimators.shared.factor import FactorFit
from ife.estimators.shared.fit import AnyFit
from ife.inference.bias import TERMS
from ife.panel.period_terms import PeriodTerm
from ife.report import summary as summaries


def _term_frame(term: PeriodTerm, table: np.ndarray, periods: pd.Index) -> pd.DataFrame:
    """A group's rows are labelled (group, period), in the periods that observe it."""
    columns = ["effect", *(f"slope({name})" for name in term.slope_names)]
    if not term.by:
        return pd.DataFrame(table[:, 0], periods, columns)
    groups, times = np.nonzero(~np.isnan(table[:, :, 0].T))
    labels = [
        (*group, period) if len(term.by) > 1 else (group, period)
        for group, period in zip(term.labels[groups], periods[times], strict=True)
    ]
    return pd.DataFrame(table[times, groups], pd.Index(labels, tupleize_cols=False), columns)


def effects_frame(fit: AnyFit) -> pd.DataFrame:
    spec, facts, structure = fit.spec, fit.facts, fit.structure
    pieces = {}
    if spec.unit_effects:
        columns = ["effect", *(f"slope({name})" for name in spec.slopes)]
        pieces[spec.unit] = pd.DataFrame(structure.unit_effects, facts.unit_labels, columns)
    for term, table in zip(structure.terms, structure.tables, strict=True):
        pieces[term.name] = _term_frame(term, table, facts.calendar.labels)
    if spec.period_effects and not structure.terms:
        labels = facts.calendar.labels
        pieces[spec.time] = pd.DataFrame(structure.period_effects, labels, ["effect"])
    if spec.mean or not pieces:
        mean = pd.DataFrame({"effect": [structure.mean]}, ["mean"])
        pieces["mean"] = mean if spec.mean else mean.head(0)
    labelled = {name: piece.set_axis(piece.index.astype(object)) for name, piece in pieces.items()}
    return pd.concat(labelled, names=["dimension", "label"])


def by_factor(values: np.ndarray, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values.copy(), labels, [f"factor{r + 1}" for r in range(values.shape[1])])


def bias_frame(fit: FactorFit) -> pd.DataFrame:
    frame = pd.DataFrame(fit.bias_terms, fit.spec.names, list(TERMS))
    return frame if "serial" in fit.options.terms else frame.drop(columns="serial")


def dropped_rows(fit: AnyFit, index: pd.Index) -> pd.Series:
    reasons = np.full(len(index), "", dtype=object)
    for reason, rows in fit.prepared.sample.dropped.items():
        reasons[rows] = reason
    return pd.Series(reasons, index, name="reason")[reasons != ""]


def summary(
    fit: AnyFit,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    with_frames: bool,
) -> summaries.Summary | summaries.Summary2:
    spec, facts, own = fit.spec, fit.facts, fit.description
    if xname is not None and len(xname) != len(spec.names):
        raise OptionError(f"xname must give one name for each of {spec.names}.")
    settings = {
        "Dep. variable": yname or spec.outcome,
        "Unit": spec.unit,
        "Time": spec.time,
        "Time step": facts.calendar.step,
        **own.settings,
        "Converged": "yes" if fit.converged else "no",
    }
    sizes = {
        "Observations (n)": f"{facts.nobs}",
        "Units (N)": f"{facts.shape[0]}",
        "Periods (T)": f"{facts.shape[1]}",
        "Missing share": f"{facts.missing_share:.1%}",
        **own.statistics,
    }
    frame = coefficient_frame(fit, alpha).set_axis(list(xname or spec.names))
    names = ["Coef.", "Std.Err."] if with_frames else ["coef", "std err"]
    law = "t" if fit.options.use_t else "z"
    frame.columns = [*names, law, f"P>|{law}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    notes = remarks(fit) + [note.text for note in all_notes(fit)]
    return summaries.build(title or own.title, settings, sizes, frame, notes, with_frames)


def for_maketables(fit: AnyFit) -> SimpleNamespace:
    """maketables reads its plug-in members only on objects that do not look like statsmodels'."""
    spec, rows = fit.spec, fit.description.rows
    frame = coefficient_frame(fit, 0.05).rename_axis("Coefficient")
    statistics = {
        "N": fit.facts.nobs,
        "r2": rows.get("rsquared"),
        "r2_within": rows.get("rsquared_within"),
        "se_type": fit.covariance.words,
        "n_factors": fit.n_factors,
        "bandwidth": fit.bandwidth,
    }
    fixed = [spec.unit, *spec.effect_terms[1:]] if spec.unit_effects else spec.effect_terms
    return SimpleNamespace(
        __maketables_coef_table__=frame.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1),
        __maketables_stat__=statistics.get,
        __maketables_stat_labels__={"n_factors": "Factors", "bandwidth": "Bandwidth"},
        __maketables_depvar__=spec.outcome,
        __maketables_fixef_string__="+".join(fixed) or None,
    )
