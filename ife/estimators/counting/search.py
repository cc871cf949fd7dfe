"""What an estimator needs to count its factors: the common sample, and the criterion's search."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife.errors import DataError, warn
from ife.estimators.shared.fit import Tick
from ife.inference import factor_counts
from ife.inference.linearised import Linearised
from ife.inputs.prepared import Prepared, most_factors, residual_df
from ife.solvers.least_squares import newton
from ife.solvers.problem import Problem, Solution

# The default bound does not go so high that short units and periods take more rows with them.
LEAST_SHARE_KEPT = 0.9


def misfit(problem: Problem, n_factors: int) -> float:
    """The SSR of a pure factor model."""
    if not n_factors:
        return problem.outcome_ss
    return Linearised(problem, newton.solve(problem, n_factors)).ssr


class Search:
    """R = 0 … bound, on the sample that the bound can carry."""

    def __init__(self, prepared: Prepared, bound: int | None, tick: Tick) -> None:
        spec, sample = prepared.spec, prepared.sample
        if bound is None:
            rule = factor_counts.default_bound(sample.size, *sample.shape)
            bound = most_factors(spec, sample, rule, LEAST_SHARE_KEPT)
            if bound < 1:
                raise DataError("This panel is too small to carry a factor. Use factors(0).")
        self.tick, self.bound = tick, bound
        # Weights leave the number of factors as it is, but uneven ones would pass for more.
        self.largest = Prepared(replace(spec, n_factors=bound), replace(sample, weights=None))
        self.converged = True
        # On a short panel, spare factors would use up the degrees of freedom long before the bound.
        roomy = (r for r in range(bound + 1) if not self.is_crowded(r))
        self.roomy_bound = max(roomy, default=0)

    def is_crowded(self, n_factors: int) -> bool:
        """Whether this many factors leave under half of the degrees of freedom."""
        largest = self.largest
        return 2 * residual_df(largest.spec, largest.sample, n_factors) < largest.effective_sizes[0]

    def prepared(self, n_factors: int) -> Prepared:
        return self.largest if n_factors == self.bound else self.largest.with_factors(n_factors)

    def checked(self, solution: Solution) -> Solution:
        if self.converged and not (solution.converged and solution.completion_converged):
            self.converged = False
            warn(
                f"The fit with {solution.n_factors} factors stopped at a step limit. Try a lower "
                "max_factors, or the default method.",
                ConvergenceWarning,
            )
        return solution

    def minimum(self, misfits: Iterable[float]) -> int:
        """The criterion's minimum, from the SSR with R = 0, 1, …

        It has lower but false minima where spare factors absorb a lagged outcome's dynamics, and
        where they use up most degrees of freedom. There the search goes on only while it falls.
        """
        spec, seen = self.largest.spec, []
        for ssr in misfits:
            seen.append(ssr)
            has_turned = self.best(seen) < len(seen) - 1
            if has_turned and (spec.has_feedback or self.is_crowded(len(seen))):
                break
        return self.best(seen)

    def best(self, misfits: list[float]) -> int:
        sizes = self.largest.effective_sizes
        return int(factor_counts.observed_criterion(np.array(misfits), *sizes).argmin())
