"""What each unit adds to the error of a mean of the likelihood's gaps.

With the covariances, the penalties and the weights held, such a mean is linear in each unit's path.
Its error has a part from the averaged cells' own shocks, and one from the units that were fitted.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ife.inference.replicates import Means
from ife.solvers.counterfactual.donors import ALONE, Cohort, unfitted_share
from ife.solvers.counterfactual.forecasts import Forecast, ForecastImputation
from ife.solvers.grids.grams import RowRegression
from ife.solvers.problem import Array

# This many treated units borrow the donors' errors in rows of their own. Further ones share those
# rows, each with the donors in another order.
SLOTS = 10


@dataclass(frozen=True)
class Entries:
    """The cells of several means: each one's unit, period, mean, and weight in that mean."""

    units: Array
    periods: Array
    means: Array
    weights: Array

    def take(self, chosen: Array) -> "Entries":
        return Entries(*(column[chosen] for column in vars(self).values()))


def _summed(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((values, (rows, columns)), shape)


class ForecastErrors:
    """Each method gives rows Z, so that Z′Z is its part of the covariance of G means."""

    def __init__(self, imputation: ForecastImputation, means: Means) -> None:
        self.imputation, self.forecasts, self.size = imputation, imputation.forecasts, len(means)
        self.paths, cells = self.forecasts.paths, means.weights.tocoo()
        self.units, periods = (index.ravel() for index in self.forecasts.block)
        found = Entries(means.units[cells.row], means.periods[cells.row], cells.col, cells.data)
        found = found.take(imputation.split.imputable[found.units, found.periods])
        self.entries = Entries(
            units=np.searchsorted(self.units, found.units),
            periods=np.searchsorted(periods, found.periods),
            means=found.means,
            weights=found.weights / np.bincount(found.means, found.weights)[found.means],
        )

    @cached_property
    def _by_cohort(self) -> list[tuple[Cohort, Entries]]:
        cohorts, codes = self.forecasts.cohorts, np.empty(len(self.units), dtype=int)
        for at, cohort in enumerate(cohorts):
            codes[cohort.units] = at
        codes = codes[self.entries.units]
        return [(cohorts[at], self.entries.take(codes == at)) for at in np.unique(codes)]

    def _on_all_units(self, rows: Array) -> Array:
        found = np.zeros((len(self.imputation.gaps), rows.shape[1]))
        found[self.units] = rows
        return found

    def _through_mean(self, member: Forecast, slopes: Array) -> Array:
        """(N, G). Each unit's part in the error of G sums of β and the period coefficients."""
        paths, size = self.paths, len(member.mean_fit.regressors)
        steps = member.mean_fit.solve(slopes.T)
        found = np.zeros((len(self.units), len(slopes)))
        for grid, step in zip(member.mean_fit.regressors, steps[:size], strict=True):
            found += np.outer((grid * member.pulls).sum(axis=1), step)
        by_column = steps[size:].reshape(paths.common.shape[1], len(paths.own), len(slopes))
        for column, step in zip(paths.common.T, by_column, strict=True):
            found += column[:, None] * (member.pulls @ step)
        return found * paths.weights[:, None]

    @cached_property
    def _leverages(self) -> Array:
        """(N, T). Each fitted cell's share in its period's effects."""
        weights = self.paths.seen * self.paths.weights[:, None]
        periods = RowRegression(weights.T, self.paths.common)
        return weights * periods.own_forms(periods.inverses).T

    def _of_member(self, member: Forecast, inflation: Array) -> Array:
        paths, found = self.paths, np.zeros((len(self.units), self.size))
        n_periods, regressors = len(paths.own), member.mean_fit.regressors
        in_slopes = np.zeros((self.size, len(regressors)))
        in_periods = np.zeros((self.size, paths.common.shape[1], n_periods))
        for cohort, own in self._by_cohort:
            correction = self.forecasts.correction(member, cohort)
            keys, pairs = np.unique(own.means * n_periods + own.periods, return_inverse=True)
            means, periods = np.divmod(keys, n_periods)
            places = np.searchsorted(cohort.units, own.units)
            shares = _summed(own.weights, pairs, places, (len(keys), len(cohort.units)))
            into = _summed(np.ones(len(keys)), means, np.arange(len(keys)), (self.size, len(keys)))
            common, rows = shares @ paths.common[cohort.units], correction.operator[periods]
            for at, column in enumerate(common.T):
                in_periods[:, at] += into @ (column[:, None] * rows)
            for at, grid in enumerate(regressors):
                given, filled = paths.data[1 + at, cohort.units], grid[cohort.units]
                gaps = (given - filled + filled @ correction.operator.T)[places, own.periods]
                in_slopes[:, at] += np.bincount(own.means, own.weights * gaps, self.size)
            if cohort.is_corrected:
                is_hidden = cohort.hidden[periods, None]
                # The period effects bring in the donors' whole errors. Of those there remain the
                # errors of a regression that leaves the donor out.
                rest = (correction.left_out - correction.shifts).T[periods]
                whole = correction.errors.T[periods] / np.sqrt(unfitted_share(cohort.leverages))
                parts = common @ cohort.onto_common * (whole - rest) * is_hidden
                parts -= shares @ correction.left @ correction.right.T * rest * is_hidden
                found += (into @ parts).T
        slopes = np.hstack([in_slopes, in_periods.reshape(self.size, -1 if self.size else 0)])
        return found - self._through_mean(member, slopes) * inflation

    def of_fit(self) -> Array:
        """(N, G). What each unit's fitted cells add, with residuals enlarged for their leverage."""
        own, shape = self.entries, (self.size, len(self.paths.own))
        leverages = (_summed(own.weights, own.means, own.periods, shape) @ self._leverages.T).T
        inflation = 1 / np.sqrt(unfitted_share(leverages))
        members = self.imputation.weighted_members if self.size else []
        found = np.zeros((len(self.units), self.size))
        for weight, member in members:
            found += weight * self._of_member(member, inflation)
        return self._on_all_units(found)

    def of_slopes(self) -> Array:
        """(N, K). The same for the β that is reported."""
        member = self.imputation.reported
        chosen = np.eye(len(self.imputation.params), len(member.mean_fit.root))
        leverages = self._leverages.sum(axis=1) / self.paths.seen.sum(axis=1)
        # The factors are fitted to the units too, and most closely to the heavy ones.
        left = (1 - leverages) * (
            1 - self.paths.weights / len(self.units)
        ) ** member.model.n_factors
        rows = self._through_mean(member, chosen) / np.sqrt(unfitted_share(1 - left))[:, None]
        return self._on_all_units(rows)

    def of_own_gaps(self, clusters: Array) -> Array:
        """(C, G). From the spread of the averaged gaps between clusters, effects included."""
        own, shape = self.entries, (clusters.max() + 1, self.size)
        gaps = self.imputation.gaps[self.forecasts.block][own.units, own.periods]
        gaps = gaps - np.bincount(own.means, own.weights * gaps)[own.means]
        cells = clusters[self.units[own.units]], own.means
        shares, sums = (
            _summed(values, *cells, shape).toarray() for values in (own.weights, own.weights * gaps)
        )
        return sums / np.sqrt(np.maximum(1 - shares, 1e-12))

    def _lent(self, cohort: Cohort) -> tuple[Array, Array]:
        """(N, T), a root of the second moments of the donors' standardised errors; and scales."""
        found = [
            (weight, self.forecasts.correction(member, cohort))
            for weight, member in self.imputation.weighted_members
        ]
        scales = np.sqrt(np.sum([weight / each.quietness for weight, each in found], axis=0))
        errors = np.sum([weight * (each.left_out - each.shifts) for weight, each in found], axis=0)
        if np.count_nonzero((cohort.shares > 0) & (cohort.leverages < ALONE)) < 2:
            return np.full_like(errors, np.nan), scales
        shares = cohort.shares / self.paths.weights * (cohort.leverages < ALONE)
        errors *= (np.sqrt(shares / shares.sum()) / scales)[:, None]
        # Errors that were filled in are too small, so each period takes the size of those seen.
        seen, squares = self.paths.seen, errors**2
        sizes = (squares * seen).sum(axis=0) * shares.sum()
        totals = squares.sum(axis=0) * (shares @ seen)
        ratios = np.divide(sizes, totals, out=np.ones(len(sizes)), where=totals > 0)
        return errors * np.sqrt(ratios), scales

    def of_donors(self, exposed: Array) -> Array:
        """(SLOTS × N, G). The averaged cells' own shocks, as the donors have them."""
        ranks, slots = np.cumsum(exposed)[self.units], min(SLOTS, int(exposed.sum()))
        found = np.zeros((slots, len(exposed), self.size))
        for cohort, own in self._by_cohort:
            errors, scales = self._lent(cohort)
            for unit in np.unique(own.units):
                cells = own.take(own.units == unit)
                means, columns = np.unique(cells.means, return_inverse=True)
                weights = np.zeros((errors.shape[1], len(means)))
                weights[cells.periods, columns] = cells.weights * scales[unit]
                turns, slot = divmod(ranks[unit], slots)
                rows = np.roll(np.arange(len(exposed)), turns)[self.units]
                found[slot][np.ix_(rows, means)] += errors @ weights
        return found.reshape(slots * len(exposed), self.size)
