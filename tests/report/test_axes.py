"""Plots on axes that the user has prepared, and the names in the loadings plot."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from ife.report import plots

BAND = pd.DataFrame({"estimate": [1.0, 2, 3], "ci_lower": [-1, 1, 2], "ci_upper": 4}, [1, 2, 3])
TWO = pd.DataFrame({"observed": [3.0, 2, 1], "permuted": [-1.0, 1, 2]}, [1, 2, 3])
PLOTS = {
    "band": lambda ax: plots.band(BAND, "y", ax),
    "coefficients": lambda ax: plots.coefficients(BAND, ax),
    "factors": lambda ax: plots.factors(TWO, ax),
    "loadings": lambda ax: plots.loadings(pd.DataFrame({"f": [-50.0, *range(50), 500]}), ax),
    "missing": lambda ax: plots.missing_pattern(TWO > 1, ax),
    "scree": lambda ax: plots.scree(TWO, ax),
}


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


@pytest.mark.filterwarnings("ignore:Attempt to set non-positive")
@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize(
    "settings",
    [{"xticks": [1, 3], "yticks": []}, {"xscale": "log", "yscale": "log"}, {"xscale": "symlog"}],
    ids=["ticks", "log", "symlog"],
)
def test_prepared_axes_keep_their_settings(name, settings, ax):
    ax.set(**settings)
    assert PLOTS[name](ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_xscale() == settings.get("xscale", "linear")
    if "xticks" in settings and name != "missing":
        assert ax.get_xticks().tolist() == [1, 3]


@pytest.mark.parametrize("name", ["band", "scree"])
def test_default_ticks_are_whole(name, ax):
    assert not (PLOTS[name](ax).get_xticks() % 1).any()


def loadings(n_units):
    values = np.random.default_rng(0).uniform(-1, 1, (n_units, 2))
    return pd.DataFrame(values, [f"unit {n}" for n in range(n_units)], ["first", "second"])


def test_outlying_units_are_named_at_their_points(ax):
    frame = loadings(30)
    frame.loc["unit 3", "first"], frame.loc["unit 7", "second"] = 9, -8
    named = {text.get_text(): text.xy for text in plots.loadings(frame, ax).texts}
    assert named == {"unit 3": (29, 9), "unit 7": (frame["first"].rank()["unit 7"] - 1, -8)}


def test_without_outliers_or_ticks_the_extremes_are_named(ax):
    frame = loadings(200)
    named = {text.get_text() for text in plots.loadings(frame, ax).texts}
    assert named == {*frame.idxmin(), *frame.idxmax()}


def test_only_the_farthest_are_named_and_none_covers_another(ax):
    frame = loadings(200)
    frame.iloc[:20, 0] = 9 + np.arange(20) / 100
    texts = plots.loadings(frame, ax).texts
    ax.figure.draw_without_rendering()
    assert {text.get_text() for text in texts} == set(frame.index[10:20])
    boxes = [Text.get_window_extent(text) for text in texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
