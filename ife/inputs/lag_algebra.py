"""Linear mixes of variables and their lags, and the algebra of their lag polynomials."""

import math
from collections.abc import Collection, Iterable

import numpy as np
from numpy.polynomial import polynomial

from ife.solvers.problem import Array

# The weight on each (variable, order): diff(x) is {("x", 0): 1, ("x", 1): -1}.
Mix = dict[tuple[str, int], float]
# The same as (variable, order, weight), which can be hashed and saved.
Parts = tuple[tuple[str, int, float], ...]
# Weights that were measured from single-precision data cancel only this far.
CANCELLED = 1e-6


def as_parts(mix: Mix) -> Parts:
    return tuple((source, order, weight) for (source, order), weight in mix.items())


def as_mix(parts: Parts) -> Mix:
    return {(source, order): weight for source, order, weight in parts}


def sources(mix: Mix) -> list[str]:
    return list(dict.fromkeys(source for source, _ in mix))


def only(mix: Mix, kept: Collection[str]) -> Mix:
    return {key: weight for key, weight in mix.items() if key[0] in kept}


def lagged(mix: Mix, order: int, scale: float = 1.0) -> Mix:
    return {(source, own + order): scale * weight for (source, own), weight in mix.items()}


def total(mixes: Iterable[Mix]) -> Mix:
    weights: dict[tuple[str, int], list[float]] = {}
    for mix in mixes:
        for key, weight in mix.items():
            weights.setdefault(key, []).append(weight)
    return {
        key: math.fsum(each)
        for key, each in weights.items()
        if abs(sum(each)) > CANCELLED * max(map(abs, each))
    }


def substituted(mix: Mix, source: str, value: Mix) -> Mix:
    return total(
        lagged(value, order, weight) if name == source else {(name, order): weight}
        for (name, order), weight in mix.items()
    )


def _dense(mix: Mix) -> tuple[int, Array]:
    """One variable's first order, and its weights from there on."""
    orders = np.array([order for _, order in mix])
    return int(orders.min()), np.bincount(orders - orders.min(), list(mix.values()))


def _sparse(source: str, first: int, weights: Array) -> Mix:
    kept = np.flatnonzero(np.abs(weights) > 1e-12 * np.abs(weights).max())
    return {(source, first + int(at)): float(weights[at]) for at in kept}


def in_terms_of(mix: Mix, variable: Mix, name: str) -> Mix | None:
    """The mix as lags and leads of `variable`, which is called `name`; None where it is not."""
    if set(sources(mix)) != set(sources(variable)):
        return None
    pivot = sources(variable)[:1]
    (first, weights), (start, divisor) = _dense(only(mix, pivot)), _dense(only(variable, pivot))
    if len(weights) < len(divisor):
        return None
    quotient = _sparse(name, first - start, polynomial.polydiv(weights, divisor)[0])
    return None if total([substituted(quotient, name, variable), lagged(mix, 0, -1)]) else quotient


def common_factor(mixes: Iterable[Mix], source: str) -> Mix:
    """The longest lag polynomial that divides each mix of one variable, led by 1 at order zero."""
    common, *others = (_dense(mix)[1] for mix in mixes)
    for other in others:
        while len(common) > 1 and other.any():
            other = other / np.abs(other).max()
            rest = polynomial.polydiv(common / np.abs(common).max(), other)[1]
            common, other = other, polynomial.polytrim(rest, CANCELLED)
    return _sparse(source, 0, np.round(common / common[0], 12))


def solved(relation: Mix, source: str) -> Mix | None:
    """What `source` equals if `relation` is zero; None where that is no finite mix of the rest."""
    own = only(relation, [source])
    value: Mix = {}
    for other in sources(relation):
        if other != source:
            divisor = {(other, order): -weight for (_, order), weight in own.items()}
            if (quotient := in_terms_of(only(relation, [other]), divisor, other)) is None:
                return None
            value |= quotient
    return value or None


def spelt(mix: Mix) -> str:
    """The mix as a formula would have it, such as `100*diff(y)`."""
    (source, order), weight = min(mix.items(), key=lambda item: item[0][1])
    if len(mix) == 2 and len(sources(mix)) == 1 and not order and not sum(mix.values()):
        span = max(order for _, order in mix)
        mix = {(f"diff({source},{span})" if span > 1 else f"diff({source})", 0): weight}
    pieces = [
        f"{weight:.5g}*".removeprefix("1*").replace("-1*", "-")
        + (f"L({source},{order})" if order else source)
        for (source, order), weight in mix.items()
    ]
    return " + ".join(pieces).replace("+ -", "- ")
