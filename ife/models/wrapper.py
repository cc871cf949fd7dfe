"""The wrapper that `fit` returns, as statsmodels' conventions and its add-on packages expect."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper

from ife.analysis import hypotheses


class PanelResultsWrapper(wrapper.ResultsWrapper):
    """Labels the arrays of statsmodels' own members."""

    _wrap_attrs = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns") | {
        "normalized_cov_params": "cov"
    }

    def cov_params(self, *args: Any, **kwargs: Any) -> pd.DataFrame | np.ndarray:
        """The covariance of `params`, or of linear combinations of them."""
        if "column" in kwargs:
            kwargs["column"] = self._positions(kwargs["column"])
        covariance = self._results.cov_params(*args, **kwargs)
        names = self._results.record.spec.names
        return covariance if args or kwargs else pd.DataFrame(covariance, names, names)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Confidence intervals for the coefficients: normal or t ones, or inverted score tests."""
        frame = pd.DataFrame(self._results.conf_int(alpha), self._results.record.spec.names)
        return frame if cols is None else frame.iloc[self._positions(cols)]

    def _positions(self, columns: Any) -> Any:
        if np.ndim(columns):
            return [self._positions(column) for column in columns]
        names = self._results.record.spec.names
        return hypotheses.find_name(columns, names) if isinstance(columns, str) else columns

    def __reduce__(self) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        return f"<{type(self._results).__name__}: {self._results.record.spec.formula}>"
