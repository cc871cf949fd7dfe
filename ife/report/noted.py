"""A frame that prints its notes."""

import html
import textwrap

import pandas as pd


class NotedFrame(pd.DataFrame):
    """A DataFrame that shows `attrs["notes"]` under itself. What is derived from it is plain."""

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 88) for note in self.attrs.get("notes", ())]
        return "\n".join([super().__repr__(), *notes])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return table and table + notes
