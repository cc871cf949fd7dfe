"""`ife.table`: from fits and quoted figures to the frames of a side-by-side table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ife.analysis import effects
from ife.analysis.hypotheses import find_name
from ife.errors import OptionError, suggest
from ife.inputs.arguments import whole_number
from ife.models.results import PanelResults
from ife.report.comparison import ResultsTable, TableColumn
from ife.report.layout import number

STARS = (0.1, 0.05, 0.01)
DEFAULT_STATS = ("effects", "n_factors", "bandwidth", "n_units", "n_periods", "nobs")
STAT_LABELS = {
    "n_factors": "Factors (R)",
    "bandwidth": "Bandwidth",
    "n_units": "Units (N)",
    "n_periods": "Periods (T)",
    "nobs": "Observations",
    "rsquared": "R² (overall)",
    "rsquared_within": "R² (within)",
    "covariance": "Covariance",
    "method": "Method",
    "effects": "Effects",
}


def _from_fit(fit: PanelResults, long_runs: list[str], alpha: float, digits: int) -> TableColumn:
    spec = fit._spec
    figures = [effects.inference_frame(fit.params, fit.bse, spec.names, alpha)]
    for name in long_runs:
        if name in spec.names or spec.lags_of(name):
            rows = ["persistence"] * bool(effects.outcome_lags(spec)) + ["long_run"]
            frame = fit.long_run(name, alpha).loc[rows]
            figures.append(frame.rename({"long_run": f"long_run({name})"}))
    facts = {
        key: number(getattr(fit, key), digits)
        for key in STAT_LABELS
        if hasattr(type(fit), key) or key in vars(fit)
    }
    facts |= {"effects": spec.effects_in_words, "covariance": fit._estimate.covariance_words}
    if fit._options.feedback == "implied":
        facts["bandwidth"] = "implied"
    joined = pd.concat(figures)
    return TableColumn(joined[~joined.index.duplicated()], facts)


def _from_quoted(quoted: Mapping[str, Any], alpha: float, digits: int) -> TableColumn:
    figures = {name: np.ravel(value) for name, value in quoted.items() if name not in STAT_LABELS}
    if not all(len(pair) in (1, 2) and pair.dtype.kind in "iuf" for pair in figures.values()):
        raise OptionError(
            'A quoted figure is a number, or an estimate and its error: {"D": (0.9, 0.4)}.'
        )
    pairs = np.reshape([np.append(pair, np.nan)[:2] for pair in figures.values()], (-1, 2))
    facts = {key: number(value, digits) for key, value in quoted.items() if key in STAT_LABELS}
    return TableColumn(
        effects.inference_frame(pairs[:, 0], pairs[:, 1], list(figures), alpha), facts
    )


def _one_per_column(option: str, values: Any, count: int) -> list[str]:
    """A list as it is; a dictionary as each name repeated by its span."""
    if isinstance(values, Mapping):
        values = [name for name, span in values.items() for _ in range(whole_number(option, span))]
    if isinstance(values, str) or len(values) != count:
        raise OptionError(f"`{option}` must cover the table's {count} columns, one name for each.")
    return [str(value or "") for value in values]


def _notes(
    fits: list[PanelResults], levels: Sequence[float], intervals: bool, alpha: float
) -> list[str]:
    notes = [f"{100 * (1 - alpha):g}% confidence intervals in brackets."] if intervals else []
    notes = notes or ["Standard errors in parentheses."]
    if levels:
        notes[0] += " " + ", ".join(f"{'*' * at} p < {p:g}" for at, p in enumerate(levels, 1)) + "."
    if failures := sum(not fit.converged for fit in fits):
        notes.append(f"{failures} of the fits stopped at a step limit; see their summaries.")
    return notes


def table(
    results: Any,
    *,
    columns: Sequence[str] | None = None,
    groups: Mapping[str, int] | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    order: Sequence[str] | None = None,
    keep: Sequence[str] | None = None,
    long_run: str | Sequence[str] = (),
    stats: Sequence[str] = DEFAULT_STATS,
    digits: int = 3,
    stars: bool | Sequence[float] = True,
    intervals: bool = False,
    alpha: float = 0.05,
    title: str = "",
    notes: str | Sequence[str] = (),
) -> ResultsTable:
    """Put fits side by side. The result has `to_latex()` and `to_html()`, and prints as text.

    Args:
        results: A list of columns, or a dictionary of such lists, one for each panel. A column is
            a fit, None, or quoted figures such as `{"D": (0.96, 0.48), "nobs": 6615}`.
        columns: The columns' headings; by default (1), (2), …
        groups: Headings over the columns: one for each, or `{heading: number of columns}`.
        labels: What to print for a row's name.
        order: The rows to put first.
        keep: The only coefficients to show, in this order.
        long_run: The regressors whose long-run effect gets a row, `long_run(name)`, after a row
            `persistence`.
        stats: The rows at the bottom: "effects", "n_factors", "bandwidth", "n_units", "n_periods",
            "nobs", "rsquared", "rsquared_within", "covariance" and "method".
        digits: The decimals.
        stars: The p-values under which one more star is set; True is 0.1, 0.05 and 0.01.
        intervals: Show confidence intervals in place of standard errors.
        alpha: One less the intervals' level.
        title: The caption.
        notes: Further lines under the table.
    """
    listed = results if isinstance(results, Mapping) else {"": results}
    if isinstance(results, Mapping) and all(hasattr(item, "params") for item in results.values()):
        listed, columns = {"": list(results.values())}, columns or list(results)
    long_runs = [long_run] if isinstance(long_run, str) else list(long_run)
    fits: list[PanelResults] = []

    def as_column(item: Any) -> TableColumn | None:
        item = getattr(item, "_results", item)
        if isinstance(item, PanelResults):
            fits.append(item)
            return _from_fit(item, long_runs, alpha, whole_number("digits", digits))
        if item is None or isinstance(item, Mapping):
            return None if item is None else _from_quoted(item, alpha, digits)
        raise OptionError(
            f"ife.table takes fits of this package and quoted figures, not {type(item).__name__}. "
            "Call fit() first, or quote it as {name: (estimate, standard error)}."
        )

    panels = {
        str(name): [
            as_column(item) for item in (items if isinstance(items, list | tuple) else [items])
        ]
        for name, items in listed.items()
    }
    widths = {len(panel) for panel in panels.values()}
    if len(widths) != 1 or 0 in widths:
        raise OptionError("Every panel needs the same number of columns; use None for a gap.")
    width = widths.pop()

    found = [n for panel in panels.values() for c in panel if c for n in c.figures.index]
    derived = ["persistence", *(f"long_run({name})" for name in long_runs)]
    for name, row in zip(long_runs, derived[1:], strict=True):
        if row not in found:
            raise OptionError(f"No fit has the regressor {name!r}. {suggest(name, found)}")
    names = list(dict.fromkeys(found))

    def exact(wanted: Sequence[str]) -> list[str]:
        wanted = [wanted] if isinstance(wanted, str) else wanted
        return [names[find_name(name, names)] for name in wanted]

    shown = [name for name in names if name not in derived] if keep is None else exact(keep)
    for key in stats:
        if key not in STAT_LABELS:
            raise OptionError(f"Unknown row {key!r} in `stats`. {suggest(key, STAT_LABELS)}")
    levels = sorted(STARS if stars is True else stars or (), reverse=True)
    default_labels = {
        f"long_run({name})": f"Long-run effect of {(labels or {}).get(name, name)}"
        for name in long_runs
    }
    return ResultsTable(
        panels=panels,
        headings=_one_per_column("columns", columns or [f"({j + 1})" for j in range(width)], width),
        groups=_one_per_column("groups", groups or [""] * width, width),
        rows=list(dict.fromkeys([*exact(order or ()), *shown, *derived])),
        facts=list(stats),
        labels={**STAT_LABELS, "persistence": "Persistence", **default_labels, **(labels or {})},
        digits=digits,
        stars=levels,
        intervals=intervals,
        title=title,
        notes=[
            *_notes(fits, levels, intervals, alpha),
            *([notes] if isinstance(notes, str) else notes),
        ],
    )
