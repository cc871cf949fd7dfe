"""Binary and count outcomes with interactive fixed effects."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ife.analysis.partial_effects import PartialEffects, average_partial_effects
from ife.errors import DataError, OptionError
from ife.estimators.glm import GLMEstimator, GLMFit, log_likelihood
from ife.estimators.options import CovType, Procedure, default
from ife.inputs.arguments import one_of, refuse_unknown
from ife.inputs.reading import Request
from ife.inputs.specification import Specification
from ife.models.base import FactorModel
from ife.models.results import PanelResults
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.solvers.families import Family, Name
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


class IFEGLMResults(PanelResults):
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

        An offset or exposure that the fit took by name is read from `exog`.
        """
        index = self._predict_index(exog, unit, time, offset=offset, exposure=exposure)
        if one_of("which", which, ("mean", "linear")) == "linear":
            return index
        return pd.Series(self._mean(index.to_numpy()), index.index)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = True
    ) -> PartialEffects:
        """Each column's effect on the outcome's mean, averaged over the sample that was fitted.

        Args:
            at: Only "overall".
            method: Only "dydx".
            dummy: Whether a regressor of zeros and ones moves from 0 to 1, or by a little. A
                category is compared with the omitted one.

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
        return average_partial_effects(self._fit, dummy)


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
    ) -> None:
        name = _family_name(family)
        request = Request(
            time_step=time_step, weights=weights, offsets=_offsets(offset, exposure, name)
        )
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
        **unknown: Any,
    ) -> Self:
        """As `IFE.from_formula`, with the class's `family`, `offset` and `exposure`."""
        refuse_unknown(unknown, cls._arguments(cls.from_formula), "from_formula")
        name = _family_name(family)
        request = Request(unit, time, time_step, subset, weights, _offsets(offset, exposure, name))
        return cls._from_text(formula, data, request, name)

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
        return self._fit(
            procedure=procedure,
            debias=debias,
            bandwidth=bandwidth,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
            start_params=start_params,
            maxiter=maxiter,
            seed=seed,
            progress=progress,
            **unknown,
        )
