"""What a model is, apart from its numbers."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ife.errors import listing
from ife.formula.terms import Term
from ife.inference.dynamics import Lag, lag_polynomial
from ife.inputs import lag_algebra
from ife.inputs.lag_algebra import Mix, Parts
from ife.solvers.problem import Array

Role = Literal["exogenous", "endogenous", "instrument"]


@dataclass(frozen=True)
class Column:
    """One regressor or instrument. It equals `scale` times `source`, `order` periods earlier.

    Attributes:
        term: The term it came from, as written. `also` has any further ones.
        reads: The data's columns that it is computed from.
        feedback: Through what it depends on past errors: "outcome", "endogenous" or nothing.
        parts: The column as a linear mix of variables and their lags; see `mix`.
        left: The outcome likewise, as lags of one variable. Older saved results have neither.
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
    parts: Parts = ()
    left: Parts = ()

    @property
    def mix(self) -> Mix:
        return lag_algebra.as_mix(self.parts or ((self.source, self.order, self.scale),))


def as_lags(held: Mapping[int, Mix]) -> list[Lag]:
    """Each regressor's share of one variable, by its position."""
    return [Lag(at, order, scale) for at, mix in held.items() for (_, order), scale in mix.items()]


@dataclass(frozen=True)
class Specification:
    """The model's terms. Instruments come last among the columns.

    Attributes:
        slopes: The variables on which each unit has its own slope.
        mean: Whether an overall mean is the only additive effect.
        removed: The columns that were left out, each with the reason.
        family: The likelihood, for a nonlinear model.
        period_terms: The period effects as written, where they go by group or have slopes.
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
    period_terms: tuple[str, ...] = ()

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
    def _left(self) -> Mix:
        parts = self.columns[0].left if self.columns else ()
        return lag_algebra.as_mix(parts or ((self.outcome, 0, 1.0),))

    @property
    def outcome_source(self) -> str:
        """The variable of which the outcome is a mix: `y` for `diff(y)`."""
        return lag_algebra.sources(self._left)[0]

    @property
    def outcome_is_lead(self) -> bool:
        return min(order for _, order in self._left) < 0

    @property
    def steps_ahead(self) -> int:
        """How far the outcome is ahead of its nearest lag, or without one, of the present."""
        now, held = min(order for _, order in self._left), self.holding([self.outcome_source])
        orders = [order for mix in held.values() for _, order in mix]
        return min(orders, default=0) - now

    @property
    def is_projection(self) -> bool:
        """Whether the error holds later shocks, as in a local projection."""
        return self.outcome_is_lead or self.steps_ahead > 1

    def holding(self, sources: Collection[str]) -> dict[int, Mix]:
        """What each regressor holds of these variables, by position, where it holds any."""
        shares = (lag_algebra.only(column.mix, sources) for column in self.regressors)
        return {at: share for at, share in enumerate(shares) if share}

    @property
    def irregular_feedback(self) -> list[str]:
        """Regressors that depend on the outcome, but not linearly on its past alone."""
        now, held = min(order for _, order in self._left), self.holding([self.outcome_source])
        return [
            column.name
            for at, column in enumerate(self.regressors)
            if column.feedback == "outcome"
            and min((order for _, order in held.get(at, ())), default=now) <= now
        ]

    def _autoregression(self) -> tuple[str, list[Lag]]:
        """The variable that the model is an autoregression in, and its lags.

        It is differenced as far as both sides are, and it moves one for one with the outcome.
        """
        left, source = self._left, self.outcome_source
        if not (held := self.holding([source])):
            return self.outcome, []
        now = min(order for _, order in left)
        factor = lag_algebra.common_factor([left, *held.values()], source)
        for variable in (
            lag_algebra.lagged(factor, now, left[source, now]),
            {(source, now): left[source, now]},
        ):
            own, *others = (
                lag_algebra.in_terms_of(mix, variable, "") or {} for mix in [left, *held.values()]
            )
            if own and all(others):
                break
        lags = as_lags(dict(zip(held, others, strict=True)))
        lags += [Lag(None, order, -weight) for (_, order), weight in own.items() if order]
        return self.outcome if len(own) == 1 else lag_algebra.spelt(variable), lags

    @property
    def response(self) -> str:
        """What effects are on: `y` in `diff(y) ~ L(y)`, but `diff(y)` in `diff(y) ~ L(diff(y))`."""
        return self._autoregression()[0]

    @property
    def outcome_lags(self) -> list[Lag]:
        """The lags of `response`, where they alone make up a linear model's dynamics."""
        return [] if self.family or self.irregular_feedback else self._autoregression()[1]

    def why_not_autoregressive(self) -> str:
        """Why `outcome_lags` is empty in a linear model, and what would change that."""
        if irregular := self.irregular_feedback:
            return (
                f"{listing(irregular)} depends on `{self.outcome}` in other periods without being "
                "a plain lag of it, or a linear mix of lags and differences that is the same in "
                "all rows. Write the lags with L() and diff(), outside any interaction"
            )
        advice = f"no regressor is a lag of `{self.outcome}`. Add L({self.outcome})"
        if len(self._left) > 1:
            advice += (
                f" for dynamics in the changes or L({self.outcome_source}) for error correction"
            )
        return advice

    def persistence(self, params: Array) -> float:
        return float(lag_polynomial(params, self.outcome_lags).sum())

    def named(self, role: Role) -> list[str]:
        return [column.name for column in self.columns if column.role == role]

    @property
    def effect_terms(self) -> list[str]:
        slopes = f"[{', '.join(self.slopes)}]" if self.slopes else ""
        by_period = self.period_terms or ([self.time] if self.period_effects else [])
        return [self.unit + slopes, *by_period] if self.unit_effects else list(by_period)

    @property
    def effects_in_words(self) -> str:
        return " + ".join(self.effect_terms) or ("mean" if self.mean else "none")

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
        """Where the regressors hold a variable itself, or one of its lags or leads."""
        if source == self.outcome:
            return self._autoregression()[1]
        return as_lags(self.holding([source])) or [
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
        slopes: The slopes of the additive part that are expressions.
    """

    terms: tuple[Term, ...]
    aliases: dict[str, str]
    levels: dict[str, list[Any]]
    state: dict[str, Any]
    context: dict[str, Any]
    time_step: Any
    offset: dict[str, str | None]
    pooled: tuple[str, ...]
    slopes: tuple[Term, ...] = ()
