"""Frames that show their p-values as a reader expects, and their notes."""

import html
import textwrap
from typing import Any

import pandas as pd

from ife.report.layout import p_text


def _is_p(label: object) -> bool:
    return "p_value" in (label if isinstance(label, tuple) else (label,))


class PValueFrame(pd.DataFrame):
    """A DataFrame that shows `p_value` to three decimals, or as <0.001. It holds them in full.

    Users pickle these, so the class keeps its name and its place.
    """

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return PValueFrame

    def round(self, decimals: Any = 0, *args: Any, **kwargs: Any) -> pd.DataFrame:
        # Rounded more coarsely, a p-value of zero need not be under 0.001.
        kept = decimals if pd.api.types.is_integer(decimals) else dict(decimals).get("p_value", 3)
        rounded = super().round(decimals, *args, **kwargs)
        return rounded if kept >= 3 else pd.DataFrame(rounded).__finalize__(rounded)

    def _shown(self) -> pd.DataFrame:
        shown = pd.DataFrame(self, copy=True)
        for at, label in enumerate(self.columns):
            values = shown.iloc[:, at]
            if _is_p(label) and values.dtype.kind == "f" and values.dropna().between(0, 1).all():
                shown.isetitem(at, values.astype(float).map(p_text))
        return shown

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str | None:
        return self._shown()._repr_html_()


class PValueSeries(pd.Series):
    """One test's figures, shown likewise."""

    def __repr__(self) -> str:
        if self.dtype.kind != "f":
            return super().__repr__()
        texts = [p_text(value) if _is_p(key) else f"{value:.6g}" for key, value in self.items()]
        return pd.Series(texts, self.index).to_string()


class NotedFrame(PValueFrame):
    """It also shows `attrs["notes"]` under itself. What is derived from it does not."""

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 88) for note in self.attrs.get("notes", ())]
        return "\n".join([super().__repr__(), *notes])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return table and table + notes
