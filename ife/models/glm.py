"""Binary and count outcomes with interactive fixed effects."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from ife.analysis import effects
from ife.errors import DataError, OptionError, warn
from ife.estimators import covariances
from ife.estimators.glm import GLMEstimator
from ife.estimators.options import CovType
from ife.inference.nonlinear import partial_effects
from ife.inputs.arguments import one_of, refuse_unknown
from ife.inputs.reading import Request
from ife.inputs.specification import Specification
from ife.models.base import PanelModel
from ife.models.results import PanelResults
from ife.panel.sample import Sample
from ife.panel.table import Table
from ife.report.layout import Displayed, Layout, from_frame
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


@dataclass(frozen=True, repr=False)
class PartialEffects(Displayed):
    """Average partial effects, with the members of statsmodels' marginal effects.

    Attributes:
        margeff: The effects, corrected where the fit is.
        margeff_cov: Their covariance, given the sample's regressors, effects and factors.
        discrete: The regressors that were moved from 0 to 1.
    """

    margeff: pd.Series
    margeff_cov: pd.DataFrame
    discrete: tuple[str, ...]

    @property
    def margeff_se(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.margeff_cov)), self.margeff.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.summary_frame()["z"]

    @property
    def pvalues(self) -> pd.Series:
        return self.summary_frame()["p_value"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        return effects.bounds(self.summary_frame(alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals."""
        estimates, errors = self.margeff.to_numpy(), self.margeff_se.to_numpy()
        return effects.inference_frame(estimates, errors, self.margeff.index, alpha)

    def summary(self) -> Self:
        return self

    def layout(self) -> Layout:
        notes = [f"From 0 to 1: {', '.join(self.discrete)}."] * bool(self.discrete)
        return from_frame(self.summary_frame(), "Average partial effects", notes)


class IFEGLMResults(PanelResults):
    """The results of `IFEGLM.fit`. Effects, factors and loadings are on the scale of the index."""

    _title = "Interactive Fixed Effects GLM"

    @property
    def deviance(self) -> float:
        """The deviance at the uncorrected estimate. `ssr` holds the same."""
        return self.ssr

    @property
    def llf(self) -> float:
        """The log-likelihood at the uncorrected estimate."""
        return self._estimate.extras["saturated"] - self.deviance / 2

    @property
    def separated(self) -> bool:
        """Whether the likelihood has no maximum, so that a ridge keeps the estimate finite."""
        return self._estimate.extras["separated"]

    def _mean(self, index: Array) -> Array:
        return Family(self._spec.family).mean(index)

    def _fit_statistics(self) -> dict[str, str]:
        return {"Family": self._spec.family, "Log-likelihood": f"{self.llf:.2f}"}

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
        """
        one_of("at", at, ("overall",))
        one_of("method", method, ("dydx",))
        prepared, names, options = self.model._prepared, self._spec.names, self._options
        if not names:
            raise OptionError("The model has no regressors, and so no partial effects.")
        estimator = GLMEstimator(prepared, options)
        fit, values = estimator.at(self._estimate.final), prepared.sample.values[1:]
        is_discrete = np.array([dummy and np.isin(column, (0, 1)).all() for column in values])
        terms, families = np.array([column.term for column in self._spec.regressors]), []
        for own, term in enumerate(terms):
            siblings = np.flatnonzero((terms == term) & is_discrete).tolist()
            exclusive = values[siblings].sum(axis=0).max() <= 1
            families.append((siblings if exclusive else [own]) if is_discrete[own] else [])
        if len(fit.solution.diverging):
            warn("A regressor predicts some outcomes perfectly; its effect has no valid test.")
        effects.warn_if_columns_share_data(self._spec)
        estimates, design = partial_effects(
            fit,
            prepared.sample.grid(values),
            families,
            options.terms,
            estimator.positions,
            self.bandwidth,
        )
        sandwich = estimator.sandwich_of(fit, np.eye(len(names)), design)
        covariance = covariances.compute(sandwich, options.covariance, prepared)[0]
        discrete = tuple(np.compress(is_discrete, names).tolist())
        return PartialEffects(
            pd.Series(estimates, names), pd.DataFrame(covariance, names, names), discrete
        )


class IFEGLM(PanelModel):
    """Logit, probit or Poisson, with x_it′β + additive effects + λ_i′f_t as the index.

    Additive effects are always estimated jointly. Poisson takes any outcome that is not negative.
    The arguments are those of `IFE`, and these.

    Args:
        family: statsmodels' `Binomial` with the logit or the probit link, or `Poisson`; or
            "logit", "probit" or "poisson".
        offset: Added to the index: a column's name, or one value per row.
        exposure: For Poisson; its logarithm is added to the index.

    References:
        Chen, Fernández-Val and Weidner (2021), Journal of Econometrics 220(2).
    """

    _kind = "IFEGLM"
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
        debias: bool | str | Iterable[str] = True,
        bandwidth: int | Literal["auto"] = "auto",
        cov_type: CovType = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        seed: int = 0,
        progress: bool = True,
        **unknown: Any,
    ) -> IFEGLMResults:
        """Maximise the likelihood and correct the estimate. The options are those of `IFE.fit`.

        Here b₂ is the bias from the periods' parameters, and b₃ that from the units'.
        """
        return self._fit(self._options(locals()))
