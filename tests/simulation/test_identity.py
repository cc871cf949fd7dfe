"""What seeds a design, and what a checkpoint takes for the same experiment."""

import functools
import os
import subprocess
import sys
import types
from dataclasses import dataclass, make_dataclass

import numpy as np
import pandas as pd
import pytest

import ife
from ife.simulation import Autoregressive, Static, run
from ife.simulation.designs import Design
from ife.simulation.identity import checkpoint_key, seed_text


class Shifted(Design):
    """A design with the default repr."""

    formula = "y ~ 0"

    def __init__(self, shift=0.0):
        self.shift = shift

    def draw(self, seed=0):
        return pd.DataFrame({"y": np.random.default_rng(seed).normal(size=3) + np.sum(self.shift)})


@dataclass(frozen=True)
class ShiftedRecord(Shifted):
    shift: object


def mean(design, frame, seed):
    return {"value": frame["y"].mean()}


def scaled(design, frame, seed, by):
    return {"value": frame["y"].mean() * np.sum(by)}


class Scaled:
    def __init__(self, by):
        self.by = by

    def __call__(self, design, frame, seed):
        return scaled(design, frame, seed, self.by)

    def __repr__(self):
        return "Scaled"


def closure(by):
    return lambda *draw: scaled(*draw, by)


def long_array(middle):
    return np.insert(np.zeros(4000), 2000, middle)


def notebook(source, **names):
    """`measure` as a notebook's cell defines it: always under the same name."""
    names = {"__name__": "__main__", "scaled": scaled, "functools": functools, **names}
    exec(source, names)
    return names["measure"]


def module(by):
    made = types.ModuleType("settings")
    made.BY = by
    return made


CLASS = """
class Measure:
    by = {}
    @property
    def twice(self): return {} * self.by
    def __call__(self, *draw): return scaled(*draw, self.twice)
measure = Measure()
"""
MEASURES = {
    "closure": closure,
    "closure over a list": lambda by: closure([by]),
    "closure over a closure": lambda by: (lambda inner: lambda *draw: inner(*draw))(closure(by)),
    "default": lambda by: lambda design, frame, seed, by=by: scaled(design, frame, seed, by),
    "keyword default": lambda by: lambda *draw, by=by: scaled(*draw, by),
    "partial": lambda by: functools.partial(scaled, by=by),
    "object": Scaled,
    "method": lambda by: Scaled(by).__call__,
    "long array": lambda by: Scaled(long_array(by)),
    "late digits": lambda by: Scaled(np.array([1 + 1e-12 * by])),
    "long series": lambda by: Scaled(pd.Series(long_array(by)).rename(str)),
    "constant": lambda by: notebook(f"def measure(*draw): return scaled(*draw, {by})"),
    "operator": lambda by: notebook(
        f"measure = lambda *d: scaled(*d, seed {'+-'[by - 2]} 1)", seed=5
    ),
    "global": lambda by: notebook("measure = lambda *d: scaled(*d, [BY for _ in 'a'])", BY=by),
    "module": lambda by: notebook("measure = lambda *d: scaled(*d, own.BY)", own=module(by)),
    "cached helper": lambda by: notebook(
        f"by = functools.cache(lambda: {by})\nmeasure = lambda *d: scaled(*d, by())"
    ),
    "recursive helper": lambda by: notebook(
        f"by = lambda n: by(n - 1) if n else {by}\nmeasure = lambda *d: scaled(*d, by(2))"
    ),
    "library function": lambda by: notebook(
        "measure = lambda *d: scaled(*d, f(2))", f=[np.exp, np.log][by - 2]
    ),
    "generated class": lambda by: make_dataclass(
        "Made", [], namespace={"__call__": staticmethod(closure(by))}
    )(),
    "class attribute": lambda by: notebook(CLASS.format([by], 2)),
    "property": lambda by: notebook(CLASS.format(1, by)),
}


def draws(design, measure=mean, **options):
    return run(design, 2, measure=measure, progress=False, **options).draws["value"].tolist()


@pytest.mark.parametrize("make", MEASURES.values(), ids=MEASURES)
def test_a_checkpoint_knows_a_measure_by_value(make, tmp_path):
    kept = [draws(Shifted(), make(by), checkpoint=tmp_path) for by in (2, 3, 2)]
    assert kept[0] == kept[2] != kept[1] == draws(Shifted(), make(3))
    assert [len(path.read_text().splitlines()) for path in tmp_path.iterdir()] == [2, 2]


@pytest.mark.parametrize("kind", [Shifted, ShiftedRecord])
@pytest.mark.parametrize("value", [float, long_array, lambda x: pd.Series(long_array(x))])
def test_a_design_is_known_by_value(kind, value, tmp_path):
    designs = [kind(value(shift)) for shift in (2, 3, 2)]
    kept = [draws(design, checkpoint=tmp_path) for design in designs]
    assert kept == [draws(design) for design in designs]
    assert kept[0] == kept[2] and not np.allclose(np.add(kept[0], 1), kept[1])
    assert len(list(tmp_path.iterdir())) == 2


def test_keys_and_seeds_are_the_same_in_another_process(capsys):
    code = """if True:
        import dataclasses, numpy, pandas
        from ife.simulation import Static, identity
        @dataclasses.dataclass(frozen=True)
        class Own(Static):
            extra: object = None
        frame = pandas.DataFrame({"a": ["x", "y"], "b": [1.0, 2.0]})
        design = Own(extra=({"a", "b", "c", "d"}, object(), lambda: 1, frame))
        measure = lambda *draw: {name: numpy.mean(frame.b) for name in {"x", "y", "z"}}
        print(identity.seed_text(design), identity.checkpoint_key(design, measure))
    """
    exec(code, {"__name__": "__main__"})
    other = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=other, text=True)
    assert printed == capsys.readouterr().out


def test_numpy_numbers_draw_as_plain_ones():
    plain = Autoregressive((0.5, 0.25), 5, 0.2, 10, True)
    numbers = np.int64(5), np.float64(0.2), np.int32(10), np.True_
    for beta in (tuple(np.array(plain.beta)), np.array(plain.beta)):
        assert draws(Autoregressive(beta, *numbers)) == draws(plain)
    assert checkpoint_key(Autoregressive(plain.beta, *numbers)) == checkpoint_key(plain)
    assert seed_text(Static(errors=np.str_("both"))) == repr(Static(errors="both"))


def test_plain_numbers_keep_the_draws_of_the_first_release():
    assert draws(Autoregressive(0.5, 5, 0.2, 10)) == pytest.approx([0.892505292, 0.831534829])


def test_two_runs_that_share_a_file_do_not_repeat_draws(tmp_path):
    draws(Shifted(), checkpoint=tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_text(2 * path.read_text())
    resumed, fresh = (run(Shifted(), 4, measure=mean, checkpoint=at) for at in (tmp_path, None))
    pd.testing.assert_frame_equal(resumed.draws, fresh.draws)


def test_what_has_no_value_is_refused_a_checkpoint(tmp_path):
    numbers = (number for number in range(9))
    with pytest.raises(ife.IFEError, match=r"generator.*without `checkpoint`"):
        draws(Shifted(), lambda *_: {"value": next(numbers)}, checkpoint=tmp_path)
