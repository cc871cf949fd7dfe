"""What every estimator returns, and what it must be able to answer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from ife.errors import IFEError
from ife.estimators.shared.covariances import CovarianceEstimate
from ife.estimators.shared.note import Note
from ife.estimators.shared.options import Options
from ife.estimators.shared.structure import Structure
from ife.inference.fixed_t.inversion import ScoreCurve
from ife.inputs.prepared import Facts, Prepared
from ife.inputs.specification import Specification
from ife.panel.table import Table
from ife.solvers.problem import Array, Solution

NO_DATA = "This needs the data, which remove_data() removed. Fit the model again."

Tick = Callable[[], object]
EstimatorT = TypeVar("EstimatorT", bound="Estimator", covariant=True)
OptionsT = TypeVar("OptionsT", bound=Options, covariant=True)
ExtrasT = TypeVar("ExtrasT", covariant=True)


def no_tick() -> None:
    pass


@dataclass(frozen=True)
class Signs:
    """What the data showed that the notes may have to mention.

    Attributes:
        autocorrelation: The residuals' first one, where it is clear and large; otherwise zero.
        rivals_factors: Whether such errors could pass for the weakest factor.
        with_spare_factor: After a count, the coefficients with one more factor.
        without_factors: After a count, the coefficients without any, and their standard errors.
    """

    autocorrelation: float = 0.0
    rivals_factors: bool = False
    with_spare_factor: Array | None = None
    without_factors: tuple[Array, Array] | None = None


@dataclass(frozen=True, kw_only=True)
class Fit(Generic[EstimatorT, OptionsT, ExtrasT]):
    """Everything that a fit finds. Only `sample` and the cluster codes are as long as the data.

    Attributes:
        estimator: What made it, and can make it again on other samples.
        sample: What it was fitted to; None once the data are removed. See `prepared`.
        params: The reported coefficients, one for each of `spec.names`.
        uncorrected: The solution β̂. A constant that is estimated jointly comes last.
        final: The same at β̃, with the factors fitted again.
        bias_terms: (K, 4). Each of `TERMS`' share of β̃ − β̂.
        extras: What only this estimator finds.
        imputed_ratio: The root mean square of λ′f on missing cells over that on observed ones.
        notes: The doubts that arose while fitting. `analysis.notes` adds those that follow from it.
        unidentified: The terms in a combination that the factors absorb.
        selection: How the number of factors was chosen, in words.
        criterion: The criterion that chose it.
        curve: Where tests and intervals invert a score test, all that they need.
    """

    estimator: type[EstimatorT]
    options: OptionsT
    spec: Specification
    facts: Facts
    sample: Prepared | None
    params: Array
    covariance: CovarianceEstimate
    uncorrected: Solution
    final: Solution
    bias_terms: Array
    structure: Structure
    ssr: float
    extras: ExtrasT
    bandwidth: int = 0
    imputed_ratio: float = 0.0
    notes: tuple[Note, ...] = ()
    unidentified: tuple[str, ...] = ()
    selection: str = ""
    criterion: str = ""
    signs: Signs = field(default_factory=Signs)
    curve: ScoreCurve | None = None

    @property
    def prepared(self) -> Prepared:
        if self.sample is None:
            raise IFEError(NO_DATA)
        return self.sample

    @property
    def converged(self) -> bool:
        return not any(note.is_limit for note in self.notes)

    @property
    def covariance_words(self) -> str:
        return self.covariance.words + (", weighted" if self.facts.weighted else "")

    @property
    def n_factors(self) -> int:
        return self.final.n_factors

    @property
    def params_uncorrected(self) -> Array:
        return self.uncorrected.params[: len(self.params)]

    @property
    def errors(self) -> Array:
        """The standard errors."""
        return self.covariance.matrix.diagonal() ** 0.5

    @property
    def df_inference(self) -> int:
        """The degrees of freedom of t and F tests."""
        return self.covariance.df or self.facts.df_resid

    @property
    def df_tests(self) -> float:
        """Those of the reported tests: infinite, unless they use the t law."""
        return self.df_inference if self.options.use_t else float("inf")

    @property
    def df_terms(self) -> float | Array:
        """The same for each term, where some rest on fewer clusters than others."""
        own = self.covariance.degrees
        return own if self.options.use_t and own is not None else self.df_tests

    @property
    def description(self) -> "Description":
        return self.estimator.describe(self)


AnyFit = Fit["Estimator", Options, object]


@dataclass(frozen=True)
class Description:
    """What an estimator says about one of its fits, beyond what all fits share.

    Attributes:
        settings: For the summary's left column.
        statistics: For its right column.
        rows: For the bottom of `ife.table`, by the names that its `stats` takes.
        remarks: Facts, for the summary's notes.
    """

    title: str
    settings: dict[str, str] = field(default_factory=dict)
    statistics: dict[str, str] = field(default_factory=dict)
    rows: dict[str, object] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


class Estimator(ABC):
    """What a model class asks of its estimator."""

    @classmethod
    @abstractmethod
    def read_options(cls, prepared: Prepared, table: Table, *args: Any, **kwargs: Any) -> Options:
        """Check the arguments of the model's `fit`."""

    @classmethod
    @abstractmethod
    def fit(cls, prepared: Prepared, options: Any, tick: Tick = no_tick) -> AnyFit:
        """The fit, which may be on less than `prepared`. `tick` is called as the work goes on."""

    @classmethod
    @abstractmethod
    def describe(cls, fit: Any) -> Description:
        """This must work without the data."""

    @classmethod
    def doubts(cls, fit: Any) -> list[Note]:
        """The notes that follow from a finished fit of this kind, also without its data."""
        return []
