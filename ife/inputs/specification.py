"""What a model is, apart from its numbers."""

from dataclasses import dataclass
from typing import Any, Literal

from ife.errors import listing
from ife.formula.terms import Term
from ife.inference.dynamics import Lag, lag_polynomial
from ife.solvers.problem import Array

Role = Literal["exogenous", "endogenous", "instrument"]


@dataclass(frozen=True)
class Column:
    """One regressor or instrument. It equals `scale` times `source`, `order` periods earlier.

    Attributes:
        term: The term it came from, as written. `also` has any further ones.
        reads: The data's columns that it is computed from.
        feedback: Through what it depends on past errors: "outcome", "endogenous" or nothing.
    """

    name: str
    term: str
    role: Role
    source: str
    order: int = 0
    scale: float = 1.0
    reads: tuple[str, ...] = ()
    feedback: str = ""
    also: tuple[str, ...] = ()


@dataclass(frozen=True)
class Specification:
    """The model's terms. Instruments come last among the columns.

    Attributes:
        slopes: The variables on which each unit has its own slope.
        mean: Whether an overall mean is the only additive effect.
        removed: The columns that were left out, each with the reason.
        family: The likelihood, for a nonlinear model.
    """

    formula: str
    outcome: str
    columns: tuple[Column, ...]
    unit: str
    time: str
    n_factors: int | str
    unit_effects: bool = False
    period_effects: bool = False
    mean: bool = False
    slopes: tuple[str, ...] = ()
    removed: tuple[tuple[str, str], ...] = ()
    family: str = ""

    @property
    def regressors(self) -> list[Column]:
        return [column for column in self.columns if column.role != "instrument"]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.regressors]

    @property
    def n_unit_effects(self) -> int:
        return self.unit_effects + len(self.slopes)

    @property
    def has_effects(self) -> bool:
        return self.unit_effects or self.period_effects or self.mean

    @property
    def has_feedback(self) -> bool:
        return any(column.feedback for column in self.columns)

    @property
    def irregular_feedback(self) -> list[str]:
        """Regressors that hold the outcome's past, or its future, but are no plain lags of it."""
        return [
            column.name
            for column in self.regressors
            if column.feedback == "outcome" and (column.source != self.outcome or column.order < 1)
        ]

    @property
    def outcome_lags(self) -> list[Lag]:
        """The outcome's lags, where they alone make up a linear model's dynamics."""
        return [] if self.family or self.irregular_feedback else self.lags_of(self.outcome)

    def persistence(self, params: Array) -> float:
        return float(lag_polynomial(params, self.outcome_lags).sum())

    def named(self, role: Role) -> list[str]:
        return [column.name for column in self.columns if column.role == role]

    @property
    def effects_in_words(self) -> str:
        slopes = f"[{', '.join(self.slopes)}]" if self.slopes else ""
        names = [self.unit + slopes] * self.unit_effects + [self.time] * self.period_effects
        return " + ".join(names) or ("mean" if self.mean else "none")

    def removals_in_words(self, quote: str = "") -> list[str]:
        """A sentence for each column that was left out, or for many with the same reason."""
        sentences = []
        for reason in dict.fromkeys(reason for _, reason in self.removed):
            names = [name for name, why in self.removed if why == reason]
            if len(names) > 5:
                sentences.append(
                    f"{listing(names)} are left out, each because {reason}; see dropped_terms."
                )
            else:
                sentences += [f"{quote}{n}{quote} is left out, because {reason}." for n in names]
        return sentences

    def lags_of(self, source: str) -> list[Lag]:
        """The regressors that are a variable itself, or one of its lags or leads."""
        return [
            Lag(position, column.order, column.scale)
            for position, column in enumerate(self.regressors)
            if column.source == source
        ]


@dataclass(frozen=True)
class Recipe:
    """How to compute the regressors from new data.

    Attributes:
        levels: Each categorical factor's levels in the sample.
        state: What transforms such as `center` learnt.
        context: The caller's variables that the formula uses.
        offset: The columns named as offset and as exposure; None where one was an array.
        pooled: The expressions whose value in a row depends on other rows.
    """

    terms: tuple[Term, ...]
    aliases: dict[str, str]
    levels: dict[str, list[Any]]
    state: dict[str, Any]
    context: dict[str, Any]
    time_step: Any
    offset: dict[str, str | None]
    pooled: tuple[str, ...]
