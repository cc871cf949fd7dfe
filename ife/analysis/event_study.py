"""Effects by event time: as they are, on a fixed set of spells, or summed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ife import runtime
from ife.analysis.treatment import gaps_frame, reopened, warned, withholding
from ife.errors import DataError, OptionError, listing, warn
from ife.estimators.counterfactual.estimator import CounterfactualFit, panel_of
from ife.estimators.counterfactual.inference import Inference
from ife.estimators.counterfactual.methods import Method
from ife.estimators.counterfactual.treated_panel import MeanGaps
from ife.inference import replicates
from ife.inputs.arguments import flag
from ife.solvers.counterfactual.untreated_fit import Imputation
from ife.solvers.problem import Array

WHOLE = -np.inf, np.inf
NO_ONSET = "No spell is seen to begin."


class Question(NamedTuple):
    """The arguments that decide which means an event study has."""

    window: tuple[float, float]
    in_sample: bool
    cumulative: bool
    balanced: bool


class EventMeans(NamedTuple):
    """`in_sample` says whether the points that were fitted are the fit's own residuals."""

    times: Array
    found: MeanGaps
    in_sample: bool


def read_window(window: Any) -> tuple[float, float]:
    if window is None:
        return WHOLE
    try:
        first, last = map(float, window)
    except (TypeError, ValueError, OverflowError):
        first = last = np.nan
    if not first <= last:
        raise OptionError(f"window={window!r} must be a first and a last event time, as (-5, 10).")
    return first, last


def read_question(window: Any, in_sample: Any, cumulative: Any, balanced: Any) -> Question:
    return Question(
        window=read_window(window),
        in_sample=bool(in_sample),
        cumulative=flag("cumulative", cumulative),
        balanced=flag("balanced", balanced),
    )


def _shown(times: Array, first: float, last: float) -> Array:
    if not (shown := (first <= times) & (times <= last)).any():
        span = f"They run from {times[0]} to {times[-1]}." if len(times) else NO_ONSET
        raise DataError(f"There are no event times to show. {span}")
    return times[shown]


def _shared_window(panel: Method) -> tuple[float, float]:
    """From the latest start to the earliest end of the spells that are seen on both sides."""
    ends = pd.Series(panel.event_times).groupby(panel.spell_codes).agg(["min", "max"])
    ends = ends[(ends["min"] < 0) & (ends["max"] >= 0)]
    return (ends["min"].max(), ends["max"].min()) if len(ends) else WHOLE


def _seen_throughout(panel: Method, times: Array, left_out: Array) -> Array:
    """(n,). The rows of the spells that have a gap at every one of these event times."""
    counted = np.isin(panel.event_times, times)
    for time in left_out:
        rows = panel.event_times == time
        imputable = panel.split(panel.prepared.n_factors, rows).imputable
        counted &= ~rows | imputable.take(panel.sample.cells)
    is_whole = np.bincount(panel.spell_codes, counted) == len(times)
    if not is_whole.any():
        raise DataError(
            f"No unit is seen, and can be imputed, at every event time from {times[0]} to "
            f"{times[-1]}. Choose a narrower window; event_study(in_sample=True) counts the units "
            "at each."
        )
    return is_whole[panel.spell_codes]


def _left_out(
    panel: Method, whole: Imputation, inference: Inference, times: Array, averaged: Array
) -> dict[int, MeanGaps]:
    kept = []

    def fits(bar: Any) -> Iterator[tuple[Imputation, Array]]:
        for time in times:
            rows = panel.event_times == time
            if imputation := withholding(panel, rows, near=whole):
                kept.append(time)
                yield imputation, rows & averaged
            bar.update()

    with runtime.progress_bar(panel.options.progress, "Leaving out", "periods", len(times)) as bar:
        found = inference.left_out(whole, fits(bar))
    return dict(zip(kept, found, strict=True))


def _means(
    fit: CounterfactualFit, times: Array, leads: Array, averaged: Array | None
) -> EventMeans:
    """Over the `averaged` rows, or over all. Each of the `leads` is left out of the fit in turn."""
    if averaged is None and not len(leads):
        kept = fit.extras.by_event.take(np.isin(fit.extras.event_times, times))
        return EventMeans(times=times, found=kept, in_sample=True)
    with reopened(fit) as (panel, whole, kind):
        averaged = np.ones(panel.sample.size, dtype=bool) if averaged is None else averaged
        inference, rest = kind(panel.with_options(progress=False), whole), times[len(leads) :]
        before = _left_out(panel, whole, inference, leads, averaged)
        codes = np.where(averaged, pd.Index(rest).get_indexer(panel.event_times), -1)
        found = MeanGaps.joined([*before.values(), inference.averages(whole, [codes])[0]])
    if lost := [time for time in leads if time not in before]:
        warn(f"Event times {listing(lost)} are not shown: they cannot be imputed when left out.")
    times = np.array([*before, *rest], dtype=int)
    return EventMeans(times=times, found=warned(found), in_sample=not len(leads))


def _summed(means: EventMeans, first: float) -> EventMeans:
    """The running sums of means that begin at event time 0, shown from `first` on."""
    times, found = means.times, means.found
    if len(unseen := np.setdiff1d(np.arange(times[-1]), times)):
        warn(f"No treated row is seen at event times {listing(unseen)}, so the sums lack them.")
    # A sum's variance is known about as well as those of its largest terms.
    variances = found.errors**2
    with np.errstate(divide="ignore", invalid="ignore"):
        degrees = (variances.cumsum() / (variances / np.sqrt(found.degrees)).cumsum()) ** 2
    sums = replace(
        found,
        estimates=found.estimates.cumsum(),
        spread=found.spread.cumsum(axis=1),
        degrees=np.where(degrees > 0, degrees, found.degrees),
    )
    return means._replace(times=times[times >= first], found=sums.take(times >= first))


def event_means(fit: CounterfactualFit, question: Question) -> EventMeans:
    fit.options.spells.calendar.require("Event time")
    window, averaged = question.window, None
    if question.balanced and window == WHOLE:
        window = _shared_window(panel_of(fit))
    times = _shown(fit.extras.event_times, *window)
    if question.cumulative:
        if times[-1] < 0:
            raise OptionError("Effects are summed from event time 0, so the window must reach it.")
        times = _shown(fit.extras.event_times, min(window[0], 0), window[1])
    leads = times[:0] if question.in_sample else times[times < -fit.options.anticipation]
    if question.balanced:
        averaged = _seen_throughout(panel_of(fit), times, leads)
    if question.cumulative:
        return _summed(_means(fit, times[times >= 0], leads[:0], averaged), window[0])
    if fit.sample is None and len(leads):
        warn("Without the data, the points before treatment are in sample, so too close to zero.")
        leads = leads[:0]
    return _means(fit, times, leads, averaged)


def event_frame(fit: CounterfactualFit, means: EventMeans, alpha: float) -> pd.DataFrame:
    times, found, options = means.times, means.found, fit.options
    frame = gaps_frame(found, pd.Index(times, name="event_time"), alpha)
    half = np.full(len(times), np.nan)
    if (usable := found.errors > 0).any():
        quantile = replicates.simultaneous_quantile(found.spread[:, usable], alpha, options.seed)
        half = stats.t.isf(min(stats.norm.sf(quantile), alpha / 2), found.df) * found.errors
    is_fitted = times < -options.anticipation
    frame = frame.assign(
        band_lower=found.estimates - half,
        band_upper=found.estimates + half,
        in_sample=means.in_sample & is_fitted,
    )
    return frame.assign(anticipation=~is_fitted & (times < 0)) if options.anticipation else frame


def event_covariance(means: EventMeans) -> pd.DataFrame:
    index, spread = pd.Index(means.times, name="event_time"), means.found.spread
    return pd.DataFrame(spread.T @ spread, index, index)
