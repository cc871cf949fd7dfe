"""The data-generating processes."""

import pytest
from support import fit

from ife.simulation import Static


@pytest.mark.parametrize("pattern", [1, 2, 3])
def test_missing_patterns(pattern):
    data = Static(120, 24, 0.4, pattern).draw()
    spells = data.groupby("unit")["period"].agg(["min", "max", "size"])
    assert (len(data), len(spells), data["period"].max()) == (4800, 200, 40)
    assert (spells["max"] - spells["min"] + 1 == spells["size"]).all() == (pattern > 1)
    assert (spells["min"] == 1).all() == (pattern == 2)


@pytest.mark.parametrize("errors", ["normal", "fat-tailed", "units", "both", "serial"])
def test_every_error_type_has_variance_four(errors):
    results = fit("y ~ x | 0 | factors(2)", Static(400, 100, errors=errors).draw())
    assert results.ssr / results.df_resid == pytest.approx(4, rel=0.05)
