"""Choosing the counterfactual's R, or its shrinkage, from the untreated cells."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ife.errors import DataError
from ife.estimators.counterfactual.treated_panel import LEAST_UNTREATED, TreatedPanel
from ife.estimators.counting import whitening
from ife.estimators.counting.search import WHITENED, Count, Gain, Search, choose
from ife.estimators.shared.fit import Tick
from ife.inputs import prepared
from ife.inputs.prepared import Prepared
from ife.solvers.counterfactual import batched_draws as batches
from ife.solvers.counterfactual.batched_draws import Batch
from ife.solvers.counterfactual.shrinkage import complete
from ife.solvers.counterfactual.untreated_fit import Imputation, Split
from ife.solvers.grids.components import eigenvalues, principal_components
from ife.solvers.problem import Array

FOLDS = 10
# A withheld unit keeps each of these shares of its series in turn, and this many cells are scored.
KEPT_SHARES, SCORED = (0.5, 0.6, 0.7, 0.8), 3
THRESHOLDS = np.logspace(0, -3, 9)
# A prediction error needs fewer digits than an estimate does.
FIT_TOLERANCE, COMPLETION_TOLERANCE = 1e-6, 1e-5
# Each new factor is first fitted at this τ, which keeps it from running away on the missing cells.
FIRST_PENALTY = 0.01
BATCH_CELLS = 1_000_000
# A candidate must leave at least this share of the untreated rows usable.
LEAST_SHARE = 0.5
# Imputation is in doubt where a treated cell's prediction has, on average, this many times the
# variance of an error.
LARGE_LEVERAGE = 4.0


@dataclass(frozen=True)
class Validation:
    """The mean squared prediction error of each candidate, with its standard error.

    Attributes:
        name: "n_factors" or "penalty".
        rule: How the choice was made, in words.
        is_cut: Whether the bound may have kept a further factor out.
        found: `ic_whitened`'s count, where it was taken.
    """

    name: str
    candidates: Array
    errors: Array
    spreads: Array
    chosen: int
    rule: str
    is_cut: bool = False
    found: int = 0


class Fold(NamedTuple):
    """A fit without some units, and how those are then predicted.

    Attributes:
        units: (n,). The withheld units' positions.
        kept: (cuts, n, T). The cells from which their own coefficients come.
        scored: (cuts, n, T).
    """

    split: Split
    units: Array
    kept: Array
    scored: Array


def _usable(panel: TreatedPanel, n_factors: int) -> Array | None:
    """The rows that could be fitted with this many factors; None if they are too few."""
    found = panel.obstacles(n_factors) == 0
    rows = found & panel.untreated
    is_enough = rows.sum() >= LEAST_SHARE * panel.untreated.sum() and found[panel.treated].any()
    return rows if is_enough and panel.carries(n_factors, panel.cells(rows)) else None


def most_factors(panel: TreatedPanel) -> int:
    """The most, up to `max_factors`, that the untreated cells can carry."""
    most = prepared.most_factors(panel.prepared.spec, panel.sample, panel.options.max_factors)
    counts = range(most, 0, -1)
    return next((count for count in counts if _usable(panel, count) is not None), 0)


def _least_kept(panel: TreatedPanel, n_factors: int) -> int:
    own = n_factors + panel.problem.known_factors.shape[1]
    return max((panel.options.min_untreated or LEAST_UNTREATED) - 1, own, 1)


def _folds(panel: TreatedPanel, split: Split, n_factors: int) -> Iterator[Fold]:
    """Every unit is withheld once, if it is long enough to keep some cells, skip one and go on.

    The skipped cell is against serial correlation. Units are dealt out in the order of their
    residuals' spread, so that neither a seed nor their labels matter.
    """
    candidates = split.training & panel.cells(panel.before_treatment)
    places, lengths = np.cumsum(candidates, axis=1) * candidates, candidates.sum(axis=1)
    least, needs = _least_kept(panel, n_factors), replace(panel.needs(n_factors), least_cells=0)
    squares = Imputation.fit(split, 0).gaps ** 2 * split.problem.cell_weights
    order = np.argsort(squares.sum(axis=1, where=split.training), kind="stable")
    eligible = order[lengths[order] >= least + 2]
    for first in range(min(FOLDS, len(eligible))):
        units, sources = eligible[first::FOLDS], split.sources.copy()
        sources[units] = False
        if not sources.any():
            continue
        fold = Split.of(split.problem, split.training, sources, needs)
        shares = np.outer(KEPT_SHARES, lengths[units]).round()
        cuts = np.clip(shares, least, lengths[units] - 2)[:, :, None]
        usable, own = fold.training[units] & candidates[units], places[units]
        kept = usable & (own <= cuts)
        scored = usable & (own > cuts + 1) & (own <= cuts + 1 + SCORED)
        scored &= kept.sum(axis=2, keepdims=True) >= least
        if scored.any():
            yield Fold(split=fold, units=units, kept=kept, scored=scored)


def _score(fold: Fold, params: Array, period_side: Array, ridge: float = 0.0) -> Array:
    """The mean squared error of each withheld unit that has a scored cell."""
    problem, cuts = fold.split.problem, len(fold.kept)
    data, weights = problem.data[:, fold.units], problem.weights[fold.units]
    batch = Batch(
        outcome=data[:1],
        regressors=data[None, 1:],
        weights=weights * fold.kept,
        counts=np.ones((1, len(fold.units))),
        known_factors=problem.known_factors,
        known_loadings=problem.known_loadings[fold.units],
    )
    each = np.repeat(params[None], cuts, axis=0), np.repeat(period_side[None], cuts, axis=0)
    squares = batches.fit_units(batch, *each, ridge).residuals ** 2 * weights * fold.scored
    counts = fold.scored.sum(axis=(0, 2))
    return squares.sum(axis=(0, 2))[counts > 0] / counts[counts > 0]


def _stacked(splits: Sequence[Split], penalties: Array) -> Batch:
    parts = [split.batch(tau) for split, tau in zip(splits, penalties, strict=True)]
    names = ("outcome", "regressors", "weights", "counts")
    stacks: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in names
    }
    return replace(parts[0], **stacks)


def _factor_errors(folds: Sequence[Fold], bound: int, tick: Tick) -> Array:
    """Mean squared errors, (bound + 1, units), with the default τ.

    Factors are added one at a time, so that no start has seen the withheld cells.
    """
    splits, problem = [fold.split for fold in folds], folds[0].split.problem
    plain = _stacked(splits, np.zeros(len(folds)))
    early, cells = _stacked(splits, np.full(len(folds), FIRST_PENALTY)), plain.weights > 0
    cells &= plain.counts[:, :, None] > 0
    params = np.zeros((len(folds), problem.n_regressors))
    sides = np.zeros((len(folds), *problem.known_loadings.shape[1:], cells.shape[2]))
    errors, batch = [], plain
    for rank in range(bound + 1):
        tick()
        if rank:
            residuals = batches.fit_units(batch, params, sides).residuals * cells
            added = np.array([principal_components(grid, 1)[1].T for grid in residuals])
            sides = np.concatenate([added, sides], axis=1)
            params, sides, _ = batches.minimise(early, params, sides, 1, 1e-3)
            left = batches.fit_units(early, params, sides).residuals ** 2 * plain.weights * cells
            totals = [split.core.sum_of_squares(b) for split, b in zip(splits, params, strict=True)]
            shares = np.clip(left.sum(axis=(1, 2)) / np.maximum(totals, 1e-300), 1e-10, 1)
            batch = _stacked(splits, shares / cells.sum(axis=(1, 2)))
        params, sides, _ = batches.minimise(batch, params, sides, 2, FIT_TOLERANCE)
        errors.append(np.concatenate(list(map(_score, folds, params, sides))))
    return np.array(errors)


def _threshold_errors(fold: Fold, values: Array, tick: Tick) -> Iterator[Array]:
    """Matrix completion's mean squared errors at each threshold."""
    batch, component = fold.split.batch(0), np.zeros(fold.split.training.shape)
    for nu in values * component.size:
        tick()
        params, side, component, _ = complete(batch, nu, component, COMPLETION_TOLERANCE)
        yield _score(fold, params, side, nu)


def _over_units(by_fold: list[Array], size: int) -> tuple[Array, Array]:
    """Each candidate's mean error and its standard error; NaN unless two units were scored."""
    errors = np.hstack([np.empty((size, 0)), *by_fold])
    if errors.shape[1] < 2:
        return np.full(size, np.nan), np.full(size, np.nan)
    return errors.mean(axis=1), errors.std(axis=1, ddof=1) / np.sqrt(errors.shape[1])


def _first_near_best(errors: Array, spreads: Array) -> int:
    """The first candidate within a standard error of the best, where there is one."""
    losses = np.fmax(errors, (errors + spreads)[errors.argmin()])
    return choose((Gain(net=net) for net in -np.diff(losses)), len(losses) - 1).n_factors


def _leave_one_out_error(imputation: Imputation, units: Array) -> float:
    """Xu's score: the mean squared error of these units' cells, each left out of its regression."""
    split = imputation.split
    cells = split.training & units[:, None]
    roots, basis = imputation.fitted.roots[:, :, 0], imputation.fitted.basis[0]
    weights = split.problem.weights[cells]
    leverages = weights * (np.einsum("acn,ct->ant", roots, basis) ** 2).sum(axis=0)[cells]
    errors = split.problem.scaled(imputation.gaps)[cells] / np.maximum(1 - leverages, 1e-12)
    return float(np.mean(weights * errors**2))


def leave_one_out(panel: TreatedPanel, bound: int, tick: Tick) -> Validation:
    """Xu's rule. Every candidate leaves each treated unit a spare period, and loses no cell."""
    panel = panel.imputable_part(min(bound, 1))
    treated = panel.units_with(panel.treated)
    shortest = np.bincount(panel.sample.units, panel.untreated)[treated].min()
    bound = max(min(bound, int(shortest) - panel.problem.known_factors.shape[1] - 1), 0)
    while bound and panel.obstacles(bound)[panel.treated].any():
        bound -= 1
    split, errors = panel.split(bound), np.empty(bound + 1)
    for rank in range(bound + 1):
        tick()
        imputation = Imputation.fit(split, rank, panel.options.penalty, panel.options.maxiter)
        errors[rank] = _leave_one_out_error(imputation, treated)
    chosen = _first_near_best(errors, errors * np.nan)
    return Validation(
        name="n_factors",
        candidates=np.arange(bound + 1),
        errors=errors,
        spreads=errors * np.nan,
        chosen=chosen,
        rule=f"leaving out each untreated period of the treated units, from 0 to {bound}",
        is_cut=0 < chosen == bound,
    )


def _whitened_count(panel: TreatedPanel, tick: Tick) -> Count:
    """`ic_whitened` on the untreated rows."""
    spec, sample = panel.prepared.spec, panel.sample.take(panel.untreated)
    sample = replace(sample, values=np.delete(sample.values, 1, axis=0))
    try:
        search = Search(Prepared(replace(spec, columns=spec.columns[1:]), sample), None, tick)
    except DataError:  # too few rows, or the effects explain them all
        return Count(n_factors=0, bound=0)
    gains = whitening.gains(search.largest, tick) if search.bound else []
    return choose(gains, search.bound_of(WHITENED))


def _is_pinned_down(panel: TreatedPanel, n_factors: int) -> bool:
    part = panel.imputable_part(n_factors)
    imputation = Imputation.fit(part.split(n_factors), n_factors, maxiter=panel.options.maxiter)
    return imputation.leverage(part.cells(part.treated)) <= LARGE_LEVERAGE


def choose_factors(panel: TreatedPanel, bound: int, tick: Tick) -> Validation:
    """The fewest factors that predict about best, and any more that `ic_whitened` finds.

    Prediction finds factors that look like persistent errors to `ic_whitened`, such as unequal
    trends, but from a few periods it is too noisy to show them all. A further factor is left out
    where the treated cells' predictions could not bear it.
    """
    count = _whitened_count(panel, tick)
    bound, by_fold = min(bound, count.bound), []
    folds = _folds(panel, panel.split(bound), bound)
    while batch := list(islice(folds, math.ceil(BATCH_CELLS / panel.sample.mask.size))):
        by_fold.append(_factor_errors(batch, bound, tick))
    errors, spreads = _over_units(by_fold, bound + 1)
    predicted = _first_near_best(errors, spreads)
    further = range(min(count.n_factors, bound), predicted, -1)
    chosen = next((rank for rank in further if _is_pinned_down(panel, rank)), predicted)
    return Validation(
        name="n_factors",
        candidates=np.arange(bound + 1),
        errors=errors,
        spreads=spreads,
        chosen=chosen,
        rule=f"{WHITENED} and rolling cross-validation, from 0 to {bound}",
        is_cut=0 < chosen == bound and (count.is_cut or count.n_factors != chosen),
        found=count.n_factors,
    )


def choose_shrinkage(panel: TreatedPanel, tick: Tick) -> Validation:
    """The candidates over NT fall from the smallest that leaves no factor."""
    split = panel.split(0)
    gaps = split.problem.scaled(Imputation.fit(split, 0).gaps) * split.problem.weights * split.cells
    values = np.sqrt(eigenvalues(gaps)[0]) / gaps.size * THRESHOLDS
    by_fold = [np.array([*_threshold_errors(f, values, tick)]) for f in _folds(panel, split, 0)]
    errors, spreads = _over_units(by_fold, len(values))
    if np.isnan(errors).any():
        raise DataError(
            f"Cross-validation needs units with at least {_least_kept(panel, 0) + 2} periods "
            "before any treatment, and this panel has too few. Give λ, as in penalty=0.01."
        )
    return Validation(
        name="penalty",
        candidates=values / panel.penalty_unit,
        errors=errors,
        spreads=spreads,
        chosen=_first_near_best(errors, spreads),
        rule="rolling cross-validation",
    )
