"""The steps that every model takes: solve, correct, fit the factors again, take the covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ife.errors import OptionError, listing
from ife.estimators import covariances
from ife.estimators.options import Options
from ife.estimators.structure import Structure
from ife.inference.bias import TERMS, default_bandwidth
from ife.inference.covariance import Sandwich
from ife.inputs.prepared import Prepared
from ife.solvers.problem import Array, Control, Problem, Solution
from ife.solvers.surface import imputed_ratio

# A regressor is all but absorbed when the factors leave under this share of its variation,
# which makes its standard error fifty times as large.
NEARLY_ABSORBED = 4e-4


@dataclass(frozen=True)
class Estimate:
    """Everything that a fit finds. Nothing in it is as long as the data.

    Attributes:
        uncorrected: The solution β̂. A constant that is estimated jointly comes last.
        final: The same at β̃, with the factors fitted again.
        bias_terms: (K, 4). Each of `TERMS`' share of β̃ − β̂.
        imputed_ratio: The root mean square of λ′f on missing cells over that on observed ones.
        limits: The loops that reached their limit, in words.
        extras: What only one kind of model has.
    """

    uncorrected: Solution
    final: Solution
    bias_terms: Array
    bandwidth: int
    structure: Structure
    ssr: float
    imputed_ratio: float
    covariance: Array
    covariance_words: str
    covariance_warnings: tuple[str, ...]
    warnings: tuple[str, ...]
    limits: tuple[str, ...]
    extras: dict[str, Any] = field(default_factory=dict)


class Estimator(ABC):
    """One model on one prepared sample, with one set of options."""

    default_maxiter = 500

    def __init__(
        self, prepared: Prepared, options: Options, tick: Callable[[], object] = lambda: None
    ) -> None:
        self.prepared, self.options, self.spec = prepared, options, prepared.spec
        self.n_factors, self.n_params = prepared.n_factors, len(prepared.spec.regressors)
        self.positions = prepared.sample.calendar.positions
        self.control = Control(options.maxiter or self.default_maxiter, tick)
        self.warnings: list[str] = []
        self.limits: list[str] = []
        self.bandwidth = self._bandwidth()

    def _bandwidth(self) -> int:
        options, sample = self.options, self.prepared.sample
        if "serial" in options.terms and self.spec.has_feedback:
            raise OptionError(
                'The bias term "serial" needs strictly exogenous regressors. With a lagged outcome '
                "and serially correlated errors no correction helps: add lags instead."
            )
        if options.feedback == "implied" or not {"b1", "serial"} & set(options.terms):
            return 0
        bandwidth = options.bandwidth
        if bandwidth is None:
            needed = self.spec.has_feedback or "serial" in options.terms
            bandwidth = default_bandwidth(sample.size, sample.shape[0]) if needed else 0
        covariances.refuse_long_bandwidth("bandwidth", bandwidth, self.prepared)
        return bandwidth

    @property
    def is_joint(self) -> bool:
        return self.options.additive == "joint" or not self.n_factors

    @cached_property
    def problem(self) -> Problem:
        """The outcome and the regressors, with the effects as known columns if they are joint."""
        problem = self.prepared.problem
        data = problem.data[: 1 + self.n_params]
        if not self.is_joint:
            none = problem.known_factors[:, :0], problem.known_loadings[:, :0]
            return Problem(data, problem.weights, *none, problem.weighted)
        if self.spec.mean and (self.n_factors or self.spec.family):
            data = np.concatenate([data, [problem.mask * self.prepared.row_scales[:, None]]])
        return replace(problem, data=data)

    def padded(self, params: Array) -> Array:
        """The user's coefficients, with a zero for a constant that is estimated jointly."""
        return np.pad(params, (0, self.problem.n_regressors - len(params)))

    @abstractmethod
    def solve(self) -> Solution:
        """β̂, with its factors and loadings."""

    @abstractmethod
    def bias_terms(self, solution: Solution) -> Array:
        """Each of `TERMS`' share of the correction, (K, 4)."""

    @abstractmethod
    def refit(self, solution: Solution, params: Array) -> Solution:
        """The factors and loadings at other coefficients."""

    @abstractmethod
    def sandwich(self, uncorrected: Solution, final: Solution) -> Sandwich: ...

    @abstractmethod
    def structure(self, final: Solution) -> Structure: ...

    @abstractmethod
    def ssr(self, solution: Solution) -> float: ...

    @abstractmethod
    def unabsorbed(self, solution: Solution) -> Array:
        """Each regressor's sum of squares, after the effects and the factors."""

    @abstractmethod
    def factor_grid(self, solution: Solution) -> Array:
        """The grid in which factors are counted, zero on missing cells."""

    @classmethod
    def fit(
        cls, prepared: Prepared, options: Options, tick: Callable[[], object] = lambda: None
    ) -> tuple[Prepared, Estimate]:
        """The estimate, and the sample it belongs to."""
        return prepared, cls(prepared, options, tick).run()

    def extras(self, uncorrected: Solution, final: Solution) -> dict[str, Any]:
        return {}

    def correction(self, solution: Solution) -> Array:
        if self.options.terms and len(solution.params):
            return self.bias_terms(solution)
        return np.zeros((len(solution.params), len(TERMS)))

    def covariance(self, uncorrected: Solution, final: Solution) -> dict[str, Any]:
        """The fields of `Estimate` that depend on the choice of covariance."""
        sandwich = self.sandwich(uncorrected, final)
        sandwich = replace(sandwich, bread=sandwich.bread[: self.n_params])
        found = covariances.compute(sandwich, self.options.covariance, self.prepared)
        return dict(
            zip(("covariance", "covariance_words", "covariance_warnings"), found, strict=True)
        )

    def with_covariance(self, estimate: Estimate) -> Estimate:
        """The same estimate under this estimator's choice of covariance."""
        return replace(estimate, **self.covariance(estimate.uncorrected, estimate.final))

    def natural_starts(self) -> dict[str, Array | None]:
        """The starts that `check_starts` always tries."""
        return {"zero": np.zeros(self.n_params)}

    def run(self, solution: Solution | None = None) -> Estimate:
        """The whole fit, or the rest of it where β̂ is given."""
        solution = self.solve() if solution is None else solution
        terms, ssr = self.correction(solution), self.ssr(solution)
        left = self.unabsorbed(solution)[: self.n_params]
        final = (
            self.refit(solution, solution.params + terms.sum(axis=1)) if terms.any() else solution
        )
        covariance = self.covariance(solution, final)
        extras = self.extras(solution, final)
        self._note_limits(solution, final)
        self._note_doubts(left, ssr, final.params, covariance["covariance"])
        return Estimate(
            uncorrected=solution,
            final=final,
            bias_terms=terms[: self.n_params],
            bandwidth=self.bandwidth,
            structure=self.structure(final),
            ssr=ssr,
            imputed_ratio=imputed_ratio(self.problem.mask, solution.loadings, solution.factors),
            warnings=tuple(dict.fromkeys(self.warnings)),
            limits=tuple(dict.fromkeys(self.limits)),
            extras=extras,
            **covariance,
        )

    def _note_limits(self, solution: Solution, final: Solution) -> None:
        if not self.prepared.additive.converged:
            self.limits.append("Projecting out the additive effects stopped at its limit.")
        if not solution.converged:
            self.limits.append(
                f"The solver did not converge (maxiter={self.control.maxiter}). Raise maxiter, "
                "use fewer factors, or keep the default method and penalty."
            )
        elif not final.converged:
            self.limits.append("Fitting the factors at the corrected estimate did not converge.")
        if not (solution.completion_converged and final.completion_converged):
            name = "EM" if self.options.completion == "em" else "Soft-impute"
            self.limits.append(
                f"{name} stopped at its limit of 1,000 steps, so the estimates depend on that "
                'limit. The least-squares minimum may not exist; method="newton" always has one.'
            )

    def _note_doubts(self, left: Array, ssr: float, params: Array, covariance: Array) -> None:
        absorbed = left < NEARLY_ABSORBED * self.prepared.variation[1 : 1 + self.n_params]
        names = np.compress(absorbed, self.spec.names).tolist()
        if names:
            self.warnings.append(
                f"The factors all but absorb {listing(names)}: under {NEARLY_ABSORBED:.2%} of the "
                "variation is left. The coefficient is weakly identified; see check_starts()."
            )
        if ssr <= 1e-14 * self.prepared.facts.within_ss:
            self.warnings.append("The fit is exact, so standard errors and tests mean nothing.")
        elif not (np.isfinite(params).all() and np.isfinite(covariance).all()):
            self.warnings.append(
                "Some estimates are not finite: the computation overflowed. Rescale the variables "
                "or use fewer factors."
            )
