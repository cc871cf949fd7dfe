"""Estimators of the number of factors, from an N × T grid that is zero on missing cells."""

import numpy as np
from scipy import optimize

from ife.solvers.grids.components import eigenvalues, principal_components
from ife.solvers.problem import Array

SHUFFLES = 199
# A factor has to beat noise by this margin (Dobriban and Owen).
MARGIN = 1.05


def _remainders(values: Array, bound: int) -> Array:
    """The sum of the eigenvalues after the first r, for r = 0 … bound."""
    tails = np.append(values[::-1].cumsum()[::-1], 0.0)
    return np.maximum(tails[: bound + 1], 1e-15 * tails[0] + 1e-300)


def information_criteria(values: Array, shape: tuple[int, ...], bound: int) -> dict[str, int]:
    """Bai and Ng (2002)."""
    cells, sides, short = shape[0] * shape[1], shape[0] + shape[1], min(shape)
    ranks, left = np.arange(bound + 1), _remainders(values, bound)
    penalties = [
        sides / cells * np.log(cells / sides),
        sides / cells * np.log(short),
        np.log(short) / short,
    ]
    criteria = {f"pc{j}": left + ranks * left[-1] * g for j, g in enumerate(penalties, 1)}
    criteria |= {f"ic{j}": np.log(left) + ranks * g for j, g in enumerate(penalties, 1)}
    criteria["bic3"] = left + ranks * left[-1] * (sides - ranks) * np.log(cells) / cells
    return {name: int(criterion.argmin()) for name, criterion in criteria.items()}


def ratios(values: Array, bound: int) -> dict[str, int]:
    """Ahn and Horenstein (2013), with a mock eigenvalue so that zero can be chosen."""
    padded = np.concatenate([[values.sum() / np.log(len(values))], values])
    padded = np.maximum(padded[: bound + 2], 1e-15 * values[0] + 1e-300)
    growth = np.log1p(padded / _remainders(values, bound + 1))
    return {
        "er": int((padded[:-1] / padded[1:]).argmax()),
        "gr": int((growth[:-1] / growth[1:]).argmax()),
    }


def edge_distribution(values: Array, bound: int) -> int:
    """Onatski (2010). Beyond the panel's shorter side, the eigenvalues are zero."""
    padded = np.append(values, np.zeros(5))
    gaps, count = -np.diff(padded[: bound + 1]), bound
    for _ in range(5):
        ranks = count + np.arange(5)
        slope = np.polyfit(ranks ** (2 / 3), padded[ranks], 1)[0]
        count = int(np.max(np.flatnonzero(gaps >= 2 * abs(slope)), initial=-1)) + 1
    return count


def permuted_spectrum(grid: Array, rng: np.random.Generator) -> Array:
    """The largest eigenvalue at each rank over shuffles within periods, times the margin."""
    by_period = np.ascontiguousarray(grid.T)
    shuffled = (eigenvalues(rng.permuted(by_period, axis=1)) for _ in range(SHUFFLES))
    return MARGIN * np.max(list(shuffled), axis=0)


def parallel_analysis(values: Array, permuted: Array, bound: int) -> int:
    """Buja and Eyuboglu (1992): the eigenvalues that lead the permuted ones without a break."""
    return int(np.cumprod(values[:bound] > permuted[:bound]).sum())


def _noise_edge(variances: Array, n_rows: int) -> float:
    """The upper edge of the Marchenko–Pastur law for columns with these variances."""
    largest = variances.max()
    shares = variances / largest

    def position(v: float) -> float:
        return 1 / v + (shares / (1 - shares * v)).sum() / n_rows

    found = optimize.minimize_scalar(position, bounds=(0, 1), options={"xatol": 1e-9})
    return float(largest * found.fun)


def lowered_edge_analysis(grid: Array, bound: int) -> int:
    """Dobriban and Owen (2019): remove components for as long as they exceed the noise's edge.

    The edge is computed again from what each removal leaves.
    """
    loadings, factors = principal_components(grid, bound)
    explained = (loadings**2).sum(axis=0) * factors**2
    variances = (grid**2).sum(axis=0)
    for count in range(bound):
        edge = _noise_edge(variances, len(grid)) if variances.any() else np.inf
        if explained[:, count].sum() <= MARGIN**2 * edge:
            return count
        variances = np.maximum(variances - explained[:, count], 0.0)
    return bound


def deterministic_analysis(values: Array, shape: tuple[int, ...], bound: int) -> int:
    """Dobriban and Owen's DDPA+, as the paper's authors compute it.

    Its two sides differ in dimension, so the count rises with the outcome's scale.
    """
    ratio, values = shape[1] / shape[0], values / (shape[0] * shape[1])
    for count in range(min(bound, len(values) - 1)):
        top, gaps = values[count], values[count + 1 :] - values[count]
        if top <= 1e-14 * values[0] or not gaps.all():
            return count
        # μ₁ < 4mv/(D³D′²), with m, v and D in units of μ₁ so that nothing overflows.
        m, m_slope = np.mean(top / gaps), np.mean((top / gaps) ** 2)
        v, v_slope = ratio * m - (1 - ratio), ratio * m_slope + (1 - ratio)
        d, d_slope = m * v, m * v + m * v_slope + m_slope * v
        if not top > np.sqrt(abs(d * d_slope) / 2):
            return count
    return min(bound, len(values) - 1)


def spectral_counts(grid: Array, values: Array, permuted: Array, bound: int) -> dict[str, int]:
    """The twelve criteria that need only the grid and its eigenvalues."""
    return {
        **information_criteria(values, grid.shape, bound),
        **ratios(values, bound),
        "ed": edge_distribution(values, bound),
        "pa": parallel_analysis(values, permuted, bound),
        "ddpa": deterministic_analysis(values, grid.shape, bound),
    }
