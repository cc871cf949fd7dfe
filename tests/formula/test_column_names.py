"""Any column name can stand in a formula."""

import pytest
from numpy.testing import assert_allclose
from support import DYNAMIC, assert_same_fit, fit, reference

import ife

DATA = reference("dynamic")
CLEAN = fit(DYNAMIC, DATA)


@pytest.mark.parametrize(
    "name", ["L", "C", "id", "time", "diff", "factors", "lambda", "gdp.pc", "año", "µ", "np", "sum"]
)
@pytest.mark.parametrize("column", ["y", "x1", "unit"])
def test_bare_column_names(name, column):
    formula = DYNAMIC.replace(f"{column} ", f"{name} ").replace(f"({column},", f"({name},")
    assert_same_fit(ife.IFE.from_formula(formula, DATA.rename(columns={column: name})).fit(), CLEAN)


@pytest.mark.parametrize(
    "name", ["log GDP", "a+b | c ~ d:(e", "2001", 'it\'s "x"', "L(y,2)", "a\\b{", "增长"]
)
def test_names_in_backticks(name):
    data = DATA.set_axis([f"{name} u", f"{name} t", f"{name} y", name], axis=1)
    formula = f"`{name} y` ~ `{name}` + L(`{name} y`, 1:1) | `{name} u` + `{name} t` | factors(1)"
    results = ife.IFE.from_formula(formula, data).fit()
    assert_same_fit(results, CLEAN)
    assert list(results.params.index) == [name, f"L(`{name} y`,1)"]
    assert results.wald_test(f"`{name}` = 1").statistic == pytest.approx(
        CLEAN.wald_test("x1 = 1").statistic, rel=1e-5
    )
    assert_allclose(results.long_run(name), CLEAN.long_run("x1"), rtol=1e-5, atol=1e-12)
