"""The summary of one fit, as statsmodels' two summary classes."""

import csv
import io
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from ife.report.layout import GAP, Cell, Layout, Row, from_frame


class _Rendered:
    """statsmodels' own renderers leave some of a name's characters unescaped.

    These read the same attributes, so its `add_` methods and edits of `tables` take effect.
    """

    def _layouts(self) -> list[Layout]:
        raise NotImplementedError

    def as_text(self) -> str:
        layouts = self._layouts()
        width = max(78, *(sum(x.widths()) + GAP * (len(x.alignment) - 1) for x in layouts))
        texts = [layout.text(width) for layout in layouts]
        # Neighbours share a rule, unless a title stands between them.
        rest = (text.removeprefix("=" * width + "\n") for text in texts[1:])
        return "\n".join([texts[0], *rest])

    def as_html(self) -> str:
        return "\n".join(layout.html() for layout in self._layouts())

    def as_latex(self, label: str = "") -> str:
        tables = "\\par\\medskip\n".join(layout.latex() for layout in self._layouts())
        label = f"\\label{{{label}}}\n" if label else ""
        return f"\\begin{{center}}\n{tables}{label}\\end{{center}}\n"

    def as_csv(self) -> str:
        buffer = io.StringIO()
        for layout in self._layouts():
            csv.writer(buffer, lineterminator="\n").writerows(
                [*_texts(layout), *([note] for note in layout.notes)]
            )
        return buffer.getvalue()

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Rendered, summary.Summary):
    """Text, HTML and LaTeX through `as_text`, `as_html` and `as_latex`."""

    def _layouts(self) -> list[Layout]:
        layouts = [_from_simple_table(table) for table in self.tables]
        return _with_notes(layouts, (self.extra_txt or "").splitlines())


class Summary2(_Rendered, summary2.Summary):
    """The same, with frames in `tables`."""

    def _layouts(self) -> list[Layout]:
        settings: list[dict[str, Any]] = [*self.settings, *[{}] * len(self.tables)]
        layouts = [
            _from_added_frame(pd.DataFrame(table), **chosen)
            for table, chosen in zip(self.tables, settings, strict=False)
        ]
        first, *rest = _with_notes(layouts, self.extra_txt)
        return [replace(first, title=self.title or ""), *rest]


def _with_notes(layouts: list[Layout], notes: Sequence[str]) -> list[Layout]:
    *others, last = layouts or [Layout([], "l")]
    return [*others, replace(last, notes=notes)]


def _texts(layout: Layout) -> list[list[str]]:
    return [[cell.text for cell in row] for row in layout.rows if row]


def _from_simple_table(table: SimpleTable) -> Layout:
    rows: list[Row] = [[Cell(cell.format(0).strip()) for cell in row] for row in table]
    if n_headers := sum(row.datatype == "header" for row in table):
        rows.insert(n_headers, None)
    alignment = "".join(cell.alignment("txt") for cell in table[-1])
    return Layout(rows, alignment.ljust(max(map(len, table)), "r"), table.title or "")


def _from_added_frame(
    frame: pd.DataFrame,
    index: bool = True,
    header: bool = True,
    float_format: str | None = None,
    align: str = "r",
) -> Layout:
    """A frame under the settings of `add_df`. `align` is repeated over the columns."""
    if float_format:
        frame = frame.map(lambda value: _formatted(value, float_format))
    layout, n_labels = from_frame(frame), frame.index.nlevels
    first = 0 if index else n_labels
    rows = [row and row[first:] for row in layout.rows[0 if header else 2 :]]
    return Layout(rows, ("l" * n_labels + (align * frame.shape[1])[: frame.shape[1]])[first:])


def _formatted(value: Any, float_format: str) -> str:
    return float_format % value if isinstance(value, float | np.floating) else str(value)


def build(
    title: str,
    left: Mapping[str, str],
    right: Mapping[str, str],
    coefficients: pd.DataFrame,
    notes: Sequence[str],
    with_frames: bool = False,
) -> Summary | Summary2:
    """Two columns of facts, then the coefficients, then the notes."""
    pairs = itertools.zip_longest(left.items(), right.items(), fillvalue=("", ""))
    facts = [
        [text for name, value in pair for text in (name and f"{name}:", value)] for pair in pairs
    ]
    if with_frames:
        framed = Summary2()
        framed.add_title(title)
        framed.add_array(facts, align="lr")
        framed.add_df(coefficients, float_format=None)
        framed.extra_txt = list(notes)
        return framed
    layout = from_frame(coefficients)
    header, *figures = _texts(layout)
    result = Summary()
    result.tables = [
        SimpleTable(facts, title=title, data_aligns="lr"),
        SimpleTable(figures, header, data_aligns=layout.alignment)
        if figures
        else SimpleTable([header], data_aligns=layout.alignment),
    ]
    result.add_extra_txt(notes)
    return result
