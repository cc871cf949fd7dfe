"""The one search for R. An estimator hands it what each further factor gains."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife.errors import DataError, warn
from ife.estimators.shared.fit import Tick, no_tick
from ife.inference.linearised import Linearised
from ife.inputs.prepared import Prepared, most_factors, residual_df
from ife.solvers.least_squares import newton
from ife.solvers.problem import Problem, Solution

OBSERVED, WHITENED = "ic_observed", "ic_whitened"
# The default bound does not go so high that short units and periods take more rows with them.
LEAST_SHARE_KEPT = 0.9
# The most that noise gains over its own mean, and how many weak factors are tried.
NOISE, MOST_WEAK = 1.2, 2


class Gain(NamedTuple):
    """What a further factor gains.

    Attributes:
        net: Less its price.
        is_last: Whether the search ends here, unless the factor pays.
        over_noise: Over what the first factor of pure noise would gain, if weak factors may count.
    """

    net: float
    is_last: bool = False
    over_noise: float | None = None


def choose(gains: Iterable[Gain], bound: int) -> int:
    """The factors that pay, and weak ones too where nothing but noise is left after them.

    Real panels often have gains that fade slowly and never reach the noise. Those are dependence in
    the errors, which no number of factors would exhaust.
    """
    paid, surplus, upcoming = 0, 0.0, iter(gains)
    for seen, gain in enumerate(itertools.islice(upcoming, bound + 1)):
        # Among many factors of one size, the first ones gain least.
        surplus += gain.net
        if surplus > 0:
            paid, surplus = seen + 1, 0.0
        elif gain.over_noise is not None and gain.over_noise < NOISE:
            # One small gain can be a local minimum, so weak factors need two.
            is_noise = seen == paid or (next(upcoming, gain).over_noise or 0) < NOISE
            return seen if is_noise else paid
        elif gain.is_last or (gain.over_noise is not None and seen >= paid + MOST_WEAK):
            break
    return min(paid, bound)


def factor_penalty(n_observed: int, n_units: int, n_periods: int) -> float:
    """What `ic2` charges for a factor, on the observed cells."""
    return float((n_units + n_periods) / n_observed * np.log(n_observed / max(n_units, n_periods)))


def misfits(problem: Problem, bound: int) -> Iterator[float]:
    """The SSR with R = 0 … bound."""
    yield problem.sum_of_squares(problem.least_squares())
    for n_factors in range(1, bound + 1):
        yield Linearised(problem, newton.solve(problem, n_factors)).ssr


class Search:
    """R = 0 … bound, on the sample that the bound can carry."""

    def __init__(self, prepared: Prepared, bound: int | None = None, tick: Tick = no_tick) -> None:
        spec, sample = prepared.spec, prepared.sample
        if bound is None:
            # Schwert's rule, on the mean numbers of units per period and periods per unit.
            rule = int(np.ceil(12 * (sample.size / max(sample.shape) / 100) ** 0.25))
            bound = most_factors(spec, sample, rule, LEAST_SHARE_KEPT)
            if bound < 1:
                raise DataError("This panel is too small to carry a factor. Use factors(0).")
        self.tick, self.bound = tick, bound
        # Weights leave the number of factors as it is, but uneven ones would pass for more.
        self.largest = Prepared(replace(spec, n_factors=bound), replace(sample, weights=None))
        self.converged = True

    def bound_of(self, criterion: str) -> int:
        """On a short panel, spare factors would use up the degrees of freedom before `bound`."""
        if criterion != WHITENED or self.largest.spec.family:
            return self.bound
        return max((r for r in range(self.bound + 1) if not self.is_crowded(r)), default=0)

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

    def observed_gains(self, ssr: Iterator[float]) -> Iterator[Gain]:
        """An information criterion on the observed cells, from the SSR with R = 0, 1, …

        It has lower but false minima where spare factors absorb a lagged outcome's dynamics, and
        where they use up most degrees of freedom. There the search goes on only while it falls.
        """
        first, penalty = next(ssr), factor_penalty(*self.largest.effective_sizes)
        logs = (np.log(max(s, 1e-15 * first + 1e-300)) for s in itertools.chain([first], ssr))
        for following, (before, after) in enumerate(itertools.pairwise(logs), 2):
            is_last = self.largest.spec.has_feedback or self.is_crowded(following)
            yield Gain(net=before - after - penalty, is_last=is_last)
