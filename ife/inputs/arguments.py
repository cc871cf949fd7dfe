"""Checks of single arguments: choices, counts, seeds and unknown names."""

import itertools
import numbers
from collections.abc import Collection, Iterable
from typing import Any, Literal, get_args

import numpy as np

from ife.errors import OptionError, suggest

# statsmodels' "none" promises that nothing is missing, so it is checked as "raise" is.
Missing = Literal["drop", "raise", "none"]
# The most fits that one call repeats: draws, splits or starts.
MOST_REPEATS = 1_000_000
# The most values of a setting that one table compares.
MOST_VALUES = 10_000
# What other packages call our options.
OTHER_SPELLINGS = {
    **dict.fromkeys(("disp", "verbose", "quiet"), "progress=False"),
    **dict.fromkeys(("vcov", "vce", "se"), 'cov_type="cluster", or another type'),
    **dict.fromkeys(
        ("cluster", "clusters", "groups", "cluster_entity", "cluster_time"),
        'cov_type="cluster", cov_kwds={"groups": "a column"}',
    ),
    "bandwidth": "maxlags=…",
    "max_iter": "maxiter=…",
    "random_state": "seed=…",
}


def one_of(option: str, value: Any, choices: Any) -> str:
    """The choice that `value` names, in any case."""
    names = get_args(choices) or tuple(choices)
    for name in names:
        if isinstance(value, str) and value.lower() == name.lower():
            return name
    raise OptionError(f"Unknown {option}={value!r}. Choose from: {', '.join(map(repr, names))}.")


def whole_number(option: str, value: Any, least: int = 0, most: float = np.inf) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < np.inf and value == int(value)):
        raise OptionError(f"{option}={value!r} must be a whole number, {least} or more.")
    if value > most:
        raise OptionError(f"{option}={value!r} is too large to compute. The limit is {most:,}.")
    return int(value)


def flag(option: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option}={value!r} must be True or False.")
    return bool(value)


def whole_numbers(option: str, values: Any) -> list[int]:
    listed = list(itertools.islice(values, MOST_VALUES + 1)) if isinstance(values, Iterable) else []
    if len(listed) > MOST_VALUES:
        raise OptionError(f"Over {MOST_VALUES:,} values of {option} are too many. Pass a few.")
    if not listed:
        raise OptionError(f"Pass several values of {option}, such as range(1, 5) or [1, 2, 4].")
    return list(dict.fromkeys(whole_number(option, value) for value in listed))


def refuse_unknown(given: Iterable[str], known: Collection[str], where: str) -> None:
    for name in given:
        if name not in known:
            ours = OTHER_SPELLINGS.get(name, "")
            hint = f"Write {ours}." if ours.partition("=")[0] in known else suggest(name, known)
            raise OptionError(f"{where} has no option {name!r}. {hint}")


def read_seed(seed: Any) -> int:
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return 0 if seed is None else whole_number("seed", seed)
