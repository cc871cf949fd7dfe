"""The likelihoods, as functions of the linear index η, in forms that hold in the tails."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from ife.solvers.problem import Array

Name = Literal["logit", "probit", "poisson"]
# exp overflows a little beyond this.
LARGEST_LOG = 600.0


def _log_density(index: Array) -> Array:
    return -0.5 * index**2 - 0.5 * np.log(2 * np.pi)


def _mills(index: Array) -> Array:
    return np.exp(_log_density(index) - special.log_ndtr(index))


@dataclass(frozen=True)
class Family:
    """A mean μ(η) with a variance V(μ). A cell's score is H (y − μ), with H = μ′/V."""

    name: str

    @property
    def is_binary(self) -> bool:
        return self.name != "poisson"

    def link(self, mean: float) -> float:
        return float({"logit": special.logit, "probit": special.ndtri}.get(self.name, np.log)(mean))

    def mean(self, index: Array) -> Array:
        if self.name == "poisson":
            return np.exp(np.minimum(index, LARGEST_LOG))
        return special.expit(index) if self.name == "logit" else special.ndtr(index)

    def derivatives(self, index: Array) -> tuple[Array, Array, Array]:
        """μ′, μ″ and μ‴."""
        if self.name == "poisson":
            return (self.mean(index),) * 3
        if self.name == "probit":
            density = np.exp(_log_density(index))
            return density, -index * density, (index**2 - 1) * density
        mean = special.expit(index)
        slope = mean * special.expit(-index)
        return slope, slope * (1 - 2 * mean), slope * (1 - 6 * slope)

    def score_factor(self, index: Array) -> tuple[Array | float, Array | float]:
        """H, and H′/H."""
        if self.name != "probit":
            return 1.0, 0.0
        upper, lower = _mills(index), _mills(-index)
        return upper + lower, lower - upper - index

    def evaluate(self, outcome: Array, index: Array) -> tuple[Array, Array, Array]:
        """Half the deviance of each cell, its score, and its curvature."""
        if self.name == "poisson":
            mean = self.mean(index)
            loss = special.xlogy(outcome, outcome) - outcome * index + mean - outcome
            return loss, outcome - mean, mean
        sign = 2 * outcome - 1
        margin = sign * index
        if self.name == "logit":
            miss = special.expit(-margin)
            return -special.log_expit(margin), sign * miss, miss * special.expit(margin)
        log_probability = special.log_ndtr(margin)
        mills = np.exp(_log_density(margin) - log_probability)
        return -log_probability, sign * mills, mills * np.maximum(margin + mills, 0)
