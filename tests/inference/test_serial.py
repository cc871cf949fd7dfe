"""The serial term without a bandwidth, against its definition in dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support import by_row, fit, incidental_design, residuals

from ife.simulation import Persistent

FORMULA = "y ~ x | unit + period | factors(2)"
OPTIONS = {"additive": "joint", "serial": "ar1"}


def test_serial_term_follows_its_definition():
    data = Persistent(30, 14, rho=0.6).draw().query("period != 5").sample(frac=0.9, random_state=0)
    data = data.sort_values(["unit", "period"], ignore_index=True)
    plain = fit(FORMULA, data, additive="joint", debias=False)
    data = data.loc[plain.resid.index].assign(e=plain.resid)
    ones = [np.ones(len(data))]
    design = incidental_design(plain, data, ones, ones)
    left = residuals(data["x"], design)
    by_period = np.linalg.lstsq(design, data["x"], rcond=1e-10)[0][3 * plain.n_units :]
    slopes = dict(zip(plain.factors.index, by_period.reshape(-1, 3)[:, :2], strict=True))

    units = []
    for _, rows in data.groupby("unit"):
        factors = np.column_stack([by_row(plain, rows)[1], np.ones(len(rows))])
        apart = np.abs(np.subtract.outer(*[rows["period"].to_numpy()] * 2))
        maker = np.eye(len(rows)) - factors @ np.linalg.pinv(factors)
        if len(rows) > 3:
            units.append((rows["e"].to_numpy(), factors, apart, maker, rows["period"]))
    seen = sum(e @ (apart == 1) @ e / 2 for e, _, apart, *_ in units) / (data["e"] ** 2).sum()

    def implied(rho):
        products = sum(np.trace(m @ (d == 1) @ m @ rho**d) / 2 for _, _, d, m, _ in units)
        return products / sum(np.trace(m @ rho**d) for _, _, d, m, _ in units)

    rho, total = optimize.brentq(lambda rho: implied(rho) - seen, 0, 0.99), 0
    for e, factors, apart, maker, periods in units:
        variance = e @ e / np.trace(maker @ rho**apart) / (1 - 3 * plain.n_periods / len(data))
        moved = maker @ rho**apart @ factors @ np.linalg.inv(factors.T @ factors)
        total += variance * (np.array([slopes[t] for t in periods]) * moved[:, :2]).sum()

    found = fit(FORMULA, data, debias="serial", **OPTIONS).bias_terms.loc["x", "serial"]
    assert abs(found) > 1e-3 and 0.4 < rho < 0.8
    assert found == pytest.approx(total / (left @ left), rel=1e-3)


def test_serial_term_is_free_of_units_and_of_the_panel_s_order():
    data = Persistent(30, 14, rho=0.6).draw()
    terms = fit(FORMULA, data, procedure="robust").bias_terms
    changed = data.assign(y=100 * data["y"], period=-data["period"], unit=-data["unit"])
    assert_allclose(fit(FORMULA, changed, procedure="robust").bias_terms, 100 * terms, rtol=1e-3)
