"""The estimators of the number of factors."""

import numpy as np
import pytest
from support import EXPECTED, fit, model, reference

from ife.estimators.counting.spectral import deterministic_analysis, edge_distribution


@pytest.mark.parametrize("case", EXPECTED["factor_counts"], ids=lambda c: c["file"])
def test_factor_counts(case):
    counts = model(case["formula"], reference(case["file"])).select_factors(4).counts
    assert counts.drop(["ic_observed", "ic_whitened"]).to_dict() == case["n_factors"]


def test_ic_observed_is_its_formula(holes):
    ssr = np.array(
        [fit(f"y ~ x1 + x2 | 0 | factors({r})", holes, debias=False).ssr for r in range(5)]
    )
    criterion = np.log(ssr / 787) + np.arange(5) * 70 / 787 * np.log(787 / 50)
    assert (
        model("y ~ x1 + x2 | 0", holes).select_factors(4).counts["ic_observed"]
        == criterion.argmin()
    )


def test_edge_distribution_is_the_same_from_either_side_of_a_short_panel():
    rng, counts = np.random.default_rng(0), set()
    for _ in range(30):
        grid = rng.normal(size=(40, 5)) + np.outer(rng.normal(size=40), rng.normal(size=5))
        spectra = [np.linalg.eigvalsh(gram)[::-1] for gram in (grid.T @ grid, grid @ grid.T)]
        counts.add(tuple(edge_distribution(values, 2) for values in spectra))
    assert len(counts) > 1 and all(short == long for short, long in counts)


@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
@pytest.mark.parametrize("scale", [0.3, 1, 2, 5])
def test_ddpa_is_its_formula(shape, scale):
    rng = np.random.default_rng(0)
    grid = rng.normal(size=shape) + rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    values = np.linalg.svd(scale * grid, compute_uv=False) ** 2
    mu, gamma, count = values / grid.size, shape[1] / shape[0], 0
    while count < 8:
        m, dm = np.mean(1 / (mu[1:] - mu[0])), np.mean((mu[1:] - mu[0]) ** -2)
        v, dv = gamma * m - (1 - gamma) / mu[0], gamma * dm + (1 - gamma) / mu[0] ** 2
        d, dd = mu[0] * m * v, m * v + mu[0] * (m * dv + dm * v)
        if not mu[0] < 4 * m * v / (d**3 * dd**2):
            break
        mu, count = mu[1:], count + 1
    assert deterministic_analysis(values, shape, 8) == count
