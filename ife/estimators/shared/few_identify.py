"""What follows where a term rests on few units, clusters or periods in effect."""

from collections.abc import Sequence

from ife.estimators.shared.note import Note, warning
from ife.solvers.problem import Array

# A term rests on few if it has under this many in effect, and under this share of them.
FEW_EFFECTIVE, SMALL_SHARE = 8, 1 / 3
# A contrast of two periods leaves no residual in either, however short the panel.
UNSEEN = 2.5
MOST_LISTED = 8
REMEDY = "Use placebo() for a p-value, or IFECT for a treatment."


def is_thin(counts: Array, total: int) -> Array:
    return counts < min(FEW_EFFECTIVE, SMALL_SHARE * total)


def degrees(counts: Array) -> Array:
    """For the cluster jackknife. It overstates such variances, so the count less one is too few."""
    return (2 * counts - 1).round()


def _listed(names: Sequence[str], counts: Array, thin: Array, total: int) -> str:
    # An instrument's or a partial effect's row has no name here, and its notes are not shown.
    each = [
        f"{name!r} (in effect {count:.1f} of {total:,})"
        for name, count, is_listed in zip(names, counts, thin, strict=False)
        if is_listed
    ]
    if rest := len(each[MOST_LISTED:]):
        most = counts[thin][MOST_LISTED:].max()
        return f"{', '.join(each[:MOST_LISTED])} and {rest} more (at most {most:.1f})"
    return ", ".join(each)


def notes_on(
    names: Sequence[str], counts: Array, total: int, what: str, remedy: str = REMEDY
) -> list[Note]:
    if not (thin := is_thin(counts, total)).any():
        return []
    text = (
        f"Few {what} identify {_listed(names, counts, thin, total)}, so the standard error can be "
        f"far too small. {remedy}"
    )
    return [Note("few_identify", text)]


def raised(names: Sequence[str], counts: Array, thin: Array, total: int, what: str) -> Note:
    return warning(
        "few_identify",
        f"Few {what} identify {_listed(names, counts, thin, total)}, and the scores cancel within "
        "them. So those variances are raised to at least the ones clustered by unit, which ignore "
        "shocks that units share. Cluster by unit, or by groups of units.",
    )
