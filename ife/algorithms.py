"""The paper's building blocks, for use on their own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife.errors import DataError, OptionError, warn
from ife.estimators.shared.options import read_threshold
from ife.inputs.arguments import read_seed, whole_number
from ife.models.linear import IFE
from ife.solvers.grids.components import normalise
from ife.solvers.least_squares.starts import nuclear_start
from ife.solvers.paper import completion, nuclear, threshold
from ife.solvers.paper.completion import MAX_STEPS, TOLERANCE, Completion
from ife.solvers.problem import Array, Problem

__all__ = [
    "complete_em",
    "complete_soft_impute",
    "nuclear_norm_minimizing",
    "nuclear_norm_regularized",
]


def _read_matrix(matrix: Any, n_factors: int) -> tuple[Array, Array, int]:
    try:
        grid = pd.DataFrame(matrix).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"The matrix must be N × T numbers, NaN where missing: {error}") from None
    mask, rank = ~np.isnan(grid), whole_number("n_factors", n_factors, 1)
    if np.isinf(grid).any():
        raise DataError("The matrix holds infinite values. Replace them by NaN.")
    if rank >= min(grid.shape) or min(mask.sum(axis=0).min(), mask.sum(axis=1).min()) < rank:
        raise DataError(
            f"For {rank} factors, the matrix needs more than {rank} rows and columns, each with at "
            f"least {rank} observed cells. Drop the shorter ones, or use fewer factors."
        )
    return np.where(mask, grid, 0.0), mask, rank


def _finished(fit: Completion) -> Completion:
    if not fit.converged:
        warn(f"The completion stopped at its limit of {fit.steps:,} steps.", ConvergenceWarning)
    loadings, factors = normalise(fit.loadings, fit.factors)
    return replace(fit, loadings=loadings, factors=factors)


def complete_em(
    matrix: Any, n_factors: int, *, maxiter: int = MAX_STEPS, tol: float = TOLERANCE
) -> Completion:
    """Complete a matrix by EM, the paper's Algorithm 1.

    Args:
        matrix: N × T, with NaN in the missing cells.
        n_factors: The rank.
        maxiter: The step limit.
        tol: Stop when the imputed cells' squared change is under this share of their squared size.

    Returns:
        `completed`, `loadings`, `factors` (with F′F/T = I), `converged` and `steps`.
    """
    steps = whole_number("maxiter", maxiter, 1)
    return _finished(completion.em(*_read_matrix(matrix, n_factors), steps, tol))


def complete_soft_impute(
    matrix: Any,
    n_factors: int,
    penalty: float | str = "plug-in",
    *,
    seed: int = 0,
    maxiter: int = MAX_STEPS,
    tol: float = TOLERANCE,
) -> Completion:
    """Complete a matrix by soft-impute and two least-squares steps, the paper's Algorithm 2.

    `penalty` is the threshold ν: a number, "plug-in" or "cv". The result has the one used as `nu`,
    and is otherwise that of `complete_em`.
    """
    grid, mask, rank = _read_matrix(matrix, n_factors)
    nu, settled = threshold.choose(read_threshold(penalty), grid, mask, rank, read_seed(seed))
    if not settled:
        warn(threshold.UNSETTLED, ConvergenceWarning)
    steps = whole_number("maxiter", maxiter, 1)
    return _finished(completion.soft_impute(grid, mask, rank, nu, steps, tol))


@dataclass(frozen=True)
class RegularizedFit:
    """The nuclear-norm regularised estimate.

    Attributes:
        params: β.
        component: The low-rank part M, units by periods, after the additive effects.
        rank: M's rank.
        penalty: The ν that was used.
    """

    params: pd.Series
    component: pd.DataFrame
    rank: int
    penalty: float
    converged: bool


def _problem_of(model: IFE) -> Problem:
    if not isinstance(model, IFE) or model.prepared.facts.weighted_by_cell:
        raise OptionError("Pass an IFE model, without weights that vary within units.")
    return model.prepared.problem


def nuclear_norm_minimizing(model: IFE) -> pd.Series:
    """The β that minimises the sum of the singular values of y − Xβ, zero on missing cells.

    This is Moon and Weidner's convex estimator. It needs no number of factors, converges at the
    rate √min(N, T) only, and has no standard errors. Additive effects are projected out first.
    """
    params = nuclear_start(_problem_of(model), 1e-8)
    return pd.Series(params, model.prepared.spec.names, dtype=float)


def nuclear_norm_regularized(
    model: IFE, penalty: float | None = None, *, seed: int = 0
) -> RegularizedFit:
    """Minimise ½ Σ_observed (y − x′β − M)² + ν ‖M‖_* over β and the N × T matrix M.

    By default ν is the plug-in threshold at the nuclear-norm minimising estimate, with the model's
    number of factors, or one.
    """
    problem, sample = _problem_of(model), model.prepared.sample
    start, rank = nuclear_start(problem), max(model.prepared.n_factors, 1)
    if penalty is None:
        noise = threshold.noise_threshold(problem.mask, np.random.default_rng(read_seed(seed)))
        penalty = threshold.plug_in(problem.gamma(start), problem.mask, rank, noise)[0]
    elif isinstance(penalty, str) or not penalty > 0:
        raise OptionError(
            f"penalty={penalty!r} must be a positive number, or None for the plug-in."
        )
    params, component, converged = nuclear.regularised(problem, penalty, start)
    if not converged:
        warn("The regularised estimate stopped at its step limit.", ConvergenceWarning)
    component = problem.unscaled(component)
    return RegularizedFit(
        params=pd.Series(params, model.prepared.spec.names, dtype=float),
        component=pd.DataFrame(component, sample.unit_labels, sample.calendar.labels),
        rank=int(np.linalg.matrix_rank(component)),
        penalty=float(penalty),
        converged=converged,
    )
