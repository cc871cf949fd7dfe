"""Choosing soft-impute's threshold ν, as in the paper's appendix A.2."""

import numpy as np

from ife.solvers.grids.components import eigenvalues
from ife.solvers.paper.completion import impute, shrink
from ife.solvers.problem import Array

NOISE_DRAWS = 1000
MAX_ROUNDS = 15
CANDIDATES = 30
SUBSETS = 5
UNSETTLED = f"The plug-in threshold still moved after {MAX_ROUNDS} rounds."


def noise_threshold(mask: Array, rng: np.random.Generator) -> float:
    """1.1 times the 95% quantile of the spectral norm of unit-variance noise on observed cells."""
    # The norm's relative spread falls with the grid's size, so large ones need few draws.
    draws = int(np.clip(1e7 / mask.size, 20, NOISE_DRAWS))
    largest = [eigenvalues(rng.standard_normal(mask.shape) * mask)[0] for _ in range(draws)]
    return 1.1 * float(np.quantile(np.sqrt(largest), 0.95))


def plug_in(grid: Array, mask: Array, rank: int, per_unit_noise: float) -> tuple[float, bool]:
    """ν = σ × `per_unit_noise`, with σ from the thresholded fit; and whether that settled."""
    nu = per_unit_noise * float(grid[mask].std(ddof=1))
    for _ in range(MAX_ROUNDS):
        fitted = shrink(impute(grid, mask, rank, nu)[0], rank, nu)
        residuals = (grid - fitted)[mask]
        previous, nu = nu, per_unit_noise * float(residuals.std(ddof=1))
        if abs(nu - previous) <= 0.01 * previous:
            return nu, True
    return nu, False


def cross_validate(grid: Array, mask: Array, rank: int, rng: np.random.Generator) -> float:
    """The ν that best predicts held-out cells (Athey, Bayati, Doudchenko, Imbens and Khosravi).

    Each training set keeps the share of the observed cells that they are of the grid.
    """
    largest = np.sqrt(eigenvalues(grid * mask)[0])
    candidates = largest * np.logspace(0, -3, CANDIDATES)
    observed = np.flatnonzero(mask)
    n_held = max(1, round(len(observed) * max(1 - mask.mean(), 0.1)))
    errors = np.zeros(CANDIDATES)
    for _ in range(SUBSETS):
        held = rng.choice(observed, min(n_held, len(observed) // 2), replace=False)
        training = mask.copy()
        training.flat[held] = False
        fitted = None
        for index, nu in enumerate(candidates):
            filled = impute(grid, training, rank, nu, tolerance=1e-6, start=fitted)[0]
            fitted = shrink(filled, rank, nu)
            errors[index] += np.mean((fitted.take(held) - grid.take(held)) ** 2)
    return float(candidates[errors.argmin()])


def choose(rule: float | str, grid: Array, mask: Array, rank: int, seed: int) -> tuple[float, bool]:
    """ν from a number, "plug-in" or "cv"; and whether its loop settled."""
    if not isinstance(rule, str):
        return float(rule), True
    if mask.all():
        return 0.0, True
    rng = np.random.default_rng(seed)
    if rule == "cv":
        return cross_validate(grid, mask, rank, rng), True
    return plug_in(grid, mask, rank, noise_threshold(mask, rng))
