"""The Monte Carlo runner and its summary."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ife.simulation import Autoregressive, Static, run
from ife.simulation.measures import summarise


def test_summary_and_its_monte_carlo_errors():
    rng = np.random.default_rng(0)
    tables = [
        summarise(
            pd.DataFrame(
                {
                    "b|estimate": rng.normal(2.02, 0.1, 500),
                    "b|std_err": 0.08,
                    "b|truth": 2.0,
                    "r": rng.poisson(3, 500),
                }
            )
        )
        for _ in range(200)
    ]
    values, errors = (
        pd.concat([table[key] for table in tables], axis=1) for key in ("value", "mc_error")
    )
    assert_allclose(values.mean(axis=1), [1, 0.2, 0.8, 0.124, 3], rtol=0.04)
    assert_allclose(errors.mean(axis=1), values.std(axis=1), rtol=0.15)


@dataclass(frozen=True)
class Fragile:
    """A measure that counts its calls, and is interrupted at a given one."""

    calls = []  # noqa: RUF012 (shared on purpose)

    def __call__(self, design, frame, seed):
        self.calls.append(seed)
        if len(self.calls) == 13:
            raise KeyboardInterrupt
        return {"y": frame["y"].mean()}


def test_run_resumes_after_an_interruption(tmp_path):
    design, calls = Autoregressive(0.3, 5, n_bar=10), Fragile.calls
    with pytest.raises(KeyboardInterrupt):
        run(design, 20, measure=Fragile(), checkpoint=tmp_path)
    with next(tmp_path.iterdir()).open("a") as file:
        file.write('{"y": 0.1')
    resumed = run(design, 20, measure=Fragile(), checkpoint=tmp_path)
    assert len(calls) == 13 + 10
    pd.testing.assert_frame_equal(resumed.draws, run(design, 20, measure=Fragile()).draws)
    assert not run(design, 20, measure=Fragile(), checkpoint=tmp_path, seed=1).draws.equals(
        resumed.draws
    )


def test_run_gives_bias_ratio_size_and_counts_for_any_workers():
    found = run(Static(30, 20), 6, max_factors=3, xi="local")
    assert {("x", "bias"), ("x", "ratio"), ("x", "size"), ("er", "mean")} <= set(
        found.summary().index
    )
    pd.testing.assert_frame_equal(
        found.draws, run(Static(30, 20), 6, max_factors=3, xi="local", n_jobs=2).draws
    )
