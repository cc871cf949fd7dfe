"""Binary and count outcomes with interactive fixed effects."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import PredictionResultsMean
from statsmodels.regression.linear_model import PredictionResults

from ife.analysis import intervals
from ife.analysis.partial_effects import PartialEffects, average_partial_effects
from ife.analysis.variables import FormulaData, entangled_terms
from ife.errors import DataError, OptionError
from ife.estimators.glm import GLMEstimator, GLMFit, log_likelihood
from ife.estimators.shared.options import CovType, Procedure, default
from ife.formula.syntax import Parts
from ife.formula.terms import tree, variables
from ife.inputs.arguments import Missing, one_of, refuse_unknown
from ife.inputs.reading import Request, Source, callers_variables
from ife.inputs.rows import numbers_from, read_offset
from ife.inputs.specification import Specification
from ife.models.base import FactorModel
from ife.models.common_results import WithLikelihood
from ife.models.results import PanelResults
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.solvers.likelihoods.families import Family, Name
from ife.solvers.problem import Array

FAMILIES = {
    ("Binomial", "logit"): "logit",
    ("Binomial", "probit"): "probit",
    ("Poisson", "log"): "poisson",
}


def _family_name(family: Any) -> str:
    if isinstance(family, str):
        return one_of("family", family, Name)
    family = family() if isinstance(family, type) else family
    key = type(family).__name__, type(getattr(family, "link", None)).__name__.lower()
    if key not in FAMILIES:
        given = "no family" if family is None else f"{key[0]} with a {key[1]} link"
        raise OptionError(
            f"IFEGLM cannot fit {given}. Pass family=sm.families.Binomial(), with the logit or the "
            "probit link, or sm.families.Poisson(). For a linear model use IFE."
        )
    return FAMILIES[key]


def _offsets(offset: Any, exposure: Any, family: str) -> dict[str, Any]:
    if exposure is not None and family != "poisson":
        raise OptionError("An exposure goes with the Poisson family only. Use offset= instead.")
    return {k: v for k, v in {"offset": offset, "exposure": exposure}.items() if v is not None}


@dataclass(frozen=True, kw_only=True)
class GLMSource(Source):
    """What a nonlinear model keeps of the frame besides. Files of release 0.1 lack it.

    Attributes:
        columns: What partial effects need to compute the terms again, unless `history` has it.
        weights: Those of all rows, for the ones that are dropped but still averaged over.
        offset: The offset of all rows, where there is an exposure too.
    """

    columns: dict[str, pd.Series]
    weights: Array | None
    offset: Array | None


class IFEGLMResults(WithLikelihood, PanelResults):
    """The results of `IFEGLM.fit`. Effects, factors and loadings are on the scale of the index."""

    _fit: GLMFit

    @property
    def deviance(self) -> float:
        """The deviance at the uncorrected estimate. `ssr` holds the same."""
        return self.ssr

    @property
    def llf(self) -> float:
        """The log-likelihood at the uncorrected estimate."""
        return log_likelihood(self._fit)

    @property
    def separated(self) -> bool:
        """Whether the likelihood has no maximum, so that a ridge keeps the estimate finite."""
        return self._fit.extras.separated

    def _mean(self, index: Array) -> Array:
        return Family(self._fit.spec.family).mean(index)

    def _offset_change(self, given: dict[str, Any]) -> Array:
        """What the index gains on the fitted rows when `given` replaces the fit's offsets."""
        sample, table = self._fit.prepared.sample, self.model._table
        fitted, values = Table(pd.DataFrame(index=self.model.data.row_labels)), {}
        for option, value in given.items():
            if isinstance(value, Real):
                value = np.full(sample.size, value)
            elif isinstance(value, str) or np.shape(value) == (table.n_rows,):
                value = table.resolve(value, option).iloc[sample.rows].to_numpy()
            values[option] = value
        change = read_offset(fitted, values)
        assert change is not None
        had, source = self.model._recipe.offset.keys(), self.model._source
        if sample.offset is None or not had & given.keys():
            return change
        if had <= given.keys():
            return change - sample.offset
        if not isinstance(source, GLMSource) or source.offset is None:
            raise OptionError(
                "These results were saved with only the sum of the offset and the log of the "
                "exposure. Pass both offset= and exposure=."
            )
        offset = source.offset[sample.rows]
        return change - (offset if "offset" in given else sample.offset - offset)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        unit: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        which: Literal["mean", "linear"] = "mean",
    ) -> pd.Series:
        """As for `IFE`: the outcome's mean, or with `which="linear"` the index.

        An offset or exposure that the fit took by name is read from `exog`. Without `exog`, one
        that is given replaces the fit's on the fitted rows: a number, a column's name, or one
        value for each row of the data or of the fit.
        """
        given = _offsets(offset, exposure, self._fit.spec.family)
        if exog is None and unit is None:
            index = self._predict_index(None, None, None)
            index += self._offset_change(given) if given else 0.0
        else:
            size = len(unit) if unit is not None else Table(exog).n_rows
            given = {k: np.full(size, v) if isinstance(v, Real) else v for k, v in given.items()}
            index = self._predict_index(exog, unit, time, **given)
        if one_of("which", which, ("mean", "linear")) == "linear":
            return index
        return pd.Series(self._mean(index.to_numpy()), index.index)

    def get_prediction(  # type: ignore[override]
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        unit: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        which: Literal["mean", "linear"] = "mean",
    ) -> PredictionResultsMean | PredictionResults:
        """As for `IFE`, with the arguments of `predict`. The index's interval gives the mean's."""
        is_mean = one_of("which", which, ("mean", "linear")) == "mean"
        index = self.predict(
            exog, unit=unit, time=time, offset=offset, exposure=exposure, which="linear"
        )
        rows = self._rows(exog, unit, time)
        return (intervals.of_mean if is_mean else intervals.of_index)(self._fit, index, rows)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = True,
        rows: Literal["fitted", "all"] = "fitted",
    ) -> PartialEffects:
        """Each variable's average effect on the outcome's mean, through every term that holds it.

        Each lag is a variable of its own. So is an expression such as `log(x)`, where x enters
        through it alone.

        Args:
            at: Only "overall".
            method: Only "dydx".
            dummy: Whether a variable of zeros and ones moves from 0 to 1, or by a little. A
                category is compared with the omitted one.
            rows: What to average over. "all" adds the rows that were dropped for a constant
                outcome, whose effects are zero.

        Examples:
            >>> import ife
            >>> data = ife.simulation.Nonlinear("poisson").draw()
            >>> formula = "y ~ x + D | unit + period | factors(1)"
            >>> res = ife.IFEGLM.from_formula(formula, data, family="poisson").fit()
            >>> res.get_margeff().discrete
            ('D',)
        """
        one_of("at", at, ("overall",))
        one_of("method", method, ("dydx",))
        counts_constant = one_of("rows", rows, ("fitted", "all")) == "all"
        n_rows, source = len(self.model._index), self.model._source
        assert source is not None
        columns, weights = source.history, None
        if isinstance(source, GLMSource):
            columns, weights = columns | source.columns, source.weights
        data = FormulaData(self.model._recipe, columns, n_rows, callers_variables())
        return average_partial_effects(self._fit, data, weights, dummy, counts_constant)


class IFEGLM(FactorModel):
    """Logit, probit or Poisson, with x_it′β + additive effects + λ_i′f_t as the index.

    Additive effects are always estimated jointly. Poisson takes any outcome that is not negative.
    The arguments are those of `IFE`, and these.

    Args:
        family: statsmodels' `Binomial` with the logit or the probit link, or `Poisson`; or
            "logit", "probit" or "poisson".
        offset: Added to the index: a column's name, or one value per row.
        exposure: For Poisson; its logarithm is added to the index.

    Examples:
        >>> import ife
        >>> data = ife.simulation.Nonlinear("poisson").draw()
        >>> formula = "y ~ x + D | unit + period | factors(1)"
        >>> res = ife.IFEGLM.from_formula(formula, data, family="poisson").fit()
        >>> list(res.params.index)
        ['x', 'D']

    References:
        Chen, Fernández-Val and Weidner (2021), Journal of Econometrics 220(2).
    """

    _estimator = GLMEstimator
    _results_class = IFEGLMResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        unit: Any,
        time: Any,
        n_factors: int | Literal["auto"] = 0,
        effects: str = "none",
        *,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        time_step: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
    ) -> None:
        name = _family_name(family)
        offsets = _offsets(offset, exposure, name)
        request = Request(time_step=time_step, weights=weights, offsets=offsets, missing=missing)
        columns = {"endog": endog, "exog": exog, "unit": unit, "time": time}
        self._read_arrays(columns, n_factors, effects, request, name)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        family: Any = None,
        offset: Any = None,
        exposure: Any = None,
        unit: str | None = None,
        time: str | None = None,
        time_step: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
        **unknown: Any,
    ) -> Self:
        """As `IFE.from_formula`, with the class's `family`, `offset` and `exposure`."""
        refuse_unknown(unknown, cls._arguments(cls.from_formula), "from_formula")
        name = _family_name(family)
        offsets = _offsets(offset, exposure, name)
        request = Request(unit, time, time_step, subset, weights, offsets, missing=missing)
        return cls._from_text(formula, data, request, name)

    def _read(
        self, formula: str, parts: Parts, table: Table, request: Request, family: str
    ) -> None:
        super()._read(formula, parts, table, request, family)
        source, recipe, columns = self._source, self._recipe, {}
        assert source is not None
        if not source.history and entangled_terms(self._spec, recipe):
            codes = [code for term in recipe.terms for code in term.factors]
            names = [recipe.aliases.get(n, n) for code in codes for n in variables(tree(code))]
            columns = {name: table[name].copy() for name in names if name in table}

        def kept(values: Any, option: str) -> Array | None:
            if values is None:
                return None
            return numbers_from(table.resolve(values, option), option).copy()

        offset = request.offsets.get("offset") if "exposure" in request.offsets else None
        self._source = GLMSource(
            **vars(source),
            columns=columns,
            weights=kept(request.weights, "weights"),
            offset=kept(offset, "offset"),
        )

    def _check_sample(self, spec: Specification, sample: Sample, table: Table) -> None:
        outcome, binary = sample.values[0], Family(spec.family).is_binary
        wrong = ~np.isin(outcome, (0, 1)) if binary else outcome < 0
        if wrong.any():
            at = wrong.argmax()
            raise DataError(
                f"A {spec.family} outcome must be {'0 or 1' if binary else '0 or more'}, but "
                f"`{spec.outcome}` is {outcome[at]:g} in row {table.label(sample.rows[at])}. "
                "Recode it, or choose another family."
            )
        if not outcome.any() or (binary and outcome.all()):
            raise DataError(f"`{spec.outcome}` is {outcome[0]:g} in every row. Check the column.")

    def fit(
        self,
        *,
        procedure: Procedure = "paper",
        debias: bool | str | Iterable[str] = True,
        bandwidth: int | Literal["auto"] = "auto",
        cov_type: CovType = default("robust"),
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        seed: int = 0,
        progress: bool = True,
        **unknown: Any,
    ) -> IFEGLMResults:
        """Maximise the likelihood and correct the estimate. The options are those of `IFE.fit`.

        Here b₂ is the bias from the periods' parameters, and b₃ that from the units'.
        """
        return self._fit(locals())
