"""What must not change a result, for all five models under random mixes of their features.

`python tests/test_mixed_features.py FIRST LAST` runs further seeds, and prints those that fail.
"""

import pickle
import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from mixed_cases import draw, figures
from numpy.testing import assert_allclose

import ife

LAWS_FOR_EACH_SEED = 3
# Iterative solvers stop within this many standard errors of their solution.
TOLERANCE = 0.005
# A fit with such a note is not pinned down, and says so.
UNSETTLED = {"not_converged", "unidentified", "separation", "diverging_imputed"}


@dataclass(frozen=True)
class Change:
    """Another case, and how its results follow from those of `base`, by default the drawn one.

    Attributes:
        scale: Of the outcome. Then only tests are compared, and what is fitted for each row.
        shift: Of x's coefficient.
        keeps: What else stays: "inference" with all derived effects, and the "predicted" values.
    """

    case: object
    base: object = None
    scale: float = 1.0
    shift: float = 0.0
    keeps: tuple = ("inference", "predicted")
    saved: bool = False


def with_data(case, data, **arguments):
    return replace(case, data=data, arguments=case.arguments | arguments)


def row_order(case, rng):
    data = case.data.sample(frac=1, random_state=rng)
    return Change(with_data(case, data.set_axis([f"r{at}" for at in range(len(data))])))


def labels(case, rng):
    data = case.data
    order = np.arange(100) if case.has_draws else rng.permutation(100)
    dates = pd.date_range("1990", periods=60, freq=rng.choice(["QS", "MS", "YE", "W"]))
    names = {"unit": [f"u{at:02}" for at in order[data["unit"]]], "period": dates[data["period"]]}
    names["region"] = np.array(["south", "north"])[data["region"]]
    return Change(with_data(case, data.assign(**names)))


def units_of_measurement(case, rng):
    of_y, of_x, of_weights = 10.0 ** rng.uniform(-3, 3, 3)
    of_y = 1.0 if case.kind == "IFEGLM" else of_y
    scales = {"y": of_y, "x": of_x, "z": 1 / of_x, "size": of_x}
    if case.kind != "IFEGLM":
        scales |= {"by_unit": of_weights, "by_cell": of_weights}
    data = case.data.assign(**{name: case.data[name] * by for name, by in scales.items()})
    return Change(with_data(case, data), scale=of_y, keeps=("tests", "predicted"))


def absorbed_shifts(case, rng):
    data = case.data

    def absorbed():
        by_unit, slopes, by_period, by_size = 10 * rng.normal(size=(4, 100))
        total = by_unit[data["unit"]]
        if "unit[period]" in case.effects:
            total = total + slopes[data["unit"]] * data["t"] / 10
        if "region" in case.effects:
            total = total + by_size[data["t"]] * data["region"]
        if "size" in case.effects:
            total = total + by_size[data["t"]] * data["size"]
        return total if case.kind == "CCE" else total + by_period[data["t"]]

    names = ["x"] if case.kind == "IFEGLM" else ["x", "y"]
    if case.kind == "CCE":
        case = replace(case, options=case.options | {"procedure": "robust"})
    shifted = data.assign(**{name: data[name] + absorbed() for name in names})
    return Change(with_data(case, shifted), case, keeps=("inference",))


def y_less_x(case, rng):
    if case.is_dynamic:
        return None
    if case.kind == "IFEGLM":
        return Change(with_data(case, case.data, offset="x"), shift=-1, keeps=("errors",))
    data = case.data.assign(y=case.data["y"] - case.data["x"])
    return Change(with_data(case, data), shift=-1, keeps=("errors",))


def doubled_unit(case, rng):
    """Two copies are two draws, so standard errors differ, and bias corrections and counts too."""
    # Shrinkage fades with the number of units, which weights without a scale cannot tell.
    is_shrunk = case.options.get("method") in ("matrix-completion", "likelihood")
    is_tuned = case.factors == "auto" or is_shrunk
    if case.kind == "CCE" or is_tuned:
        return None
    if case.kind != "IFECT":
        case = replace(case, options={"debias": False, "progress": False})
    data, unit = case.data, rng.choice(case.data["unit"])
    weights = data[case.arguments["weights"]] if "weights" in case.arguments else 1.0
    copy = data.assign(w=weights).query("unit == @unit").assign(unit=99, row=-1)
    twice = pd.concat([data.assign(w=weights), copy], ignore_index=True)
    heavier = data.assign(w=weights * np.where(data["unit"] == unit, 2, 1))
    return Change(
        with_data(case, twice, weights="w"), with_data(case, heavier, weights="w"), keeps=()
    )


def ways_to_leave_rows_out(case, rng):
    data, kept = case.data, rng.random(len(case.data)) > 0.05
    if rng.random() < 0.4:
        kept &= data["t"] != rng.choice([6, 8])
    weights = data[case.arguments["weights"]] if "weights" in case.arguments else 1.0
    chosen = data["chosen"] if "subset" in case.arguments else True
    by_subset = with_data(case, data.assign(chosen=kept & chosen), subset="chosen")
    # A lag looks through a subset and a weight, but has nothing to take from a missing value.
    if case.is_dynamic and case.kind == "CCE":
        return None
    if case.is_dynamic or (case.kind != "CCE" and rng.random() < 0.5):
        return Change(with_data(case, data.assign(w=weights * kept), weights="w"), by_subset)
    return Change(with_data(case, data.assign(y=data["y"].where(kept))), by_subset)


def irrelevant_units(case, rng):
    """Units without an outcome; and, for IFECT, one that is always treated."""
    data = case.data
    empty = data.query("unit in (0, 20)").assign(y=np.nan, cluster=77, row=-1)
    added = [empty.assign(unit=empty["unit"] + 60, x=1e3 * empty["x"])]
    if case.kind == "IFECT":
        added.append(data.query("unit == 21").assign(unit=90, D=1, cluster=78, row=-1))
    return Change(with_data(case, pd.concat([data, *added], ignore_index=True)))


def saving(case, rng):
    return Change(case, saved=True)


LAWS = (
    row_order,
    labels,
    units_of_measurement,
    absorbed_shifts,
    y_less_x,
    doubled_unit,
    ways_to_leave_rows_out,
    irrelevant_units,
    saving,
)


def outcome_of(case, saved=False):
    """The results and their figures; or None where the model is refused."""
    try:
        results = case.fit()
    except ife.IFEError:
        return None
    results = pickle.loads(pickle.dumps(results)) if saved else results
    return results, figures(results, case)


def compare_frames(found, expected, change, name):
    assert (found is None) == (expected is None), name
    if found is None:
        return
    assert len(found) == len(expected), name
    errors = expected["std_err"].to_numpy(float)
    room = TOLERANCE * np.where(np.isfinite(errors) & (errors > 0), errors, 0.2)
    columns = {
        "inference": ["estimate", "std_err", "ci_lower", "ci_upper"],
        "errors": ["estimate", "std_err"],
        "tests": [],
    }.get(change.keeps[0] if change.keeps else "", ["estimate"])
    if name == "coefficients":
        expected = expected.assign(
            estimate=expected["estimate"] + change.shift * (expected.index == "x")
        )
    for column in columns:
        # An interval's ends are several standard errors out.
        slack = 10 if column.startswith("ci_") else 1
        scaled = [frame[column].to_numpy(float) / (slack * room) for frame in (found, expected)]
        assert_allclose(*scaled, rtol=1e-6, atol=1, err_msg=f"{name}, {column}")
    if {"inference", "tests"} & set(change.keeps):
        for column, limit in (("z", 2 * TOLERANCE), ("p_value", TOLERANCE)):
            pair = found[column], expected[column]
            assert_allclose(*pair, rtol=TOLERANCE, atol=limit, err_msg=f"{name}, {column}")


def compare(found, expected, change):
    assert (found is None) == (expected is None), "only one of the two is refused"
    if found is None or UNSETTLED & {*found[0].note_codes, *expected[0].note_codes}:
        return False
    for name, frame in expected[1].items():
        is_moved = change.shift and name == "partial effects"
        if name != "rows" and not is_moved:
            compare_frames(found[1][name], frame, change, name)
    if change.keeps and not change.shift:
        codes = [set(results.note_codes) - {"not_imputed"} for results, _ in (found, expected)]
        assert codes[0] == codes[1], codes
    columns = ["resid", "predicted"] if "predicted" in change.keeps else ["resid"]
    rows = expected[1]["rows"].filter(columns)
    room = 2 * TOLERANCE * rows["resid"].std()
    assert_allclose(found[1]["rows"].loc[rows.index, rows.columns] / change.scale, rows, atol=room)
    return True


def check(seed):
    """How many of the seed's laws were put to the test."""
    case, rng, tested = draw(seed), np.random.default_rng([1, seed]), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = outcome_of(case)
        for at in rng.permutation(len(LAWS))[:LAWS_FOR_EACH_SEED]:
            if (change := LAWS[at](case, rng)) is None:
                continue
            try:
                base = drawn if change.base is None else outcome_of(change.base)
                tested += compare(outcome_of(change.case, change.saved), base, change)
            except Exception as error:
                error.add_note(f"seed {seed}, {LAWS[at].__name__}: {case}")
                raise
    return tested


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_results_obey_the_laws(first):
    assert sum(check(seed) for seed in range(first, first + 10)) >= 18


if __name__ == "__main__":
    n_tested = n_failed = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            n_tested += check(seed)
        except Exception as error:
            n_failed += 1
            words = " ".join(str(error).split())
            print(
                *getattr(error, "__notes__", [seed]),
                f"\n  {type(error).__name__}: {words[:330]}",
                flush=True,
            )
    print(f"{n_tested} comparisons held, and {n_failed} seeds failed.")
