"""The names and arguments that programs are written against."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

RELEASED = json.loads((Path(__file__).parent / "reference/public-interface.json").read_text())


def arguments(function):
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        f"{stars.get(p.kind, '')}{p.name}"
        + f"={p.default!r}" * (p.default is not p.empty)
        + " (keyword)" * (p.kind is p.KEYWORD_ONLY)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


@pytest.mark.parametrize("path", RELEASED)
def test_released_names_and_arguments_remain(path):
    """New arguments may be added, with a default and after the positional ones."""
    parent, _, name = path.rpartition(".")
    owner, released = pkgutil.resolve_name(parent), RELEASED[path]
    assert hasattr(owner, name) or name in owner.__dataclass_fields__
    if released is None:
        return
    today = arguments(getattr(owner, name))
    positional = [text for text in released if not text.endswith("(keyword)") and text[0] != "*"]
    assert today[: len(positional)] == positional
    assert set(released) <= set(today)
    assert all("=" in text or text[0] == "*" for text in set(today) - set(released))
