"""Notes that are for the analyst, and not for the paper."""

from dataclasses import replace

import ife


def test_doubts_show_on_screen_but_not_in_latex():
    plain = ife.table([{"x": (1.0, 0.5)}], notes="A note.")
    table = replace(plain, doubts=["(1): T < 10 is short."])
    assert str(table) == f"{plain}\n(1): T < 10 is short."
    page = table.to_html()
    assert page.index("A note.") < page.index("(1): T &lt; 10 is short.")
    assert table.to_latex() == plain.to_latex()
