"""The doubts that the data raise."""

import re
from pathlib import Path

import pandas as pd
import pytest
from support import fit, model

import ife
from ife.analysis.notes import CHECKS, dynamic_formula
from ife.simulation import Autoregressive, Nonlinear, Persistent, Static


def says(results, text):
    return any(text in note for note in results.notes)


def real(third_party, name, formula, **names):
    return ife.IFE.from_formula(formula, pd.read_csv(third_party(name)), **names)


def test_codes_go_with_their_notes_and_with_the_covariance(holes):
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": holes["unit"] % 4}}
    with pytest.warns(Warning) as caught:
        found = fit("y ~ x1 | 0 | factors(2)", holes, maxiter=1, **clusters)
    by_code = dict(zip(found.note_codes, found.notes, strict=True))
    assert found.note_codes[0] == "not_converged" and "4 clusters" in by_code["few_clusters"]
    assert by_code["few_clusters"] in [str(warning.message) for warning in caught]
    changed = found.get_robustcov_results("robust").note_codes
    assert "not_converged" in changed and "few_clusters" not in changed


def test_the_manual_lists_every_code_and_no_other():
    root = Path(__file__).parents[2]
    source = "".join(path.read_text("utf-8") for path in (root / "ife").rglob("*.py"))
    made = set(re.findall(r'(?:\bNote|\bwarning|\bwarn_of)\(\s*(?:code=)?"(\w+)"', source))
    page = (root / "docs/pages/troubleshooting.md").read_text("utf-8").partition("## Notes")[2]
    listed = set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", page, re.M))))
    assert len(made) > 20 and made | CHECKS.keys() <= listed
    assert all(f'"{code}"' in source for code in listed)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize(
    "design",
    [Persistent(40, 20, 1), Autoregressive(0.6, 20, 0, 50, True), Nonlinear("poisson", 40, 20)],
)
def test_sound_fits_have_no_notes(design):
    fits = [design.model(design.draw(seed)).fit(procedure="robust") for seed in range(10)]
    # Sparse counts can be separated, and then that note is true.
    noted = [any(not note.startswith("Separation") for note in found.notes) for found in fits]
    assert sum(noted) <= 1


def test_serial_correlation_is_noted_where_the_covariance_ignores_it():
    data = Persistent(40, 20, 1, 0.5, missing=0).draw()
    for formula in ("y ~ x | unit + period", "y ~ x | unit + period | factors(1)"):
        found = fit(formula, data)
        assert says(found, "serially correlated") and says(found, 'procedure="robust"')
        assert says(found.get_robustcov_results("cluster", groups="period"), "serially correlated")
        assert not says(found.get_robustcov_results("cluster"), "serially correlated")
    table = ife.table([found, found])
    assert "(1), (2): The residuals are serially" in str(table)
    assert "serially" in table.to_html() and "serially" not in table.to_latex()
    assert "serially" in str(found.summary())


def test_too_few_lags_are_noted_under_any_covariance():
    design = Autoregressive((0.3, 0.5), 30, 0, 50, True)
    found = fit("y ~ lag1 | unit + period", design.draw(), procedure="robust", cov_type="cluster")
    assert says(found, "Add further lags")


def test_errors_that_rival_the_factors_get_the_dynamic_formula():
    data = Persistent(50, 30, 0, 0.9).draw()
    found = fit("y ~ x | unit + period | factors(1)", data, procedure="robust")
    assert says(found, "`y ~ x + L(x) + L(y) | unit + period | factors(1)`")
    design = Static(120, 48, 0.2, errors="serial")
    assert not design.model(design.draw()).fit(procedure="robust").notes


def test_dynamic_formula_keeps_what_it_cannot_lag():
    formula = "log(`a b`) ~ log(x) + L(z,1:2) + C(g) + u:v + `c|d` | i + t"
    expected = "u:v + `c|d` + L(log(x)) + L(`c|d`) + L(log(`a b`)) | i + t"
    assert dynamic_formula(formula) == f"log(`a b`) ~ log(x) + L(z,1:2) + C(g) + {expected}"


def test_a_panel_too_short_for_its_correction(third_party):
    formula = "log(Emp) ~ L(log(Emp),1:2) + log(Wage) + log(Capital) | Firm + Year | factors(2)"
    built = real(third_party, "EmplUK.csv", formula)
    assert says(built.fit(), "too short") and says(built.fit(feedback="implied"), "too short")
    assert not says(built.fit(debias=False), "too short")


def test_a_projected_fit_that_is_far_off(third_party):
    formula = "Sales ~ Price | 1 | factors(1)"
    built = real(third_party, "Cigar.csv", formula, unit="State", time="Year")
    with pytest.warns(ife.IFEWarning, match="far off"):
        assert says(built.fit(), "for 'Price', and -1.0")
    assert not says(built.fit(additive="joint"), "far off")


def test_a_projected_fit_that_is_less_far_off_gets_a_note_alone(holes):
    assert says(fit("y ~ x1 + x2 | unit + period | factors(2)", holes), "far off")
    assert not says(fit("y ~ x1 + x2 | 0 | factors(2)", holes), "far off")


def test_an_estimate_that_moves_with_one_more_factor(third_party):
    built = real(third_party, "hh2019.csv", "nat_rate_ord ~ indirect | bfs + year | factors(auto)")
    assert says(built.fit(procedure="robust"), "With one more factor, 'indirect' moves from 1.34")


def test_a_single_treated_unit(third_party):
    built = real(third_party, "prop99.csv", "PacksPerCapita ~ treated | State + Year | factors(2)")
    for procedure in ("paper", "robust"):
        assert says(built.fit(procedure=procedure), "Few units identify 'treated'")


def test_the_remedy_for_feedback_suits_weights_by_cell():
    data = Autoregressive(0.6, 16, 0, 30, True).draw()
    built = model("y ~ lag1 | unit + period", data, weights=1 + data["period"] % 2)
    found = built.fit(procedure="robust")
    assert says(found, "compare fit(bandwidth=6)") and not says(found, "implied")
