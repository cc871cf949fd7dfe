import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from support import reference

import ife

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("IFE_DATA") or Path(__file__).parents[2] / "shared" / "data")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With IFE_NO_SKIPS set, as in CI, a skipped test fails."""
    report = yield
    if report.skipped and os.environ.get("IFE_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"Skipping is not allowed here: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def third_party():
    """The path of a data file that cannot be part of this project."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is third-party data; put it in the folder named by IFE_DATA")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def democracy(third_party):
    return ife.datasets.load_democracy(third_party("dem.rda"))


@pytest.fixture(scope="session")
def cigar(third_party):
    return pd.read_csv(third_party("Cigar.csv"))


@pytest.fixture
def dynamic():
    return reference("dynamic")


@pytest.fixture
def holes():
    return reference("holes")
