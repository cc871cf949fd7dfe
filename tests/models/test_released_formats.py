"""Files that earlier releases wrote. They are never written again."""

import json
import pickle
from collections import Counter
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import ife
from ife.models import storage

SAVED = Path(__file__).parents[1] / "saved"
EXPECTED = json.loads((SAVED / "format-1.json").read_text())
RECORDS = EXPECTED.pop("records")
# Format 2: `IFECT`'s methods and kinds of inference; and, without data, each kind of note.
# Format 3: the fixed-T equations, local projections, net averages and the likelihood.
VARIANTS = {
    (file, name): expected
    for file in ("format-2-variants", "format-3-variants")
    for name, expected in json.loads((SAVED / f"{file}.json").read_text(encoding="utf-8")).items()
}
FORMATS = range(1, storage.FORMAT + 1)

# What format 2 was the first to hold, each with something that needs its own part of the file.
DERIVED = {
    "robust": lambda results: results.effects.loc["region^period"].iloc[:3],
    "error correction": lambda results: results.long_run("x")["estimate"],
    "poisson": lambda results: results.get_margeff().margeff,
    "CCE": lambda results: results.unit_params.iloc[:3],
    "IFECT": lambda results: results.event_study((-1, 1))["estimate"],
}


@cache
def load(name):
    return pickle.loads((SAVED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("data", ["with", "without"])
@pytest.mark.parametrize("version", FORMATS)
def test_saved_results_open_whole(version, data, name):
    results = load(f"format-{version}-{data}-data")[name]
    computed = {
        "first factors": lambda: results.factors.iloc[0],
        "first resid": lambda: results.resid.iloc[0],
        "first stage": lambda: results.first_stage,
        "overidentification": lambda: results.overidentification(),
    }
    for member, expected in EXPECTED[name].items():
        if member == "first period":
            assert str(results.factors.index[0]) == expected
        elif member == "first resid" and data == "without":
            assert results.resid is None
        else:
            found = computed[member]() if member in computed else getattr(results, member)
            assert_allclose(found, expected, rtol=1e-12, err_msg=member)
    assert f"{results.params.iloc[0]:.4f}" in str(results.summary())
    assert f"{results.params.iloc[0]:.3f}" in str(ife.table([results]))
    assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.parametrize("version", FORMATS)
def test_saved_options_give_the_saved_estimates(version, name):
    results = load(f"format-{version}-with-data")[name]
    again = results.factor_sensitivity([results.n_factors])
    assert_allclose(again.estimates[results.params.index].iloc[0], results.params, rtol=1e-4)
    assert_allclose(again.std_errs[results.params.index].iloc[0], results.bse, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::ife.IFEWarning")
def test_pickled_records_open():
    records = load("format-1-records")
    assert_allclose(records["bootstrap"].long_run("D")["std_err"], RECORDS["bootstrap"])
    assert_allclose(records["jackknife"].long_run("D")["estimate"], RECORDS["jackknife"])
    assert_allclose(records["selection"].counts, RECORDS["selection"])
    assert_allclose(records["partial effects"].margeff, RECORDS["partial effects"])
    assert_allclose(records.pop("model").fit().params, EXPECTED["IFE"]["params"], rtol=1e-4)
    assert all("====" in str(record) for record in records.values())


@pytest.mark.parametrize("name", DERIVED)
def test_later_models_and_options_open_whole(name):
    expected = json.loads((SAVED / "format-2-models.json").read_text())[name]
    saved = load("format-2-models")
    for results in (saved["with"][name], saved["without"][name]):
        assert_allclose(results.tidy(), expected["tidy"], rtol=1e-9)
        assert f"{results.params.iloc[0]:.4f}" in str(results.summary())
    assert_allclose(DERIVED[name](saved["with"][name]), expected["derived"], rtol=1e-5)


@pytest.mark.parametrize(("file", "name"), VARIANTS)
def test_variants_keep_their_numbers_notes_and_summary(file, name):
    saved, expected = load(file)[name], VARIANTS[file, name]
    for results in (saved, pickle.loads(pickle.dumps(saved))):
        assert_allclose(results.tidy(), expected["tidy"], rtol=1e-9)
        assert results.converged == expected["converged"] and "other" not in results.note_codes
        # The notes' order is no part of the format.
        assert sorted(results.notes) == sorted(expected["notes"])
        assert sorted(str(results.summary()).splitlines()) == sorted(expected["summary"])


@pytest.mark.parametrize(
    ("file", "name"), [key for key in VARIANTS if "by cohort" in VARIANTS[key]]
)
def test_saved_counterfactuals_give_their_effects_again(file, name):
    results, expected = load(file)[name], VARIANTS[file, name]
    columns = ["estimate", "std_err"]
    assert_allclose(results.event_study(in_sample=True)[columns], expected["by event time"], 1e-9)
    assert_allclose(results.att_by("cohort")[columns], expected["by cohort"], rtol=1e-4)


def test_saved_classes_have_distinct_names():
    names = Counter(kind.__name__ for kind in storage.own_classes() if is_dataclass(kind))
    assert names["Specification"] == max(names.values()) == 1
