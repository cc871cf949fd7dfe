"""Fitting again under other covariances, bandwidths, numbers of factors and starts."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ife import runtime
from ife.analysis import effects
from ife.errors import OptionError
from ife.estimators.shared.covariances import CODES, read_covariance
from ife.estimators.shared.factor import FactorFit
from ife.estimators.shared.fit import AnyFit
from ife.estimators.shared.note import Note
from ife.estimators.shared.options import read_start
from ife.inference.delta import standard_errors
from ife.inputs.arguments import MOST_REPEATS, flag, read_seed, whole_number, whole_numbers
from ife.inputs.specification import Specification
from ife.panel.table import Table
from ife.report.sensitivity import Sensitivity


def _reported(notes: Iterable[Note], prefix: str) -> list[str]:
    """One refit's warnings, as lines under a table. Only a loop's limit is warned of again."""
    warned = sorted((note for note in notes if note.warns), key=lambda note: not note.is_limit)
    for note in warned:
        if note.is_limit:
            note.warn(prefix)
    return [prefix + note.text for note in warned]


def _ends(fits: Mapping[int, AnyFit], alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    frames = pd.concat({at: effects.frame_with_long_runs(fit, alpha) for at, fit in fits.items()})
    return frames["ci_lower"].unstack(), frames["ci_upper"].unstack()


def tabulate(
    fit: AnyFit,
    spec: Specification,
    setting: str,
    values: list[int],
    refit: Callable[[int], AnyFit],
    notes: list[str],
) -> Sensitivity:
    estimates, errors, inverted = {}, {}, {}
    show, cells = fit.options.progress, math.prod(fit.facts.shape)
    with (
        runtime.blas_threads(cells),
        runtime.progress_bar(show, setting, "fits", len(values)) as bar,
    ):
        for value in values:
            estimate = refit(value)
            params = estimate.params
            names, figures, jacobian = effects.with_long_runs(spec, params)
            estimates[value] = pd.Series(figures, names)
            errors[value] = pd.Series(standard_errors(jacobian, estimate.covariance.matrix), names)
            doubts = estimate.notes
            if estimate.curve is not None:
                inverted[value] = replace(estimate, sample=None)
                estimates[value] = effects.frame_with_long_runs(estimate, 0.05)["estimate"]
                doubts += tuple(estimate.estimator.doubts(estimate))
            notes += _reported(doubts, f"{setting} = {value}: ")
            if effects.is_explosive(spec, params):
                notes.append(f"{setting} = {value}: {effects.NO_LONG_RUN}")
            bar.update()
    frames = [pd.DataFrame(by_value).T.rename_axis(setting) for by_value in (estimates, errors)]
    derived = list(frames[0].columns[len(spec.names) :])
    title = f"Sensitivity to the {'bandwidth' if setting == 'bandwidth' else 'number of factors'}"
    return Sensitivity(
        estimates=frames[0],
        std_errs=frames[1],
        headline=spec.names[:1] + derived[:2],
        title=title,
        notes=notes,
        inverted=partial(_ends, inverted) if inverted else None,
    )


def by_covariance(
    fit: FactorFit, cov_type: Any, keywords: Any, use_t: Any, table: Table
) -> FactorFit:
    options, prepared = fit.options, fit.prepared
    choice = read_covariance(cov_type, keywords, prepared, table, options.procedure == "robust")
    if use_t is None:  # t tests that came with the adjusted clusters go with them
        use_t = choice.leverage or (options.use_t and not options.covariance.leverage)
        if fit.curve is not None:
            use_t = choice.kind == "cluster" or options.use_t
    chosen = tuple(text for text in options.chosen if not text.startswith("cov_type"))
    if fit.curve is not None:
        choice = replace(choice, leverage=False)
    options = replace(options, covariance=choice, use_t=flag("use_t", use_t), chosen=chosen)
    changed = fit.estimator(prepared, options).with_covariance(fit)
    for note in changed.notes:
        if note.code in CODES:
            note.warn()
    return changed


def by_bandwidth(fit: FactorFit, values: Iterable[int]) -> Sensitivity:
    options, prepared = fit.options, fit.prepared
    if not options.kernel_terms:
        raise OptionError(
            'This fit has no bandwidth. Fit with debias=True and feedback="kernel" to vary it.'
        )

    def refit(bandwidth: int) -> FactorFit:
        estimator = fit.estimator(prepared, replace(options, bandwidth=bandwidth))
        return estimator.run(fit.uncorrected)

    return tabulate(fit, prepared.spec, "bandwidth", whole_numbers("bandwidth", values), refit, [])


def by_factors(fit: FactorFit, values: Iterable[int]) -> Sensitivity:
    counts = whole_numbers("n_factors", values)
    common, options = fit.prepared.with_factors(max(counts)), fit.options
    if options.bandwidth is None:
        options = replace(options, bandwidth=fit.bandwidth)
    if common.spec.names != fit.spec.names:
        options = replace(options, start_params=None)
    # The largest fit goes first, since it may find further rows that it cannot use.
    estimator = fit.estimator
    largest = estimator.fit(common, options)
    common = largest.prepared
    note = f"All fits use the {common.sample.size:,} observations that carry R = {max(counts)}."

    def refit(n_factors: int) -> FactorFit:
        if n_factors == max(counts):
            return largest
        return estimator(common.with_factors(n_factors), options).run()

    return tabulate(fit, common.spec, "n_factors", counts, refit, [note])


def by_start(fit: FactorFit, starts: Any, n_random: int, seed: int) -> pd.DataFrame:
    spec, prepared, options = fit.spec, fit.prepared, fit.options
    estimator = fit.estimator(prepared, options)
    candidates = estimator.natural_starts()
    rng, centre = np.random.default_rng(read_seed(seed)), fit.params_uncorrected
    for draw in range(whole_number("n_random", n_random, most=MOST_REPEATS)):
        spread = np.abs(centre) + fit.errors
        candidates[f"random {draw + 1}"] = centre + spread * rng.uniform(-1, 1, len(centre))
    if not isinstance(starts, Mapping):
        starts = {f"given {at}": s for at, s in enumerate([] if starts is None else starts, 1)}
    candidates |= {name: read_start(start, spec.names) for name, start in starts.items()}

    rows = {}
    lags = spec.outcome_lags
    with runtime.blas_threads(prepared.sample.mask.size):
        for name, start in {"reported": None, **candidates}.items():
            solution = fit.uncorrected
            if name != "reported":
                restarted = replace(options, start_params=start)
                solution = fit.estimator(prepared, restarted).solve()
            params = solution.params[: len(centre)]
            persistence = [spec.persistence(params)] if lags else []
            agrees = bool((np.abs(params - centre) <= 0.05 * fit.errors).all())
            ssr = estimator.ssr(solution)
            rows[name] = [*params, *persistence, ssr, solution.converged, agrees]
    names = [*spec.names, "persistence"] if lags else spec.names
    columns = [*names, "ssr", "converged", "same_as_reported"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="start"), columns)
