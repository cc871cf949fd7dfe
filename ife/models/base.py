"""What the three model classes share."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ife import runtime
from ife.analysis.selection import AUTO_CRITERION, FactorSelection, choose_factors, select_factors
from ife.errors import FormulaError, IFEError, warn
from ife.estimators.base import Estimator
from ife.estimators.covariances import read_covariance
from ife.estimators.options import Options, read_options
from ife.formula.syntax import Parts, parse
from ife.inputs import arrays
from ife.inputs.arguments import refuse_unknown, whole_number
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Request, Source, callers_variables, read
from ife.inputs.specification import Recipe, Specification
from ife.models import storage
from ife.models.results import PanelResults
from ife.models.wrapper import PanelResultsWrapper
from ife.panel.checks import count_blocks
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.report import plots


class PanelModel(Model):
    """A model with interactive effects on a checked sample.

    Attributes:
        formula: The formula, also where the model was built from arrays.
        n_factors: R, or "auto".
    """

    _kind: ClassVar[str]
    _estimator: ClassVar[type[Estimator]]
    _results_class: ClassVar[type[PanelResults]]
    _takes_instruments: ClassVar[bool] = False

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        unit: str | None = None,
        time: str | None = None,
        time_step: Any = None,
        weights: Any = None,
        **unknown: Any,
    ) -> Self:
        """Build the model from `outcome ~ regressors | additive effects | factors(R)`.

        A formula runs Python code, so take none from a source that you do not trust.

        Args:
            formula: Such as `y ~ D + L(y,1:4) | country + year | factors(1)`.
            data: A pandas or polars frame with one row per unit and period. It is not changed.
            subset: The rows to fit: booleans, index labels, or a query such as `"year > 1980"`.
                Lags are built first.
            unit: The column or index level that holds the unit. By default the first level of a
                two-level index, or else the first of two additive effects.
            time: The same for the period.
            time_step: The distance of one lag: a number, a frequency such as `"Q"`, or `"rank"`
                to count the observed periods as consecutive. By default it is inferred.
            weights: A column's name, or one weight per row.
        """
        refuse_unknown(unknown, cls._arguments(cls.from_formula), "from_formula")
        return cls._from_text(formula, data, Request(unit, time, time_step, subset, weights))

    @staticmethod
    def _arguments(function: Any) -> list[str]:
        parameters = inspect.signature(function).parameters.values()
        return [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]

    @classmethod
    def _from_text(cls, formula: str, data: Any, request: Request, family: str = "") -> Self:
        table, model = Table(data), cls.__new__(cls)
        request = replace(request, context=callers_variables())
        model._read(formula, parse(formula, table), table, request, family)
        return model

    def _read_arrays(
        self,
        columns: dict[str, Any],
        n_factors: Any,
        effects: Any,
        request: Request,
        family: str = "",
    ) -> None:
        table, names = arrays.gather(columns)
        request = replace(request, unit=names["unit"][0], time=names["time"][0])
        self._read(*arrays.as_formula(names, n_factors, effects), table, request, family)

    def _read(
        self, formula: str, parts: Parts, table: Table, request: Request, family: str
    ) -> None:
        if bool(parts.endogenous) != self._takes_instruments:
            raise FormulaError(
                "IFEIV needs a bracket of endogenous regressors and instruments, and only IFEIV "
                "takes one: IFEIV.from_formula('y ~ x + [w ~ z1 + z2] | unit + time', data)."
            )
        spec, sample, recipe, source = read(formula, parts, table, request)
        spec = replace(spec, family=family)
        self._check_sample(spec, sample, table)
        with runtime.blas_threads(sample.mask.size):
            prepared = Prepared(spec, sample)
        self._attach(prepared.spec, recipe, prepared, source, table)
        for sentence in prepared.spec.removals_in_words(quote="`"):
            warn(sentence)
        if prepared.n_factors or (spec.unit_effects and spec.period_effects):
            blocks = count_blocks(prepared.sample.mask)
            if blocks > 1:
                warn(
                    f"The panel splits into {blocks} disconnected blocks that share no "
                    f"{spec.unit!r} and no {spec.time!r}. Effects and factors cannot be compared "
                    "across blocks; check the labels, or fit each block apart."
                )
        self._check_prepared(prepared)

    def _check_sample(self, spec: Specification, sample: Sample, table: Table) -> None:
        """Raise where the data do not suit this kind of model."""

    def _check_prepared(self, prepared: Prepared) -> None:
        """The same, once rows and columns have been left out."""

    def _attach(
        self,
        spec: Specification,
        recipe: Recipe,
        prepared: Prepared | None,
        source: Source | None,
        table: Table | None = None,
    ) -> None:
        self._spec, self._recipe, self._source = spec, recipe, source
        self._prepared_or_none, self._table_or_none = prepared, table
        values, index = np.empty((1 + len(spec.names), 0)), pd.RangeIndex(0)
        if prepared is not None and source is not None:
            values, rows = prepared.sample.values, prepared.sample.rows
            index = source.index if len(rows) == len(source.index) else source.index[rows]
        endog = pd.Series(values[0], index, name=spec.outcome, copy=False)
        exog = pd.DataFrame(values[1 : 1 + len(spec.names)].T, index, spec.names, copy=False)
        Model.__init__(self, endog, exog, hasconst=False)
        self.data.xnames, self.data.ynames = spec.names, spec.outcome
        self.formula, self.n_factors = spec.formula, spec.n_factors
        if prepared is None:
            self.endog = self.exog = None

    @property
    def _prepared(self) -> Prepared:
        if self._prepared_or_none is None:
            raise IFEError("This needs the data, which remove_data() removed. Fit the model again.")
        return self._prepared_or_none

    @property
    def _index(self) -> pd.Index:
        """The labels of all the user's rows."""
        assert self._prepared and self._source
        return self._source.index

    @property
    def _table(self) -> Table:
        """The user's columns; after loading, only the row labels are left."""
        if self._table_or_none is None:
            return Table(pd.DataFrame(index=self._index))
        return self._table_or_none

    def _derive(self, prepared: Prepared | None) -> Self:
        """The same model on another prepared sample, or without data."""
        model = type(self).__new__(type(self))
        if prepared is None:
            model._attach(self._spec, self._recipe, None, None)
        else:
            model._attach(prepared.spec, self._recipe, prepared, self._source, self._table_or_none)
        return model

    def _state(self) -> dict[str, Any]:
        sample = self._prepared_or_none and self._prepared.sample
        return {
            "spec": self._spec,
            "recipe": self._recipe,
            "sample": sample,
            "source": self._source,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduce(self._kind, self._state(), None)

    @classmethod
    def _restore(
        cls, spec: Specification, recipe: Recipe, sample: Sample | None, source: Source | None
    ) -> Self:
        model = cls.__new__(cls)
        model._attach(spec, recipe, None if sample is None else Prepared(spec, sample), source)
        return model

    def _results_from(self, **fields: Any) -> PanelResultsWrapper:
        return PanelResultsWrapper(self._results_class(self, **fields))

    def _options(self, arguments: Mapping[str, Any]) -> Options:
        """Check the arguments of `fit`."""
        given = {key: value for key, value in arguments.items() if key not in ("self", "unknown")}
        given |= arguments.get("unknown", {})
        refuse_unknown(given, self._arguments(self.fit), "fit")
        covariance = read_covariance(
            given.pop("cov_type", "robust"),
            given.pop("cov_kwds", None),
            self._prepared,
            self._table,
        )
        return read_options(self._spec.names, covariance, **given)

    def _fit(self, options: Options) -> Any:
        prepared, selection = self._prepared, ""
        with (
            runtime.blas_threads(prepared.sample.mask.size),
            runtime.progress_bar(options.progress, "Fitting", "steps") as bar,
        ):
            if self.n_factors == "auto":
                count, bound = choose_factors(self._estimator, prepared, options, bar.update)
                selection = f"{AUTO_CRITERION}, from 0 to {bound}"
                prepared = prepared.with_factors(count)
                if count == bound:
                    warn(f"factors(auto) chose its upper bound, {bound}. See select_factors().")
            prepared, estimate = self._estimator.fit(prepared, options, bar.update)
        model = self if prepared is self._prepared else self._derive(prepared)
        results = model._results_from(
            facts=prepared.facts, options=options, estimate=estimate, selection=selection
        )
        results._warn()
        return results

    def select_factors(
        self, max_factors: int | None = None, *, ic_observed: bool = True, **options: Any
    ) -> FactorSelection:
        """Estimate the number of factors by thirteen criteria, on one common sample.

        Args:
            max_factors: The upper bound, at which β is estimated. By default
                ⌈12 (min(N̄, T̄) / 100)^¼⌉, or as many as the panel can carry.
            ic_observed: False skips that criterion, which takes one fit for each count.
            **options: As for `fit`.
        """
        bound = None if max_factors is None else whole_number("max_factors", max_factors, 1)
        checked = self._options(options)
        with (
            runtime.blas_threads(self._prepared.sample.mask.size),
            runtime.progress_bar(checked.progress, "Counting factors", "steps") as bar,
        ):
            return select_factors(
                self._estimator, self._prepared, checked, bound, ic_observed, bar.update
            )

    def plot_missing(self, ax: Any = None) -> Any:
        """Plot which cells of the panel are observed; takes and returns matplotlib axes."""
        sample = self._prepared.sample
        periods = sample.calendar.labels.rename(self._spec.time)
        return plots.missing_pattern(pd.DataFrame(sample.mask, sample.unit_labels, periods), ax)
