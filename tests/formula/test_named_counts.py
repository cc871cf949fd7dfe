import pytest

import ife
from ife.formula.syntax import CRITERIA, parse
from ife.inputs.arrays import as_formula

NAMES = {"endog": ["y"], "exog": ["x"], "unit": ["i"], "time": ["t"]}


@pytest.mark.parametrize("name", ["auto", *CRITERIA])
def test_a_count_is_named_with_or_without_quotes(name):
    for text in (name, f"'{name}'", f' "{name.upper()}" '):
        assert parse(f"y ~ x | i + t | factors({text})", [name]).n_factors == name
    formula, parts = as_formula(NAMES, name, "both")
    assert parts.n_factors == parse(formula).n_factors == name


def test_other_names_are_refused_with_the_list():
    with pytest.raises(ife.IFEError, match=r"factors\(aic\).*pc1.*ic_whitened"):
        parse("y ~ x | factors(aic)")
    with pytest.raises(ife.IFEError, match=r"'aic'.*pc1.*ic_whitened"):
        as_formula(NAMES, "aic", "both")
