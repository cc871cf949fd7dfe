"""Summaries and tables, in every format."""

import html
import re
import shutil
import subprocess

import maketables
import pyfixest
import pytest
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from support import DYNAMIC, fit, reference

import ife

DATA = reference("dynamic")
FIXED, FACTOR = fit("y ~ x1 + L(y) | unit + period", DATA), fit(DYNAMIC, DATA)
AWKWARD = r"[a_b%c&d#e$f^g~h\i{j}<k>θ"


def words(thing):
    return " ".join(str(thing).split())


@pytest.fixture(scope="module")
def awkward():
    names = {name: f"{AWKWARD}{name}" for name in DATA}
    y, x, unit, time = (f"`{names[name]}`" for name in ("y", "x1", "unit", "period"))
    results = ife.IFE.from_formula(
        f"{y} ~ {x} + L({y}) | {unit} + {time} | factors(1)", DATA.rename(columns=names)
    ).fit()
    table = ife.table(
        {AWKWARD: [results]},
        columns=[AWKWARD],
        groups=[AWKWARD],
        long_run=names["x1"],
        title=AWKWARD,
        notes=AWKWARD,
    )
    return results, table


def test_summary_states_the_fit_in_every_format():
    facts = [
        "Unit: unit",
        "Time: period",
        "Observations (n): 1005",
        "Units (N): 50",
        "Periods (T): 24",
    ]
    facts += [
        "Missing share: 16.2%",
        "Factors (R): 1",
        "Additive effects: unit + period",
        "Bandwidth: 3",
    ]
    facts += [
        "Bias corrections: b1, b2, b3",
        "Covariance: robust",
        "Converged: yes",
        "x1 1.0063 0.0347",
    ]
    facts += [f"(within): {FACTOR.rsquared_within:.4f}", f"(overall): {FACTOR.rsquared:.4f}"]
    for summary in (FACTOR.summary(), FACTOR.summary2()):
        texts = (
            summary,
            re.sub("<.*?>", " ", summary._repr_html_()),
            re.sub(r"[&\\]", "", summary.as_latex()),
        )
        for text in texts:
            assert [fact for fact in facts if fact not in words(text)] == []
    assert FACTOR.summary2().tables[1].loc["x1", "Coef."] == FACTOR.params["x1"]


def test_small_and_large_figures_stay_readable():
    assert "1.01e-09 3.47e-11" in words(fit(DYNAMIC, DATA.assign(x1=1e9 * DATA["x1"])).summary())


def test_table():
    table = ife.table(
        {"First": [FIXED, FACTOR, {"x1": (0.5, 0.4), "nobs": 77}], "Second": [None, FACTOR, None]},
        columns=["FE", "IFE", "AB"],
        groups={"Ours": 2, "Quoted": 1},
        labels={"x1": "Treatment"},
        order=["L(y, 1)"],
        long_run="x1",
        digits=2,
    )
    text = words(re.sub("-{3,}", "", str(table)))
    effect = FACTOR.long_run("x1").iloc[2]
    for part in [
        "Ours Quoted FE IFE AB First L(y,1) 0.34*** 0.48*** (0.02) (0.02) Treatment",
        "Treatment 1.58*** 1.01*** 0.50 (0.07) (0.03) (0.40)",
        "Second L(y,1) 0.48*** (0.02) Treatment 1.01*** (0.03) Persistence 0.48*** (0.02)",
        f"Long-run effect of Treatment {effect['estimate']:.2f}*** ({effect['std_err']:.2f})",
        "Factors (R) 0 1 Bandwidth 3 3 Units (N) 50 50 Periods (T) 24 24",
        "Observations 1,005 1,005 77",
    ]:
        assert part in text
    assert (
        r"\multicolumn{2}{c}{Ours}" in table.to_latex()
        and r"\cmidrule(lr){2-3}" in table.to_latex()
    )
    assert 'colspan="2"' in table._repr_html_()

    lower, upper = FACTOR.conf_int(0.1).loc["x1"]
    brief = words(
        ife.table([FACTOR], keep=["x1"], intervals=True, alpha=0.1, stars=False, stats=[])
    )
    assert f"[{lower:.3f}, {upper:.3f}]" in brief and "L(y" not in brief and "*" not in brief


@pytest.mark.parametrize(
    "arguments",
    [
        {"columns": ["a", "b"]},
        {"keep": ["z"]},
        {"long_run": "z"},
        {"stats": ["aic"]},
        {"groups": {"a": 2}},
    ],
)
def test_table_refuses_what_it_cannot_show(arguments):
    with pytest.raises(ife.IFEError):
        ife.table([FACTOR], **arguments)


def test_names_stay_text_in_html(awkward):
    results, table = awkward
    for page in (
        results.summary().as_html(),
        results.summary2().as_html(),
        table.to_html(),
        results.bandwidth_sensitivity([1]).to_html(),
    ):
        assert "<k>" not in page and html.escape(AWKWARD) in page


def test_latex_compiles_and_prints_the_names(awkward, tmp_path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    results, table = awkward
    parts = [
        results.summary().as_latex(),
        results.summary2().as_latex(),
        table.to_latex(label="tab:a"),
    ]
    parts += [
        results.factor_sensitivity([0, 1]).to_latex(),
        results.model.select_factors(2).to_latex(),
    ]
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern,booktabs}"
        r"\usepackage[paperwidth=50cm]{geometry}\begin{document}"
        + "\n\\clearpage\n".join(parts)
        + r"\end{document}",
        encoding="utf-8",
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    pages = subprocess.check_output(
        ["pdftotext", "paper.pdf", "-"], cwd=tmp_path, encoding="utf-8"
    ).split("\f")
    assert all(AWKWARD + "x1" in page.replace(" ", "") for page in pages[:4])


def test_other_packages_tables():
    assert "1.5783*** 1.0063***" in words(summary_col([FIXED, FACTOR], stars=True))
    assert "1.578$^{***}$ & 1.006$^{***}$" in Stargazer([FIXED, FACTOR]).render_latex()
    peer = pyfixest.feols("y ~ x1 | unit + period", DATA)
    for ours in (FACTOR, FACTOR.to_maketables()):
        frame = maketables.ETable([peer, ours]).df
        assert "1.006" in frame.loc[("coef", "x1")].iloc[1] and "1,005" in frame.iloc[:, 1].tolist()
    assert frame.loc[("fe", "unit")].iloc[1] == "x"


@pytest.mark.parametrize(
    ("figures", "printed"),
    [
        ((-0.00061, 0.00019), ["-0.00061***", "(0.00019)"]),
        ((0.52, 0.13), ["0.520***", "(0.130)"]),
        ((0.0002, 0.13), ["0.000", "(0.130)"]),
        ((6.1e-11, 1.9e-12), ["6.10e-11***", "(0.19e-11)"]),
    ],
)
def test_an_estimate_and_its_error_share_a_precision_that_gives_t(figures, printed):
    words = ife.table([{"D": figures}]).to_text().split()
    assert words[words.index("D") + 1 :][:2] == printed
