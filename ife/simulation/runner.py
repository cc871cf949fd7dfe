"""Running a design many times, in parallel, with a checkpoint."""

import contextlib
import json
import os
import zlib
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ife import runtime
from ife._version import __version__
from ife.errors import IFEError, OptionError, listing, warn
from ife.inputs.arguments import read_seed, whole_number
from ife.report.layout import Displayed, Layout, from_frame
from ife.simulation.designs import Design
from ife.simulation.identity import checkpoint_key, seed_text
from ife.simulation.measures import Counts, Estimates, Measure, Record, summarise

MOST_DRAWS = 1_000_000


@dataclass(frozen=True, repr=False)
class MonteCarlo(Displayed):
    """The draws of one experiment.

    Attributes:
        draws: What each draw recorded. Draws that did not converge are among them.
        failed: How many draws raised an error, by its message.
    """

    draws: pd.DataFrame
    failed: pd.Series

    def summary(self) -> pd.DataFrame:
        """`value` and `mc_error`, by quantity and statistic.

        `bias` is relative, in percent; `ratio` is the mean standard error over the standard
        deviation; `size` is how often a 5% test rejects the truth; factor counts have a `mean`.
        """
        return summarise(self.draws)

    def layout(self) -> Layout:
        note = f"{len(self.draws):,} draws; {self.failed.sum():,} more failed."
        return from_frame(self.summary(), "Monte Carlo", [note], 3)


def _draw(design: Design, measure: Measure, seeds: list[int], number: int) -> Record | str:
    rng = np.random.default_rng([*seeds, number])
    frame = design.draw(rng)
    with runtime.ignoring():
        try:
            record = measure(design, frame, int(rng.integers(2**31)))
        except OptionError:
            raise
        except (IFEError, np.linalg.LinAlgError) as error:
            return str(error).partition(". ")[0]
    return {key: float(value) for key, value in record.items()}


def _resume(path: Path) -> dict[int, Record | str]:
    """The draws that a checkpoint holds. A line that an interruption cut short is removed."""
    text = path.read_text() if path.exists() else ""
    whole = text[: text.rfind("\n") + 1]
    if whole != text:
        os.truncate(path, len(whole))
    # Each line has its draw's number, since two runs may have written to one file at once.
    return dict(map(json.loads, whole.splitlines()))


def run(
    design: Design,
    draws: int = 1000,
    *,
    max_factors: int | None = None,
    measure: Measure | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> MonteCarlo:
    """Draw from a design again and again, and fit its model each time.

    Args:
        design: Such as `Autoregressive(beta=0.9, t_bar=20, missing=0.2)`.
        draws: How many times; a million at most.
        max_factors: Also count the factors, up to this bound.
        measure: What to record instead: a function of the design, the frame and a seed.
        seed: The results depend on it alone, whatever `n_jobs` and the joblib backend.
        n_jobs: joblib's number of workers.
        checkpoint: A folder. Finished draws are kept there, and a later call goes on from them if
            the design, the measure, the seed and the code and variables that they use are the same.
        progress: Whether to show a progress bar.
        **options: For `fit`.
    """
    draws, seed = whole_number("draws", draws, 2, MOST_DRAWS), read_seed(seed)
    n_jobs = runtime.read_jobs(n_jobs)
    unused = [*options] if max_factors is None else [*options, "max_factors"]
    if measure is not None and unused:
        warn(f"`measure` does its own fitting, so {listing(unused)} had no effect. Set it there.")
    if measure is None:
        measure = Estimates(options)
        if max_factors is not None:
            measure = partial(_both, measure, Counts(max_factors, options))
    # The design is part of the seed, so that the cells of a table are independent.
    seeds = [seed, zlib.crc32(seed_text(design).encode())]
    done: dict[int, Record | str] = {}
    with contextlib.ExitStack() as stack:
        file = None
        if checkpoint is not None:
            path = Path(checkpoint) / f"{checkpoint_key(__version__, design, measure, seeds)}.jsonl"
            path.parent.mkdir(parents=True, exist_ok=True)
            done = _resume(path)
            file = stack.enter_context(path.open("a", buffering=1, newline="\n"))
        work = partial(_draw, design, measure, seeds)
        tasks = [number for number in range(draws) if number not in done]
        running = runtime.run_tasks(work, tasks, n_jobs, progress, "Monte Carlo", 5)
        stack.callback(running.close)
        for number, outcome in zip(tasks, running, strict=True):
            done[number] = outcome
            if file:
                file.write(json.dumps([number, outcome]) + "\n")

    outcomes = [done[number] for number in range(draws)]
    failed = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    records = {at: record for at, record in enumerate(outcomes) if not isinstance(record, str)}
    if not records:
        raise IFEError(f"Every draw failed: {failed.most_common(1)[0][0]}. Change the design.")
    if failed:
        warn(f"{failed.total()} of {draws} draws failed and are left out; see `failed`.")
    frame = pd.DataFrame(list(records.values()), pd.Index(list(records), name="draw"))
    return MonteCarlo(frame, pd.Series(failed, dtype=int))


def _both(first: Measure, second: Measure, *draw: Any) -> Record:
    return first(*draw) | second(*draw)
