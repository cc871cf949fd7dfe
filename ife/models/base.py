"""What the model classes share."""

import inspect
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ife import runtime
from ife.analysis import selection
from ife.analysis.notes import all_notes
from ife.analysis.selection import FactorSelection
from ife.errors import DataError, FormulaError, IFEError, warn
from ife.estimators.shared.factor import FactorEstimator
from ife.estimators.shared.fit import NO_DATA, AnyFit, Estimator, Fit, Tick
from ife.formula.syntax import Parts, parse
from ife.inputs import arrays
from ife.inputs.arguments import Missing, one_of, refuse_unknown, whole_number
from ife.inputs.prepared import Prepared
from ife.inputs.reading import Request, Source, callers_variables, read
from ife.inputs.rows import naming_dropped
from ife.inputs.specification import Recipe, Specification
from ife.models import storage
from ife.models.common_results import Results
from ife.models.wrapper import PanelResultsWrapper
from ife.panel.checks import count_blocks
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.report import plots
from ife.report.plots import Axes


class PanelModel(Model):
    """A model on a checked sample.

    Attributes:
        formula: The formula, also where the model was built from arrays.
        n_factors: R, "auto", or the name of a criterion.
    """

    _estimator: ClassVar[type[Estimator]]
    _results_class: ClassVar[type[Results]]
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
        missing: Missing = "drop",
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
            missing: "drop" leaves out the rows with a missing value, and counts them in `dropped`.
                "raise" refuses them. Rows that only lack an earlier period are always left out.
        """
        refuse_unknown(unknown, cls._arguments(cls.from_formula), "from_formula")
        request = Request(unit, time, time_step, subset, weights, missing=missing)
        return cls._from_text(formula, data, request)

    @staticmethod
    def _arguments(function: Any) -> dict[str, Any]:
        """Each argument's default."""
        parameters = inspect.signature(function).parameters.values()
        return {p.name: p.default for p in parameters if p.kind is not p.VAR_KEYWORD}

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
        missing = one_of("missing", request.missing, Missing)
        spec, sample, recipe, source = read(formula, parts, table, request)
        if missing != "drop" and "missing value" in sample.dropped:
            rows = sample.dropped["missing value"]
            raise DataError(
                f"{len(rows):,} rows have a missing value, such as row {table.label(rows[0])}, and "
                f'missing={missing!r}. Fill them in, or pass missing="drop" to leave them out.'
            )
        spec = replace(spec, family=family)
        with naming_dropped(sample.dropped), runtime.blas_threads(sample.mask.size):
            self._check_sample(spec, sample, table)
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
        with naming_dropped(prepared.sample.dropped):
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
    def prepared(self) -> Prepared:
        """The sample on its grid, for this package's own functions. It may change."""
        if self._prepared_or_none is None:
            raise IFEError(NO_DATA)
        return self._prepared_or_none

    @property
    def _index(self) -> pd.Index:
        """The labels of all the user's rows."""
        assert self.prepared and self._source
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

    def _reduce(self, fit: AnyFit | None) -> tuple[Any, ...]:
        sample = self._prepared_or_none and self.prepared.sample
        state = {
            "spec": self._spec,
            "recipe": self._recipe,
            "sample": sample,
            "source": self._source,
        }
        return storage.reduce(type(self), state, fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduce(None)

    @classmethod
    def from_saved(cls, state: dict[str, Any], found: dict[str, Any] | None) -> Any:
        """The model, or its results, from what `storage` kept. Users call `load`."""
        model, spec, sample = cls.__new__(cls), state["spec"], state["sample"]
        prepared = None if sample is None else Prepared(spec, sample)
        model._attach(spec, state["recipe"], prepared, state["source"])
        if found is None:
            return model
        return model._results_from(Fit(estimator=cls._estimator, sample=prepared, **found))

    def _results_from(self, fit: AnyFit) -> Any:
        return PanelResultsWrapper(self._results_class(self, fit))

    def _options(self, arguments: dict[str, Any]) -> Any:
        """Check some or all of the arguments of `fit`."""
        defaults = self._arguments(self.fit)
        refuse_unknown(arguments, defaults, "fit")
        settled = self._settled(defaults | arguments)
        return self._estimator.read_options(self.prepared, self._table, **settled)

    def _settled(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return arguments

    def _estimate(self, options: Any, tick: Tick) -> AnyFit:
        fit = self._estimator.fit(self.prepared, options, tick)
        return selection.with_effect_of_factors(fit, tick) if fit.selection else fit

    def _fit(self, given: dict[str, Any]) -> Any:
        """Fit with `given`, which is `fit`'s own `locals()`."""
        named = {name: value for name, value in given.items() if name not in ("self", "unknown")}
        options = self._options(named | given["unknown"])
        with (
            naming_dropped(self.prepared.sample.dropped),
            runtime.blas_threads(self.prepared.sample.mask.size),
            runtime.progress_bar(options.progress, "Fitting", "steps") as bar,
        ):
            fit = self._estimate(options, bar.update)
        for note in all_notes(fit):
            note.warn()
        model = self if fit.sample is self.prepared else self._derive(fit.sample)
        return model._results_from(fit)

    def plot_missing(self, ax: "Axes | None" = None) -> "Axes":
        """Plot which cells of the panel are observed; takes and returns matplotlib axes."""
        sample = self.prepared.sample
        periods = sample.calendar.labels.rename(self._spec.time)
        return plots.missing_pattern(pd.DataFrame(sample.mask, sample.unit_labels, periods), ax)


class FactorModel(PanelModel):
    """A regression whose factors are estimated, and can be counted."""

    _estimator: ClassVar[type[FactorEstimator]]

    def _settled(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return self._estimator.with_procedure(self.prepared, arguments)

    def _estimate(self, options: Any, tick: Tick) -> AnyFit:
        estimator, count = self._estimator, self.n_factors
        if not isinstance(count, str):
            return estimator.compared(estimator.fit(self.prepared, options, tick))
        fit = selection.fit_with_chosen_factors(estimator, self.prepared, options, count, tick)
        fit = selection.with_effect_of_factors(fit, tick)
        return estimator.compared(selection.with_spare_factor(fit, tick))

    def select_factors(
        self, max_factors: int | None = None, *, ic_observed: bool = True, **options: Any
    ) -> FactorSelection:
        """Estimate the number of factors by fourteen criteria, on one common sample.

        Args:
            max_factors: The upper bound, at which β is estimated. By default
                ⌈12 (min(N̄, T̄) / 100)^¼⌉, or as many as the panel can carry.
            ic_observed: False skips it and `ic_whitened`, which take a fit for each count.
            **options: As for `fit`.

        Examples:
            >>> import ife
            >>> data = ife.datasets.simulate_panel()
            >>> model = ife.IFE.from_formula("y ~ D + L(y,1:2) | country + year", data)
            >>> int(model.select_factors(3).counts["ic_observed"])
            1
        """
        bound = None if max_factors is None else whole_number("max_factors", max_factors, 1)
        checked = self._options(options)
        with (
            runtime.blas_threads(self.prepared.sample.mask.size),
            runtime.progress_bar(checked.progress, "Counting factors", "steps") as bar,
        ):
            return selection.select_factors(
                self._estimator, self.prepared, checked, bound, ic_observed, bar.update
            )
