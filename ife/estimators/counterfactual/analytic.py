"""The likelihood's kinds of inference, which need no draws."""

import numpy as np

from ife.estimators.counterfactual.inference import Inference, Jackknife, Parametric
from ife.estimators.counterfactual.treated_panel import FEW, MeanGaps, TreatedPanel
from ife.estimators.shared.note import Note, warning
from ife.inference.effective import pooled_degrees
from ife.inference.forecast_errors import ForecastErrors
from ife.inference.replicates import Means
from ife.inference.shares import Behind
from ife.solvers.counterfactual.forecasts import ForecastImputation
from ife.solvers.counterfactual.untreated_fit import Imputation
from ife.solvers.problem import Array

FOR_LIKELIHOOD = 'it belongs to method="likelihood"'


def _errors(imputation: Imputation, means: Means) -> ForecastErrors:
    assert isinstance(imputation, ForecastImputation)
    return ForecastErrors(imputation, means)


class Sandwich(Jackknife):
    """Each cluster's influence, through its own gaps and through the fit."""

    name, words = "sandwich", "sandwich by {over}"

    @classmethod
    def obstacle(cls, panel: TreatedPanel) -> str:
        return "" if panel.options.method == "likelihood" else FOR_LIKELIHOOD

    def spread(self, imputation: Imputation, means: Means) -> tuple[Array, int]:
        errors, count = _errors(imputation, means), self.clusters.max() + 1
        by_unit = np.hstack([errors.of_fit(), errors.of_slopes()])
        spread = np.zeros((count, by_unit.shape[1]))
        np.add.at(spread, self.clusters, by_unit)
        # Units' residuals were enlarged for their own leverage, which is less than a cluster's.
        spread *= np.sqrt(count / max(count - 1, 1) * (1 - 1 / len(by_unit)))
        spread[:, : len(means)] += errors.of_own_gaps(self.clusters)
        return spread, 0


class Pooled(Inference):
    """The treated units get the donors' forecast errors, at the scale of their own past."""

    name, words = "pooled", "pooled forecast errors"

    @classmethod
    def obstacle(cls, panel: TreatedPanel) -> str:
        if panel.options.method != "likelihood":
            return FOR_LIKELIHOOD
        return Parametric.obstacle(panel, -panel.prepared.n_factors)

    @classmethod
    def remarks(cls, is_default: bool) -> list[str]:
        why = f", the default with under {FEW} treated units," if is_default else ""
        return [
            f"Pooling{why} gives the treated units forecast errors like the controls', at the "
            "scale of their own past. Its intervals are for the effect on these very units."
        ]

    def doubts(self, imputation: Imputation, found: MeanGaps) -> list[Note]:
        if (count := self.panel.n_controls) >= FEW:
            return []
        text = f"With only {count} never-treated units, standard errors are unreliable."
        return [warning("few_controls", text)]

    def spread(self, imputation: Imputation, means: Means) -> tuple[Array, int]:
        errors = _errors(imputation, means)
        slopes, own = errors.of_slopes(), errors.of_donors(self.panel.exposed)
        rest = np.zeros((len(own), slopes.shape[1]))
        return np.block([[errors.of_fit(), slopes], [own, rest]]), 0

    def sizes(self, imputation: Imputation, means: Means, clusters: Array) -> tuple[Array, Array]:
        sizes = np.full(len(means), self.panel.n_controls)
        degrees = np.maximum(sizes - self.panel.problem.known_loadings.shape[1], 1)
        if self.panel.sample.weights is None:
            return sizes, degrees
        # A few heavy controls may decide the part that comes through the fit.
        behind = Behind.of(imputation.split, means, self.clusters)
        shares = np.column_stack([1 - behind.control_share, behind.control_share])
        counts = np.column_stack([degrees, np.maximum(behind.controls - 1, 1)])
        return sizes, np.minimum(degrees, np.floor(pooled_degrees(shares, counts)))
