"""The additive effects as known factors and loadings, and the parameters that they cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ife.errors import DataError, listing
from ife.panel.period_terms import PeriodTerm
from ife.panel.sample import Sample
from ife.solvers.grids.dummies import independent
from ife.solvers.grids.products import Array
from ife.solvers.grids.ranks import period_rank

# A known loading is redundant when the others leave under this share of its sum of squares.
REDUNDANT = 1e-10
# The most entries of the known loadings, N × Q, and of the periods' Gram matrices, T × Q².
MOST_LOADINGS, MOST_GRAM_ENTRIES = 100_000_000, 25_000_000


@dataclass(frozen=True)
class SlopeBasis:
    """A constant and some variables, as orthogonal columns with a mean square of one.

    A year and its square are all but collinear, which normal equations would not survive.

    Attributes:
        columns: (rows, 1 + S).
        to_slopes: (1 + S, 1 + S). From coefficients on those to an intercept and slopes.
        is_regular: False where variables were constant or collinear. Their columns are zero.
    """

    columns: Array
    to_slopes: Array
    is_regular: bool

    @classmethod
    def of(cls, variables: Array) -> "SlopeBasis":
        length, size = len(variables), 1 + variables.shape[1]
        columns, to_slopes = np.column_stack([np.ones(length), variables]), np.eye(size)
        for at in range(1, size):
            least = max(1e-7 * columns[:, at].std(), 1e-13 * np.linalg.norm(columns[:, at]))
            for _ in range(2):  # the second pass takes out the rounding error of the first
                shares = columns[:, at] @ columns[:, :at] / length
                columns[:, at] -= columns[:, :at] @ shares
                to_slopes[:, at] -= to_slopes[:, :at] @ shares
            left = np.linalg.norm(columns[:, at])
            scale = np.sqrt(length) / left if left > least else 0.0
            columns[:, at] *= scale
            to_slopes[:, at] *= scale
        return cls(columns, to_slopes, bool(to_slopes.diagonal().all()))


class KnownLoadings:
    """Independent columns that span the period terms. The first is a constant.

    Attributes:
        columns: (N, Q).
    """

    def __init__(self, terms: Sequence[PeriodTerm], shape: tuple[int, int]) -> None:
        self.terms, self._bases = terms, [SlopeBasis.of(term.slopes) for term in terms]
        n_units, n_periods = shape
        # Effects come before slopes, so that of the two it is a slope that is redundant.
        self._blocks = sorted(
            ((at, k) for at, term in enumerate(terms) for k in range(1 + term.slopes.shape[1])),
            key=lambda block: block[1] > 0,
        )
        parts = [sparse.csc_array(np.ones((n_units, 1)))]
        for at, k in self._blocks:
            entries = self._bases[at].columns[:, k], (np.arange(n_units), terms[at].groups)
            parts.append(sparse.csc_array(entries, (n_units, len(terms[at].labels))))
        self._starts = np.cumsum([0, *(part.shape[1] for part in parts)])
        self._design = sparse.hstack(parts, format="csc")
        used = np.flatnonzero(abs(self._design).sum(axis=0))
        _refuse_too_many(terms, len(used) - 1, n_units, n_periods)

        gram, kept = (self._design[:, used].T @ self._design[:, used]).toarray(), np.zeros(1, int)
        ends = np.searchsorted(used, self._starts)
        for block in map(np.arange, ends[1:-1], ends[2:]):
            crossed = gram[np.ix_(kept, block)]
            root = linalg.cholesky(gram[np.ix_(kept, kept)], lower=True)
            explained = linalg.solve_triangular(root, crossed, lower=True)
            left = gram[np.ix_(block, block)] - explained.T @ explained
            kept = np.append(kept, block[independent(left, gram.diagonal()[block], REDUNDANT)])
        self._kept = used[kept]
        self.columns: Array = self._design[:, self._kept].toarray(order="C")

    @property
    def idle_slopes(self) -> list[tuple[PeriodTerm, str]]:
        """The slopes that add nothing to the terms before them."""
        counts = np.diff(np.searchsorted(self._kept, self._starts))[1:]
        return [
            (self.terms[at], self.terms[at].slope_names[k - 1])
            for (at, k), count in zip(self._blocks, counts, strict=True)
            if k and not count
        ]

    def tables(self, coefficients: Array) -> list[Array]:
        """Coefficients on the columns, (T, Q), as each term's effects and slopes, (T, G, 1 + S)."""
        every = np.zeros((len(coefficients), self._starts[-1]))
        every[:, self._kept] = coefficients
        constant, *blocks = np.split(every, self._starts[1:-1], axis=1)
        tables = [
            np.dstack([b for b, (own, _) in zip(blocks, self._blocks, strict=True) if own == at])
            @ basis.to_slopes.T
            for at, basis in enumerate(self._bases)
        ]
        tables[int(np.argmin([len(term.by) for term in self.terms]))][:, :, 0] += constant
        return tables

    def random_tables(self, n_periods: int, rng: np.random.Generator) -> list[Array]:
        """Effects and slopes for every term, whose values in the cells are of order one."""
        return [
            rng.standard_normal((n_periods, len(term.labels), len(basis.to_slopes)))
            @ basis.to_slopes.T
            for term, basis in zip(self.terms, self._bases, strict=True)
        ]


def _refuse_too_many(terms: Sequence[PeriodTerm], count: int, n_units: int, n_periods: int) -> None:
    most = min(MOST_LOADINGS // n_units, int((MOST_GRAM_ENTRIES / n_periods) ** 0.5))
    if count > most:
        raise DataError(
            f"The effects {listing(term.words for term in terms)} have {count:,} parameters in "
            f"each period, and a panel of {n_units:,} × {n_periods:,} can take {most:,}. Use "
            "coarser groups, or fit parts of the panel apart."
        )


def known_loadings(sample: Sample) -> KnownLoadings:
    if "loadings" not in sample.derived:
        sample.derived["loadings"] = KnownLoadings(sample.period_terms, sample.shape)
    return sample.derived["loadings"]


def refuse_idle_slopes(sample: Sample) -> None:
    if not any(term.slope_names for term in sample.period_terms):
        return
    for term, name in known_loadings(sample).idle_slopes:
        raise DataError(
            f"In `{term.words}`, {name!r} is the same for all units of a group, or collinear with "
            "the other slope variables, so it has no slope of its own. Drop it."
        )


def added_parameters(
    sample: Sample, unit_effects: bool, n_factors: int, terms: Sequence[PeriodTerm] | None = None
) -> int:
    """What the period terms, or some of them, add to the rank of a model with period effects."""
    terms = sample.period_terms if terms is None else terms
    if not terms or not sample.size:
        return 0
    key = unit_effects, *(term.name for term in terms)
    if key not in sample.derived:
        is_all = len(terms) == len(sample.period_terms)
        known = known_loadings(sample) if is_all else KnownLoadings(terms, sample.shape)
        loadings = known.columns
        factors = SlopeBasis.of(sample.slopes).columns
        factors = factors[:, factors.any(axis=0) & unit_effects]
        whole, plain = (period_rank(sample.mask, factors, c) for c in (loadings, loadings[:, :1]))
        sample.derived[key] = whole - plain, loadings.shape[1] - 1
    rank, n_columns = sample.derived[key]
    # Each known loading takes over one direction of each factor's loadings.
    return rank - n_factors * n_columns
