"""Fitting again under other bandwidths, numbers of factors and starts."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ife import runtime
from ife.analysis import effects
from ife.errors import OptionError, warn
from ife.estimators.base import Estimate
from ife.estimators.options import read_start
from ife.inference.delta import standard_errors
from ife.inputs.arguments import read_seed, whole_number, whole_numbers
from ife.inputs.specification import Specification
from ife.report.sensitivity import Sensitivity

if TYPE_CHECKING:
    from ife.models.results import PanelResults


def _tabulate(
    results: "PanelResults",
    spec: Specification,
    setting: str,
    values: list[int],
    fit: Callable[[int], Estimate],
    notes: list[str],
) -> Sensitivity:
    estimates, errors = {}, {}
    show, cells = results._options.progress, results.n_units * results.n_periods
    with (
        runtime.blas_threads(cells),
        runtime.progress_bar(show, setting, "fits", len(values)) as bar,
    ):
        for value in values:
            estimate = fit(value)
            params = estimate.final.params[: len(spec.names)]
            names, figures, jacobian = effects.with_long_runs(spec, params)
            estimates[value] = pd.Series(figures, names)
            errors[value] = pd.Series(standard_errors(jacobian, estimate.covariance), names)
            doubts = estimate.warnings + estimate.covariance_warnings
            doubts += (effects.NO_LONG_RUN,) * effects.is_explosive(spec, params)
            notes += [f"{setting} = {value}: {message}" for message in estimate.limits + doubts]
            for message in estimate.limits:
                warn(f"{setting} = {value}: {message}", ConvergenceWarning)
            bar.update()
    frames = [pd.DataFrame(by_value).T.rename_axis(setting) for by_value in (estimates, errors)]
    derived = list(frames[0].columns[len(spec.names) :])
    title = f"Sensitivity to the {'bandwidth' if setting == 'bandwidth' else 'number of factors'}"
    return Sensitivity(frames[0], frames[1], spec.names[:1] + derived[:2], title, notes)


def by_bandwidth(results: "PanelResults", values: Iterable[int]) -> Sensitivity:
    options, prepared = results._options, results.model._prepared
    if options.feedback == "implied" or not {"b1", "serial"} & set(options.terms):
        raise OptionError(
            'This fit has no bandwidth. Fit with debias=True and feedback="kernel" to vary it.'
        )

    def fit(bandwidth: int) -> Estimate:
        estimator = results.model._estimator(prepared, replace(options, bandwidth=bandwidth))
        return estimator.run(results._estimate.uncorrected)

    return _tabulate(
        results, prepared.spec, "bandwidth", whole_numbers("bandwidth", values), fit, []
    )


def by_factors(results: "PanelResults", values: Iterable[int]) -> Sensitivity:
    counts = whole_numbers("n_factors", values)
    common, options = results.model._prepared.with_factors(max(counts)), results._options
    if options.feedback == "kernel" and options.bandwidth is None:
        options = replace(options, bandwidth=results.bandwidth)
    if common.spec.names != results._spec.names:
        options = replace(options, start_params=None)
    # The largest fit goes first, since it may find further rows that it cannot use.
    estimator = results.model._estimator
    common, largest = estimator.fit(common, options)
    note = f"All fits use the {common.sample.size:,} observations that carry R = {max(counts)}."

    def fit(n_factors: int) -> Estimate:
        if n_factors == max(counts):
            return largest
        return estimator(common.with_factors(n_factors), options).run()

    return _tabulate(results, common.spec, "n_factors", counts, fit, [note])


def by_start(results: "PanelResults", starts: Any, n_random: int, seed: int) -> pd.DataFrame:
    spec, prepared, options = results._spec, results.model._prepared, results._options
    estimator = results.model._estimator(prepared, options)
    candidates = estimator.natural_starts()
    rng, centre = np.random.default_rng(read_seed(seed)), results.params_uncorrected.to_numpy()
    for draw in range(whole_number("n_random", n_random)):
        spread = np.abs(centre) + results.bse
        candidates[f"random {draw + 1}"] = centre + spread * rng.uniform(-1, 1, len(centre))
    if not isinstance(starts, Mapping):
        starts = {f"given {at}": s for at, s in enumerate([] if starts is None else starts, 1)}
    candidates |= {name: read_start(start, spec.names) for name, start in starts.items()}

    rows = {}
    lags = effects.outcome_lags(spec)
    with runtime.blas_threads(prepared.sample.mask.size):
        for name, start in {"reported": None, **candidates}.items():
            solution = results._estimate.uncorrected
            if name != "reported":
                restarted = replace(options, start_params=start)
                solution = results.model._estimator(prepared, restarted).solve()
            params = solution.params[: len(centre)]
            persistence = [effects.persistence(spec, params)] * bool(lags)
            agrees = bool((np.abs(params - centre) <= 0.05 * results.bse).all())
            rows[name] = [
                *params,
                *persistence,
                estimator.ssr(solution),
                solution.converged,
                agrees,
            ]
    columns = [*spec.names, *["persistence"] * bool(lags), "ssr", "converged", "same_as_reported"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="start"), columns)
