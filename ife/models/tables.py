"""`ife.table`: results side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ife.analysis.hypotheses import find_name
from ife.analysis.tables import STAT_LABELS, footnotes, from_fit, from_quoted
from ife.errors import OptionError, suggest
from ife.estimators.shared.fit import AnyFit
from ife.inputs.arguments import one_of, whole_number
from ife.models.common_results import Results
from ife.models.wrapper import PanelResultsWrapper
from ife.report.comparison import ResultsTable, TableColumn
from ife.report.layout import DIGITS

Show = Literal["auto", "se", "ci"]

STARS = (0.1, 0.05, 0.01)
DEFAULT_STATS = ("effects", "n_factors", "bandwidth", "n_units", "n_periods", "nobs")


class _Unset(int):
    """A default, as against the same number given."""


DEFAULT_DIGITS = _Unset(DIGITS)


def _one_per_column(option: str, values: Any, count: int) -> list[str]:
    """A list as it is; a dictionary as each name repeated by its span."""
    if isinstance(values, Mapping):
        values = [name for name, span in values.items() for _ in range(whole_number(option, span))]
    if isinstance(values, str) or len(values) != count:
        raise OptionError(f"`{option}` must cover the table's {count} columns, one name for each.")
    return [str(value or "") for value in values]


def _doubts(rows: Mapping[str, Sequence[Any]], headings: list[str]) -> list[str]:
    """Each of the fits' notes once, after the columns that have it."""
    columns: dict[str, list[str]] = {}
    for panel, items in rows.items():
        for heading, item in zip(headings, items, strict=True):
            for doubt in getattr(item, "notes", ()):
                columns.setdefault(doubt, []).append(f"{panel} {heading}".strip())
    return [f"{', '.join(names)}: {doubt}" for doubt, names in columns.items()]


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
    digits: int = DEFAULT_DIGITS,
    stars: bool | Sequence[float] = True,
    intervals: bool = False,
    alpha: float = 0.05,
    title: str = "",
    notes: str | Sequence[str] = (),
    show: Show = "auto",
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
        digits: The decimals. By default three, or as many as show two digits of the error. An
            estimate and its error always get the same, and enough that the error is not zero.
        stars: The p-values under which one more star is set; True is 0.1, 0.05 and 0.01.
        intervals: The same as `show="ci"`.
        alpha: One less the intervals' level.
        title: The caption.
        notes: Further lines under the table.
        show: What stands under an estimate: "se" or "ci". "auto" is "se", unless a fit's intervals
            invert a test, so that no standard error can stand for them.
    """
    listed = results if isinstance(results, Mapping) else {"": results}
    if isinstance(results, Mapping) and all(hasattr(item, "params") for item in results.values()):
        listed, columns = {"": list(results.values())}, columns or list(results)
    long_runs = [long_run] if isinstance(long_run, str) else list(long_run)
    decimals = whole_number("digits", digits)
    fits: list[AnyFit] = []

    def as_column(item: Any) -> TableColumn | None:
        if isinstance(item, PanelResultsWrapper | Results):
            fits.append(fit := item.record)
            own = [name for name in long_runs if name in fit.spec.names or fit.spec.lags_of(name)]
            frames = {name: item.long_run(name, alpha) for name in own}
            return from_fit(fit, frames, alpha, decimals)
        if item is None or isinstance(item, Mapping):
            return None if item is None else from_quoted(item, alpha, decimals)
        raise OptionError(
            f"ife.table takes fits of this package and quoted figures, not {type(item).__name__}. "
            "Call fit() first, or quote it as {name: (estimate, standard error)}."
        )

    rows = {
        str(name): items if isinstance(items, list | tuple) else [items]
        for name, items in listed.items()
    }
    panels = {name: [as_column(item) for item in items] for name, items in rows.items()}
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
    asked = one_of("show", show, Show)
    if intervals and asked == "se":
        raise OptionError('intervals=True contradicts show="se". Give `show` alone.')
    is_inverted = any(fit.curve is not None for fit in fits)
    intervals = intervals or asked == "ci" or (asked == "auto" and is_inverted)
    headings = _one_per_column("columns", columns or [f"({j + 1})" for j in range(width)], width)
    return ResultsTable(
        panels=panels,
        headings=headings,
        groups=_one_per_column("groups", groups or [""] * width, width),
        rows=list(dict.fromkeys([*exact(order or ()), *shown, *derived])),
        facts=list(stats),
        labels={**STAT_LABELS, "persistence": "Persistence", **default_labels, **(labels or {})},
        digits=None if digits is DEFAULT_DIGITS else decimals,
        stars=levels,
        intervals=intervals,
        title=title,
        doubts=_doubts(rows, headings),
        notes=[
            *footnotes(fits, levels, intervals, alpha),
            *([notes] if isinstance(notes, str) else notes),
        ],
    )
