"""Threads, progress bars and parallel work, which leave the process's settings as they were."""

import contextlib
import numbers
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ife.errors import OptionError

# A bar appears only once the work has taken this many seconds.
PROGRESS_DELAY = 3.0
# Under this many cells, BLAS threads cost more than they save.
SINGLE_THREAD_CELLS = 2_000_000
MOST_JOBS = 1024

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_LOCK = threading.RLock()
_IGNORED: ContextVar[tuple[type[Warning], ...]] = ContextVar("ignored", default=())

# glibc hands freed memory back to the system until it has seen a block this large come and go.
# Repeated small fits would spend a tenth of their time getting it again.
np.empty(8_000_000, np.uint8)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def blas_threads(cells: int = 0) -> Iterator[None]:
    """One BLAS thread for a small grid; the user's setting for a large one."""
    # A thread restores only what it lowered itself, so it never mistakes another's limit for the
    # user's setting. That holds whether a library's limit is by thread or by process.
    limit = contextlib.ExitStack()
    with _LOCK:
        pools = _thread_pools()
        threaded = [pool.filepath for pool in pools.lib_controllers if pool.num_threads != 1]
        if threaded and cells < SINGLE_THREAD_CELLS:
            limit.enter_context(pools.select(filepath=threaded).limit(limits=1))
    try:
        yield
    finally:
        with _LOCK:
            limit.close()


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _IGNORED.get())


class _IgnoredHere(Warning, metaclass=_ByThread):
    """In a filter, this stands for the categories that the warning's own thread ignores."""


class _SharedFilters:
    """One `catch_warnings` for all threads: the first in saves, and the last out restores.

    Overlapping ones, such as those inside pandas, restore each other's temporary filters.
    """

    def __init__(self) -> None:
        self.users, self.saved = 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with _LOCK:
            if not self.users:
                self.saved.enter_context(warnings.catch_warnings())
            self.users += 1
            # `simplefilter` would take the filter out for a moment, while others rely on it.
            ours = ("ignore", None, _IgnoredHere, None, 0)
            if ours not in warnings.filters[:1]:
                warnings.filters.insert(0, ours)  # type: ignore[attr-defined]

    def __exit__(self, *_: object) -> None:
        with _LOCK:
            self.users -= 1
            if not self.users:
                self.saved.close()


_SHARED_FILTERS = _SharedFilters()


@contextlib.contextmanager
def ignoring(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore warnings in this thread only. Unlike `catch_warnings`, it is safe among threads."""
    token = _IGNORED.set((*_IGNORED.get(), category))
    try:
        with _SHARED_FILTERS:
            yield
    finally:
        _IGNORED.reset(token)


def _has_streams() -> bool:
    """Services and windowed programs may have no stdout or stderr, or closed ones."""
    streams = sys.stdout, sys.stderr
    return not any(stream is None or getattr(stream, "closed", False) for stream in streams)


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook's cell, where a bar can redraw itself."""
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "google.colab"))
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(show: bool, label: str, unit: str, total: int | None = None) -> tqdm:
    return tqdm(
        total=total,
        desc=label,
        unit=f" {unit}",
        delay=PROGRESS_DELAY,
        disable=not (show and _has_streams() and _is_watched()),  # tqdm flushes both streams
        leave=False,
    )


def read_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    is_number = isinstance(n_jobs, numbers.Real) and not isinstance(n_jobs, bool)
    if not (is_number and 0 < abs(n_jobs) <= MOST_JOBS and n_jobs == int(n_jobs)):
        raise OptionError(
            f"n_jobs={n_jobs!r} is not a number of workers. Pass a whole number from 1 to "
            f"{MOST_JOBS}, or -1 for all cores."
        )
    return int(n_jobs)


def _run_batch(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    # One thread everywhere, so that rounding does not depend on where a task runs.
    with blas_threads(), _SHARED_FILTERS:
        return [work(task) for task in tasks]


def run_tasks(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    n_jobs: int | None,
    progress: bool,
    label: str,
    batch_size: int = 10,
) -> Generator[Outcome, None, None]:
    """`work` on each task, in order, on whichever joblib backend is active.

    BLAS stays on one thread until the generator is exhausted or closed.
    """
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import LokyBackend, get_active_backend

    backend, configured = get_active_backend()
    n_jobs = read_jobs(n_jobs) or configured
    # joblib's worker processes cannot start without the standard streams.
    substitute = "threading" if isinstance(backend, LokyBackend) and not _has_streams() else None
    starts = range(0, len(tasks), batch_size)
    # Dask's backend cannot stream results, so it gets a few batches per worker at a time.
    streams = getattr(backend, "supports_return_generator", False)
    per_round = max(len(starts) if streams else 4 * effective_n_jobs(n_jobs), 1)

    def outcomes() -> Generator[Outcome, None, None]:
        # Worker threads share this limit, which would otherwise end with the first one's batch.
        with progress_bar(progress, label, "fits", len(tasks)) as bar, blas_threads():
            for first in range(0, len(starts), per_round):
                parallel = Parallel(
                    n_jobs, substitute, return_as="generator" if streams else "list"
                )
                batches = (tasks[at : at + batch_size] for at in starts[first : first + per_round])
                for done in parallel(delayed(_run_batch)(work, batch) for batch in batches):
                    bar.update(len(done))
                    yield from done

    return outcomes()
