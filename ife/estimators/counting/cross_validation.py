"""Choosing the counterfactual's R, or its shrinkage, by how well untreated cells are predicted."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np

from ife.errors import DataError
from ife.estimators.counterfactual.treated_panel import LEAST_UNTREATED, TreatedPanel
from ife.estimators.counting.search import Gain, choose
from ife.estimators.shared.fit import Tick
from ife.solvers.counterfactual import batched_draws as batches
from ife.solvers.counterfactual.batched_draws import Batch
from ife.solvers.counterfactual.shrinkage import complete
from ife.solvers.counterfactual.untreated_fit import Imputation, Split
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
# A candidate must leave at least this share of the untreated rows usable.
LEAST_SHARE = 0.5

Fold = tuple[Split, Array]


@dataclass(frozen=True)
class Validation:
    """The mean squared prediction error of each candidate, with its standard error.

    Attributes:
        name: "n_factors" or "penalty".
        rule: How the choice was made, in words.
    """

    name: str
    candidates: Array
    errors: Array
    spreads: Array
    chosen: int
    rule: str

    @classmethod
    def of(cls, name: str, candidates: Array, errors: Array, spreads: Array, rule: str) -> Self:
        """The first candidate within a standard error of the best, where there is one."""
        losses = np.fmax(errors, (errors + spreads)[errors.argmin()])
        chosen = choose((Gain(net=net) for net in -np.diff(losses)), len(losses) - 1)
        if name == "n_factors":
            rule += f", from 0 to {candidates[-1]}"
        return cls(name, candidates, errors, spreads, chosen=chosen, rule=rule)


def _too_short(least: int, remedy: str) -> DataError:
    return DataError(
        f"Cross-validation needs units with at least {least} periods before any treatment, and "
        f"this panel has too few. {remedy}"
    )


def _usable(panel: TreatedPanel, n_factors: int) -> Array | None:
    """The rows that could be fitted with this many factors; None if they are too few."""
    found = panel.obstacles(n_factors) == 0
    rows = found & panel.untreated
    is_enough = rows.sum() >= LEAST_SHARE * panel.untreated.sum() and found[panel.treated].any()
    return rows if is_enough and panel.carries(n_factors, panel.cells(rows)) else None


def most_factors(panel: TreatedPanel) -> int:
    """The most, up to `max_factors`, that the untreated cells can carry."""
    counts = range(panel.options.max_factors, 0, -1)
    return next((count for count in counts if _usable(panel, count) is not None), 0)


def _least_kept(panel: TreatedPanel, n_factors: int) -> int:
    own = n_factors + panel.problem.known_factors.shape[1]
    return max((panel.options.min_untreated or LEAST_UNTREATED) - 1, own, 1)


def _rolling_folds(panel: TreatedPanel, split: Split, n_factors: int) -> Iterator[Fold]:
    """Each fold cuts off some units' untreated cells at a random place, and scores the next few.

    One cell lies between those that are kept and those that are scored, against serial correlation.
    There is no fold unless two units have enough cells to keep some, skip one, and score the rest.
    """
    candidates = split.training & panel.cells(panel.before_treatment)
    places, lengths = np.cumsum(candidates, axis=1) * candidates, candidates.sum(axis=1)
    least, needs = _least_kept(panel, n_factors), replace(panel.needs(n_factors), least_cells=0)
    rng, eligible = (
        np.random.default_rng(panel.options.seed),
        np.flatnonzero(lengths > least + SCORED),
    )
    for _ in range(FOLDS if len(eligible) > 1 else 0):
        units = rng.choice(eligible, max(round(SHARE_OF_UNITS * len(eligible)), 1), replace=False)
        kept = np.full((len(places), 1), places.shape[1])
        kept[units, 0] = rng.integers(least, lengths[units] - SCORED)
        fold = Split.of(split.problem, split.training & (places <= kept), split.sources, needs)
        yield fold, (places > kept + 1) & (places <= kept + 1 + SCORED) & fold.imputable


def _score(fold: Fold, params: Array, residuals: Array) -> float:
    """The mean squared error on a fold's scored cells, whose residuals lack their data."""
    problem, scored = fold[0].problem, fold[1]
    errors = (residuals + problem.gamma(params))[scored]
    return float(np.mean(errors**2 * problem.weights[scored])) if scored.any() else np.nan


def _stacked(splits: Sequence[Split], penalties: Array) -> Batch:
    parts = [split.batch(tau) for split, tau in zip(splits, penalties, strict=True)]
    names = ("outcome", "regressors", "weights", "counts")
    stacks: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in names
    }
    return replace(parts[0], **stacks)


def _factor_errors(folds: Sequence[Fold], bound: int, tick: Tick) -> Array:
    """Mean squared errors, (folds, bound + 1), with the default τ.

    Factors are added one at a time, so that no start has seen the withheld cells.
    """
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


def _threshold_errors(fold: Fold, values: Array, tick: Tick) -> Iterator[float]:
    """Matrix completion's mean squared error at each threshold."""
    batch, component = fold[0].batch(0), np.zeros(fold[1].shape)
    for nu in values * component.size:
        tick()
        params, _, component, _ = complete(batch, nu, component, COMPLETION_TOLERANCE)
        yield _score(fold, params, -component)


def _over_folds(name: str, candidates: Array, by_fold: list[Array]) -> Validation | None:
    """None unless two folds could be scored."""
    errors = np.array([row for row in by_fold if np.isfinite(row).all()])
    if len(errors) < 2:
        return None
    means, spreads = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    return Validation.of(name, candidates, means, spreads, "rolling cross-validation")


def _leave_one_out_error(imputation: Imputation, units: Array) -> float:
    """Xu's score: the mean squared error of these units' cells, each left out of its regression."""
    split = imputation.split
    cells = split.training & units[:, None]
    roots, basis = imputation.fitted.roots[:, :, 0], imputation.fitted.basis[0]
    weights = split.problem.weights[cells]
    leverages = weights * (np.einsum("acn,ct->ant", roots, basis) ** 2).sum(axis=0)[cells]
    errors = split.problem.scaled(imputation.gaps)[cells] / np.maximum(1 - leverages, 1e-12)
    return float(np.mean(weights * errors**2))


def leave_one_out(panel: TreatedPanel, tick: Tick) -> Validation:
    """Xu's rule. Every candidate leaves each treated unit a spare period, and loses no cell."""
    panel = panel.imputable_part(0)
    treated = panel.units_with(panel.treated)
    shortest = np.bincount(panel.sample.units, panel.untreated)[treated].min()
    bound = min(panel.options.max_factors, int(shortest) - panel.problem.known_factors.shape[1] - 1)
    if bound < 1:
        raise _too_short(LEAST_UNTREATED, "Raise min_untreated, or give R, as in factors(1).")
    while bound and (_usable(panel, bound) is None or panel.obstacles(bound)[panel.treated].any()):
        bound -= 1
    split, errors = panel.split(bound), np.empty(bound + 1)
    for rank in range(bound + 1):
        tick()
        imputation = Imputation.fit(split, rank, panel.options.penalty, panel.options.maxiter)
        errors[rank] = _leave_one_out_error(imputation, treated)
    rule = "leaving out each untreated period of the treated units"
    return Validation.of("n_factors", np.arange(bound + 1), errors, errors * np.nan, rule)


def choose_factors(panel: TreatedPanel, tick: Tick) -> Validation:
    for bound in range(panel.options.max_factors, 0, -1):
        if _usable(panel, bound) is not None:
            folds, errors = _rolling_folds(panel, panel.split(bound), bound), []
            while batch := list(islice(folds, math.ceil(BATCH_CELLS / panel.sample.mask.size))):
                errors += list(_factor_errors(batch, bound, tick))
            if found := _over_folds("n_factors", np.arange(bound + 1), errors):
                return found
    raise _too_short(_least_kept(panel, 1) + 1 + SCORED, "Give R, as in factors(1).")


def choose_shrinkage(panel: TreatedPanel, tick: Tick) -> Validation:
    """The candidates over NT fall from the smallest that leaves no factor."""
    split = panel.split(0)
    gaps = split.problem.scaled(Imputation.fit(split, 0).gaps) * split.problem.weights * split.cells
    values = np.sqrt(eigenvalues(gaps)[0]) / gaps.size * THRESHOLDS
    folds = _rolling_folds(panel, split, 0)
    errors = [np.fromiter(_threshold_errors(fold, values, tick), float) for fold in folds]
    if found := _over_folds("penalty", values / panel.penalty_unit, errors):
        return found
    raise _too_short(_least_kept(panel, 0) + 1 + SCORED, "Give λ, as in penalty=0.01.")
