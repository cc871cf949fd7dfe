"""What the tests of `IFECT` share."""

import numpy as np

import ife
from ife.datasets.treated import simulate_treatment

TWO_WAY = "y ~ x1 | unit + period | factors(2)"
SMALL = simulate_treatment(30, 16, n_treated=12, growth=0.3, missing=0.04)
SMALL["by_unit"] = 1.0 + SMALL["unit"] % 4
SMALL["by_cell"] = np.random.default_rng(0).uniform(0.5, 3, len(SMALL))
EACH_METHOD = [
    {"method": "ife"},
    {"method": "synthetic"},
    {"method": "matrix-completion", "penalty": 0.02},
    {"method": "likelihood"},
]


def treated_model(formula, data, **arguments):
    names = {"unit": "unit", "time": "period", "treatment": "D"}
    return ife.IFECT.from_formula(formula, data, **(names | arguments))


def effect(data, formula=TWO_WAY, **options):
    return treated_model(formula, data).fit(penalty=0, cov_type="none", **options).params["D"]
