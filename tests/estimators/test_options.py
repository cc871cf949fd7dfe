"""Options of `fit` that are refused, with the cause."""

import pytest
from support import DYNAMIC, fit, reference

import ife

DATA = reference("dynamic")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bfgs"}, "Choose from: 'newton'"),
        ({"bandwith": 3}, "Did you mean 'bandwidth'"),
        ({"bandwidth": -1}, "0 or more"),
        ({"bandwidth": 2.5}, "whole number"),
        ({"bandwidth": 26}, "beyond the 24 periods"),
        ({"debias": ["b4"]}, "Unknown debias"),
        ({"debias": ["serial"]}, "strictly exogenous"),
        ({"additive": "joint", "method": "em"}, 'needs method="newton"'),
        ({"penalty": -1}, "0 or more"),
        ({"penalty": 1, "method": "em"}, "no meaning"),
        ({"start_params": [1.0]}, "one finite number for each"),
        ({"feedback": "implied", "bandwidth": 3}, "has no bandwidth"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(ife.IFEError, match=message):
        fit(DYNAMIC, DATA, **options)
