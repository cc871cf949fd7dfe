"""statsmodels' ways of adding to a summary."""

import numpy as np
import pandas as pd
import pytest

from ife.simulation import Static

DESIGN = Static(15, 8)
RESULTS = DESIGN.model(DESIGN.draw()).fit()


def formats(summary):
    return [str(summary), summary._repr_html_(), summary.as_latex(), summary.as_csv()]


def lines(summary):
    return [" ".join(line.split()) for line in str(summary).splitlines()]


@pytest.mark.parametrize(
    ("kind", "edit", "shown"),
    [
        ("summary2", lambda s: s.add_title("Heading"), "Heading"),
        ("summary2", lambda s: s.add_title(results=RESULTS), "Results: IFE"),
        ("summary2", lambda s: s.add_dict({"Share": 0.25}), "0.2500"),
        ("summary2", lambda s: s.add_df(pd.DataFrame({"Share": [1]}, ["Row"])), "Row"),
        ("summary2", lambda s: s.add_array(np.array([[7.25]]), float_format="%.6f"), "7.250000"),
        ("summary2", lambda s: s.add_text("Remark"), "Remark"),
        ("summary2", lambda s: s.add_base(RESULTS, xname=["Renamed"]), "Renamed"),
        ("summary2", lambda s: setattr(s.tables[1], "index", ["Renamed"]), "Renamed"),
        ("summary2", lambda s: s.tables.append(pd.DataFrame({"Share": [1]})), "Share"),
        ("summary", lambda s: s.add_extra_txt(["Remark"]), "Remark"),
        ("summary", lambda s: s.add_table_params(RESULTS, xname=["Renamed"]), "Renamed"),
        ("summary", lambda s: setattr(s.tables[0], "title", "Heading"), "Heading"),
        (
            "summary",
            lambda s: s.add_table_2cols(RESULTS, "Heading", [("Left:", [1])], [("Right:", [2])]),
            "Right:",
        ),
    ],
)
def test_an_addition_shows_in_every_format(kind, edit, shown):
    summary = getattr(RESULTS, kind)()
    assert not any(shown in text for text in formats(summary))
    edit(summary)
    is_title = shown in ("Heading", "Results: IFE")
    for text in formats(summary)[: 3 if is_title else 4]:
        assert shown in text and f"{RESULTS.params['x']:.4f}" in text


def test_added_frames_follow_their_settings_and_stay_text():
    summary, frame = RESULTS.summary2(), pd.DataFrame({"a_b": [0.5], "<n>": [2000]}, ["row"])
    summary.add_df(frame, float_format="%.2f")
    summary.add_df(frame, index=False, header=False)
    summary.add_text("Remark")
    shown = [line for line in lines(summary) if line.strip("=-")]
    at = shown.index("a_b <n>")
    assert shown[at + 1 : at + 3] == ["row 0.50 2000", "0.5000 2000"] and shown[-1] == "Remark"
    assert r"a\_b" in summary.as_latex() and "&lt;n&gt;" in summary.as_html()


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_a_removed_table_is_not_printed(kind):
    summary = getattr(RESULTS, kind)()
    summary.tables.pop()
    assert "Units (N)" in str(summary) and f"{RESULTS.params['x']:.4f}" not in str(summary)
