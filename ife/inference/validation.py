"""Choosing the number of factors, or the shrinkage, by how well untreated cells are predicted."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ife.solvers.counterfactual import batched_draws as batches
from ife.solvers.counterfactual.batched_draws import Batch
from ife.solvers.counterfactual.predictable_cells import Needs
from ife.solvers.counterfactual.untreated_fit import Imputation, Rule, Split, complete
from ife.solvers.grids.components import eigenvalues, principal_components
from ife.solvers.problem import Array

FOLDS = 20
SHARE_OF_UNITS = 0.1
SCORED = 3
THRESHOLDS = np.logspace(0, -3, 9)
# A prediction error needs fewer digits than an estimate does.
FIT_TOLERANCE, COMPLETION_TOLERANCE = 1e-6, 1e-5
# Each new factor is first fitted at this τ, which keeps it from running away on the missing cells.
FIRST_PENALTY = 0.01
BATCH_CELLS = 1_000_000

Fold = tuple[Split, Array]


def eligible_units(candidates: Array, least_kept: int) -> Array:
    """The units with enough candidate cells to keep some, skip one, and score the rest."""
    return np.flatnonzero(candidates.sum(axis=1) >= least_kept + 1 + SCORED)


def rolling_folds(
    split: Split, candidates: Array, needs: Needs, least_kept: int, seed: int
) -> Iterator[Fold]:
    """Each fold cuts off some units' candidate cells at a random place, and scores the next few.

    One cell lies between those that are kept and those that are scored, against serial correlation.
    """
    rng, eligible = np.random.default_rng(seed), eligible_units(candidates, least_kept)
    places, lengths = np.cumsum(candidates, axis=1) * candidates, candidates.sum(axis=1)
    for _ in range(FOLDS):
        units = rng.choice(eligible, max(round(SHARE_OF_UNITS * len(eligible)), 1), replace=False)
        kept = np.full((len(places), 1), places.shape[1])
        kept[units, 0] = rng.integers(least_kept, lengths[units] - SCORED)
        training = split.training & (places <= kept)
        fold = Split.of(split.problem, training, split.sources, replace(needs, least_cells=0))
        yield fold, (places > kept + 1) & (places <= kept + 1 + SCORED) & fold.imputable


def _score(fold: Fold, params: Array, residuals: Array) -> float:
    """The mean squared error on a fold's scored cells, whose residuals lack their data."""
    problem, scored = fold[0].problem, fold[1]
    errors = (residuals + problem.gamma(params))[scored]
    return float(np.mean(errors**2 * problem.weights[scored])) if scored.any() else np.nan


def _stacked(splits: Sequence[Split], penalties: Array) -> Batch:
    parts = [split.batch(tau) for split, tau in zip(splits, penalties, strict=True)]
    names = ("outcome", "regressors", "weights", "counts")
    stacks = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **stacks)


def _factor_errors(folds: Sequence[Fold], bound: int, tick: Callable[[], object]) -> Array:
    """Factors are added one at a time, so that no start has seen the withheld cells."""
    splits, problem = [split for split, _ in folds], folds[0][0].problem
    plain = _stacked(splits, np.zeros(len(folds)))
    early, cells = _stacked(splits, np.full(len(folds), FIRST_PENALTY)), plain.weights > 0
    params = np.zeros((len(folds), problem.n_regressors))
    sides = np.zeros((len(folds), *problem.known_loadings.shape[1:], cells.shape[2]))
    errors, batch = np.empty((len(folds), bound + 1)), plain
    for rank in range(bound + 1):
        tick()
        if rank:
            residuals = batches.fit_units(batch, params, sides).residuals * cells
            added = np.array([principal_components(grid, 1)[1].T for grid in residuals])
            sides = np.concatenate([added, sides], axis=1)
            params, sides, _ = batches.minimise(early, params, sides, 1, 1e-3)
            left = batches.fit_units(early, params, sides).residuals ** 2 * plain.weights
            totals = [split.core.sum_of_squares(b) for split, b in zip(splits, params, strict=True)]
            shares = np.clip(left.sum(axis=(1, 2)) / np.maximum(totals, 1e-300), 1e-10, 1)
            batch = _stacked(splits, shares / cells.sum(axis=(1, 2)))
        params, sides, _ = batches.minimise(batch, params, sides, 2, FIT_TOLERANCE)
        residuals = batches.fit_units(batch, params, sides).residuals
        errors[:, rank] = list(map(_score, folds, params, residuals))
    return errors


def factor_errors(folds: Iterator[Fold], bound: int, tick: Callable[[], object]) -> Array:
    """Mean squared errors, (folds, bound + 1), with the default τ."""
    errors, waiting = [], []
    for at, fold in enumerate(folds, 1):
        waiting.append(fold)
        if at == FOLDS or len(waiting) * fold[1].size >= BATCH_CELLS:
            errors.append(_factor_errors(waiting, bound, tick))
            waiting = []
    return np.vstack(errors)


def thresholds(split: Split) -> Array:
    """Candidates over NT, falling from the smallest that leaves no factor."""
    gaps = Imputation.fit(split, Rule(Needs(0))).gaps
    largest = np.sqrt(eigenvalues(gaps * split.problem.weights * split.cells)[0])
    return largest / gaps.size * THRESHOLDS


def threshold_errors(folds: Iterator[Fold], values: Array, tick: Callable[[], object]) -> Array:
    """Mean squared errors of matrix completion, (folds, values)."""
    errors = np.empty((FOLDS, len(values)))
    for row, fold in zip(errors, folds, strict=True):
        batch, component = fold[0].batch(0), np.zeros(fold[1].shape)
        for at, nu in enumerate(values * component.size):
            tick()
            params, _, component, _ = complete(batch, nu, component, COMPLETION_TOLERANCE)
            row[at] = _score(fold, params, -component)
    return errors


def within_one_error(errors: Array) -> tuple[int, Array, Array]:
    """The first column within a standard error of the best; and all means and standard errors."""
    errors = errors[~np.isnan(errors).any(axis=1)]
    means, spreads = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    return int(np.argmax(means <= (means + spreads)[means.argmin()])), means, spreads


def leave_one_out_error(imputation: Imputation, units: Array) -> float:
    """Xu's score: the mean squared error of these units' cells, each left out of its regression."""
    split = imputation.split
    cells = split.training & units[:, None]
    roots, basis = imputation.fitted.roots[:, :, 0], imputation.fitted.basis[0]
    weights = split.problem.weights[cells]
    leverages = weights * (np.einsum("acn,ct->ant", roots, basis) ** 2).sum(axis=0)[cells]
    errors = imputation.gaps[cells] / np.maximum(1 - leverages, 1e-12)
    return float(np.mean(weights * errors**2))
