"""The examples in the README, the manual and the docstrings."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ife

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in sorted(ROOT.glob("docs/pages/*.md")) if "```python" in page.read_text("utf-8")
]


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)


def test_readme(third_party, monkeypatch):
    monkeypatch.setenv("IFE_DATA", str(third_party("dem.rda").parent))
    text = "\n".join(blocks(ROOT / "README.md", "pycon"))
    examples = doctest.DocTestParser().get_doctest(text, {}, "README.md", None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    assert tried and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_in_the_manual_run_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    plt.close("all")
    assert "ife" in names


def test_examples_in_docstrings():
    tried = 0
    for _, name, _ in pkgutil.iter_modules(ife.models.__path__, "ife.models."):
        outcome = doctest.testmod(importlib.import_module(name))
        assert not outcome.failed, name
        tried += outcome.attempted
    assert tried
