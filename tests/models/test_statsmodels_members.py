"""The members that statsmodels' users expect of a model and its results."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from support import STATIC, fit, reference

DATA = reference("dynamic")
LAGS = fit("y ~ x1 + L(x1,2) + L(y,1:3) | unit + period | factors(1)", DATA)


def test_classes_are_statsmodels_own():
    assert isinstance(LAGS.model, Model) and isinstance(LAGS._results, LikelihoodModelResults)
    half = stats.norm.ppf(0.95) * LAGS.bse
    assert_allclose(LAGS.conf_int(0.1), np.transpose([LAGS.params - half, LAGS.params + half]))
    assert list(LAGS.cov_params()) == list(LAGS.pvalues.index) == LAGS.model.exog_names


def test_r_squared(holes):
    results = fit("y ~ x1 + x2 | unit + period", holes)
    full, effects = (
        smf.ols(f"y ~ {x} C(unit) + C(period)", holes).fit() for x in ("x1 + x2 +", "")
    )
    assert results.rsquared == pytest.approx(full.rsquared)
    assert results.rsquared_within == pytest.approx(1 - full.ssr / effects.ssr)
    assert fit(STATIC, holes).rsquared_within == pytest.approx(1 - 679.091 / effects.ssr)
