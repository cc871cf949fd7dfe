"""One description of a table, rendered as text, HTML or booktabs LaTeX."""

import html
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ife.report import escape

GAP = 3
DIGITS, MOST_DECIMALS = 3, 7
ALIGNMENTS = {"l": "left", "c": "center", "r": "right"}


@dataclass(frozen=True)
class Cell:
    """`mark` is set as a superscript, and `underlined` draws a rule under a group's heading."""

    text: str = ""
    span: int = 1
    align: Literal["l", "c", "r"] | None = None
    mark: str = ""
    underlined: bool = False


# None stands for a horizontal rule.
Row = Sequence[Cell] | None


@dataclass(frozen=True)
class Layout:
    """A table. The rows before the first rule head it.

    Attributes:
        alignment: One of l, c and r for each column.
        screen_notes: Notes for the analyst rather than the paper: in text and HTML, not in LaTeX.
    """

    rows: Sequence[Row]
    alignment: str
    title: str = ""
    notes: Sequence[str] = ()
    screen_notes: Sequence[str] = ()

    def _placed(self, row: Sequence[Cell]) -> Iterator[tuple[int, Cell, str]]:
        """Each cell with its first column and its alignment, padded to the table's width."""
        column = 0
        spare = len(self.alignment) - sum(cell.span for cell in row)
        for cell in [*row, *[Cell()] * spare]:
            yield column, cell, cell.align or ("c" if cell.span > 1 else self.alignment[column])
            column += cell.span

    def widths(self) -> list[int]:
        widths = [0] * len(self.alignment)
        cells = [placed[:2] for row in self.rows if row for placed in self._placed(row)]
        for column, cell in sorted(cells, key=lambda placed: placed[1].span):
            room = sum(widths[column : column + cell.span]) + GAP * (cell.span - 1)
            for extra in range(len(cell.text + cell.mark) - room):
                widths[column + extra % cell.span] += 1
        return widths

    def text(self, least_width: int = 0) -> str:
        widths = self.widths()
        for extra in range(least_width - sum(widths) - GAP * (len(widths) - 1)):
            widths[extra % len(widths)] += 1
        total = sum(widths) + GAP * (len(widths) - 1)
        lines = [self.title.center(total), "=" * total] if self.title else ["=" * total]
        for row in self.rows:
            if row is None:
                lines.append("-" * total)
                continue
            texts, rules = [], []
            for column, cell, align in self._placed(row):
                width = sum(widths[column : column + cell.span]) + GAP * (cell.span - 1)
                sign = {"l": "<", "c": "^", "r": ">"}[align]
                texts.append(f"{cell.text + cell.mark:{sign}{width}}")
                rules.append(("-" if cell.underlined else " ") * width)
            lines.append((" " * GAP).join(texts))
            if any(cell.underlined for cell in row):
                lines.append((" " * GAP).join(rules))
        lines.append("=" * total)
        for note in [*self.notes, *self.screen_notes]:
            lines += textwrap.wrap(note, max(total, 78), subsequent_indent="  ")
        return "\n".join(line.rstrip() for line in lines)

    def html(self) -> str:
        # MathJax would set whatever lies between two dollar signs.
        lines = [
            '<div class="tex2jax_ignore mathjax_ignore">',
            '<table style="border-collapse: collapse; border-top: 2px solid; '
            'border-bottom: 2px solid">',
        ]
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        tag, ruled = "th" if None in self.rows else "td", False
        for row in self.rows:
            if row is None:
                tag, ruled = "td", True
                continue
            cells = []
            for _, cell, align in self._placed(row):
                style = f"text-align: {ALIGNMENTS[align]}; padding: 0.1em 0.6em"
                if ruled:
                    style += "; border-top: 1px solid"
                if cell.underlined:
                    style += "; border-bottom: 1px solid"
                span = f' colspan="{cell.span}"' if cell.span > 1 else ""
                mark = f"<sup>{html.escape(cell.mark)}</sup>" if cell.mark else ""
                cells.append(f'<{tag}{span} style="{style}">{html.escape(cell.text)}{mark}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
            ruled = False
        notes = [
            f"<p><small>{html.escape(note)}</small></p>"
            for note in [*self.notes, *self.screen_notes]
        ]
        return "\n".join([*lines, "</table>", *notes, "</div>"])

    def latex(self, with_title: bool = True) -> str:
        """A tabular that needs the booktabs package only."""
        lines = [f"\\begin{{tabular}}{{{self.alignment}}}", r"\toprule"]
        heading: list[Row] = [[Cell(self.title, len(self.alignment), "c")], None]
        for row in [*heading, *self.rows] if with_title and self.title else self.rows:
            if row is None:
                lines.append(r"\midrule")
                continue
            texts, rules = [], []
            for column, cell, align in self._placed(row):
                text = _latex_cell(cell.text) + (f"$^{{{cell.mark}}}$" if cell.mark else "")
                if cell.span > 1 or align != self.alignment[column]:
                    text = f"\\multicolumn{{{cell.span}}}{{{align}}}{{{text}}}"
                texts.append(text)
                if cell.underlined:
                    rules.append(f"\\cmidrule(lr){{{column + 1}-{column + cell.span}}}")
            lines += [" & ".join(texts) + r" \\", *rules]
        lines += [r"\bottomrule", r"\end{tabular}"]
        if self.notes:
            notes = r"\par ".join(map(escape.latex, self.notes))
            lines.append(
                rf"\par\smallskip\parbox{{0.9\linewidth}}{{\centering\footnotesize {notes}}}"
            )
        return "\n".join(lines) + "\n"


def _latex_cell(text: str) -> str:
    if re.fullmatch(r"([-+\d.,e()\[\] ]|inf)+", text) and re.search(r"\d\.\d|inf", text):
        signed = re.sub(r"(?<![\de])-", "$-$", escape.latex(text))
        return signed.replace("inf", r"$\infty$").replace("$$", "")
    return escape.latex(text)


def number(value: Any, digits: int = 4) -> str:
    """Fixed decimals, unless they would hide the value."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    if value and not 0.5 * 10.0**-digits <= abs(float(value)) < 1e7:
        return f"{value:.{max(digits - 2, 1)}e}"
    return f"{value:.{digits}f}"


def p_text(value: float) -> str:
    if np.isnan(value):
        return "NaN"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def alike(values: Sequence[float], error: float, digits: int | None) -> list[str]:
    """Figures at one precision: three decimals, or as many as give `error` two digits.

    Given `digits` hold, unless the error would print as zero.
    """
    is_enough = digits is not None and error >= 0.5 * 10.0**-digits
    digits = DIGITS if digits is None else digits
    size = max((abs(value) for value in values if np.isfinite(value)), default=0.0)
    if not 1e-12 * size < error < np.inf:
        return [number(value, digits) for value in values]
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    decimals = digits if is_enough else max(digits, -last)
    if decimals <= max(digits, MOST_DECIMALS) and size < 1e7:
        return [f"{value:.{decimals}f}" for value in values]
    power = int(np.floor(np.log10(max(size, error))))
    decimals = max(power - last, 1)
    return [
        f"{value / 10.0**power:.{decimals}f}e{power:+03d}" if np.isfinite(value) else str(value)
        for value in values
    ]


def interval(lower: str, upper: str) -> str:
    if "nan" in (lower, upper):
        return "[empty]"
    return f"[{lower}, {upper}]"


def from_frame(
    frame: pd.DataFrame, title: str = "", notes: Sequence[str] = (), digits: int = 4
) -> Layout:
    """A frame with its index. Columns named like p-values never turn to exponents."""
    header = [str(name or "") for name in frame.index.names] + list(map(str, frame.columns))
    rows: list[Row] = [list(map(Cell, header)), None]
    is_p = [str(name).startswith(("P>", "p_value")) for name in frame.columns]
    for label, *values in frame.itertuples(name=None):
        labels = label if frame.index.nlevels > 1 else (label,)
        texts = [
            f"{value:.3f}" if p and isinstance(value, float) else number(value, digits)
            for value, p in zip(values, is_p, strict=True)
        ]
        rows.append([*(Cell(str(part)) for part in labels), *map(Cell, texts)])
    return Layout(rows, "l" * frame.index.nlevels + "r" * frame.shape[1], title, notes)


def _written(text: str, path: str | PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text


class Displayed:
    """Something that prints as a table, and shows itself in Jupyter."""

    def layout(self) -> Layout:
        raise NotImplementedError

    def to_text(self) -> str:
        """The table as plain text."""
        return self.layout().text()

    def to_html(self, path: str | PathLike[str] | None = None) -> str:
        """The table as HTML, which is also written to `path` if given."""
        return _written(self.layout().html(), path)

    def to_latex(
        self,
        path: str | PathLike[str] | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
    ) -> str:
        """The table as booktabs LaTeX, which is also written to `path` if given.

        With a caption, a title or a label it is a floating `table`; otherwise a bare `tabular`.
        """
        layout = self.layout()
        text, caption = layout.latex(with_title=False), layout.title if caption is None else caption
        if caption or label:
            head = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{escape.latex(caption)}}}"]
            if label:
                head.append(rf"\label{{{label}}}")
            text = "\n".join([*head, r"\smallskip", text + r"\end{table}", ""])
        return _written(text, path)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
