"""Every fit that the democracy study needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife import IFE, runtime

LAGS = (1, 2, 4)
BANDWIDTH = 5
MOST_FACTORS = 5
TABULATED_FACTORS = (0, 1, 2, 3)


@dataclass(frozen=True)
class Fit:
    """One specification. Table 4's also vary the bandwidth; the largest also counts the factors."""

    results: Any
    by_bandwidth: Any = None
    selection: Any = None


# By solver, number of lags and number of factors.
Fits = dict[tuple[str, int, int], Fit]


def _fit(data: pd.DataFrame, task: tuple[str, int, int]) -> Fit:
    method, lags, n_factors = task
    model = IFE.from_formula(f"y ~ D + L(y,1:{lags}) | country + year | factors({n_factors})", data)
    with runtime.ignoring(ConvergenceWarning):  # the tables' notes count these
        results = model.fit(method, bandwidth=BANDWIDTH, progress=False)  # type: ignore[arg-type]
        if n_factors in TABULATED_FACTORS:
            return Fit(results, results.bandwidth_sensitivity(range(1, 9)))
        if n_factors < MOST_FACTORS:
            return Fit(results)
        selection = model.select_factors(
            n_factors, ic_observed=False, method=method, progress=False
        )
        return Fit(results, selection=selection)


def fit_all(data: pd.DataFrame, methods: Sequence[str], n_jobs: int | None, progress: bool) -> Fits:
    tasks = [(m, p, r) for m in methods for p in LAGS for r in range(MOST_FACTORS + 1)]
    fits = runtime.run_tasks(partial(_fit, data), tasks, n_jobs, progress, "Democracy study", 1)
    return dict(zip(tasks, fits, strict=True))
