"""Intervals that stay valid when some factors are too weak to estimate."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife import runtime
from ife.analysis.frames import check_alpha
from ife.errors import DataError, FormulaError, listing, warn
from ife.estimators.least_squares.linear import LinearEstimator, LinearFit, LinearOptions
from ife.estimators.shared.covariances import groupings_in
from ife.estimators.shared.unidentified import caution
from ife.inference import covariance as sandwiches
from ife.inference.weak_factors import Debiased, debias
from ife.report.noted import NotedFrame
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array

KERNEL_SUMS = {"HAC": sandwiches.hac, "hac-groupsum": sandwiches.driscoll_kraay}
UNBALANCED = (
    "The published theory needs a balanced panel. With missing cells these intervals are this "
    "package's own extension, which has been simulated but not proved."
)
NOT_CONVERGED = "The factors behind the weak-factor intervals did not converge. Raise maxiter."


def _refuse_unsuitable(fit: LinearFit) -> None:
    if not fit.n_factors:
        raise FormulaError(
            "Weak-factor intervals take R as an upper bound on the number of factors, weak ones "
            "included, and this fit has none. Fit the model with factors(1) or more."
        )
    if not fit.spec.names:
        raise FormulaError("The model has no coefficient to give an interval for. Add a regressor.")
    if lagged := [column.name for column in fit.spec.columns if column.feedback]:
        raise FormulaError(
            f"Weak-factor intervals need strictly exogenous regressors, but {listing(lagged)} "
            "holds the outcome of other periods. Fit a static model, or use factor_sensitivity()."
        )
    if fit.facts.weighted_by_cell:
        raise DataError(
            "Weak-factor intervals cannot take weights that vary within units. Use one weight for "
            "each unit, or none."
        )


def _estimate(fit: LinearFit) -> Debiased:
    """From least squares with joint effects, which the fit may already hold."""
    own, spec = fit.options, fit.spec
    options = LinearOptions(additive="joint", xi="local", terms=(), maxiter=own.maxiter)
    estimator = LinearEstimator(fit.prepared, replace(options, start_params=own.start_params))
    projection_is_exact = not (spec.has_effects and (spec.mean or fit.facts.missing_share))
    is_same = own.method == "newton" and own.penalty is None
    is_same &= own.additive == "joint" or projection_is_exact
    solution = fit.uncorrected if is_same else estimator.solve()
    found = debias(estimator.problem, solution, estimator.control)
    return replace(found, converged=found.converged and solution.converged)


def _errors(fit: LinearFit, found: Debiased) -> tuple[Array, str]:
    """Standard errors under the fit's kind of dependence, with no small-sample factor."""
    choice, sample, size = fit.options.covariance, fit.prepared.sample, len(found.params)
    problem = fit.prepared.problem
    # The sums below read only the weights and the residuals.
    unread = np.empty((0, 0)), RowRegression(problem.weights.T, problem.known_loadings[:, :0])
    sandwich = sandwiches.Sandwich(
        np.eye(size), found.weights, found.residuals, *unread, np.empty(0)
    )
    words, added = fit.covariance.words, fit.prepared.n_added
    if choice.kind == "cluster":
        groupings = list(groupings_in(sample, choice).values())
        variances = sandwiches.clustered(sandwich, sample.cells, groupings).diagonal()
        added -= fit.prepared.added_within(groupings)
        words = f"clustered by {' and '.join(choice.groups)}"
    elif choice.kind in KERNEL_SUMS:
        kernel = sample.calendar.positions, choice.max_lags, choice.kernel
        variances = KERNEL_SUMS[choice.kind](sandwich, *kernel).diagonal()
    else:
        variances, words = sandwiches.robust(sandwich).diagonal(), "robust"
    if (variances[: len(fit.params)] < 0).any():
        raise DataError(
            f"With a covariance that is {words}, a variance behind the weak-factor intervals is "
            'negative. Cluster by unit alone: get_robustcov_results("cluster").'
        )
    # Unlike all else, effects by group take a share of the residuals that need not vanish.
    return np.sqrt(variances[: len(fit.params)] * (1 + added / fit.facts.df_resid)), words


def _notes(fit: LinearFit, words: str, widening: Array, largest_share: float) -> list[str]:
    widest = int(widening.argmax())
    but = " but for the groups' effects" if fit.facts.n_added else ""
    return [
        "Each row allows that many factors to be too weak to estimate. Only the row "
        f"{fit.n_factors} is fully robust; the row 0 over-rejects even with strong factors.",
        "These intervals are very wide for a treatment dummy, or any regressor of nearly low rank, "
        "so there it says little that they hold zero. With one weak factor, that of "
        f"{fit.spec.names[widest]} is {widening[widest]:,.1f} times as wide as the fit's own.",
        f"Standard errors are {words}, with no small-sample factor{but}. The normal law needs "
        "every cell to have a small share of the squared weights; the largest is "
        f"{largest_share:.2%}.",
        *([UNBALANCED] if fit.facts.missing_share else []),
    ]


def weak_factor_intervals(fit: LinearFit, alpha: float = 0.05) -> pd.DataFrame:
    """Armstrong, Weidner and Zeleneev's estimate, by term and by number of weak factors.

    An interval is the estimate ± (`max_bias` + z · `std_err`), and `p_value` is the level at which
    it reaches zero. The frame prints its notes, which are in `attrs["notes"]`.
    """
    check_alpha(alpha)
    _refuse_unsuitable(fit)
    with runtime.blas_threads(fit.prepared.sample.mask.size):
        found = _estimate(fit)
        errors, words = _errors(fit, found)
    # A constant that is estimated jointly comes last, and is not reported.
    size, counts = len(fit.params), np.arange(fit.n_factors + 1)
    estimates, errors = found.params[:size, None], errors[:, None]
    bias, critical = np.outer(found.bias_per_factor[:size], counts), stats.norm.isf(alpha / 2)
    half = bias + critical * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = 2 * stats.norm.sf(np.maximum(np.abs(estimates) - bias, 0) / errors)
        widening = half[:, 1] / (critical * fit.errors)
    columns = {"estimate": estimates, "std_err": errors, "max_bias": bias, "p_value": p_values}
    columns |= {"ci_lower": estimates - half, "ci_upper": estimates + half}
    frame = NotedFrame(
        {name: np.broadcast_to(values, bias.shape).ravel() for name, values in columns.items()},
        pd.MultiIndex.from_product([fit.spec.names, counts], names=["term", "weak_factors"]),
    )
    squares = found.weights[:size] ** 2
    largest_share = float((squares.max(axis=(1, 2)) / squares.sum(axis=(1, 2))).max())
    frame.attrs["notes"] = _notes(fit, words, widening, largest_share)
    frame.attrs["notes"] += caution(fit, "the intervals")
    if not found.converged:
        frame.attrs["notes"].append(NOT_CONVERGED)
        warn(NOT_CONVERGED, ConvergenceWarning)
    return frame
