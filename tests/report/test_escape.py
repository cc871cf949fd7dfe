"""Letters, symbols and quotes under pdflatex, with booktabs as the only package."""

import shutil
import subprocess
import unicodedata

import pytest

import ife
from ife.report.escape import latex

NAMES = ["Α", "Ρόδος", "Wałęsa", "Þór", "CO₂", "Đà Nẵng", "Hawaiʻi", "km³", "1990--91"]
# Latin, accents, Greek, punctuation, scripts, currencies, arrows, mathematics, and a few strays.
BLOCKS = [(0, 0x3E2), (0x1E00, 0x2300), (0x2713, 0x2714), (0xFB00, 0xFB07), (0x1F600, 0x1F601)]


def compiled(body, folder, preamble=""):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    (folder / "a.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}"
        f"\\begin{{document}}\n{body}\n\\end{{document}}",
        encoding="utf-8",
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=folder, capture_output=True)
    log = (folder / "a.log").read_text("latin-1")
    assert done.returncode == 0 and "Missing character" not in log, log[-1000:]
    return subprocess.check_output(["pdftotext", "a.pdf", "-"], cwd=folder, encoding="utf-8")


@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}\usepackage{lmodern}"])
def test_every_latin_and_greek_character_and_symbol_compiles(preamble, tmp_path):
    characters = [chr(code) for block in BLOCKS for code in range(*block)]
    body = "\n\n".join(latex(f"a{character}") for character in characters)
    table = ife.table([{"x": (1, 1)}] * len(NAMES), columns=NAMES, notes=NAMES)
    assert "Table 1" in compiled(body + table.to_latex(caption=" ".join(NAMES)), tmp_path, preamble)


def test_names_keep_their_letters(tmp_path):
    def letters(text):
        return "".join(c for c in unicodedata.normalize("NFKD", text) if c.isalnum())

    printed = compiled(latex("Ρόδος Wałęsa Þór CO₂ Gəncə"), tmp_path, r"\usepackage{lmodern}")
    assert letters(printed.replace("ł", "l")) == "PoδoςWalesaÞorCO2Gence1"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('Use additive="joint".', "Use additive=``joint''."),
        ('"a" and ("b c")', "``a'' and (``b c'')"),
        ("the units' 'x' isn't 'y'", "the units' `x' isn't `y'"),
        ("'s-Hertogenbosch, 5\" wide", "'s-Hertogenbosch, 5'' wide"),
        ("1⅓", "1~1⁄3"),
        ("a--b,,c", "a-{}-b,{},c"),
        ("Côte d’Ivoire", "Côte d'Ivoire"),
        ("Київ 東京 й", "Київ 東京 й"),
    ],
)
def test_quotes_dashes_and_other_scripts(text, expected):
    assert latex(text) == expected
