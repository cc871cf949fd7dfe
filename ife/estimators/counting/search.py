"""The one search for R. An estimator hands it what each further factor gains."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife.errors import warn
from ife.estimators.shared.fit import Tick, no_tick
from ife.inference.linearised import Linearised
from ife.inputs.prepared import Prepared, most_factors, residual_df
from ife.solvers.least_squares import newton
from ife.solvers.problem import Array, Problem, Solution

OBSERVED, WHITENED = "ic_observed", "ic_whitened"
# The default bound does not go so high that short units and periods take more rows with them.
LEAST_SHARE_KEPT = 0.9
# The most that noise gains over `noise_gain`, and how many weak factors are tried.
NOISE, MOST_WEAK = 1.2, 2
# A panel is short with fewer observations than this for each of a unit's or period's parameters.
SHORT = 6
# Noise gains less the longer one side is, but what whitening leaves does not. So that side counts
# up to this multiple of the other.
LONGEST = 20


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


class Count(NamedTuple):
    """The number of factors, its bound, and whether that ended a search which had not settled."""

    n_factors: int
    bound: int
    is_cut: bool = False


def choose(gains: Iterable[Gain], bound: int) -> Count:
    """The factors that pay, and weak ones too where nothing but noise is left after them.

    Real panels often have gains that fade slowly and never reach the noise. Those are dependence in
    the errors, which no number of factors would exhaust.
    """
    paid, surplus, upcoming, is_cut = 0, 0.0, iter(gains), False
    for seen, gain in enumerate(itertools.islice(upcoming, bound + 1)):
        # Among many factors of one size, the first ones gain least.
        surplus += gain.net
        is_fading = gain.over_noise is not None and seen >= paid + MOST_WEAK
        is_cut = seen == bound and (surplus > 0 or is_fading)
        if surplus > 0:
            paid, surplus = seen + 1, 0.0
        elif gain.over_noise is not None and gain.over_noise < NOISE:
            # One small gain can be a local minimum, so weak factors need two.
            is_noise = seen == paid or (next(upcoming, gain).over_noise or 0) < NOISE
            return Count(n_factors=seen if is_noise else paid, bound=bound)
        elif gain.is_last or is_fading:
            break
    return Count(n_factors=min(paid, bound), bound=bound, is_cut=is_cut)


def factor_penalty(n_observed: int, n_units: int, n_periods: int) -> float:
    """What `ic2` charges for a factor, on the observed cells."""
    return float((n_units + n_periods) / n_observed * np.log(n_observed / max(n_units, n_periods)))


def noise_gain(sides: Array, df: int) -> float:
    """What the first factor of pure noise takes off log(SSR / df), on a grid with these sides."""
    short, long = np.sort(np.maximum(sides, 1))
    return float(2 * np.sqrt(long * max(short, long / LONGEST)) / df)


def is_crowded(prepared: Prepared, n_factors: int) -> bool:
    """Whether this many factors leave under half of the degrees of freedom."""
    return 2 * residual_df(prepared.spec, prepared.sample, n_factors) < prepared.effective_sizes[0]


def per_parameter(prepared: Prepared) -> float:
    """Observations per unit, or per period if fewer, for each factor and one additive effect."""
    return prepared.sample.size / max(prepared.sample.shape) / (prepared.n_factors + 1)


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
            bound = max(bound, most_factors(spec, sample, 1))
        self.tick, self.bound = tick, bound
        # Weights leave the number of factors as it is, but uneven ones would pass for more.
        self.largest = Prepared(replace(spec, n_factors=bound), replace(sample, weights=None))
        self.converged = True

    def bound_of(self, criterion: str) -> int:
        """On a short panel, spare factors would use up the degrees of freedom before `bound`."""
        if criterion != WHITENED:
            return self.bound
        return max((r for r in range(self.bound + 1) if not is_crowded(self.largest, r)), default=0)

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
            is_last = self.largest.spec.has_feedback or is_crowded(self.largest, following)
            yield Gain(net=before - after - penalty, is_last=is_last)
