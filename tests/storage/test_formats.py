"""Every kind of result opens, in every format that a release has written."""

import copy
import json
import pickle
import pickletools
import subprocess
import sys
from functools import cache

import pytest

import jaxgmm
from jaxgmm import storage
from jaxgmm.report.table import Figures, Table
from jaxgmm.storage import schema
from tests.storage import examples
from tests.storage.examples import SAMPLES, shown

FORMATS = range(1, storage.VERSION + 1)
results = cache(examples.every_result)


@pytest.mark.parametrize("version", [*FORMATS, *examples.LATER])
def test_a_sample_of_each_format_shows_what_it_showed_when_stored(version):
    loaded = pickle.loads((SAMPLES / f"results_{version}.pickle").read_bytes())
    expected = json.loads((SAMPLES / f"results_{version}.json").read_text())
    assert {kind: shown(result) for kind, result in loaded.items()} == expected
    again = pickle.loads(pickle.dumps(loaded))
    assert {kind: shown(result) for kind, result in again.items()} == expected


@pytest.mark.parametrize("version", FORMATS)
def test_a_sample_opens_in_a_process_that_has_not_imported_the_package(version):
    script = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    command = [sys.executable, "-c", script, SAMPLES / f"results_{version}.pickle"]
    assert int(subprocess.run(command, capture_output=True, check=True).stdout) >= 22


def test_a_new_result_of_each_kind_is_the_same_after_a_pickle_or_a_copy():
    for result in results().values():
        for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
            assert type(twin) is type(result)
            assert shown(twin) == shown(result)


def test_a_pickle_names_one_function_and_no_class():
    program = pickletools.genops(pickle.dumps(results(), protocol=3))
    names = {name for op, name, _ in program if op.name == "GLOBAL"}
    assert {name for name in names if "jax" in name} == {"jaxgmm.storage restore"}


def test_every_class_of_result_has_a_kind_and_a_stored_sample():
    from tests.docs.test_reference import Report, descendants

    stored = pickle.loads((SAMPLES / f"results_{storage.VERSION}.pickle").read_bytes())
    classes = set(descendants(Report))
    assert classes <= set(map(type, stored.values()))
    assert all(map(schema.kind_of, classes))


def test_the_declared_fields_are_those_of_the_stored_sample(monkeypatch):
    """Otherwise the format has changed, and needs a new version."""
    stored = {}

    def note(kind, fields):
        stored[kind] = set(fields)

    monkeypatch.setattr(schema, "build", note)
    pickle.loads((SAMPLES / f"results_{storage.VERSION}.pickle").read_bytes())
    assert stored == {kind: set(schema.attribute_names(kind)) for kind in schema.KINDS}


def test_an_attribute_can_be_renamed_without_a_new_format(monkeypatch):
    stored = pickle.dumps(Figures(Table(["a"], {"x": [1.5]})))
    monkeypatch.setitem(schema.KINDS, "figures", ("report.table.Figures", "numbers:_renamed"))
    loaded = pickle.loads(stored)
    assert list(vars(loaded)) == ["_renamed"]
    assert pickle.dumps(loaded) == stored


def test_a_later_format_or_kind_is_refused():
    with pytest.raises(jaxgmm.GMMError, match=r"in format 99.*Upgrade"):
        storage.restore(99, None)
    with pytest.raises(jaxgmm.GMMError, match=r'as a "later fit".*Upgrade'):
        storage.restore(storage.VERSION, ("later fit", {}))


class OwnFigures(Figures):
    pass


def test_a_users_own_subclass_keeps_its_class():
    twin = copy.deepcopy(OwnFigures(Table(["a"], {"x": [1.5]})))
    assert type(twin) is OwnFigures
    assert twin.to_frame()["x"]["a"] == 1.5


def test_a_model_pickled_by_the_first_release_still_fits():
    model = pickle.loads((SAMPLES / "model_1.pickle").read_bytes())
    fit = model.fit([1.0, 2, 3, 6], 0.0)
    assert fit.params == pytest.approx(3)
    assert "HAC, bartlett kernel, 1 lags" in str(fit)
