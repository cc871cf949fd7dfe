"""`feedback="fixed-t"`: what it can take, where the robust procedure wants it, and its fit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import stats

from ife.errors import DataError
from ife.estimators.shared import covariances
from ife.estimators.shared.covariances import CovarianceEstimate
from ife.estimators.shared.fit import AnyFit, Tick
from ife.estimators.shared.note import Note, limit, warning
from ife.estimators.shared.options import Covariance, FactorOptions
from ife.inference.dynamics import long_run
from ife.inference.fixed_t.equations import Equations
from ife.inference.fixed_t.inversion import Inversion, critical_value
from ife.inference.fixed_t.omitted import omitted_factor, too_few_factors
from ife.inference.fixed_t.patterns import distinct_patterns, spare_moments
from ife.inference.fixed_t.scan import Scan
from ife.inference.fixed_t.solver import Held, Solver
from ife.inputs.prepared import Facts, Prepared, most_factors
from ife.solvers.problem import Control, Problem, Solution

NAME = 'feedback="fixed-t"'
DEFAULT_MAXITER = 25
FEWEST_CLUSTERS = 5
# The equations' Jacobian is dense, and each pattern of cells has its own matrices.
MOST_UNKNOWNS, MOST_ENTRIES = 4000, 1e8
# The robust procedure keeps a step under this many multiplications, and wants this many units.
ROBUST_WORK, ROBUST_UNITS = 2e9, 10
# In `simulate short-rule` the implied correction fails where N exceeds this times T̄ to that power.
SHORT, POWER = 0.03, 2.5
MOST_COUNTED = 6
# A test of the model gets a note at this level.
NOTE_LEVEL = 0.01


class Unsolved(DataError):
    """The equations have no solution near least squares."""


def _sizes(prepared: Prepared, n_factors: int) -> tuple[int, int]:
    """The number of unknowns, and that of the patterns times the periods."""
    problem = prepared.problem
    n_patterns, n_periods = distinct_patterns(problem.mask)[0].shape
    by_period = n_factors + (1 + problem.known_loadings.shape[1] if n_patterns > 1 else 0)
    return problem.n_regressors + n_periods * by_period, n_patterns * n_periods


def _spare(prepared: Prepared, n_factors: int) -> np.ndarray:
    return spare_moments(prepared.sample.counts[0], n_factors + prepared.spec.n_unit_effects)


def _covariance_obstacle(prepared: Prepared, choice: Covariance) -> str:
    sample = prepared.sample
    clusters = covariances.unit_clusters(sample, choice)
    groupings = covariances.groupings_in(sample, choice).values()
    by_unit = [covariances.groups_of(sample.units, groups) for groups in groupings]
    if choice.kind not in ("robust", "HC0", "cluster") or any(
        groups is None or covariances.groups_of(groups, clusters) is None for groups in by_unit
    ):
        return (
            "takes its variance from whole units, or from one set of clusters of them. Leave "
            '`cov_type` at its default, or cluster on groups of units, or use feedback="implied"'
        )
    if clusters.max() + 1 < FEWEST_CLUSTERS:
        return (
            f"needs at least {FEWEST_CLUSTERS} units or clusters, and has {clusters.max() + 1}. "
            'Cluster on something finer, or use feedback="implied"'
        )
    return ""


def obstacle(prepared: Prepared, covariance: Covariance) -> str:
    """Why the equations cannot take this model, with the remedy; empty where they can."""
    spec, n_factors = prepared.spec, prepared.n_factors
    if spec.outcome_is_lead:
        return (
            f"needs uncorrelated errors, but those of a lead such as `{spec.outcome}` overlap. "
            'Fit the outcome itself and use impulse_response(), or use procedure="robust" alone'
        )
    if not spec.outcome_lags:
        return f"works from the lags of the outcome, but {spec.why_not_autoregressive()}"
    if not long_run(np.zeros(len(spec.names)), [], spec.outcome_lags)[1][1].any():
        return f"tests the sum of the lags, which this formula fixes. Add L({spec.outcome_source})"
    if prepared.facts.weighted_by_cell:
        return "cannot take weights that vary within units. Give each one, or omit `feedback`"
    if _spare(prepared, n_factors).max() < 0:
        most = max((r for r in range(n_factors) if _spare(prepared, r).max() >= 0), default=None)
        remedy = "Use fewer lags or unit terms" if most is None else f"Use at most factors({most})"
        return (
            "cannot tell the errors' variances from the dynamics where units have at most "
            f"{prepared.sample.counts[0].max()} periods, and {n_factors + spec.n_unit_effects} "
            f"parameters each. {remedy}"
        )
    unknowns, rows = _sizes(prepared, n_factors)
    if unknowns > MOST_UNKNOWNS or rows * max(unknowns, prepared.sample.shape[1]) > MOST_ENTRIES:
        return (
            f"would have {unknowns:,} unknowns on {rows // prepared.sample.shape[1]:,} patterns of "
            'cells, which is too many. Use fewer period effects, or feedback="implied"'
        )
    return _covariance_obstacle(prepared, covariance)


def is_short(facts: Facts) -> bool:
    """Whether the implied correction fails on panels of this shape."""
    n_units = facts.shape[0]
    return n_units >= ROBUST_UNITS and n_units > SHORT * (facts.nobs / n_units) ** POWER


def is_wanted(prepared: Prepared, covariance: Covariance) -> bool:
    """The robust procedure's rule. It reads the model and the panel's shape, and no result."""
    spec = prepared.spec
    has_bias = spec.unit_effects or spec.n_factors != 0
    if not (has_bias and is_short(prepared.facts)) or obstacle(prepared, covariance):
        return False
    unknowns, rows = _sizes(prepared, 2 if isinstance(spec.n_factors, str) else spec.n_factors)
    return (rows + unknowns) * max(unknowns, prepared.sample.shape[1]) ** 2 <= ROBUST_WORK


def factor_bound(prepared: Prepared) -> int:
    """The most factors that leave half of the cells with something to test."""
    lengths = prepared.sample.counts[0]
    roomy = [
        r
        for r in range(MOST_COUNTED + 1)
        if 2 * lengths @ (_spare(prepared, r) > 0) >= lengths.sum()
    ]
    return max(most_factors(prepared.spec, prepared.sample, max(roomy, default=0)), 0)


class FixedT:
    """The equations of one model, solved along the persistence from the least-squares `start`."""

    def __init__(
        self,
        prepared: Prepared,
        problem: Problem,
        start: Solution,
        options: FactorOptions,
        tick: Tick,
    ) -> None:
        self.prepared, self.start, self.options = prepared, start, options
        spec, sample = prepared.spec, prepared.sample
        self.clusters = covariances.unit_clusters(sample, options.covariance)
        n_units, self.n_clusters = len(self.clusters), int(self.clusters.max()) + 1
        self.df = self.n_clusters - 1 if options.use_t else np.inf
        # Each period's own parameters take as many units' worth from the scores.
        shared = start.n_factors + spec.period_effects + prepared.n_added / sample.shape[1]
        inflation = n_units / max(n_units - shared, 1) * self.n_clusters / (self.n_clusters - 1)
        self.control = Control(options.maxiter or DEFAULT_MAXITER, tick)
        try:
            self.equations = Equations(
                problem, start.n_factors, spec.outcome_lags, sample.calendar.positions
            )
            clusters = self.clusters if self.n_clusters < n_units else None
            solver = Solver(self.equations, clusters, inflation, self.control)
            with np.errstate(all="ignore"):
                self.scan = Scan(solver, solver.start(start.params, start.factors), n_units)
                found = self.scan.candidates()
                # Where the test accepts separate runs, the residuals' covariances decide.
                if len(found) > 1:
                    found.sort(key=lambda own: self._fit_of(own[0]))
                self.estimate, self.has_root = found[-1]
        except np.linalg.LinAlgError:
            raise Unsolved(
                f"The equations of {NAME} could not be solved with {start.n_factors} factors. Use "
                'fewer factors or lags, raise maxiter, or use feedback="implied".'
            ) from None
        self.params = self.estimate.params[:-1]
        self.curve = self.scan.curve().of_first(len(spec.names))
        self.inversion = Inversion(self.curve)

    def _fit_of(self, held: Held) -> float:
        return omitted_factor(self.equations, held.point, self.clusters)

    @property
    def is_empty(self) -> bool:
        return self.inversion.least > critical_value(0.05, self.df)

    @cached_property
    def enough_factors(self) -> float:
        """The p-value of the null that no factor is missing."""
        if self.is_empty:
            return 0.0
        return too_few_factors(self.equations, self.estimate.point, self.clusters)

    def solution(self) -> Solution:
        point = self.estimate.point.copy()
        point[: len(self.params)] = np.linalg.solve(self.equations.to_params, self.params)
        loadings, factors = self.equations.structure(point)
        return replace(self.start, params=self.params, loadings=loadings, factors=factors)

    def covariance(self) -> CovarianceEstimate:
        spec, own = self.prepared.spec, slice(len(self.prepared.spec.names))
        names = " and ".join(self.options.covariance.groups) or spec.unit
        return CovarianceEstimate(
            matrix=self.inversion.covariance(
                self.estimate.covariance[own, own], critical_value(0.05, self.df)
            ),
            words=f"score test by {names} ({self.n_clusters:,})",
            df=self.n_clusters - 1,
        )

    def notes(self) -> Iterator[Note]:
        if self.scan.has_gap:
            yield limit(
                f"The equations of {NAME} were not solved at some values of the persistence "
                f"(maxiter={self.control.maxiter}), so the intervals' ends are rough. Raise "
                "maxiter, or use fewer factors; plot_score() shows the test."
            )
        lengths = self.prepared.sample.counts[0]
        if 2 * lengths @ (_spare(self.prepared, self.start.n_factors) < 0) > lengths.sum():
            yield Note(
                "pooled_variances",
                "Most rows belong to units that are too short for a variance in each cell, so the "
                "tests assume that their variances move together over time. Use fewer factors, or "
                "compare the longer units alone.",
            )


def serial_test(fit: AnyFit) -> tuple[float, float]:
    """The χ²₁ statistic for first-order serial correlation, and its p-value."""
    assert fit.curve is not None
    statistic = Inversion(fit.curve).serial_correlation()
    is_normal = np.isinf(fit.df_tests)
    tail = stats.chi2.sf(statistic, 1) if is_normal else stats.f.sf(statistic, 1, fit.df_tests)
    return statistic, float(tail)


def remarks(fit: AnyFit) -> list[str]:
    lines = [
        "Intervals, z and p-values invert a score test that holds at any T; see plot_score(). The "
        "standard errors only sum up the intervals' lengths."
    ]
    if any(not column.feedback for column in fit.spec.regressors):
        lines.append(
            "Regressors other than the outcome's lags are taken as strictly exogenous: they must "
            "not respond to earlier errors. If one may, compare Arellano and Bond's estimator."
        )
    return lines


def doubts(fit: AnyFit) -> Iterator[Note]:
    assert fit.curve is not None
    inversion, critical = Inversion(fit.curve), critical_value(0.05, fit.df_tests)
    lowest, highest = fit.curve.persistence[[0, -1]]
    if inversion.least > critical:
        yield warning(
            "empty_set",
            f"The score test rejects every persistence from {lowest:.2f} to {highest:.2f} (|z| is "
            f"at least {inversion.least:.2f}), so there are no intervals or p-values, and the "
            "estimates mean little. The model does not fit: add a lag or a factor, or leave out "
            "a regressor that responds to the outcome, or add its current value.",
        )
        return
    if not fit.extras.has_root:  # type: ignore[attr-defined]
        yield Note(
            "no_root",
            "The fixed-T equations have no root, as often happens near a unit root. The estimate "
            "is the closest point. The intervals need no root, so report them.",
        )
    if min(inversion.levels[[0, -1]]) <= critical:
        yield Note(
            "unbounded_set",
            "The score test does not bound the persistence. The other intervals take it to lie "
            f"between {lowest:.2f} and {highest:.2f}. Fewer factors or lags sharpen the test.",
        )
    if (p_value := serial_test(fit)[1]) < NOTE_LEVEL:
        yield warning(
            "serial_correlation",
            f"The errors are serially correlated (p = {p_value:.2g}, by a test that holds at any "
            "T), which biases the estimates. Add a further lag of the outcome, or a factor.",
        )
