import json
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm.replication import local
from tests.replication.designs import MODEL, TRUTH, assert_same, dataset, g, simulate, study

SAMPLES = Path(__file__).parent / "format_1"


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the replications that were computed and not read."""
    numbers, submit = [], local.Local.submit

    def counting(self, first, count):
        numbers.extend(range(first, first + count))
        return submit(self, first, count)

    monkeypatch.setattr(local.Local, "submit", counting)
    return numbers


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_larger_count_computes_only_the_rest(tmp_path, computed):
    study(30, checkpoint=tmp_path / "new" / "folder")
    computed.clear()
    extended = study(50, checkpoint=tmp_path / "new" / "folder")
    shorter = study(10, checkpoint=str(tmp_path / "new" / "folder"))
    assert sorted(computed) == list(range(30, 50))
    assert_same(extended, study(50))
    assert_same(shorter, study(10))


def flip_a_byte(content):
    position = len(content) - 600  # inside the results
    return content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]


@pytest.mark.parametrize("damage", [flip_a_byte, lambda b: b[: len(b) // 2], lambda b: b""])
def test_a_damaged_batch_is_computed_again(tmp_path, computed, damage):
    study(30, checkpoint=tmp_path)
    before = set(tmp_path.iterdir())
    study(60, checkpoint=tmp_path)
    for path in set(tmp_path.iterdir()) - before:
        path.write_bytes(damage(path.read_bytes()))
    computed.clear()
    mended = study(60, checkpoint=tmp_path)
    assert sorted(computed) == list(range(30, 60))
    assert_same(mended, study(60))


def rare_disaster(key, b):
    data = simulate(key, b)
    return {**data, "y": jnp.where(data["z"] > 1 - 1e-9, 0.0, data["y"])}


@pytest.mark.parametrize(
    ("model", "change", "named"),
    [
        (MODEL, {"seed": 1}, r"seed \(0 there, 1 here\)"),
        (MODEL, {"truth": {"slope": 0.6, "level": 1.0}}, "truth"),
        (MODEL, {"simulate": lambda key, b: {**simulate(key, b), "z": jnp.arange(400.0)}}, "data"),
        (MODEL, {"simulate": rare_disaster}, "simulator"),
        (jaxgmm.GMM(lambda w, b: g(w, b) * 2), {}, "model"),
        (jaxgmm.GMM(g, method="cue"), {}, "method"),
        (jaxgmm.GMM(g, bounds={"slope": (0, 9)}), {}, "bounds"),
        (jaxgmm.GMM(g, weight=np.diag([1.0, 2, 3])), {}, "weight"),
    ],
)
def test_a_checkpoint_of_another_study_is_refused_and_left_alone(tmp_path, model, change, named):
    study(5, checkpoint=tmp_path)
    before = contents(tmp_path)
    arguments = {"simulate": simulate, "truth": TRUTH, "replications": 9, "seed": 0} | change
    with pytest.raises(jaxgmm.CheckpointError, match=f"differs in the .*{named}"):
        model.monte_carlo(**arguments, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_bootstrap_resumes_and_refuses_other_data(tmp_path):
    fit, changed = MODEL.fit(dataset(), TRUTH), dataset()
    fit.bootstrap(5, seed=0, checkpoint=tmp_path)
    assert_same(fit.bootstrap(9, seed=0, checkpoint=tmp_path), fit.bootstrap(9, seed=0))
    changed["y"][17] += 1e-4
    with pytest.raises(jaxgmm.CheckpointError, match="differs in the data"):
        MODEL.fit(changed, TRUTH).bootstrap(9, seed=0, checkpoint=tmp_path)
    with pytest.raises(jaxgmm.CheckpointError, match="kind of run"):
        study(checkpoint=tmp_path)


def test_a_later_format_and_a_folder_that_is_a_file_are_refused(tmp_path):
    header = json.dumps({"format": "jaxgmm-checkpoint", "version": 99})
    np.savez(tmp_path / "batch-0.npz", header=header)
    with pytest.raises(jaxgmm.CheckpointError, match="format version 99"):
        study(checkpoint=tmp_path)
    with pytest.raises(jaxgmm.CheckpointError, match="cannot be written"):
        study(checkpoint=tmp_path / "batch-0.npz")


@pytest.mark.parametrize("kind", ["monte_carlo", "bootstrap"])
def test_format_1_still_opens(tmp_path, computed, kind):
    def run(**options):
        if kind == "monte_carlo":
            return study(4, **options)
        return MODEL.fit(dataset(), TRUTH).bootstrap(4, seed=0, **options)

    stored = run(checkpoint=shutil.copytree(SAMPLES / kind, tmp_path / kind))
    assert computed == []
    assert_same(stored, run())
