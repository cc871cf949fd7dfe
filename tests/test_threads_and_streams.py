"""Threads, workers and missing streams leave the process as it was."""

import io
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ife
from ife import runtime
from ife.simulation import Static, run

DESIGN = Static(15, 8)


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    """The user's setting, made as an environment variable would: owned by no Python thread."""
    before = max(threads())

    def set_to(limit):
        thread = threading.Thread(target=threadpool_limits, args=(limit, "blas"))
        thread.start()
        thread.join()

    set_to(2)
    if threads() != {2}:
        pytest.skip("needs a BLAS with one thread limit for the process")
    yield
    set_to(before)


def overlap(context, inside=lambda: None):
    """Two threads enter in one order and leave in the same, which nesting never does."""
    entered, both, left = threading.Event(), threading.Event(), threading.Event()

    def first():
        with context():
            entered.set()
            assert both.wait(30)
        left.set()

    def second():
        assert entered.wait(30)
        with context():
            both.set()
            assert left.wait(30)
            inside()

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(first), pool.submit(second)]
        return [future.result() for future in futures]


def test_overlapping_blas_limits_are_undone(two_threads):
    with runtime.blas_threads():
        assert threads() == {1}
    with runtime.blas_threads(runtime.SINGLE_THREAD_CELLS):
        assert threads() == {2}
    overlap(runtime.blas_threads)
    assert threads() == {2}


def test_overlapping_filters_hold_and_are_undone():
    before = list(warnings.filters)
    overlap(runtime.ignoring, lambda: ife.errors.warn("an error, unless ignored"))
    assert warnings.filters == before


def test_only_the_named_warnings_of_this_thread_are_ignored():
    with runtime.ignoring(ife.IFEWarning), ThreadPoolExecutor(1) as pool:
        ife.errors.warn("ignored")
        with pytest.raises(ife.IFEWarning):
            pool.submit(ife.errors.warn, "from another thread").result()
    with pytest.warns(FutureWarning), runtime.ignoring(ife.IFEWarning):
        warnings.warn("of another kind", FutureWarning, stacklevel=1)


def test_a_librarys_own_filters_do_not_outlive_the_tasks():
    class Careless(warnings.catch_warnings):
        def __enter__(self):
            super().__enter__()
            warnings.simplefilter("ignore")

    before = list(warnings.filters)
    list(runtime.run_tasks(overlap, [Careless], 1, False, ""))
    assert warnings.filters == before


def test_threaded_runs_match_serial_ones_and_leave_no_trace(two_threads):
    results, before = DESIGN.model(DESIGN.draw()).fit(), list(warnings.filters)

    def work(n_jobs):
        experiment = run(DESIGN, 15, n_jobs=n_jobs)
        return experiment.draws, results.bootstrap(30, n_jobs=n_jobs).draws

    with joblib.parallel_config("threading"):
        threaded = work(3)
        seen = list(runtime.run_tasks(lambda _: threads(), range(6), 3, False, "", 1))
    assert warnings.filters == before and threads() == {2} and seen == [{1}] * 6
    assert all(one.equals(other) for one, other in zip(threaded, work(1), strict=True))


def test_a_failed_run_leaves_no_trace(two_threads):
    before = list(warnings.filters)
    with pytest.raises(ZeroDivisionError):
        run(DESIGN, 4, measure=lambda *_: 1 / 0)
    assert warnings.filters == before and threads() == {2}


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all", True, 10**9, float("nan")])
def test_bad_numbers_of_workers_are_refused_before_the_first_task(n_jobs):
    with pytest.raises(ife.IFEError, match=r"n_jobs=.*-1 for all cores"):
        runtime.run_tasks(abs, [1], n_jobs, False, "")


@pytest.mark.parametrize("name", ["stderr", "stdout"])
@pytest.mark.parametrize("closed", [False, True])
def test_progress_and_workers_need_no_stream(name, closed, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO())
    stream.close()
    monkeypatch.setattr(runtime, "PROGRESS_DELAY", 0)
    monkeypatch.setattr(sys, name, stream if closed else None)
    assert len(DESIGN.model(DESIGN.draw()).fit().bootstrap(2, n_jobs=2).draws) == 2
