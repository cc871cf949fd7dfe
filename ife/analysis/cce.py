"""What is derived from a CCE fit: the units' slopes, fitted values and long-run effects."""

import numpy as np
import pandas as pd

from ife.analysis import effects
from ife.analysis.frames import inference_frame
from ife.analysis.hypotheses import find_name
from ife.errors import warn
from ife.estimators.cce.doubts import unstable_in_words
from ife.estimators.cce.estimator import CCEFit
from ife.estimators.cce.regressions import regressions
from ife.inference.cce import mean_group
from ife.solvers.problem import Array


def by_unit(fit: CCEFit, values: Array) -> pd.DataFrame:
    return pd.DataFrame(values, fit.facts.unit_labels, fit.spec.names, copy=True)


def unit_frame(fit: CCEFit, name: str | None, alpha: float) -> tuple[pd.DataFrame, str, float]:
    """One regressor's slope in each unit that has one; its exact name; and the reported slope."""
    at, extras = 0 if name is None else find_name(name, fit.spec.names), fit.extras
    estimates, errors = extras.unit_params[:, at], extras.unit_errors[:, at]
    frame = inference_frame(estimates, errors, fit.facts.unit_labels, alpha)
    return frame.dropna(subset="estimate"), fit.spec.names[at], float(fit.params[at])


def fitted(fit: CCEFit) -> Array:
    """On the sample's rows, at the pooled slopes or at each unit's own."""
    slopes = fit.params if fit.options.method == "pooled" else fit.extras.unit_params
    grid = regressions(fit.prepared, fit.options).residuals(slopes)
    return fit.prepared.sample.values[0] - grid.take(fit.prepared.sample.cells)


def long_run(fit: CCEFit, name: str, alpha: float) -> pd.DataFrame:
    """The mean group's rows are means of the units' own effects, with errors from their spread."""
    at_mean = effects.long_run_frame(
        fit.spec, fit.params, fit.covariance.matrix, name, alpha, fit.df_tests
    )
    if fit.options.method == "pooled":
        return at_mean
    if message := unstable_in_words(fit):
        warn(message)
    own = [effects.long_run(fit.spec, params, name)[0] for params in fit.extras.unit_params]
    means, root = mean_group(np.array(own))
    frame = inference_frame(means, np.linalg.norm(root, axis=0), effects.ROWS, alpha, fit.df_tests)
    frame = pd.concat([frame, at_mean.loc[["long_run"]].set_axis(["ratio_of_means"])])
    return effects.labelled(frame, fit.spec, name)
