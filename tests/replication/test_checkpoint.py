import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgmm
from jaxgmm.replication import checkpoint, local
from tests.replication import former_defaults
from tests.replication.designs import MODEL, TRUTH, assert_same, dataset, g, simulate, study

SAMPLES = Path(__file__).parent / "format_1"


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the replications that were computed and not read."""
    numbers, submit = [], local.Local.submit

    def counting(self, index, leave):
        numbers.extend(index)
        return submit(self, index, leave)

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


def pair(key, b):
    return jnp.sqrt(1 - b**2) + 0.01 * jax.random.normal(key, (30, 2))


def roots(scale=(1.0, 1.0), **options):
    """A model that is NaN just beyond its truth of 0.995."""
    scale = np.array(scale)
    return jaxgmm.GMM(lambda w, b: w - scale * jnp.sqrt(1 - b**2), **options)


def correlated(sign):
    return np.array([[1, sign / 2], [sign / 2, 1]])


TWINS = {
    "constraint": [roots(constraint={f"b[{j}]": 0.995}) for j in (0, 1)],
    "function as constraint": [roots(constraint=lambda b, j=j: b[j] - 0.995) for j in (0, 1)],
    "array behind a NaN": [roots(scale=(1, s)) for s in (1.0, 1.001)],
    "sign in the weight": [roots(weight=correlated(sign)) for sign in (1, -1)],
    "learning rate": [roots(solver=optax.sgd(rate)) for rate in (0.5, 0.6)],
    "weight in a rare sample": [
        roots(weight=lambda w, s=s: jnp.eye(2) + s * (w.max() > 9)) for s in (1.0, 2.0)
    ],
}


@pytest.fixture
def not_run(monkeypatch):
    """Runs that write a checkpoint of zeros, so that nothing need be compiled."""

    def run(job, count, checkpoint, **_):
        list(checkpoint.load(job.n_results))
        checkpoint.add(np.arange(count), results := np.zeros((count, job.n_results)))
        checkpoint.flush()
        return results

    monkeypatch.setattr(jaxgmm.replication.runner, "run", run)


@pytest.mark.parametrize("name", TWINS)
def test_studies_that_differ_out_of_a_probes_sight_share_no_checkpoint(
    tmp_path, name, not_run, monkeypatch
):
    run = {"truth": [0.995] * 2, "replications": 2, "seed": 0, "checkpoint": tmp_path}
    first, second = TWINS[name]
    for _ in range(2):
        first.monte_carlo(pair, **run)
    with pytest.raises(jaxgmm.CheckpointError, match="another run"):
        second.monte_carlo(pair, **run)
    monkeypatch.setattr(checkpoint, "__version__", "a later release")
    first.monte_carlo(pair, **run)
    if name not in ("learning rate", "weight in a rare sample"):
        with pytest.raises(jaxgmm.CheckpointError, match="another run"):
            second.monte_carlo(pair, **run)


def called_back(function):
    shape = jax.ShapeDtypeStruct((), float)
    return lambda fit: jax.pure_callback(function, shape, fit.params[0], vmap_method="sequential")


def reading(array):
    return lambda fit: fit.params[0] * np.array(array)


@pytest.mark.parametrize(
    "twins",
    [
        (reading([0, 1.0, 0, 0, 1]), reading([0, 0, 1.0, 1, 0])),
        (reading([2e13, 0.05]), reading([2e13, 0.5])),
        (reading([2**60, 1]), reading([2**60 + 1, 1])),
        (called_back(lambda x: np.float64(x)), called_back(lambda x: np.float64(2 * x))),
    ],
)
def test_nor_do_studies_with_other_statistics(tmp_path, twins, not_run):
    run = {"truth": [0.5] * 2, "replications": 2, "seed": 0, "checkpoint": tmp_path}
    for _ in range(2):
        roots().monte_carlo(pair, statistics=twins[0], **run)
    with pytest.raises(jaxgmm.CheckpointError, match="another run"):
        roots().monte_carlo(pair, statistics=twins[1], **run)


def test_nor_do_bootstraps_with_two_rows_in_each_other_s_clusters(tmp_path, not_run):
    def run(row):
        labels = np.arange(40) % 8
        labels[[row, row + 1]] = labels[[row + 1, row]]
        model = jaxgmm.GMM(lambda w, b: w - b, covariance=jaxgmm.Cluster(labels))
        model.fit(np.sin(np.arange(40)), 0.0).bootstrap(2, seed=0, checkpoint=tmp_path)

    run(8)
    with pytest.raises(jaxgmm.CheckpointError, match="another run"):
        run(11)


@pytest.mark.parametrize("change", ["small column", "beside a gap", "block length"])
def test_nor_do_such_bootstraps(tmp_path, change, not_run):
    data = np.random.default_rng(0).normal(size=(40, 3)) * [1e12, 1e-3, 1]
    data[:, 2] = np.nan if change == "beside a gap" else 0

    def run(block_length=2.0):
        fit = jaxgmm.GMM(lambda w, b: w[:2] - b).fit(data, [0.0, 0.0])
        fit.bootstrap(
            2, seed=0, scheme="stationary", block_length=block_length, checkpoint=tmp_path
        )

    run()
    run()
    data[3, 1] *= 1 if change == "block length" else 2
    with pytest.raises(jaxgmm.CheckpointError, match="another run"):
        run(2.000001 if change == "block length" else 2.0)


@pytest.mark.parametrize(
    ("error", "raised"),
    [
        (OSError(28, "No space left"), jaxgmm.CheckpointError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_nothing_behind(tmp_path, monkeypatch, error, raised):
    def fail(_):
        raise error

    monkeypatch.setattr(checkpoint.os, "fsync", fail)
    with pytest.raises(raised):
        study(5, checkpoint=tmp_path)
    assert contents(tmp_path) == {}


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


def test_the_draws_of_two_stages_that_release_0_8_stored_are_read(tmp_path, computed):
    def g(w, a):
        return jnp.array([w["y"] - a[0], w["y"] ** 2 - 2 * a[0] ** 2, w["z"] - a[1]])

    y, z, _ = np.random.default_rng(0).exponential(2.0, (3, 60))
    first = jaxgmm.GMM(g, constraint={1: 2.0}).fit(data := {"y": y, "z": z}, [2.0, 2.0])
    second = jaxgmm.models.two_stage(first, lambda w, b, a: w["z"] - b * a[0], data, 1.0)
    folder = shutil.copytree(SAMPLES / "two_stages", tmp_path / "draws")
    draws = second.bootstrap(8, seed=0, checkpoint=folder)
    assert computed == []
    assert draws.to_frame().iloc[0, 0] == pytest.approx(1.3223460589384508)


@pytest.mark.slow
@pytest.mark.parametrize("kind", former_defaults.RUNS)
def test_a_checkpoint_made_under_former_defaults_opens_with_their_names(tmp_path, computed, kind):
    run, folder = former_defaults.RUNS[kind], shutil.copytree(SAMPLES / kind, tmp_path / kind)
    with pytest.raises(jaxgmm.CheckpointError, match=r'pass HAC\(bandwidth="newey-west"\)'):
        run(folder, jaxgmm.HAC())
    uncounted = {"count_absorbed": False} if kind == "hac_absorbed" else {}
    run(folder, jaxgmm.HAC(bandwidth="newey-west"), **uncounted)
    assert computed == []
