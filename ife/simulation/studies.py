"""Running a named study, or any list of experiments."""

import os
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from ife import runtime
from ife.errors import OptionError, suggest
from ife.simulation.cell import Cell
from ife.simulation.experiments import (
    counts,
    cross_checks,
    event_study,
    groups,
    options,
    paper,
    projections,
    robust,
    short_panels,
    treatment,
    uneven,
)
from ife.simulation.runner import run

STUDIES: dict[str, Callable[..., Iterable[Cell]]] = {
    **paper.STUDIES,
    **options.STUDIES,
    **robust.STUDIES,
    **projections.STUDIES,
    **counts.STUDIES,
    **treatment.STUDIES,
    **event_study.STUDIES,
    **uneven.STUDIES,
    **cross_checks.STUDIES,
    **groups.STUDIES,
    **short_panels.STUDIES,
}


def _cells(name: str, method: str | None) -> Iterable[Cell]:
    if name not in STUDIES:
        raise OptionError(f"There is no table or study {name!r}. {suggest(name, STUDIES)}")
    if method and name not in paper.STUDIES:
        raise OptionError("`method` is for the paper's tables; the studies set their own options.")
    return STUDIES[name](method=method) if method else STUDIES[name]()


def _chosen(cells: list[Cell], where: str | None) -> list[Cell]:
    if not cells:
        raise OptionError("There is no cell to run. Pass at least one.")
    if not where:
        return cells
    labels = pd.DataFrame([cell.labels for cell in cells])
    try:
        chosen = [cells[at] for at in labels.query(where).index]
    except Exception as error:
        raise OptionError(f"Cannot evaluate {where!r}: {error}. Use {list(labels)}.") from None
    if not chosen:
        raise OptionError(f"No cell meets {where!r}. The first is {cells[0].labels}.")
    return chosen


def _beside_published(summary: pd.DataFrame, cell: Cell, draws: int) -> pd.DataFrame:
    """`z` is the difference in Monte Carlo errors, those of both runs and of the rounding."""
    keys = np.where(summary["statistic"] == "mean", summary["quantity"], summary["statistic"])
    printed = pd.Series(keys, summary.index).map(cell.published).dropna()
    summary = summary.loc[printed.index].assign(published=printed.astype(float))
    rounding = 10.0 ** -printed.str.partition(".")[2].str.len() / np.sqrt(12)
    # A count that never varied in our draws may still do so once in as many.
    error = summary["mc_error"].mask(summary["mc_error"] == 0, 1 / draws)
    spread = np.sqrt(error**2 * (1 + draws / cell.draws) + rounding**2)
    return summary.assign(z=(summary["value"] - summary["published"]) / spread)


def run_cells(
    cells: Iterable[Cell],
    draws: int | None = None,
    *,
    where: str | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run experiments of your own. The other arguments, and the result, are those of `study`."""
    chosen, frames = _chosen(list(cells), where), []
    with runtime.progress_bar(progress, "Study", "cells", len(chosen)) as bar:
        for cell in chosen:
            found = run(
                cell.design,
                cell.draws if draws is None else draws,
                measure=cell.measure,
                seed=seed,
                n_jobs=n_jobs,
                checkpoint=checkpoint,
                progress=progress,
            )
            summary = found.summary().reset_index()
            if cell.published:
                summary = _beside_published(summary, cell, len(found.draws))
            labels = pd.DataFrame(cell.labels, summary.index)
            frames.append(labels.join(summary).assign(failed=found.failed.sum()))
            bar.update()
    return pd.concat(frames, ignore_index=True)


def study(
    name: int | str,
    draws: int | None = None,
    *,
    where: str | None = None,
    method: str | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run one of the paper's tables, or one of this package's studies.

    Args:
        name: A table, 1, 2 or 5 to 14; or a study, such as "size". `python -m ife simulate -h`
            lists them.
        draws: For each cell; by default as many as the paper, or the manual, reports.
        where: A query on the cells' labels, such as `"t_bar <= 20 and missing == 0.2"`.
        method: The solver for a table. The paper's own is "em", which is far slower.
        seed: As for `run`, and so are `n_jobs`, `checkpoint` and `progress`.

    Returns:
        One row for each cell and statistic, with `value`, `mc_error` and `failed`; for a table
            also `published`, and `z`, the difference in Monte Carlo errors.
    """
    return run_cells(
        _cells(str(name), method),
        draws,
        where=where,
        seed=seed,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        progress=progress,
    )
